"""How much memory the job may use."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .parallel import smallest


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
