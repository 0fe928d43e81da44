"""Large steps: past velocities are carried along the flow in substeps (Maday, Patera and Rønquist, 1990)."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..forms import terms
from ..forms.problem import FlowProblem
from .carry import stage
from .cfl import CrossingRate, fastest_wave, substep_cfl
from .schemes import bdf, combine, lagrange_weights
from .state import State
from .step import Minimiser, multistep, pressure_guess, start


class Substeps:
    """BDF along the particles' paths. The convection never enters the matrix, which stays symmetric and factored.

    The mass is lumped, here and in the step itself: the two are stable together only in one norm.
    """

    def __init__(self, problem: FlowProblem, order: int, crossing_rate: CrossingRate) -> None:
        if problem.convection is not terms.convection:
            raise InputError("Substeps carry the velocity along itself, so they need the default problem.convection.")
        if problem.degree > 2 and problem.space.ufl_element().variant() == "equispaced":
            raise InputError("Substeps lump the mass, which needs the default element, not the equispaced variant.")
        self._order, self._crossing_rate = order, crossing_rate
        self._cfl, self._wave = substep_cfl(problem.degree), fastest_wave(problem.degree, lumped=True)
        self._stage = stage(problem)

    def _carry(
        self, w: np.ndarray, begin: float, end: float, nodes: np.ndarray, flow: list[np.ndarray], rate: float
    ) -> None:
        """Advance w_t + c·∇w = 0 in place by the classical Runge–Kutta method, with c the polynomial through `flow`."""
        count = max(math.ceil((end - begin) * rate / self._cfl - 0.02), 1)
        h = (end - begin) / count
        carrier = combine(lagrange_weights(nodes, begin)[0], flow)
        for t in begin + h * np.arange(count):
            start = w.copy()
            trial = self._stage(carrier, start, start, w, h / 2, h / 6)
            carrier = combine(lagrange_weights(nodes, t + h / 2)[0], flow)
            trial = self._stage(carrier, trial, start, w, h / 2, h / 3)
            trial = self._stage(carrier, trial, start, w, h, h / 3)
            carrier = combine(lagrange_weights(nodes, t + h)[0], flow)
            self._stage(carrier, trial, start, w, 0.0, h / 6)

    def step(self, minimise: Minimiser, past: list[State], dt: float, t: float) -> tuple[list[State], np.ndarray]:
        """One step, as `multistep` takes it."""
        order, velocities = self._order, [state.u for state in past]
        scheme = bdf(order, tuple(state.dt / dt for state in past[:-1]))
        times = -np.cumsum([0, dt, *(state.dt for state in past[:-1])])
        rate = self._crossing_rate(past[0].u)
        # Carrying is linear, so one sum collects each past state as it passes that state's time.
        w = np.zeros_like(past[0].u)
        for age in reversed(range(np.flatnonzero(abs(scheme.history) > 1e-11)[-1] + 1)):
            w += scheme.history[age] * velocities[age]
            self._carry(w, times[age + 1], times[age], times[1 : order + 1], velocities, rate)
        known = combine(scheme.velocity, velocities)
        acceleration = (scheme.beta * known + w) / dt
        new = minimise.solve(t, scheme.beta / dt, known, acceleration, pressure_guess(scheme, past), convection=0.0)
        return [replace(new, dt=dt), *past[:order]], known

    def start(self, minimise: Minimiser, first: State, dt: float, t: float) -> tuple[list[State], np.ndarray]:
        """The first step, as ordinary steps within their own CFL limit."""
        order = self._order
        stride = max(math.ceil(dt * self._crossing_rate(first.u) * self._wave / 0.6 / order), 1)
        h, count = dt / (order * stride), order * stride
        past, kept = start(minimise, order, first, h, t - dt + h)[0], [first]
        for done in range(1, count + 1):
            if done > 1:
                past, predicted = multistep(minimise, order, past, h, t - (count - done) * h)
            if done % stride == 0:
                kept.insert(0, replace(past[0], dt=dt / order))
        return kept, predicted
