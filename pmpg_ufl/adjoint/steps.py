"""Putting time steps on the tape, from outside: each stage is noted, and those of the accepted step become blocks."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations

from ..algebra.linear import LinearSolver
from ..forms.terms import Instant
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
from .scalars import Identity, ScalarAdjoint, StageMatrices
from .solves import SolveBlock, Sum, TapedSolve, unknowns_among
from .variables import overwritten, present_variable, stop_clock


class _Derivatives:
    """−z·R for the instants of one operator, and its derivatives by each known field and by that one's rate.

    The velocity comes first in every list, and the scalars follow.
    """

    @no_annotations
    def __init__(self, operator: StepOperator) -> None:
        self.operator, self._equations = operator, [operator.flow, *operator.flow.scalars]
        self.v, self.z = ([fd.Function(own.space) for own in self._equations] for _ in range(2))

        @cache
        def form(*instants: Instant) -> ufl.Form:
            parts = zip(self._equations, self.v, self.z, instants, strict=True)
            return sum(-fd.action(own.gradient(v, instant), z) for own, v, z, instant in parts)

        @cache
        def slope(field: fd.Function, *instants: Instant) -> Callable[[], np.ndarray]:
            return kept_assembly(fd.derivative(form(*instants), field))

        self._form, self._slope = form, slope

    def _instants(self) -> list[Instant]:
        return [self.operator.instant, *(stage.instant for stage in self.operator.scalar_stages)]

    def form(self) -> ufl.Form:
        return self._form(*self._instants())

    def slopes(self) -> list[list[np.ndarray]]:
        def by(field: fd.Function) -> np.ndarray:
            return self._slope(field, *self._instants())()

        found = [[by(self.operator.flow.u), by(self.operator.instant.rate)]]
        for scalar in self.operator.flow.scalars:
            chains = (Product(own.derivative(), transpose=True)(by(own.field)) for own in scalar.auxiliaries)
            found.append([sum(chains, by(scalar.T)), by(scalar.rate)])
        return found


class _StageBlock(SolveBlock):
    """`sums` has, for the velocity and for each scalar, its known value and any rate. `rows` are the stage's first."""

    def __init__(
        self, data: TapedData, derivatives: _Derivatives, stage: Stage, rows: Rows, sums: list[list[Sum]], steps: Fixed
    ) -> None:
        earlier = [list(dict.fromkeys(variable for terms in own for variable in terms)) for own in sums]
        super().__init__(data, stage.t, [variable for own in earlier for variable in own], steps)
        self._weights = [
            np.array([[terms.get(variable, 0.0) for variable in variables] for terms in own])
            for own, variables in zip(sums, earlier, strict=True)
        ]
        #: For each earlier field, which unknown it belongs to and its place among that one's.
        self._places = [(unknown, place) for unknown, own in enumerate(earlier) for place in range(len(own))]
        self.derivatives, self._sigma, self._rows = derivatives, stage.sigma, rows

    def _stage(self, fields: list[fd.Function]) -> tuple[Minimiser, Stage]:
        arrays = (field.dat.data_ro for field in fields)
        earlier, sums = [list(islice(arrays, weights.shape[1])) for weights in self._weights], []
        for weights in zip(*self._weights, strict=True):
            u, *scalars = map(combine, weights, earlier)
            sums.append(
                LinearCombination([1.0], [State(self.t, u, scalars=np.concatenate(scalars) if scalars else None)])
            )
        stage = Stage(self.t, self._sigma, sums[0], sums[1] if len(sums) > 1 else None, scales=self.scales)
        return Minimiser(self.derivatives.operator, RunState(stage.known.states, self._rows)), stage

    @property
    def _is_projection(self) -> bool:
        return len(self._weights[0]) == 1

    def solve(self, fields: list[fd.Function]) -> tuple[State, Rows]:
        minimiser, stage = self._stage(fields)
        return minimiser(stage), minimiser.rows

    def linearised(self, fields: list[fd.Function], v: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        minimiser, stage = self._stage(fields)
        minimiser.prepare(stage)
        for field, output in zip(self.derivatives.v, unknowns_among(self.get_outputs()), strict=True):
            writer(field)(output.saved_output.dat.data_ro)
        for own in [] if self._is_projection else minimiser.operator.scalar_stages:
            own.prepare(stage.known.u, stage.sigma)
        return minimiser.matrix.linear, minimiser.matrix.matrix

    def scalar_adjoint(self, by_scalars: np.ndarray, by_outflows: np.ndarray) -> ScalarAdjoint:
        scalars, stages = self.flow.scalars, self.derivatives.operator.scalar_stages
        matrix = Identity(scalars.nodes) if self._is_projection else StageMatrices(stages, scalars.slices)
        return ScalarAdjoint(scalars.nodes, by_scalars, by_outflows, matrix)

    def tested(self, z: list[fd.Function], product: Product) -> tuple[list[ufl.Form], Callable[[int], fd.Cofunction]]:
        if self._is_projection:
            # It feels no data but those on the boundary.
            forms, slopes = [], [[product(z[0].dat.data_ro)], *([own.dat.data_ro] for own in z[1:])]
        else:
            for field, own in zip(self.derivatives.z, z, strict=True):
                writer(field)(own.dat.data_ro)
            forms, slopes = [self.derivatives.form()], self.derivatives.slopes()

        def by_field(index: int) -> fd.Cofunction:
            unknown, place = self._places[index]
            return function_of(
                z[unknown].function_space().dual(), combine(self._weights[unknown][:, place], slopes[unknown])
            )

        return forms, by_field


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
        self._fixed, before = fixed("the time step", dt), [field.block_variable for field in self._data.unknowns]
        self._variables = [present_variable(flow.comm, field) for field in self._data.unknowns]
        self._data.outdated += [old for old, new in zip(before, self._variables, strict=True) if old is not new]
        self._last = last if last is not None and last.block.is_on_tape else None
        self.continues = self._last is not None and self._last.variables == self._variables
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
        known = [
            {id(state.u): terms for state, terms in zip(start.states, self._history(start, unknown), strict=True)}
            for unknown in range(len(self._variables))
        ]
        for stage, first_rows, state, rows in self._stages:
            parts = [part for part in (stage.known, stage.rate) if part is not None]
            sums = [
                [
                    _sum(zip(part.weights, (own[id(earlier.u)] for earlier in part.states), strict=False))
                    for part in parts
                ]
                for own in known
            ]
            block = _StageBlock(self._data, self._derivatives, stage, first_rows, sums, self._fixed)
            block.tape(state, rows)
            for own, output in zip(known, unknowns_among(block.get_outputs()), strict=True):
                own[id(state.u)] = {output: 1.0}
        overwritten(self._data.flow.t)
        return block.finish([[own[id(state.u)] for state in end.states] for own in known])

    def _history(self, start: RunState, unknown: int) -> list[Sum]:
        """If it is a control in the middle of a run, its change shifts all the states that the scheme remembers."""
        present = {self._variables[unknown]: 1.0}
        if len(start.states) == 1 or self._last is None:
            return [present]
        history = self._last.histories[unknown]
        change = _sum([(1.0, present), (-1.0, history[0])])
        return [_sum([(1.0, terms), (1.0, change)]) for terms in history]


def _sum(parts: Any) -> Sum:
    result: Sum = defaultdict(float)
    for weight, terms in parts:
        for variable, share in terms.items():
            result[variable] += weight * share
    return {variable: weight for variable, weight in result.items() if weight}


def step_tape(operator: StepOperator, last: TapedSolve | None, dt: Any) -> StepTape | Untaped:
    return StepTape(operator, last, dt) if annotate_tape() else Untaped(operator, last)
