"""What a solver remembers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class State:
    """The flow at time `t`, reached by a step of size `dt`. `reactions` act on the boundary, at the held nodes."""

    t: float
    u: np.ndarray
    dt: float = 0.0
    p: np.ndarray | None = None
    reactions: np.ndarray | None = None


@dataclass(frozen=True)
class Snapshot:
    """All that a solver needs to go on. `states` are newest first, and `order` is 0 for a steady solver."""

    states: list[State]
    order: int = 0
    steps: int = 0
    pace: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Restored:
    t: float
