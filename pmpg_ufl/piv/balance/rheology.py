"""More than one number from the equations: a fluid's parameters, or a viscosity that varies in space."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg

from ...forms.fluids import Bingham, Carreau, Fluid, PowerLaw
from ...support.errors import InputError, UndeterminedError
from ..fitting.splines import Axis, Lattice, at_points
from . import terms
from .budget import NOISE, budget, model_error
from .equations import Equations
from .newtonian import UNDETERMINED, Newtonian
from .regression import Noise, Regression, Windows, field_counts, over_time
from .terms import Pointwise, stress, stress_tangent

FLUIDS = {
    "power-law": lambda nu, rate: PowerLaw(nu, 1.0, 1e-3 * rate),
    "carreau": lambda nu, rate: Carreau(1.5 * nu, 1 / rate, 0.7),
    "bingham": lambda nu, rate: Bingham(0.7 * nu, 0.3 * nu * rate, 1e-2 * rate),
}


def fit_fluid(
    equations: Equations, start: Newtonian, given: Fluid | str, names: Sequence[str] | None
) -> tuple[Fluid, dict[str, float], float, dict[str, float], Regression]:
    """Gauss–Newton on the parameters' logarithms.

    Returns the fluid, each fitted parameter's uncertainty, and ν at the flow's typical shear rate with its budget.
    """
    nu, inside = max(start.nu, start.std), ~equations.fit.basis.void
    rate = np.sqrt(
        np.mean([(s * terms.value(terms.friction)(s)).sum(axis=0)[inside].mean() for s in equations.samples])
    )
    fluid = FLUIDS[given](nu, rate) if isinstance(given, str) else given.copy()
    names = list([names] if isinstance(names, str) else names or fluid.fitted or fluid.parameters)
    if not names or any(name not in fluid.parameters or float(fluid.parameters[name]) <= 0 for name in names):
        raise InputError(f"Only parameters that start at a positive value can be fitted: {names} of {fluid}.")
    constants = [fluid.parameters[name] for name in names]

    def with_slopes(expression: Any) -> list[Any]:
        """The expression, and its derivative by the logarithm of each parameter."""
        variables = [fd.variable(constant) for constant in constants]
        varied = fluid.copy()
        varied.parameters = fluid.parameters | dict(zip(names, variables, strict=True))
        value = expression(varied)
        return [value, *(variable * fd.diff(value, variable) for variable in variables)]

    stresses = Pointwise(lambda state: fd.as_tensor(with_slopes(lambda varied: stress(varied, state))))
    tangent = stress_tangent(fluid)

    def assign(logarithms: np.ndarray) -> None:
        for constant, number in zip(constants, np.exp(logarithms), strict=True):
            constant.assign(number)

    def evaluate(logarithms: np.ndarray) -> np.ndarray:
        assign(logarithms)
        return equations.over_frames(stresses, "fitting the fluid")

    def regress(viscous: np.ndarray) -> Regression:
        averaged = windows.of(viscous)
        return Regression(windows, windows.inertia + averaged[:, :, 0], averaged[:, :, 1:])

    def covariance(regression: Regression) -> np.ndarray:
        if np.linalg.eigvalsh(regression.normal)[0] <= 0:
            return np.full((len(names),) * 2, np.inf)
        inverse = np.linalg.inv(regression.normal)
        return inverse @ sum(budget(regression).values()) @ inverse

    windows, count = start.regression.windows, start.regression.count
    now = np.log([float(constant) for constant in constants])
    viscous = evaluate(now)
    for stage in range(3):
        if stage:
            noise = Noise(equations, equations.noise_through(np.mean(list(map(tangent, equations.samples)), axis=0)))
            windows = Windows(equations, windows.width, noise, windows.steady)
            whole = regress(viscous)
            count = min(field_counts(viscous.shape[-1]), key=lambda count: covariance(whole.first(count)).trace())
        damping, settled = 1e-4, False
        for _ in range(40):
            regression = regress(viscous).first(count)
            normal = np.einsum("wpm,wqm->pq", *[regression.slopes[0]] * 2)
            step = -np.linalg.solve(
                normal + damping * normal.trace() / len(now) * np.eye(len(now)), regression.gradient
            )
            step /= max(1, abs(step).max())
            if settled := abs(step).max() < (1e-2, 1e-3, 1e-4)[stage]:
                break
            trial = evaluate(now + step)
            if np.isfinite(trial).all() and regress(trial).first(count).squares < regression.squares:
                now, viscous, damping = now + step, trial, damping / 10
            else:
                damping = max(10 * damping, 1e-3)
        assign(now)
    spread = covariance(regression)
    if not settled or not np.sqrt(spread.diagonal()).max() < 1:
        raise UndeterminedError(
            f"{UNDETERMINED} as {type(fluid).__name__} with {', '.join(names)} free: the range of shear rates is too "
            "narrow for the noise, or the fluid is of another kind. Fit fewer parameters, by naming them in "
            "`parameters`."
        )
    typical = Pointwise(lambda state: fd.as_vector(with_slopes(lambda varied: varied.viscosity(state[0]))))
    nu, *slopes = typical(np.full((6, 1), rate))[:, 0]
    stds = dict(zip(names, (np.exp(now) * np.sqrt(spread.diagonal())).tolist(), strict=True))
    lever = np.linalg.solve(regression.normal, slopes)
    return (
        fluid,
        stds,
        nu,
        {cause: np.sqrt(lever @ part @ lever) for cause, part in budget(regression).items()},
        regression,
    )


def fit_field(equations: Equations, start: Newtonian) -> tuple[np.ndarray, np.ndarray, dict[str, float], Regression]:
    """ν and its uncertainty at the measured points: a cubic spline, as smooth as the data make most probable.

    The budget is that of the mean uncertainty.
    """
    fit, data, basis = equations.fit, equations.fit.data, equations.fit.basis
    aspect = np.sqrt(np.ptp(data.y) / np.ptp(data.x))
    counts = np.clip(np.round(7 * np.array([aspect, 1 / aspect])), 2, 16).astype(int)
    y, x = (Axis(np.linspace(a.breaks[0], a.breaks[-1], n + 1), 3) for a, n in zip(basis.axes, counts, strict=True))
    axes = y, x
    shapes, units = Lattice(axes, basis.axes[0].points, basis.axes[1].points), np.eye(y.size * x.size)
    own, areas, length = Lattice(axes, y.points, x.points), np.outer(y.weights, x.weights), np.sqrt(basis.areas.sum())
    # Bending, and a little slope: what the data leave open tends to a constant.
    parts = {(2, 0): length**2, (1, 1): 2 * length**2, (0, 2): length**2, (1, 0): 3.0, (0, 1): 3.0}
    penalty = own.matrix((order, order, weight * areas) for order, weight in parts.items()).toarray()

    width = max(start.regression.windows.width, len(data) // 12)
    friction = terms.value(terms.friction)
    nu = np.full(len(units), max(start.nu, start.std))
    slopes = None
    for _ in range(2):
        viscosity = np.maximum(shapes.values(nu), 0.1 * nu.mean())
        noise = Noise(equations, equations.noise_through(equations.newtonian * viscosity))
        windows = Windows(equations, width, noise, start.regression.windows.steady)
        if slopes is None:
            averaged = zip(*over_time(windows.average, np.array([fit.psi, fit.twin])), strict=True)
            stresses = (np.stack(list(map(friction, equations.states(*pair))), axis=1) for pair in averaged)
            slopes = np.array([equations.tested(own * shapes.values(unit) for unit in units) for own in stresses])
            slopes = np.moveaxis(slopes, 2, 0)
        whitened = windows.whitened(slopes)
        whole = Regression(windows, windows.inertia + nu @ whitened, whitened)
        nu, inverse, level = _most_probable(whole, nu, penalty)
    regression = Regression(windows, windows.inertia + nu @ whitened, whitened)
    at_data = at_points(axes, data.y, data.x, data.gridded)
    covariances = {NOISE: level * inverse} | {
        cause: inverse @ part @ inverse for cause, part in model_error(regression).items()
    }
    table = at_data.values(units)
    variances = {
        cause: np.maximum((np.tensordot(part, table, 1) * table).sum(axis=0), 0) for cause, part in covariances.items()
    }
    spread = np.sqrt(sum(variances.values()))
    scale = spread[data.covered].mean() / np.sqrt((spread[data.covered] ** 2).mean())
    stds = {cause: scale * np.sqrt(part[data.covered].mean()) for cause, part in variances.items()}
    return at_data.values(nu), spread, stds, regression


def _most_probable(
    regression: Regression, now: np.ndarray, penalty: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, the inverse of their matrix and the noise, with the penalty that has the greatest evidence."""
    slopes, overlap = regression.slopes[0], regression.windows.overlap
    normal, count = np.einsum("wpm,wqm->pq", slopes, slopes, optimize=True), regression.residual[0].size / overlap
    sizes, directions = np.linalg.eigh(regression.normal)
    corrected = (directions * np.maximum(sizes, 0)) @ directions.T
    right = regression.normal @ now - regression.gradient
    best = None
    for weight in normal.trace() / penalty.trace() * np.logspace(-7, 5, 49):
        factor = scipy.linalg.cho_factor(normal + weight * penalty)
        raw = now - scipy.linalg.cho_solve(
            factor, np.einsum("wpm,wm->p", slopes, regression.residual[0]) + weight * penalty @ now
        )
        squares = ((regression.residual[0] + (raw - now) @ slopes) ** 2).sum() + weight * raw @ penalty @ raw
        cost = count * np.log(squares) + 2 * np.log(factor[0].diagonal()).sum() - (len(now) - 1) * np.log(weight)
        if best is None or cost < best[0]:
            best = cost, weight, squares / count
    assert best is not None
    inverse = np.linalg.inv(corrected + best[1] * penalty)
    return inverse @ right, inverse, best[2]
