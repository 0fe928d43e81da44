"""Progress bars, which show on one rank and only in a terminal."""

import sys
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI
from tqdm import tqdm


def progress_bar(
    items: Iterable[Any] | None, title: str | None, wanted: bool, comm: MPI.Comm = MPI.COMM_WORLD, **style: Any
) -> tqdm:
    return tqdm(items, title, disable=not (wanted and comm.rank == 0 and sys.stderr.isatty()), **style)
