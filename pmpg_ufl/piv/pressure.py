"""Pressure from measured velocities: the field whose gradient comes closest to the measured imbalance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr

from ..forms.fluids import Fluid
from ..support.errors import InputError, warn
from . import loads
from .balance import causes
from .balance.integration import Integrator, Push
from .fitting.fit import Fit
from .fitting.measurement import Measurement
from .fitting.streams import X, Y

#: From this uncertainty on, over the pressure's own spread, there is a warning.
DOUBTFUL = 0.25


@dataclass
class _Split:
    """The coefficients of the pressure and of the rest, as (2, frame, spline), and their variance from noise.

    That is `sizes` (2, frame, source) times `shapes` (2, source, points).
    """

    coefficients: np.ndarray
    sizes: np.ndarray
    shapes: np.ndarray


def estimate_pressure(
    data: xr.Dataset,
    nu: float | Fluid | None = None,
    dt: float | None = None,
    density: float | None = None,
    body_force: Callable[[np.ndarray, np.ndarray, float], Any] | None = None,
    progress: bool = True,
    *,
    mean: bool = False,
    axis: Any = None,
    interrogation_window: float | str | None = None,
) -> xr.DataArray:
    """Estimate the pressure at the measured points from the velocity vectors.

    Its mean is zero in each frame, and it is NaN in holes and bodies.

    Parameters
    ----------
    data, dt, body_force, progress, axis, interrogation_window
        As in `estimate_viscosity`.
    nu
        The kinematic viscosity, or a `Fluid`. By default it is estimated from the data.
    density
        The fluid's density. Without it, the result is divided by the density.
    mean
        Whether to give the mean pressure, from the mean flow and its Reynolds stresses. The frames may then be far
        apart in time, and in any order.

    Returns
    -------
    xarray.DataArray
        Its coordinates `uncertainty`, `imbalance` and `dropped` hold the standard uncertainty, the force that no
        pressure balances, and the outliers. The attribute `misfit` is the error that this force implies, over the
        pressure's spread.

    Raises
    ------
    InputError
        If there are too few vectors, or if `nu` is not given and the data do not determine it.

    Examples
    --------
    >>> p = pm.estimate_pressure(pm.read_piv("frame.npz"), nu=0.025)
    >>> print(f"{float((p[0] + np.exp(2 * rate * X) / 2).std()):.2f}")
    0.00
    """
    nu, factor = loads.checked(nu, density, mean)
    measured = Measurement(data, dt, axis, interrogation_window, timed=not mean)
    fit, nu = loads.fitted(measured, nu, body_force, mean, progress)
    if (parts := scipy.ndimage.label(~fit.basis.void)[1]) != 1:
        if not parts:
            raise InputError("There are too few valid vectors side by side to give a pressure.")
        warn(f"Holes cut the field into {parts} parts; the pressure between them is not known.")

    split = _integrated(fit, Push(fit, nu, body_force, mean), mean, progress)
    fields, (spread, noise, model) = _fields(fit, split)
    misfit = float(np.sqrt(model.sum() / (spread.sum() + 1e-300)))
    # A flow without any pressure has errors of round-off, which are no cause for alarm.
    doubt = np.sqrt((noise + model).mean() / (spread.mean() + 1e-10 * fit.speed**4 + 1e-300))
    if doubt > DOUBTFUL:
        cause = _cause(fit, body_force, nu, mean, model.sum() > 0.3 * noise.sum())
        warn(f"The pressure is uncertain by {min(doubt, 9.99):.0%} of its spread. {cause}")

    units = measured.pressure_unit
    if density is not None:
        units = "Pa" if units == "m²/s²" else f"density × {units}"
    for field in fields[:2]:
        field *= factor
    p, uncertainty, imbalance = (
        measured.labelled(field[0] if mean else field, "p", unit)
        for field, unit in zip(fields, (units, units, measured.acceleration_unit), strict=True)
    )
    dropped = (p.dims, fit.dropped.mean(axis=0) if mean else fit.dropped)
    p.coords.update({"uncertainty": uncertainty.variable, "imbalance": imbalance.variable, "dropped": dropped})
    return p.assign_attrs(nu=loads.described(nu), misfit=misfit)


def _integrated(fit: Fit, push: Push, mean: bool, progress: bool) -> _Split:
    streams, integrator = fit.basis.at_quadrature, Integrator(fit)
    split = integrator.over_frames(push, "integrating", progress)
    if mean and len(fit) > 1:
        average, samples = loads.long_run_mean(split.swapaxes(0, 1), integrator.controls(split[1]))
        return _Split(
            average[:, None], np.ones((2, 1, 1)), np.mean(fit.basis.about_mean(samples) ** 2, axis=0)[:, None]
        )

    frames, draws = fit.draws()
    errors = integrator(push(frame, draw) - push(frame) for frame, draw in zip(frames[:, None], draws, strict=True))
    sizes, shapes = np.ones((2, len(fit), 1)), np.mean(fit.basis.about_mean(errors) ** 2, axis=1, keepdims=True)
    if len(fit) == 1:
        return _Split(split, sizes, shapes)
    # The integration is linear and the same in all frames, so the time derivative may follow it.
    impulses = integrator.over_frames(
        lambda own: fit.whole(streams.velocity(fit.psi[own]), own), "differentiating", progress
    )
    noise = integrator(map(streams.velocity, draws[:, None]))
    more_sizes, more_shapes = zip(
        *(integrator.rates(fit.t, *pair) for pair in zip(impulses, noise, strict=True)), strict=True
    )
    split -= impulses
    return _Split(split, np.concatenate([sizes, more_sizes], axis=2), np.concatenate([shapes, more_shapes], axis=1))


def _fields(fit: Fit, split: _Split) -> tuple[list[np.ndarray], np.ndarray]:
    """The pressure, its uncertainty and the imbalance; and in each frame, the variances of it, its noise and misfit."""
    covered, points, count = fit.data.covered, fit.basis.at_data.points, split.coefficients.shape[1]
    fields = [np.empty((count, *covered.shape), kind) for kind in (float, np.float32, np.float32)]
    variances = np.empty((3, count))
    for index in range(count):
        p, rest = fit.basis.about_mean(coefficients := split.coefficients[:, index])
        noise, in_rest = (np.tensordot(a[index], b, 1) for a, b in zip(split.sizes, split.shapes, strict=True))
        # The error need not lie where the rest does, so half of it is spread evenly.
        seen = np.mean(rest[covered] ** 2)
        model = max(seen - 2 * in_rest[covered].mean(), 0)
        uncertainty = np.sqrt(noise + model * (0.5 + 0.5 * rest**2 / (seen or 1)))
        imbalance = np.hypot(*(points.values(coefficients[1], order) for order in (X, Y)))
        for field, values in zip(fields, (p, uncertainty, imbalance), strict=True):
            field[index] = np.where(covered, values, np.nan)
        variances[:, index] = np.mean(p[covered] ** 2), noise[covered].mean(), model
    return fields, variances


def _cause(fit: Fit, body_force: Any, nu: float | Fluid, mean: bool, unbalanced: bool) -> str:
    if mean and len(fit) > 1:
        if unbalanced:
            return "The mean momentum does not balance: the mean flow is not planar, or still changes, or nu is wrong."
        return "The mean has not converged; it needs more frames."
    if not unbalanced and (len(fit) == 1 or fit.correlation > 0.7):
        return "The noise in the vectors hides it."
    cause = causes.imbalance(fit, body_force, None if isinstance(nu, Fluid) else nu)
    return cause + " mean=True (--mean) gives the mean pressure from such frames." * ("resolved in time:" in cause)
