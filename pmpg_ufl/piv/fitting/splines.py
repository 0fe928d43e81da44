"""Tensor products of B-splines over a window, and their values at sets of points.

Coefficients are flat, with x varying fastest, and may have leading axes.
An `order` is the pair of derivatives in y and in x.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline

from ...elements.shapes import gauss_rule

Order = tuple[int, int]
#: ∫ weight × (the test function's derivative) × (the trial function's).
Product = tuple[Order, Order, np.ndarray]


class Axis:
    def __init__(self, breaks: np.ndarray, degree: int = 5) -> None:
        self.breaks, self.degree, self.size = breaks, degree, len(breaks) + degree - 1
        self._basis = BSpline(np.pad(breaks, degree, "edge"), np.eye(self.size), degree)
        points, weights = gauss_rule(3, 1)
        #: The quadrature points, their weights, and the length of the interval of each.
        self.points = (breaks[:-1, None] + np.diff(breaks)[:, None] * points.T).ravel()
        self.weights = np.outer(np.diff(breaks), weights).ravel()
        self.widths = np.diff(breaks).repeat(3)

    @property
    def centres(self) -> np.ndarray:
        """Greville's points, which are the coefficients of the coordinate itself."""
        return np.convolve(self._basis.t[1:-1], np.full(self.degree, 1 / self.degree), "valid")

    def table(self, points: np.ndarray, derivative: int) -> np.ndarray:
        return self._basis(points, derivative)

    def local(self, points: np.ndarray, derivative: int) -> tuple[np.ndarray, np.ndarray]:
        """The functions that do not vanish at each point, and their values."""
        first = np.clip(np.searchsorted(self.breaks, points, "right") - 1, 0, len(self.breaks) - 2)
        functions = first[:, None] + np.arange(self.degree + 1)
        return functions, np.take_along_axis(self.table(points, derivative), functions, axis=1)


def _strips(tables: Callable[[int, int], np.ndarray], derivative: int) -> list[tuple[slice, slice, np.ndarray]]:
    """The table along y is banded, and its strips of rows skip most of the zeros."""
    table, strips = tables(0, derivative), []
    for start in range(0, len(table), 24):
        used = np.flatnonzero(table[rows := slice(start, start + 24)].any(axis=0))
        strips.append((rows, columns := slice(used[0], used[-1] + 1), table[rows, columns].copy()))
    return strips


class Lattice:
    """The splines on a grid of points, where every sum splits into one along each axis."""

    def __init__(self, axes: tuple[Axis, Axis], y: np.ndarray, x: np.ndarray) -> None:
        self._axes, self._shape, self.y, self.x = axes, (axes[0].size, axes[1].size), y[:, None], x
        self._table = cache(lambda axis, derivative: axes[axis].table((y, x)[axis], derivative))
        self._down = cache(partial(_strips, self._table))

    def values(self, coefficients: np.ndarray, order: Order = (0, 0)) -> np.ndarray:
        across = coefficients.reshape(-1, self._shape[1]) @ self._table(1, order[1]).T
        across = across.reshape(*coefficients.shape[:-1], self._shape[0], -1)
        result = np.empty((*across.shape[:-2], len(self.y), len(self.x)))
        for rows, columns, strip in self._down(order[0]):
            np.matmul(strip, across[..., columns, :], out=result[..., rows, :])
        return result

    def moments(self, values: np.ndarray, order: Order = (0, 0)) -> np.ndarray:
        """The transpose of `values`."""
        down = np.zeros((*values.shape[:-2], self._shape[0], len(self.x)))
        for rows, columns, strip in self._down(order[0]):
            down[..., columns, :] += strip.T @ values[..., rows, :]
        return (down.reshape(-1, len(self.x)) @ self._table(1, order[1])).reshape(*values.shape[:-2], -1)

    def matrix(self, products: Iterable[Product]) -> scipy.sparse.dia_array:
        degree, (ny, nx) = self._axes[0].degree, self._shape
        shifts = np.arange(-degree, degree + 1)

        def pairs(axis: int, test: int, trial: int) -> np.ndarray:
            padded = np.pad(self._table(axis, test), ((0, 0), (degree, degree)))
            neighbours = padded[:, degree + np.arange(self._shape[axis]) - shifts[:, None]]
            return (neighbours * self._table(axis, trial)[:, None]).reshape(len(padded), -1)

        halves: dict[Order, np.ndarray] = {}
        for test, trial, weight in products:
            if weight.any():
                key = test[0], trial[0]
                halves[key] = halves.get(key, 0) + weight @ pairs(1, test[1], trial[1])
        bands = sum(
            (pairs(0, *key).T @ half for key, half in halves.items()), np.zeros((len(shifts) * ny, len(shifts) * nx))
        )
        bands = bands.reshape(len(shifts), ny, len(shifts), nx).swapaxes(1, 2).reshape(-1, ny * nx)
        offsets, which = np.unique(shifts[:, None] * nx + shifts, return_inverse=True)
        if len(offsets) < len(bands):
            bands = (which.ravel() == np.arange(len(offsets))[:, None]) @ bands
        return scipy.sparse.dia_array((bands, offsets), shape=(ny * nx,) * 2)


class Cloud:
    """The same at scattered points."""

    def __init__(self, axes: tuple[Axis, Axis], y: np.ndarray, x: np.ndarray) -> None:
        def table(order: Order) -> scipy.sparse.csr_array:
            (j, down), (i, across) = axes[0].local(y, order[0]), axes[1].local(x, order[1])
            columns, values = j[:, :, None] * axes[1].size + i[:, None], down[:, :, None] * across[:, None]
            starts = np.arange(len(x) + 1) * columns[0].size
            return scipy.sparse.csr_array(
                (values.ravel(), columns.ravel(), starts), (len(x), axes[0].size * axes[1].size)
            )

        self._table, self.y, self.x = cache(table), y, x

    def values(self, coefficients: np.ndarray, order: Order = (0, 0)) -> np.ndarray:
        rows = coefficients.reshape(-1, coefficients.shape[-1])
        return (self._table(order) @ rows.T).T.reshape(*coefficients.shape[:-1], -1)

    def moments(self, values: np.ndarray, order: Order = (0, 0)) -> np.ndarray:
        return (values.reshape(-1, values.shape[-1]) @ self._table(order)).reshape(*values.shape[:-1], -1)

    def matrix(self, products: Iterable[Product]) -> scipy.sparse.csr_array:
        parts = [self._table(test).T @ (self._table(trial) * weight[:, None]) for test, trial, weight in products]
        return sum(parts[1:], parts[0])


Points = Lattice | Cloud


def at_points(axes: tuple[Axis, Axis], y: np.ndarray, x: np.ndarray, gridded: bool) -> Points:
    return Lattice(axes, y, x) if gridded else Cloud(axes, y, x)
