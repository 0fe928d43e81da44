"""Finding the cells whose point rows depend, or almost depend, on the others.

In a quadrilateral or a hexahedron, the culprit is always the highest mixed moment of div v (ξη for Q2). On a grid
these moments add up to a boundary term, so the data fix their sum, and a jump in the data acts as a source that
pollutes the whole flow.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..boundaries.nodal import NodalConditions
from ..meshes.geometry import aspect_ratios, cell_centres, skew, with_neighbours
from ..support.derived import derived, same_or_new
from ..support.parallel import anywhere, largest, total
from ..support.sparse import Product, squared, submatrix_rows, vector
from .jumps import BoundaryLines
from .moments import Moments
from .operators import PointRows, RowOperator
from .thin import ThinRows
from .weak_modes import anchor_cells, signs_along_edges, weakest_mode

# A cell may end a thin row beside having one of the other two reasons.
JUMP, DEPENDENT, THIN = 1, 2, 4
REASONS = {JUMP: "the boundary data jump", DEPENDENT: "the rows are dependent", THIN: "a row of thin cells ends"}


@dataclass(frozen=True)
class Release:
    """A cell in which some of the highest moments of the divergence are not constrained. It still conserves mass.

    Attributes
    ----------
    centre : tuple of float
        The centre of the cell.
    reason : str
        Why its constraints were dropped.
    """

    centre: tuple[float, ...]
    reason: str


class ReleasedCells:
    """`reasons` holds, for each owned cell, 0 or why it is released. `report` lists those of all ranks.

    `parts` and `locks` are the `Moments.projections` of the released `cells`.
    """

    def __init__(self, conditions: NodalConditions, reasons: np.ndarray, projections: Any = ((), ())) -> None:
        self.reasons, self.cells, (self.parts, self.locks) = reasons, np.flatnonzero(reasons), projections
        pairs = zip(cell_centres(conditions.space.mesh())[self.cells].tolist(), reasons[self.cells], strict=True)
        mine = [Release(tuple(centre), REASONS[reason % THIN or THIN]) for centre, reason in pairs]
        self.report = sorted(itertools.chain(*conditions.comm.allgather(mine)), key=lambda release: release.centre)
        self.at_jump = any(release.reason == REASONS[JUMP] for release in self.report)


class Search:
    """Chooses the cells to release, from the data, the mesh and the earlier steps of the same run alone."""

    def __init__(self, conditions: NodalConditions, moments: Moments) -> None:
        self._conditions, self._moments, self._profile = conditions, moments, np.zeros(conditions.fixed.shape)
        self._mesh, self._comm = conditions.space.mesh(), conditions.comm
        self._seeds: np.ndarray | None = None
        self._reasons: np.ndarray | None = None

    def _demanded(self, values: np.ndarray) -> np.ndarray:
        """The reasons that these data give."""
        raise NotImplementedError

    def _widened(self, demanded: np.ndarray) -> np.ndarray:
        """Those, and the reasons that they give to their neighbours on the mesh's present shape."""
        return demanded

    def _with_dependent(self, operator: RowOperator, seeds: np.ndarray) -> np.ndarray:
        """These reasons, and those of the cells whose rows are still dependent."""
        raise NotImplementedError

    def _freed(self, reasons: np.ndarray) -> np.ndarray:
        """What these reasons free in each cell, as `Moments.projections` takes it."""
        raise NotImplementedError

    def __call__(self, rows: RowOperator, values: np.ndarray, earlier: ReleasedCells | None) -> ReleasedCells:
        """The cells for these unreleased rows and boundary values.

        A jump stays released for the rest of a run, so that data which pass through zero cost no factorisation.
        """
        demanded = self._demanded(self._reference_profile(values))
        if earlier is not None and self._covers(earlier, demanded):
            return earlier
        seeds = self._widened(demanded)
        return self.completed(rows, seeds if earlier is None else seeds | (earlier.reasons & ~DEPENDENT))

    def completed(self, rows: RowOperator, reasons: np.ndarray) -> ReleasedCells:
        """These cells, and those whose rows are still dependent."""
        self._seeds = same_or_new(self._comm, self._seeds, reasons)
        self._reasons = same_or_new(self._comm, self._reasons, self._with_dependent(rows, self._seeds))
        return self._released(self._reasons)

    @derived
    def _released(self, reasons: np.ndarray) -> ReleasedCells:
        return ReleasedCells(self._conditions, reasons, self._moments.projections(self._freed(reasons)[reasons > 0]))

    @derived
    def _reference_profile(self, values: np.ndarray) -> np.ndarray:
        """Earlier values of which these are a multiple, and so jump at the same places, or else these."""
        old = self._profile
        products = total(self._comm, np.array([np.vdot(values, values), np.vdot(old, old), np.vdot(values, old)]))
        if not products[2] ** 2 > (1 - 1e-13) * products[0] * products[1]:
            self._profile = values
        return self._profile

    @derived
    def _covers(self, released: ReleasedCells, demanded: np.ndarray) -> bool:
        return not anywhere(self._comm, (demanded & ~released.reasons).any())


class BoxSearch(Search):
    def __init__(self, conditions: NodalConditions, moments: Moments) -> None:
        super().__init__(conditions, moments)
        self._lines, self._thin = BoundaryLines(conditions), ThinRows(conditions)

    def _freed(self, reasons: np.ndarray) -> np.ndarray:
        return self._thin.ends & (reasons[:, None] >= THIN)

    @derived
    def _demanded(self, values: np.ndarray) -> np.ndarray:
        reasons, jumps = np.zeros(len(self._moments.cells), int), self._lines.cells_at_jumps(values)
        reasons[jumps] = JUMP
        reasons[self._thin.cells(values, jumps)] |= THIN
        return reasons

    def _widened(self, demanded: np.ndarray) -> np.ndarray:
        seeds = demanded.copy()
        if skew(self._mesh) > 0.01:
            # The singular pressure leaves some of the mode beside a jump, and only parallelograms ignore it.
            seeds[with_neighbours(self._mesh, np.flatnonzero(demanded & JUMP))] |= JUMP
        return seeds

    @derived
    def _with_dependent(self, operator: RowOperator, seeds: np.ndarray) -> np.ndarray:
        """Release cells while some mode is weaker than releasing one cell would leave it."""
        comm, moments, free = self._comm, self._moments, self._conditions.free
        reasons, dim = seeds.copy(), self._mesh.geometric_dimension
        # In the plane each part has one such mode, and an open facet or a released cell already anchors it.
        parts = self._conditions.parts
        anchored = np.bincount(parts.labels, (reasons > 0) | self._lines.has_open_facet, parts.count)
        if dim == 2 and total(comm, anchored).all():
            return reasons
        if dim == 3:
            # Each layer of a block has its own modes; the cells along the block's edges anchor them all.
            # A mode is strongest in the thinnest cells, which would pay for any mismatch between two of its anchors.
            reasons[self._thin.with_stacks(self._lines.in_corner) & (reasons == 0)] = DEPENDENT
        # Cell means are left out: they are independent but for the uniform pressure, which `floating` covers.
        # On parallelograms, and in every loose layer in 3D, the mode shows in the highest moment, a cheap search.
        # The radius distorts the rows as a cell's shape does.
        distortion = max(skew(self._mesh), self._conditions.metric.axisymmetric)
        chosen = slice(1 if dim == 2 and distortion > 1e-9 else -1, None)
        assert isinstance(operator, PointRows)
        rows = operator.combined(moments.modes[chosen])
        rows.diagonalScale(R=vector(comm, free))
        self._anchor(rows, moments.mixed[chosen], reasons)
        if dim == 3 and distortion > 0.01:
            # In other cells than parallelepipeds, as round an O-grid, a layer's mode spreads to the lower moments.
            self._anchor(signs_along_edges(rows, self._conditions.space), moments.mixed[chosen], reasons)
        return reasons

    def _anchor(self, rows: PETSc.Mat, mixed: np.ndarray, reasons: np.ndarray) -> None:
        """Add to `reasons`, given these rows of each cell, of which releasing it frees the `mixed` ones."""
        comm, cells, dim = self._comm, len(reasons), self._mesh.geometric_dimension
        lengths = np.sqrt(Product(squared(rows))(np.ones(rows.local_size[1])))
        rows.diagonalScale(L=vector(comm, 1 / np.where(lengths > 0, lengths, 1)))
        # A row of thin cells has weak modes of its own, which do no harm unless `ThinRows` says so.
        threshold = min(0.01 / total(comm, cells) ** (2 - 2 / dim), 0.1 / largest(comm, aspect_ratios(self._mesh)) ** 2)
        for _ in range(64):
            active = np.flatnonzero(~((reasons > 0)[:, None] & mixed))
            mode = weakest_mode(submatrix_rows(rows, active), threshold)
            if mode is None:
                break
            amplitude = np.sqrt(np.bincount(active // len(mixed), mode**2, cells))
            amplitude[reasons > 0] = 0
            anchors = anchor_cells(self._mesh, amplitude)
            reasons[anchors[reasons[anchors] == 0]] = DEPENDENT
