"""Which preset solves a problem soonest, within the memory that the job may use.

The costs are nanoseconds on one core of a present-day processor. Only their ratios count, and no clock is read, so a
run chooses alike each time.
"""

import math
import os
import resource
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from ..support.errors import LinearFailure
from ..support.parallel import smallest
from .statistics import Statistics

T = TypeVar("T")


def _group_limits(root: Path) -> Iterator[int]:
    """Those of this process's control groups and of all above them, which is where batch systems put theirs."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            if not controllers or "memory" in controllers.split(","):
                for parent in Path(group), *Path(group).parents:
                    with suppress(OSError, ValueError):
                        yield int((root / "sys/fs/cgroup" / folder / str(parent).lstrip("/") / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Slurm may enforce its limit by polling, with no control group. Zero stands for the whole machine."""
    for names in ("SLURM_MEM_PER_NODE",), ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"):
        with suppress(KeyError, ValueError):
            yield from filter(None, [2**20 * math.prod(int(os.environ[name]) for name in names)])


def _process_limit(root: Path) -> float:
    """What `ulimit` leaves of the address space and of the data segment."""
    try:
        pages = [int(count) for count in (root / "proc/self/statm").read_text().split()]
    except OSError:
        pages = [0] * 6
    limits = (
        (resource.getrlimit(resource.RLIMIT_AS)[0], pages[0]),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], pages[5]),
    )
    left = [limit - used * resource.getpagesize() for limit, used in limits if limit != resource.RLIM_INFINITY]
    return min(left, default=math.inf)


def memory(comm: MPI.Intracomm, root: Path = Path("/")) -> float:
    """The bytes that all ranks may use together, if each takes as much as the one that has least."""
    machine = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits(root), *_slurm_limits()])
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(machine / neighbours.size, _process_limit(root))
    neighbours.Free()
    return comm.size * smallest(comm, np.array(share, float))


class Choice:
    """`preset` is the default. Time steps that start with "fieldsplit" may go over to "direct" once that pays."""

    def __init__(self, unknowns: int, dim: int, symmetric: bool, ranks: int, available: float, degree: int = 2) -> None:
        # Nested dissection fills in this many entries on a square or a cube. Two copies of 8 bytes are held for a time.
        entries = 6 * unknowns * math.log2(unknowns) if dim == 2 else 20 * unknowns ** (4 / 3)
        # Above Q2 the matrices themselves count, of which there are several.
        entries += 3 * unknowns * dim * ((degree + 1) ** dim - 3**dim)
        self._room = available / 2 / (16 * entries)
        self._fits, self.is_factor_cheap = self.fits(symmetric), dim == 2
        self.preset = "direct" if self._fits and (not symmetric or entries < 5e6) else "fieldsplit"
        self._factor = entries * (100 if dim == 2 else 60 + 0.06 * unknowns ** (2 / 3))
        # A distributed factor is slower to apply than a serial one.
        self._solve = (0.8 * entries + 20 * unknowns) * (1 if ranks == 1 else 2)
        self._iteration = (60 if dim == 2 else 100) * unknowns / ranks + 3e5
        self._tight = 18 if dim == 2 else 30
        self._savings = 0.0

    def fits(self, symmetric: bool) -> bool:
        """Whether there is room for a Cholesky factor, or for both of an LU."""
        return self._room > 2 - symmetric

    @property
    def matrix_cost(self) -> float:
        """What a new matrix with its factor costs, in steps."""
        return 40 if self.is_factor_cheap else self._factor / self._solve

    def watch(self, step: Callable[[], T], work: Statistics, is_loose: bool) -> T:
        """Take a `step`, which reads `preset`, and learn from what it costs."""
        # Whoever takes one step to the full tolerance will take some dozens.
        if not is_loose and 50 * (self._tight * self._iteration - self._solve) > 3 * self._factor:
            self.prefer_direct()
        iterations, matrices = work.linear_iterations, work.factorisations
        try:
            result = step()
        except LinearFailure:
            if not self.prefer_direct():
                raise
            return step()
        spent = (work.linear_iterations - iterations) * self._iteration
        self._savings = max(self._savings + spent - self._solve - (work.factorisations - matrices) * self._factor, 0)
        # A factor that would have paid for itself by now is likely to do so again.
        if self._savings > 2 * self._factor:
            self.prefer_direct()
        return result

    def prefer_direct(self) -> bool:
        """Whether this changes the preset."""
        changes = self._fits and self.preset != "direct"
        self.preset = "direct" if changes else self.preset
        return changes
