"""Rows of thin cells that run from one given velocity to another.

In such a row the highest moments along it add up to a term of the data, whatever the velocity across it. So they tie
the velocity along the row to the data on the wall beside it. If the two disagree, the difference is taken up within the
thinnest cell, by a shear that grows with its aspect ratio and a pressure that grows with the square of it.
"""

import itertools

import firedrake as fd
import numpy as np

from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_nodes
from ..elements.reference import facet_nodes, node_grid
from ..meshes.geometry import aspect_ratios, facet_middles
from ..meshes.parts import Parts, joined_across_ranks
from ..support.parallel import anywhere, gathered, top_speed, total

# The aspect ratios from which a jump in the data does harm, and from which the error of their interpolation does.
THIN_RATIO, VERY_THIN_RATIO = 4, 100


class ThinRows:
    """`ends` (cell, axis) tells where an owned cell ends such a row."""

    def __init__(self, conditions: NodalConditions) -> None:
        V, self._conditions, self._mesh = conditions.space, conditions, conditions.space.mesh()
        self._ratios = aspect_ratios(self._mesh)
        held = conditions.with_halos(conditions.fixed)[:, conditions.plane].min(axis=1)[cell_nodes(V)]
        self._closed: np.ndarray = held[:, facet_nodes(V)].all(axis=2).reshape(*self._ratios.shape, 2)
        thin, middles = self._ratios > THIN_RATIO, facet_middles(Q := fd.FunctionSpace(self._mesh, "Q", 2))
        items = np.cumsum(thin).reshape(thin.shape) - 1
        cells, axes, sides = np.nonzero(thin[..., None] & ~self._closed)
        self._count, labels = joined_across_ranks(Q, thin.sum(), items[cells, axes], middles[cells, 2 * axes + sides])
        # Cells that are not thin share one last label.
        self._rows = np.full(thin.shape, self._count)
        self._rows[thin] = labels
        self.ends = thin & self._closed.any(axis=2) & (self._sums(self._closed.sum(axis=2)) == 2)
        self._any = anywhere(conditions.comm, self.ends.any())

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """For each cell and axis, the sum of these values along its row."""
        sums = np.bincount(self._rows.ravel(), values.ravel(), self._count + 1)
        return total(self._conditions.comm, sums)[self._rows]

    def _uneven(self, values: np.ndarray) -> np.ndarray:
        """For each cell and axis, whether the data vary along that axis on a facet beside it."""
        V, found = self._conditions.space, np.zeros(self._ratios.shape, bool)
        grid, data = node_grid(V), self._conditions.with_halos(values)[:, self._conditions.plane]
        floor = 1e-6 * top_speed(self._conditions.comm, values)
        for (axis, normal), side in itertools.product(itertools.permutations(range(grid.ndim), 2), (0, 1)):
            cells = np.flatnonzero(self._closed[:, normal, side] & (self._ratios[:, normal] == 1))
            lines = np.moveaxis(grid, (normal, axis), (0, -1))[-side].reshape(-1, len(grid))
            found[cells, axis] |= (np.ptp(data[cell_nodes(V)[cells][:, lines]], axis=2) > floor).any(axis=(1, 2))
        return found

    def cells(self, values: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """The ends of the rows beside uneven data, and those of the thin rows that are stacked on them."""
        found = np.zeros(len(self.ends), bool)
        if self._any:
            uneven, at_jump = self._uneven(values), np.isin(np.arange(len(found)), jumps)[:, None]
            for sources, ratio in (uneven & at_jump, THIN_RATIO), (uneven, VERY_THIN_RATIO):
                ends = self.ends & (self._ratios > ratio)
                found |= self._stacks(ends.any(axis=1), (ends & (self._sums(sources) > 0)).any(axis=1))
        return np.flatnonzero(found)

    def with_stacks(self, cells: np.ndarray) -> np.ndarray:
        """These cells, and the ends of thin rows that are stacked on them."""
        ends = self.ends.any(axis=1)
        return cells | self._stacks(ends, ends & cells)

    def _stacks(self, cells: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Those of the `cells` that others of them join to the `seeds`."""
        if not anywhere(self._conditions.comm, seeds.any()):
            return seeds
        stacks = Parts(self._mesh, ~cells[:, None].repeat(2 * self.ends.shape[1], axis=1))
        return np.isin(stacks.labels, gathered(self._conditions.comm, stacks.labels[seeds]))
