"""One minimisation of the functional, and the time schemes built from it."""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np

from ..forms.problem import FlowProblem, Instant
from ..internals import kept_assembly, writer
from ..watch import Watch
from .algebra import Product
from .anchor import Anchor
from .linear import LinearSolver
from .matrices import velocity_matrix
from .schemes import Scheme, bdf, combine, lagrange_weights
from .state import Blend, State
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
        #: If the matrix depends on the velocity, the one at which it is taken.
        self.anchor: Anchor | None = None
        if problem.u in hessian.coefficients():
            self.anchor = Anchor(problem, self.instant)
            hessian = fd.replace(hessian, {problem.u: self.anchor.velocity})
        self.gradient, self._hessian = kept_assembly(problem.residual(self.instant)), velocity_matrix(problem, hessian)
        self._matrix_inputs = Watch(problem.mesh.comm, hessian)
        self._linear: LinearSolver | None = None
        self._shape = 0
        #: Counts the matrices so far.
        self.factorisation = 0

    def prepare(self, sigma: float) -> LinearSolver:
        """The linear solver for this σ and the present data."""
        linear = self._system()
        # Steps that differ by round-off share a matrix.
        if abs(sigma / self._sigma - 1) > 1e-13:
            self._sigma = sigma
            self.instant.sigma.assign(sigma)
        if self.anchor is not None and abs(self.anchor.sigma / sigma - 1) > 1e-12:
            self.anchor.move(self._problem.u.dat.data_ro, self._sigma)
        if self._matrix_inputs.changed() or linear is not self._linear or linear.kkt.shape_version != self._shape:
            self._linear = None
            self._problem.viscosity_range()
            self.matrix = matrix = self._hessian()
            linear.kkt.sigma = sigma
            linear.set_matrix(matrix)
            rows = linear.kkt.boundary_rows(matrix)
            self._at_boundary, self._from_boundary = Product(rows), Product(rows, transpose=True)
            if self.anchor is not None:
                self.anchor.follow(matrix)
            self._linear, self._shape = linear, linear.kkt.shape_version
            self._statistics.factorisations += 1
            self.factorisation += 1
        return linear

    def __call__(self, t: float, sigma: float, known: Blend, rate: Blend | None, p: np.ndarray | None) -> State:
        """Step to `t` with a(v) = rate + σ (v − known). Without a rate, only impose the constraints on `known`."""
        return self.solve(t, sigma, known.u, None if rate is None else rate.u, p)

    def solve(
        self,
        t: float,
        sigma: float,
        known: np.ndarray,
        rate: np.ndarray | None,
        p: np.ndarray | None,
        convection: float = 1.0,
    ) -> State:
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
        if self.anchor is None or rate is None:
            push = self._at_boundary(u - known).reshape(shift.shape) + gradient[held.nodes]
        else:
            push = self.anchor.settle(lambda: self.prepare(sigma), known, gradient, u, p)[held.nodes]
        self._statistics.linear_iterations += linear.iterations - before
        return State(t, u, p=p, reactions=-held.held_part(push + linear.kkt.boundary_gradient(p).reshape(shift.shape)))

    def response(self, values: np.ndarray) -> State:
        """What adding `values` to the boundary data, at the held nodes, would add to the last step."""
        held, linear = self._problem.held, self._system()
        u, p = np.zeros(linear.kkt.shape), np.zeros_like(linear.kkt.rows.weights)
        u[held.nodes] = values
        linear.minimise(self._from_boundary(values), u, p)
        push = (self._at_boundary(u) + linear.kkt.boundary_gradient(p)).reshape(values.shape)
        return State(0.0, u, p=p, reactions=-held.held_part(push))


#: What the time schemes call: a `Minimiser`, or something that wraps one.
Minimise = Callable[[float, float, Blend, Blend | None, np.ndarray | None], State]


def pressure_guess(scheme: Scheme, past: list[State]) -> np.ndarray | None:
    pressures = [state.p for state in past[:3] if state.p is not None]
    return combine(scheme.pressure, pressures) if len(pressures) == len(scheme.pressure) else past[0].p


def multistep(minimise: Minimise, order: int, past: list[State], dt: float, t: float) -> tuple[list[State], np.ndarray]:
    """One BDF step. Returns the new history, newest first, and the velocity that was predicted."""
    scheme = bdf(order, tuple(state.dt / dt for state in past[:-1]))
    known = Blend(scheme.velocity, past)
    new = minimise(t, scheme.beta / dt, known, Blend(scheme.rate / dt, past), pressure_guess(scheme, past))
    return [replace(new, dt=dt), *past[:order]], known.u


def start(minimise: Minimise, order: int, first: State, dt: float, t: float) -> tuple[list[State], np.ndarray]:
    """A first step of full order, which also fills the history.

    It is cut into `order` substeps. Each sweep of Euler steps over them, corrected by the defect of the last
    sweep's polynomial, gains one order, and all share one matrix.
    """
    h = dt / order
    slopes = [lagrange_weights(np.arange(order + 1.0), j)[1] / h for j in range(order + 1)]
    old = [replace(first, p=None)] * (order + 1)
    for _ in range(order + 1):
        new = old[:1]
        for j in range(1, order + 1):
            known = Blend((1.0, -1.0, 1.0), [new[-1], old[j - 1], old[j]])
            state = minimise(t - (order - j) * h, 1 / h, known, Blend(slopes[j], old), old[j].p)
            new.append(replace(state, dt=h))
        old = new
    return old[::-1], combine(lagrange_weights(np.arange(float(order)), order)[0], [state.u for state in old[:-1]])
