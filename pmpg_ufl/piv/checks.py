"""Warnings about data that break the assumptions of a plane, resolved flow."""

import warnings

import numpy as np

from .equations import Equations
from .regression import Regression


def _warn(cause: str) -> None:
    warnings.warn(f"{cause} The result may be biased.", stacklevel=4)


def check_field(equations: Equations) -> bool:
    """Warn of a flow that is not planar or not resolved. Returns whether its divergence can be taken for noise."""
    fit = equations.fit
    # Noise spreads the divergence over all test fields, and sources over the first.
    power = equations.divergence
    few = min(12, len(power) // 2)
    share = np.sqrt(power[:few].sum() / (2 * fit.variance * fit.data.usually_valid().sum() + 1e-300))
    if share > 0.01 and power[:few].mean() > 15 * np.median(power[few : 6 * few]):
        _warn(f"The flow is not planar: sources in the plane drive {share:.1%} of it.")
        return False
    velocity = fit.data.velocity[:, fit.data.frames[fit.data.sample(5)]]
    if len(velocity) > 2 and np.nansum(velocity[2] ** 2) > 0.01 * np.nansum(velocity[:2] ** 2):
        across = np.sqrt(np.nansum(velocity[2] ** 2) / np.nansum(velocity[:2] ** 2))
        _warn(f"The flow is not planar: w is {across:.0%} of the speed in the plane.")
    # White noise is as strong in what the fit leaves as in the twin, and correlated noise weaker. More must be flow.
    if (
        fit.rest - (1.3 + 6 / np.sqrt(len(power) * len(fit.psi))) * power.mean() > 1e-4 * fit.variance
        or fit.rest > 0.15 * fit.variance
    ):
        missed = np.sqrt(fit.rest / (fit.variance + 1e-300))
        _warn(f"The flow is not resolved, or is very noisy: a smooth field misses {missed:.0%} of it.")
    return True


def check_balance(regression: Regression) -> bool:
    """Warn if the fitted balance leaves much more than noise. Returns whether it holds."""
    if regression.misfit < 0.3:
        return True
    off = f"the momentum balance is off by {min(regression.misfit, 9.99):.0%} of its viscous term"
    if len(regression.windows.equations.fit.psi) == 1:
        _warn(f"This one frame does not look steady: {off}. Give a series, or check that the fluid is as assumed.")
    else:
        _warn(f"The flow is not resolved in time or space, or dt or the fluid is not as assumed: {off}.")
    return False
