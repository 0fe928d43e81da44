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


def group_means(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis, and samples of its error. Neighbouring frames may be alike, so they are grouped."""
    groups, mean = np.array_split(series, min(len(series), 12)), series.mean(axis=0)
    share = len(groups) / (len(series) * max(len(groups) - 1, 1))
    return mean, np.array([(group.mean(axis=0) - mean) * np.sqrt(len(group) * share) for group in groups])


def described(nu: float | Fluid) -> float | str:
    return repr(nu) if isinstance(nu, Fluid) else nu
