"""The momentum balance, tested with smooth divergence-free fields that vanish at every edge and hole.

The pressure does no work on such a field, so what is left holds the velocity and the viscosity alone.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ...stepping.weights import lagrange_weights
from ...support.errors import InputError
from ...support.io.printing import progress_bar
from ..fitting.factor import Factor
from ..fitting.fit import Fit
from ..fitting.measurement import spread_out
from . import terms

MAX_MODES = 400
#: How the fit, and the fit plus and minus its twin noise, enter every sum. The bias of the noise then cancels.
SIGNS, SHARES = np.array([0, 1, -1]), np.array([2, -0.5, -0.5])


def forcing(fit: Fit, force: Any, frames: np.ndarray) -> np.ndarray | None:
    """`force(x, y, t)` and that of any swirl at the quadrature points, as (component, frame, y, x)."""
    if force is None:
        return fit.centrifugal(frames)
    points = np.meshgrid(*(axis.points for axis in reversed(fit.basis.axes)))
    try:
        values = [[np.broadcast_to(part, points[0].shape) for part in force(*points, t)] for t in fit.t[frames]]
        result = np.array(values, float).swapaxes(0, 1)
    except (TypeError, ValueError) as error:
        raise InputError(f"body_force must map arrays x and y, and a time t, to two components: {error}") from error
    if len(result) != 2 or not np.isfinite(result).all():
        raise InputError("body_force must return two finite components.")
    return result if (swirl := fit.centrifugal(frames)) is None else result + swirl


def time_derivative(t: np.ndarray) -> scipy.sparse.csr_array:
    """∂/∂t at each frame, from the polynomial through its seven nearest frames. One frame counts as steady."""
    count, points = len(t), min(7, len(t))
    stencils = np.clip(np.arange(count) - points // 2, 0, count - points)[:, None] + np.arange(points)
    spans = np.ptp(t[stencils], axis=1) + (count == 1)
    rows = [
        lagrange_weights((t[s] - now) / span, 0.0)[1] / span for s, now, span in zip(stencils, t, spans, strict=True)
    ]
    return scipy.sparse.csr_array((np.ravel(rows), stencils.ravel(), points * np.arange(count + 1)), (count, count))


class Equations:
    """One equation for each test field, the smoothest first. Arrays over them are (sign, frame, field)."""

    def __init__(self, fit: Fit, body_force: Any, progress: bool) -> None:
        self.fit, self._progress, basis = fit, progress, fit.basis
        self._streams, self.newtonian = basis.at_quadrature, terms.tangent(terms.friction)(np.zeros((6, 1, 1)))
        self.modes = self._modes()
        rows = [
            self._streams.matrix(tangent, basis.weights).tocsr() @ self.modes for tangent in (np.eye(2), self.newtonian)
        ]
        self.momentum, self.viscous = (fit.psi @ row + SIGNS[:, None, None] * (fit.twin @ row) for row in rows)
        #: Besides N: what N lacks if the interrogation window is one spacing wide, and what sources add to it.
        self.convective, self.filtered, self.dilating = np.zeros((3, *self.momentum.shape))
        for frames in fit.batches("balancing", progress):
            moments = np.stack([self._inertia(frame, body_force) for frame in frames], axis=2)
            self.convective[:, frames], self.filtered[:, frames], self.dilating[:, frames] = _times(moments, self.modes)
        self.derivative = time_derivative(fit.t)

        # How white noise in the vectors reaches the equations through each term; the rest is in `Noise`.
        self.mass_noise, self.viscous_noise = [basis.factor.half_solve(row.T).T for row in rows]
        del rows
        self.viscous_covariance = self.viscous_noise.T @ self.viscous_noise
        root = np.linalg.cholesky(self.mass_noise.T @ self.mass_noise)
        #: The momentum, with independent noise of the vectors' own size in each test field.
        self.amplitudes = self.momentum @ np.linalg.inv(root).T
        #: For each test field, the variance of the white noise that would give as much divergence.
        self.divergence = (twin_part(self.amplitudes) ** 2).mean(axis=0)
        self.samples = [self._streams.state(fit.psi[index]) for index in spread_out(len(fit), 5)]
        mean, squares = np.zeros_like(self.modes), np.zeros_like(root)
        for state in self.samples:
            part = self.noise_through(terms.tangent(terms.convection)(state))
            mean += part / len(self.samples)
            squares += part.T @ part / len(self.samples)
        self.convective_noise, self.fluctuation = mean, squares - mean.T @ mean

    def _inertia(self, frame: int, body_force: Any) -> np.ndarray:
        """The moments of `convective`, `filtered` and `dilating` in one frame."""
        fit, frames = self.fit, np.array([frame])
        states, result = self.states(fit.psi[frames], fit.twin[frames]), np.zeros((3, 3, fit.basis.size))
        for sign in range(3):
            parts = terms.value(terms.inertia)(states[sign])
            result[:2, sign] = self._moments(parts[:2])[0], np.prod(fit.data.spacing) * self._moments(parts[2:], 2)[0]
        if fit.sources is not None:
            result[2] = self._moments(terms.value(terms.convection)(fit.whole(states[0], frames))) - result[0, 0]
        if (force := forcing(fit, body_force, frames)) is not None:
            result[0] -= self._moments(force)
        return result

    def noise_through(self, tangent: np.ndarray) -> np.ndarray:
        basis = self.fit.basis
        return basis.factor.half_solve((self._streams.matrix(tangent, basis.weights).tocsr().T @ self.modes).T).T

    def _modes(self) -> np.ndarray:
        """Stokes flows in the window, driven by ever shorter waves, and orthonormal in their dissipation."""
        basis, (y, x) = self.fit.basis, self.fit.basis.axes
        allowed = np.pad(np.ones((y.size - 6, x.size - 6), bool), 3).ravel()
        allowed &= self._streams.points.moments(basis.void * 1.0) == 0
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
        stiffness = self._streams.matrix(self.newtonian, abs(basis.weights)).tocsr()[allowed][:, allowed]
        loads = (down[:, None] * across).reshape(-1, len(waves))[allowed] * stiffness.diagonal()[:, None]
        flows = np.linalg.qr(Factor(stiffness).solve(loads.T).T)[0]
        modes = np.zeros((len(allowed), len(waves)))
        modes[allowed] = scipy.linalg.solve_triangular(
            np.linalg.cholesky(flows.T @ (stiffness @ flows)), flows.T, lower=True
        ).T
        return modes

    def _moments(self, factors: np.ndarray, first: int = 0) -> np.ndarray:
        return self._streams.moments(factors * self.fit.basis.weights, first)

    def states(self, psi: np.ndarray, twin: np.ndarray) -> list[np.ndarray]:
        """One for each sign."""
        state, noise = self._streams.state(psi), self._streams.state(twin)
        return [state, state + noise, state - noise]

    def tested(self, stresses: Iterable[np.ndarray]) -> np.ndarray:
        """The integral of each stress against each test field. Its first axis multiplies the field's state."""
        return _times(np.array([self._moments(stress[2:], 2) for stress in stresses]), self.modes)

    def over_frames(self, term: Callable[[np.ndarray], np.ndarray], title: str) -> np.ndarray:
        """The equations of the stresses that `term` gives as (stress, component), as (sign, frame, stress, field)."""
        fit = self.fit
        frames = progress_bar(range(len(fit)), title, self._progress and len(fit) > 1, leave=False)
        states = (self.states(fit.psi[frame], fit.twin[frame]) for frame in frames)
        return np.stack([self.tested(term(state).swapaxes(0, 1) for state in own) for own in states], axis=1)

    @cached_property
    def changes(self) -> bool:
        """Whether the frames differ by more than their noise, at random or by a trend."""
        if len(self.fit) == 1:
            return False
        about_mean, t = self.amplitudes - self.amplitudes.mean(axis=1, keepdims=True), self.fit.t - self.fit.t.mean()
        for values in (about_mean, (t @ about_mean)[:, None] / np.linalg.norm(t)):
            for count in (12, 48, None):
                seen, level = values[0, :, :count], self.divergence[:count].mean()
                freedom = seen.shape[1] * max(len(seen) - 1, 1)
                if (seen**2).sum() > np.exp(7 / np.sqrt(freedom) + 0.1) * freedom * level:
                    return True
        return False


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """In one pass over the matrix."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], -1)


def twin_part(values: np.ndarray) -> np.ndarray:
    """What the twin noise alone contributes."""
    return (values[1] - values[2]) / 2
