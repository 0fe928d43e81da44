"""Viscosity from measured velocities."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..forms.fluids import Fluid
from ..support.errors import InputError, count
from . import newtonian
from .checks import check_balance, check_field
from .equations import Equations
from .fit import Fit
from .measurement import Measurement
from .paper import algorithm_1
from .regression import Regression
from .rheology import FLUIDS, fit_field, fit_fluid


@dataclasses.dataclass
class Viscosity:
    """The kinematic viscosity `nu` and its standard uncertainty `std`, in `units`.

    For a `fluid` they hold at the flow's root-mean-square shear rate, and for a `field` they are its means.
    """

    nu: float
    std: float
    units: str
    method: str
    frames: int
    #: How many frames were averaged at a time.
    window: int
    #: How many vectors were dropped as outliers, and the noise in one component of the others.
    outliers: int
    noise: float
    #: The part of the balance that neither the viscosity nor the noise explains, over the viscous term.
    misfit: float
    #: The inertial and viscous sides of each equation, in units of its noise. They should be equal.
    balance: np.ndarray = dataclasses.field(repr=False)
    fluid: Fluid | None = None
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    parameter_std: dict[str, float] = dataclasses.field(default_factory=dict)
    field: xr.DataArray | None = None
    field_std: xr.DataArray | None = None

    def __str__(self) -> str:
        lines = [f"nu = {self.nu:.5g} ± {self.std:.2g} ({self.units})"]
        lines += [f"{name} = {value:.5g} ± {self.parameter_std[name]:.2g}" for name, value in self.parameters.items()]
        return "\n".join(lines)


def estimate_viscosity(
    data: xr.Dataset,
    dt: float | None = None,
    window: int | None = None,
    method: str = "weak",
    fluid: Fluid | str | None = None,
    parameters: Sequence[str] | None = None,
    field: bool = False,
    body_force: Callable[[np.ndarray, np.ndarray, float], Any] | None = None,
    degree: int | None = None,
    progress: bool = True,
) -> Viscosity:
    """The viscosity that best balances the momentum of a plane flow. One frame is taken as steady.

    `window` is the number of frames that are averaged at a time. `fluid` is a `Fluid` to start from, or the name of
    one, and `parameters` those of it to fit. `field=True` fits ν(x, y). `method="paper"` is the paper's Algorithm 1,
    with a polynomial of this `degree` in time.
    """
    if method not in ("weak", "paper"):
        raise InputError(f"method must be 'weak' or 'paper', not {method!r}.")
    if not (fluid is None or isinstance(fluid, Fluid) or fluid in list(FLUIDS)):
        raise InputError(f"fluid must be a pm.Fluid or one of {list(FLUIDS)}, not {fluid!r}.")
    if (fluid is not None) + bool(field) + (method == "paper") > 1 or (method == "paper" and body_force is not None):
        raise InputError("A fluid, a field and the paper's method exclude each other, and the last has no body force.")
    if (degree is not None and method != "paper") or (parameters is not None and fluid is None):
        raise InputError("degree belongs to method='paper', and parameters to a fluid.")
    measured = Measurement(data, dt)
    if window is not None and (window := count("window", window)) > len(measured):
        raise InputError(f"A window of {window} frames is longer than the {len(measured)} that there are.")
    fit = Fit(measured, progress)
    equations = Equations(fit, body_force, progress)
    if not check_field(equations):
        fit.twin[:] = 0
        equations = Equations(fit, body_force, progress)
    start = newtonian.estimate(equations, window if method == "weak" else None)

    nu, std, regression = start.nu, start.std, start.regression
    extra: dict[str, Any] = {}
    if fluid is not None:
        fitted, stds, nu, std, regression = fit_fluid(equations, start, fluid, parameters)
        extra = {
            "fluid": fitted,
            "parameters": {name: float(fitted.parameters[name]) for name in stds},
            "parameter_std": stds,
        }
    elif field:
        *maps, regression = fit_field(equations, start)
        values, spread = (
            measured.labelled(np.where(fit.covered, part, np.nan), "nu", measured.viscosity_unit) for part in maps
        )
        nu, std, extra = float(values.mean()), float(spread.mean()), {"field": values, "field_std": spread}
        if (unsure := float((3 * spread > values).sum() / values.count())) > 0:
            warnings.warn(
                f"The data do not determine the viscosity at {unsure:.1%} of the points; see field_std.", stacklevel=2
            )
    # Choosing the test fields from the data adds a tenth to the scatter, and no residual shows the splines' own error.
    std = np.hypot(1.1 * std, 2e-4 * nu)
    holds = check_balance(regression)
    if nu <= 0 or (holds and nu < 3 * std):
        raise InputError(
            f"{newtonian.UNDETERMINED}: the best value is {nu:.3g} ± {std:.2g}. The noise hides the viscous force, or "
            + (
                "the flow is unsteady and needs more than one frame."
                if len(measured) == 1
                else "dt is wrong or too long."
            )
        )
    width = regression.windows.width
    if method == "paper":
        width = window or min(33, len(measured))
        nu, std = algorithm_1(measured, width, count("degree", 1 if degree is None else degree), progress)
        if abs(nu - start.nu) > max(3 * start.std, 0.1 * start.nu):
            warnings.warn(
                f"The paper's method gives {nu:.3g}, and the default {start.nu:.3g} ± {start.std:.2g}. Noise biases it "
                "towards zero, and its long window suits steady flow only.",
                stacklevel=2,
            )
    figures = len(measured), width, fit.outliers, float(np.sqrt(fit.rest)), regression.misfit, _sides(regression)
    return Viscosity(float(nu), float(std), measured.viscosity_unit, method, *figures, **extra)


def _sides(regression: Regression) -> np.ndarray:
    inertia = regression.windows.inertia[0, :, : regression.residual.shape[-1]]
    return (np.array([-inertia, regression.residual[0] - inertia]) / np.sqrt(regression.variances + 1e-300)).reshape(
        2, -1
    )
