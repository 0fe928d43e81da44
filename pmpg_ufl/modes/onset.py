"""The value of a parameter at which a steady flow loses its stability."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from scipy.optimize import brentq

from ..solvers.steady import SteadySolver
from ..support.derived import Inputs
from ..support.errors import InputError, SolverError, positive
from ..support.taping import untapeable
from .mode import Mode
from .operators import require_steady
from .spectrum import Spectrum, checked_shift, stability

MAX_STEPS = 25


@dataclass(frozen=True)
class Onset:
    """The point at which a flow becomes unstable, from `find_onset`.

    Attributes
    ----------
    value : float
        The value of the parameter there.
    frequency : float
        The angular frequency of the neutral mode, which is 0 if it does not oscillate.
    spectrum : Spectrum
        The eigenvalues and modes there.
    """

    value: float
    frequency: float
    spectrum: Spectrum

    def __repr__(self) -> str:
        return f"<Onset at {self.value:.7g}, with an angular frequency of {self.frequency:.5g}>"

    @property
    def mode(self) -> Mode:
        """The neutral mode."""
        return self.spectrum.modes[0]


class _Search:
    """The growth rate as a function of the parameter. Once a mode has grown, it looks only round that one."""

    def __init__(self, solver: SteadySolver, parameter: Any, near: complex | None, **options: Any) -> None:
        self._solver, self._parameter, self.near, self._options = solver, parameter, near, options
        self.rates: dict[float, float] = {}

    def spectrum(self, value: float, near: complex | None) -> Spectrum:
        self._parameter.assign(value)
        return stability(self._solver, 1, near, **self._options)

    def follow(self, eigenvalue: complex) -> float:
        if eigenvalue.real > 0:
            self.near = eigenvalue
        return eigenvalue.real

    def __call__(self, value: float) -> float:
        if value not in self.rates:
            self.rates[value] = self.follow(self.spectrum(value, self.near).eigenvalues[0])
        return self.rates[value]

    def bracket(self, start: float) -> tuple[float, float]:
        """Secant steps that go a little too far, and change the parameter by at most a factor of 2."""
        old, new = start, 1.05 * start or 0.01
        for _ in range(MAX_STEPS):
            if self(old) * self(new) <= 0:
                return old, new
            if abs(self(new) - self(old)) <= 1e-9 * abs(self(new)):
                break
            if abs(self(new)) > abs(self(old)):
                old, new = new, old
            target = new - 1.1 * self(new) * (new - old) / (self(new) - self(old))
            low, high = sorted((new / 2, 2 * new)) if start else (new - 4 * abs(new - old), new + 4 * abs(new - old))
            old, new = new, min(max(target, low), high)
            if new in self.rates:
                break
        tried = sorted(self.rates)
        raise SolverError(
            f"The leading mode {'grows' if self(start) > 0 else 'decays'} at every value that was tried, from "
            f"{tried[0]:.4g} to {tried[-1]:.4g}. Start nearer to the onset, or give `near` another frequency."
        )

    def crossing(self, start: float, tolerance: float) -> float:
        low, high = self.bracket(start)
        return float(brentq(self, low, high, xtol=tolerance * abs(high - low), rtol=max(tolerance, 1e-15)))


def _check_parameter(solver: SteadySolver, parameter: Any) -> None:
    is_number = isinstance(parameter, fd.Function) and parameter.ufl_element().family() == "Real"
    if not (is_number or isinstance(parameter, fd.Constant)) or parameter.ufl_shape:
        raise InputError(f"The parameter must be a scalar Constant that the problem holds, not {parameter!r}.")
    result = solver.settled()[1]
    outlets = [] if result.flow.outlets is None else [result.flow.outlets.inputs]
    sources: list[Inputs] = [result.flow.inputs, *outlets, *(data.inputs for data in result.boundary_data)]
    if not any(item is parameter for source in sources for item in source.items):
        raise InputError(
            "The problem does not hold this Constant in any of its data, so varying it has no effect. Write the "
            "viscosity, the force or the boundary data with the Constant itself, and not with its float."
        )


@untapeable
def find_onset(
    solver: SteadySolver,
    parameter: Any,
    near: complex | None = None,
    wavenumber: Any = 0,
    tolerance: float = 1e-6,
    solver_parameters: dict[str, Any] | None = None,
) -> Onset:
    """Find the value of a parameter at which a steady flow becomes unstable.

    It varies a `Constant`, from its present value on, until the leading mode neither grows nor decays. The constant and
    the flow are left at the onset. If none is found, they are left as they were.

    Parameters
    ----------
    solver
        The `SteadySolver` of the flow.
    parameter
        A `Constant` in the problem, such as the viscosity, a speed or the Rayleigh number. It keeps its sign.
    near
        As in `stability`. With it, only the modes round that point count. Without it, a last scan makes sure that no
        other mode grows at the onset.
    wavenumber, solver_parameters
        As in `stability`.
    tolerance
        The relative error that the value may have.

    Returns
    -------
    Onset

    Raises
    ------
    InputError
        If the problem does not hold the parameter.
    SolverError
        If no mode crosses, or the steady flow is lost on the way.

    Examples
    --------
    >>> # A force of `gain` times the velocity overcomes the friction of the walls at gain = ν π².
    >>> W = pm.velocity_space(PeriodicRectangleMesh(4, 8, 2, 1, direction="x", quadrilateral=True))
    >>> w, gain = Function(W), Constant(0.5)
    >>> pushed = pm.SteadySolver(pm.FlowProblem(w, 0.1, DirichletBC(W, 0, "on_boundary"), body_force=gain * w))
    >>> print(f"{pm.find_onset(pushed, gain, near=0.1).value:.3f}")
    0.987
    """
    near, tolerance = checked_shift(near), positive("tolerance", tolerance)
    require_steady(solver)
    _check_parameter(solver, parameter)
    first, value = solver.result, (start := float(parameter))
    shift = None if near is None else complex(max(near.real, 0), near.imag)
    search = _Search(solver, parameter, shift, wavenumber=wavenumber, solver_parameters=solver_parameters)
    try:
        for _ in range(5):
            value = search.crossing(value, tolerance)
            slack = 100 * tolerance * max(map(abs, search.rates.values()))
            spectrum = search.spectrum(value, None if near is None else search.near)
            leading, slack = spectrum.eigenvalues[0], slack + 100 * tolerance * spectrum.operators.reach.rate
            if abs(leading.real) <= slack:
                return Onset(value, abs(leading.imag) if spectrum.operators.A_imag is None else leading.imag, spectrum)
            if leading.real < 0 or math.isclose(leading.real, search.rates.get(value, 0), rel_tol=1e-3):
                break
            # Another mode has crossed before this one.
            search.rates = {value: search.follow(leading)}
        raise SolverError(
            f"The growth rate jumps across zero at {value:.6g}, so the steady flow may have jumped to another branch "
            "there. If the onset breaks a symmetry, use a mesh that has that symmetry."
        )
    except BaseException:
        parameter.assign(start)
        first.flow.set_velocity(first.run.states[0].u)
        first.flow.scalars.write(first.run.states[0].scalars)
        raise
