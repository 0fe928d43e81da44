"""The few numbers that the discrete equations take from the scalars as a whole."""

import numpy as np

from ...boundaries.motion import Motion
from ...support.derived import Computed
from ...support.internals import writer
from .buoyancy import Buoyancy
from .roughness import Roughness


class Scales:
    """The spread of each stabilised scalar, and the coefficients of the buoyancy's pressure.

    They belong to the discretisation rather than to the flow, so derivatives treat them as fixed.
    """

    def __init__(self, roughnesses: list[Roughness], buoyancy: Buoyancy | None, motion: Motion | None) -> None:
        self._roughnesses, self._buoyancy, self._motion = roughnesses, buoyancy, motion
        self.constants = [roughness.spread for roughness in roughnesses] + ([buoyancy.coefficients] if buoyancy else [])
        self._writers = [writer(constant) for constant in self.constants]
        for constant in self.constants:
            # They are no data of the user's, so the tape leaves them out.
            constant.computed = Computed([], lambda: None)

    def values(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(constant.values() for constant in self.constants)])

    def set(self, values: np.ndarray) -> None:
        for index, write in enumerate(self._writers):
            write(values[index] if index < len(self._roughnesses) else values[index:])

    @property
    def _shift(self) -> np.ndarray | None:
        return None if self._motion is None else self._motion.shift

    def fitted(self) -> np.ndarray:
        """The values for the present scalars."""
        spreads = [roughness.present_spread() for roughness in self._roughnesses]
        return (
            np.array(spreads) if self._buoyancy is None else np.concatenate([spreads, self._buoyancy.fit(self._shift)])
        )

    def is_outdated(self) -> bool:
        """Whether those differ notably from the ones in place."""
        if any(abs(own.present_spread() / float(own.spread) - 1) > 1e-3 for own in self._roughnesses):
            return True
        return self._buoyancy is not None and self._buoyancy.is_outdated(self._shift)
