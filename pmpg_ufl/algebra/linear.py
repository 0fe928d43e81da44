"""One constrained quadratic minimisation, refined until the divergence is small enough."""

import weakref
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..meshes.geometry import diameter
from ..rows.divergence import Rows
from ..support.derived import derived
from ..support.errors import LinearFailure, SolverError
from ..support.parallel import largest, largest_size, top_speed, total
from .kkt import KKTSystem
from .matrix_free import MatrixFreeKKT
from .options import Method
from .preconditioners.augmented import AugmentedLagrangian
from .preconditioners.base import forget_failure
from .preconditioners.bordered import Bordered
from .preconditioners.fused import FusedPass
from .statistics import Statistics

MAX_PASSES = 12
TAKE_NESTS = "fieldsplit", "python", "none"
#: More iterations than a loose solve should take.
SLOW = 25
#: With fewer velocity components than this, exact solves cost too little to give them up.
WORTH_LOOSENING = 4000


def reason_name(reasons: Any, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


class LinearSolver:
    """Drives a KSP on the KKT matrix."""

    #: The velocity block as `set_matrix` took it.
    matrix: PETSc.Mat

    def __init__(
        self, kkt: KKTSystem, ksp: PETSc.KSP, method: Method, tolerance: float, statistics: Statistics
    ) -> None:
        self.kkt, self.ksp, self._options, self._statistics = kkt, ksp, (options := method.options), statistics
        self._is_ours = method.may_loosen
        self._rtol, self._given_tolerance = ksp.rtol, tolerance
        self._operator: PETSc.Mat = None
        self._accelerated: PETSc.KSP = None
        self._is_set_up = False
        # Monitors and the like need the KSP to be called, and round-off needs the true divergence.
        given = {key: value for key, value in options.parameters.items() if key.startswith("ksp_")}
        plain = given == {"ksp_type": "preonly"} and tolerance > 1e-12 and ksp.pc.getType() == "python"
        is_coupled = kkt.flow.is_coupled and not kkt.symmetric
        context = ksp.pc.getPythonContext() if plain and not is_coupled else None
        if is_coupled and ksp.pc.getType() not in TAKE_NESTS:
            ksp.setPC(PETSc.PC().createPython(Bordered(ksp.pc), kkt.comm))
        self._augmented = context if isinstance(context, AugmentedLagrangian) else None
        with kkt.flow.at_rest():
            self._tolerance = tolerance / diameter(kkt.flow.mesh)

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, ...]:
        return tuple(self.kkt.new_vector() for _ in range(3))

    @derived
    def _allowed(self, rows: Rows) -> np.ndarray:
        """For a unit speed, the residual that each row may keep, which is never asked to be under its round-off."""
        return np.maximum(self._tolerance * rows.weights, rows.roundoff)

    @derived
    def _fused(self, rows: Rows) -> FusedPass | None:
        return FusedPass.if_possible(self.kkt, self._allowed(rows)) if self._augmented else None

    @property
    def may_loosen(self) -> bool:
        return self._is_ours and self.ksp.rtol == self._rtol and self.kkt.flow.space.dim() >= WORTH_LOOSENING

    @property
    def is_matrix_free(self) -> bool:
        return isinstance(self.kkt, MatrixFreeKKT)

    def takes_operator(self, is_possible: bool) -> bool:
        """Whether `set_matrix` takes a `VelocityOperator`. It needs entries once the user has set another PC."""
        if self.is_matrix_free and not (is_possible and self.ksp.pc.getType() in ("fieldsplit", "none")):
            self.kkt, self._is_ours = KKTSystem(self.kkt.flow, symmetric=True), False
        return self.is_matrix_free

    def set_matrix(
        self,
        rows: Rows,
        matrix: PETSc.Mat,
        sigma: float = 0.0,
        convection: float = 0.0,
        rescale: bool = True,
        coupling: Any = None,
    ) -> None:
        """Take these rows, and a velocity block that holds the mass and the convection with these weights."""
        kkt, pc = self.kkt, self.ksp.pc
        # Under MPI, PETSc frees the matrices that were dropped only when all ranks say so.
        PETSc.garbage_cleanup(kkt.comm)
        self.matrix, kkt.sigma, kkt.convection, kkt.coupling = matrix, sigma, convection, coupling
        # Half of the entries are zeros between components, which an iteration would read again and again.
        kkt.set_matrix(rows, matrix, rescale, prune=kkt.symmetric and pc.getType() == "fieldsplit")
        if pc.getType() in TAKE_NESTS:
            self._operator = kkt.nest
        else:
            self._operator = kkt.monolithic(self._operator)
        kkt.A.setAttr("system", weakref.ref(kkt))
        forget_failure(pc)
        self.ksp.setOperators(kkt.whole, self._operator)
        if pc.getType() == "fieldsplit" and "pc_fieldsplit_schur_precondition" not in self._options.parameters:
            ours = str(self._options.parameters.get("fieldsplit_1_pc_python_type")).endswith("schur.LumpedMass")
            ours = ours and self._options.parameters["fieldsplit_1_pc_type"] == "python"
            schur = kkt.schur_layout if ours else kkt.lumped_schur
            schur.stateIncrease()
            pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
            schur.setAttr("system", weakref.ref(kkt))
        self._is_set_up = False

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, enough: float) -> None:
        """Solve to the KSP's own tolerance, or only to `enough` if that is looser."""
        rtol = ksp.rtol
        ksp.rtol = max(rtol, enough)
        # Inner solvers read their options when they are first used.
        with nullcontext() if self._is_set_up else self._options.inserted_options():
            ksp.solve(b, x)
        ksp.rtol, self._is_set_up = rtol, True
        self._statistics.linear_iterations += ksp.its
        if ksp.reason < 0 and not (
            ksp is self._accelerated and ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        ):
            raise LinearFailure(
                f"The linear solve failed with {reason_name(PETSc.KSP.ConvergedReason, ksp.reason)} after {ksp.its} "
                "iterations. Check solver_parameters, and that every added term is convex."
            )

    def _accelerate(self) -> PETSc.KSP:
        """GMRES round the same preconditioner, for meshes on which plain repetition is slow."""
        if self.ksp.getType() != "preonly":
            return self.ksp
        if self._accelerated is None:
            self._accelerated = PETSc.KSP().create(self.ksp.comm)
            self._accelerated.setType("fgmres")
            self._accelerated.setPC(self.ksp.pc)
            self._accelerated.setTolerances(rtol=1e-5, max_it=30)
        return self._accelerated

    def is_divergence_free(self, rows: Rows, u: np.ndarray, slack: float = 1.0) -> bool:
        return largest(rows.comm, abs(rows.divergence(u)) / self._allowed(rows)) <= slack * top_speed(rows.comm, u)

    def solve(self, force: np.ndarray, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u, with no constrained part, and the p for which A u + Cᵀ p = `force` and C u = `source`."""
        kkt, (b, x, r) = self.kkt, self._vectors
        kkt.pack(force, source, b.array_w)
        size, whole = b.norm(), kkt.new_vector()
        for passes in range(MAX_PASSES):
            if b.norm() <= 1e-11 * size:
                break
            self._solve(self._accelerate() if passes > 1 else self.ksp, b, x, 0.0)
            whole.axpy(1.0, x)
            kkt.whole.mult(x, r)
            b.axpy(-1.0, r)
        if not b.norm() <= 1e-8 * size:
            raise SolverError(f"The adjoint solve stalled at a relative residual of {b.norm() / size:.2g}.")
        u, p = kkt.unpack(whole)
        return u.copy(), p

    def _factored(self) -> AugmentedLagrangian | None:
        """The preconditioner with its factor of the present matrix. If there is none, the KSP is left to say why."""
        if not self._is_set_up:
            with self._options.inserted_options():
                self.ksp.setUp()
            if self.ksp.pc.getFailedReason():
                return None
            self._is_set_up = True
        return self._augmented

    def _is_share(self, excess: float, share: float, change: np.ndarray) -> bool:
        """Whether the divergence that is left, across the whole domain, is a small part of the velocity's `change`."""
        return bool(share) and excess * self._given_tolerance <= 0.1 * share * largest_size(self.kkt.comm, change)

    def _over_residual(self, u: np.ndarray) -> float:
        """The norm of `u` over that of the packed residual."""
        return total(self.kkt.comm, np.vdot(u, u)) ** 0.5 / (self._vectors[0].norm() or 1)

    def _loosely(self, u: np.ndarray, p: np.ndarray, share: float) -> None:
        """Reduce the packed residual to this share, and to a small part of `u`, but not to under its round-off."""
        kkt, (b, x, r) = self.kkt, self._vectors
        size = self._over_residual(u)
        enough = max(min(share, 1e-5 * size), min(1e-15 * size, 0.5))
        for _ in range(2):
            self._solve(self.ksp, b, x, enough)
            du, dp = kkt.unpack(x)
            u -= du
            p -= dp
            if self.ksp.its <= SLOW or enough < 1e-3:
                break
            # With a poor preconditioner a small residual says little about the error.
            kkt.whole.mult(x, r)
            b.axpy(-1.0, r)
        kkt.rows.normalise(p)

    def minimise(self, gradient: np.ndarray, u: np.ndarray, p: np.ndarray, share: float = 0.0) -> None:
        """Move `u`, which meets the boundary conditions and has this gradient, and `p` to the optimum, in place.

        A `share` of the residual may stay.
        """
        kkt, rows, speed = self.kkt, self.kkt.rows, 0.0
        fused = self._fused(rows)
        for _ in range(3):
            if fused is None or (augmented := self._factored()) is None:
                break
            self._statistics.linear_iterations += 1
            excess = fused(augmented, gradient, u, p)
            if excess <= max(speed, largest_size(kkt.comm, u)) or self._is_share(excess, share, fused.change.array_r):
                rows.normalise(p)
                return
            gradient = gradient.reshape(-1) + kkt.stiffness * (kkt.A @ fused.change).array_r
            speed = max(speed, 1e-4 * fused.change.norm(PETSc.NormType.INFINITY))
        ksp, allowed, previous, (b, x, r) = self.ksp, self._allowed(rows), np.inf, self._vectors
        kkt.pack(gradient.reshape(-1) + rows.gradient(p), rows.divergence(u), b.array_w)
        if share and self.is_matrix_free:
            self._loosely(u, p, share)
            return
        # A flow that is brought to rest has no speed of its own to judge the divergence by.
        speed = max(speed, top_speed(kkt.comm, u))
        # Near a steady state the guess is so good that the KSP's tolerance would ask for less than round-off.
        floor = min(1e-16 * self._over_residual(u), 0.01) if self._is_ours and self.is_matrix_free else 0.0
        for passes in range(MAX_PASSES):
            self._solve(ksp, b, x, max(0.01 * speed / previous, floor))
            du, dp = kkt.unpack(x)
            u -= du
            p -= dp
            if passes == 0:
                speed = max(speed, top_speed(kkt.comm, u), 1e-4 * b.norm(PETSc.NormType.INFINITY))
            divergence = rows.divergence(u)
            excess = largest(kkt.comm, abs(divergence) / allowed)
            if excess <= speed or not np.isfinite(excess) or self._is_share(excess, share, du):
                break
            if excess > 0.1 * previous:
                if largest(kkt.comm, abs(divergence) / rows.roundoff) < 1e3 * speed:
                    break
                ksp = self._accelerate()
            previous = excess
            kkt.whole.mult(x, r)
            b.axpy(-1.0, r)
            kkt.pack_divergence(divergence, b.array)
        else:
            worst = largest(kkt.comm, abs(divergence) / rows.weights)
            raise SolverError(
                f"The constraints cannot be met: |div u| stays at {worst:.3g}. Either the divergence constraints "
                "contradict each other or the boundary data (as in a closed part of the mesh with a net inflow), or "
                "solver_parameters do not solve the system."
            )
        rows.normalise(p)
