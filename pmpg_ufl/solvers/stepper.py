"""Unsteady flow: choosing, taking and checking time steps."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, no_annotations

from ..adjoint.steps import step_tape
from ..adjoint.variables import overwritten
from ..algebra.options import petsc_errors
from ..algebra.system import System
from ..forms.formulation import Formulation
from ..forms.problem import FlowProblem
from ..stepping.control import AutomaticSteps, GivenSteps, Prospects, is_moving, time_scale
from ..stepping.implicit import ImplicitOperator, Unsettled
from ..stepping.minimiser import Minimiser, Minimises
from ..stepping.operator import StepOperator
from ..stepping.schemes import BDF, projected
from ..stepping.state import LinearCombination, RunState, Stage
from ..stepping.substeps import Substeps
from ..support.derived import derived
from ..support.errors import InputError, SolverError, count, finite, positive
from ..support.fields import in_words
from ..support.parallel import anywhere, rms, top_speed
from ..support.taping import untapeable
from . import checkpoint as checkpoints
from .base import DIVERGENCE_TOLERANCE, ORDER, SUBSTEP, FlowSolver
from .long_steps import LongSteps
from .result import Result
from .running import Callbacks, Run

MAX_REJECTIONS = 30


class TimeStepper(FlowSolver):
    """A solver that advances a flow in time, from the velocity in `u` and the time in `t`.

    By default it chooses the size of its steps, treats the viscosity implicitly and extrapolates the convection.
    Forces, the pressure and checkpoints come from the methods of `FlowSolver`.

    Parameters
    ----------
    problem
        The `FlowProblem`. New values in its `Constant`s and `Function`s count as data that change in time. After any
        other edit, or a change of `u`, `t` or a scalar, the time scheme starts afresh.
    dt
        The size of a step. Without it the solver chooses steps that are stable and accurate.
    order
        The order of accuracy in time. 1 is the paper's step, and 2 and 3 are backward differentiation formulas. If you
        leave out both this and `dt`, steps of equal size have the third order.
    solver_parameters
        The linear solver. "direct" factors the matrix, and "fieldsplit" iterates in far less memory. By default the
        solver chooses. A dict of PETSc options adjusts its entry "preset", or stands alone if it has a "pc_type" and no
        "preset".
    options_prefix
        The prefix of this solver's PETSc options on the command line.
    cfl
        The CFL number of automatic steps. The default is the scheme's stability limit for the degree of the elements.
    dt_max
        The largest automatic step. Give it if your data have short pulses, which a long step could pass over.
    divergence_tolerance
        The largest |div u| that a step may leave at the constrained points, in units of the top speed divided by the
        size of the domain. If you leave it out, the steps inside a `run` are solved only as accurately as the time
        scheme needs.
    substep
        Whether the convection is advanced in explicit substeps. The steps can then be several times longer.
    implicit
        Whether every term is taken at the new time. A step then has no CFL limit, and costs about twice as much. If you
        leave out both this and `substep`, a long `run` switches to one of them for as long as that is accurate and
        faster.

    Raises
    ------
    InputError
        If the options contradict each other, as `dt` and `cfl` do, or do not suit the problem.

    Notes
    -----
    `dt`, `cfl`, `dt_max` and `divergence_tolerance` may be `Constant`s, and are attributes that may be assigned.

    Examples
    --------
    >>> stepper = pm.TimeStepper(problem, dt=0.01, order=3)
    >>> result = stepper.run(t_end=0.1)
    >>> print(f"{stepper.statistics.steps} steps, drag {result.force('wall')[0]:.3f}")
    10 steps, drag 2.400
    """

    steady, _system_type = False, System

    @no_annotations
    def __init__(
        self,
        problem: FlowProblem,
        dt: Any = None,
        order: int = ORDER,
        solver_parameters: Any = None,
        options_prefix: str | None = None,
        cfl: Any = None,
        dt_max: Any = None,
        divergence_tolerance: Any = DIVERGENCE_TOLERANCE,
        substep: Any = SUBSTEP,
        implicit: bool | None = None,
    ) -> None:
        self._order, self._is_order_free = count("order", order), order is ORDER
        #: The kind of step in force: "substep", "implicit", or "" for a plain one.
        self._kind = "substep" if substep else "implicit" if implicit else ""
        self._is_kind_free = (substep is SUBSTEP or substep is None) and implicit is None
        if self._order > 3:
            raise InputError(f"order must be 1, 2 or 3, not {order}.")
        if implicit and (substep or self._order != 2):
            raise InputError(
                "implicit=True takes BDF2 steps, since 2 is the highest order with no step limit. Leave out order "
                "and substep."
            )
        self._is_symmetric = not implicit
        if dt is not None and (cfl is not None or dt_max is not None):
            raise InputError(
                "cfl and dt_max apply only to automatic steps, but dt is given. Leave them out, or pass dt=None."
            )
        for name, value in (("cfl", cfl), ("dt_max", dt_max)):
            if value is not None:
                positive(name, value)
        self.dt, self.cfl, self.dt_max = dt, cfl, dt_max
        super().__init__(problem, solver_parameters, options_prefix, divergence_tolerance)
        self._scheme(problem.formulation(), self._kind)

    def __repr__(self) -> str:
        kind = "implicit" if self.implicit else "with substeps" if self.substep else "semi-implicit"
        size = "automatic steps" if self.dt is None else f"dt = {in_words(self.dt)}"
        steps = f"{self.statistics.steps} step(s) taken, order {self.order}, {kind}, {size}"
        return f"<TimeStepper at t = {self.time:g}: {steps}; {self._size()}>"

    def advance(self) -> Result:
        """Take one step.

        Returns
        -------
        Result

        Raises
        ------
        SolverError
            If the step blows up. `u` and `t` then hold the last good state.
        """
        return self._advance(math.inf)

    def _advance(self, t_end: float, in_run: bool = False) -> Result:
        in_run &= not annotate_tape()
        may_loosen = in_run and self.divergence_tolerance is DIVERGENCE_TOLERANCE
        step = partial(self._advance_as_chosen, t_end, in_run, may_loosen)
        return self._options.choice.watch(step, self.statistics, may_loosen) if self._options.may_switch() else step()

    def _advance_as_chosen(self, t_end: float, in_run: bool, may_loosen: bool) -> Result:
        system, last = self._present_system(), self._result
        flow, start = system.flow, self._start(system)
        long_steps = self._long_steps(flow, start, in_run)
        start = start._replace(step_size=long_steps.before(start.step_size, t_end - start.states[0].t))
        if self._is_kind_free and start.step_size.long != self._kind:
            self._kind = start.step_size.long
            self._options.symmetric = not self.implicit
            if self.implicit:
                self._options.choice.prefer_direct()
            system = self._present_system()
        operator = self._operator(system, self._kind, flow.is_coupled and annotate_tape())
        tape = step_tape(operator, last.taped if last else None, self._dt)
        start = start if tape.continues or len(start.states) == 1 else self._start(system, may_continue=False)
        end = self._step(operator, start, t_end, tape.around, may_loosen and system.may_loosen)
        end = end._replace(step_size=long_steps.after(start, end))
        self.statistics.steps += 1
        return self._publish(flow, end, tape.record(start, end))

    def _long_steps(self, flow: Formulation, run: RunState, in_run: bool) -> LongSteps:
        is_free = in_run and self._is_kind_free and self._dt is None and self.cfl is None

        def prospects() -> Prospects:
            return AutomaticSteps(flow, self._scheme(flow, ""), run, None, self.dt_max).prospects()

        return LongSteps(flow, self._options, self._order, self._result if is_free else None, prospects)

    def _start(self, system: System, may_continue: bool = True) -> RunState:
        """The run as the last step left it, or a new one if the user has changed where it stands."""
        flow, last = system.flow, self._result
        if (run := self._standing_run(flow)) is not None and len(run.states) > 1 and may_continue:
            return run
        was_running = last is not None and self._domain(flow).is_at_time(last.run.states[0])
        if last is not None and anywhere(self.comm, was_running and last.flow.geometry != flow.geometry):
            raise InputError(
                "The mesh has moved since the last step, which the equations would not know. Use pm.Moving, or start "
                "another run: assign t, or make a new solver."
            )
        return self._fresh_run(system)

    @no_annotations
    def _fresh_run(self, system: System) -> RunState:
        flow, domain = system.flow, self._domain(system.flow)
        state = domain.read()
        flow.set_time(state.t)
        speed = top_speed(self.comm, state.u)
        state = domain.placed(state, 0.01 * time_scale(flow, speed, speed) if self._dt is None else self.dt)
        values = flow.conditions.values()
        return RunState([state], system.divergence.rows(values), max(speed, flow.given_speed(values)))

    @no_annotations
    @np.errstate(over="ignore", invalid="ignore")
    def _step(
        self,
        operator: StepOperator,
        run: RunState,
        t_end: float,
        wrap: Callable[[Minimises, Minimiser], Minimises],
        may_loosen: bool,
    ) -> RunState:
        """Try sizes until the control accepts one. The user's objects end up with the last good state."""
        flow, good = operator.flow, run.states[0]
        domain, scheme, control = self._domain(flow), self._scheme(flow, self._kind), self._control(flow, run)
        for _ in range(MAX_REJECTIONS):
            dt, t = control.propose(t_end)
            minimiser = Minimiser(operator, run)
            try:
                with petsc_errors():
                    minimise, is_last = wrap(domain.around(minimiser), minimiser), t >= t_end - 1e-12 * abs(t_end)
                    states, predicted = scheme.step(minimise, run.states, dt, t, may_loosen and not is_last)
                    if control.accept(dt, states[0], predicted, partial(scheme.defect, minimise, states, run.states)):
                        good = states[0]
                        return RunState(states, minimiser.rows, run.first_speed, control.state, minimiser.linearisation)
            except Unsettled:
                if not control.shorten(dt):
                    raise
            finally:
                domain.write(good)
            self.statistics.rejected_steps += 1
        raise control.blow_up(dt)

    @derived
    @no_annotations
    def _operator(self, system: System, kind: str, exact: bool) -> StepOperator:
        return ImplicitOperator(system) if kind == "implicit" else StepOperator(system, kind == "substep", exact)

    def _scheme(self, flow: Formulation, kind: str) -> BDF:
        if kind:
            return self._long_scheme(flow, kind)
        # BDF3 is not A-stable, which a body on a stiff spring needs.
        return self._plain_scheme(flow, self._is_order_free and self._dt is None and flow.motion is None)

    @derived
    def _plain_scheme(self, flow: Formulation, sharp: bool) -> BDF:
        return BDF(flow, self._order, sharp)

    @derived
    def _long_scheme(self, flow: Formulation, kind: str) -> BDF:
        if kind == "substep":
            return Substeps(flow, self._order, self.statistics)
        # Half way to BDF3 is still A-stable, and has half the error.
        return BDF(flow, 2, sharp=0.5, implicit=True)

    def _control(self, flow: Formulation, run: RunState) -> GivenSteps:
        if self._dt is None:
            return AutomaticSteps(flow, self._scheme(flow, self._kind), run, self.cfl, self.dt_max)
        return GivenSteps(flow, self._scheme(flow, self._kind), run, self.cfl, self._dt)

    def run(
        self,
        t_end: float,
        callback: Callbacks = None,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
        checkpoint_interval: float | None = None,
        checkpoint_fields: Sequence[fd.Function] = (),
    ) -> Result | None:
        """Take steps until the time is exactly `t_end`.

        Parameters
        ----------
        t_end
            The time to stop at.
        callback
            A function of the solver, or a list of them, which is called after every step. `History`, `VTKSeries` and
            `Average` are ready-made ones.
        progress
            Whether to show a progress bar in a terminal.
        checkpoint, checkpoint_interval
            A file that is written at the end, on Ctrl-C, and whenever the time passes a multiple of the interval.
        checkpoint_fields
            Your own named `Function`s for that file, as `save` takes them.

        Returns
        -------
        Result or None
            The result of the last step, if there has been one.

        Raises
        ------
        SolverError
            If a step blows up. `u` and `t` then hold the last good state.
        InputError
            If `t_end` lies before the present time.
        """
        t_end, t_start = finite("t_end", t_end), self.time
        slack, fields = 1e-12 * abs(t_end), checkpoints.listed(checkpoint_fields, self.problem.mesh)
        if t_end < t_start - slack:
            raise InputError(f"t_end = {t_end:g} lies before the present time, t = {t_start:g}.")
        if self.restored is not None and checkpoint is not None:
            self.restored.warn_of_dropped_fields(checkpoint, fields or self._fields, self.comm)
        self._start(self._present_system())
        with Run(self, callback, progress, t_end - t_start, checkpoint, checkpoint_interval, fields) as run:
            while self.time < t_end - slack:
                with run.step():
                    self._advance(t_end, in_run=True)
        return self._result if self.has_solution else None

    def run_to_steady(
        self, tolerance: float = 1e-10, callback: Callbacks = None, progress: bool = True, max_steps: int = 100_000
    ) -> list[float]:
        """Take steps until the flow no longer changes.

        The rate of change is ‖∂u/∂t‖ T / ‖u‖, where T is the flow's own time scale, so it has no unit. Any scalars are
        measured in the same way.

        Parameters
        ----------
        tolerance
            The rate of change that counts as steady. The run also ends if the change has stalled at round-off.
        callback, progress
            As in `run`.
        max_steps
            The largest number of steps.

        Returns
        -------
        list of float
            The rate of change at each step.

        Raises
        ------
        SolverError
            If the flow is not steady after `max_steps`, or a step blows up.
        """
        tolerance, max_steps, size = positive("tolerance", tolerance), count("max_steps", max_steps), 0.0
        changes: list[float] = []
        spreads: Any = 0.0
        self._start(self._present_system())
        with Run(self, callback, progress, None) as run:
            while len(changes) < max_steps:
                before = self._domain(self._problem.formulation()).read()
                with run.step():
                    result = self._advance(math.inf)
                    u, dt = result.run.states[0].u, result.run.step_size.taken
                    size = max(size, rms(self.comm, u))
                    change = rms(self.comm, u - before.u) / size if is_moving(result.flow, size, dt) else 0.0
                    if (values := result.run.states[0].scalars) is not None:
                        scalars = result.flow.scalars
                        spreads = np.maximum(spreads, scalars.rms(scalars.centred(values)) + 1e-3 * scalars.rms(values))
                        change = max(change, (scalars.rms(values - before.scalars) / (spreads + 1e-300)).max())
                    changes.append(
                        change / dt * time_scale(result.flow, top_speed(self.comm, u), result.run.first_speed)
                    )
                    run.note = f"change {changes[-1]:.1e}"
                at_roundoff = change < 1e-13 and len(changes) > 100 and min(changes[-100:]) > min(changes[:-100])
                if changes[-1] < tolerance or at_roundoff:
                    return changes
        raise SolverError(
            f"There is no steady state after {max_steps} steps, at t = {self.time:.6g}: the rate of change is "
            f"{changes[-1]:.3g}, against a tolerance of {tolerance:g}. The flow may be unsteady. Raise max_steps, or "
            "use pm.SteadySolver."
        )

    @untapeable
    def impose_constraints(self) -> None:
        """Replace `u` by the nearest velocity, in L2, that meets the boundary conditions and is divergence-free."""
        run = self._start(system := self._present_system())
        state, dt = run.states[0], self._control(system.flow, run).nominal()
        try:
            with petsc_errors():
                state = projected(Minimiser(self._operator(system, self._kind, False), run), state, dt)
        finally:
            self._domain(system.flow).write(state)
        for field in system.flow.u, *system.flow.scalars.fields:
            overwritten(field)

    @no_annotations
    def compile(self) -> None:
        """Compile the forms and assemble the matrix now, rather than in the first step."""
        run = self._start(system := self._present_system())
        operator, state, dt = (
            self._operator(system, self._kind, False),
            run.states[0],
            self._control(system.flow, run).nominal(),
        )
        with petsc_errors():
            Minimiser(operator, run).prepare(Stage(state.t, 1 / dt, LinearCombination([1.0], [state]), None))
        operator.compile()
        self._domain(system.flow).write(state)

    @property
    def order(self) -> int:
        """The order of accuracy in time."""
        return self._order

    @property
    def substep(self) -> bool:
        """Whether the convection takes substeps, as given or as chosen for the last step."""
        return self._kind == "substep"

    @property
    def implicit(self) -> bool:
        """Whether every term is taken at the new time, as given or as chosen for the last step."""
        return self._kind == "implicit"

    @property
    def dt(self) -> Any:
        """The size of a step, as you gave it, or else that of the last automatic one. Assign to it to change it."""
        return self.last_step if self._dt is None else finite("The time step dt", self._dt)

    @dt.setter
    def dt(self, value: Any) -> None:
        if value is not None:
            positive("The time step dt", value)
        self._dt = value

    @property
    def last_step(self) -> float | None:
        """The size of the step that was taken last."""
        return self._result.run.step_size.taken or None if self._result else None

    @no_annotations
    def cfl_number(self) -> float:
        """Return the CFL number of the last step. Before the first step, it is that of `u` and the given `dt`.

        Returns
        -------
        float
        """
        flow, last = self.problem.formulation(), self._result
        # On a mesh that moves or was moved, the cells are the present ones, so the velocity is too.
        still = last is not None and flow.motion is None and last.flow.geometry is flow.geometry
        u = last.run.states[0].u if last is not None and still else flow.u.dat.data_ro
        return self._scheme(flow, self._kind).crossing_rate(u) * (self.last_step or self.dt or 0.0)
