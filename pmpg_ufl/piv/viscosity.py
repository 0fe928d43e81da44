"""Viscosity from measured velocities."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..forms.fluids import Fluid
from ..support.errors import InputError, UndeterminedError, count, warn
from .balance import causes, newtonian
from .balance.budget import NOISE, THROUGH, WINDOW
from .balance.equations import Equations
from .balance.paper import algorithm_1
from .balance.regression import Regression
from .balance.rheology import FLUIDS, fit_field, fit_fluid
from .fitting.fit import Fit
from .fitting.measurement import Measurement


@dataclasses.dataclass
class Viscosity:
    """A viscosity with its uncertainty, from `estimate_viscosity`.

    Attributes
    ----------
    nu, std : float
        The kinematic viscosity and its standard uncertainty. For a `fluid` they hold at the flow's root-mean-square
        shear rate, and for a `field` they are its means.
    units, method : str
        Their units, and the method that was used.
    budget : dict
        The parts of `std` by their cause. Their squares add up to its square.
    frames, window : int
        The number of frames, and how many of them were averaged at a time.
    steady : bool
        Whether the time derivative was left out, because the frames show no change.
    outliers : int
        The number of vectors that were dropped as outliers.
    dropped : xarray.DataArray
        For each frame and point, whether its vector was one of them.
    noise : float
        The noise in one component of the other vectors.
    misfit : float
        The part of the balance that neither the viscosity nor the noise explains, divided by the viscous term.
    balance : numpy.ndarray
        The inertial and the viscous side of each equation, in units of its noise. They should be equal.
    imbalance : xarray.DataArray
        The size of the smooth force that is left over in the middle of the series.
    fluid : Fluid or None
        The fitted fluid, if one was asked for.
    parameters, parameter_std : dict
        Its fitted parameters, and their standard uncertainties.
    field, field_std : xarray.DataArray or None
        The fitted viscosity at each point, if that was asked for, and its standard uncertainty.
    """

    nu: float
    std: float
    units: str
    method: str
    frames: int
    window: int
    outliers: int
    noise: float
    misfit: float
    balance: np.ndarray
    fluid: Fluid | None = None
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    parameter_std: dict[str, float] = dataclasses.field(default_factory=dict)
    field: xr.DataArray | None = None
    field_std: xr.DataArray | None = None
    budget: dict[str, float] = dataclasses.field(default_factory=dict)
    steady: bool = False
    dropped: xr.DataArray | None = None
    imbalance: xr.DataArray | None = None

    def __repr__(self) -> str:
        return f"<Viscosity: {'; '.join(str(self).splitlines())}>"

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
    *,
    axis: Any = None,
    interrogation_window: float | str | None = None,
) -> Viscosity:
    """Estimate the viscosity that best balances the momentum of a measured plane or axisymmetric flow.

    Parameters
    ----------
    data
        The vectors, as `read_piv` returns them. A single frame is taken as a steady flow.
    dt
        The time between frames. It replaces the data's own times.
    window
        The number of frames that are averaged at a time. By default the one with the least uncertainty is chosen.
    method, degree
        "weak" tests the balance with smooth divergence-free fields. "paper" is the paper's Algorithm 1, with a
        polynomial of this degree in time.
    fluid, parameters
        A `Fluid` to start from, or "power-law", "carreau" or "bingham", and the names of the parameters to fit.
    field
        Whether to fit a viscosity that varies in space.
    body_force
        A known force on each unit of mass, as a function of x, y and t.
    progress
        Whether to show a progress bar in a terminal.
    axis
        The axis of an axisymmetric flow, as "y=0.05", "x=0" or two points on it.
    interrogation_window
        The width of the interrogation window, or the overlap of the windows, such as "50%". The smoothing by the window
        is then undone. Give 0 for values at points.

    Returns
    -------
    Viscosity

    Raises
    ------
    UndeterminedError
        If the data do not determine the viscosity. Its `bound` is the largest one that they allow.
    InputError
        If there are too few vectors, or the arguments contradict each other.

    Examples
    --------
    >>> print(f"{pm.estimate_viscosity(pm.read_piv('frame.npz'), interrogation_window=0).nu:.4f}")
    0.0250
    """
    if method not in ("weak", "paper"):
        raise InputError(f"method must be 'weak' or 'paper', not {method!r}.")
    if not (fluid is None or isinstance(fluid, Fluid) or fluid in list(FLUIDS)):
        raise InputError(f"fluid must be a pm.Fluid or one of {list(FLUIDS)}, not {fluid!r}.")
    if (fluid is not None) + bool(field) + (method == "paper") > 1 or (method == "paper" and body_force is not None):
        raise InputError(
            "fluid, field and method='paper' exclude each other, and the paper's method takes no body_force."
        )
    if (degree is not None and method != "paper") or (parameters is not None and fluid is None):
        raise InputError("degree applies only with method='paper', and parameters applies only with a fluid.")
    if method == "paper" and (axis is not None or interrogation_window is not None):
        raise InputError("The paper's method takes no axis and no interrogation_window. Use the default method.")
    measured = Measurement(data, dt, axis, interrogation_window)
    if window is not None and (window := count("window", window)) > len(measured):
        raise InputError(f"A window of {window} frames is longer than the {len(measured)} that there are.")
    raw = copy.deepcopy(measured) if method == "paper" else None
    fit = Fit(measured, progress)
    warn(*causes.faults(fit, fit.planarity))
    equations = Equations(fit, body_force, progress)
    result = fitted_viscosity(equations, window if raw is None else None, fluid, parameters, field)
    if raw is None:
        return result
    width = window or min(33, len(measured))
    nu, std = algorithm_1(raw, width, count("degree", 1 if degree is None else degree), progress)
    if abs(nu - result.nu) > max(3 * result.std, 0.1 * result.nu):
        warn(
            f"The paper's method gives {nu:.3g}, and the default {result.nu:.3g} ± {result.std:.2g}. Noise biases it "
            "towards zero, and its long window suits steady flow only."
        )
    return dataclasses.replace(result, nu=nu, std=std, method=method, window=width, budget={NOISE: std})


def fitted_viscosity(
    equations: Equations,
    window: int | None = None,
    fluid: Fluid | str | None = None,
    parameters: Sequence[str] | None = None,
    field: bool = False,
) -> Viscosity:
    """The estimate from these equations, with its warnings."""
    fit, data = equations.fit, equations.fit.data
    dropped = data.labelled(fit.dropped, "dropped", "")
    try:
        start = newtonian.estimate(equations, window)
    except UndeterminedError as error:
        error.dropped = dropped
        raise
    nu, stds, regression = start.nu, start.budget, start.regression
    extra: dict[str, Any] = {}
    if fluid is not None:
        fitted, spreads, nu, stds, regression = fit_fluid(equations, start, fluid, parameters)
        values = {name: float(fitted.parameters[name]) for name in spreads}
        extra = {"fluid": fitted, "parameters": values, "parameter_std": spreads}
    elif field:
        *maps, stds, regression = fit_field(equations, start)
        nus, spread = (data.labelled(np.where(data.covered, part, np.nan), "nu", data.viscosity_unit) for part in maps)
        nu, extra = float(nus.mean()), {"field": nus, "field_std": spread}
        if (unsure := float((3 * spread > nus).sum() / nus.count())) > 0:
            warn(f"The data do not determine the viscosity at {unsure:.1%} of the points; see field_std.")
    # Choosing the test fields from the data adds a tenth to the scatter.
    stds = {cause: float(part) * (1.1 if cause == NOISE else 1) for cause, part in stds.items()}
    result = Viscosity(
        nu=float(nu),
        std=float(np.linalg.norm(list(stds.values()))),
        units=data.viscosity_unit,
        method="weak",
        frames=len(data),
        window=regression.windows.width,
        outliers=int(fit.dropped.sum()),
        noise=float(np.sqrt(fit.rest)),
        misfit=regression.misfit,
        balance=_sides(regression),
        budget=stds,
        steady=regression.windows.steady,
        dropped=dropped,
        imbalance=data.labelled(regression.left_over(), "imbalance", data.acceleration_unit),
        **extra,
    )
    _judge(result, regression)
    return result


def _judge(result: Viscosity, regression: Regression) -> None:
    """Refuse a value that the data do not determine, and warn of one that is doubtful."""
    nu, std, equations = result.nu, result.std, regression.windows.equations
    fit, largest = equations.fit, max(result.budget, key=result.budget.__getitem__)
    # A window that is not stated shows as a misfit too, and stating it mends both.
    if fit.data.window is None and largest != THROUGH and result.budget[WINDOW] > 0.4 * result.budget[largest]:
        largest = WINDOW
    doubtful = nu < 10 * std or result.misfit > 0.1
    mistake = fit.planarity.mistake or (causes.timing_mistake(equations) if doubtful else "")
    off = f"The momentum balance is off by {min(result.misfit, 9.99):.0%} of its viscous term."
    if nu < -5 * std and not mistake:
        mistake = f"The balance asks for a viscosity of {nu:.3g}, as if both u and v had the wrong sign."
        mistake += " Or the frames are in reverse order." * (not result.steady) + " Or a force drives the flow."
    elif result.misfit > 0.3 and not mistake:
        warn(f"{off} {causes.unexplained(fit, result.steady)}")
    # A bar that model errors make is less sure than one that noise makes.
    if mistake or nu < 3 * std or nu < 5 * np.sqrt(max(std**2 - result.budget[NOISE] ** 2, 0)):
        # Momentum from beside the plane can cancel the viscous force, so sources loosen the bound.
        bound = max(nu, 0) + 4 * std * (1 + 10 * fit.planarity.share)
        shown = f"only that nu < {bound:.2g} ({result.units})"
        if result.steady:
            shown = f"If the flow is steady, they show {shown}. If it is not, it takes a series that shows it change."
        text = mistake or f"{causes.limit(regression, largest)} {shown if result.steady else f'They show {shown}.'}"
        bound = np.inf if mistake or result.steady else bound
        error = UndeterminedError(f"{newtonian.UNDETERMINED}. {text}")
        vars(error).update(bound=bound, dropped=result.dropped, imbalance=result.imbalance, balance=result.balance)
        raise error
    if largest == WINDOW and std > 0.03 * nu and fit.data.window is None:
        warn(
            "Most of the uncertainty is from the smoothing of an interrogation window that is not known. Give "
            "interrogation_window (--interrogation-window), or 0 for point values."
        )
    if result.units == "m²/s" and not 2e-8 < nu < 0.3:
        warn(f"No common fluid has a viscosity of {nu:.3g} m²/s. Check the units of the lengths and velocities.")


def _sides(regression: Regression) -> np.ndarray:
    sides = np.array([regression.viscous - regression.residual[0], regression.viscous])
    return (sides / np.sqrt(regression.variances + 1e-300)).reshape(2, -1)
