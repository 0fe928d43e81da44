"""Solving with a matrix of the scalars, some of whose values are given."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ...support.cholesky import factorisation
from ...support.errors import LinearFailure
from ...support.sparse import with_symmetric_pattern
from ..linear import reason_name
from ..system import System

PREFIX = "scalar_"
#: A factor of an earlier matrix is kept for as long as it needs no more iterations than this.
OUTDATED = 12


def _defaults(is_factored: bool, symmetric: bool, serial: bool, is_stiff: Callable[[], bool]) -> dict[str, Any]:
    if is_factored:
        return factorisation(symmetric, serial, pivots=False)
    if symmetric:
        return {"pc_type": "gamg" if is_stiff() else "jacobi"}
    return {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1, "sub_pc_factor_mat_ordering_type": "rcm"}


class ScalarSolver:
    """The rows and columns of the `given` owned entries are replaced by those of the identity.

    `is_stiff` says whether diffusion outweighs the mass in a symmetric matrix.
    """

    def __init__(
        self, system: System, matrix: PETSc.Mat, given: np.ndarray, symmetric: bool, is_stiff: Callable[[], bool] = bool
    ) -> None:
        flow, options = system.flow, system.method.options
        self._given, self._symmetric = given, symmetric
        chosen = {
            key.removeprefix(PREFIX): value for key, value in options.parameters.items() if key.startswith(PREFIX)
        }
        # One scalar's LU is far smaller than the velocity's factor, and convection may defeat an incomplete one.
        is_factored = flow.mesh.geometric_dimension == 2 or system.method.preset == "direct"
        is_factored |= not symmetric and matrix.size[0] < 100_000
        defaults = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-12, "ksp_atol": 0, "ksp_max_it": 2000}
        defaults |= {"ksp_gmres_restart": 200} if not symmetric else {}
        if "pc_type" not in chosen:
            defaults |= _defaults(is_factored, symmetric, flow.comm.size == 1, is_stiff)
        self._options = OptionsManager(defaults | chosen, options.options_prefix + PREFIX)
        self._is_factored, self._may_loosen = is_factored and not chosen, not is_factored and not chosen
        self.ksp, self.matrix = PETSc.KSP().create(flow.comm), self._constrained(matrix)
        self._x, self._b = self.matrix.createVecs()
        self._solution = self._x.array
        self.ksp.setOperators(self.matrix)
        self._options.set_from_options(self.ksp)
        self._is_set_up = self.is_exact = False

    def _constrained(self, matrix: PETSc.Mat) -> PETSc.Mat:
        matrix = matrix.duplicate(copy=True) if self._symmetric else with_symmetric_pattern(matrix)
        rows = (self._given + matrix.owner_range[0]).astype(PETSc.IntType)
        diagonal = matrix.getDiagonal()
        matrix.zeroRowsColumns(rows, 1.0)
        # Their own entries keep the matrix's scale, in any units.
        diagonal.array[self._given] = abs(diagonal.array_r[self._given]) + (diagonal.array_r[self._given] == 0)
        matrix.setDiagonal(diagonal)
        matrix.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        return matrix

    def update(self, matrix: PETSc.Mat, is_close: bool) -> None:
        """Take another matrix of the same pattern. If it `is_close` to the last, that one's factor may serve it."""
        (new := self._constrained(matrix)).copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        new.destroy()
        self.matrix.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        self.is_exact, self._is_set_up = False, is_close and self._is_factored and self._is_set_up
        self.ksp.pc.setReusePreconditioner(self._is_set_up)

    def __call__(self, source: np.ndarray, share: float = 0.0) -> np.ndarray:
        """The solution, as a new array that is zero at the given entries. It may leave a `share` of the residual."""
        ksp, entries = self.ksp, self._b.array_w
        entries[:] = source
        entries[self._given] = 0
        with nullcontext() if self._is_set_up else self._options.inserted_options():
            if not self._is_set_up:
                ksp.setUp()
                self._is_set_up, self.is_exact = True, self._is_factored and not ksp.pc.getFailedReason()
            if self.is_exact:
                ksp.pc.apply(self._b, self._x)
            else:
                self._iterate(share * self._may_loosen)
        return self._solution.copy()

    def _iterate(self, share: float) -> None:
        ksp, rtol = self.ksp, self.ksp.rtol
        ksp.rtol = max(rtol, share)
        ksp.solve(self._b, self._x)
        ksp.rtol, reason = rtol, ksp.reason
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            self._x.set(np.nan)
        elif reason < 0:
            raise LinearFailure(
                f"The linear solve of a scalar failed with {reason_name(PETSc.KSP.ConvergedReason, reason)} after "
                f"{ksp.its} iterations. Check its data, or pass {{'{PREFIX}pc_type': 'lu'}} in solver_parameters."
            )
        if self._is_factored and ksp.its > OUTDATED:
            ksp.pc.setReusePreconditioner(False)
            self._is_set_up = False
