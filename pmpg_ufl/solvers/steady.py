"""Steady flow by Newton's method, with continuation in the strength of the convection."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations

from ..errors import InputError, SolverError
from ..fields import function_of
from ..forms.constraints import Collocation
from ..forms.fluids import Fluid
from ..forms.problem import FlowProblem, Instant
from ..internals import kept_assembly, kept_matrix
from ..meshes.geometry import diameter
from ..parallel import anywhere, top_speed, total
from ..taping import untapeable
from .adjoint import taped_steady
from .algebra import Product, vector
from .base import DIVERGENCE_TOLERANCE, FlowSolver
from .linear import LinearSolver, reason_name
from .state import Snapshot, State

SMALLEST_INCREMENT = 1e-4


class SteadySolver(FlowSolver):
    """Solves for the steady state, from the guess in `u`. `continuation` lists the Reynolds-number fractions used."""

    steady = True

    def __init__(
        self,
        problem: FlowProblem,
        solver_parameters: Any = None,
        options_prefix: str | None = None,
        divergence_tolerance: float = DIVERGENCE_TOLERANCE,
    ) -> None:
        self._weight = fd.Constant(1.0)
        self.continuation: list[float] = []
        if isinstance(problem, FlowProblem) and problem.motion is not None and problem.motion.bodies:
            raise InputError("A rigid body needs pm.TimeStepper; run_to_steady finds where it comes to rest.")
        super().__init__(problem, solver_parameters, options_prefix, divergence_tolerance)

    def _new_ksp(self) -> PETSc.KSP:
        self.snes = PETSc.SNES().create(self.comm)
        self.snes.setOptionsPrefix(self.options_prefix)
        self.snes.setTolerances(rtol=1e-12, stol=1e-9, max_it=25)
        self.snes.getLineSearch().setType("bt" if isinstance(self.problem.nu, Fluid) else "basic")
        with self._options.inserted_options():
            self.snes.setFromOptions()
        return self.snes.ksp

    def _new_forms(self) -> None:
        residual = self.problem.residual(Instant(convection_weight=self._weight))
        self._residual = kept_assembly(residual)
        self._jacobian = kept_matrix(fd.derivative(residual, self.problem.u))

    def _snapshot(self) -> Snapshot:
        state = State(self.time, self.problem.u.dat.data_ro, p=self._p, reactions=self._reactions)
        if (motion := self.problem.motion) is not None:
            state = replace(state, shift=motion.shift, mesh_velocity=0 * motion.shift, bodies=motion.get_bodies())
        return Snapshot([state])

    @no_annotations
    def compile(self) -> None:
        self._follow_problem()
        self._residual()
        self._linear.set_matrix(self._jacobian())

    def solve(self) -> None:
        """Put the steady state into `u`. If that fails, `u` keeps its value."""
        self._follow_problem()
        if not annotate_tape():
            state = self._solved()
            self._publish(state.u, state.p, state.reactions)
            return
        state, taped = taped_steady(self.problem, self._rows, self._solved, self._transposed)
        self._publish(state.u, state.p, state.reactions)
        self._taped = taped
        self.problem.u.assign(taped[0])

    def _transposed(self) -> tuple[LinearSolver, PETSc.Mat]:
        """The transposed Jacobian about `u`, and the linear solver, which holds it."""
        linear = self._follow_boundary()
        self._weight.assign(1.0)
        linear.kkt.convection = -1.0 * (self.problem.convection is not None)
        transposed = self._jacobian().transpose(PETSc.Mat())
        linear.set_matrix(transposed)
        return linear, transposed

    def _solved(self) -> State:
        problem, motion = self.problem, self.problem.motion
        problem.viscosity_range()
        problem.check_velocity()
        start, shift = self._velocity.copy(), None if motion is None else motion.shift
        try:
            if motion is not None:
                motion.set_velocity(0.0)
                motion.place(motion.target(np.empty(0)))
            self._follow_boundary()
            with self._petsc_errors():
                u, p = self._continue(start.copy(), np.zeros_like(self._rows.weights) if self._p is None else self._p)
                if not self._linear.is_divergence_free(u):
                    self._linear.minimise(self._momentum(u), u, p)
                self._rows.normalise(p)
        except BaseException:
            self._set_velocity(start)
            if motion is not None and shift is not None:
                motion.place(shift)
            raise
        finally:
            problem.rate_floor.assign(0.0)
        held = problem.held
        push = self._momentum(u) + self._linear.kkt.gradient(p).reshape(u.shape)
        return State(self.time, u, p=p, reactions=-held.held_part(push[held.nodes]))

    @untapeable
    def solve_adjoint(self, z: fd.Function) -> fd.Function:
        """Make `z`, keeping its held values, solve the transposed equations about `u`; return its multipliers."""
        self._follow_problem()
        linear, held, values = self._follow_boundary(), self.problem.held, z.dat.data_ro.copy()
        fluxes = linear.kkt.divergence(values)
        if held.enclosed and abs(total(self.comm, fluxes.sum())) > 1e-9 * total(self.comm, abs(fluxes).sum()):
            raise InputError("In a closed domain this force depends on the pressure's free constant. Choose another.")
        q = np.zeros_like(self._rows.weights)
        with self._petsc_errors():
            linear, transposed = self._transposed()
            linear.minimise(Product(transposed)(values), values, q)
        z.dat.data_wo[:] = values
        return function_of(self._rows.space, val=q)

    def _momentum(self, u: np.ndarray) -> np.ndarray:
        self._set_velocity(u)
        return self._residual()

    def _continue(self, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = self.problem.held
        self.continuation = []
        inner = u.copy()
        held.drop_held(inner)
        u[held.nodes] += held.mismatch(u)
        if anywhere(self.comm, inner.any()) and (state := self._newton(1.0, u, p)) is not None:
            return state
        u[:] = 0
        u[held.nodes] = held.values
        state = self._newton(0.0, u, np.zeros_like(p))
        if state is None and isinstance(self.problem.constraint, Collocation):
            raise SolverError(
                f"These collocation points leave no solution ({self._failure}): their rows contradict each other or "
                "the boundary data. Use fewer points, or the Gauss points."
            )
        if state is None:
            raise SolverError(
                f"The steady solve failed even without convection ({self._failure}). Check solver_parameters, "
                "that the data are finite, and that some boundary holds the velocity."
            )
        reached, increment = 0.0, 1.0
        while reached < 1:
            target = min(reached + increment, 1.0)
            attempt = self._newton(target, *state)
            if attempt is not None:
                state, increment, reached = attempt, 2 * (target - reached), target
                continue
            increment = (target - reached) / 3
            if increment < max(SMALLEST_INCREMENT, 0.01 * reached):
                raise SolverError(
                    f"Newton's method found no steady state: continuation stalled at {reached:.2%} of this Reynolds "
                    f"number ({self._failure}). The flow may be unsteady or the mesh too coarse: refine it, or use "
                    "pm.TimeStepper."
                )
        return state

    def _newton(self, weight: float, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The solution with the convection times `weight`, and a fluid that far from Newtonian, or None."""
        linear, kkt, snes, held = self._linear, self._linear.kkt, self.snes, self.problem.held
        self._weight.assign(weight)
        kkt.convection = weight * (self.problem.convection is not None)
        # A fluid starts out as a Newtonian one, whose shear rate never falls below the flow's typical one.
        typical = 10 * top_speed(self.comm, held.values) / diameter(self.problem.mesh) or 1.0
        self.problem.rate_floor.assign(typical * (1e-4**weight - 1e-4))

        def state(x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
            v, q = kkt.unpack(x)
            v = v.copy()
            v[held.nodes] += held.mismatch(v)
            return v, q

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            v, q = state(x)
            kkt.pack(self._momentum(v).reshape(-1) + kkt.gradient(q), kkt.divergence(v), out.array_w)

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            if snes.its > 0:
                self._set_velocity(state(x)[0])
                linear.set_matrix(self._jacobian(), rescale=False)
            self.statistics.factorisations += 1

        self._set_velocity(u)
        operator = linear.set_matrix(self._jacobian())
        x = vector(self.comm, np.concatenate([u.ravel(), p * (kkt.row_size / kkt.stiffness)]))
        snes.setFunction(residual, kkt.new_vector())
        snes.setJacobian(jacobian, kkt.nest, operator)
        given = self._options.parameters
        if "snes_atol" not in given:
            snes.setTolerances(atol=1e-15 * x.norm())
        if "snes_rtol" not in given:
            # A stage on the way is only a starting point for the next.
            snes.setTolerances(rtol=1e-12 if weight == 1 else 0.2)
        if "snes_divergence_tolerance" not in given:
            # On the way, a shorter stage is cheaper than sitting out a rising residual.
            snes.setDivergenceTolerance(1.5 if self.continuation else 1e3)
        with self._options.inserted_options():
            snes.solve(None, x)
        self.statistics.newton_iterations += snes.its
        self.statistics.linear_iterations += snes.getLinearSolveIterations()
        if snes.reason < 0:
            self._failure = reason_name(PETSc.SNES.ConvergedReason, snes.reason)
            return None
        self.continuation.append(weight)
        return state(x)
