"""One viscosity from the equations: the choice of window and test fields, and the verdict on the data."""

from dataclasses import dataclass

import numpy as np

from ...support.errors import UndeterminedError
from .budget import MISFIT, budget, omitted
from .equations import SHARES, Equations, twin_part
from .regression import Noise, Regression, Windows, field_counts

UNDETERMINED = "These data cannot determine the viscosity"


@dataclass
class Newtonian:
    nu: float
    #: The standard uncertainty from each cause.
    budget: dict[str, float]
    regression: Regression

    @property
    def std(self) -> float:
        return float(np.linalg.norm(list(self.budget.values())))


def _regressions(windows: Windows) -> list[tuple[float, Regression]]:
    """An estimate for each number of test fields in which the viscous force stands out from the noise."""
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
            found.append((nu, regression))
    return found


def _candidates(windows: list[Windows]) -> list[Newtonian]:
    """Those of all these windows. Friction across the plane that shows in one of them is there in all."""
    groups = [found for own in windows if (found := _regressions(own))]
    squares, results = [omitted(found[-1][1]) for found in groups], []
    for found, (_, width) in zip(groups, squares, strict=True):
        for nu, regression in found:
            parts = budget(regression, (max(drag for drag, _ in squares), width))
            stds = {cause: np.sqrt(part[0, 0]) / regression.normal[0, 0] for cause, part in parts.items()}
            results.append(Newtonian(nu, stds, regression))
    return results


def _widths(count: int) -> list[int]:
    return [width for width in (7, 11, 17, 27, 43, 69, 111, 179, 289, 467) if 1.3 * width < count] + [count]


def estimate(equations: Equations, window: int | None) -> Newtonian:
    """The least uncertain estimate among the windows and the sets of test fields. It may be negative."""
    frames, basis = len(equations.fit), equations.fit.basis
    energy = np.mean([(abs(basis.weights) * ~basis.void * state[2:] ** 2).sum() for state in equations.samples])
    speed = np.sqrt(np.mean([(state[:2, ~basis.void] ** 2).mean() for state in equations.samples]))
    round_off = 1e-12 * speed**2 * abs(basis.at_quadrature.radius).mean()
    if (equations.viscous[0] ** 2).sum(axis=1).mean() < 1e-5 * energy + round_off:
        raise UndeterminedError(
            f"{UNDETERMINED}: the viscous force is zero, or a pressure gradient can balance all of it, as in uniform "
            "flow, solid rotation, Poiseuille, creeping and potential flow. They set no bound on it. "
            "Measure in a wake or a vortex, and crop the data if its eddies are under a tenth of the window."
        )
    # The weights depend on ν, but only the uncertainty depends on them; the first guess is a Reynolds number of 300.
    nu, widths = speed * np.sqrt(basis.areas.sum()) / 300, [window] if window else _widths(frames)
    for _attempt in range(3):
        noise = Noise(equations, nu * equations.viscous_noise)
        found = _candidates([Windows(equations, width, noise) for width in widths])
        if not found:
            raise UndeterminedError(
                f"{UNDETERMINED}: no viscous force stands out from the noise. Either the noise is too strong, or the "
                "flow is one such as uniform, Poiseuille or potential flow, which is the same at any viscosity. "
                "They set no bound on it."
            )
        best = min(found, key=lambda result: result.std)
        if frames > 1 and window in (None, frames) and not equations.changes:
            # Between frames in quick succession, the time derivative is all noise.
            steady = [
                result
                for result in _candidates([Windows(equations, frames, noise, steady=True)])
                if result.std < min(best.std / 2, result.nu / 5)
            ]
            best = min([best, *steady], key=lambda result: result.std)
            found += steady
        guess, nu = nu, max(best.nu, best.std, 1e-3 * nu)
        if 0.8 < nu / guess < 1.25:
            break
    # The estimate that looks best may owe that to luck, so it must cover how far the others disagree with it.
    disagreement = max(abs(other.nu - best.nu) - 3 * other.std for other in found)
    best.budget[MISFIT] = np.hypot(best.budget[MISFIT], max(disagreement, 0) / 2)
    return best
