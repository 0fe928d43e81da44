"""Putting time steps on the tape, from outside: each stage is noted, and those of the accepted step become blocks."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations

from ..algebra.linear import LinearSolver
from ..rows.divergence import Rows
from ..stepping.minimiser import Minimiser, Minimises
from ..stepping.operator import StepOperator
from ..stepping.state import LinearCombination, RunState, Stage, State
from ..stepping.weights import combine
from ..support.fields import function_of
from ..support.internals import kept_assembly, writer
from ..support.sparse import Product
from ..support.taping import refuse_taping
from .block import Fixed, TapedData, fixed
from .solves import SolveBlock, Sum, TapedSolve
from .variables import overwritten, present_variable, stop_clock


class _Derivatives:
    """−z·R for each instant of one operator, and its derivatives by the known velocity and by the rate."""

    @no_annotations
    def __init__(self, operator: StepOperator) -> None:
        flow = operator.flow
        self.operator, self.v, self.z = operator, (v := fd.Function(flow.space)), (z := fd.Function(flow.space))
        self.form = form = cache(lambda instant: -fd.action(flow.gradient(v, instant), z))
        self.slopes = cache(
            lambda instant: [kept_assembly(fd.derivative(form(instant), field)) for field in (flow.u, instant.rate)]
        )


class _StageBlock(SolveBlock):
    """`sums` are the known velocity, and the rate if there is one. `rows` are those that the stage began with."""

    def __init__(
        self, data: TapedData, derivatives: _Derivatives, stage: Stage, rows: Rows, sums: list[Sum], steps: Fixed
    ) -> None:
        earlier = list(dict.fromkeys(variable for terms in sums for variable in terms))
        super().__init__(data, stage.t, earlier, steps)
        self._weights = np.array([[terms.get(variable, 0.0) for variable in earlier] for terms in sums])
        self.derivatives, self._sigma, self._rows = derivatives, stage.sigma, rows

    def _stage(self, fields: list[fd.Function]) -> tuple[Minimiser, Stage]:
        states = [State(self.t, field.dat.data_ro) for field in fields]
        known, *rate = (LinearCombination(weights, states) for weights in self._weights)
        stage = Stage(self.t, self._sigma, known, rate[0] if rate else None)
        return Minimiser(self.derivatives.operator, RunState(states, self._rows)), stage

    def solve(self, fields: list[fd.Function]) -> tuple[State, Rows]:
        minimiser, stage = self._stage(fields)
        return minimiser(stage), minimiser.rows

    def linearised(self, fields: list[fd.Function], v: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        minimiser, stage = self._stage(fields)
        minimiser.prepare(stage)
        writer(self.derivatives.v)(v)
        return minimiser.matrix.linear, minimiser.matrix.matrix

    def tested(self, z: fd.Function, product: Product) -> tuple[list[ufl.Form], Callable[[int], fd.Cofunction]]:
        if len(self._weights) == 1:
            # A projection feels no data but those on the boundary.
            forms, slopes = [], [product(z.dat.data_ro)]
        else:
            writer(self.derivatives.z)(z.dat.data_ro)
            instant = self.derivatives.operator.instant
            forms, slopes = [self.derivatives.form(instant)], [run() for run in self.derivatives.slopes(instant)]
        return forms, lambda index: function_of(self.flow.space.dual(), combine(self._weights[:, index], slopes))


class Untaped:
    """Stands in for `StepTape` while the tape is paused."""

    continues = True

    def __init__(self, operator: StepOperator, last: TapedSolve | None) -> None:
        if last is not None and last.block.is_on_tape:
            stop_clock(operator.flow.t, last.block.index, strict=False)

    def around(self, minimise: Minimises, minimiser: Minimiser) -> Minimises:
        return minimise

    def record(self, start: RunState, end: RunState) -> TapedSolve | None:
        return None


class StepTape:
    """The tape's side of one step. `continues` says whether it knows the scheme's history, from the `last` step."""

    def __init__(self, operator: StepOperator, last: TapedSolve | None, dt: Any) -> None:
        self._data, flow = TapedData(operator.flow), operator.flow
        if operator.instant.lumped or operator.nonlinear:
            refuse_taping("substeps, implicit steps, or steps whose matrix depends on the velocity")
        self._fixed, before = fixed("the time step", dt), flow.u.block_variable
        self._velocity = present_variable(flow.comm, flow.u)
        self._data.outdated += [before] * (before is not self._velocity)
        self._last = last if last is not None and last.block.is_on_tape else None
        self.continues = self._last is not None and self._last.velocity is self._velocity
        known = getattr(last and last.block, "derivatives", None)
        self._derivatives = known if known and known.operator is operator else _Derivatives(operator)
        stop_clock(flow.t, self._last.block.index if self._last else 0, strict=True)

    def around(self, minimise: Minimises, minimiser: Minimiser) -> Minimises:
        """Begin an attempt at the step."""
        self._minimise, self._minimiser = minimise, minimiser
        self._stages: list[tuple[Stage, Rows, State, Rows]] = []
        return self

    def is_feasible(self, state: State) -> bool:
        """Never, since a change of the controls may take away what holds now."""
        return False

    def __call__(self, stage: Stage) -> State:
        rows, state = self._minimiser.rows, self._minimise(stage)
        self._stages.append((stage, rows, state, self._minimiser.rows))
        return state

    def record(self, start: RunState, end: RunState) -> TapedSolve:
        """Put the last attempt on the tape."""
        known = {id(state.u): terms for state, terms in zip(start.states, self._history(start), strict=True)}
        for stage, first_rows, state, rows in self._stages:
            sums = [
                _sum(zip(part.weights, (known[id(earlier.u)] for earlier in part.states), strict=False))
                for part in (stage.known, stage.rate)
                if part is not None
            ]
            block = _StageBlock(self._data, self._derivatives, stage, first_rows, sums, self._fixed)
            block.tape(state, rows)
            known[id(state.u)] = {block.get_outputs()[0]: 1.0}
        overwritten(self._data.flow.t)
        return block.finish([known[id(state.u)] for state in end.states])

    def _history(self, start: RunState) -> list[Sum]:
        """If `u` is a control in the middle of a run, its change shifts all the states that the scheme remembers."""
        if len(start.states) == 1 or self._last is None:
            return [{self._velocity: 1.0}]
        change = _sum([(1.0, {self._velocity: 1.0}), (-1.0, self._last.history[0])])
        return [_sum([(1.0, terms), (1.0, change)]) for terms in self._last.history]


def _sum(parts: Any) -> Sum:
    result: Sum = defaultdict(float)
    for weight, terms in parts:
        for variable, share in terms.items():
            result[variable] += weight * share
    return {variable: weight for variable, weight in result.items() if weight}


def step_tape(operator: StepOperator, last: TapedSolve | None, dt: Any) -> StepTape | Untaped:
    return StepTape(operator, last, dt) if annotate_tape() else Untaped(operator, last)
