"""Minimising the functional under the constraints, which is all that a time scheme asks for."""

import math
from typing import Protocol

import numpy as np

from ..support.parallel import top_speed
from .implicit import settle
from .nonlinear import iterate
from .operator import StepMatrix, StepOperator
from .state import LinearisationPoint, RunState, Stage, State


class Minimises(Protocol):
    """A `Minimiser`, or something that wraps one, as a moving mesh and the tape do."""

    def __call__(self, stage: Stage) -> State: ...

    def is_feasible(self, state: State) -> bool: ...


class Minimiser:
    """Serves the stages of one step. `rows` and `linearisation` start as the run left them, and go on to the next."""

    matrix: StepMatrix

    def __init__(self, operator: StepOperator, run: RunState) -> None:
        self.operator, self.rows, self.linearisation = operator, run.rows, run.linearisation

    def _boundary_values(self, t: float) -> np.ndarray:
        flow = self.operator.flow
        flow.set_time(t)
        values = flow.conditions.values()
        self.rows = self.operator.system.divergence.rows(values, self.rows.released)
        return values

    def prepare(self, stage: Stage) -> np.ndarray:
        """Make `matrix` that of a stage, and return its boundary values."""
        # Data that hold u itself come first: fed with its extrapolation, they would amplify round-off without end.
        values = self._boundary_values(stage.t)
        self.operator.set_stage(stage)
        point = self.linearisation if self.operator.nonlinear else None
        if self.operator.nonlinear and (point is None or abs(point.sigma / stage.sigma - 1) > 1e-12):
            point = self.operator.point(stage.known.u, stage.sigma)
        self.linearise(point)
        return values

    def linearise(self, point: LinearisationPoint | None) -> StepMatrix:
        self.linearisation, self.matrix = point, self.operator.matrix(self.rows, point)
        return self.matrix

    def __call__(self, stage: Stage) -> State:
        values, known = self.prepare(stage), stage.known.u
        gradient = np.zeros_like(known) if stage.rate is None else self.operator.first_gradient()
        p = np.zeros_like(self.rows.weights) if stage.p is None else stage.p
        state = self.matrix.minimum(stage.t, known, gradient, values, p, stage.share)
        if self.operator.instant.implicit and stage.rate is not None:
            point = self.linearisation
            assert point is not None
            state, self.linearisation = settle(self.operator, self.matrix, self.linearise, point, stage, state)
        elif self.operator.nonlinear and stage.rate is not None:
            state = iterate(self.operator, self.matrix, self.linearise, stage, gradient, state)
        return self.operator.with_outlets(self.operator.with_scalars(state, stage))

    def is_feasible(self, state: State) -> bool:
        """Whether a state meets the boundary conditions and the rows."""
        flow, values = self.operator.flow, self._boundary_values(state.t)
        if top_speed(flow.comm, flow.conditions.mismatch(state.u, values)) > 1e-12 * top_speed(flow.comm, state.u):
            return False
        if state.scalars is not None and not flow.scalars.meet_conditions(state.scalars):
            return False
        if (drive := flow.drive) is not None and not math.isclose(
            drive.integral(state.u), drive.target(), rel_tol=1e-12
        ):
            return False
        return self.operator.system.linear_solver(self.rows.released).is_divergence_free(self.rows, state.u, slack=10)
