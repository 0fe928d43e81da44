"""Noticing that the numbers behind a piece of UFL have changed."""

from typing import Any

import firedrake as fd
from mpi4py import MPI

from .internals import inputs
from .parallel import anywhere


class Watch:
    """Compares values rather than version counters, which miss writes through a kept array."""

    def __init__(self, comm: MPI.Comm, *expressions: Any) -> None:
        found = [part for expression in expressions for item in inputs(expression) for part in item.subfunctions]
        self._comm = comm if any(isinstance(item, fd.Function) for item in found) else MPI.COMM_SELF
        self._views = [item.dat.data_ro for item in found]
        self._seen: list[bytes] | None = None

    def changed(self) -> bool:
        """Whether any input differs from the last call; true at the first."""
        before, self._seen = self._seen, [view.tobytes() for view in self._views]
        return anywhere(self._comm, before != self._seen)

    def forget(self) -> None:
        """Make the next call report a change, because acting on the last one failed."""
        self._seen = None
