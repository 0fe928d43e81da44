"""Stages whose matrix depends on the velocity: it is kept from an earlier one, and the solve is repeated as needed."""

from collections.abc import Callable

import numpy as np

from ..support.errors import SolverError
from ..support.parallel import total
from .operator import StepMatrix, StepOperator
from .state import LinearisationPoint, Stage, State

# The error that a step may keep, as a share of its distance from the prediction, which is of the scheme's order.
TOLERANCE = 0.05
# A matrix that leaves more than this share of a correction is out of date.
OUTDATED = 0.3
MAX_ITERATIONS = 100


def iterate(
    operator: StepOperator,
    matrix: StepMatrix,
    linearise: Callable[[LinearisationPoint], StepMatrix],
    stage: Stage,
    gradient: np.ndarray,
    first: State,
) -> State:
    """Go on from the `first` solve, which started with this `gradient`, to the functional's minimum."""
    conditions, known, u, p = operator.flow.conditions, stage.known.u, first.u.copy(), np.array(first.p)

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return total(conditions.comm, float(np.vdot(a, b)))

    def line_search(start: np.ndarray, step: np.ndarray, energy: float, slope: float) -> np.ndarray:
        """After a step past the minimum, put `u` near the lowest point on its line, and return the gradient there."""
        low, high = 0.0, 1.0
        for _ in range(30):
            middle = (low + high) / 2
            u[:] = start + middle * step
            found = operator.gradient_at(u)
            rise = dot(found, step) - slope - energy
            if abs(rise) < 0.25 * energy:
                break
            low, high = (low, middle) if rise > 0 else (middle, high)
        return found

    before, roundoff = known, 1e-26 * dot(u.ravel() * matrix.diagonal, u)
    for iteration in range(MAX_ITERATIONS):
        step = u - before
        response = matrix.times(step).reshape(step.shape).copy()
        energy, new = dot(step, response), operator.gradient_at(u)
        defect = new - gradient - response
        conditions.zero_constrained(defect)
        # Two lower bounds on the next correction's energy: one sees smooth errors, and the other local ones.
        error = max(dot(defect, step) ** 2 / (energy or 1), dot(defect.ravel() / matrix.diagonal, defect))
        whole = dot(u - known, matrix.times(u - known)) if iteration else energy
        if not error > TOLERANCE**2 * whole + roundoff:
            return matrix.state(stage.t, u, p, new[conditions.nodes])
        if iteration and dot(defect, step) > 0.5 * energy:
            new = line_search(before, step, energy, dot(gradient, step))
        before, gradient = u.copy(), new
        if error > OUTDATED**2 * energy:
            matrix = linearise(operator.point(before, stage.sigma))
        matrix.minimise(gradient, u, p, stage.share)
    raise SolverError(
        f"A step did not converge in {MAX_ITERATIONS} iterations. Take a smaller dt, check that every potential is "
        "convex, or raise the fluid's min_rate."
    )
