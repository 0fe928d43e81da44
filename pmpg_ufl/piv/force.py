"""The force on a body, from the momentum balance of the measured flow around it.

The balance is tested with a divergence-free field w that is a unit vector on the body, and zero at the window's edges.
The pressure drops out, and the force along w is ∫ (u u − τ):∇w − d/dt ∫ u·w.
"""

from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr

from ..forms.fluids import Fluid
from ..meshes.geometry import point_text
from ..support.errors import InputError, warn
from . import loads
from .balance import causes, terms
from .balance.integration import Integrator, Push
from .fitting.basis import Basis
from .fitting.factor import Factor
from .fitting.fit import Fit
from .fitting.measurement import Measurement
from .fitting.rates import derivative

#: From this uncertainty on, over the force's size, there is a warning.
DOUBTFUL = 0.15


def estimate_force(
    data: xr.Dataset,
    nu: float | Fluid | None = None,
    dt: float | None = None,
    density: float | None = None,
    *,
    body: tuple[float, float] | None = None,
    mean: bool = False,
    axis: Any = None,
    interrogation_window: float | str | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Estimate the force of the fluid on a body from measured vectors. The body is a hole in the vectors.

    Parameters
    ----------
    data, nu, dt, density, mean, axis, interrogation_window, progress
        As in `estimate_pressure`.
    body
        A point (x, y) in the body, if there are several holes.

    Returns
    -------
    xarray.Dataset
        `fx` and `fy` over t, with `fx_std` and `fy_std`. In a plane flow they are for each unit of span. `dropped`
        holds the outliers, and `imbalance` is the difference from the force in a closer control volume.

    Raises
    ------
    InputError
        If no hole has measured flow all around it.

    Examples
    --------
    >>> # Potential flow round a cylinder, with a clockwise circulation of 2, has a lift of 2.
    >>> Z = np.add.outer(1j * np.linspace(-4, 4, 80), np.linspace(-4, 4, 80))
    >>> flow = np.where(abs(Z) > 1, 1 - 1 / Z**2 + 1j / (np.pi * Z), np.nan * (1 + 1j))
    >>> np.savez("cylinder.npz", x=Z.real, y=Z.imag, u=flow.real, v=-flow.imag)
    >>> print(f"{float(pm.estimate_force(pm.read_piv('cylinder.npz'), nu=0).fy.mean()):.1f}")
    2.0
    """
    nu, factor = loads.checked(nu, density, mean)
    measured = Measurement(data, dt, axis, interrogation_window, timed=not mean)
    fit, nu = loads.fitted(measured, nu, None, mean, progress)
    balance = _Balance(fit, _test_fields(fit.basis, hole := _body(fit.basis, body)), nu, mean)
    forces, variances = balance.forces(progress)

    force, imbalance = forces[:, 0], forces[:, 1] - forces[:, 0]
    model = np.maximum((imbalance**2).mean(axis=0) - 2 * variances[:, 2].mean(axis=0), 0)
    std = np.sqrt(variances[:, 0] + model)
    # A force of zero is known well enough to a thousandth of the dynamic pressure on the body.
    least = 1e-3 * fit.speed**2 * abs(fit.basis.weights[hole]).sum() / np.sqrt(fit.basis.areas[hole].sum())
    if (doubt := np.linalg.norm(std) / (np.linalg.norm(force) + least + 1e-300)) > DOUBTFUL:
        cause = "It needs more frames." if mean else "The noise in the vectors hides it."
        if model.sum() > variances[:, 0].mean(axis=0).sum() or (len(fit) > 1 and not mean and fit.correlation < 0.7):
            cause = (
                "The mean momentum does not balance."
                if mean
                else causes.imbalance(fit, None, None if isinstance(nu, Fluid) else nu)
            )
        warn(f"The force is uncertain by {min(doubt, 9.99):.0%} of its size. {cause}")

    length = "length" if measured.length_unit == "unstated" else measured.length_unit
    units = f"{length}{'' if axis is None else '²'} × {measured.pressure_unit}"
    if density is not None:
        units = ("N/m" if axis is None else "N") if measured.pressure_unit == "m²/s²" else f"density × {units}"
    columns = [*force.T, *std.T, np.hypot(*imbalance.T)]
    result = xr.Dataset(
        {
            name: ("t", factor * values, {"units": units})
            for name, values in zip(("fx", "fy", "fx_std", "fy_std", "imbalance"), columns, strict=True)
        },
        attrs={"nu": loads.described(nu)},
    )
    dropped = measured.labelled(fit.dropped.mean(axis=0) if mean else fit.dropped, "dropped", "")
    return (result.isel(t=0) if mean else result.assign_coords(t=measured.times)).assign(dropped=dropped)


def _body(basis: Basis, point: Any) -> np.ndarray:
    """The quadrature points of the hole that is meant."""
    data, (y, x) = basis.data, (axis.points for axis in basis.axes)
    labels, count = scipy.ndimage.label(basis.void, np.ones((3, 3)))
    if point is not None:
        try:
            across, down = data.scale * np.array(point, float)
        except (TypeError, ValueError):
            raise InputError(f"body must be a point (x, y) in the body, not {point!r}.") from None
        inside = (
            data.x.min() <= across <= data.x.max()
            and data.y.min() - data.spacing[0] <= down <= data.y.max() + data.spacing[0]
        )
        if not (inside and (label := labels[abs(y - down).argmin(), abs(x - across).argmin()])):
            raise InputError(f"The point {point} is in no hole of the vectors, which span {data.extent}.")
        return labels == label
    if not count:
        raise InputError("There is no body in view: the vectors have no hole. Set those inside the body to NaN.")
    edge = np.pad(np.zeros(np.subtract(labels.shape, 2), bool), 1, constant_values=True) & ~_on_axis(basis, y, x)
    holes = np.setdiff1d(np.arange(1, count + 1), labels[edge])
    holes = holes if len(holes) else np.arange(1, count + 1)
    sizes = scipy.ndimage.sum_labels(basis.areas, labels, holes)
    if len(large := holes[sizes > sizes.max() / 5]) > 1:
        centres = [
            np.array([x[i].mean(), y[j].mean()]) / data.scale for j, i in (np.nonzero(labels == n) for n in large)
        ]
        places = ", ".join(
            point_text(np.round(centre, 2 - int(np.floor(np.log10(data.spacing[0] / data.scale)))))
            for centre in centres[:8]
        )
        raise InputError(f"There are holes around {places}. Give a point in the one that you mean as body (--body).")
    return labels == large[0]


def _on_axis(basis: Basis, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Where the axis is the window's edge, nothing flows through that edge."""
    if (axis := basis.data.axis) is None:
        return np.zeros((len(y), len(x)), bool)
    radius, near = axis.radius(y[:, None], x), 2 * max(basis.data.spacing)
    return (abs(radius) < 2 * near) & (min(-radius.min(), radius.max()) < near)


def _test_fields(basis: Basis, body: np.ndarray) -> np.ndarray:
    """The coefficients of w, as (control volume, direction, spline). The first fades slowly, and the second quickly."""
    streams, axis = basis.at_quadrature, basis.data.axis
    y, x = (own.centres for own in basis.axes)
    own, others = (streams.points.moments(mask * 1.0) > 0 for mask in (body, basis.void & ~body))
    edge = np.pad(np.zeros((len(y) - 4, len(x) - 4), bool), 2, constant_values=True) & ~_on_axis(basis, y, x)
    if (own & (edge.ravel() | others)).any():
        raise InputError(
            "The force needs a band of about 12 valid vectors all around the body, but its hole comes closer to "
            f"{'the edge of the window' if (own & edge.ravel()).any() else 'another hole'}. A shadow counts as a hole."
        )
    if axis is None:
        given = np.reshape(
            [np.repeat(y - y.mean(), len(x)), np.tile(x.mean() - x, len(y)), np.ones(basis.size)], (3, -1)
        )
    else:
        # A body that is cut by the axis is seen twice.
        radius = streams.radius[body]
        turn = np.pi if min(-radius.min(), radius.max()) > 0.3 * abs(radius).max() else 2 * np.pi
        given = np.outer([axis.normal[1], -axis.normal[0]], np.full(basis.size, turn / 2))
    free, fields = ~(own | others | edge.ravel()), []
    gap = scipy.ndimage.distance_transform_edt(~body, [np.ptp(a.breaks) / len(a.points) for a in basis.axes])
    for growth in (0, 1):
        # A fluid that thickens away from the body keeps its motion close by.
        weights = abs(basis.weights) * (1 + growth * (gap / np.sqrt(basis.areas[body].sum())) ** 2) ** 2
        matrix = streams.matrix(np.diag([0, 0, 1, 1, 1, 1]), weights).tocsr()
        w = given * own
        if free.any():
            w[:, free] = -Factor(matrix[free][:, free]).solve((w @ matrix)[:, free])
        if axis is None:
            # The stream function's level on the body is free.
            w = w[:2] - np.outer(w[:2] @ matrix @ w[2] / (w[2] @ matrix @ w[2]), w[2])
        fields.append(w)
    return np.array(fields)


class _Balance:
    def __init__(self, fit: Fit, tests: np.ndarray, nu: float | Fluid, mean: bool) -> None:
        self._fit, self._nu, self._mean = fit, nu, mean
        self._stress, streams = terms.stresses(nu), fit.basis.at_quadrature
        # The difference is a third control volume, around no body.
        tests = np.concatenate([tests, tests[1:] - tests[:1]])
        self._tests = streams.state(tests) * abs(fit.basis.weights)
        self._impulse = streams.moments(self._tests[:2])

    def _flux(self, frames: np.ndarray, change: Any = 0.0) -> np.ndarray:
        fit = self._fit
        state = fit.basis.at_quadrature.state(fit.psi[frames] + change)
        u, v = fit.whole(state[:2], frames, True) if self._mean else state[:2]
        flux = np.array([u * u, u * v, u * v, v * v]) - self._stress(state)[2:]
        result = np.tensordot(flux * ~fit.basis.void, self._tests[2:], ((0, 2, 3), (0, 3, 4)))
        if (swirl := fit.centrifugal(frames)) is not None:
            result += np.tensordot(swirl, self._tests[:2], ((0, 2, 3), (0, 3, 4)))
        return result

    def forces(self, progress: bool) -> tuple[np.ndarray, np.ndarray]:
        """The forces and their variances, as (frame, control volume, direction). A mean has one frame."""
        fit = self._fit
        batches = fit.batches("balancing", progress)
        forces = np.concatenate([self._flux(frame) for frames in batches for frame in frames[:, None]])
        if self._mean and len(fit) > 1:
            integrator = Integrator(fit)
            rests = integrator.over_frames(Push(fit, self._nu, None, mean=True), "weighting", progress)[1]
            mean, samples = loads.long_run_mean(forces, integrator.controls(rests))
            return mean[None], np.mean(samples**2, axis=0)[None]
        frames, draws = fit.draws()
        errors = [
            self._flux(frame, draw) - self._flux(frame) for frame, draw in zip(frames[:, None], draws, strict=True)
        ]
        variances = np.mean(np.square(errors), axis=0).repeat(len(fit), axis=0)
        for which in np.ndindex(3, 2):
            impulse = self._impulse[which]
            rate, variance = derivative(fit.t, (series := fit.psi @ impulse)[:, None], np.mean((draws @ impulse) ** 2))
            forces[:, *which] -= rate @ series
            variances[:, *which] += variance
        return forces, variances
