"""One viscosity from the equations: the choice of window and test fields, and the verdict on the data."""

from dataclasses import dataclass

import numpy as np

from ..support.errors import InputError
from .equations import SHARES, Equations
from .regression import Noise, Regression, Windows, field_counts, twin_part

UNDETERMINED = "These data cannot determine the viscosity"


@dataclass
class Newtonian:
    nu: float
    std: float
    regression: Regression


def _best_fields(windows: Windows) -> Newtonian | None:
    """Each further test field adds signal and noise; take as many as leave the least uncertainty."""
    a, b = windows.inertia, windows.of(windows.equations.viscous)
    signal, product = (np.cumsum(SHARES @ (b * other).sum(axis=1)) for other in (b, a))
    twin = (twin_part(b) ** 2).sum(axis=0)
    shape = windows.whitened(windows.whitened(windows.equations.viscous_covariance).T)
    found = []
    for count in field_counts(len(signal)):
        # Without any viscous force, the signal would scatter by this much about zero.
        level = max(twin[:count].sum() / shape.diagonal()[:count].sum(), np.mean(twin / shape.diagonal()))
        scatter = 2 * level * np.linalg.norm(shape[:count, :count]) * np.sqrt(windows.overlap / b.shape[1])
        if signal[count - 1] > max(8 * scatter, 0.5 * twin[:count].sum()):
            nu = -product[count - 1] / signal[count - 1]
            regression = Regression(windows, (a + nu * b)[..., :count], b[:, :, None, :count])
            found.append(Newtonian(nu, np.sqrt(regression.scatter()[0, 0]) / signal[count - 1], regression))
    return min(found, key=lambda result: result.std, default=None)


def _widths(count: int) -> list[int]:
    return [width for width in (7, 11, 17, 27, 43, 69, 111, 179, 289, 467) if 1.3 * width < count] + [count]


def estimate(equations: Equations, window: int | None) -> Newtonian:
    """The least uncertain estimate among the windows and the sets of test fields. It may be negative."""
    fit = equations.fit
    energy = np.mean([(fit.weights * ~fit.void * state[2:] ** 2).sum() for state in equations.samples])
    speed = np.sqrt(np.mean([(state[:2, ~fit.void] ** 2).mean() for state in equations.samples]))
    if (equations.viscous[0] ** 2).sum(axis=1).mean() < 1e-5 * energy + 1e-12 * speed**2:
        raise InputError(
            f"{UNDETERMINED}: the viscous force is zero, or a pressure gradient can balance all of it, as in uniform "
            "flow, solid rotation, Poiseuille, creeping and potential flow. Measure in a wake or a vortex."
        )
    # The weights depend on ν, but only the uncertainty depends on them; the first guess is a Reynolds number of 300.
    nu, widths = speed * np.sqrt(fit.weights.sum()) / 300, [window] if window else _widths(len(fit.psi))
    for _attempt in range(3):
        noise = Noise(equations, nu * equations.viscous_noise)
        found = [result for width in widths if (result := _best_fields(Windows(equations, width, noise)))]
        if not found:
            raise InputError(
                f"{UNDETERMINED}: no viscous force stands out from the noise. Either the noise is too strong, or the "
                "flow is one such as uniform, Poiseuille or potential flow, which is the same at any viscosity."
            )
        best = min(found, key=lambda result: result.std)
        guess, nu = nu, max(best.nu, best.std, 1e-3 * nu)
        if 0.8 < nu / guess < 1.25:
            break
    return best
