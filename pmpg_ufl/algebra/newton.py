"""Newton's method on the steady equations."""

import weakref
from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..elements.shapes import cell_edges
from ..forms.fluids import Fluid
from ..forms.terms import Instant
from ..rows.divergence import Rows
from ..support.derived import derived
from ..support.errors import InputError, NewtonFailure
from ..support.internals import kept_matrix
from ..support.parallel import total
from ..support.sparse import Product, vector
from .free_modes import allowed_motions, is_unresisted
from .linear import LinearSolver, reason_name
from .low_rank import Driven, LowRank
from .scalars.elimination import Elimination, Inertia
from .scalars.jacobian import Coupling
from .system import System


class PseudoStep(NamedTuple):
    """Adds the inertia of an implicit Euler step, of size 1 / `sigma` from the velocity `start`.

    It also adds a viscosity of `speed` times the cell's length, which is far less across a thin cell than along it.
    """

    sigma: float
    start: np.ndarray
    speed: float
    #: Those at the start, if the flow depends on them.
    scalars: np.ndarray | None = None


def _restoring_scalars(solve: Callable[..., Any]) -> Callable[..., Any]:
    """After a failure the caller tries again, from the scalars that it had."""

    @wraps(solve)
    def restoring(newton: "Newton", *arguments: Any, **options: Any) -> Any:
        scalars = newton.flow.scalars.read() if newton.flow.is_coupled else None
        try:
            return solve(newton, *arguments, **options)
        except NewtonFailure:
            if scalars is not None:
                newton.flow.scalars.set(scalars)
            raise

    return restoring


class Newton(System):
    """The forms read the user's `u`, so every call overwrites it."""

    def _new_ksp(self) -> PETSc.KSP:
        self.snes = PETSc.SNES().create(self.flow.comm)
        self.snes.setOptionsPrefix(self._options.options_prefix)
        self.snes.setTolerances(rtol=1e-12, stol=1e-9, max_it=25)
        self.snes.getLineSearch().setType("bt" if isinstance(self.flow.nu, Fluid) else "basic")
        with self._options.inserted_options():
            self.snes.setFromOptions()
        if (self.flow.outlets or self.flow.drive) and self.snes.getType() != "newtonls":
            raise InputError("A pm.Windkessel or a pm.FlowRate needs the snes_type 'newtonls', which is the default.")
        return self.snes.ksp

    @cached_property
    def _weight(self) -> fd.Constant:
        return fd.Constant(1.0)

    @cached_property
    def _compiled(self) -> Callable[[bool, str], Callable[[], Any]]:
        flow, weight, statistics = self.flow, self._weight, self.statistics

        @cache
        def compiled(backflow: bool, part: str) -> Callable[[], Any]:
            form = flow.residual(Instant(convection_weight=weight, reduced=True, backflow=backflow))
            if part == "coupling":
                return self.elimination.coupler(form)
            return kept_matrix(fd.derivative(form, flow.u)) if part == "jacobian" else statistics.compiled(part, form)

        return compiled

    def _assembled(self, u: np.ndarray, weight: float, part: str) -> Any:
        """The "residual", its "jacobian" or its "coupling" to the scalars, with the convection times `weight`."""
        self.flow.set_velocity(u)
        self._weight.assign(weight)
        return self._compiled(weight > 0 and self.flow.has_backflow(weight * u), part)()

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(weakref.proxy(self), self._weight, tolerance=1e-11)

    def solve_scalars(self, u: np.ndarray, weight: float = 1.0, step: PseudoStep | None = None) -> np.ndarray:
        """Give the scalars their values for this velocity, and return those."""
        self.flow.set_velocity(u)
        self._weight.assign(weight)
        self.elimination.follow(step and Inertia(step.sigma, -step.sigma * np.asarray(step.scalars)))
        return self.elimination.solve()

    def jacobian(self, u: np.ndarray) -> PETSc.Mat:
        """The residual's derivative by the velocity alone, which the next one overwrites."""
        return self._assembled(u, 1.0, "jacobian")

    def coupling(self, u: np.ndarray, weight: float = 1.0) -> Coupling:
        """The scalars' blocks of the Jacobian, after `solve_scalars`."""
        return self._assembled(u, weight, "coupling")

    @derived
    def _pseudo_matrices(self, shape: np.ndarray | None) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The two terms of a `PseudoStep`, with unit weights."""
        flow = self.flow
        v, w = fd.TrialFunction(flow.space), fd.TestFunction(flow.space)
        J = cell_edges(flow.mesh)
        diffusion = fd.inner(fd.grad(v) * J, fd.grad(w) * J) / fd.sqrt(fd.inner(J, J))
        return kept_matrix(fd.inner(v, w) * flow.dx)(), kept_matrix(diffusion * flow.dx)()

    @derived
    def _motions(self, shape: np.ndarray | None) -> np.ndarray:
        return allowed_motions(self.flow)

    def is_undetermined(self) -> bool:
        """Whether a rigid motion may be added to the flow, as neither a wall nor a drag resists it."""
        if not len(motions := self._motions(self.flow.conditions.shape)):
            return False
        # In motion, so that a drag which grows faster than the speed counts too.
        product = Product(matrix := self._assembled(motions.sum(axis=0), 0.0, "jacobian"))
        responses = np.array([product(motion).copy() for motion in motions])
        if self.flow.outlets is not None:
            left, right = self.flow.outlet_terms(self.flow.outlets.law())
            responses += total(self.flow.comm, motions.reshape(responses.shape) @ right.T) @ left
        return is_unresisted(
            self.flow, motions, responses, total(self.flow.comm, abs(matrix.getDiagonal().array_r).sum())
        )

    def momentum(self, u: np.ndarray, weight: float = 1.0, step: PseudoStep | None = None) -> np.ndarray:
        """The residual without the pressure, with the convection times `weight`. Only the scalars feel the `step`."""
        if self.flow.is_coupled:
            self.solve_scalars(u, weight, step)
        if (outlets := self.flow.outlets) is not None:
            outlets.follow(outlets.law(), u)
        return self._assembled(u, weight, "residual")

    def dense_part(self, linear: LinearSolver, transposed: bool = False) -> LowRank | None:
        """What the outlets add to the Jacobian that `linear` holds."""
        if self.flow.outlets is None:
            return None
        left, right = self.flow.outlet_terms(self.flow.outlets.law())
        return LowRank(linear, right, left) if transposed else LowRank(linear, left, right)

    def driven(self, linear: LinearSolver, dense: LowRank | None) -> Driven | None:
        return None if self.flow.drive is None else Driven(self.flow.drive, linear, dense)

    def linearised(
        self,
        rows: Rows,
        u: np.ndarray,
        weight: float = 1.0,
        transposed: bool = False,
        rescale: bool = True,
        step: PseudoStep | None = None,
    ) -> tuple[LinearSolver, PETSc.Mat]:
        """The linear solver with the Jacobian at `u` and the terms of any `step`, and that matrix."""
        coupling = None
        if self.flow.is_coupled:
            self.solve_scalars(u, weight, step)
            coupling = self.coupling(u, weight).transposed() if transposed else self.coupling(u, weight)
        matrix = self._assembled(u, weight, "jacobian")
        matrix = matrix.transpose(PETSc.Mat()) if transposed else matrix
        if step:
            terms = self._pseudo_matrices(self.flow.conditions.shape)
            for factor, term in zip((step.sigma, step.speed), terms, strict=True):
                matrix.axpy(factor, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        convection = (-weight if transposed else weight) * (self.flow.convection is not None)
        linear = self.linear_solver(rows.released)
        linear.set_matrix(rows, matrix, convection=convection, rescale=rescale, coupling=coupling)
        return linear, matrix

    @_restoring_scalars
    def solve(
        self,
        rows: Rows,
        values: np.ndarray,
        guess: tuple[np.ndarray, np.ndarray],
        weight: float,
        patient: bool,
        step: PseudoStep | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The velocity and multipliers with the convection times `weight`. A `patient` solve lets the residual rise."""
        conditions, drive = self.flow.conditions, self.flow.drive
        linear = self.linearised(rows, guess[0], weight, step=step)[0]
        kkt, snes = linear.kkt, self.snes
        if drive is not None:
            # The constraint is linear, so it holds from here on, and the residual can do without it.
            guess = guess[0].copy(), guess[1].copy()
            Driven(drive, linear, self.dense_part(linear)).hold(*guess, drive.target())

        def unpacked(x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
            u, p = kkt.unpack(x)
            u = u.copy()
            u[conditions.nodes] += conditions.mismatch(u, values)
            return u, p

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            u, p = unpacked(x)
            try:
                momentum = self.momentum(u, weight, step).reshape(-1) + rows.gradient(p)
            except NewtonFailure:
                # PETSc's own way to end the iteration.
                return out.set(np.nan)
            if step:
                mass, diffusion = self._pseudo_matrices(conditions.shape)
                momentum += step.sigma * Product(mass).of_difference(u, step.start) + step.speed * Product(diffusion)(u)
            if drive is not None:
                momentum -= drive.balancing(momentum) * drive.load.ravel()
            kkt.pack(momentum, rows.divergence(u), out.array_w)

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            if snes.its > 0:
                self.linearised(rows, unpacked(x)[0], weight, rescale=False, step=step)
            self.statistics.factorisations += 1

        def packed(u: np.ndarray, p: np.ndarray) -> PETSc.Vec:
            return vector(kkt.comm, np.concatenate([u.ravel(), p * (kkt.row_size / kkt.stiffness)]))

        def complete(_: PETSc.Vec, direction: PETSc.Vec) -> bool:
            if (dense := self.dense_part(linear)) is not None:
                direction.axpy(1.0, packed(*dense.correction(kkt.unpack(direction)[0])))
            if (driven := self.driven(linear, dense)) is not None:
                du, dp = (part.copy() for part in kkt.unpack(direction))
                driven.hold(du, dp, 0.0)
                packed(du, dp).copy(direction)
            return True

        x = packed(*guess)
        if self.flow.outlets or drive:
            snes.setLineSearchPreCheck(complete)
        snes.setFunction(residual, kkt.new_vector())
        snes.setJacobian(jacobian, *linear.ksp.getOperators())
        given = self._options.parameters
        size = x.norm()
        if self.flow.is_coupled and self.flow.hydrostatics is not None:
            # A stratified fluid may be at rest, and then its weight sets the residual's round-off.
            size += 30 * self.flow.hydrostatics.size() * kkt.row_size / kkt.stiffness * x.size**0.5
        if "snes_atol" not in given:
            snes.setTolerances(atol=1e-15 * size)
        if "snes_rtol" not in given:
            # A stage on the way is only a starting point for the next.
            snes.setTolerances(rtol=1e-12 if weight == 1 and not step else 0.2)
        if "snes_divergence_tolerance" not in given:
            snes.setDivergenceTolerance(1e3 if patient else 1.5)
        atol = linear.ksp.atol
        if "ksp_atol" not in given:
            # A share of a residual that is near round-off cannot be reached.
            linear.ksp.atol = 5e-16 * x.norm()
        try:
            with self._options.inserted_options():
                snes.solve(None, x)
        finally:
            linear.ksp.atol = atol
        self.statistics.newton_iterations += snes.its
        self.statistics.linear_iterations += snes.getLinearSolveIterations()
        if snes.reason < 0:
            raise NewtonFailure(reason_name(PETSc.SNES.ConvergedReason, snes.reason))
        return unpacked(x)
