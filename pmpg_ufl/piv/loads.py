"""What the pressure and the force on a body share: their inputs, and their errors from a mean."""

from typing import Any

import numpy as np

from ..forms.fluids import Fluid
from ..support.errors import InputError, finite, positive, warn
from .balance import causes
from .balance.equations import Equations
from .fitting.fit import Fit
from .fitting.measurement import Measurement
from .viscosity import fitted_viscosity


def checked(nu: Any, density: Any, mean: bool) -> tuple[float | Fluid | None, float]:
    """The viscosity, and the factor from a kinematic load to the result."""
    if nu is None and mean:
        raise InputError("Frames that are not resolved in time give no viscosity: give nu (--nu), or 0 to neglect it.")
    if not (nu is None or isinstance(nu, Fluid)) and (nu := finite("nu", nu)) < 0:
        raise InputError(f"nu must not be negative, but it is {nu:g}.")
    return nu, 1.0 if density is None else positive("density", density)


def fitted(data: Measurement, nu: Any, body_force: Any, mean: bool, progress: bool) -> tuple[Fit, float | Fluid]:
    """The fit with its warnings, and the viscosity, which is estimated if it is None."""
    fit = Fit(data, progress)
    warn(*causes.faults(fit, fit.mean_planarity() if mean else fit.planarity))
    if nu is None:
        try:
            nu = fitted_viscosity(Equations(fit, body_force, progress)).nu
        except InputError as error:
            raise InputError(f"This needs a viscosity: give nu (--nu), or 0 to neglect it. {error}") from None
    return fit, nu


def long_run_mean(series: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis, and samples of its error, by regression on control variates.

    A few frames favour some phases of the flow. That shows in `controls` whose true mean is zero, and the frames are
    weighted so as to cancel it. A control whose mean is more than chance is left as a misfit.
    """
    count, spread = len(series), controls.std(axis=0)
    usable = abs(controls.mean(axis=0)) < 3 * spread / np.sqrt(count)
    design = np.column_stack([np.ones(count), controls[:, usable] / spread[usable]])
    # A jackknife over runs of frames, since neighbours may be alike.
    groups = np.array_split(np.arange(count), min(count, 20))
    weights = np.zeros((1 + len(groups), count))
    for row, left_out in zip(weights, [np.zeros(0, int), *groups], strict=True):
        kept = np.delete(np.arange(count), left_out)
        row[kept] = np.linalg.pinv(design[kept])[0]
    means = np.tensordot(weights, series, 1)
    return means[0], (means[1:] - means[1:].mean(axis=0)) * np.sqrt(len(groups) - 1)


def described(nu: float | Fluid) -> float | str:
    return repr(nu) if isinstance(nu, Fluid) else nu
