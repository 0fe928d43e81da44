"""Steps whose matrix depends on the velocity: it is kept from an earlier one, and the step is repeated as needed."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import SolverError
from ..forms.problem import FlowProblem, Instant
from ..internals import kept_assembly, writer
from ..parallel import total
from .algebra import Product
from .linear import LinearSolver

# The error that a step may keep, as a share of its distance from the prediction, which is of the scheme's order.
TOLERANCE = 0.05
# A matrix that leaves more than this share of a correction is out of date.
OUTDATED = 0.3
MAX_ITERATIONS = 100


class Anchor:
    """Holds the `velocity` at which the matrix for `sigma` is taken."""

    def __init__(self, problem: FlowProblem, instant: Instant) -> None:
        self.velocity, self.sigma, self._held = fd.Function(problem.space), 0.0, problem.held
        trial = fd.Function(problem.space)
        self._set_velocity, self._set_trial = writer(self.velocity), writer(trial)
        self._assemble = kept_assembly(problem.gradient(trial, instant))

    def move(self, velocity: np.ndarray, sigma: float) -> None:
        self._set_velocity(velocity)
        self.sigma = sigma

    def follow(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._diagonal = Product(matrix), matrix.getDiagonal().array_r.copy()

    def _gradient(self, v: np.ndarray) -> np.ndarray:
        self._set_trial(v)
        return self._assemble().copy()

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self._held.comm, float(np.vdot(a, b)))

    def settle(
        self, prepare: Callable[[], LinearSolver], known: np.ndarray, gradient: np.ndarray, u: np.ndarray, p: np.ndarray
    ) -> np.ndarray:
        """Go on from one solve with the kept matrix to the functional's minimum, in place. Returns its gradient."""
        before, gradient = known, gradient.copy()
        roundoff = 1e-26 * self._dot(u.ravel() * self._diagonal, u)
        for iteration in range(MAX_ITERATIONS):
            step = u - before
            response = self._matrix(step).reshape(step.shape).copy()
            energy, new = self._dot(step, response), self._gradient(u)
            defect = new - gradient - response
            self._held.drop_held(defect)
            # Two lower bounds on the next correction's energy: one sees smooth errors, and the other local ones.
            error = max(
                self._dot(defect, step) ** 2 / (energy or 1), self._dot(defect.ravel() / self._diagonal, defect)
            )
            whole = self._dot(u - known, self._matrix(u - known)) if iteration else energy
            if not error > TOLERANCE**2 * whole + roundoff:
                return new
            if iteration and self._dot(defect, step) > 0.5 * energy:
                new = self._back_off(before, step, energy, self._dot(gradient, step), u)
            if error > OUTDATED**2 * energy:
                self.move(u, self.sigma)
            before, gradient = u.copy(), new
            prepare().minimise(gradient, u, p)
        raise SolverError(
            f"A step did not settle in {MAX_ITERATIONS} iterations. Take a smaller dt, check that every potential is "
            "convex, or raise the fluid's min_rate."
        )

    def _back_off(self, start: np.ndarray, step: np.ndarray, energy: float, slope: float, u: np.ndarray) -> np.ndarray:
        """After a step past the minimum, put `u` near the lowest point on its line, and return the gradient there."""
        low, high = 0.0, 1.0
        for _ in range(30):
            share = (low + high) / 2
            u[:] = start + share * step
            gradient = self._gradient(u)
            rise = self._dot(gradient, step) - slope - energy
            if abs(rise) < 0.25 * energy:
                break
            low, high = (low, share) if rise > 0 else (share, high)
        return gradient
