"""What is printed, from one rank: tables of figures, and progress bars."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from tqdm import tqdm


class Table:
    """A table of figures that prints once, however many MPI ranks there are.

    `table[row, column]` looks a figure up by the first cell of its row and the heading of its column.

    Parameters
    ----------
    columns
        The headings.
    rows
        The first rows, each with one cell for each column.
    comm
        The MPI ranks, of which the first prints.

    Examples
    --------
    >>> table = pm.Table(["boundary", "drag"])
    >>> table.add("wall", solver.force("wall")[0])
    >>> print(table)
    boundary  drag
    --------  ----
    wall      2.4
    """

    def __init__(
        self, columns: Sequence[str], rows: Iterable[Sequence[Any]] = (), comm: MPI.Comm = MPI.COMM_WORLD
    ) -> None:
        self.columns, self.rows, self._prints = list(columns), [list(row) for row in rows], comm.rank == 0

    def add(self, *cells: Any) -> None:
        """Add a row.

        Parameters
        ----------
        *cells
            One cell for each column. A cell that is None prints as a blank.
        """
        self.rows.append(list(cells))

    def __getitem__(self, key: tuple[Any, str]) -> Any:
        row, column = key
        return {cells[0]: dict(zip(self.columns, cells, strict=True)) for cells in self.rows}[row][column]

    def column(self, name: str) -> list[Any]:
        """Return the cells of one column.

        Parameters
        ----------
        name
            Its heading.

        Returns
        -------
        list
        """
        return [cells[self.columns.index(name)] for cells in self.rows]

    def __str__(self) -> str:
        lines = [[_text(cell) for cell in row] for row in [self.columns, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    __repr__ = __str__

    def print(self, title: str = "") -> None:
        """Print the table from the first rank alone.

        Parameters
        ----------
        title
            A line to print above it.
        """
        if self._prints:
            print(f"{title}\n{self}\n" if title else f"{self}\n", flush=True)


def _text(cell: Any) -> str:
    if isinstance(cell, np.ndarray):
        return "(" + ", ".join(map(_text, cell.tolist())) + ")"
    return "" if cell is None else f"{cell:.5g}" if isinstance(cell, float) else str(cell)


def progress_bar(
    items: Iterable[Any] | None, title: str | None, wanted: bool, comm: MPI.Comm = MPI.COMM_WORLD, **style: Any
) -> tqdm:
    """It shows only in a terminal."""
    return tqdm(items, title, disable=not (wanted and comm.rank == 0 and sys.stderr.isatty()), **style)
