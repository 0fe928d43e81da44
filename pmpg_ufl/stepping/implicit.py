"""Steps with no CFL limit: every term is taken at the new velocity, by Newton's method with a kept matrix."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..algebra.linear import LinearSolver
from ..algebra.scalars.elimination import Elimination, Inertia
from ..algebra.scalars.jacobian import Coupling
from ..algebra.system import System
from ..forms.terms import Instant
from ..rows.divergence import Rows
from ..support.derived import Inputs, Snapshot
from ..support.errors import NewtonFailure, SolverError
from ..support.internals import kept_matrix
from ..support.parallel import largest_size
from .nonlinear import OUTDATED, TOLERANCE
from .operator import StepMatrix, StepOperator
from .state import LinearisationPoint, Stage, State

#: After a step whose first solve was good enough, so many more do without a check.
UNCHECKED = 7
MAX_ITERATIONS = 30


class Unsettled(SolverError):
    """Newton's method has not found the step's velocity."""


class ImplicitOperator(StepOperator):
    """The functional's gradient at v = u, as a function of u. Its derivative is not symmetric."""

    def __init__(self, system: System) -> None:
        super().__init__(system, lumped=False)
        self._instants = tuple(replace(instant, implicit=True) for instant in self._instants)
        self.instant, self.nonlinear = self._instants[0], True
        flow, self._elimination = self.flow, Elimination(system, self.instant.convection_weight, tolerance=1e-9)
        self._couplers = cache(lambda instant: self._elimination.coupler(flow.residual(instant)))

        @cache
        def jacobian(instant: Instant) -> tuple[Inputs, Callable[[], PETSc.Mat]]:
            residual = flow.residual(instant)
            form = fd.derivative(residual, flow.u) + instant.sigma * fd.derivative(residual, instant.rate)
            form = self._at_point(expand_derivatives(form))
            return Inputs(flow.comm, form), kept_matrix(form)

        self._jacobian = jacobian

    def set_stage(self, stage: Stage) -> None:
        super().set_stage(stage)
        self._stage, self._coefficients = stage, self._jacobian(self.instant)[0]
        if self.flow.scalars and stage.rate is not None:
            self._inertia = Inertia(self._sigma, stage.rate.of("scalars") - self._sigma * self._known)

    def _eliminate(self, v: np.ndarray) -> np.ndarray:
        """Give the scalars their values for this new velocity."""
        self.flow.set_velocity(v)
        self._elimination.follow(self._inertia)
        try:
            return self._elimination.solve()
        except NewtonFailure as failure:
            raise Unsettled(f"An implicit step failed: {failure}. Take a smaller dt, or dt=None.") from None

    def _scalar_minimum(self, state: State, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        return (values := self._eliminate(state.u)), self._elimination.reactions(values)

    def _coupling(self) -> Coupling | None:
        """That at the linearisation point, with which the iteration converges however stiff the buoyancy."""
        flow, point = self.flow, self._linearisation
        if point is None or point.scalars is None:
            return None
        u, scalars = flow.u.dat.data_ro.copy(), flow.scalars.read()
        flow.set_velocity(point.u)
        flow.scalars.set(point.scalars)
        self._elimination.follow(Inertia(self._sigma, -self._sigma * point.scalars))
        coupling = self._couplers(self.instant)()
        flow.set_velocity(u)
        flow.scalars.set(scalars)
        return coupling

    def compile(self) -> None:
        self.gradient()
        if scalars := self.flow.scalars:
            self._elimination.follow(Inertia(self._sigma, -self._sigma * self._known))
            self._elimination.residual(scalars.read())
            self._elimination.jacobian()

    def first_gradient(self) -> np.ndarray:
        if self.flow.is_coupled:
            self._eliminate(self._stage.known.u)
        return self.gradient()

    def _set_matrix(self, linear: LinearSolver, rows: Rows, coefficients: Snapshot) -> PETSc.Mat:
        matrix = self._jacobian(self.instant)[1]()
        # The preconditioners read the wind from `u`.
        convection = float(self.flow.convection is not None)
        linear.set_matrix(rows, matrix, self._sigma, convection, coupling=self._coupling())
        return matrix

    def gradient_at(self, v: np.ndarray) -> np.ndarray:
        stage = self._stage
        assert stage.rate is not None
        self.flow.set_velocity(v)
        self._set_rate(stage.rate.u + self._sigma * (v - stage.known.u))
        self._load_outlets(v)
        if self.flow.is_coupled:
            self._eliminate(v)
        return self.gradient().copy()


def settle(
    operator: StepOperator,
    matrix: StepMatrix,
    linearise: Callable[[LinearisationPoint], StepMatrix],
    point: LinearisationPoint,
    stage: Stage,
    first: State,
) -> tuple[State, LinearisationPoint]:
    """Go on from the `first` solve. Changes count by their largest entry, so that tiny cells converge too."""
    comm, known = operator.flow.comm, stage.known.u
    last = distance = largest_size(comm, first.u - known)
    if point.unchecked and distance <= 2 * point.distance:
        return first, point._replace(unchecked=point.unchecked - 1)
    u, p, roundoff = first.u.copy(), np.array(first.p), 1e-13 * largest_size(comm, first.u)
    for iteration in range(MAX_ITERATIONS):
        if not math.isfinite(last):
            break
        before, gradient = u.copy(), operator.gradient_at(u)
        matrix.minimise(gradient, u, p, stage.share)
        change = largest_size(comm, u - before)
        if change <= roundoff or change * min(2 * change / last, 1) <= TOLERANCE * largest_size(comm, u - known):
            # The matrix ages slowly only while the steps are well predicted.
            is_calm = not iteration and change <= TOLERANCE * distance and distance < 0.01 * largest_size(comm, u)
            point = point._replace(unchecked=is_calm * UNCHECKED, distance=distance)
            return matrix.reached(stage.t, u, p, before, gradient), point
        if change > last:
            u[:] = before
        if change > OUTDATED * last:
            matrix = linearise(point := operator.point(u.copy(), stage.sigma))
        last = change
    raise Unsettled(f"An implicit step did not converge in {MAX_ITERATIONS} iterations. Take a smaller dt, or dt=None.")
