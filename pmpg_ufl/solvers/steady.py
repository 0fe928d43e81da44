"""Steady flow by Newton's method, with continuation in the strength of the convection, or else in pseudo-time."""

from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations

from ..adjoint.block import TapedData
from ..adjoint.solves import SteadyBlock
from ..algebra.newton import Newton, PseudoStep
from ..algebra.options import petsc_errors
from ..forms.constraints import Collocation
from ..forms.problem import FlowProblem
from ..meshes.geometry import diameter
from ..rows.divergence import Rows
from ..stepping.state import RunState, State
from ..support.errors import InputError, NewtonFailure, SolverError
from ..support.fields import function_of
from ..support.parallel import anywhere, top_speed, total
from ..support.sparse import Product
from ..support.taping import untapeable
from .base import DIVERGENCE_TOLERANCE, FlowSolver
from .result import Result

SMALLEST_INCREMENT = 1e-4
MAX_PSEUDO_STEPS = 150
MAX_REFITS = 6
#: That of the first stage with convection, if the flow depends on scalars.
FIRST_PECLET = 300
#: A velocity and its multipliers.
Iterate = tuple[np.ndarray, np.ndarray]


class SteadySolver(FlowSolver):
    """A solver for the steady state of a flow, by Newton's method.

    It starts from the guess in `u` and in any scalars. From rest, or if that fails, it solves the Stokes problem and
    raises the Reynolds number in stages. If those stall, it takes implicit steps in pseudo-time. Forces, the pressure
    and checkpoints come from the methods of `FlowSolver`.

    Parameters
    ----------
    problem
        The `FlowProblem`. You may edit it, or move its mesh, between solves.
    solver_parameters
        The linear solver. "direct" factors the matrix, and "fieldsplit" iterates in far less memory. By default the
        solver chooses. A dict of PETSc options adjusts its entry "preset", or stands alone if it has a "pc_type" and no
        "preset".
    options_prefix
        The prefix of this solver's PETSc options on the command line.
    divergence_tolerance
        The largest |div u| that may be left at the constrained points, in units of the top speed divided by the size of
        the domain. Zero asks for round-off.

    Attributes
    ----------
    continuation : list of float
        The fractions of the Reynolds number that the last solve passed through.

    Raises
    ------
    InputError
        If the options cannot be used, or the problem has a `RigidBody`.

    Examples
    --------
    >>> result = pm.SteadySolver(problem, solver_parameters="direct").solve()
    >>> print(f"{result.force('wall')[0]:.3f}")
    2.400
    """

    steady, _system_type = True, Newton

    def __init__(
        self,
        problem: FlowProblem,
        solver_parameters: Any = None,
        options_prefix: str | None = None,
        divergence_tolerance: Any = DIVERGENCE_TOLERANCE,
    ) -> None:
        self.continuation: list[float] = []
        if isinstance(problem, FlowProblem) and problem.motion is not None and problem.motion.bodies:
            raise InputError("A rigid body needs pm.TimeStepper. Its run_to_steady finds where the body comes to rest.")
        super().__init__(problem, solver_parameters, options_prefix, divergence_tolerance)

    def __repr__(self) -> str:
        state = f"solved, after {self.statistics.newton_iterations} Newton iteration(s)"
        return f"<SteadySolver: {state if self.has_solution else 'not solved yet'}; {self._size()}>"

    def solve(self) -> Result:
        """Find the steady state, and write it into `u` and into any scalars.

        Returns
        -------
        Result

        Raises
        ------
        SolverError
            If no steady state is found. `u` then keeps its value.
        InputError
            If the steady state is undetermined, because the fluid may slide or spin as a whole.
        """
        newton = self._present_system()
        block = SteadyBlock(TapedData(newton.flow), newton, self._steady_state) if annotate_tape() else None
        state, rows = self._steady_state(newton)
        if block is not None:
            block.tape(state, rows)
        return self._publish(newton.flow, RunState([state], rows), block and block.finish([]))

    @no_annotations
    def _steady_state(self, newton: Newton, refit: bool = True) -> tuple[State, Rows]:
        """The user's objects end up with it, or else as they were. Unless it may `refit`, the `Scales` stay."""
        flow, domain, conditions = newton.flow, self._domain(newton.flow), newton.flow.conditions
        good = domain.read()
        flow.set_time(good.t)
        flow.viscosity_range()
        if not flow.scalars.diffusivity_range()[0]:
            raise InputError("A steady scalar needs a positive diffusivity. Give it one, or use pm.TimeStepper.")
        if flow.drive is not None:
            # After a failure the forms keep the last solve's force.
            good = good._replace(push=float(flow.drive.push))
        try:
            start, values = domain.placed(good, None), conditions.values()
            rows = newton.divergence.rows(values)
            if newton.is_undetermined():
                raise InputError(
                    "The steady state is undetermined: no wall and no drag keeps the fluid from sliding or spinning as "
                    "a whole. Give some wall a DirichletBC, or use pm.TimeStepper, in which that motion keeps its "
                    "momentum."
                )
            with petsc_errors():
                u, p = self._continued(newton, rows, values, start.u.copy(), refit)
                if flow.scalars:
                    u, p = _with_scalars(newton, rows, values, (u, p), refit)
                if not (linear := newton.linear_solver(rows.released)).is_divergence_free(rows, u):
                    dense = newton.dense_part(linear)
                    (newton.driven(linear, dense) or dense or linear).minimise(newton.momentum(u), u, p)
            rows.normalise(p)
            push = 0.0
            if (drive := flow.drive) is not None:
                push = float(drive.push) + drive.balancing(newton.momentum(u).ravel() + rows.gradient(p))
                drive.set_push(push)
            reactions = -conditions.constrained_part(newton.momentum(u)[conditions.nodes] + rows.boundary_gradient(p))
            if flow.scalars:
                outflows = newton.elimination.reactions(scalars := newton.solve_scalars(u))
                start = start._replace(scalars=scalars, outflows=outflows, scales=flow.scales.values())
                flow.viscosity_range()
                flow.scalars.diffusivity_range()
            good = start._replace(u=u, p=p, reactions=reactions, outlets=None, push=push)
        finally:
            flow.rate_floor.assign(0.0)
            domain.write(good)
        return good, rows

    def _continued(self, newton: Newton, rows: Rows, values: np.ndarray, guess: np.ndarray, refit: bool) -> Iterate:
        """Newton's method from the guess. From rest, or if that fails, raise the convection in stages from none."""
        flow, conditions, p = newton.flow, newton.flow.conditions, np.zeros_like(rows.weights)
        # A fluid starts out as a Newtonian one, whose shear rate never falls below the flow's typical one.
        typical_rate = 10 * flow.given_speed(values) / diameter(flow.mesh) or 1.0
        self.continuation = []

        def stage(weight: float, start: Iterate) -> Iterate:
            flow.rate_floor.assign(typical_rate * (1e-4**weight - 1e-4))
            if flow.is_coupled and refit and not self.continuation:
                newton.solve_scalars(start[0], weight)
                start = _refitted(newton, rows, start) or start
            # On the way, a shorter stage is cheaper than sitting out a rising residual.
            solution = newton.solve(rows, values, start, weight, patient=not self.continuation)
            self.continuation.append(weight)
            return solution

        conditions.zero_constrained(guess)
        is_at_rest = not anywhere(self.comm, guess.any())
        guess[conditions.nodes] += values
        if not is_at_rest:
            last = self._result.run.states[0].p if self._result and self._result.run.rows is rows else None
            with suppress(NewtonFailure):
                return stage(1.0, (guess, p if last is None else last))
        guess[:] = 0
        guess[conditions.nodes] = values
        try:
            solution = stage(0.0, (guess, p))
        except NewtonFailure as failure:
            raise _without_convection(failure, isinstance(flow.constraint, Collocation)) from None
        reached, increment = 0.0, 1.0
        if flow.is_coupled:
            # Without convection, buoyancy drives a flow that may be thousands of times too fast.
            least = min(flow.viscosity_range(typical_rate)[0], flow.scalars.diffusivity_range()[0])
            increment = 1 / max(top_speed(self.comm, solution[0]) * flow.width / (FIRST_PECLET * least or 1), 1)
        first = increment
        while reached < 1:
            target = min(reached + increment, 1.0)
            try:
                solution, increment, reached = stage(target, solution), 2 * (target - reached), target
            except NewtonFailure as failure:
                increment = (target - reached) / 3
                if increment < max(SMALLEST_INCREMENT * first, 0.01 * reached):
                    flow.rate_floor.assign(0.0)
                    if (settled := _in_pseudo_time(newton, rows, values, solution)) is not None:
                        self.continuation.append(1.0)
                        return settled
                    raise SolverError(
                        f"Newton's method found no steady state: continuation stalled at {reached:.2%} of this "
                        f"Reynolds number ({failure}), and steps in pseudo-time did not converge. The flow may be "
                        "unsteady or the mesh too coarse: refine it, give the problem stabilisation=True, or use "
                        "pm.TimeStepper."
                    ) from None
        return solution

    def settled(self) -> tuple[Newton, Result]:
        """The discrete system, and its result. It is solved first if anything has changed since the last one."""
        newton, last = self._present_system(), self._result
        if last is not None and self.has_solution and self.is_current() and newton.flow.outlets is None:
            newton.flow.inputs.update()
            is_kept = [data.inputs.snapshot() is data.snapshot for data in last.boundary_data]
            given = [newton.flow.conditions, *(scalar.conditions for scalar in newton.flow.scalars)]
            expressions = [data.expression for conditions in given for data in conditions.data]
            is_kept += [new is old.expression for new, old in zip(expressions, last.boundary_data, strict=True)]
            if all(is_kept) and newton.flow.inputs.snapshot() is last.values and self.continuation:
                return newton, last
        return newton, self.solve()

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's nonlinear solver. It is replaced whenever `ksp` is."""
        return self._last_system().snes

    @no_annotations
    def compile(self) -> None:
        """Compile and assemble the forms now, rather than in the first solve."""
        run = self._fresh_run(newton := self._present_system())
        with petsc_errors():
            try:
                newton.momentum(run.states[0].u)
                newton.linearised(run.rows, run.states[0].u)
                if newton.flow.scalars:
                    newton.solve_scalars(run.states[0].u)
            except NewtonFailure:
                # The guess may be far off, which only a solve can mend.
                pass
            finally:
                newton.flow.scalars.write(run.states[0].scalars)

    @untapeable
    def solve_adjoint(self, z: fd.Function) -> fd.Function:
        """Solve the adjoint equations, linearised about the present `u`.

        Parameters
        ----------
        z
            A `Function` on the velocity's space. On entry it holds the adjoint's values at the nodes of the boundary
            conditions, and on return it holds the adjoint velocity.

        Returns
        -------
        firedrake.Function
            The adjoint's Lagrange multipliers.

        Raises
        ------
        InputError
            If the values ask for a force that depends on the free constant of the pressure.
        """
        run = self._fresh_run(newton := self._present_system())
        rows, values, q = run.rows, z.dat.data_ro.copy(), np.zeros_like(run.rows.weights)
        net, gross = (total(self.comm, rows.floating @ part(rows.divergence(values))) for part in (np.positive, np.abs))
        if (abs(net) > 1e-9 * gross).any():
            raise InputError(
                "In a closed domain this force depends on the pressure's free constant. Choose another boundary or "
                "direction."
            )
        with petsc_errors():
            linear, transposed = newton.linearised(rows, run.states[0].u, transposed=True)
            gradient, dense = Product(transposed)(values), newton.dense_part(linear, transposed=True)
            if linear.kkt.coupling is not None:
                gradient = gradient + linear.kkt.coupling.times(values)
            (dense or linear).minimise(gradient if dense is None else gradient + dense.times(values), values, q)
            if (driven := newton.driven(linear, dense)) is not None:
                driven.hold(values, q, 0.0)
        z.dat.data_wo[:] = values
        return function_of(rows.space, val=q)


def _refitted(newton: Newton, rows: Rows, solution: Iterate) -> Iterate | None:
    """The same solution once the `Scales` suit the present scalars, or None if they do already."""
    if not (flow := newton.flow).scales.is_outdated():
        return None
    before = flow.hydrostatic_multipliers()
    flow.scales.set(flow.scales.fitted())
    return solution[0], solution[1] + before - flow.hydrostatic_multipliers()


def _with_scalars(newton: Newton, rows: Rows, values: np.ndarray, solution: Iterate, refit: bool) -> Iterate:
    """Solve for the scalars of this flow, and again for as long as their `Scales` change."""
    try:
        _convected(newton, solution[0])
        for _ in range(MAX_REFITS * refit):
            if (start := _refitted(newton, rows, solution)) is None:
                break
            solution = newton.solve(rows, values, start, 1.0, patient=True) if newton.flow.is_coupled else start
            _convected(newton, solution[0])
    except NewtonFailure as failure:
        raise SolverError(
            f"The flow is steady, but no steady state of its scalars was found ({failure}). Check that their sources "
            "allow one, start them nearer to it, or use pm.TimeStepper."
        ) from None
    return solution


def _convected(newton: Newton, u: np.ndarray) -> None:
    """Solve for the scalars at once, or else raise their convection in stages."""
    with suppress(NewtonFailure):
        newton.solve_scalars(u)
        return
    newton.solve_scalars(u, reached := 0.0)
    increment = 1e-3
    while reached < 1:
        try:
            newton.solve_scalars(u, target := min(reached + increment, 1.0))
            reached, increment = target, 2 * increment
        except NewtonFailure:
            if (increment := increment / 3) < max(SMALLEST_INCREMENT**2, 0.01 * reached):
                raise


def _in_pseudo_time(newton: Newton, rows: Rows, values: np.ndarray, solution: Iterate) -> Iterate | None:
    """Implicit steps that grow for as long as they succeed, until Newton's method can take over.

    An artificial viscosity keeps waves of the cells' size out of the transient, which the mesh was not made for.
    """
    flow = newton.flow
    if not (speed := top_speed(flow.comm, solution[0])):
        return None
    # The step is in units of the time that the flow takes to cross the domain.
    rate, dt, share = speed / diameter(flow.mesh), 0.01, 0.6 / flow.degree
    for _ in range(MAX_PSEUDO_STEPS):
        scalars = flow.scalars.read() if flow.is_coupled else None
        step = PseudoStep(rate / dt, solution[0], share * speed, scalars) if dt < 30 else None
        try:
            solution, dt = newton.solve(rows, values, solution, 1.0, patient=step is None, step=step), 2 * dt
        except NewtonFailure:
            if step is None:
                dt, share = 3.0, share / 3
            elif (dt := dt / 3) < 1e-4:
                break
        else:
            if step is None:
                return solution
    return None


def _without_convection(failure: NewtonFailure, collocation: bool) -> SolverError:
    if collocation:
        return SolverError(
            f"These collocation points leave no solution ({failure}): their constraints contradict each other or the "
            "boundary data. Use fewer points, or the Gauss points."
        )
    return SolverError(
        f"The steady solve failed even without convection ({failure}). Check solver_parameters, that the data are "
        "finite, and that some boundary condition sets the velocity."
    )
