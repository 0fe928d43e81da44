"""The blocks that the scalars add to a Jacobian [A B; D K], whose first unknown is the velocity."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ...forms.scalars.transport import Transport
from ...meshes.parts import first_of_each
from ...support.internals import kept_matrix
from ...support.parallel import total
from ...support.sparse import Product, joined, vector, with_symmetric_pattern, zero_matrix
from ..kkt import KKTSystem
from ..system import System
from .solver import ScalarSolver


def block(form: ufl.Form, field: fd.Function, more: ufl.Form | None = None) -> Callable[[], PETSc.Mat]:
    """A call that assembles a 1-form's derivative by a field, plus any `more`, into the same matrix each time."""
    slope = expand_derivatives(fd.derivative(form, field))
    slope = slope if more is None else slope + more
    if not slope.empty():
        return kept_matrix(slope)
    spaces = form.arguments()[0].function_space(), field.function_space()
    empty = zero_matrix(field.comm, *(V.node_set.size * V.block_size for V in spaces))
    return lambda: empty


def scalar_block(form: ufl.Form, scalar: Transport, more: ufl.Form | None = None) -> Callable[[], PETSc.Mat]:
    """The same by a scalar, through the fields that follow from it too. Each call gives a new matrix."""
    direct = block(form, scalar.T, more)
    chains = [(block(form, own.field), own) for own in scalar.auxiliaries if own.field in form.coefficients()]

    def assemble() -> PETSc.Mat:
        matrix = direct().duplicate(copy=True)
        for outer, auxiliary in chains:
            matrix.axpy(1.0, outer().matMult(auxiliary.derivative()))
        return matrix

    return assemble


class ScalarJacobian:
    """K with its solver.

    In each of the `floating` pieces nothing fixes the level of a scalar. One of its equations is left out there, and
    the solutions have no mean, by these `masses`.
    """

    def __init__(self, system: System, matrix: PETSc.Mat, floating: np.ndarray, masses: np.ndarray | None) -> None:
        self._system, self.matrix, self.floating, comm = system, matrix, floating, system.flow.comm
        self._pins = np.array([first_of_each(comm, piece[None]) for piece in floating]).reshape(floating.shape)
        #: The entries that have no equation.
        self.fixed = np.union1d(system.flow.scalars.nodes, self._pins.nonzero()[1])
        self.times, self._before = Product(matrix), False
        #: A solution x becomes x − `left`ᵀ `right` x.
        self._left = self._right = floating
        if masses is not None and len(floating):
            self._left = np.array([pin - self.solver(self.times(pin)) for pin in self._pins])
            self._right = np.linalg.solve(total(comm, floating * masses @ self._left.T), floating * masses)

    @cached_property
    def solver(self) -> ScalarSolver:
        return ScalarSolver(self._system, self.matrix, self.fixed, symmetric=False)

    def _without_means(self, x: np.ndarray) -> np.ndarray:
        return x - total(self._system.flow.comm, self._right @ x) @ self._left if len(self._left) else x

    def solve(self, source: np.ndarray) -> np.ndarray:
        """K⁻¹ `source`, which is zero at the given nodes."""
        return self.solver(self._without_means(source)) if self._before else self._without_means(self.solver(source))

    def transposed(self) -> "ScalarJacobian":
        other = ScalarJacobian(self._system, self.matrix.transpose(PETSc.Mat()), self.floating, None)
        other._left, other._right, other._before = self._right, self._left, True
        return other


class Coupling:
    """Eliminating the scalars adds −B K⁻¹ D to A."""

    def __init__(self, B: PETSc.Mat, D: PETSc.Mat, jacobian: ScalarJacobian) -> None:
        self.B, self.D, self.jacobian = B, D, jacobian
        #: The products with D and with B. The next call overwrites the result.
        self.to_scalars, self.to_velocity = Product(D), Product(B)

    def times(self, u: np.ndarray) -> np.ndarray:
        return -self.to_velocity(self.jacobian.solve(self.to_scalars(u)))

    def transposed(self) -> "Coupling":
        return Coupling(self.D.transpose(PETSc.Mat()), self.B.transpose(PETSc.Mat()), self.jacobian.transposed())

    def bordered(self, kkt: KKTSystem, blocks: list[list[PETSc.Mat]]) -> PETSc.Mat:
        """These blocks of a KKT system with the scalars' rows and columns, as a sparse matrix to be factored."""
        K, free = self.jacobian.solver.matrix.duplicate(copy=True), np.ones(self.D.local_size[0])
        free[self.jacobian.fixed] = 0
        D, Bt = kkt.on_free(self.D), kkt.on_free(self.B.transpose(PETSc.Mat()))
        # K gets a unit diagonal, and B and D the same size, whatever the scalars' units.
        scales = 1 / abs(K.getDiagonal().array_r)
        K.diagonalScale(L=vector(kkt.comm, scales))
        D.diagonalScale(L=vector(kkt.comm, free * scales * kkt.row_size))
        Bt.diagonalScale(L=vector(kkt.comm, free * kkt.row_size / kkt.stiffness))
        if (sizes := np.array([D.norm(), Bt.norm()])).all():
            D.scale(ratio := (sizes[1] / sizes[0]) ** 0.5)
            Bt.scale(1 / ratio)
        others = [None] * (len(blocks) - 1)
        rows = [[*row, last] for row, last in zip(blocks, [Bt.transpose(PETSc.Mat()), *others], strict=True)]
        return with_symmetric_pattern(joined(kkt.comm, [*rows, [D, *others, K]]))
