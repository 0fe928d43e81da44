"""The functional of a step, compiled: its gradient, and its factored matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..algebra.linear import LinearSolver
from ..algebra.low_rank import Driven, LowRank
from ..algebra.matrices import velocity_matrix
from ..algebra.matrix_free import VelocityKernels, VelocityOperator, boundary_products
from ..algebra.system import System
from ..boundaries.windkessel import Law
from ..forms.terms import Instant
from ..rows.divergence import Rows
from ..support.derived import Inputs, Snapshot, derived
from ..support.internals import writer
from ..support.sparse import Product
from .scalars.stages import ScalarStage
from .state import LinearisationPoint, Stage, State


class StepMatrix:
    """The matrix A of a step, with the linear solver that holds it."""

    def __init__(self, linear: LinearSolver, rows: Rows, matrix: PETSc.Mat, dense: LowRank | None) -> None:
        self._dense, self._drive = dense, linear.kkt.flow.drive
        self._driven = None if self._drive is None else Driven(self._drive, linear, dense)
        self.minimise = (self._driven or dense or linear).minimise
        self.linear, self.rows, self.matrix, self._conditions = linear, rows, matrix, linear.kkt.flow.conditions
        self._at_boundary, self._from_boundary = boundary_products(matrix, self._conditions.dofs, linear.kkt.symmetric)

    @cached_property
    def _product(self) -> Product:
        return Product(self.matrix)

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._product(x) if self._dense is None else self._product(x) + self._dense.times(x)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.matrix.getDiagonal().array_r.copy()

    def minimum(
        self, t: float, start: np.ndarray, gradient: np.ndarray, values: np.ndarray, p: np.ndarray, share: float = 0.0
    ) -> State:
        """The constrained minimum of the quadratic with this `gradient` at `start`, from a guess of `p`.

        It may keep a `share` of the residual.
        """
        dofs, u, p = self._conditions.dofs, start.copy(), p.copy()
        shift = values - self._conditions.constrained_part(at_boundary := start.take(dofs))
        u.put(dofs, at_boundary + shift)
        shifted = self._from_boundary(shift)
        if self._dense is not None:
            shifted += self._dense.times(u - start)
        self.minimise(np.add(shifted, gradient.ravel(), shifted), u, p, share)
        return self.reached(t, u, p, start, gradient)

    def reached(self, t: float, u: np.ndarray, p: np.ndarray, start: np.ndarray, gradient: np.ndarray) -> State:
        """The state at the minimum of the quadratic that has this `gradient` at `start`."""
        dofs = self._conditions.dofs
        change = self._at_boundary(u, start).reshape(dofs.shape)
        if self._dense is not None:
            change += self._dense.times(u - start).take(dofs)
        return self.state(t, u, p, change + gradient.take(dofs))

    def state(self, t: float, u: np.ndarray, p: np.ndarray, gradient: np.ndarray) -> State:
        """A minimum with its reactions, which balance this `gradient` at the constrained nodes."""
        gradient, push = gradient + self.rows.boundary_gradient(p), 0.0
        if self._drive is not None and self._driven is not None:
            gradient -= self._driven.push * self._drive.load[self._conditions.nodes]
            push = float(self._drive.push) + self._driven.push
        return State(t, u, 0.0, p, -self._conditions.constrained_part(gradient), push=push)

    def response(self, values: np.ndarray) -> State:
        """What adding `values` to the boundary data would add to a minimum."""
        zero = np.zeros(self.linear.kkt.shape)
        return self.minimum(0.0, zero, zero, values, np.zeros_like(self.rows.weights))


class StepOperator:
    """The forms read the known velocity and scalars from the user's own, and all else about a stage from `instant`.

    A matrix that depends on a scalar is kept from an earlier one, unless it must be `exact`.
    """

    def __init__(self, system: System, lumped: bool, exact: bool = False) -> None:
        self.system, self.flow = system, (flow := system.flow)
        self.instant = Instant(fd.Function(flow.space), fd.Constant(1.0), fd.Constant(1.0), lumped, reduced=True)
        self._instants: tuple[Instant, ...] = self.instant, replace(self.instant, backflow=True)
        self._trial = trial = fd.Function(flow.space)
        compiled = system.statistics.compiled
        self._residuals = cache(lambda instant: compiled("residual", flow.residual(instant)))
        self._gradients = cache(lambda instant: compiled("gradient", flow.gradient(trial, instant)))
        self._set_rate, self._sigma, self._convection_weight = writer(self.instant.rate), 1.0, 1.0
        hessian = flow.hessian(self.instant)
        #: Whether the matrix is that of an earlier state, so that a stage takes more than one solve.
        self.nonlinear = bool({flow.u, *([] if exact else flow.scalars.fields)} & set(hessian.coefficients()))
        self._hessian = self._at_point(hessian) if self.nonlinear else hessian
        self._coefficients = Inputs(flow.comm, self._hessian)
        self._law: Law | None = None

    @cached_property
    def _point(self) -> dict[fd.Function, fd.Function]:
        """What stands for the velocity and for each scalar in such a matrix."""
        flow = self.flow
        return {
            field: fd.Function(field.function_space()) for field in [flow.u, *flow.scalars.fields * flow.is_coupled]
        }

    def _at_point(self, form: ufl.Form) -> ufl.Form:
        return fd.replace(form, self._point)

    def point(self, u: np.ndarray, sigma: float) -> LinearisationPoint:
        """At this velocity, and the scalars that the forms hold."""
        return LinearisationPoint(u, sigma, scalars=self.flow.scalars.read() if self.flow.is_coupled else None)

    @cached_property
    def scalar_stages(self) -> list[ScalarStage]:
        return [ScalarStage(self.system, scalar, self._instants) for scalar in self.flow.scalars]

    @cached_property
    def _assemble_matrix(self) -> Callable[[], PETSc.Mat]:
        return velocity_matrix(self.flow, self._hessian)

    @cached_property
    def _kernels(self) -> VelocityKernels:
        return VelocityKernels(self.flow, self._hessian, self.system.statistics)

    def gradient(self) -> np.ndarray:
        """The functional's gradient at the known velocity."""
        return self._residuals(self.instant)()

    def compile(self) -> None:
        """Compile what a stage needs beside its matrix."""
        self.gradient()
        for own in self.scalar_stages:
            own.prepare(self.flow.u.dat.data_ro, self._sigma)
            own.gradient()

    def first_gradient(self) -> np.ndarray:
        """The one that a stage starts from."""
        return self.gradient()

    def gradient_at(self, v: np.ndarray) -> np.ndarray:
        writer(self._trial)(v)
        self._load_outlets(v)
        return self._gradients(self.instant)().copy()

    def set_stage(self, stage: Stage) -> None:
        """Give the forms a stage's velocities and weights."""
        self.flow.set_velocity(stage.known.u)
        self.instant = self._instants[self.flow.has_backflow(stage.known.u)]
        # Steps that differ by round-off share a matrix.
        if abs(stage.sigma / self._sigma - 1) > 1e-13:
            self._sigma = stage.sigma
            writer(self.instant.sigma)(stage.sigma)
        if stage.convection_weight != self._convection_weight:
            self._convection_weight = stage.convection_weight
            writer(self.instant.convection_weight)(stage.convection_weight)
        if stage.rate is not None:
            self._set_rate(stage.rate.u)
        if self.flow.scalars:
            self._set_scalars(stage)
        if self.flow.drive is not None:
            # A loose solve needs a good guess.
            self.flow.drive.set_push(stage.known.states[0].push)
        self._law = None
        if stage.rate is not None and self.flow.outlets is not None:
            rate = stage.rate.of("outlets") - self._sigma * stage.known.of("outlets")
            self._law = self.flow.outlets.law(self._sigma, rate[1])
            self._load_outlets(stage.known.u)

    def _set_scalars(self, stage: Stage) -> None:
        scalars, scales = self.flow.scalars, self.flow.scales
        self._known = stage.known.of("scalars")
        scalars.write(self._known)
        self._scales = scales.fitted() if stage.scales is None else stage.scales
        scales.set(self._scales)
        scalars.update()
        if stage.rate is not None:
            scalars.set_rates(stage.rate.of("scalars"))

    def with_scalars(self, state: State, stage: Stage) -> State:
        """A minimum of the present stage, with the scalars' own."""
        if not (scalars := self.flow.scalars):
            return state
        if stage.rate is None:
            # A projection in L2 would overshoot beside a wall whose value jumps.
            values, outflows = scalars.with_given_values(self._known), np.zeros(len(scalars.nodes))
        else:
            values, outflows = self._scalar_minimum(state, stage)
        return state._replace(scalars=values, outflows=outflows, scales=self._scales)

    def _scalar_minimum(self, state: State, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        found = []
        for own, part in zip(self.scalar_stages, self.flow.scalars.slices, strict=True):
            own.prepare(stage.known.u, self._sigma)
            found.append(own.minimum(self._known[part], stage.share))
        values, outflows = found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
        return values, outflows

    def _load_outlets(self, v: np.ndarray) -> None:
        if self._law is not None and (outlets := self.flow.outlets) is not None:
            outlets.follow(self._law, v)

    def with_outlets(self, state: State) -> State:
        """A minimum of the present stage, with the pressures that it gives the outlets."""
        if self._law is None or (outlets := self.flow.outlets) is None:
            return state
        return state._replace(outlets=outlets.pressures(self._law, state.u))

    def matrix(self, rows: Rows, point: LinearisationPoint | None) -> StepMatrix:
        """The matrix for the present stage and data."""
        if point is not None and self.nonlinear:
            scalars = [] if point.scalars is None else [point.scalars[part] for part in self.flow.scalars.slices]
            for field, values in zip(self._point.values(), [point.u, *scalars], strict=True):
                writer(field)(values)
        self._linearisation = point
        linear, slopes = self.system.linear_solver(rows.released), () if self._law is None else self._law.slope[0]
        return self._matrix(linear, rows, self._coefficients.snapshot(), *slopes)

    @derived
    def _matrix(self, linear: LinearSolver, rows: Rows, coefficients: Snapshot, *slopes: float) -> StepMatrix:
        matrix = self._factored(linear, rows, coefficients)
        return StepMatrix(linear, rows, matrix, self._law and LowRank(linear, *self.flow.outlet_terms(self._law)))

    @derived
    def _factored(self, linear: LinearSolver, rows: Rows, coefficients: Snapshot) -> PETSc.Mat:
        self.flow.viscosity_range()
        self.system.statistics.factorisations += 1
        return self._set_matrix(linear, rows, coefficients)

    def _set_matrix(self, linear: LinearSolver, rows: Rows, coefficients: Snapshot) -> PETSc.Mat:
        if linear.takes_operator(VelocityKernels.can_take(self._hessian)):
            matrix = VelocityOperator(self._kernels, partial(self._coefficients.lent, coefficients)).matrix()
        else:
            matrix = self._assemble_matrix()
        linear.kkt.lumped = self.instant.lumped
        linear.set_matrix(rows, matrix, self._sigma)
        return matrix
