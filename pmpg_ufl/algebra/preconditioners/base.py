"""The base of the package's Python preconditioners."""

from collections.abc import Callable

from firedrake.petsc import PETSc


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
