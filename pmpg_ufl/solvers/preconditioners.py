"""The preconditioner behind `"direct"`, and the base of the package's Python preconditioners."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..parallel import largest
from .algebra import Product, squared, vector


class Preconditioner:
    """Hands parts of its work to inner PCs."""

    def __init__(self) -> None:
        self.inner: dict[str, PETSc.PC] = {}

    def inverse(self, pc: PETSc.PC, prefix: str, matrix: PETSc.Mat) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        """Set up the inner PC whose options follow `prefix`, and return its action."""
        first = prefix not in self.inner
        if first:
            self.inner[prefix] = PETSc.PC().create(pc.comm)
        inner = self.inner[prefix]
        inner.setOperators(matrix)
        if first:
            inner.setOptionsPrefix((pc.getOptionsPrefix() or "") + prefix)
            inner.setFromOptions()
        inner.setUp()
        pc.setFailedReason(inner.getFailedReason())
        return inner.apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for inner in self.inner.values():
            inner.view(viewer)


class AugmentedLagrangian(Preconditioner):
    """Solves with A + Cᵀ G C, for a large diagonal G. Point rows belong to single cells, so it is as sparse as A."""

    _diagonal: np.ndarray
    _shape: int

    def setUp(self, pc: PETSc.PC) -> None:
        nest = pc.getOperators()[1]
        A, self._Ct, self._C = (nest.getNestSubMatrix(*block) for block in ((0, 0), (0, 1), (1, 0)))
        kkt = A.getAttr("system")()
        self._rows = kkt.rows
        self._parts = nest.getNestISs()[0]
        diagonal = abs(A.getDiagonal().array_r)
        # The penalty need not be exact, so it outlasts a change of step.
        moved = not self.inner or kkt.shape_version != self._shape
        if moved or largest(pc.comm.tompi4py(), abs(np.log(diagonal / self._diagonal))) > 1:
            self._diagonal, self._shape = diagonal, kkt.shape_version
            self._set_penalty(pc, A)
        self._penalty_matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.axpy(1.0, A, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._matrix.setOption(PETSc.Mat.Option.SPD, A.isSymmetricKnown()[1])
        self.solve = self.inverse(pc, "augmented_", self._matrix)

    def _set_penalty(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Each row's penalty is a fixed multiple of its own stiffness, whatever the units and the cell's size."""
        multiple = PETSc.Options(pc.getOptionsPrefix()).getReal("augmented_penalty", 1e8)
        self.penalty = vector(pc.comm, multiple / Product(squared(self._C))(1 / self._diagonal))
        weighted = self._C.duplicate(copy=True)
        weighted.diagonalScale(L=self.penalty)
        product = self._Ct.matMult(weighted)
        if not self.inner:
            # The sum has the pattern of the fuller one: A's components may not couple, and slip thins out C.
            fuller = max(A, product, key=lambda matrix: matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
            self._matrix, self._penalty_matrix, self._work = fuller.duplicate(), fuller.duplicate(), A.createVecRight()
        self._penalty_matrix.zeroEntries()
        self._penalty_matrix.axpy(1.0, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        product.destroy()
        weighted.destroy()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        (f, g), (u, p) = ([vec.getSubVector(part) for part in self._parts] for vec in (b, x))
        p.pointwiseMult(self.penalty, g)
        self._Ct.multAdd(p, f, self._work)
        self.solve(self._work, u)
        self._C.mult(u, p)
        p.axpy(-1.0, g)
        p.pointwiseMult(self.penalty, p)
        # The penalty leaves pressure in the released moments, each of which would cost GMRES an iteration.
        self._rows.unlock(p.array)
        for vec, pieces in ((b, (f, g)), (x, (u, p))):
            for part, piece in zip(self._parts, pieces, strict=True):
                vec.restoreSubVector(part, piece)
