"""Solves as blocks on the tape of `firedrake.adjoint`.

Each solves R(v) + Cᵀp = 0 and C v = 0 with v given at the held nodes, and has v, p and the reactions as its outputs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import Block, stop_annotating
from ufl.algorithms import expand_derivatives

from ..errors import InputError
from ..fields import function_of
from ..forms.constraints import Collocation
from ..forms.problem import FlowProblem
from ..internals import inputs, kept_assembly, writer
from ..parallel import total
from ..taping import record, refuse_taping
from .algebra import Product
from .linear import LinearSolver
from .rows import DivergenceRows
from .schemes import combine
from .state import Blend, State
from .step import Minimiser


class _Solve(Block):
    """The compiled forms read the user's own objects, so the tape's values are lent to those for each evaluation."""

    def __init__(self, problem: FlowProblem, rows: DivergenceRows, t: float, form: ufl.Form, own: list[Any]) -> None:
        super().__init__()
        if isinstance(problem.constraint, Collocation):
            refuse_taping("collocation at other points")
        self.problem, self.rows, self.t, self.form = problem, rows, t, form
        self._definition = self._defined()
        found = [item for source in (form, *(data.present() for data in problem.held.data)) for item in inputs(source)]
        skipped = {id(item) for item in (problem.u, problem.t, problem.rate_floor, *own)}
        self.data = list({id(item): item for item in found if id(item) not in skipped}.values())

    def _defined(self) -> tuple[Any, ...]:
        return *self.problem.definition(), *(data.present() for data in self.problem.held.data)

    def run(self, states: list[np.ndarray]) -> State:
        raise NotImplementedError

    def linearise(self, states: list[np.ndarray], solution: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        """Put `form` at the solution, and return a solver for its transposed derivative by v, with that matrix."""
        raise NotImplementedError

    def by_state(self, index: int, z: fd.Function) -> np.ndarray:
        """The derivative of z·R by one of the earlier states."""
        raise NotImplementedError

    def functions(self, state: State) -> tuple[fd.Function, ...]:
        V = self.problem.space
        reactions = function_of(V, np.asarray(state.reactions), nodes=self.problem.held.nodes)
        return function_of(V, state.u), function_of(self.rows.space, np.asarray(state.p)), reactions

    def tape(self, earlier: list[fd.Function], state: State) -> tuple[fd.Function, ...]:
        with stop_annotating():
            outputs = self.functions(state)
        record(self, [self.problem.mesh, *self.data, *earlier], list(outputs))
        return outputs

    @contextmanager
    def _lent(self, values: list[Any]) -> Iterator[list[np.ndarray]]:
        problem = self.problem
        if self.get_dependencies()[0].is_control_dependent:
            raise InputError("These solvers give no derivative by the mesh's coordinates.")
        if list(map(id, self._defined())) != list(map(id, self._definition)):
            raise InputError("The problem's terms or boundary data were replaced after it was taped. Tape it again.")
        parts = [part for item in (problem.t, problem.u, *self.data) for part in item.subfunctions]
        kept = [part.dat.data_ro.copy() for part in parts]
        saved = [part.dat.data_ro.copy() for value in values[1 : 1 + len(self.data)] for part in value.subfunctions]
        try:
            for part, value in zip(parts, [self.t, kept[1], *saved], strict=True):
                writer(part)(value)
            with stop_annotating():
                yield [value.dat.data_ro for value in values[1 + len(self.data) :]]
        finally:
            for part, old in zip(parts, kept, strict=True):
                writer(part)(old)

    def prepare_recompute_component(self, values: list[Any], _: Any) -> tuple[fd.Function, ...]:
        with self._lent(values) as states:
            return self.functions(self.run(states))

    def recompute_component(self, values: Any, variable: Any, index: int, prepared: Any) -> fd.Function:
        return prepared[index]

    def prepare_evaluate_adj(
        self, values: list[Any], adjoints: list[Any], wanted: list[tuple[int, Any]]
    ) -> dict[int, Any]:
        V, held = self.problem.space, self.problem.held
        by_v, by_p, by_reactions = (
            0 * output.saved_output.dat.data_ro if adjoint is None else adjoint.dat.data_ro
            for adjoint, output in zip(adjoints, self.get_outputs(), strict=True)
        )
        with self._lent(values) as states:
            linear, transposed = self.linearise(states, self.get_outputs()[0].saved_output.dat.data_ro)
            # The reactions are −R at the held nodes, so their weights are the adjoint's boundary values.
            z, product = np.zeros_like(by_v), Product(transposed)
            z[held.nodes] = held.held_part(by_reactions[held.nodes])
            source = by_p - linear.kkt.divergence(z)
            if self.rows.floating:
                source -= total(held.comm, source.sum()) / self.rows.volume * self.rows.weights
            free, q = linear.solve(by_v.ravel() - product(z), source)
            z += free
            by_values = (by_v.ravel() - product(z) - linear.kkt.gradient(q)).reshape(z.shape)[held.nodes]
            conditions, field, count = held.transposed(held.held_part(by_values)), function_of(V, z), len(self.data)
            return {
                index: self._by_data(self.data[index - 1], field, conditions)
                if index <= count
                else function_of(V.dual(), -self.by_state(index - count - 1, field))
                for index, _ in wanted
                if index
            }

    def evaluate_adj_component(self, values: Any, adjoints: Any, variable: Any, index: int, prepared: Any) -> Any:
        return prepared.get(index)

    def _by_data(self, item: Any, z: fd.Function, conditions: list[tuple[Any, np.ndarray]]) -> fd.Cofunction:
        if isinstance(item, fd.Constant):
            raise InputError("A Constant cannot be a control. Use a Function on FunctionSpace(mesh, 'R', 0).")
        space = item.function_space()
        result = fd.Cofunction(space.dual())
        if item in self.form.coefficients():
            result -= fd.assemble(fd.derivative(fd.action(self.form, z), item))
        for data, weights in conditions:
            if any(item is other for other in inputs(data.expression)):
                result += _through_interpolation(data, item, weights)
        return result


def _through_interpolation(data: Any, item: fd.Function, weights: np.ndarray) -> fd.Cofunction:
    """The derivative by `item` of `weights` times a condition's values at its nodes."""
    space, target = item.function_space(), fd.FunctionSpace(data.space.mesh(), data.space.ufl_element())
    if item.ufl_element().family() != "Real":
        change = expand_derivatives(fd.derivative(data.expression, item, fd.TestFunction(space)))
        return fd.assemble(fd.interpolate(change, function_of(target.dual(), weights, nodes=data.nodes)))
    change = expand_derivatives(fd.derivative(data.expression, item, fd.Function(space).assign(1)))
    slope = fd.Function(target).interpolate(change).dat.data_ro[data.nodes]
    result = fd.Cofunction(space.dual())
    result.dat.data[:] = total(space.comm, float(np.vdot(slope, weights)))
    return result


class _Steady(_Solve):
    def __init__(
        self, problem: FlowProblem, rows: DivergenceRows, solve: Callable[[], State], transposed: Callable[[], Any]
    ) -> None:
        super().__init__(problem, rows, float(problem.t), problem.residual(), [])
        self._solve, self._transposed = solve, transposed

    def run(self, states: list[np.ndarray]) -> State:
        writer(self.problem.u)(self.get_outputs()[0].saved_output.dat.data_ro)
        return self._solve()

    def linearise(self, states: list[np.ndarray], solution: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        writer(self.problem.u)(solution)
        return self._transposed()


def taped_steady(
    problem: FlowProblem, rows: DivergenceRows, solve: Callable[[], State], transposed: Callable[[], Any]
) -> tuple[State, tuple[fd.Function, ...]]:
    """Solve, and return the solution with its outputs as the tape knows them."""
    # The solve overwrites u, whose present value the tape may still need.
    problem.u.block_variable.save_output(overwrite=False)
    with stop_annotating():
        block, state = _Steady(problem, rows, solve, transposed), solve()
    return state, block.tape([], state)


class _Step(_Solve):
    """`weights` are those of the earlier states in the known velocity, and in the rate if there is one."""

    def __init__(self, owner: "TapedSteps", t: float, sigma: float, weights: np.ndarray) -> None:
        instant = owner.minimise.instant
        own = [owner.solution, instant.rate, instant.sigma, instant.convection_weight]
        super().__init__(owner.problem, owner.rows, t, owner.form, own)
        self._owner, self._sigma, self._weights = owner, sigma, weights

    def run(self, states: list[np.ndarray]) -> State:
        known, *rate = (combine(weights, states) for weights in self._weights)
        return self._owner.minimise.solve(self.t, self._sigma, known, rate[0] if rate else None, None)

    def linearise(self, states: list[np.ndarray], solution: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        minimise = self._owner.minimise
        writer(self._owner.solution)(solution)
        for target, weights in zip((self.problem.u, minimise.instant.rate), self._weights, strict=False):
            writer(target)(combine(weights, states))
        self._slopes: list[np.ndarray] = []
        return minimise.prepare(self._sigma), minimise.matrix

    def by_state(self, index: int, z: fd.Function) -> np.ndarray:
        if len(self._weights) == 1:
            return -self._weights[0, index] * Product(self._owner.minimise.matrix)(z.dat.data_ro)
        if not self._slopes:
            self._slopes = self._owner.slopes(z)
        return combine(self._weights[:, index], self._slopes)

    def _by_data(self, item: Any, z: fd.Function, conditions: list[tuple[Any, np.ndarray]]) -> fd.Cofunction:
        # A projection feels the boundary data alone.
        return super()._by_data(item, z if len(self._weights) > 1 else fd.Function(z.function_space()), conditions)


class TapedSteps:
    """Wraps a `Minimiser`, and puts each of its calls on the tape."""

    def __init__(self, problem: FlowProblem, minimise: Minimiser, rows: DivergenceRows) -> None:
        self.problem, self.minimise, self.rows = problem, minimise, rows
        with stop_annotating():
            self.solution, self._z = fd.Function(problem.space), fd.Function(problem.space)
            self.form = problem.gradient(self.solution, minimise.instant)
            tested = fd.action(self.form, self._z)
            self._slopes = [kept_assembly(fd.derivative(tested, item)) for item in (problem.u, minimise.instant.rate)]

    def slopes(self, z: fd.Function) -> list[np.ndarray]:
        """The derivatives of z·R by the known velocity and by the rate."""
        writer(self._z)(z.dat.data_ro)
        return [assemble() for assemble in self._slopes]

    def __call__(self, t: float, sigma: float, known: Blend, rate: Blend | None, p: np.ndarray | None) -> State:
        blends = [known] if rate is None else [known, rate]
        earlier = list({id(state.taped[0]): state.taped[0] for blend in blends for state in blend.states}.values())
        weights = np.zeros((len(blends), len(earlier)))
        for row, blend in zip(weights, blends, strict=True):
            for weight, state in zip(blend.weights, blend.states, strict=False):
                row[[item is state.taped[0] for item in earlier].index(True)] += weight
        with stop_annotating():
            state = self.minimise(t, sigma, known, rate, p)
            block = _Step(self, t, sigma, weights)
        return replace(state, taped=block.tape(earlier, state))
