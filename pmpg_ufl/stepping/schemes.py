"""A time scheme turns past states into the stages of a step."""

from functools import cached_property

import numpy as np

from ..forms.formulation import Formulation
from ..meshes.resolution import Resolution
from .cfl import STABLE_FREQUENCY, CrossingRate, fastest_wave
from .minimiser import Minimises
from .state import LinearCombination, Stage, State
from .weights import Weights, bdf, combine, lagrange_weights

#: The new states, newest first, and the velocity that was predicted for the newest.
Step = tuple[list[State], np.ndarray]
#: `Stage.share` in a loose step of each order. It keeps the error of the solves under a tenth of the scheme's.
SHARES = {1: 0.02, 2: 0.04, 3: 1e-3}


class BDF:
    """Backward differences of order 1 to 3, with extrapolated convection. Order 1 is the paper's step."""

    #: Whether the mass matrix is lumped.
    lumped = False

    def __init__(self, flow: Formulation, order: int, sharp: float = 0.0, implicit: bool = False) -> None:
        self._flow, self.order, self.sharp, self.implicit = flow, order, sharp, implicit
        #: The default CFL number. The paper's 0.25 is for Q2.
        self.cfl = (0.25 * fastest_wave(2) if order == 1 else STABLE_FREQUENCY) / fastest_wave(flow.degree)
        self.crossing_rate = CrossingRate(flow, by_cell=order > 1, inlet_weight=1)

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution(self._flow.space)

    def step(self, minimise: Minimises, past: list[State], dt: float, t: float, is_loose: bool) -> Step:
        """One step of size `dt`, which ends at `t`. A loose one solves only as accurately as the scheme needs."""
        order, share = self.order, is_loose * SHARES[self.order]
        # States that lie close together say nothing about a step much longer than their spacing.
        if order == 1 or (len(past) > order and dt < 30 * min(state.dt for state in past[:order])):
            return self.multistep(minimise, past, dt, t, share)
        # These guesses are poorer, and what the projection leaves would act as an impulse.
        return self.start(minimise, projected(minimise, past[0], dt, share / 400), dt, t, share / 10)

    def multistep(self, minimise: Minimises, past: list[State], dt: float, t: float, share: float) -> Step:
        weights = self.weights(past, dt)
        known, rate = LinearCombination(weights.velocity, past), LinearCombination(weights.rate / dt, past)
        new = minimise(Stage(t, weights.beta / dt, known, rate, pressure_guess(weights, past, share), share=share))
        return [new.after(dt), *past[: self.order]], known.u

    def defect(self, minimise: Minimises, states: list[State], past: list[State]) -> float:
        """The share of the newest state's acceleration that is wrong, beyond what the prediction's error shows."""
        return 0.0

    def weights(self, past: list[State], dt: float) -> Weights:
        return bdf(self.order, tuple([state.dt / dt for state in past[:-1]]), self.sharp)

    def start(self, minimise: Minimises, first: State, dt: float, t: float, share: float) -> Step:
        """A first step of full order, which also fills the history.

        It is cut into `order` substeps. Each sweep of Euler steps over them, corrected by the defect of the last
        sweep's polynomial, gains one order, and all share one matrix.
        """
        order, h = self.order, dt / self.order
        slopes = [lagrange_weights(np.arange(order + 1.0), j)[1] / h for j in range(order + 1)]
        old = [first._replace(p=None)] * (order + 1)
        for _ in range(order + 1):
            new = old[:1]
            for j in range(1, order + 1):
                known = LinearCombination((1.0, -1.0, 1.0), [new[-1], old[j - 1], old[j]])
                stage = Stage(
                    t - (order - j) * h, 1 / h, known, LinearCombination(slopes[j], old), old[j].p, share=share
                )
                new.append(minimise(stage).after(h))
            old = new
        return old[::-1], combine(lagrange_weights(np.arange(float(order)), order)[0], [state.u for state in old[:-1]])


def projected(minimise: Minimises, state: State, dt: float, share: float = 0.0) -> State:
    """The nearest state that meets the constraints: an impulsive start, whose jump must stay out of the history."""
    if minimise.is_feasible(state):
        return state
    new = minimise(Stage(state.t, 1e12 / dt, LinearCombination([1.0], [state]), None, share=share))
    return state._replace(u=new.u, p=None, reactions=None, scalars=new.scalars)


def pressure_guess(weights: Weights, past: list[State], share: float) -> np.ndarray | None:
    pressures = [state.p for state in past[:3] if state.p is not None]
    chosen = weights.calm_pressure if share > SHARES[3] else weights.pressure
    return combine(chosen, pressures) if len(pressures) == len(chosen) else past[0].p


def acceleration(states: list[State]) -> LinearCombination:
    """The slope, at the newest state, of the polynomial through all of them."""
    dt = states[0].dt
    slopes = lagrange_weights(-np.cumsum([0, *(state.dt / dt for state in states[:-1])]), 0.0)[1]
    return LinearCombination(slopes / dt, states)
