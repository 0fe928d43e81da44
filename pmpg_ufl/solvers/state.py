"""What a solver remembers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .schemes import combine


@dataclass(frozen=True)
class State:
    """The flow at time `t`, reached by a step of size `dt`. `reactions` act on the boundary, at the held nodes."""

    t: float
    u: np.ndarray
    dt: float = 0.0
    p: np.ndarray | None = None
    reactions: np.ndarray | None = None
    #: If the mesh moves: its nodes' displacement and velocity, and the bodies' positions above their velocities.
    shift: np.ndarray | None = None
    mesh_velocity: np.ndarray | None = None
    bodies: np.ndarray | None = None
    #: While `firedrake.adjoint` runs: `u`, `p` and `reactions` as the tape knows them.
    taped: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Blend:
    """A sum of states with these weights."""

    weights: Any
    states: list[State]

    def of(self, name: str) -> np.ndarray:
        return combine(self.weights, [getattr(state, name) for state in self.states])

    @cached_property
    def u(self) -> np.ndarray:
        return self.of("u")


@dataclass(frozen=True)
class Snapshot:
    """All that a solver needs to go on. `states` are newest first, and `order` is 0 for a steady solver."""

    states: list[State]
    order: int = 0
    steps: int = 0
    pace: dict[str, Any] = field(default_factory=dict)
    #: The velocity and σ at which a matrix that depends on the velocity was taken.
    anchor: tuple[np.ndarray, float] | None = None


@dataclass(frozen=True, eq=False)
class Restored:
    t: float
