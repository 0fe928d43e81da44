"""The preconditioner behind `"direct"`."""

import numpy as np
from firedrake.petsc import PETSc

from ...rows.divergence import Rows
from ...support.derived import derived
from ...support.sparse import Product, copied_into, squared, vector
from .base import Preconditioner
from .bordered import padded


class AugmentedLagrangian(Preconditioner):
    """Solves with A + Cᵀ G C, for a large diagonal G. Point rows belong to single cells, so it is as sparse as A."""

    _bordered: PETSc.Mat = None

    def setUp(self, pc: PETSc.PC) -> None:
        nest = pc.getOperators()[1]
        A, self._Ct, self._C = (nest.getNestSubMatrix(*block) for block in ((0, 0), (0, 1), (1, 0)))
        self._rows, self._parts = (kkt := A.getAttr("system")()).rows, nest.getNestISs()[0]
        if not self.inner:
            self._A, self._multiple = A, PETSc.Options(pc.getOptionsPrefix()).getReal("augmented_penalty", 1e8)
        # The penalty need not be exact, so it outlasts a change of step.
        self._set_penalty(self._rows, self.reference(self._rows.comm, abs(A.getDiagonal().array_r), 1))
        self._penalty_matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.axpy(1.0, A, self._overlap)
        self._matrix.setOption(PETSc.Mat.Option.SPD, A.isSymmetricKnown()[1])
        if kkt.coupling is None:
            self.solve = self.inverse(pc, "augmented_", self._matrix)
        else:
            self._bordered = copied_into(kkt.coupling.bordered(kkt, [[self._matrix]]), self._bordered)
            self.solve = padded(self.inverse(pc, "augmented_", self._bordered), self._bordered)

    @derived
    def _set_penalty(self, rows: Rows, diagonal: np.ndarray) -> None:
        """Each row's penalty is a fixed multiple of its own stiffness, whatever the units and the cell's size."""
        A, self.penalty = self._A, vector(rows.comm, self._multiple / Product(squared(self._C))(1 / diagonal))
        weighted = self._C.duplicate(copy=True)
        weighted.diagonalScale(L=self.penalty)
        product = self._Ct.matMult(weighted)
        if not self.inner:
            # The sum has the pattern of the fuller one: A's components may not couple, and slip thins out C.
            fuller = max(A, product, key=lambda matrix: matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
            self._matrix, self._penalty_matrix, self._work = fuller.duplicate(), fuller.duplicate(), A.createVecRight()
            structure = PETSc.Mat.Structure
            self._overlap = structure.SAME_NONZERO_PATTERN if fuller is A else structure.SUBSET_NONZERO_PATTERN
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
        self._rows.remove_released(p.array)
        for vec, pieces in ((b, (f, g)), (x, (u, p))):
            for part, piece in zip(self._parts, pieces, strict=True):
                vec.restoreSubVector(part, piece)
