"""The transposed equations of the scalars in one solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..algebra.scalars.jacobian import Coupling
from ..stepping.scalars.stages import ScalarStage
from ..support.sparse import Product


class StageMatrices:
    """The symmetric matrices of a stage, one for each scalar, as one."""

    def __init__(self, stages: list[ScalarStage], slices: list[slice]) -> None:
        self._parts = list(zip(stages, slices, strict=True))

    def _each(self, call: Callable[[ScalarStage], Any], values: np.ndarray) -> np.ndarray:
        return np.concatenate([call(stage)(values[part]) for stage, part in self._parts])

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._each(lambda stage: Product(stage.matrix), values)

    def solve(self, source: np.ndarray) -> np.ndarray:
        return self._each(lambda stage: stage.solver, source)


class Identity(NamedTuple):
    """Their like for a stage that only sets the values at the given `nodes`."""

    nodes: np.ndarray

    def times(self, values: np.ndarray) -> np.ndarray:
        return values

    def solve(self, source: np.ndarray) -> np.ndarray:
        source[self.nodes] = 0
        return source


class ScalarAdjoint(NamedTuple):
    """For the functional's derivatives `by_scalars`, and `by_outflows` at their given `nodes`.

    `matrix` is Kᵀ, and `coupling` is transposed too. In a plain step there is none.
    """

    nodes: np.ndarray
    by_scalars: np.ndarray
    by_outflows: np.ndarray
    matrix: Any
    coupling: Coupling | None = None

    def _residual(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.by_scalars - self.matrix.times(y) - (self.coupling.to_scalars(z) if self.coupling else 0)

    def solution(self, z: np.ndarray) -> np.ndarray:
        """The scalars' adjoint y, for the velocity's. The weights of the reactions are its boundary values."""
        y = np.zeros_like(self.by_scalars)
        y[self.nodes] = self.by_outflows
        return y + self.matrix.solve(self._residual(y, z))

    def on_velocity(self, y: np.ndarray) -> Any:
        """What y takes from the load of the velocity's adjoint."""
        return self.coupling.to_velocity(y) if self.coupling else 0.0

    def by_values(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The derivative by the given values."""
        return self._residual(y, z)[self.nodes]
