"""The preconditioner behind `"direct"`, and the base of the package's Python preconditioners."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from .algebra import squared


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

    def setUp(self, pc: PETSc.PC) -> None:
        nest = pc.getOperators()[1]
        A, self._Ct, self._C = (nest.getNestSubMatrix(*block) for block in ((0, 0), (0, 1), (1, 0)))
        self._parts = nest.getNestISs()[0]
        # Each row's penalty is a fixed multiple of its own stiffness, whatever the units and the cell's size.
        compliance = A.getDiagonal()
        compliance.abs()
        compliance.reciprocal()
        self._G, self._work = self._C.createVecLeft(), self._C.createVecRight()
        squared(self._C).mult(compliance, self._G)
        self._G.reciprocal()
        self._G.scale(PETSc.Options(pc.getOptionsPrefix()).getReal("augmented_penalty", 1e8))

        weighted = self._C.duplicate(copy=True)
        weighted.diagonalScale(L=self._G)
        penalty = self._Ct.matMult(weighted)
        if not self.inner:
            self._matrix = A.duplicate(copy=True)
        else:
            A.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.axpy(1.0, penalty, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._matrix.setOption(PETSc.Mat.Option.SPD, A.isSymmetricKnown()[1])
        for spent in (weighted, penalty):
            spent.destroy()
        self._solve = self.inverse(pc, "augmented_", self._matrix)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        (f, g), (u, p) = ([vec.getSubVector(part) for part in self._parts] for vec in (b, x))
        p.pointwiseMult(self._G, g)
        self._Ct.multAdd(p, f, self._work)
        self._solve(self._work, u)
        self._C.mult(u, p)
        p.axpy(-1.0, g)
        p.pointwiseMult(self._G, p)
        for vec, pieces in ((b, (f, g)), (x, (u, p))):
            for part, piece in zip(self._parts, pieces, strict=True):
                vec.restoreSubVector(part, piece)
