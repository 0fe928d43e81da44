"""From the forces in a fitted flow to the pressure that balances them, and what no pressure can."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ...forms.fluids import Fluid
from ..fitting.factor import Factor
from ..fitting.fit import Fit
from ..fitting.measurement import spread_out
from ..fitting.rates import derivative
from ..fitting.streams import X, Y
from . import terms
from .equations import forcing


class Push:
    """All that the pressure gradient balances, but for the time derivative: f + ∇·τ − N, at the quadrature points.

    For a `mean`, N is the divergence of the measured u u, whose mean holds the Reynolds stresses.
    """

    def __init__(self, fit: Fit, nu: float | Fluid, body_force: Any, mean: bool) -> None:
        self._fit, self._nu, self._body_force, self._mean = fit, nu, body_force, mean
        self._streams, self._stress = fit.basis.at_quadrature, terms.stresses(nu)
        if isinstance(nu, Fluid):
            self._tangent = terms.stress_tangent(nu)
        else:
            self._newtonian = nu * terms.tangent(terms.friction)(np.zeros((6, 1)))[2:, 2:, 0]

    def __call__(self, frames: np.ndarray, change: Any = 0.0) -> np.ndarray:
        """In these frames, with this change to their coefficients."""
        fit = self._fit
        state = self._streams.state(psi := fit.psi[frames] + change)
        result = self._friction(psi, state)
        state = fit.whole(state, frames, self._mean)
        result -= terms.value(terms.convection)(state)
        if self._mean:
            result -= self._flux_part(state)
        return result if (force := forcing(fit, self._body_force, frames)) is None else result + force

    def _friction(self, psi: np.ndarray, state: np.ndarray) -> np.ndarray:
        """By the chain rule. The stress's factors are τ_xx − τ_θθ, τ_xy, τ_yx and τ_yy − τ_θθ, and τ has no trace."""
        slopes, axis = self._streams.second_derivatives(psi), self._fit.data.axis
        if isinstance(self._nu, Fluid):
            tangent = self._tangent(state)[2:, 2:]
            by_x, by_y = (np.einsum("ab...,b...->a...", tangent, part) for part in slopes)
        else:
            by_x, by_y = (np.tensordot(self._newtonian, part, 1) for part in slopes)
        result = by_x[::2] + by_y[1::2]
        if axis is not None:
            result -= np.array([by_x[0] + by_x[3], by_y[0] + by_y[3]]) / 3
            stress = self._stress(state)[2:]
            result += (axis.normal[0] * stress[::2] + axis.normal[1] * stress[1::2]) * self._fit.basis.curvature
        return result

    @cached_property
    def _mean_velocity(self) -> np.ndarray:
        return self._streams.velocity(self._fit.psi.mean(axis=0))

    def _flux_part(self, state: np.ndarray) -> np.ndarray:
        """∇·(u u) − N."""
        fit, divergence = self._fit, state[2] + state[5]
        if (axis := fit.data.axis) is None:
            return state[:2] * divergence
        radial, curvature = np.tensordot(axis.normal, state[:2], 1), fit.basis.curvature
        result = state[:2] * (divergence + radial * curvature)
        if fit.data.w is None and fit.planarity.share > 0.1:
            # Turbulence is taken to be as strong around the axis as away from it.
            mean = np.tensordot(axis.normal, self._mean_velocity, 1)
            result -= np.multiply.outer(axis.normal, (radial - mean) ** 2 * curvature)
        return result


class Integrator:
    """Splits a force into ∇p and a rest. Both p and the rest's stream function come as coefficients of a spline.

    An error in a force has as much of the one part as of the other, so the rest is a sample of the pressure's error.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, basis = fit, fit.basis
        self._basis, self._points, size = basis, basis.at_quadrature.points, basis.areas.mean()
        # The weights fall to zero at edges and holes, where the noise in the viscous force would act as a source.
        down, across = (np.sin(np.pi * (a.points - a.breaks[0]) / np.ptp(a.breaks)) ** 2 for a in basis.axes)
        distance = scipy.ndimage.distance_transform_edt(~basis.void) if basis.void.any() else np.inf
        trust = np.outer(down, across) * np.tanh(distance / 10) ** 2
        # The fit is noisiest at its edges too, so there the pressure continues smoothly from inside.
        stiffness = min(0.3 * fit.twin_variance / (fit.variance + 1e-300), 0.003) * np.exp(-trust / 0.05) + 1e-8
        weights = basis.areas * (trust + 1e-9)
        if basis.data.axis is not None:
            # The weights also fall to zero on the axis, where noise is divided by r.
            weights *= 1e-9 + 1 / (1 + (min(basis.data.spacing) / (abs(basis.at_quadrature.radius) + 1e-100)) ** 2)
        self._weights = weights * ~basis.void
        self._turning = self._points.matrix([(Y, X, self._weights), (X, Y, -self._weights)]).tocsr()
        self._factor = Factor(
            self._points.matrix((order, order, weights) for order in (X, Y)),
            # The tiny mass term fixes the free constant.
            self._points.matrix([((0, 0), (0, 0), np.full(weights.shape, 1e-8 * size / basis.areas.sum()))]),
            basis.roughness(3, stiffness * size),
        )

    def _moments(self, force: np.ndarray) -> list[np.ndarray]:
        """Of the force, and of the force turned by a right angle."""
        (fx, fy), moments = force * self._weights, self._points.moments
        return [moments(fx, X) + moments(fy, Y), moments(fx, Y) - moments(fy, X)]

    def __call__(self, forces: Iterable[np.ndarray]) -> np.ndarray:
        """From forces as (component, 1, y, x), to coefficients as (2, force, spline)."""
        moments = np.concatenate([self._moments(force) for force in forces], axis=1)
        p = self._factor.solve(moments[0])
        return np.array([p, self._factor.solve(moments[1] - (self._turning @ p.T).T)])

    def over_frames(self, force: Callable[[np.ndarray], np.ndarray], title: str, progress: bool) -> np.ndarray:
        result = np.empty((2, *self._fit.psi.shape))
        for frames in self._fit.batches(title, progress):
            result[:, frames] = self(map(force, frames[:, None]))
        return result

    def controls(self, rests: np.ndarray) -> np.ndarray:
        """The strongest patterns in these rests, as (frame, pattern). In the long run, their mean is zero."""
        rests = rests * np.sqrt(self._points.moments(self._weights))
        sample = rests[spread_out(len(rests), 300)]
        patterns = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2]
        return rests @ patterns[: min(len(rests) // 6, 40)].T

    def rates(self, t: np.ndarray, series: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Replace a `series` of coefficients by its time derivative. Long and short waves are smoothed apart.

        `draws` are samples of its noise. The variance at the measured points is the product of the two results, which
        are over (frame, band) and (band, points).
        """
        shape = tuple(axis.size for axis in self._basis.axes)

        def transformed(rows: np.ndarray, transform: Any) -> np.ndarray:
            for row in rows:
                row[:] = transform(row.reshape(shape), norm="ortho").ravel()
            return rows

        series, draws = transformed(series, scipy.fft.dctn), transformed(draws, scipy.fft.dctn)
        waves = np.hypot(
            *np.meshgrid(*(np.arange(n) * np.sqrt(len(draws.T)) / n for n in shape), indexing="ij")
        ).ravel()
        bands = np.digitize(waves, waves[waves > 0].min() * np.array([0.5, 2.1, 4.5, 9, 18, 36]))
        variances, shapes, series[:, 0] = [], [], 0
        for band in np.unique(bands)[1:]:
            noise = np.mean(draws[:, own := bands == band] ** 2)
            columns = np.flatnonzero(own)
            matrix, variance = derivative(t, series[:, columns[spread_out(len(columns), 500)]], noise)
            for some in np.array_split(columns, 1 + len(columns) // 500):
                series[:, some] = matrix @ series[:, some]
            variances.append(variance)
            shapes.append(
                np.mean(self._basis.about_mean(transformed(draws * own, scipy.fft.idctn)) ** 2, axis=0) / (noise or 1)
            )
        transformed(series, scipy.fft.idctn)
        return np.transpose(variances), np.array(shapes)
