"""The base of callbacks that write a series in time, and take it up again after a restart."""

import math
from pathlib import Path
from typing import Any
from weakref import WeakSet

from pyadjoint import no_annotations

from ..solvers.checkpoint import Restored
from ..solvers.running import Schedule


class Recorder:
    path: Path | None

    def __init__(self, steps: int | None, interval: float | None) -> None:
        self._schedule = Schedule(steps, interval)
        #: The time of the last record, and the file that it went to; None before the first call.
        self._last: float | None = None
        self._opened: Any = None
        self._restores: WeakSet[Restored] = WeakSet()

    def _open(self, solver: Any, until: float) -> float:
        """Keep the stored records up to the time `until`, and return the time of the last, or −inf."""
        raise NotImplementedError

    def _needs_result(self) -> bool:
        raise NotImplementedError

    def _record(self, solver: Any) -> None:
        raise NotImplementedError

    def _prepare(self, solver: Any) -> None:
        """Open the file at the first call and after a `restore`. Any other solver just goes on with the series."""
        restored, is_new = solver.restored, self._last is None or self.path != self._opened
        if restored is not None and (is_new or restored not in self._restores):
            name = self.path and Path(self.path).resolve()
            # What a run wrote after its last checkpoint is about to be computed again.
            self._last = self._open(solver, solver.time if name and name in restored.rewound else restored.t)
            self._restores.add(restored)
            restored.rewound.add(name)
        elif is_new:
            self._last = self._open(solver, -math.inf)
        self._opened = self.path

    @no_annotations
    def __call__(self, solver: Any) -> None:
        self._prepare(solver)
        if self._schedule.due(solver) and (solver.has_solution or not self._needs_result()):
            self._add(solver)

    @no_annotations
    def start(self, solver: Any) -> None:
        """`run` calls this before its first step. A new run has no forces yet, whatever an earlier one left."""
        if solver.is_current():
            return self(solver)
        self._prepare(solver)
        return None if self._needs_result() else self._add(solver)

    def _add(self, solver: Any) -> None:
        if solver.time != self._last or solver.steady:
            self._record(solver)
            self._last = solver.time
