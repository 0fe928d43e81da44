"""Finding the cells whose point rows depend, or almost depend, on the others.

The culprit is always a cell's highest mixed moment of div v (ξη for Q2). On a grid these moments add up to a
boundary term, so the data fix their sum, and a jump in the data acts as a source that pollutes the whole flow.
"""

import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..boundaries.held import HeldNodes
from ..internals import add_up_halos
from ..meshes.cells import cell_nodes, degree_of
from ..meshes.geometry import cell_centres, cell_map, node_positions
from ..meshes.markers import everywhere, nodes_on
from ..meshes.reference import lattice, node_grid
from ..parallel import anywhere, gathered, largest, top_speed
from .presets import factorisation


@dataclass(frozen=True)
class Release:
    """A cell in which the highest mixed moment of div v is left free. Its mass balance still holds."""

    centre: tuple[float, ...]
    reason: str


class BoundaryLines:
    """The lines of nodes that cross the facets on which the tangential velocity is held."""

    def __init__(self, held: HeldNodes) -> None:
        V, self._held = held.space, held
        dim, cells = V.value_size, cell_nodes(V)
        self._field, self._sums = fd.Function(V), fd.Function(fd.FunctionSpace(V.mesh(), "Q", degree_of(V)))
        fixed = self._with_halos(held.fixed).astype(bool)
        positions = node_positions(V)
        found = []
        held_facets = np.zeros(len(cells), int)
        for axis, side in itertools.product(range(dim), (0, -1)):
            facet = node_grid(V).take(side, axis=axis)
            closed = np.flatnonzero(fixed[cells[:, facet.ravel()]].any(axis=2).all(axis=1))
            held_facets[closed] += 1
            for line in [facet] if dim == 2 else [*facet[1:-1], *facet.T[1:-1]]:
                nodes = cells[closed][:, line]
                tangent = positions[nodes[:, -1]] - positions[nodes[:, 0]]
                tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), np.finfo(float).tiny)
                stuck = np.linalg.norm(tangent * ~fixed[nodes].all(axis=1), axis=1) < 0.5
                found.append((nodes[stuck], closed[stuck], tangent[stuck]))
        self._lines, self._owners, self._tangents = map(np.concatenate, zip(*found, strict=True))
        self.in_corner = held_facets > 1
        outer = nodes_on(V, everywhere(V.mesh()))
        self.has_open_facet = anywhere(held.comm, not np.isin(outer[outer < V.node_set.size], held.nodes).all())

    def _with_halos(self, values: np.ndarray) -> np.ndarray:
        self._field.dat.data[self._held.nodes] = values
        return self._field.dat.data_ro_with_halos

    def cells_at_jumps(self) -> np.ndarray:
        """Cells where the tangential data change far more between two nodes than on either side of them."""
        lines = self._lines
        steps = np.diff(self._with_halos(self._held.values)[lines], axis=1)
        sizes = np.linalg.norm(steps, axis=2)
        sums = self._sums.dat.data_with_halos
        sums[lines] = 0
        np.add.at(sums, lines[:, :-1], sizes)
        np.add.at(sums, lines[:, 1:], sizes)
        add_up_halos(self._sums)
        sums = self._sums.dat.data_ro_with_halos[lines]
        beside = sums[:, :-1] + sums[:, 1:] - 2 * sizes
        along = abs(np.einsum("lsx,lx->ls", steps, self._tangents))
        floor = 1e-6 * top_speed(self._held.comm, self._held.values)
        return self._owners[(along > 3 * beside + floor).any(axis=1)]


def weakest_mode(rows: PETSc.Mat, threshold: float, factored: bool) -> np.ndarray | None:
    """The combination of these unit rows that comes closest to vanishing, if its square is under `threshold`."""
    if not rows.size[0]:
        return None
    columns = rows.transpose(PETSc.Mat())
    gram = rows.matMult(columns) if factored else PETSc.Mat().createNormal(columns)
    gram.shift(max(1e-3 * threshold, 1e-14))
    ksp = PETSc.KSP().create(rows.comm)
    ksp.setOperators(gram)
    ksp.setTolerances(rtol=1e-4, divtol=1e30, max_it=20000)
    options = (
        {"ksp_type": "preonly"} | factorisation(True, rows.comm.size == 1)
        if factored
        else {"ksp_type": "cg", "pc_type": "none"}
    )
    manager = OptionsManager(options, "pmpg_release_")
    manager.set_from_options(ksp)
    mode, source = gram.createVecs()
    mode.array_w[:] = np.random.default_rng(rows.comm.rank).standard_normal(mode.local_size)
    for _ in range(2):
        mode.normalize()
        mode.copy(source)
        with manager.inserted_options():
            ksp.solve(source, mode)
    return mode.array_r.copy() if mode.dot(source) < threshold * mode.dot(mode) else None


def anchor_cells(mesh: fd.MeshGeometry, amplitude: np.ndarray) -> np.ndarray:
    """One outermost cell among those where a mode is strong, the same for any partition.

    In 3D, the cells on the three axes through it, which cross all the layers of a grid.
    """
    comm, centres = mesh.comm, cell_centres(mesh)
    # In 3D each loose layer has an amplitude of its own, by chance.
    strong = amplitude > (0.1 if centres.shape[1] == 2 else 1e-3) * largest(comm, amplitude)
    score = np.where(strong, -centres @ np.pi ** -np.arange(centres.shape[1]), -np.inf)
    first = score == largest(comm, score)
    if centres.shape[1] == 2:
        return np.flatnonzero(first)
    corners, anchor = cell_map(mesh, lattice((0, 1), 3))[0], gathered(comm, centres[first])[0]
    return np.flatnonzero(((corners.min(axis=1) < anchor) & (anchor < corners.max(axis=1))).sum(axis=1) >= 2)
