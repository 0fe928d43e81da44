"""The size of each step, and the verdict on it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..forms.fluids import Fluid
from ..forms.formulation import Formulation
from ..support.errors import InputError, SolverError, positive
from ..support.parallel import largest_size, rms, total
from .cfl import STABLE_FREQUENCY, fastest_wave
from .scalars import limits
from .schemes import BDF
from .state import RunState, State, StepSizeState
from .weights import lagrange_weights

# Automatic steps of order 2 and 3 keep the error of their prediction under this share of the velocity.
PREDICTION_TOLERANCE = 2e-3
# The same for a capacitor's pressure, whose errors add up over many more steps.
CHARGE_TOLERANCE = 5e-5
# Implicit steps keep that error under this share of the change, so that they do not damp a growing wave.
CHANGE_TOLERANCE = 0.04
# However coarse the mesh, they get no more than this share of the velocity wrong while its waves turn by a radian.
WAVE_TOLERANCE = 2.5e-4
# Chosen ones exceed the CFL limit of typical cells at most so many times, since a wave may grow there unseen.
TYPICAL_EXCESS = 4.5
# Substeps that the user asked for may have this multiple of the mesh's error, and chosen ones the error itself.
DEFECT_ALLOWANCE = 30


def _viscosity_range(flow: Formulation, first_speed: float) -> tuple[float, float]:
    # A fluid at rest may be almost rigid, which says nothing about its flow.
    return flow.viscosity_range(10 * first_speed / flow.width or 1.0)


def time_scale(flow: Formulation, speed: float, first_speed: float) -> float:
    """The time in which convection at this speed and diffusion together cross the domain."""
    return flow.width / (speed + _viscosity_range(flow, first_speed)[1] / flow.width)


def is_moving(flow: Formulation, speed: float, dt: float) -> bool:
    """Whether this speed is more than round-off in the hydrostatic pressure may give a fluid at rest in one step."""
    return speed > (0.0 if flow.hydrostatics is None else 1e-13 * flow.hydrostatics.size() * dt / flow.width)


class Prospects(NamedTuple):
    """The longest `plain` step, the longest `accurate` one, and the mesh's error over the velocity's spread."""

    plain: float
    accurate: float
    roughness: float


class GivenSteps:
    """Steps of the size that the user gave. It is made anew for each step, from the present value of every number."""

    evenly, cure = False, "Take a smaller dt, or dt=None"

    def __init__(self, flow: Formulation, scheme: BDF, run: RunState, cfl: Any, dt: Any) -> None:
        self._flow, self._comm, self._order, self._crossing_rate = flow, flow.comm, scheme.order, scheme.crossing_rate
        self._past, self._now, self.state, self._dt = run.states, run.states[0], run.step_size, dt
        self._cfl, self._scheme = scheme.cfl if cfl is None else positive("cfl", cfl), scheme

    def nominal(self, remaining: float = math.inf) -> float:
        """The step that is aimed at."""
        return positive("The time step dt", self._dt)

    def propose(self, t_end: float) -> tuple[float, float]:
        """The size of the next step, and the time at which it ends."""
        t, remaining = self._now.t, t_end - self._now.t
        self._nominal = self.nominal(remaining)
        dt = _fit_to_end(self._nominal, remaining, self.evenly)
        is_last = dt > (1 - 1e-6) * remaining
        # Round-off in the clock must not cost a factorisation.
        for known in (self.state.taken, self._nominal):
            if abs(dt - known) < 1e-7 * dt:
                dt = known
                break
        if t + dt == t:
            raise InputError(f"The time step {dt:g} is too small to change t = {t:g}.")
        return dt, t_end if is_last else t + dt

    def accept(self, dt: float, reached: State, predicted: np.ndarray, defect: Callable[[], float]) -> bool:
        """Whether the step stands, or must be taken again. Either way `state` learns from it."""
        old, nominal, u = self.state, self._nominal, reached.u
        age, longest = old.age + 1 if nominal == old.nominal else 0, max(old.longest or nominal, dt)
        new = old._replace(taken=dt, nominal=nominal, age=age, longest=longest, steps=old.steps + 1)
        new = self._with_limit(new, u, predicted, defect)
        if reached.outlets is not None and new.limit and len(self._past) > 2:
            new = self._with_charges(new, reached.outlets)
        states = [reached.after(dt), *self._past]
        if reached.scalars is not None and new.limit and (len(self._past) > 2 or self._order == 1):
            new = self._with_scalars(new, states)
        if 0 < new.limit < 0.5 * dt:
            self.state = old._replace(nominal=0.0, limit=new.limit, longest=old.longest or nominal)
            return False
        self.state = self._watched(new, u, predicted)
        if reached.scalars is not None:
            self.state = self._scalars_watched(self.state, states)
        return True

    def _with_limit(
        self, state: StepSizeState, u: np.ndarray, predicted: np.ndarray, defect: Callable[[], float]
    ) -> StepSizeState:
        return state._replace(limit=0.0) if state.limit else state

    def _with_charges(self, state: StepSizeState, pressures: np.ndarray) -> StepSizeState:
        """`state` with the limit that the capacitors show, which may drain while the velocity stays as it is."""
        outlets, past = self._flow.outlets, self._past[:3]
        assert outlets is not None
        weights = lagrange_weights(-np.cumsum([1, *(old.dt / state.taken for old in past[:2])]), 0.0)[0]
        charges = outlets.charges(pressures)
        error = abs(charges - weights @ [outlets.charges(np.asarray(old.outlets)) for old in past]).max()
        peak = max(state.peak_charge, abs(charges).max())
        if not error > 1e-12 * abs(pressures).max() or not state.calm_speed:
            return state._replace(peak_charge=peak)
        accurate = state.taken * (CHARGE_TOLERANCE * max(abs(charges).max(), 0.1 * peak) / error) ** (1 / 3)
        # The flow may jump, or the capacitor be far faster than it, and neither must hold the run up.
        return state._replace(limit=min(state.limit, max(accurate, 0.05 * state.longest)), peak_charge=peak)

    def _with_scalars(self, state: StepSizeState, states: list[State]) -> StepSizeState:
        """`state` with the limit that the scalars show, which may change while the velocity stays as it is."""
        if self._order > 1 and state.age > 4 and state.age % 4:
            return state
        accurate = limits.accurate_step(self._flow.scalars, states)
        # The floor lets the run pass a jump in the data.
        floor = (1e-3 if self._order > 1 else 0.1) * min(state.limit, state.longest)
        return state._replace(limit=min(state.limit, max(accurate, floor, state.taken / 100)))

    def _scalars_watched(self, state: StepSizeState, states: list[State]) -> StepSizeState:
        """`state` with the spreads that the step reached, unless a scalar has blown up."""

        def is_safe() -> bool:
            return self._scheme.implicit or self._crossing_rate(self._now.u) * state.taken < self._cfl

        if (calm := limits.watched(self._flow.scalars, states, state.calm_spreads, is_safe)) is None:
            raise self.blow_up(state.taken)
        return state if calm is state.calm_spreads else state._replace(calm_spreads=calm)

    def _watched(self, state: StepSizeState, u: np.ndarray, predicted: np.ndarray) -> StepSizeState:
        """`state` with the speed that the step reached, unless it has blown up."""
        speed = largest_size(self._comm, u)
        if speed <= 1.05 * state.calm_speed:
            return state
        # Automatic steps stay stable while they chase a speed that grows without bound.
        if not math.isfinite(speed) or (state.slowest_rate and self._crossing_rate(u) > 1e4 * state.slowest_rate):
            raise self.blow_up(state.taken)
        surprise = largest_size(self._comm, u - predicted) / speed
        is_safe = surprise < 0.1 or not state.calm_speed or self._scheme.implicit
        if is_safe or self._crossing_rate(self._now.u) * state.taken < self._cfl:
            return state._replace(calm_speed=speed)
        reference = max(state.calm_speed, largest_size(self._comm, self._flow.conditions.values()))
        if speed > 3 * reference and surprise > 0.3:
            raise self.blow_up(state.taken)
        return state

    def shorten(self, dt: float) -> bool:
        """Whether a step that could not be solved may be tried again, with `state` set for a shorter one."""
        return False

    def blow_up(self, dt: float) -> SolverError:
        return SolverError(
            f"The run blew up in the step from t = {self._now.t:.6g}, with dt = {dt:.3g} and a CFL number of "
            f"{self._crossing_rate(self._now.u) * dt:.3g} ({self._cfl:.2g} is safe). {self.cure}, and check that the "
            "data stay finite. u and t hold the last good state."
        )


class AutomaticSteps(GivenSteps):
    """Steps that follow the CFL number and the error of the prediction, up to a ceiling."""

    evenly, cure = True, "Refine the mesh, give the problem stabilisation=True, or lower cfl"

    def __init__(self, flow: Formulation, scheme: BDF, run: RunState, cfl: Any, dt_max: Any) -> None:
        super().__init__(flow, scheme, run, cfl, None)
        self._viscosity, greatest = _viscosity_range(flow, run.first_speed)
        least_diffusivity, greatest_diffusivity = flow.scalars.diffusivity_range()
        self._least_viscosity = min(self._viscosity, least_diffusivity)
        if scheme.order == 1 and not least_diffusivity:
            raise InputError("No step of order 1 is stable for a scalar without diffusivity. Leave out order.")
        if flow.is_coupled:
            # Buoyancy sets the pace of a very viscous fluid.
            greatest = min(greatest, greatest_diffusivity or greatest)
        # A given CFL number is kept to. Substeps and Euler's steps have limits of their own.
        is_credited = cfl is None and scheme.order > 1 and not scheme.lumped and not isinstance(flow.nu, Fluid)
        self._credited_viscosity = self._least_viscosity * is_credited
        self._is_free = cfl is None
        self._ceiling = 0.01 * flow.width**2 / greatest if dt_max is None else positive("dt_max", dt_max)

    def shorten(self, dt: float) -> bool:
        self.state = self.state._replace(nominal=0.0, limit=dt / 4, longest=self.state.longest or dt)
        return True

    def _stable(self, rate: float) -> float:
        return min(self._cfl / rate, self._ceiling) if rate else self._ceiling

    def _buoyancy_rate(self) -> float:
        """The crossing rate that stands for the waves of buoyancy, unless the step takes those implicitly."""
        flow, scheme = self._flow, self._scheme
        if scheme.implicit or not flow.is_coupled:
            return 0.0
        return limits.buoyancy_frequency(flow, self._viscosity, scheme.order) * scheme.cfl / STABLE_FREQUENCY

    def _euler_limit(self, u: np.ndarray) -> float:
        """Forward Euler amplifies waves unless Δt U² < 2 ν; U is the speed at which the energy moves."""
        free = u.copy()
        self._flow.conditions.zero_constrained(free)
        squares = (free * free).sum(axis=1)
        energy, moment = total(self._comm, np.array([squares.sum(), squares @ squares]))
        return 1.8 * self._least_viscosity * energy / moment if moment else math.inf

    def nominal(self, remaining: float = math.inf) -> float:
        """The step stays as it is, and keeps its factorisation, while the limit is close."""
        ceiling, current = self._ceiling, self.state.nominal
        limit = min(self.state.limit, ceiling)
        if not limit:
            conditions, u = self._flow.conditions, self._now.u.copy()
            u[conditions.nodes] += conditions.mismatch(u, conditions.values())
            if (drive := self._flow.drive) is not None and not drive.integral(u):
                u += drive.speed() * drive.direction
            rate = self._crossing_rate(u)
            limit = min(self._stable(rate + self._buoyancy_rate()), math.inf if rate else remaining / 100)
        if self._order == 1:
            return current if current and abs(limit / current - 1) <= 0.1 and current <= ceiling else limit
        # A factorisation costs about as much as 50 steps, so a step that is soon outdated changes by more.
        seasoned = self.state.age > 100
        if current and current <= limit <= (1.3 if seasoned else 1.8) * current:
            return current
        if limit == ceiling:
            return min(limit, 3 * current or limit)
        # A start that needs room to speed up needs another step size soon in any case.
        is_start = not self.state.taken and self._scheme.sharp == 1
        margin = 0.98 if is_start else 0.9 if seasoned or limit > current else 0.7
        step = min(margin * limit, 3 * current or limit)
        # On a ladder, so that round-off, which differs between partitions, does not steer the run.
        return ceiling * 2 ** (math.floor(64 * math.log2(step / ceiling)) / 64)

    def _measured(self, state: StepSizeState, u: np.ndarray) -> StepSizeState:
        """`state` with the figures of the flow that change slowly."""
        mesh_error, spread = self._scheme.resolution(u)
        typical = self._crossing_rate.typical(u) if self._flow.motion is None else 0.0
        return state._replace(mesh_error=mesh_error, spread=spread, typical_rate=typical)

    def _predictable(self, state: StepSizeState, size: float) -> float:
        return state.taken * (PREDICTION_TOLERANCE * max(size, 0.1 * state.calm_speed) / state.error) ** (1 / 3)

    def _within(self, state: StepSizeState, allowed: float, order: int, constant: float) -> float:
        """The step at which a wave gains this error in a radian, if that is `constant` (ω Δt)^`order` of its height."""
        # A step changes a wave by ω Δt of its height, and its prediction is off by (ω Δt)³.
        error = constant * state.error ** ((order - 1) / 2) * max(state.change, state.error) ** ((3 - order) / 2)
        return state.taken * (allowed / self._flow.dim**0.5 / error) ** (1 / order)

    def _credited(self, state: StepSizeState, rate: float, damped_rate: float) -> float:
        """The longest plain step. Beyond the CFL limit it keeps its error under the mesh's, so that runs converge."""
        order = self._order + (self._scheme.sharp == 1)
        matched = self._within(state, state.mesh_error / 3, order, 1 / 3)
        return min(max(matched, self._stable(rate)), self._stable(damped_rate))

    def _implicit_limit(self, state: StepSizeState, size: float, is_chosen: bool) -> float:
        allowed = min(state.mesh_error / 3, WAVE_TOLERANCE * state.spread)
        limit = min(self._within(state, allowed, 2, 1 / 6), self._ceiling)
        if state.error > 1e-9 * size:
            limit = min(limit, state.taken * (CHANGE_TOLERANCE * state.change / state.error) ** 0.5)
        return min(limit, self._stable(state.typical_rate / TYPICAL_EXCESS)) if is_chosen else limit

    def _substep_limit(self, state: StepSizeState, rate: float) -> float:
        allowed = (1 if state.long else DEFECT_ALLOWANCE) * state.mesh_error / (state.spread or 1)
        accurate = (allowed / state.defect) ** (1 / self._order) if state.defect else math.inf
        return max(accurate, STABLE_FREQUENCY / fastest_wave(self._flow.degree) / rate)

    def prospects(self) -> Prospects:
        """What the next step could be, if the scheme is a plain one."""
        u, size = self._now.u, rms(self._comm, self._now.u)
        if not self.state.error:
            return Prospects(self.state.taken, 0.0, 0.0)
        state = self._measured(self.state, u)
        plain = self._credited(state, *self._crossing_rate.with_viscosity(u, self._credited_viscosity))
        accurate = min(self._implicit_limit(state, size, is_chosen=True), self._predictable(state, size))
        return Prospects(plain, accurate, state.mesh_error / (state.spread or 1))

    def _with_limit(
        self, state: StepSizeState, u: np.ndarray, predicted: np.ndarray, defect: Callable[[], float]
    ) -> StepSizeState:
        """`state` with the limit that the step to `u` shows."""
        size, scheme = rms(self._comm, u), self._scheme
        error = max(rms(self._comm, u - predicted), 1e-16 * size)
        if self._order > 1 and state.age % 4 and error < 1e-4 * size and state.limit > 1.02 * state.nominal:
            return state
        state = state._replace(error=error, change=rms(self._comm, u - self._now.u))
        rate, damped_rate = self._crossing_rate.with_viscosity(u, self._credited_viscosity)
        if not math.isfinite(rate):
            return state._replace(limit=state.taken / 10)
        buoyancy = self._buoyancy_rate()
        if rate == 0 or not is_moving(self._flow, size, state.taken):
            # At rest nothing says how fast the data may start. A step that the scalars cut short may grow back.
            return state._replace(
                limit=min(self._stable(buoyancy), state.longest) if self._flow.scalars else state.nominal
            )
        rate, damped_rate = rate + buoyancy, damped_rate + buoyancy
        limit = stable = self._stable(rate)
        if self._order == 1:
            limit = min(limit, self._euler_limit(u))
        elif state.error:
            is_long = self._is_free and (scheme.implicit or scheme.lumped)
            if is_long or self._stable(damped_rate) > 1.1 * stable:
                state = state if state.spread and state.age % 32 else self._measured(state, u)
                stable = self._credited(state, rate, damped_rate)
            if is_long and scheme.implicit:
                stable = max(stable, self._implicit_limit(state, size, bool(state.long)))
            elif is_long:
                if not state.defect or state.age % 32 == self._order + 2:
                    state = state._replace(defect=defect() / state.taken**self._order)
                stable = min(stable, self._substep_limit(state, rate))
            accurate = self._predictable(state, size)
            if scheme.lumped and state.age <= self._order + 1 and accurate > 0.5 * state.taken:
                # A new step size changes the error of substeps at once, which is no reason for another change.
                accurate = max(accurate, state.nominal)
            # The floor lets the run pass a jump in the data, which no step resolves.
            limit = min(stable, max(accurate, 1e-3 * min(stable, state.longest)))
        binds = stable < min(self._ceiling, 2 * state.taken)
        slowest_rate = min(state.slowest_rate or rate, rate) if binds else state.slowest_rate
        return state._replace(limit=max(limit, state.taken / 100), slowest_rate=slowest_rate)


def _fit_to_end(dt: float, remaining: float, evenly: bool) -> float:
    """A step of at most `dt` that leads exactly to the end, and leaves no sliver for the last one."""
    if math.isinf(remaining):
        return dt
    steps = max(math.ceil(remaining / dt - 1e-7), 1)
    return remaining / steps if evenly or steps == 1 or remaining < 1.25 * dt else dt
