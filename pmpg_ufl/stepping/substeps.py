"""Large steps: past velocities are advected along the flow in substeps (Maday, Patera and Rønquist, 1990)."""

import math
from functools import cached_property

import numpy as np

from ..forms.formulation import Formulation
from ..support.errors import InputError
from .advection import RungeKuttaStage, advection_stage
from .cfl import CrossingRate, fastest_wave, substep_cfl
from .minimiser import Minimises
from .schemes import BDF, Step, pressure_guess
from .state import LinearCombination, Stage, State
from .weights import combine, lagrange_weights


class Substeps(BDF):
    """BDF along the particles' paths. The convection never enters the matrix, which stays symmetric and factored.

    The mass is lumped, here and in the step itself: the two are stable together only in one norm.
    """

    lumped = True

    def __init__(self, flow: Formulation, order: int) -> None:
        if order == 1:
            raise InputError("substep=True needs order 2 or 3.")
        if flow.motion is not None:
            raise InputError("substep=True needs a mesh that does not move.")
        if not flow.advective:
            raise InputError("Substeps advect the velocity by itself, so they need the default problem.convection.")
        if flow.degree > 2 and flow.space.ufl_element().variant() == "equispaced":
            raise InputError("Substeps lump the mass, which needs the default element, not the equispaced variant.")
        # Above Q2, two substeps a step are unstable on skewed cells.
        substeps = 4 if flow.degree == 2 else 1
        self._flow, self.order, self.cfl = flow, order, substeps * substep_cfl(flow.degree)
        # Substeps extrapolate the fluid that enters, which is stable for one substep's length only. At an open boundary
        # it is damped once a step, which needs a step of ordinary length.
        ordinary = 0.63 / fastest_wave(flow.degree, lumped=True)
        self.crossing_rate = CrossingRate(flow, True, inlet_weight=substeps, entry_weight=self.cfl / ordinary)

    @cached_property
    def _stage(self) -> RungeKuttaStage:
        return advection_stage(self._flow)

    def _advect(
        self, w: np.ndarray, begin: float, end: float, times: np.ndarray, winds: list[np.ndarray], rate: float
    ) -> None:
        """Advance w_t + c·∇w = 0 in place by classical Runge–Kutta steps, with c the polynomial through `winds`."""
        count = max(math.ceil((end - begin) * rate / substep_cfl(self._flow.degree) - 0.02), 1)
        h = (end - begin) / count
        wind = combine(lagrange_weights(times, begin)[0], winds)
        for t in begin + h * np.arange(count):
            start = w.copy()
            trial = self._stage(wind, start, start, w, h / 2, h / 6)
            wind = combine(lagrange_weights(times, t + h / 2)[0], winds)
            trial = self._stage(wind, trial, start, w, h / 2, h / 3)
            trial = self._stage(wind, trial, start, w, h, h / 3)
            wind = combine(lagrange_weights(times, t + h)[0], winds)
            self._stage(wind, trial, start, w, 0.0, h / 6)

    def multistep(self, minimise: Minimises, past: list[State], dt: float, t: float, share: float) -> Step:
        weights, velocities = self.weights(past, dt), [state.u for state in past]
        times = -np.cumsum([0, dt, *(state.dt for state in past[:-1])])
        crossing_rate = self.crossing_rate(past[0].u)
        # Advection is linear, so one sum collects each past state as it passes that state's time.
        w = np.zeros_like(past[0].u)
        for age in reversed(range(np.flatnonzero(abs(weights.history) > 1e-11)[-1] + 1)):
            w += weights.history[age] * velocities[age]
            self._advect(w, times[age + 1], times[age], times[1 : self.order + 1], velocities, crossing_rate)
        known = LinearCombination(weights.velocity, past)
        parts = [State(t, known.u), State(t, w)]
        if self._flow.outlets is not None:
            sums = known, LinearCombination(weights.history, past)
            parts = [part._replace(outlets=whole.of("outlets")) for part, whole in zip(parts, sums, strict=True)]
        rate = LinearCombination((weights.beta / dt, 1 / dt), parts)
        new = minimise(Stage(t, weights.beta / dt, known, rate, pressure_guess(weights, past, share), 0.0, share))
        return [new.after(dt), *past[: self.order]], known.u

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
