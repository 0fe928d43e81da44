"""What surrounds the steps of a run: callbacks, the progress bar and Ctrl-C."""

import math
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..support.errors import InputError, count, positive
from ..support.io.files import check_writable
from ..support.io.printing import progress_bar
from ..support.parallel import anywhere, on_root

Callbacks = Callable[[Any], Any] | Iterable[Callable[[Any], Any]] | None
_TIMED = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Schedule:
    """Every so many `steps`, or whenever t passes a multiple of `interval`. It needs no memory."""

    def __init__(self, steps: int | None = None, interval: float | None = None) -> None:
        if steps is not None and interval is not None:
            raise InputError("Give a number of steps or an interval of time, not both.")
        self._steps, self._interval = 1 if steps is None else steps, interval
        self._numbers()

    def _numbers(self) -> tuple[int, float | None]:
        steps = count("The number of steps", self._steps)
        return steps, None if self._interval is None else positive("The interval", self._interval)

    def due(self, solver: Any) -> bool:
        last_step = getattr(solver, "last_step", None)
        if last_step is None:
            return True
        steps, interval = self._numbers()
        if interval is None:
            return solver.statistics.steps % steps == 0
        now, before = (math.floor((t + 1e-6 * last_step) / interval) for t in (solver.time, solver.time - last_step))
        return now > before


def every(callback: Callable[[Any], Any], steps: int | None = None, interval: float | None = None) -> Callable:
    """Wrap a callback so that it is called less often.

    Parameters
    ----------
    callback
        A function of the solver.
    steps, interval
        Call it every so many steps, or whenever the time passes a multiple of the interval. Give one of the two.

    Returns
    -------
    callable

    Raises
    ------
    InputError
        If both are given, or one is not positive.

    Examples
    --------
    >>> report = pm.every(lambda stepper: print(f"t = {stepper.time:.2f}"), steps=2)
    >>> result = pm.TimeStepper(problem, dt=0.01).run(0.04, callback=report)
    t = 0.02
    t = 0.04
    """
    schedule = Schedule(steps, interval)
    return lambda solver: callback(solver) if schedule.due(solver) else None


def listed_callbacks(callback: Callbacks) -> list[Callable[[Any], Any]]:
    callbacks = [] if callback is None else list(callback) if isinstance(callback, Iterable) else [callback]
    if not all(map(callable, callbacks)):
        raise InputError("callback must be a function of the solver, or a list of them.")
    return callbacks


class Run:
    """Ctrl-C on any rank takes effect on all of them once the step and its callbacks are done; a second one at once."""

    def __init__(
        self,
        solver: Any,
        callback: Callbacks,
        progress: bool,
        total: float | None,
        checkpoint: str | os.PathLike | None = None,
        interval: float | None = None,
        fields: Sequence[Any] = (),
    ) -> None:
        self._solver, self._total, self._shown = solver, total, progress
        if checkpoint is None and interval is not None:
            raise InputError("checkpoint_interval needs a file: pass checkpoint='state.h5' too.")
        if checkpoint is None and fields:
            raise InputError("checkpoint_fields need a file: pass checkpoint='state.h5' too.")
        self._checkpoint, self._fields, self._saved = checkpoint, fields, True
        self._schedule = None if interval is None else Schedule(interval=interval)
        self._callbacks, self._interrupted = listed_callbacks(callback), False
        self._previous: Any = None
        self.note = ""

    def __enter__(self) -> "Run":
        self._start = self._solver.time
        if self._checkpoint is not None:
            on_root(self._solver.comm, lambda: check_writable(Path(self._checkpoint or "")))
        for callback in self._callbacks:
            if hasattr(callback, "start"):
                callback.start(self._solver)
        layout = "{elapsed}{postfix}" if self._total is None else _TIMED
        self._bar = progress_bar(None, None, self._shown, self._solver.comm, total=self._total, bar_format=layout)
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._previous = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        self._bar.close()
        try:
            if failure is None:
                self._save()
        finally:
            if self._previous is not None:
                signal.signal(signal.SIGINT, self._previous)
        if failure is None:
            self._stop_if_asked()

    def _save(self) -> None:
        if self._checkpoint is not None and not self._saved:
            self._solver.save(self._checkpoint, self._fields)
            self._saved = True

    def _stop_if_asked(self) -> None:
        if anywhere(self._solver.comm, self._interrupted):
            self._save()
            raise KeyboardInterrupt(f"stopped after the step to t = {self._solver.time:.6g}")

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
        # After the callbacks, so that no record is older than the checkpoint.
        self._saved = False
        if self._schedule is not None and self._schedule.due(solver):
            self._save()
        self._stop_if_asked()
