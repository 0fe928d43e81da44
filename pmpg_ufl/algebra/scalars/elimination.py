"""The scalars as a function of the velocity, which leaves Newton's method the flow's own unknowns."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...forms.terms import Instant
from ...meshes.parts import Parts
from ...support.errors import InputError, LinearFailure, NewtonFailure
from ...support.internals import writer
from ...support.parallel import anywhere, largest_size, total
from ...support.sparse import Product, joined
from ..system import System
from .jacobian import Coupling, ScalarJacobian, block, scalar_block

MAX_ITERATIONS = 60
#: A matrix that leaves more than this share of a correction is out of date.
OUTDATED = 0.1


class Inertia(NamedTuple):
    """∂T/∂t = `sigma` T + `offset`."""

    sigma: float
    offset: np.ndarray


class Elimination:
    """It reads the user's `u`, and the convection's `weight`, and it overwrites the user's scalars."""

    def __init__(self, system: System, weight: fd.Constant, tolerance: float) -> None:
        self._system, self._scalars, self._tolerance = system, (scalars := system.flow.scalars), tolerance
        self._weight, self._sigma = weight, fd.Constant(1.0)
        self._kept: ScalarJacobian | None = None
        self._inertia: Inertia | None = None

        @cache
        def instant(backflow: bool, steady: bool) -> Instant:
            return Instant(None if steady else system.flow.u, self._sigma, weight, backflow=backflow, implicit=True)

        @cache
        def residuals(at: Instant) -> list[Callable[[], np.ndarray]]:
            return [system.statistics.compiled(scalar.name, scalar.residual(at)) for scalar in scalars]

        @cache
        def by_scalars(at: Instant) -> list[list[Callable[[], PETSc.Mat]]]:
            rows = []
            for own in scalars:
                form = own.residual(at)
                mass = None if at.rate is None else at.sigma * fd.derivative(form, own.rate)
                rows.append([scalar_block(form, other, mass if other is own else None) for other in scalars])
            return rows

        self._instants, self._residuals, self._by_scalars = instant, residuals, by_scalars
        self._by_velocity = cache(lambda at: [block(scalar.residual(at), system.flow.u) for scalar in scalars])
        self.instant = instant(False, True)

    def follow(self, inertia: Inertia | None) -> None:
        """Take up the present velocity. Without `inertia` the scalars are steady."""
        weight = float(self._weight)
        backflow = weight > 0 and self._scalars.has_backflow(weight * self._system.flow.u.dat.data_ro)
        if (inertia is None) != (self._inertia is None):
            self._kept = None
        self.instant, self._inertia = self._instants(backflow, inertia is None), inertia
        if inertia is not None:
            writer(self._sigma)(inertia.sigma)

    def residual(self, values: np.ndarray) -> np.ndarray:
        """It leaves these values in the forms."""
        self._scalars.set(values)
        if self._inertia is not None:
            self._scalars.set_rates(self._inertia.sigma * values + self._inertia.offset)
        return np.concatenate([assemble() for assemble in self._residuals(self.instant)])

    @cached_property
    def _unheld(self) -> np.ndarray:
        """Each piece of the mesh for each scalar that has no given value in it."""
        flow, found = self._system.flow, []
        for scalar, part in self._scalars.with_slices():
            if anywhere(flow.comm, len(scalar.conditions.nodes)) and flow.conditions.parts.count == 1:
                continue
            for piece in Parts(flow.mesh).indicators(scalar.space):
                if not anywhere(flow.comm, piece[scalar.conditions.nodes].any()):
                    found.append(np.pad(piece, (part.start, self._scalars.slices[-1].stop - part.stop)))
        return np.reshape(found, (len(found), self._scalars.slices[-1].stop))

    def _floating(self, matrix: PETSc.Mat) -> np.ndarray:
        """Those in which no sink fixes the level either."""
        comm, pieces = self._system.flow.comm, self._unheld if self._inertia is None else self._unheld[:0]
        diagonal, products = matrix.getDiagonal().array_r, (Product(matrix), Product(matrix, transpose=True))
        return pieces[
            [
                min(largest_size(comm, piece * times(piece)) for times in products)
                <= 1e-11 * largest_size(comm, piece * diagonal)
                for piece in pieces
            ]
        ]

    def jacobian(self) -> ScalarJacobian:
        """K at the values that the forms hold."""
        comm, self._kept = self._system.flow.comm, None
        PETSc.garbage_cleanup(comm)
        matrix = joined(comm, [[assemble() for assemble in row] for row in self._by_scalars(self.instant)])
        floating = self._floating(matrix)
        masses = [
            fd.assemble(fd.TestFunction(own.space) * own.dx).dat.data_ro for own in self._scalars if len(floating)
        ]
        self._kept = ScalarJacobian(self._system, matrix, floating, np.concatenate(masses) if masses else None)
        return self._kept

    def coupler(self, momentum: ufl.Form) -> Callable[[], Coupling]:
        """A call that couples the scalars to this residual of the flow, at the values that the forms hold."""
        comm, by_scalars = self._system.flow.comm, [scalar_block(momentum, scalar) for scalar in self._scalars]

        def couple() -> Coupling:
            B = joined(comm, [[assemble() for assemble in by_scalars]])
            D = joined(comm, [[assemble()] for assemble in self._by_velocity(self.instant)])
            return Coupling(B, D, self.jacobian())

        return couple

    def solve(self) -> np.ndarray:
        """Give the scalars their values for this velocity, and return those. After a failure they are as they were."""
        start = self._scalars.read()
        try:
            with np.errstate(all="ignore"):
                values = self._iterated(self._scalars.with_given_values(start))
        except (NewtonFailure, LinearFailure) as failure:
            self._kept = None
            self._scalars.set(start)
            raise NewtonFailure(str(failure)) from None
        self._scalars.set(values)
        return values

    def _iterated(self, values: np.ndarray) -> np.ndarray:
        """Newton's method, which keeps its matrix while that converges fast, and shortens steps that lead astray."""
        scalars, residual, is_fresh = self._scalars, self.residual(values), self._kept is None
        jacobian = self._kept or self.jacobian()
        step = jacobian.solve(residual)
        for _ in range(MAX_ITERATIONS):
            levels = np.maximum(scalars.rms(values), scalars.rms(values - step))
            scales = scalars.rms(scalars.centred(values - step)) + 1e-3 * levels + 1e-300

            def size(change: np.ndarray, scales: np.ndarray = scales) -> float:
                return float((scalars.rms(change) / scales).max())

            if (last := size(step)) <= self._tolerance:
                return values - step
            damping = 1.0
            while True:
                after = self.residual(trial := values - damping * step)
                is_better = size(following := jacobian.solve(after)) < (1 - damping / 4) * last
                if is_better or not is_fresh:
                    break
                if last < 1e-7:
                    # What is left is round-off.
                    return values
                if (damping := damping / 2) < 1e-3:
                    raise NewtonFailure("the scalars did not converge")
            if is_better:
                values, residual, step = trial, after, following
            if is_fresh := not size(following) < OUTDATED * last:
                self.residual(values)
                step = (jacobian := self.jacobian()).solve(residual)
        raise NewtonFailure("the scalars did not converge")

    def reactions(self, values: np.ndarray) -> np.ndarray:
        """What leaves the fluid at each given node, once the scalars have been solved for."""
        residual, comm = self.residual(values), self._system.flow.comm
        assert self._kept is not None
        for piece in self._kept.floating:
            # The equation that was left out holds only if all that enters also leaves.
            net = -total(comm, piece @ residual)
            gross = largest_size(comm, piece * self._kept.matrix.getDiagonal().array_r)
            spread = largest_size(comm, piece * self._scalars.centred(values)) + 1e-4 * largest_size(
                comm, piece * values
            )
            if abs(net) > 1e-6 * gross * spread:
                name = self._scalars[int(self._scalars.sizes(piece).argmax())].name
                raise InputError(
                    f"The scalar {name!r} has no steady state: no condition fixes its level, and its sources and "
                    f"influxes add up to {net:.3g}, not to zero. Give it a DirichletBC or a pm.Robin."
                )
        return -residual[self._scalars.nodes]
