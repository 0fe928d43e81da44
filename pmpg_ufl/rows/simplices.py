"""Finding the simplices whose rows are released: some thin ones, and those at singular vertices.

In a thin simplex the pressure's slope along the wall drives next to no flow. Where the wall's data bend or end, that
slope grows with the aspect ratio or its square, and dies away within a few cells. There only the cells' means are kept.
"""

import firedrake as fd
import numpy as np

from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_nodes, has_bubbles, is_split
from ..elements.reference import facet_nodes, nodes_at, reference_nodes
from ..elements.shapes import shape_of
from ..meshes.geometry import aspect_ratios, facet_normals, node_positions
from ..meshes.markers import everywhere
from ..meshes.parts import Parts, facets_on
from ..support.derived import derived
from ..support.internals import add_up_halos
from ..support.parallel import anywhere, gathered, top_speed
from .moments import Moments
from .operators import RowOperator
from .release import DEPENDENT, THIN, Search
from .singular import singular_corners

#: The aspect ratios from which a simplex is released, and from which the mere end of a layer calls for that.
THIN_RATIO, VERY_THIN_RATIO = 4, 50


class SimplexSearch(Search):
    def __init__(self, conditions: NodalConditions, moments: Moments) -> None:
        super().__init__(conditions, moments)
        V, ratios = conditions.space, aspect_ratios(self._mesh)
        self._corners = np.zeros(ratios.shape, bool) if is_split(V) or has_bubbles(V) else singular_corners(conditions)
        self._aspects, self._is_short = ratios.max(axis=1), ratios > THIN_RATIO
        self._thin = self._aspects > THIN_RATIO
        counts = np.einsum("nii->n", conditions.projectors[:, conditions.plane, conditions.plane]).round()
        held = conditions.with_halos(counts[:, None].repeat(V.value_size, axis=1))[:, 0]
        #: For each cell and facet, how many directions of the velocity are given.
        self._held = held[cell_nodes(V)[:, facet_nodes(V)]].min(axis=2)
        self._closed = (self._held == self._mesh.geometric_dimension) & self._thin[:, None]

    @derived
    def _with_dependent(self, operator: RowOperator, seeds: np.ndarray) -> np.ndarray:
        return np.where(self._corners.any(axis=1) & (seeds == 0), DEPENDENT, seeds)

    def _freed(self, reasons: np.ndarray) -> np.ndarray:
        return np.column_stack([self._corners, reasons >= THIN])

    @derived
    def _demanded(self, values: np.ndarray) -> np.ndarray:
        if not anywhere(self._comm, self._thin.any()):
            return np.zeros(len(self._thin), int)
        data = self._conditions.with_halos(values)[:, self._conditions.plane]
        stacks = Parts(self._mesh, self._is_short | ~self._thin[:, None]).labels
        ends = self._closed & self._is_short
        developed = ends & self._are_parabolic(data, stacks, ends)[:, None]
        bends = (self._bends(data) * (self._closed & ~developed)).max(axis=1) * self._aspects
        cells = (bends > top_speed(self._comm, values)) | self._at_changes()
        cells |= (ends & ~developed).any(axis=1) & (self._aspects > VERY_THIN_RATIO)
        return THIN * (self._thin & np.isin(stacks, gathered(self._comm, stacks[cells & self._thin]))).astype(int)

    def _bends(self, data: np.ndarray) -> np.ndarray:
        """For each cell and facet, how far the data are from linear."""
        V, cells = self._conditions.space, np.flatnonzero(self._closed.any(axis=1))
        places, own = reference_nodes(V), data[cell_nodes(V)[cells]]
        linear = np.column_stack([1 - places.sum(axis=1), places]) @ own[:, nodes_at(V, shape_of(self._mesh).corners)]
        bends = np.zeros(self._closed.shape)
        bends[cells] = np.linalg.norm(own - linear, axis=2)[:, facet_nodes(V)].max(axis=2)
        return bends

    def _are_parabolic(self, data: np.ndarray, stacks: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """For each cell, whether its stack ends at plane Poiseuille flow, which the rows keep exactly."""
        V = self._conditions.space
        if self._mesh.geometric_dimension > 2:
            return np.zeros(len(stacks), bool)
        nodes = cell_nodes(V)[:, facet_nodes(V)][ends]
        labels, points, values = (
            gathered(self._comm, part) for part in (stacks[np.nonzero(ends)[0]], node_positions(V)[nodes], data[nodes])
        )
        found = []
        for label in np.unique(labels):
            x, own = (part[labels == label].reshape(-1, 2) for part in (points, values))
            along = np.linalg.norm(x - x[x[:, np.ptp(x, axis=0).argmax()].argmin()], axis=1)
            powers = np.vander(along / along.max(), 3)
            if abs(powers @ np.linalg.lstsq(powers, own)[0] - own).max() < 1e-9 * abs(own).max():
                found.append(label)
        return np.isin(stacks, found)

    def _at_changes(self) -> np.ndarray:
        """Flags the cells at which the wall under thin cells turns a corner, or takes another kind of condition."""
        mesh, dim = self._mesh, self._mesh.geometric_dimension
        walls = (facets_on(mesh, everywhere(mesh)) | (self._held > 0)) & ~self._is_short & self._thin[:, None]
        sums = fd.Function(W := fd.VectorFunctionSpace(mesh, "CG", 1, dim=dim * dim + 3))
        normals, held = facet_normals(mesh)[walls], self._held[walls]
        parts = np.column_stack(
            [held**0, held, held**2, (normals[:, None] * normals[..., None]).reshape(-1, dim * dim)]
        )
        np.add.at(sums.dat.data_with_halos, cell_nodes(W)[:, facet_nodes(W)][walls], parts[:, None])
        add_up_halos(sums)
        means = (found := sums.dat.data_ro_with_halos) / np.maximum(found[:, :1], 1)
        changes = (means[:, 2] > means[:, 1] ** 2 + 1e-9)[cell_nodes(W)].any(axis=1)
        # For two facets this is a turn of 37°.
        turns = ((means[:, 0] > 0) & ((means[:, 3:] ** 2).sum(axis=1) < 0.82))[cell_nodes(W)].any(axis=1)
        return changes | (turns & (self._aspects > VERY_THIN_RATIO))
