"""The base of the package's Python preconditioners."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import OptionsManager

from ...rows.divergence import Rows
from ...support.cholesky import factorisation
from ...support.derived import derived
from ...support.parallel import largest
from .patch import ThinPatch


def forget_failure(pc: PETSc.PC) -> None:
    """Once MUMPS has run out of room for its pivots, PETSc would report that for every later matrix too."""
    if pc.getType() in ("lu", "cholesky") and pc.getFailedReason():
        pc.reset()
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


class Preconditioner:
    """Hands parts of its work to inner PCs."""

    def __init__(self) -> None:
        self.inner: dict[str, PETSc.PC] = {}
        self._reference: np.ndarray | None = None

    def inverse(self, pc: PETSc.PC, prefix: str, matrix: PETSc.Mat) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        """Set up the inner PC whose options follow `prefix`, and return its action."""
        first = prefix not in self.inner
        if first:
            self.inner[prefix] = PETSc.PC().create(pc.comm)
        forget_failure(inner := self.inner[prefix])
        inner.setOperators(matrix)
        if first:
            inner.setOptionsPrefix((pc.getOptionsPrefix() or "") + prefix)
            inner.setFromOptions()
        inner.setUp()
        pc.setFailedReason(inner.getFailedReason())
        return inner.apply

    def factor(self, pc: PETSc.PC, prefix: str, matrix: PETSc.Mat) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        """The same with a new PC, which is a factorisation unless the options say otherwise."""
        self.inner.pop(prefix, None)
        defaults = factorisation(matrix.isSymmetricKnown()[1], matrix.comm.size == 1)
        with OptionsManager(defaults, (pc.getOptionsPrefix() or "") + prefix).inserted_options():
            return self.inverse(pc, prefix, matrix)

    @derived
    def thin_patch(self, system: Callable[[], Any], rows: Rows) -> ThinPatch | None:
        return ThinPatch.of(system())

    def reference(self, comm: MPI.Comm, diagonal: np.ndarray, slack: float) -> np.ndarray:
        """An earlier `diagonal` within a factor of exp(`slack`), or else this one: a source for inexact parts."""
        if self._reference is None or largest(comm, abs(np.log(abs(diagonal / self._reference)))) > slack:
            self._reference = diagonal.copy()
        return self._reference

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for inner in self.inner.values():
            inner.view(viewer)
