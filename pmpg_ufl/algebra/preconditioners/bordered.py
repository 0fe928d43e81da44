"""Solving with a matrix from which scalars have been eliminated, through the sparse one that still holds them."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from ...support.sparse import copied_into
from .base import forget_failure

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


def padded(solve: Solve, matrix: PETSc.Mat) -> Solve:
    """A `solve` with this bordered matrix, for vectors that lack the scalars' entries."""
    whole_x, whole_b = matrix.createVecs()

    def shorter(b: PETSc.Vec, x: PETSc.Vec) -> None:
        whole_b.array[: b.local_size] = b.array_r
        solve(whole_b, whole_x)
        x.array_w[:] = whole_x.array_r[: x.local_size]

    return shorter


class Bordered:
    """Gives a PC that needs the KKT matrix's entries those of the scalars too."""

    def __init__(self, inner: PETSc.PC) -> None:
        self._inner = inner
        self._matrix: PETSc.Mat = None

    def setUp(self, pc: PETSc.PC) -> None:
        kkt = pc.getOperators()[1].getNestSubMatrix(0, 0).getAttr("system")()
        self._matrix = copied_into(kkt.coupling.bordered(kkt, kkt.blocks(pinned=True)), self._matrix)
        forget_failure(self._inner)
        self._inner.setOperators(self._matrix)
        self._inner.setUp()
        pc.setFailedReason(self._inner.getFailedReason())
        self._solve = padded(self._inner.apply, self._matrix)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(b, x)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)
