"""Time schemes as data: the weights that turn past states into a prediction and an acceleration."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy

#: How many past states each order extrapolates from. Order 2 takes three, as two would amplify every wave.
POINTS = {1: 1, 2: 3, 3: 3}


def lagrange_weights(nodes: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """The weights that give the interpolating polynomial's value and slope at `at`."""
    inverse = np.linalg.inv(np.vander(nodes - at, increasing=True))
    return inverse[0], inverse[1] if len(nodes) > 1 else np.zeros(1)


@dataclass(frozen=True)
class Weights:
    """For a unit step, with past states newest first: u = `velocity`·past, a(v) = `rate`·past + `beta` (v − u).

    The same acceleration is `beta` v + `history`·past.
    """

    beta: float
    velocity: np.ndarray
    rate: np.ndarray
    history: np.ndarray
    pressure: np.ndarray
    #: A linear extrapolation over the whole history, which amplifies the errors of loose solves far less.
    calm_pressure: np.ndarray


@lru_cache(maxsize=64)
def bdf(order: int, gaps: tuple[float, ...], sharp: float = 0.0) -> Weights:
    """BDF of this order, where `gaps` are the past steps over the new one, newest first.

    With P the polynomial through order + 1 past states, a(v) = P′ + β (v − P) has the full order for any β. So β
    keeps its equal-step value, and the matrix its factorisation, unless the steps are so uneven that it is unsafe.
    `sharp` moves β this share of the way to that of the next order, and so takes as much off the error of equal steps.
    """
    nodes = -np.cumsum((1.0, *gaps))
    pressure = lagrange_weights(nodes[:3], 0.0)[0]
    calm = np.zeros_like(pressure)
    ends = sorted({0, len(calm) - 1})
    calm[ends] = lagrange_weights(nodes[ends], 0.0)[0]
    if order == 1:
        return Weights(1.0, np.ones(1), np.zeros(1), -np.ones(1), pressure, calm)
    shares = np.r_[np.ones(order), sharp]
    beta, exact = float(shares @ (1 / np.arange(1, order + 2))), float(-shares @ (1 / nodes))
    if abs(exact / beta - 1) > 0.3:
        beta = exact
    value, slope = lagrange_weights(nodes, 0.0)
    velocity = np.pad(lagrange_weights(nodes[: POINTS[order]], 0.0)[0], (0, order + 1 - POINTS[order]))
    return Weights(beta, velocity, slope + beta * (velocity - value), slope - beta * value, pressure, calm)


def combine(weights: Any, arrays: list[np.ndarray]) -> np.ndarray:
    result = np.multiply(arrays[0], weights[0], order="C")
    if size := result.size:
        entries = result.ravel()
        for age in range(1, min(len(weights), len(arrays))):
            if weight := weights[age]:
                daxpy(arrays[age].ravel(), entries, size, weight)
    return result
