"""A solve as a block: R(v) + Cᵀp = 0 and C v = 0, with v given at the constrained nodes.

Its outputs are v, the reduced pressure and the reactions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..algebra.linear import LinearSolver
from ..algebra.newton import Newton
from ..forms.formulation import Instant
from ..rows.divergence import Rows
from ..stepping.state import State
from ..support.errors import SolverError
from ..support.fields import function_of
from ..support.parallel import largest
from ..support.sparse import Product
from .block import FlowBlock, Sensitivity, TapedData
from .variables import written

#: A velocity as the tape knows it: a sum of its variables with these weights.
Sum = dict[BlockVariable, float]


class TapedSolve(NamedTuple):
    """The last block of a solve, with what a next step needs of the tape."""

    block: "SolveBlock"
    #: The variable that `u` was left with, and the scheme's history.
    velocity: BlockVariable
    history: list[Sum]


class SolveBlock(FlowBlock):
    def solve(self, fields: list[fd.Function]) -> tuple[State, Rows]:
        raise NotImplementedError

    def linearised(self, fields: list[fd.Function], v: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        """A solver for the transpose of R's derivative at the solution `v`, and that matrix."""
        raise NotImplementedError

    def tested(self, z: fd.Function, product: Product) -> tuple[list[ufl.Form], Callable[[int], fd.Cofunction] | None]:
        """−z·R as 0-forms, and its derivative by each of the earlier fields. `product` is that matrix's."""
        raise NotImplementedError

    def functions(self, state: State, rows: Rows) -> tuple[fd.Function, ...]:
        V, nodes = self.flow.space, self.flow.conditions.nodes
        reactions = function_of(V, np.asarray(state.reactions), nodes=nodes)
        return function_of(V, state.u), rows.pressure(np.asarray(state.p)), reactions

    def tape(self, state: State, rows: Rows) -> None:
        with stop_annotating():
            self.outputs = self.functions(state, rows)
        self.record(self.outputs)

    def finish(self, history: list[Sum]) -> TapedSolve:
        """Tell the tape that `u` now holds this block's velocity."""
        return TapedSolve(self, written(self.flow.u.assign(self.outputs[0])), history)

    def forward(self, fields: list[fd.Function]) -> tuple[fd.Function, ...]:
        state, rows = self.solve(fields)
        if not np.isfinite(largest(rows.comm, abs(state.u))):
            raise SolverError(f"The replay blew up at t = {self.t:.6g}, since it keeps the steps that were taped.")
        return self.functions(state, rows)

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> Sensitivity:
        (by_v, by_pressure, by_reactions), conditions = adjoints, self.flow.conditions
        linear, transposed = self.linearised(fields, self.get_outputs()[0].saved_output.dat.data_ro)
        rows, product, nodes = linear.kkt.rows, Product(transposed), conditions.nodes
        # The reactions are −R at the constrained nodes, so their weights are the adjoint's boundary values.
        z = np.zeros_like(by_v)
        z[nodes] = conditions.constrained_part(by_reactions[nodes])
        source = rows.pressure_transposed(by_pressure) - rows.divergence(z)
        rows.means.remove_transposed(source)
        free, q = linear.solve(by_v.ravel() - product(z), source)
        z += free
        more = []
        if (drive := self.flow.drive) is not None:
            # The adjoint holds a mean velocity of zero, and the force that this takes weighs the one that is given.
            unit, unit_q = linear.solve(drive.load.ravel(), np.zeros_like(source))
            push = drive.integral(z) / drive.integral(unit)
            z, q, by_v = z - push * unit, q - push * unit_q, by_v - push * drive.load
            more = [fd.Constant(push) * drive.target_form()]
        by_values = (by_v.ravel() - product(z) - rows.gradient(q)).reshape(z.shape)[nodes]
        forms, by_field = self.tested(function_of(self.flow.space, z), product)
        forms = forms + more
        return Sensitivity(by_field, forms, conditions.transposed(conditions.constrained_part(by_values)))


class SteadyBlock(SolveBlock):
    """`solve` finds the steady state from the guess in `u`."""

    def __init__(self, data: TapedData, newton: Newton, solve: Callable[[Newton], tuple[State, Rows]]) -> None:
        super().__init__(data, float(data.flow.t), [], [])
        self._newton, self._solve = newton, solve
        # The solve overwrites u, whose present value the tape may still need.
        data.flow.u.block_variable.save_output(overwrite=False)

    def solve(self, fields: list[fd.Function]) -> tuple[State, Rows]:
        self.flow.set_velocity(self.get_outputs()[0].saved_output.dat.data_ro)
        return self._solve(self._newton)

    def linearised(self, fields: list[fd.Function], v: np.ndarray) -> tuple[LinearSolver, PETSc.Mat]:
        return self._newton.linearised(self._newton.divergence.rows(self.flow.conditions.values()), v, transposed=True)

    def tested(self, z: fd.Function, product: Product) -> tuple[list[ufl.Form], Any]:
        instant = Instant(reduced=True, backflow=self.flow.has_backflow(self.flow.u.dat.data_ro))
        return [-fd.action(self.flow.residual(instant), z)], None
