"""The one way in which anything is kept: with what it was computed from, and only for as long as that is the same."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import is_
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from mpi4py import MPI
from ufl import SpatialCoordinate
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_unique_domain

from .internals import inputs, mark_written, writer
from .parallel import anywhere

F = TypeVar("F", bound=Callable[..., Any])
#: The values of some `Inputs`. It stays the same object until one of them differs on some rank.
Snapshot = tuple[bytes, ...]
_PLAIN = (int, float, str)


def derived(method: F) -> F:
    """Keep a method's result for as long as its arguments stay the same.

    The arguments are its sources, so they must include all that it reads and that can change. Numbers and strings
    count by value, and all else by identity, which makes every rank decide alike. A `Snapshot` stands for the values
    of `Constant`s and `Function`s. If the method raises, nothing is kept.
    """
    name = f"_kept_{method.__name__}"

    @functools.wraps(method)
    def keeping(self: Any, *sources: Any) -> Any:
        kept = self.__dict__.get(name)
        if kept and len(kept[0]) == len(sources) and (all(map(is_, kept[0], sources)) or _equal(kept[0], sources)):
            return kept[1]
        # The old value goes first, since two factorisations may not fit in memory.
        kept = self.__dict__[name] = None
        kept = self.__dict__[name] = sources, method(self, *sources)
        return kept[1]

    return cast(F, keeping)


def _equal(old: tuple[Any, ...], new: tuple[Any, ...]) -> bool:
    for a, b in zip(old, new, strict=True):
        if a is not b and not (isinstance(a, _PLAIN) and isinstance(b, _PLAIN) and a == b):
            return False
    return True


def latest(method: Any) -> Any:
    """What a `derived` method gave last, or None. It looks at no source, so one rank may ask alone."""
    kept = method.__self__.__dict__.get(f"_kept_{method.__name__}")
    return kept and kept[1]


def same_or_new(comm: MPI.Comm, old: np.ndarray | None, new: np.ndarray) -> np.ndarray:
    """`old` if it equals `new` on every rank, so that what was derived from it stays."""
    return new if old is None or anywhere(comm, not np.array_equal(old, new)) else old


class Computed(NamedTuple):
    """As the attribute `computed` of a `Constant` or `Function`: `update` gives it its value, from the `sources`."""

    sources: list[Any]
    update: Callable[[], None]


def with_sources(items: list[Any]) -> list[Any]:
    """Each of these inputs, after those that it is computed from."""
    found: list[Any] = []
    for item in items:
        for source in getattr(getattr(item, "computed", None), "sources", ()):
            found += with_sources(inputs(source))
        found.append(item)
    return found


class Inputs:
    """The `Constant`s and `Function`s in some UFL.

    If it depends on the position, the mesh's coordinates are among them. Their values are compared, because
    Firedrake's version counters miss a write through an array that the user kept.
    """

    def __init__(self, comm: MPI.Comm, *expressions: Any, without: Any = None) -> None:
        found = with_sources([item for expression in expressions for item in inputs(expression)])
        found += [
            extract_unique_domain(x).coordinates for part in expressions for x in extract_type(part, SpatialCoordinate)
        ]
        self.items = list({id(item): item for item in found if item is not without}.values())
        self._updates = [item.computed.update for item in self.items if getattr(item, "computed", None)]
        self._parts = [part for item in self.items for part in item.subfunctions]
        self._views: list[Any] = [part.dat.data_ro for part in self._parts]
        self._comm, self._is_parallel = comm, comm.size > 1
        self._compact = all(view.flags.c_contiguous for view in self._views)
        self._snapshot: Snapshot = tuple(view.tobytes() for view in self._views)

    def update(self) -> None:
        """Give the computed inputs their present values."""
        for update in self._updates:
            update()

    def snapshot(self) -> Snapshot:
        """The present values. An input that has not changed shares its copy with the earlier snapshots."""
        if not (old := self._snapshot):
            return old
        # bytes.startswith compares with an array in place, without a copy.
        views = self._views if self._compact else map(np.ascontiguousarray, self._views)
        same = bytearray(map(bytes.startswith, old, views))
        if self._is_parallel:
            self._comm.Allreduce(MPI.IN_PLACE, [same, MPI.C_BOOL], MPI.LAND)
        if not all(same):
            self._snapshot = tuple([old[i] if same[i] else self._changed(i) for i in range(len(old))])
        return self._snapshot

    def _changed(self, index: int) -> bytes:
        # Only some ranks may have written, and then only those would ask for the halo.
        mark_written(self._parts[index])
        return self._views[index].tobytes()

    def restore(self, snapshot: Snapshot) -> None:
        """Give the inputs the values of a snapshot."""
        if self.snapshot() is not snapshot:
            for part, view, values in zip(self._parts, self._views, snapshot, strict=True):
                writer(part)(np.frombuffer(values, view.dtype).reshape(view.shape))
            for part in self._parts:
                mark_written(part)
            self._snapshot = snapshot

    @contextmanager
    def lent(self, snapshot: Snapshot) -> Iterator[None]:
        """Within this the inputs have the values of a snapshot, and afterwards those that they have now."""
        present = self.snapshot()
        try:
            self.restore(snapshot)
            yield
        finally:
            self.restore(present)
