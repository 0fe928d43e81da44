"""Finding the cells at which the tangential boundary data jump."""

import itertools

import firedrake as fd
import numpy as np

from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import node_grid
from ..meshes.geometry import node_positions
from ..meshes.markers import everywhere, nodes_on
from ..support.internals import add_up_halos
from ..support.parallel import top_speed


class BoundaryLines:
    """The lines of nodes that cross the facets on which the tangential velocity is given."""

    def __init__(self, conditions: NodalConditions) -> None:
        V, self._conditions = conditions.space, conditions
        dim, cells = V.mesh().geometric_dimension, cell_nodes(V)
        self._sums = fd.Function(fd.FunctionSpace(V.mesh(), "Q", degree_of(V)))
        fixed = self._conditions.with_halos(conditions.fixed)[:, conditions.plane].astype(bool)
        positions = node_positions(V)
        found = []
        closed_facets = np.zeros(len(cells), int)
        for axis, side in itertools.product(range(dim), (0, -1)):
            facet = node_grid(V).take(side, axis=axis)
            closed = np.flatnonzero(fixed[cells[:, facet.ravel()]].any(axis=2).all(axis=1))
            closed_facets[closed] += 1
            for line in [facet] if dim == 2 else [*facet[1:-1], *facet.T[1:-1]]:
                nodes = cells[closed][:, line]
                tangent = positions[nodes[:, -1]] - positions[nodes[:, 0]]
                tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), np.finfo(float).tiny)
                stuck = np.linalg.norm(tangent * ~fixed[nodes].all(axis=1), axis=1) < 0.5
                found.append((nodes[stuck], closed[stuck], tangent[stuck]))
        self._lines, self._owners, self._tangents = map(np.concatenate, zip(*found, strict=True))
        outer = nodes_on(V, everywhere(V.mesh()))
        # A line on an inner wall belongs to two cells.
        self._shares = np.where(np.isin(self._lines[:, 1:2], outer), 1.0, 0.5)
        # Where an inner wall meets another, the data on one side of it say nothing of those on the other.
        self._goes_on = self._summed(self._shares * np.ones(self._lines.shape)) < 2.5
        self.in_corner = closed_facets > 1
        held = self._conditions.with_halos(np.ones(conditions.fixed.shape))[:, 0] > 0
        self.has_open_facet = np.isin(cells, outer[~held[outer]]).any(axis=1)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """At each line's nodes, the sum of these values over all the lines that share the node."""
        sums = self._sums.dat.data_with_halos
        sums[:] = 0
        np.add.at(sums, self._lines, values)
        add_up_halos(self._sums)
        return self._sums.dat.data_ro_with_halos[self._lines]

    def cells_at_jumps(self, values: np.ndarray) -> np.ndarray:
        """Cells where the tangential data change far more between two nodes than on either side of them."""
        steps = np.diff(self._conditions.with_halos(values)[self._lines, self._conditions.plane], axis=1)
        sizes = np.linalg.norm(steps, axis=2)
        own = np.zeros(self._lines.shape)
        own[:, :-1] += sizes
        own[:, 1:] += sizes
        sums = np.where(self._goes_on, self._summed(self._shares * own), own)
        beside = sums[:, :-1] + sums[:, 1:] - 2 * sizes
        along = abs(np.einsum("lsx,lx->ls", steps, self._tangents))
        floor = 1e-6 * top_speed(self._conditions.comm, values)
        return self._owners[(along > 3 * beside + floor).any(axis=1)]
