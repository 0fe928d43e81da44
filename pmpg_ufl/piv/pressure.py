"""Pressure from measured velocities: the field whose gradient comes closest to the measured imbalance."""

import warnings
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.ndimage
import xarray as xr

from ..forms.fluids import Fluid
from ..support.errors import InputError, finite, positive
from ..support.io.printing import progress_bar
from . import balance
from .checks import check_field
from .equations import Equations, body_force_at
from .fit import ORDERS, Fit
from .measurement import Measurement
from .rheology import stress
from .splines import Factor
from .viscosity import estimate_viscosity


def _trust(fit: Fit) -> np.ndarray:
    """Weights that fall to zero at edges and holes, where the noise in the viscous force would act as a source."""
    down, across = (np.sin(np.pi * (axis.points - axis.breaks[0]) / np.ptp(axis.breaks)) ** 2 for axis in fit.axes)
    distance = scipy.ndimage.distance_transform_edt(~fit.void) if fit.void.any() else np.inf
    return np.outer(down, across) * np.tanh(distance / 10) ** 2 + 1e-9


def estimate_pressure(
    data: xr.Dataset,
    nu: float | Fluid | None = None,
    dt: float | None = None,
    density: float | None = None,
    body_force: Callable[[np.ndarray, np.ndarray, float], Any] | None = None,
    progress: bool = True,
) -> xr.DataArray:
    """The pressure at the measured points, with a mean of zero in each frame, and NaN in holes and bodies.

    Without `nu`, the viscosity is estimated first. Without `density`, the pressure is divided by the density.
    """
    factor = 1.0 if density is None else positive("density", density)
    if not (nu is None or isinstance(nu, Fluid)) and finite("nu", nu) < 0:
        raise InputError(f"nu must not be negative, but it is {float(nu):g}.")
    measured = Measurement(data, dt)
    fit = Fit(measured, progress)
    if nu is None:
        try:
            nu = estimate_viscosity(data, dt, body_force=body_force, progress=progress).nu
        except InputError as error:
            raise InputError(f"The pressure needs a viscosity: give nu (--nu), or 0 to neglect it. {error}") from None
    elif min(measured.counts()) >= 14 and fit.void.mean() < 0.5:
        check_field(Equations(fit, None, progress=False))
    if (parts := scipy.ndimage.label(~fit.void)[1]) != 1:
        if not parts:
            raise InputError("There are too few valid vectors side by side to give a pressure.")
        warnings.warn(f"Holes cut the field into {parts} parts; the pressure between them is not known.", stacklevel=2)

    quadrature, (y, x), weights = fit.quadrature, fit.axes, fit.weights * _trust(fit)
    size = fit.weights.mean()
    solver = Factor(
        quadrature.matrix((order, order, weights) for order in ORDERS[:2]),
        # The tiny mass term fixes the free constant.
        quadrature.matrix([((0, 0), (0, 0), np.full(weights.shape, 1e-8 * size / fit.weights.sum()))]),
        fit.roughness(3, 1e-8 * size),
    )
    if isinstance(nu, Fluid):
        fluid, scale = nu, 1.0
        tangent = balance.Pointwise(lambda state: fd.diff(stress(fluid, state), state))
    else:
        tangent, scale = balance.tangent(balance.friction), float(nu)
    rates, pressures = measured.time_derivative() @ fit.psi, np.empty((len(measured), *measured[0][0].shape))
    for index in progress_bar(range(len(measured)), "integrating", progress and len(measured) > 1):
        psi, state = fit.psi[index], fit.state(fit.psi[index])
        # The y component comes with its sign turned, as the factor of ψ_x.
        force = balance.value(balance.convection)(state)[:2] + [
            quadrature.values(rates[index], order) for order in ORDERS[:2]
        ]
        # The stress's factors are (2 τ_xx, τ_xy, −τ_xy), and its divergence follows by the chain rule.
        slopes = np.array([[quadrature.values(psi, (j + dy, i + dx)) for j, i in ORDERS[2:]] for dy, dx in ORDERS[:2]])
        (normal_y, shear_y), (normal_x, shear_x) = scale * np.einsum("abyx,dbyx->dayx", tangent(state)[2:4, 2:], slopes)
        push = np.array([normal_x / 2 + shear_y - force[0], shear_x - normal_y / 2 + force[1]])
        if body_force is not None:
            push += body_force_at(body_force, x.points, y.points, measured.t[index])
        push *= weights * ~fit.void
        values = fit.at_data.values(
            solver.solve(quadrature.moments(push[0], (0, 1)) + quadrature.moments(push[1], (1, 0)))
        )
        pressures[index] = np.where(fit.covered, factor * (values - values[fit.covered].mean()), np.nan)
    units = measured.pressure_unit
    if density is not None:
        units = "Pa" if units == "m²/s²" else f"density × {units}"
    return measured.labelled(pressures, "p", units).assign_attrs(nu=repr(nu) if isinstance(nu, Fluid) else float(nu))
