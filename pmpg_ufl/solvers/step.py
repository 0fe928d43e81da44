"""One minimisation of the functional, and the time schemes built from it."""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np

from ..forms.problem import FlowProblem, Instant
from ..internals import kept_assembly, kept_matrix, writer
from ..watch import Watch
from .algebra import Product
from .linear import LinearSolver
from .schemes import Scheme, bdf, combine, lagrange_weights
from .state import State
from .statistics import Statistics


class Minimiser:
    """Minimises the functional at a given time, and keeps the matrix for as long as it stays the same."""

    def __init__(
        self, problem: FlowProblem, system: Callable[[], LinearSolver], statistics: Statistics, lumped: bool
    ) -> None:
        self._problem, self._system, self._statistics = problem, system, statistics
        self.instant = Instant(fd.Function(problem.space), fd.Constant(1.0), fd.Constant(1.0), lumped)
        self._sigma = 1.0
        targets = problem.t, problem.u, self.instant.rate, self.instant.convection_weight
        self._set_time, self._set_velocity, self._set_rate, self._set_convection = map(writer, targets)
        hessian = problem.hessian(self.instant)
        self.gradient, self._hessian = kept_assembly(problem.residual(self.instant)), kept_matrix(hessian)
        self._matrix_inputs = Watch(problem.mesh.comm, hessian)
        self._linear: LinearSolver | None = None

    def prepare(self, sigma: float) -> LinearSolver:
        """The linear solver for this σ and the present data."""
        linear = self._system()
        # Steps that differ by round-off share a matrix.
        if abs(sigma / self._sigma - 1) > 1e-13:
            self._sigma = sigma
            self.instant.sigma.assign(sigma)
        if self._matrix_inputs.changed() or linear is not self._linear:
            self._linear = None
            self._problem.viscosity_range()
            matrix = self._hessian()
            linear.kkt.sigma = sigma
            linear.set_matrix(matrix)
            rows = linear.kkt.boundary_rows(matrix)
            self._at_boundary, self._from_boundary = Product(rows), Product(rows, transpose=True)
            self._linear = linear
            self._statistics.factorisations += 1
        return linear

    def __call__(
        self,
        t: float,
        sigma: float,
        known: np.ndarray,
        rate: np.ndarray | None,
        p: np.ndarray | None,
        convection: float = 1.0,
    ) -> State:
        """Step to `t` with a(v) = rate + σ (v − known). Without a rate, only impose the constraints on `known`."""
        held = self._problem.held
        self._set_time(t)
        self._set_velocity(known)
        linear = self.prepare(sigma)
        if rate is None:
            gradient = np.zeros_like(known)
        else:
            self._set_rate(rate)
            self._set_convection(convection)
            gradient = self.gradient()
        u, p = known.copy(), np.zeros_like(linear.kkt.rows.weights) if p is None else p.copy()
        shift = held.mismatch(known)
        u[held.nodes] += shift
        before = linear.iterations
        linear.minimise(gradient.reshape(-1) + self._from_boundary(shift), u, p)
        self._statistics.linear_iterations += linear.iterations - before
        push = (self._at_boundary(u - known) + linear.kkt.boundary_gradient(p)).reshape(shift.shape)
        return State(t, u, p=p, reactions=-held.held_part(push + gradient[held.nodes]))


def pressure_guess(scheme: Scheme, past: list[State]) -> np.ndarray | None:
    pressures = [state.p for state in past[:3] if state.p is not None]
    return combine(scheme.pressure, pressures) if len(pressures) == len(scheme.pressure) else past[0].p


def multistep(
    minimise: Minimiser, order: int, past: list[State], dt: float, t: float
) -> tuple[list[State], np.ndarray]:
    """One BDF step. Returns the new history, newest first, and the velocity that was predicted."""
    scheme = bdf(order, tuple(state.dt / dt for state in past[:-1]))
    velocities = [state.u for state in past]
    known = combine(scheme.velocity, velocities)
    new = minimise(t, scheme.beta / dt, known, combine(scheme.rate / dt, velocities), pressure_guess(scheme, past))
    return [replace(new, dt=dt), *past[:order]], known


def start(minimise: Minimiser, order: int, first: State, dt: float, t: float) -> tuple[list[State], np.ndarray]:
    """A first step of full order, which also fills the history.

    It is cut into `order` substeps. Each sweep of Euler steps over them, corrected by the defect of the last
    sweep's polynomial, gains one order, and all share one matrix.
    """
    h = dt / order
    slopes = [lagrange_weights(np.arange(order + 1.0), j)[1] / h for j in range(order + 1)]
    old = [replace(first, p=None)] * (order + 1)
    for _ in range(order + 1):
        new, velocities = old[:1], [state.u for state in old]
        for j in range(1, order + 1):
            lag = new[-1].u - old[j - 1].u
            rate = combine(slopes[j], velocities)
            state = minimise(t - (order - j) * h, 1 / h, old[j].u + lag, rate, old[j].p)
            new.append(replace(state, dt=h))
        old = new
    return old[::-1], combine(lagrange_weights(np.arange(float(order)), order)[0], [state.u for state in old[:-1]])
