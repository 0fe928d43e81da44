"""The discrete system of one formulation: its rows, and the linear solver that suits them."""

from firedrake.petsc import PETSc

from ..forms.formulation import Formulation
from ..rows.divergence import Divergence
from ..rows.release import ReleasedCells
from ..support.derived import derived, latest
from .kkt import KKTSystem
from .linear import LinearSolver
from .matrix_free import MatrixFreeKKT
from .options import Method, petsc_errors
from .statistics import Statistics


class System:
    def __init__(
        self,
        flow: Formulation,
        divergence: Divergence,
        method: Method,
        tolerance: float,
        statistics: Statistics,
    ) -> None:
        self.flow, self.divergence, self.statistics = flow, divergence, statistics
        self.method, self._options, self._tolerance = method, method.options, tolerance

    @derived
    def linear_solver(self, released: ReleasedCells) -> LinearSolver:
        """Other releases give the matrices another pattern, which a preconditioner cannot take up."""
        with petsc_errors():
            ksp = self._new_ksp()
        kkt = (MatrixFreeKKT if self.method.is_matrix_free else KKTSystem)(self.flow, self.method.symmetric)
        return LinearSolver(kkt, ksp, self.method, self._tolerance, self.statistics)

    @property
    def latest(self) -> LinearSolver | None:
        return latest(self.linear_solver)

    @property
    def may_loosen(self) -> bool:
        """Whether the user has left it to the solver how far to solve."""
        return self.latest is not None and self.latest.may_loosen

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.flow.comm)
        ksp.setOptionsPrefix(self._options.options_prefix)
        with self._options.inserted_options():
            ksp.setFromOptions()
        return ksp
