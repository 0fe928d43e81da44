"""The base of callbacks that write a series in time, and take it up again after a restart."""

import math
from typing import Any

from pyadjoint import no_annotations

from ..solvers.running import Schedule


class Recorder:
    def __init__(self, steps: int | None, interval: float | None) -> None:
        self._schedule = Schedule(steps, interval)
        self._restored: Any = None
        self._last: float | None = None

    def _open(self, solver: Any, until: float) -> float:
        """Keep the stored records up to the time `until`, and return the time of the last, or −inf."""
        raise NotImplementedError

    def _can_record(self, solver: Any) -> bool:
        raise NotImplementedError

    def _record(self, solver: Any) -> None:
        raise NotImplementedError

    @no_annotations
    def __call__(self, solver: Any) -> None:
        now = solver.time
        if solver.restored is not self._restored:
            # What a run wrote after its last checkpoint is about to be computed again.
            until = -math.inf if solver.restored is None else solver.restored.t
            self._last, self._restored = self._open(solver, until), solver.restored
        elif self._last is None:
            self._last = self._open(solver, -math.inf)
        if (now != self._last or solver.steady) and self._schedule.due(solver) and self._can_record(solver):
            self._record(solver)
            self._last = now

    #: `run` calls this before its first step.
    start = __call__
