"""Divergence-free velocities from splines, in a plane or about an axis.

In a plane, the spline is the stream function: (u, v) = (ψ_y, −ψ_x). About an axis, Stokes's stream function is r² ψ,
so the velocity is regular on the axis. The distance r has a sign, and the two sides are fitted as they were measured.

A `state` is (u, v, u_x, u_y, v_x, v_y) along its first axis. The rate of stretching around the axis is −u_x − v_y.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from ...support.errors import InputError
from .splines import Order, Points

X, Y = (0, 1), (1, 0)
#: A sum of derivatives of the spline. It maps each derivative and power of r to their factor.
Sum = dict[tuple[Order, int], float]


@dataclass(frozen=True)
class SymmetryAxis:
    """The line on which r = `normal`·(x, y) − `offset` is zero."""

    normal: tuple[float, float]
    offset: float

    @classmethod
    def given(cls, axis: Any, scale: float) -> "SymmetryAxis":
        """From "y=0.05", "x=0" or two points, in lengths of `scale`."""
        try:
            if isinstance(axis, str):
                name, value = axis.replace(" ", "").split("=")
                ends = np.array({"x": [[0.0, 1.0], [0.0, 0.0]], "y": [[0.0, 0.0], [1.0, 0.0]]}[name])
                ends[:, "xy".index(name)] = float(value)
            else:
                ends = np.array(axis, float).reshape(2, 2)
            if not np.isfinite(ends).all() or not (along := ends[1] - ends[0]).any():
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(f"axis must be a line such as 'y=0.05', or two points on it, not {axis!r}.") from None
        normal = np.array([-along[1], along[0]]) / np.linalg.norm(along)
        return cls(tuple(normal), scale * normal @ ends[0])

    def radius(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.normal[0] * x + self.normal[1] * y - self.offset


class Streams:
    """The velocities of all splines, at one set of points."""

    def __init__(self, points: Points, axis: SymmetryAxis | None) -> None:
        self.points, self._normal = points, (0.0, 0.0) if axis is None else axis.normal
        self.radius = np.ones(()) if axis is None else axis.radius(points.y, points.x)
        power, (a, b) = int(axis is not None), self._normal
        velocity: list[Sum] = [{(Y, power): 1, ((0, 0), 0): 2 * b}, {(X, power): -1, ((0, 0), 0): -2 * a}]
        self._sums = velocity + [self._derivative(part, along) for part in velocity for along in (X, Y)]

    def _derivative(self, terms: Sum, along: Order) -> Sum:
        result: Sum = defaultdict(float)
        for (order, power), factor in terms.items():
            result[(order[0] + along[0], order[1] + along[1]), power] += factor
            result[order, 0] += factor * power * self._normal[along == Y]
        return result

    def _terms(self, terms: Sum) -> list[tuple[Order, Any]]:
        return [
            (order, factor * self.radius**power if power else factor)
            for (order, power), factor in terms.items()
            if factor
        ]

    def _evaluated(self, psi: np.ndarray, sums: list[Sum]) -> np.ndarray:
        values = cache(lambda order: self.points.values(psi, order))
        result = np.empty((len(sums), *values(self._terms(sums[0])[0][0]).shape))
        for target, terms in zip(result, sums, strict=True):
            (order, factor), *others = self._terms(terms)
            np.multiply(values(order), factor, out=target)
            for order, factor in others:
                target += factor * values(order)
        return result

    def velocity(self, psi: np.ndarray) -> np.ndarray:
        return self._evaluated(psi, self._sums[:2])

    def state(self, psi: np.ndarray) -> np.ndarray:
        return self._evaluated(psi, self._sums)

    def second_derivatives(self, psi: np.ndarray) -> np.ndarray:
        """The derivatives by x and by y of the state's four gradients."""
        values = self._evaluated(psi, [self._derivative(terms, along) for along in (X, Y) for terms in self._sums[2:]])
        return values.reshape(2, 4, *values.shape[1:])

    def moments(self, factors: np.ndarray, first: int = 0) -> np.ndarray:
        """The transpose of `state`, for its components from `first` on."""
        merged: dict[Order, np.ndarray] = {}
        for values, terms in zip(factors, self._sums[first:], strict=False):
            for order, factor in self._terms(terms):
                merged[order] = merged[order] + factor * values if order in merged else factor * values
        return np.sum([self.points.moments(values, order) for order, values in merged.items()], axis=0)

    def matrix(self, tangent: np.ndarray, weights: np.ndarray) -> scipy.sparse.sparray:
        """The weighted sum of (the test function's state)·`tangent`·(the trial function's)."""
        merged: dict[tuple[Order, Order], Any] = defaultdict(float)
        for i, j in np.ndindex(tangent.shape[:2]):
            for test, left in self._terms(self._sums[i]) if tangent[i, j].any() else ():
                for trial, right in self._terms(self._sums[j]):
                    merged[test, trial] = merged[test, trial] + left * right * tangent[i, j]
        return self.points.matrix((*orders, factor * weights) for orders, factor in merged.items())


def turned(state: np.ndarray) -> np.ndarray:
    """The velocity, or the whole state, with each vector turned by a right angle."""
    order = [1, 0, 4, 5, 2, 3][: len(state)]
    return state[order] * np.reshape([-1, 1, -1, -1, 1, 1][: len(state)], (-1, *[1] * (state.ndim - 1)))
