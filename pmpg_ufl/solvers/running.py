"""What surrounds the steps of a run: callbacks, the progress bar and Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ..errors import InputError
from ..parallel import anywhere

Callbacks = Callable[[Any], Any] | Iterable[Callable[[Any], Any]] | None
_TIMED = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Run:
    """Ctrl-C on any rank takes effect on all of them once the step and its callbacks are done; a second one at once."""

    def __init__(self, solver: Any, callback: Callbacks, progress: bool, total: float | None) -> None:
        self._solver, self._total, self._shown = solver, total, progress and solver.comm.rank == 0
        self._callbacks = [] if callback is None else list(callback) if isinstance(callback, Iterable) else [callback]
        if not all(map(callable, self._callbacks)):
            raise InputError("callback must be a function of the solver, or a list of them.")
        self._interrupted, self._previous = False, None
        self.note = ""

    def __enter__(self) -> "Run":
        self._start = self._solver.time
        layout = "{elapsed}{postfix}" if self._total is None else _TIMED
        self._bar = tqdm(total=self._total, bar_format=layout, disable=not (self._shown and sys.stderr.isatty()))
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._previous = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()
        if self._previous is not None:
            signal.signal(signal.SIGINT, self._previous)

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    @contextmanager
    def step(self) -> Iterator[None]:
        yield
        solver, bar = self._solver, self._bar
        for callback in self._callbacks:
            callback(solver)
        if not bar.disable:
            bar.set_postfix_str(f"t = {solver.time:.4g}, dt = {solver.dt:.2g} {self.note}".rstrip(), refresh=False)
            bar.update(max(min(solver.time - self._start, self._total or float("inf")) - bar.n, 0))
        if anywhere(solver.comm, self._interrupted):
            raise KeyboardInterrupt(f"stopped after the step to t = {solver.time:.6g}")
