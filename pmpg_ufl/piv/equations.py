"""The momentum balance, tested with smooth divergence-free fields that vanish at every edge and hole.

The pressure does no work on such a field, so what is left holds the velocity and the viscosity alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..support.errors import InputError
from ..support.io.printing import progress_bar
from . import balance
from .fit import ORDERS, Fit
from .splines import Factor

MAX_MODES = 400
#: How the fit, and the fit plus and minus its twin noise, enter every sum. The bias of the noise then cancels.
SIGNS, SHARES = np.array([0, 1, -1]), np.array([2, -0.5, -0.5])


def body_force_at(force: Any, x: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
    """`force(x, y, t)` on the grid of these axes."""
    try:
        values = np.array([np.broadcast_to(part, (len(y), len(x))) for part in force(*np.meshgrid(x, y), t)], float)
    except (TypeError, ValueError) as error:
        raise InputError(f"body_force must map arrays x and y, and a time t, to two components: {error}") from error
    if len(values) != 2 or not np.isfinite(values).all():
        raise InputError("body_force must return two finite components.")
    return values


class Equations:
    """One equation for each test field, the smoothest first. Arrays over them are (sign, frame, field)."""

    def __init__(self, fit: Fit, body_force: Any, progress: bool) -> None:
        self.fit, self._progress = fit, progress
        quadrature, (y, x) = fit.quadrature, fit.axes
        self.newtonian = balance.tangent(balance.friction)(np.zeros((5, 1, 1)))
        self.stiffness = self._matrix(self.newtonian)
        self.modes = self._modes()
        mass = quadrature.matrix((order, order, fit.weights) for order in ORDERS[:2])
        rows = [matrix.T @ self.modes for matrix in (mass, self.stiffness)]
        self.momentum, self.viscous = (fit.psi @ row + SIGNS[:, None, None] * (fit.twin @ row) for row in rows)
        self.convective = self.over_frames(balance.value(balance.convection), "balancing")
        if body_force is not None:
            for index, t in enumerate(fit.data.t):
                fx, fy = body_force_at(body_force, x.points, y.points, t)
                self.convective[:, index] -= self.tested(np.array([fx, -fy]))
        self.derivative = fit.data.time_derivative()

        # How white noise in the vectors reaches the equations through each term; the rest is in `Noise`.
        self.mass_noise, self.viscous_noise = (fit.factor.half_solve(row) for row in rows)
        self.viscous_covariance = self.viscous_noise.T @ self.viscous_noise
        # The twin's vorticity is the data's divergence.
        root = np.linalg.cholesky(self.mass_noise.T @ self.mass_noise)
        #: For each test field, the variance of the white noise that would give as much divergence.
        self.divergence = (np.linalg.solve(root, (fit.twin @ rows[0]).T) ** 2).mean(axis=1)
        self.samples = [fit.state(fit.psi[index]) for index in fit.data.sample(5)]
        parts = [self.noise_through(balance.tangent(balance.convection)(state)) for state in self.samples]
        self.convective_noise = np.mean(parts, axis=0)
        self.fluctuation = np.mean(
            [(part - self.convective_noise).T @ (part - self.convective_noise) for part in parts], axis=0
        )

    def _matrix(self, tangent: np.ndarray) -> scipy.sparse.csr_array:
        products = (
            (a, b, tangent[i, j] * self.fit.weights) for i, a in enumerate(ORDERS) for j, b in enumerate(ORDERS)
        )
        return self.fit.quadrature.matrix(products).tocsr()

    def noise_through(self, tangent: np.ndarray) -> np.ndarray:
        return self.fit.factor.half_solve(self._matrix(tangent).T @ self.modes)

    def _modes(self) -> np.ndarray:
        """Stokes flows in the window, driven by ever shorter waves, and orthonormal in their dissipation."""
        fit, (y, x) = self.fit, self.fit.axes
        allowed = np.pad(np.ones((y.size - 6, x.size - 6), bool), 3).ravel() & (
            fit.quadrature.moments(fit.void * 1.0) == 0
        )
        if allowed.sum() < 4:
            raise InputError(
                "There are too few valid vectors side by side: the balance needs a patch of about 14 by 14 without "
                "holes, or a whole frame of 10 by 10."
            )
        waves = np.indices((y.size - 6, x.size - 6)).reshape(2, -1).T + 1
        lengths = np.linalg.norm(waves / [y.size - 5, x.size - 5], axis=1)
        waves = waves[np.argsort(lengths, kind="stable")[: min(max(allowed.sum() // 3, 12), allowed.sum(), MAX_MODES)]]
        down, across = (
            np.sin(np.pi * np.outer(np.arange(a.size) - 2, k) / (a.size - 5))
            for a, k in zip((y, x), waves.T, strict=True)
        )
        stiffness = self.stiffness[allowed][:, allowed]
        loads = (down[:, None] * across).reshape(-1, len(waves))[allowed] * stiffness.diagonal()[:, None]
        basis = np.linalg.qr(Factor(stiffness).solve(loads))[0]
        modes = np.zeros((len(allowed), len(waves)))
        modes[allowed] = scipy.linalg.solve_triangular(
            np.linalg.cholesky(basis.T @ (stiffness @ basis)), basis.T, lower=True
        ).T
        return modes

    def tested(self, factors: np.ndarray) -> np.ndarray:
        """The integral against each test field. `factors[..., i, :, :]` multiplies its derivative `ORDERS[i]`."""
        fit, flat = self.fit, factors.reshape(-1, *factors.shape[-3:])
        moments = [
            sum(
                (
                    fit.quadrature.moments(part * fit.weights, order)
                    for part, order in zip(parts, ORDERS, strict=False)
                    if part.any()
                ),
                np.zeros(len(self.modes)),
            )
            for parts in flat
        ]
        return (np.array(moments) @ self.modes).reshape(*factors.shape[:-3], -1)

    def states(self, psi: np.ndarray, twin: np.ndarray) -> list[np.ndarray]:
        state, noise = self.fit.state(psi), self.fit.state(twin)
        return [state, state + noise, state - noise]

    def over_frames(self, term: Callable[[np.ndarray], np.ndarray], title: str) -> np.ndarray:
        fit = self.fit
        frames = progress_bar(range(len(fit.psi)), title, self._progress and len(fit.psi) > 1, leave=False)
        return np.stack(
            [self.tested(np.array([term(state) for state in self.states(fit.psi[n], fit.twin[n])])) for n in frames],
            axis=1,
        )
