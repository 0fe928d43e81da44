"""Collective helpers: each returns the same value, or raises the same error, on every rank."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dasum, idamax

T = TypeVar("T")


def total(comm: MPI.Comm, value: Any) -> Any:
    return value if comm.size == 1 else comm.allreduce(value)


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    if comm.size == 1:
        return bool(condition)
    flag = bytearray([bool(condition)])
    comm.Allreduce(MPI.IN_PLACE, [flag, MPI.C_BOOL], MPI.LOR)
    return bool(flag[0])


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest entry. NaN counts as infinite, since MPI's maximum may drop it."""
    local = float(values.max(initial=-np.inf))
    if math.isnan(local):
        local = np.inf
    return local if comm.size == 1 else comm.allreduce(local, MPI.MAX)


def largest_size(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest absolute value, in two passes that copy nothing. NaN counts as infinite."""
    entries, size = values.ravel(), 0.0
    if len(entries):
        # The search may pass over a NaN, but the sum does not.
        size = math.inf if math.isnan(dasum(entries)) else abs(entries.item(idamax(entries)))
    return size if comm.size == 1 else comm.allreduce(size, MPI.MAX)


def smallest(comm: MPI.Comm, values: np.ndarray) -> float:
    return -largest(comm, -values)


def spread_of(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest entry less the smallest. NaN makes it infinite."""
    if comm.size > 1:
        return largest(comm, values) - smallest(comm, values)
    spread = float(values[values.argmax()] - values[values.argmin()])
    return math.inf if math.isnan(spread) else spread


def top_speed(comm: MPI.Comm, vectors: np.ndarray) -> float:
    """The length of the longest row."""
    squares = vectors[:, 0] * vectors[:, 0]
    for axis in range(1, vectors.shape[1]):
        squares += vectors[:, axis] * vectors[:, axis]
    return max(largest(comm, squares), 0.0) ** 0.5


def rms(comm: MPI.Comm, values: np.ndarray) -> float:
    if comm.size == 1:
        return math.sqrt(np.vdot(values, values) / values.size)
    squares, count = total(comm, np.array([np.vdot(values, values), values.size]))
    return math.sqrt(squares / count)


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))


def together(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work`, which may fail on some ranks only, and then raise on all of them."""
    if comm.size == 1:
        return work()
    result: Any = None
    error = None
    try:
        result = work()
    except Exception as caught:
        error = caught
    if anywhere(comm, error is not None):
        first = next(other for other in comm.allgather(error) if other is not None)
        raise error if repr(error) == repr(first) and error is not None else first
    return result


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and share its result or its exception."""
    result: Any = together(comm, work if comm.rank == 0 else lambda: None)
    return result if comm.size == 1 else comm.bcast(result)
