"""One constrained quadratic minimisation, refined until the divergence is small enough."""

import weakref
from contextlib import nullcontext
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..errors import SolverError
from ..meshes.geometry import diameter
from ..parallel import largest, top_speed
from .algebra import Product, squared
from .fused import FusedPass
from .kkt import KKTSystem
from .preconditioners import AugmentedLagrangian

MAX_PASSES = 12


def reason_name(reasons: Any, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


class LinearSolver:
    """Drives a KSP on the KKT matrix."""

    def __init__(self, kkt: KKTSystem, ksp: PETSc.KSP, options: OptionsManager, tolerance: float, mesh: Any) -> None:
        self.kkt, self.ksp, self._options = kkt, ksp, options
        self._b, self._x, self._r = (kkt.new_vector() for _ in range(3))
        self._operator: PETSc.Mat = None
        self._accelerated: PETSc.KSP = None
        self._fresh = True
        # Monitors and the like need the KSP to be called, and round-off needs the true divergence.
        given = {key: value for key, value in options.parameters.items() if key.startswith("ksp_")}
        plain = given == {"ksp_type": "preonly"} and tolerance > 1e-12 and ksp.pc.getType() == "python"
        augmented = plain and isinstance(ksp.pc.getPythonContext(), AugmentedLagrangian)
        self._fused = FusedPass.if_possible(kkt) if augmented else None
        # For a unit speed: the residual that each row may keep, which is never asked to be under its round-off.
        self._roundoff = 4 * np.finfo(float).eps * np.sqrt(Product(squared(kkt.rows.matrix))(np.ones(kkt.size)))
        self._tolerance = tolerance / diameter(mesh)
        self._allowed = np.maximum(self._tolerance * kkt.rows.weights, self._roundoff)
        self.iterations = 0

    def follow_mesh(self) -> None:
        self.kkt.follow_mesh()
        self._allowed = np.maximum(self._tolerance * self.kkt.rows.weights, self._roundoff)
        if self._fused is not None:
            self._fused.follow_mesh()

    def set_matrix(self, matrix: PETSc.Mat, rescale: bool = True) -> PETSc.Mat:
        """Take a new velocity block, and return the matrix that the preconditioner is built from."""
        kkt, pc = self.kkt, self.ksp.pc
        # Half of the entries are zeros between components, which an iteration would read again and again.
        kkt.set_matrix(matrix, rescale, prune=kkt.sigma > 0 and pc.getType() == "fieldsplit")
        if pc.getType() in ("fieldsplit", "python", "none"):
            self._operator = kkt.nest
        else:
            self._operator = kkt.monolithic(self._operator)
        kkt.A.setAttr("system", weakref.ref(kkt))
        self.ksp.setOperators(kkt.nest, self._operator)
        if pc.getType() == "fieldsplit" and "pc_fieldsplit_schur_precondition" not in self._options.parameters:
            ours = str(self._options.parameters.get("fieldsplit_1_pc_python_type")).endswith("schur.LumpedMass")
            ours = ours and self._options.parameters["fieldsplit_1_pc_type"] == "python"
            schur = kkt.schur_layout if ours else kkt.lumped_schur
            schur.stateIncrease()
            pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
            schur.setAttr("system", weakref.ref(kkt))
        self._fresh = True
        return self._operator

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, enough: float) -> None:
        """Solve to the KSP's own tolerance, or only to `enough` if that is looser."""
        rtol = ksp.rtol
        ksp.rtol = max(rtol, enough)
        # Inner solvers read their options when they are first used.
        with self._options.inserted_options() if self._fresh else nullcontext():
            ksp.solve(b, x)
        ksp.rtol, self._fresh = rtol, False
        self.iterations += ksp.its
        if ksp.reason < 0 and not (
            ksp is self._accelerated and ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        ):
            raise SolverError(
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

    def is_divergence_free(self, u: np.ndarray, slack: float = 1.0) -> bool:
        comm = self.kkt.comm
        return largest(comm, abs(self.kkt.divergence(u)) / self._allowed) <= slack * top_speed(comm, u)

    def solve(self, force: np.ndarray, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u, with no held part, and the p for which A u + Cᵀ p = `force` and C u = `source`."""
        kkt, b, x, r = self.kkt, self._b, self._x, self._r
        kkt.pack(force, source, b.array_w)
        size, whole = b.norm(), kkt.new_vector()
        for passes in range(MAX_PASSES):
            if b.norm() <= 1e-11 * size:
                break
            self._solve(self._accelerate() if passes > 1 else self.ksp, b, x, 0.0)
            whole.axpy(1.0, x)
            kkt.nest.mult(x, r)
            b.axpy(-1.0, r)
        if not b.norm() <= 1e-8 * size:
            raise SolverError(f"The adjoint solve stalled at a relative residual of {b.norm() / size:.2g}.")
        u, p = kkt.unpack(whole)
        return u.copy(), p

    def _factored(self, fused: FusedPass) -> bool:
        """Factor a new matrix. If that fails, the KSP is left to say why."""
        if self._fresh:
            with self._options.inserted_options():
                self.ksp.setUp()
            if self.ksp.pc.getFailedReason():
                return False
            fused.follow(self.ksp.pc.getPythonContext())
            self._fresh = False
        return True

    def minimise(self, gradient: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        """Move `u`, which meets the boundary conditions and has this gradient, and `p` to the optimum, in place."""
        kkt, b, x, r = self.kkt, self._b, self._x, self._r
        speed, ksp, previous = 0.0, self.ksp, np.inf
        for _ in range(3):
            if self._fused is None or not self._factored(self._fused):
                break
            self.iterations += 1
            if (abs(self._fused(gradient, u, p)) <= max(speed, abs(u).max()) * self._allowed).all():
                kkt.rows.normalise(p)
                return
            gradient = gradient.reshape(-1) + kkt.stiffness * (kkt.A @ self._fused.change).array_r
            speed = max(speed, 1e-4 * self._fused.change.norm(PETSc.NormType.INFINITY))
        kkt.pack(gradient.reshape(-1) + kkt.gradient(p), kkt.divergence(u), b.array_w)
        # A flow that is brought to rest has no speed of its own to judge the divergence by.
        speed = max(speed, top_speed(kkt.comm, u))
        for passes in range(MAX_PASSES):
            self._solve(ksp, b, x, 0.01 * speed / previous)
            du, dp = kkt.unpack(x)
            u -= du
            p -= dp
            if passes == 0:
                speed = max(speed, top_speed(kkt.comm, u), 1e-4 * b.norm(PETSc.NormType.INFINITY))
            divergence = kkt.divergence(u)
            excess = largest(kkt.comm, abs(divergence) / self._allowed)
            if excess <= speed or not np.isfinite(excess):
                break
            if excess > 0.1 * previous:
                if largest(kkt.comm, abs(divergence) / self._roundoff) < 1e3 * speed:
                    break
                ksp = self._accelerate()
            previous = excess
            kkt.nest.mult(x, r)
            b.axpy(-1.0, r)
            b.array[kkt.size :] = divergence / kkt.row_size
        else:
            worst = largest(kkt.comm, abs(divergence) / kkt.rows.weights)
            raise SolverError(
                f"The constraints cannot be met: |div u| stays at {worst:.3g}. Either the rows contradict each other "
                "or the boundary data (as in a closed part of the mesh with a net inflow), or solver_parameters "
                "do not solve the system."
            )
        kkt.rows.normalise(p)
