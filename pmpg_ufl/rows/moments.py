"""A cell's point rows, recombined into moments of div v."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre

from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import highest_modes, piecewise_rule, reference_nodes, shape_functions
from ..elements.shapes import shape_of
from ..support.sparse import scatter_blocks


class Moments:
    """Tensor products of L_0 … L_(k−2) and L′_k, with L the Legendre polynomials; for Q2, of 1 and ξ.

    L′_k is orthogonal to every velocity that vanishes at both ends of the cell. So the `mixed` modes, which have it
    along two axes or more, see only the cell's edges, and can cancel between cells.
    """

    def __init__(self, space: Any) -> None:
        self.cells, self._size = cell_nodes(space), space.node_set.size
        self._set_modes(space)

    def _set_modes(self, space: Any) -> None:
        points = 2 * reference_nodes(space) - 1
        degree, dim = degree_of(space) + 1, points.shape[1]
        line = legendre.legvander(points, degree - 1)
        line[..., -1] = legendre.Legendre.basis(degree).deriv()(points)
        orders = np.array(list(itertools.product(range(degree), repeat=dim)))
        modes = np.prod([line[:, axis, orders[:, axis]] for axis in range(dim)], axis=0).T
        self.modes = modes / np.linalg.norm(modes, axis=1, keepdims=True)
        self._highest = orders == degree - 1
        self.mixed = self._highest.sum(axis=1) > 1
        self.mixed_part = self._projections(np.zeros(dim, bool))[0]

    def _projections(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = self.mixed | self._highest[:, axes].any(axis=1)
        dual = np.linalg.inv(self.modes)[:, chosen]
        return dual @ self.modes[chosen], dual @ np.linalg.pinv(dual)

    def projections(self, axes: np.ndarray) -> np.ndarray:
        """Two blocks for each cell, on its mixed moments and its highest ones along `axes` (cell, axis).

        The first picks those moments out of the cell's rows, and its transpose picks their modes out of its pressure.
        The second is symmetric, and picks the same rows.
        """
        kinds, kind_of = np.unique(axes, axis=0, return_inverse=True)
        blocks = np.reshape([self._projections(kind) for kind in kinds], (-1, 2, *self.modes.shape))
        return blocks[kind_of.ravel()].swapaxes(0, 1)

    def of_every_cell(self, chosen: Any) -> scipy.sparse.csr_array:
        """The map from the owned rows to the `chosen` moments, cell after cell."""
        modes = self.modes[chosen]
        numbers = np.arange(len(self.cells) * len(modes)).reshape(-1, len(modes))
        return scatter_blocks(modes, numbers, self.cells, (numbers.size, self._size))

    def in_cells(self, block: np.ndarray, chosen: np.ndarray) -> scipy.sparse.csr_array:
        """A matrix on the owned rows, with `block`, or one block each, in the `chosen` cells."""
        return scatter_blocks(block, self.cells[chosen], self.cells[chosen], (self._size,) * 2)


class SimplexMoments(Moments):
    """A simplex has no mixed modes, and its rows stay as they are. Its corners take the place of a box's axes."""

    def _set_modes(self, space: Any) -> None:
        self._space, self.modes, self.mixed = space, np.eye(self.cells.shape[1]), np.zeros(self.cells.shape[1], bool)

    def _projections(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each corner frees the polynomial that peaks there, of those that are orthogonal to all lower degrees.

        A last flag frees all but the mean.
        """
        space, shape = self._space, shape_of(self._space.mesh())
        points, weights = piecewise_rule(space, degree_of(space) + 1)
        values = shape_functions(space, points)[0]
        if axes[-1]:
            parts = self.modes - (values @ weights)[:, None] / weights.sum()
            return parts, self.modes - 1 / len(parts)
        highest = highest_modes(space)[1]
        polynomials = np.linalg.solve(values * weights @ values.T / weights.sum(), highest.T)
        peaks = polynomials.T @ shape_functions(space, shape.corners[axes[:-1]])[0]
        dual = highest.T @ peaks
        return dual @ np.linalg.solve(peaks.T @ peaks, (polynomials @ peaks).T), dual @ np.linalg.pinv(dual)
