"""A solve as a block: R(v) + Cᵀp = 0 and C v = 0, with v given at the constrained nodes.

Its outputs are v, the reduced pressure and the reactions, and then any scalars, and then their reactions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..algebra.linear import LinearSolver
from ..algebra.newton import Newton
from ..forms.terms import Instant
from ..rows.divergence import Rows
from ..stepping.state import State
from ..support.errors import SolverError
from ..support.fields import function_of
from ..support.internals import writer
from ..support.parallel import largest
from ..support.sparse import Product
from .block import FlowBlock, Sensitivity, TapedData, fixed
from .scalars import ScalarAdjoint
from .variables import written

#: A velocity or a scalar as the tape knows it: a sum of its variables with these weights.
Sum = dict[BlockVariable, float]
T = TypeVar("T")


class TapedSolve(NamedTuple):
    """The last block of a solve, with what a next step needs of the tape."""

    block: "SolveBlock"
    #: The variables that `u` and each scalar were left with, and the scheme's history of each.
    variables: list[BlockVariable]
    histories: list[list[Sum]]


def unknowns_among(outputs: Sequence[T]) -> list[T]:
    """The velocity and the scalars, out of a solve's outputs."""
    return [outputs[0], *outputs[3 : (len(outputs) + 3) // 2]]


class SolveBlock(FlowBlock):
    def solve(self, fields: list[fd.Function]) -> tuple[State, Rows]:
        raise NotImplementedError

    def linearised(self, fields: list[fd.Function], v: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        """A solver for the transpose of R's derivative at the solution `v`, and that matrix."""
        raise NotImplementedError

    def scalar_adjoint(self, by_scalars: np.ndarray, by_outflows: np.ndarray) -> ScalarAdjoint:
        """Their transposed equations, after `linearised`."""
        raise NotImplementedError

    def tested(
        self, z: list[fd.Function], product: Product
    ) -> tuple[list[ufl.Form], Callable[[int], fd.Cofunction] | None]:
        """−z·R as 0-forms, and its derivative by each of the earlier fields.

        `z` has the velocity's adjoint and each scalar's, and `product` is that of the first one's matrix.
        """
        raise NotImplementedError

    def functions(self, state: State, rows: Rows) -> tuple[fd.Function, ...]:
        V, nodes = self.flow.space, self.flow.conditions.nodes
        reactions = function_of(V, np.asarray(state.reactions), nodes=nodes)
        scalars, outflows = self.flow.scalars.functions(state.scalars), self.flow.scalars.at_nodes(state.outflows)
        return function_of(V, state.u), rows.pressure(np.asarray(state.p)), reactions, *scalars, *outflows

    def tape(self, state: State, rows: Rows) -> None:
        with stop_annotating():
            self.outputs, self.scales = self.functions(state, rows), state.scales
        self.record(self.outputs)

    def finish(self, histories: list[list[Sum]]) -> TapedSolve:
        """Tell the tape that `u` and the scalars now hold this block's."""
        pairs = zip(self.data.unknowns, unknowns_among(self.outputs), strict=True)
        return TapedSolve(self, [written(field.assign(output)) for field, output in pairs], histories)

    def forward(self, fields: list[fd.Function]) -> tuple[fd.Function, ...]:
        state, rows = self.solve(fields)
        if not all(np.isfinite(largest(rows.comm, abs(part))) for part in (state.u, state.scalars) if part is not None):
            raise SolverError(
                f"The replay blew up at t = {self.t:.6g}, since it keeps the step sizes that were taped. Tape a run "
                "with a smaller dt."
            )
        return self.functions(state, rows)

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> Sensitivity:
        (by_v, by_pressure, by_reactions, *others), conditions = adjoints, self.flow.conditions
        linear, transposed = self.linearised(fields, self.get_outputs()[0].saved_output.dat.data_ro)
        rows, product, nodes = linear.kkt.rows, Product(transposed), conditions.nodes
        # The reactions are −R at the constrained nodes, so their weights are the adjoint's boundary values.
        z = np.zeros_like(by_v)
        z[nodes] = conditions.constrained_part(by_reactions[nodes])
        source = rows.pressure_transposed(by_pressure) - rows.divergence(z)
        rows.means.remove_transposed(source)
        scalars, count, load = self.flow.scalars, len(others) // 2, by_v.ravel() - product(z)
        if scalars:
            theirs = self.scalar_adjoint(np.concatenate(others[:count]), np.concatenate(others[count:])[scalars.nodes])
            load -= theirs.on_velocity(theirs.solution(z))
        free, q = linear.solve(load, source)
        z += free
        more = []
        if (drive := self.flow.drive) is not None:
            # The adjoint holds a mean velocity of zero, and the force that this takes weighs the one that is given.
            unit, unit_q = linear.solve(drive.load.ravel(), np.zeros_like(source))
            push = drive.integral(z) / drive.integral(unit)
            z, q, by_v = z - push * unit, q - push * unit_q, by_v - push * drive.load
            more = [fd.Constant(push) * drive.target_form()]
        left, fields, weights = by_v.ravel() - product(z) - rows.gradient(q), [function_of(self.flow.space, z)], []
        if scalars:
            left -= theirs.on_velocity(y := theirs.solution(z))
            fields, weights = fields + scalars.functions(y), scalars.transposed(theirs.by_values(y, z))
        weights += conditions.transposed(conditions.constrained_part(left.reshape(z.shape)[nodes]))
        forms, by_field = self.tested(fields, product)
        return Sensitivity(by_field, forms + more, weights)


class SteadyBlock(SolveBlock):
    """`solve` finds the steady state from the guess in `u`."""

    def __init__(self, data: TapedData, newton: Newton, solve: Callable[..., tuple[State, Rows]]) -> None:
        starts = [scalar.T for scalar in data.flow.scalars if scalar.conditions.may_float]
        super().__init__(
            data, float(data.flow.t), [], fixed("the start of a steady scalar that has no condition", *starts)
        )
        self._newton, self._solve = newton, solve
        for field in data.unknowns:
            # The solve overwrites it, and the tape may still need its present value.
            field.block_variable.save_output(overwrite=False)

    def _set_solution(self) -> None:
        for field, output in zip(self.data.unknowns, unknowns_among(self.get_outputs()), strict=True):
            writer(field)(output.saved_output.dat.data_ro)

    def solve(self, fields: list[fd.Function]) -> tuple[State, Rows]:
        self._set_solution()
        return self._solve(self._newton, refit=False)

    def linearised(self, fields: list[fd.Function], v: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        self._set_solution()
        newton, self._velocity = self._newton, v
        self._linear, matrix = newton.linearised(
            newton.divergence.rows(self.flow.conditions.values()), v, transposed=True
        )
        return self._linear, matrix

    def scalar_adjoint(self, by_scalars: np.ndarray, by_outflows: np.ndarray) -> ScalarAdjoint:
        if (coupling := self._linear.kkt.coupling) is None:
            self._newton.solve_scalars(self._velocity)
            coupling = self._newton.coupling(self._velocity).transposed()
        return ScalarAdjoint(self.flow.scalars.nodes, by_scalars, by_outflows, coupling.jacobian, coupling)

    def tested(self, z: list[fd.Function], product: Product) -> tuple[list[ufl.Form], Any]:
        flow = self.flow
        residuals = [flow.residual(Instant(reduced=True, backflow=flow.has_backflow(flow.u.dat.data_ro)))]
        residuals += [scalar.residual(self._newton.elimination.instant) for scalar in flow.scalars]
        return [-fd.action(residual, own) for residual, own in zip(residuals, z, strict=True)], None
