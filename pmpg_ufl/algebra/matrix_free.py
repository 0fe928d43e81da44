"""The velocity block and the KKT system as products, which kernels compute from the forms."""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..forms.formulation import Formulation
from ..kernels.assembly import Action, Assembly
from ..rows.divergence import Rows
from ..support.derived import derived
from ..support.internals import is_plain_form
from ..support.parallel import anywhere, total
from ..support.sparse import Product, Shell, shell, submatrix_rows
from .kkt import KKTSystem
from .matrices import velocity_matrix
from .statistics import Statistics


class VelocityKernels:
    """A symmetric 2-form on the velocity's space, compiled."""

    def __init__(self, flow: Formulation, form: ufl.Form, statistics: Statistics) -> None:
        self.flow, self._form, self.times = flow, form, Action(form)
        statistics.kernels["operator"] = self.times.assembly.report
        #: A product that is right at the constrained nodes, and for a vector that is zero elsewhere.
        self.near_boundary = self.times.by(self.times.assembly.near(flow.conditions.cells))
        self.diagonal = Assembly(form, diagonal=True)

    @staticmethod
    def can_take(form: ufl.Form) -> bool:
        """TSFC gives no diagonal of an integral over inner facets."""
        return is_plain_form(form) and not any("interior" in part.integral_type() for part in form.integrals())

    @cached_property
    def assemble(self) -> Callable[[], PETSc.Mat]:
        return velocity_matrix(self.flow, self._form)

    @cached_property
    def assemble_coarse(self) -> Callable[[], PETSc.Mat]:
        """The form's matrix on continuous Q1."""
        V, (test, trial) = fd.VectorFunctionSpace(self.flow.mesh, "CG", 1, dim=self.flow.dim), self._form.arguments()
        return velocity_matrix(
            self.flow, fd.replace(self._form, {test: fd.TestFunction(V), trial: fd.TrialFunction(V)})
        )


class VelocityOperator(Shell):
    """The form with its present coefficients, which must stay while it is used. Within `then()` they are back."""

    def __init__(self, kernels: VelocityKernels, then: Callable[[], AbstractContextManager]) -> None:
        super().__init__(kernels.times)
        self.kernels, self._then, self.diagonal = kernels, then, kernels.diagonal().ravel().copy()

    def matrix(self) -> PETSc.Mat:
        return shell(self.kernels.flow.comm, len(self.diagonal), len(self.diagonal), self)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array_w[:] = self.diagonal

    def assembled(self) -> PETSc.Mat:
        with self._then():
            return self.kernels.assemble()

    def coarse(self) -> PETSc.Mat:
        with self._then():
            return self.kernels.assemble_coarse()


def boundary_products(matrix: PETSc.Mat, dofs: np.ndarray, symmetric: bool) -> tuple[Callable[..., np.ndarray], ...]:
    """For a matrix of either kind: its rows `dofs` times a difference, and its columns `dofs` times a vector."""
    if matrix.getType() != "python":
        rows = submatrix_rows(matrix, dofs.ravel())
        columns = rows if symmetric else submatrix_rows(matrix.transpose(PETSc.Mat()), dofs.ravel())
        return Product(rows).of_difference, Product(columns, transpose=True)
    action, comm = matrix.getPythonContext().kernels.near_boundary, matrix.comm.tompi4py()

    def at_boundary(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        np.subtract(x, y, action.input)
        return action.of_input().take(dofs)

    def from_boundary(values: np.ndarray) -> np.ndarray:
        action.input.fill(0)
        if not anywhere(comm, values.any()):
            return action.input.reshape(-1).copy()
        action.input.put(dofs, values)
        return action.of_input().copy()

    return at_boundary, from_boundary


class MatrixFreeKKT(KKTSystem):
    """A `nest` whose blocks store nothing, but for the small one in the corner.

    Each equation is divided by its own size, so that the residual's norm sees small cells as well as large ones.
    """

    operator: VelocityOperator

    def set_matrix(self, rows: Rows, matrix: PETSc.Mat, rescale: bool, prune: bool) -> None:
        self._set_scales(rows)
        self.operator = matrix.getPythonContext()
        diagonal = abs(self.operator.diagonal)
        self.stiffness = total(self.comm, diagonal.sum()) / matrix.size[0]
        # One size for each node and for each cell, or it would mix free directions with constrained ones.
        self.momentum_sizes = diagonal.reshape(self.shape).mean(axis=1).repeat(self.shape[1]) / self.stiffness
        self.row_sizes = rows.unreleased.lengths / self.row_size
        if rows.moments is not None:
            self.row_sizes[rows.moments.cells] = self.row_sizes[rows.moments.cells].mean(axis=1, keepdims=True)
        self._scales = 1 / (self.momentum_sizes * self.stiffness), 1 / (self.row_sizes * self.row_size)
        self._last = np.zeros_like(rows.weights), np.zeros(self.size)
        if self.nest is None:
            # PETSc keeps its contexts alive, out of sight of Python's collector.
            system, count = weakref.proxy(self), len(rows.weights)
            self.A = shell(self.comm, self.size, self.size, Shell(lambda u: system._velocity_product(u)))
            self.C = shell(self.comm, count, self.size, Shell(lambda u: system._divergence(u)))
            self.Ct = shell(self.comm, self.size, count, Shell(lambda p: system._gradient(p)))
            self.nest = self._nest(pinned=False)
        self.A.stateIncrease()
        self.nest.assemble()

    def _velocity_product(self, u: np.ndarray) -> np.ndarray:
        conditions, action = self._conditions, self.operator.kernels.times
        action.input[:] = u.reshape(self.shape)
        conditions.zero_constrained(action.input)
        product = action.of_input()
        product *= self._scales[0]
        product[conditions.dofs] += conditions.constrained_part(u.take(conditions.dofs) - product.take(conditions.dofs))
        return product

    def _divergence(self, u: np.ndarray) -> np.ndarray:
        return self.divergence(u) * self._scales[1]

    def _gradient(self, p: np.ndarray) -> np.ndarray:
        # The preconditioner has just asked for the product that the operator asks for next.
        if anywhere(self.comm, (p != self._last[0]).any()):
            self._last[0][:] = p
            np.multiply(self.gradient(p * (self.stiffness / self.row_size)), self._scales[0], self._last[1])
        return self._last[1]

    def pack_divergence(self, divergence: np.ndarray, entries: np.ndarray) -> None:
        # Cheaper than a null space, which PETSc would remove in every iteration.
        self.rows.means.remove_transposed(divergence := divergence.copy())
        super().pack_divergence(divergence, entries)

    @property
    def diagonal(self) -> np.ndarray:
        return np.where(self._conditions.free.ravel(), self.operator.diagonal / self.stiffness, 1)

    def assembled(self) -> KKTSystem:
        return self._assembled(self.rows, self.operator)

    @cached_property
    def _twin(self) -> KKTSystem:
        return KKTSystem(self.flow, self.symmetric)

    @derived
    def _assembled(self, rows: Rows, operator: VelocityOperator) -> KKTSystem:
        self._twin.sigma, self._twin.convection = self.sigma, self.convection
        self._twin.set_matrix(rows, operator.assembled(), rescale=True, prune=True)
        return self._twin

    @derived
    def _assembled_rows(self, rows: Rows) -> KKTSystem:
        self._twin.set_rows(rows)
        return self._twin

    @property
    def lumped_schur(self) -> PETSc.Mat:
        return self._assembled_rows(self.rows).lumped_schur
