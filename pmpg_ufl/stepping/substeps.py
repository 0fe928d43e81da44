"""Large steps: past velocities are advected along the flow in substeps (Maday, Patera and Rønquist, 1990)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from scipy.linalg.blas import daxpy

from ..algebra.statistics import Statistics
from ..elements.cells import degree_of
from ..elements.traits import traits
from ..forms import terms
from ..forms.formulation import Formulation
from ..support.errors import InputError
from ..support.internals import writer
from ..support.parallel import rms
from .cfl import STABLE_FREQUENCY, CrossingRate, fastest_wave, substep_cfl
from .minimiser import Minimises
from .schemes import BDF, Step, acceleration, pressure_guess
from .state import LinearCombination, Stage, State
from .weights import combine


class Advection:
    """Runge–Kutta steps of w_t + c·∇w = 0, with a lumped mass.

    No boundary condition acts here: at an inlet, the cell's own polynomial stands for the fluid to come.
    """

    def __init__(self, flow: Formulation, statistics: Statistics) -> None:
        advected, wind = fd.Function(flow.space), fd.Function(flow.space)
        self._set_advected, self.set_wind = writer(advected), writer(wind)
        # The nodal rule is cheaper, but its aliasing spoils the accuracy that a higher degree is chosen for.
        rule = flow.nodal_dx if flow.degree == 2 else flow.dx
        form = fd.dot(terms.convection(advected, wind, flow.metric), fd.TestFunction(flow.space)) * rule
        self._assemble = statistics.compiled("substeps", form)
        self._inverse_mass = -1 / flow.node_masses(flow.nodal_dx)

    def slope(self, w: np.ndarray) -> np.ndarray:
        """−c·∇w with the wind that was set last. The next call overwrites it."""
        self._set_advected(w)
        slope = self._assemble()
        return np.multiply(slope, self._inverse_mass, slope)

    def step(self, w: np.ndarray, t: float, h: float, wind: Callable[[float], np.ndarray]) -> None:
        """One classical step, in place. The wind at `t` must be set, and that at its end is left."""
        start, trial, total = w.copy(), w, w.reshape(-1)
        for stage, (ahead, weight) in enumerate(((h / 2, h / 6), (h / 2, h / 3), (h, h / 3), (0.0, h / 6))):
            if stage % 2:
                self.set_wind(wind(t + (h if stage == 3 else h / 2)))
            trial = self.slope(trial)
            if total.size:
                daxpy(trial.reshape(-1), total, total.size, weight)
            if ahead:
                trial *= ahead
                trial += start


class ScalarAdvection(Advection):
    """The same for all the scalars, whose own `Function`s hold what is advected."""

    def __init__(self, flow: Formulation, statistics: Statistics) -> None:
        self._scalars, wind = flow.scalars, fd.Function(flow.space)
        self.set_wind, self._parts, masses = writer(wind), [], []
        for own in flow.scalars:
            form = fd.replace(own.convection(), {flow.u: wind}) * fd.TestFunction(own.space) * own.dx
            self._parts.append(statistics.compiled(f"substeps of {own.name}", form))
            masses.append(flow.metric.lumped_masses(own.space, own.nodal_dx))
        self._inverse_mass = -1 / np.concatenate(masses)

    def slope(self, w: np.ndarray) -> np.ndarray:
        self._scalars.write(w)
        for own in self._scalars:
            own.interpolant.update()
        return self._inverse_mass * np.concatenate([assemble() for assemble in self._parts])


def refusal(flow: Formulation, order: int) -> str:
    """Why this flow cannot take substeps, if it cannot."""
    if order == 1:
        return "substep=True needs order 2 or 3."
    if flow.motion is not None:
        return "substep=True needs a mesh that does not move."
    spaces = [flow.space, *(scalar.space for scalar in flow.scalars)]
    if not all(traits(V).can_lump for V in spaces):
        return (
            "Substeps lump the mass matrix, which on triangles and tetrahedra only the 'KMV' elements allow. Use "
            "those, or implicit=True."
        )
    if flow.conditions.axis is not None and flow.conditions.axis.is_touched:
        return "Substeps lump the mass matrix, which leaves no mass at the nodes on the axis. Use implicit=True."
    if not flow.advective:
        return "Substeps advect the velocity by itself, so they need the default problem.convection."
    if any(degree_of(V) > 2 and V.ufl_element().variant() == "equispaced" for V in spaces):
        return "Substeps lump the mass matrix, which needs the default element, not the equispaced variant."
    return ""


class Substeps(BDF):
    """BDF along the particles' paths. The convection never enters the matrix, which stays symmetric and factored.

    The mass is lumped, here and in the step itself: the two are stable together only in one norm.
    """

    lumped = True

    def __init__(self, flow: Formulation, order: int, statistics: Statistics) -> None:
        if reason := refusal(flow, order):
            raise InputError(reason)
        # Above Q2, two substeps a step are unstable on skewed cells.
        substeps = 4 if flow.degree == 2 else 1
        super().__init__(flow, order)
        self._statistics, self.cfl = statistics, substeps * substep_cfl(flow.degree)
        # Substeps extrapolate the fluid that enters, which is stable for one substep's length only. At an open boundary
        # it is damped once a step, which needs a step of ordinary length.
        ordinary = STABLE_FREQUENCY / fastest_wave(flow.degree, lumped=True)
        self.crossing_rate = CrossingRate(flow, True, inlet_weight=substeps, entry_weight=self.cfl / ordinary)

    @cached_property
    def advection(self) -> Advection:
        return Advection(self._flow, self._statistics)

    @cached_property
    def _scalar_advection(self) -> Advection:
        return ScalarAdvection(self._flow, self._statistics)

    def _advect(
        self,
        advection: Advection,
        w: np.ndarray,
        begin: float,
        end: float,
        wind: Callable[[float], np.ndarray],
        rate: float,
    ) -> None:
        """Advance w_t + c·∇w = 0 in place. The wind at `begin` must be set."""
        count = max(math.ceil((end - begin) * rate / substep_cfl(self._flow.degree) - 0.02), 1)
        for done in range(count):
            advection.step(w, begin + (end - begin) * done / count, (end - begin) / count, wind)

    def multistep(self, minimise: Minimises, past: list[State], dt: float, t: float, share: float) -> Step:
        weights, velocities = self.weights(past, dt), [state.u for state in past]
        times = -np.cumsum([0, dt, *(state.dt for state in past[:-1])])
        crossing_rate = self.crossing_rate(past[0].u)
        polynomial = np.linalg.inv(np.vander(times[1 : self.order + 1] / dt, increasing=True))

        def wind(at: float) -> np.ndarray:
            return combine((at / dt) ** np.arange(self.order) @ polynomial, velocities)

        def history(advection: Advection, fields: list[Any]) -> np.ndarray:
            # Advection is linear, so one sum collects each past state as it passes that state's time.
            w, oldest = np.zeros_like(fields[0]), np.flatnonzero(abs(weights.history) > 1e-11)[-1]
            advection.set_wind(wind(times[oldest + 1]))
            for age in range(oldest, -1, -1):
                w += weights.history[age] * fields[age]
                self._advect(advection, w, times[age + 1], times[age], wind, crossing_rate)
            return w

        known = LinearCombination(weights.velocity, past)
        parts = [State(t, known.u), State(t, history(self.advection, velocities))]
        if self._flow.scalars:
            scalars = known.of("scalars"), history(self._scalar_advection, [state.scalars for state in past])
            parts = [part._replace(scalars=own) for part, own in zip(parts, scalars, strict=True)]
        if self._flow.outlets is not None:
            sums = known, LinearCombination(weights.history, past)
            parts = [part._replace(outlets=whole.of("outlets")) for part, whole in zip(parts, sums, strict=True)]
        rate = LinearCombination((weights.beta / dt, 1 / dt), parts)
        new = minimise(Stage(t, weights.beta / dt, known, rate, pressure_guess(weights, past, share), 0.0, share))
        return [new.after(dt), *past[: self.order]], known.u

    def defect(self, minimise: Minimises, states: list[State], past: list[State]) -> float:
        """Found by one more solve, with the acceleration that a point at rest sees.

        A particle's acceleration changes even in a steady flow, so the prediction does not show this error.
        """
        if states[1] is not past[0]:
            # A first step is made of plain ones.
            return 0.0
        new, rate, flow = states[0], acceleration([states[0], *past]), self._flow
        sigma = self.weights(past, new.dt).beta / new.dt
        self.advection.set_wind(new.u)
        others: dict[str, Any] = {
            name: rate.of(name) for name in ("outlets", "scalars") if getattr(new, name) is not None
        }
        exact = LinearCombination([1.0], [State(new.t, rate.u - self.advection.slope(new.u), **others)])
        better = minimise(Stage(new.t, sigma, LinearCombination([1.0], [new]), exact, new.p, 0.0, share=0.1))
        # Particles that keep their velocity have no acceleration to compare with.
        scale = rms(flow.comm, exact.u) + 0.01 * rms(flow.comm, new.u) ** 2 / flow.width
        return sigma * rms(flow.comm, better.u - new.u) / (scale or 1)

    def start(self, minimise: Minimises, first: State, dt: float, t: float, share: float) -> Step:
        """The first step, as ordinary steps within their own CFL limit."""
        order, wave = self.order, fastest_wave(self._flow.degree, lumped=True)
        stride = max(math.ceil(dt * self.crossing_rate(first.u) * wave / 0.6 / order), 1)
        h, count = dt / (order * stride), order * stride
        past, kept = super().start(minimise, first, h, t - dt + h, share)[0], [first]
        for done in range(1, count + 1):
            if done > 1:
                past, predicted = super().multistep(minimise, past, h, t - (count - done) * h, share)
            if done % stride == 0:
                kept.insert(0, past[0].after(dt / order))
        return kept, predicted
