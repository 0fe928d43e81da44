"""The size of each step, and the verdict on it."""

import math
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..errors import positive
from ..forms.problem import FlowProblem
from ..meshes.geometry import diameter
from ..parallel import largest, rms, top_speed, total
from .cfl import CrossingRate, fastest_wave, substep_cfl

# Automatic steps of order 2 and 3 keep the error of their prediction under this share of the velocity.
PREDICTION_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Pace:
    """What the control remembers from step to step. Zero stands for not known yet."""

    taken: float = 0.0
    #: The step that was aimed at, before it was fitted to the end of a run.
    nominal: float = 0.0
    #: How many steps in a row had that aim.
    age: int = 0
    limit: float = 0.0
    longest: float = 0.0
    #: The highest speed at which the flow was still well predicted.
    calm_speed: float = 0.0
    #: The lowest crossing rate at which the CFL condition set the step.
    slowest_rate: float = 0.0


class StepControl:
    def __init__(
        self, problem: FlowProblem, order: int, cfl: float | None, dt_max: float | None, volume: float, substep: bool
    ) -> None:
        self._problem, self._order, self._comm = problem, order, problem.mesh.comm
        # The paper's 0.25 is for Q2. Orders 2 and 3 are stable up to a frequency of 0.63 a step, without viscosity.
        default = (0.25 * fastest_wave(2) if order == 1 else 0.63) / fastest_wave(problem.degree)
        # Above Q2, two substeps a step are unstable on skewed cells.
        substeps = 4 if substep and problem.degree == 2 else 1
        if substep:
            default = substeps * substep_cfl(problem.degree)
        self.cfl = default if cfl is None else positive("cfl", cfl)
        area = fd.assemble(fd.Constant(1.0) * problem.ds)
        #: The hydraulic diameter: a square's side, or twice a long channel's height.
        self.width = min(2 * problem.dim * volume / area if area else math.inf, diameter(problem.mesh))
        self.dt_max = None if dt_max is None else positive("dt_max", dt_max)
        # A fluid at rest may be almost rigid, which says nothing about its flow.
        speed = max(top_speed(self._comm, problem.held.values), top_speed(self._comm, problem.u.dat.data_ro))
        self._least_viscosity, self.viscosity = problem.viscosity_range(10 * speed / self.width or 1.0)
        # Substeps extrapolate the fluid that enters, which is stable for one substep's length only.
        self.crossing_rate = CrossingRate(problem, by_cell=order > 1, inlet_weight=substeps)

    def time_scale(self, u: np.ndarray) -> float:
        """The time in which convection and diffusion together cross the domain."""
        return self.width / (top_speed(self._comm, u) + self.viscosity / self.width)

    def _stable(self, rate: float) -> float:
        ceiling = self.dt_max or 0.01 * self.width**2 / self.viscosity
        return min(self.cfl / rate, ceiling) if rate else ceiling

    def _euler_limit(self, u: np.ndarray) -> float:
        """Forward Euler amplifies waves unless Δt U² < 2 ν; U is the speed at which the energy moves."""
        free = u.copy()
        self._problem.held.drop_held(free)
        squares = (free * free).sum(axis=1)
        energy, moment = total(self._comm, np.array([squares.sum(), squares @ squares]))
        return 1.8 * self._least_viscosity * energy / moment if moment else math.inf

    def propose(self, pace: Pace, u: np.ndarray, remaining: float) -> float:
        """The next step. It stays as it is, and keeps its factorisation, while the limit is close."""
        limit, current = pace.limit, pace.nominal
        if not limit:
            held, u = self._problem.held, u.copy()
            held.refresh()
            u[held.nodes] += held.mismatch(u)
            rate = self.crossing_rate(u)
            limit = self._stable(rate) if rate else min(self._stable(0), remaining / 100)
        if self._order == 1:
            return current if current and abs(limit / current - 1) <= 0.1 and current <= self._stable(0) else limit
        # A factorisation costs about as much as 50 steps, so a step that is soon outdated changes by more.
        seasoned = pace.age > 100
        if current and current <= limit <= (1.3 if seasoned else 1.8) * current:
            return current
        if limit == self._stable(0):
            return min(limit, 3 * current or limit)
        step = min((0.9 if seasoned or limit > current else 0.7) * limit, 3 * current or limit)
        # On a ladder, so that round-off, which differs between partitions, does not steer the run.
        return self._stable(0) * 2 ** (math.floor(64 * math.log2(step / self._stable(0))) / 64)

    def review(self, pace: Pace, u: np.ndarray, predicted: np.ndarray) -> Pace:
        """`pace` with the limit that the step to `u` shows."""
        error, size = rms(self._comm, u - predicted), rms(self._comm, u)
        if self._order > 1 and pace.age % 4 and error < 1e-4 * size and pace.limit > 1.02 * pace.nominal:
            return pace
        rate = self.crossing_rate(u)
        if not math.isfinite(rate):
            return replace(pace, limit=pace.taken / 10)
        if rate == 0:
            # At rest nothing says how fast the data may start.
            return replace(pace, limit=pace.nominal)
        limit = stable = self._stable(rate)
        if self._order == 1:
            limit = min(limit, self._euler_limit(u))
        elif error:
            scale = max(size, 0.1 * pace.calm_speed)
            accurate = pace.taken * (PREDICTION_TOLERANCE * scale / error) ** (1 / 3)
            # The floor lets the run pass a jump in the data, which no step resolves.
            limit = min(stable, max(accurate, 1e-3 * min(stable, pace.longest)))
        pace = replace(pace, limit=max(limit, pace.taken / 100))
        if stable < min(self._stable(0), 2 * pace.taken):
            return replace(pace, slowest_rate=min(pace.slowest_rate or rate, rate))
        return pace

    def watch(self, pace: Pace, before: np.ndarray, u: np.ndarray, predicted: np.ndarray) -> Pace | None:
        """`pace` after the step from `before` to `u`, or None if the step has blown up."""
        speed = largest(self._comm, abs(u))
        if not math.isfinite(speed):
            return None
        if speed <= 1.05 * pace.calm_speed:
            return pace
        # Automatic steps stay stable while they chase a speed that grows without bound.
        if pace.slowest_rate and self.crossing_rate(u) > 1e4 * pace.slowest_rate:
            return None
        surprise = largest(self._comm, abs(u - predicted)) / speed
        if surprise < 0.1 or not pace.calm_speed or self.crossing_rate(before) * pace.taken < self.cfl:
            return replace(pace, calm_speed=speed)
        reference = max(pace.calm_speed, largest(self._comm, abs(self._problem.held.values)))
        return None if speed > 3 * reference and surprise > 0.3 else pace


def fit_to_end(dt: float, remaining: float, evenly: bool) -> float:
    """A step of at most `dt` that leads exactly to the end, and leaves no sliver for the last one."""
    if math.isinf(remaining):
        return dt
    steps = max(math.ceil(remaining / dt - 1e-7), 1)
    return remaining / steps if evenly or steps == 1 or remaining < 1.25 * dt else dt
