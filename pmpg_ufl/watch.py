"""Noticing that the numbers behind a piece of UFL have changed."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .internals import inputs
from .parallel import anywhere


class Watch:
    """Compares values rather than version counters, which miss writes through a kept array."""

    def __init__(self, comm: MPI.Comm, expression: Any) -> None:
        self._comm = comm
        self._inputs = [
            part for item in inputs(expression) for part in (item.subfunctions if item.function_space() else [item])
        ]
        self._distributed = any(isinstance(item, fd.Function) for item in self._inputs)
        self._seen: list[np.ndarray] | None = None

    def changed(self) -> bool:
        """Whether any input differs from the last call; true at the first."""
        now = [item.dat.data_ro for item in self._inputs]
        changed = self._seen is None or not all(map(np.array_equal, now, self._seen))
        if self._distributed:
            changed = anywhere(self._comm, changed)
        if changed:
            self._seen = [values.copy() for values in now]
        return changed

    def forget(self) -> None:
        """Make the next call report a change, because acting on the last one failed."""
        self._seen = None
