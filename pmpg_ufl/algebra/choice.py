"""Which preset solves a problem soonest, within the memory that the job may use.

The costs are nanoseconds on one core of a present-day processor. Only their ratios count, and no clock is read, so a
run chooses alike each time.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from ..elements.traits import BOX, Traits
from ..support.errors import LinearFailure
from .statistics import Statistics

T = TypeVar("T")


class Choice:
    """`preset` is the default. Time steps that start with "fieldsplit" may go over to "direct" once that pays."""

    def __init__(
        self, unknowns: int, dim: int, symmetric: bool, ranks: int, available: float, nodes: int = 0, kind: Traits = BOX
    ) -> None:
        """`nodes` are those of one cell."""
        # Nested dissection fills in this many entries on a square or a cube. Two copies of 8 bytes are held for a time.
        entries = kind.fill * (6 * unknowns * math.log2(unknowns) if dim == 2 else 20 * unknowns ** (4 / 3))
        # Above Q2 the matrices themselves count, of which there are several.
        entries += 3 * unknowns * dim * max(nodes - 3**dim, 0)
        self._room = available / 2 / (16 * entries)
        self._fits, self.is_factor_cheap = self.fits(symmetric), dim == 2
        self.preset = "direct" if self._fits and (not symmetric or entries < 5e6) else "fieldsplit"
        self._factor = entries * (100 if dim == 2 else 60 + 0.06 * unknowns ** (2 / 3))
        # A distributed factor is slower to apply than a serial one.
        self._solve = (0.8 * entries + 20 * unknowns) * (1 if ranks == 1 else 2)
        self._iteration = (60 if dim == 2 else 100) * unknowns / ranks + 3e5
        self._tight = kind.effort * (18 if dim == 2 else 30)
        self._savings = 0.0

    def fits(self, symmetric: bool) -> bool:
        """Whether there is room for a Cholesky factor, or for both of an LU."""
        return self._room > 2 - symmetric

    @property
    def matrix_cost(self) -> float:
        """What a new matrix with its factor costs, in steps."""
        return 40 if self.is_factor_cheap else self._factor / self._solve

    def watch(self, step: Callable[[], T], work: Statistics, is_loose: bool) -> T:
        """Take a `step`, which reads `preset`, and learn from what it costs."""
        # Whoever takes one step to the full tolerance will take some dozens.
        if not is_loose and 50 * (self._tight * self._iteration - self._solve) > 3 * self._factor:
            self.prefer_direct()
        iterations, matrices = work.linear_iterations, work.factorisations
        try:
            result = step()
        except LinearFailure:
            if not self.prefer_direct():
                raise
            return step()
        spent = (work.linear_iterations - iterations) * self._iteration
        self._savings = max(self._savings + spent - self._solve - (work.factorisations - matrices) * self._factor, 0)
        # A factor that would have paid for itself by now is likely to do so again.
        if self._savings > 2 * self._factor:
            self.prefer_direct()
        return result

    def prefer_direct(self) -> bool:
        """Whether this changes the preset."""
        changes = self._fits and self.preset != "direct"
        self.preset = "direct" if changes else self.preset
        return changes
