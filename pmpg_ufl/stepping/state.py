"""The records that a run is made of. None of them changes once it is made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..rows.divergence import Rows
from .weights import combine


class State(NamedTuple):
    """The flow at time `t`, reached by a step of size `dt`. `reactions` act on the boundary, at constrained nodes."""

    t: float
    u: np.ndarray
    dt: float = 0.0
    p: np.ndarray | None = None
    reactions: np.ndarray | None = None
    #: If the mesh moves: its nodes' displacement and velocity, and the bodies' positions above their velocities.
    shift: np.ndarray | None = None
    mesh_velocity: np.ndarray | None = None
    bodies: np.ndarray | None = None
    #: The pressures of any Windkessel outlets, and in a second row those of their capacitors. None if steady.
    outlets: np.ndarray | None = None
    #: The uniform force that holds a `FlowRate`.
    push: float = 0.0
    #: Any scalars one after another, what leaves the fluid at their given nodes, and the values of the `Scales`.
    scalars: np.ndarray | None = None
    outflows: np.ndarray | None = None
    scales: np.ndarray | None = None

    def after(self, dt: float) -> "State":
        """The same, as reached by a step of this size."""
        return State(self.t, self.u, dt, *self[3:])


class LinearCombination:
    """A sum of states with these weights. `u` is that of their velocities."""

    def __init__(self, weights: Any, states: list[State]) -> None:
        self.weights, self.states = weights, states
        self.u = combine(weights, [state.u for state in states])

    def of(self, name: str) -> np.ndarray:
        return combine(self.weights, [getattr(state, name) for state in self.states])


class Stage(NamedTuple):
    """One minimisation, at time `t` and with a(v) = `rate` + `sigma` (v − `known`).

    Without a rate it only projects `known` onto the constraints. `p` is a guess of the multipliers.
    """

    t: float
    sigma: float
    known: LinearCombination
    rate: LinearCombination | None
    p: np.ndarray | None = None
    convection_weight: float = 1.0
    #: The share of the guess's residual that a solve may leave, with an error well under the scheme's.
    share: float = 0.0
    #: The values of the `Scales`, unless they are to follow the known scalars.
    scales: np.ndarray | None = None


class LinearisationPoint(NamedTuple):
    """The velocity and σ at which a matrix that depends on the velocity is taken."""

    u: np.ndarray
    sigma: float
    #: How many more implicit steps may trust one solve, while they end no further from their predictions than this.
    unchecked: int = 0
    distance: float = 0.0
    #: The scalars there, if the flow depends on them.
    scalars: np.ndarray | None = None


class StepSizeState(NamedTuple):
    """What the step size control remembers. Zero stands for not known yet."""

    taken: float = 0.0
    #: The step that was aimed at, before it was fitted to the end of a run.
    nominal: float = 0.0
    #: How many steps in a row had that aim.
    age: int = 0
    limit: float = 0.0
    longest: float = 0.0
    #: The highest speed at which the flow was still well predicted.
    calm_speed: float = 0.0
    #: The lowest crossing rate at which the CFL condition set the step.
    slowest_rate: float = 0.0
    #: The highest pressure across a Windkessel's capacitor.
    peak_charge: float = 0.0
    #: As root mean squares: a recent step's change, its prediction's error, the mesh's, and the velocity's spread.
    change: float = 0.0
    error: float = 0.0
    mesh_error: float = 0.0
    spread: float = 0.0
    #: The crossing rate of the cells in which the fluid moves.
    typical_rate: float = 0.0
    #: For substeps: the share of the acceleration that they got wrong, over the step to the power of the order.
    defect: float = 0.0
    #: The steps since the run began, and from which one on long steps may be tried.
    steps: int = 0
    next_trial: int = 0
    #: "implicit" or "substep" if the solver has chosen such steps, the plain step that they replace, and their credit.
    long: str = ""
    plain: float = 0.0
    credit: float = 0.0
    #: For each scalar, the widest spread at which it was still well predicted.
    calm_spreads: Sequence[float] = ()


class RunState(NamedTuple):
    """All that the next step needs, beside the problem. `states` are newest first."""

    states: list[State]
    rows: Rows
    #: The top speed at the start, which gives a fluid its typical shear rate.
    first_speed: float = 0.0
    step_size: StepSizeState = StepSizeState()
    linearisation: LinearisationPoint | None = None
