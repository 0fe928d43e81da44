"""Unsteady flow: choosing, taking and checking time steps."""

import math
import os
from dataclasses import asdict, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, get_working_tape, no_annotations

from ..errors import InputError, SolverError, count, finite, positive
from ..fields import function_of
from ..forms.problem import FlowProblem
from ..parallel import anywhere, rms, top_speed
from ..taping import refuse_taping, untapeable
from .adjoint import TapedSteps
from .ale import MovingMesh
from .base import DIVERGENCE_TOLERANCE, FlowSolver
from .control import Pace, StepControl, fit_to_end
from .running import Callbacks, Run
from .schemes import combine, lagrange_weights
from .state import Blend, Snapshot, State
from .step import Minimise, Minimiser, multistep, start
from .substep import Substeps

MAX_REJECTIONS = 30


class TimeStepper(FlowSolver):
    """Advances `u` and `t`, with implicit viscosity and extrapolated convection.

    `dt` is a number, a `Constant` that may change between steps, or None to follow the CFL number `cfl` up to the
    ceiling `dt_max`. `order=1` is the paper's step; 2 and 3 are BDF. `substep=True` carries the convection in
    substeps, which allows steps several times larger.
    """

    steady = False

    @no_annotations
    def __init__(
        self,
        problem: FlowProblem,
        dt: Any = None,
        order: int = 2,
        solver_parameters: Any = None,
        options_prefix: str | None = None,
        cfl: float | None = None,
        dt_max: float | None = None,
        divergence_tolerance: float = DIVERGENCE_TOLERANCE,
        substep: bool = False,
    ) -> None:
        self._order = count("order", order)
        if self._order > 3:
            raise InputError(f"order must be 1, 2 or 3, not {order}.")
        if dt is not None and (cfl is not None or dt_max is not None):
            raise InputError("cfl and dt_max steer automatic steps. Leave them out, or pass dt=None.")
        if substep and self._order == 1:
            raise InputError("substep=True needs order 2 or 3.")
        if substep and isinstance(problem, FlowProblem) and problem.motion is not None:
            raise InputError("substep=True needs a mesh that does not move.")
        self.dt = dt
        super().__init__(problem, solver_parameters, options_prefix, divergence_tolerance)
        self._control = StepControl(problem, self._order, cfl, dt_max, self._rows.volume, substep)
        self._substep = substep
        self._past: list[State] = []
        self._pace = Pace()
        self._taping, self._on_tape = False, (None, None)

    @property
    def order(self) -> int:
        return self._order

    @property
    def dt(self) -> float | None:
        """The step size: as given, or else the last automatic one. Assign to it to change it."""
        if self._given_dt is not None:
            return float(self._given_dt)
        return self.last_step

    @dt.setter
    def dt(self, value: Any) -> None:
        if value is not None:
            positive("The time step dt", value)
        self._given_dt = value

    @property
    def last_step(self) -> float | None:
        """The size of the step that was taken last."""
        return self._pace.taken or None

    @untapeable
    def acceleration(self) -> fd.Function:
        """∂u/∂t; on a moving mesh, at the moving nodes."""
        self._require_solution()
        past = self._past
        if len(past) < 2:
            raise InputError("There is no acceleration yet: take a step first.")
        slopes = lagrange_weights(-np.cumsum([0, *(state.dt / past[0].dt for state in past[:-1])]), 0.0)[1]
        values = combine(slopes / past[0].dt, [state.u for state in past])
        return function_of(self.problem.space, val=values, name="acceleration")

    @untapeable
    def impose_constraints(self) -> None:
        """Replace `u` by the nearest velocity, in L2, that meets the boundary conditions and the rows."""
        self._follow_user()
        self._taping = False
        dt = self.dt or self._control.propose(self._pace, self._past[0].u, math.inf)
        try:
            with self._petsc_errors():
                self._past, self._pace = [self._admissible(self._past[0], dt)], Pace()
        finally:
            self._show(self._past[0])

    def cfl_number(self) -> float:
        """The CFL number of the last step."""
        return self._control.crossing_rate(self.problem.u.dat.data_ro) * (self._pace.taken or self.dt or 0.0)

    @no_annotations
    def compile(self) -> None:
        self._follow_user()
        self._minimise.gradient()
        self._minimise.prepare(1 / (self.dt or self._control.propose(self._pace, self._past[0].u, math.inf)))

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(self.options_prefix)
        with self._options.inserted_options():
            ksp.setFromOptions()
        return ksp

    def _new_forms(self) -> None:
        self._minimise = Minimiser(self.problem, self._follow_boundary, self.statistics, self._substep)
        self._moving = None if self.problem.motion is None else MovingMesh(self.problem, self._minimise)
        self._recorder: TapedSteps | None = None
        self._substeps = Substeps(self.problem, self._order, self._control.crossing_rate) if self._substep else None

    def _follow_user(self) -> None:
        """Start afresh if `u` or `t` is not as the last step left it."""
        self._follow_problem()
        u, t = self._velocity, finite("t", self.time)
        same_time = bool(self._past) and math.isclose(t, self._past[0].t, rel_tol=1e-12)
        if same_time and (motion := self.problem.motion) is not None:
            same_time = np.array_equal(motion.get_bodies(), np.asarray(self._past[0].bodies))
        if same_time and not anywhere(self.comm, (u != self._past[0].u).any()):
            return
        self.problem.check_velocity()
        first = State(t, u.copy())
        if self._moving is not None:
            first = self._moving.begin(first, self.dt or 0.01 * self._control.time_scale(u))
        self._past, self._pace = [first], Pace()

    def _snapshot(self) -> Snapshot:
        self._follow_user()
        anchor = self._minimise.anchor
        kept = None if anchor is None else (anchor.velocity.dat.data_ro, anchor.sigma)
        return Snapshot(self._past, self._order, self.statistics.steps, asdict(self._pace), kept)

    def _resume(self, snapshot: Snapshot) -> None:
        self.statistics.steps = snapshot.steps
        if snapshot.anchor is not None or self.problem.motion is not None:
            self._follow_problem()
            self._show(snapshot.states[0])
            if snapshot.anchor is not None and self._minimise.anchor is not None:
                self._minimise.anchor.move(*snapshot.anchor)
        if snapshot.order == self._order:
            self._past, self._pace = snapshot.states, Pace(**snapshot.pace)
        else:
            self._past, self._pace = snapshot.states[:1], Pace()

    def _show(self, state: State) -> None:
        self._set_time(state.t)
        self._publish(state.u, state.p, state.reactions)
        if self._moving is not None:
            self._moving.show(state)

    def advance(self) -> None:
        """Take one step."""
        self._advance(math.inf)

    def _advance(self, t_end: float) -> None:
        self._follow_user()
        self._taping = annotate_tape()
        if self._taping:
            self._follow_tape()
        try:
            with self._petsc_errors(), np.errstate(over="ignore", invalid="ignore"):
                self._past, self._pace = self._step(t_end)
        finally:
            self._show(self._past[0])
        self.statistics.steps += 1
        if self._taping:
            self._taped = self._past[0].taped
            self._on_tape = self.problem.u.assign(self._taped[0]).block_variable, get_working_tape()

    def _follow_tape(self) -> None:
        """Start afresh from `u` as the tape knows it, unless it is the last taped step's."""
        if self._given_dt is None or self._substep or self._minimise.anchor is not None:
            refuse_taping("automatic steps, substeps, or steps whose matrix depends on the velocity")
        u, first = self.problem.u, self._past[0]
        if self._recorder is None:
            self._recorder = TapedSteps(self.problem, self._minimise, self._rows)
        if not first.taped or self._on_tape != (u.block_variable, get_working_tape()):
            self._past, self._pace = (
                [State(first.t, first.u, taped=(fd.Function(u.function_space()).assign(u),))],
                Pace(),
            )

    @property
    def _stepping(self) -> Minimise:
        return self._recorder if self._taping and self._recorder else self._moving or self._minimise

    def _step(self, t_end: float) -> tuple[list[State], Pace]:
        control, pace, now = self._control, self._pace, self._past[0]
        automatic, remaining = self._given_dt is None, t_end - now.t
        for _ in range(MAX_REJECTIONS):
            nominal = control.propose(pace, now.u, remaining) if automatic else positive("The time step dt", self.dt)
            dt = fit_to_end(nominal, remaining, evenly=automatic)
            last = dt > (1 - 1e-6) * remaining
            # Round-off in the clock must not cost a factorisation.
            dt = next((known for known in (pace.taken, nominal) if abs(dt - known) < 1e-7 * dt), dt)
            if now.t + dt == now.t:
                raise InputError(f"The time step {dt:g} is too small to change t = {now.t:g}.")
            past, predicted = self._integrate(dt, t_end if last else now.t + dt)
            if not pace.longest:
                pace = replace(pace, longest=nominal)
            age, longest = pace.age + 1 if nominal == pace.nominal else 0, max(pace.longest, dt)
            trial = replace(pace, taken=dt, nominal=nominal, age=age, limit=pace.limit * automatic, longest=longest)
            if automatic:
                trial = control.review(trial, past[0].u, predicted)
                if trial.limit < 0.5 * dt:
                    pace = replace(pace, nominal=0.0, limit=trial.limit)
                    self.statistics.rejected_steps += 1
                    continue
            if (accepted := control.watch(trial, now.u, past[0].u, predicted)) is not None:
                return past, accepted
            break
        cure = "Refine the mesh, or lower cfl" if automatic else "Take a smaller dt, or dt=None"
        raise SolverError(
            f"The run blew up in the step from t = {now.t:.6g}, with dt = {dt:.3g} and a CFL number of "
            f"{control.crossing_rate(now.u) * dt:.3g} ({control.cfl:.2g} is safe). {cure}, and check that the data "
            "stay finite. u and t hold the last good state."
        )

    def _integrate(self, dt: float, t: float) -> tuple[list[State], np.ndarray]:
        past, order = self._past, self._order
        # States that lie close together say nothing about a step much longer than their spacing.
        if order == 1 or (len(past) > order and dt < 30 * min(state.dt for state in past[:order])):
            if self._substeps is not None:
                return self._substeps.step(self._minimise, past, dt, t)
            return multistep(self._stepping, order, past, dt, t)
        first = self._admissible(past[0], dt)
        if self._substeps is not None:
            return self._substeps.start(self._minimise, first, dt, t)
        return start(self._stepping, order, first, dt, t)

    def _admissible(self, state: State, dt: float) -> State:
        """The nearest state that meets the constraints: an impulsive start, whose jump must stay out of the history."""
        self._show(state)
        linear, held = self._follow_boundary(), self.problem.held
        mismatch = top_speed(self.comm, held.mismatch(state.u))
        # On the tape, a change of the controls may take away what holds now.
        if (
            not self._taping
            and mismatch <= 1e-12 * top_speed(self.comm, state.u)
            and linear.is_divergence_free(state.u, slack=10)
        ):
            return state
        return replace(self._stepping(state.t, 1e12 / dt, Blend([1.0], [state]), None, None), p=None, reactions=None)

    def run(
        self,
        t_end: float,
        callback: Callbacks = None,
        progress: bool = True,
        checkpoint: str | os.PathLike | None = None,
        checkpoint_interval: float | None = None,
    ) -> None:
        """Step to exactly `t_end`, and call each `callback(solver)` after every step.

        The file `checkpoint` is written at the end, on Ctrl-C, and whenever t passes a multiple of the interval.
        """
        t_end, t_start = finite("t_end", t_end), self.time
        slack = 1e-12 * abs(t_end)
        if t_end < t_start - slack:
            raise InputError(f"t_end = {t_end:g} lies before the present time, t = {t_start:g}.")
        self._follow_user()
        with Run(self, callback, progress, t_end - t_start, checkpoint, checkpoint_interval) as run:
            while self.time < t_end - slack:
                with run.step():
                    self._advance(t_end)

    def run_to_steady(
        self, tolerance: float = 1e-10, callback: Callbacks = None, progress: bool = True, max_steps: int = 100_000
    ) -> list[float]:
        """Step until ‖∂u/∂t‖ T / ‖u‖ < `tolerance`, with T the flow's own time scale. Returns that ratio by step."""
        tolerance, max_steps = positive("tolerance", tolerance), count("max_steps", max_steps)
        size = 0.0
        changes: list[float] = []
        with Run(self, callback, progress, None) as run:
            while len(changes) < max_steps:
                before = self.problem.u.dat.data_ro.copy()
                with run.step():
                    self._advance(math.inf)
                    u = self._past[0].u
                    size = max(size, rms(self.comm, u))
                    change = rms(self.comm, u - before) / size if size else 0.0
                    changes.append(change / self._pace.taken * self._control.time_scale(u))
                    run.note = f"change {changes[-1]:.1e}"
                at_roundoff = change < 1e-13 and len(changes) > 100 and min(changes[-100:]) > min(changes[:-100])
                if changes[-1] < tolerance or at_roundoff:
                    return changes
        raise SolverError(
            f"There is no steady state after {max_steps} steps, at t = {self.time:.6g}: the rate of change is "
            f"{changes[-1]:.3g}, against a tolerance of {tolerance:g}. The flow may be unsteady. Raise max_steps, or "
            "use pm.SteadySolver."
        )
