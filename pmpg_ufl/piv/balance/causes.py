"""Why a balance fails, in words that say what may help."""

import numpy as np

from ...support.errors import InputError
from ..fitting.fit import Fit
from ..fitting.planarity import Planarity
from . import budget
from .equations import SHARES, Equations
from .regression import Noise, Regression, Windows


def faults(fit: Fit, planarity: Planarity) -> list[str]:
    """What breaks the assumptions of a plane, resolved flow, in the vectors themselves."""
    data, found = fit.data, []
    if planarity.mistake:
        return [planarity.mistake]
    if planarity.share > 0.01:
        sources = f"sources in the plane drive {min(planarity.share, 1):.1%} of it"
        text = f"The flow is not {'planar' if data.axis is None else 'symmetric about this axis'}: {sources}."
        if axis := planarity.better_axis():
            text += f" It looks symmetric about {axis}: give axis='{axis}' (--axis {axis})."
        found.append(text)
    if planarity.across > 0.1:
        found.append(f"The flow is not planar: w is {planarity.across:.0%} of the speed in the plane.")
    if fit.unresolved > 0.01:
        found.append(f"The flow is not resolved: the finest smooth field misses {fit.unresolved:.0%} of it.")
    elif not (found or fit.planarity.share > 0.1) and fit.rest > 0.15 * fit.variance:
        missed = min(np.sqrt(fit.rest / (fit.variance + 1e-300)), 1)
        found.append(f"The flow is not resolved, or is very noisy: a smooth field misses {missed:.0%} of it.")
    if data.velocity_unit == "m/s" and fit.speed > 700:
        found.append(
            f"A typical speed of {fit.speed:.3g} m/s is too fast for an incompressible flow. Check the velocity's unit."
        )
    return found


def _free_fit(equations: Equations) -> tuple[Regression, np.ndarray, np.ndarray]:
    """The balance with free factors on the viscous force and the acceleration, those factors, and their uncertainty."""
    frames = len(equations.fit)
    windows = Windows(equations, min(frames, 11), Noise(equations, 0 * equations.viscous_noise))
    count = min(60, equations.modes.shape[1])
    slopes = np.stack([windows.of(equations.viscous), windows.acceleration][: 1 + (frames > 1)], axis=2)[..., :count]
    start = Regression(windows, (windows.inertia - windows.acceleration)[..., :count], slopes)
    sizes = np.sqrt(abs(start.normal.diagonal())) + 1e-150
    inverse = np.linalg.pinv(start.normal / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
    factors = -inverse @ start.gradient
    best = Regression(windows, start.residual + factors @ slopes, slopes)
    return best, factors, np.sqrt((inverse @ sum(budget.budget(best).values()) @ inverse).diagonal())


def timing_mistake(equations: Equations) -> str:
    """Names a time step that is far off, if another one restores the balance."""
    if len(equations.fit) == 1:
        return ""
    best, (nu, factor), (_, std) = _free_fit(equations)
    convective = (best.windows.inertia - best.windows.acceleration)[..., : best.count]
    left, whole = (SHARES @ (part**2).sum(axis=(1, 2)) for part in (best.residual, convective))
    # A low frame rate distorts the acceleration too.
    slack = 0.3 + 3 * (1 - equations.fit.correlation)
    if (
        min(abs(factor - 1), abs(factor)) < 5 * std
        or abs(np.log(abs(factor))) < slack * (factor > 0)
        or left > 0.2 * whole
    ):
        return ""
    if factor < 0:
        return "It seems that the frames are in reverse order, or that both u and v have the wrong sign."
    step = np.median(np.diff(equations.fit.t))
    return (
        f"It seems that the time step or a unit is wrong: the momentum balances with dt = {step / factor:.3g} in place "
        f"of {step:.3g}, or with velocities {1 / factor:.3g} times as large, or lengths {factor:.3g} times."
    )


def imbalance(fit: Fit, body_force: object, nu: float | None) -> str:
    """Why the balance fails with this viscosity, from the frames in the middle."""
    if fit.planarity.mistake:
        return "See the warning on the components."
    try:
        equations = Equations(fit.middle(21), body_force, progress=False)
    except InputError:
        return unexplained(fit, False)
    if mistake := timing_mistake(equations):
        return mistake
    best, factors, stds = _free_fit(equations)
    if nu is not None and best.misfit < 0.3 and factors[0] > 3 * stds[0] and abs(nu - factors[0]) > 3 * stds[0]:
        return f"It balances with nu = {factors[0]:.3g}, not {nu:.3g}. Check nu, and the units of the data."
    return unexplained(fit, len(fit) > 1 and not equations.changes)


def unexplained(fit: Fit, steady: bool) -> str:
    """The causes that remain when no mistake is found."""
    if fit.planarity.share > 0.05 or fit.planarity.across > 0.1:
        return "The flow through the plane carries momentum that these data do not hold."
    if len(fit) == 1:
        return (
            "This one frame does not look steady. Give a series, or check that the fluid and its forces are as assumed."
        )
    if steady:
        return "These frames do not look steady, but are too close in time to show the change. Give a longer series."
    if fit.correlation < 0.7:
        return "The flow is not resolved in time: one frame is unlike the next. It needs a higher frame rate."
    return "The flow is not resolved in time or space, or the fluid and its forces are not as assumed."


def limit(regression: Regression, cause: str) -> str:
    """What the largest part of an uncertainty means."""
    fit = regression.windows.equations.fit
    if cause == budget.MISFIT:
        return unexplained(fit, regression.windows.steady)
    stated = fit.data.window is not None
    return {
        budget.NOISE: "The noise hides the viscous force. More frames, or a slower or smaller flow, would help.",
        budget.THROUGH: "Flow through the plane, or friction across it, hides the viscous force.",
        budget.WINDOW: "The smoothing of the interrogation window, or of the grid, hides the viscous force. "
        + ("It needs smaller windows." if stated else "Give interrogation_window (--interrogation-window)."),
        budget.RESOLUTION: "The flow is not resolved: it needs vectors that lie closer together.",
        budget.FRAME_RATE: "The flow is not resolved in time: it needs a higher frame rate.",
    }[cause]
