"""The loop round a local kernel: it gathers the values of several cells, and scatters what the kernel makes of them."""

import copy
import ctypes
import platform
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..support.internals import compiled

_HEADER = Path(__file__).with_name("lanes.c").read_text()
_FLAGS = ("-fopenmp-simd", "-fno-strict-aliasing", *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"))


class Operand(NamedTuple):
    """The `values` (node, ...), halo included, and each cell's `nodes`. Without those, all cells see all values."""

    values: np.ndarray
    nodes: np.ndarray | None = None


def zeroing(array: np.ndarray) -> Callable[[], Any]:
    """A call that zeroes a contiguous array, in half the time of its `fill`."""
    return partial(ctypes.memset, array.ctypes.data_as(ctypes.c_void_p), 0, array.nbytes)


def _driver(name: str, operands: Sequence[Operand]) -> str:
    once, each = [], []
    for i, (values, nodes) in enumerate(operands):
        if nodes is None:
            once.append(f"vec a{i}[{values.size}]; broadcast(a{i}, values[{i}], {values.size});")
            continue
        arity, dim = nodes.shape[1], int(np.prod(values.shape[1:]))
        where = f"nodes[{i}], cells, {arity}, {dim}"
        if i:
            each.append(f"vec a{i}[{arity * dim}]; gather(a{i}, values[{i}], {where});")
        else:
            each.append(f"vec a0[{arity * dim}]; for (int i = 0; i < {arity * dim}; i++) a0[i] = (vec){{0}};")
            last = f"if (nodes[0]) scatter(values[0], a0, {where}, used); "
            last += f"else store(values[0] + first * {arity * dim}, a0, {arity * dim}, used);"
    each += f"{name}({', '.join(f'a{i}' for i in range(len(operands)))});", last
    return f"""
EXPORTED void loop(long count, const long *chosen, double **values, const int **nodes) {{
  {" ".join(once)}
  for (long first = 0; first < count; first += LANES) {{
    const int used = count - first < LANES ? count - first : LANES;
    long cells[LANES];
    for (int lane = 0; lane < LANES; lane++) cells[lane] = chosen[first + (lane < used ? lane : 0)];
    {" ".join(each)}
  }}
}}"""


class CellLoop:
    """Adds to the first operand what the function `name` in `source` gives on `cells`. It exchanges no halos.

    The `language` is "c" or "cpp", or "plain" for C that takes one cell at a time.
    """

    def __init__(
        self, comm: MPI.Comm, source: str, language: str, name: str, operands: Sequence[Operand], cells: np.ndarray
    ) -> None:
        source = "#define ONE_CELL\n" * (language == "plain") + _HEADER + source + _driver(name, operands)
        library = compiled(source, "cpp" if language == "cpp" else "c", _FLAGS, comm)
        self.lanes: int = library.lanes()
        self._loop = library.loop
        self._bind(operands, cells)

    def _bind(self, operands: Sequence[Operand], cells: np.ndarray) -> None:
        # The arguments are addresses, so the arrays must live as long as this does.
        self.operands = [
            Operand(values, None if nodes is None else np.ascontiguousarray(nodes, np.intc))
            for values, nodes in operands
        ]
        self.cells = np.ascontiguousarray(cells, np.int64)
        pointers: Any = ctypes.c_void_p * len(operands)
        self._arguments = (
            ctypes.c_long(len(cells)),
            ctypes.c_void_p(self.cells.ctypes.data),
            pointers(*(values.ctypes.data for values, _ in self.operands)),
            pointers(*(None if nodes is None else nodes.ctypes.data for _, nodes in self.operands)),
        )

    def on(self, operands: Sequence[Operand], cells: np.ndarray) -> "CellLoop":
        """The same code on other cells, and other arrays of the same shapes."""
        other = copy.copy(self)
        other._bind(operands, cells)
        return other

    def __call__(self) -> None:
        self._loop(*self._arguments)

    def by_cell(self, cells: np.ndarray) -> np.ndarray:
        """What each of these cells would add, as an array (cell, node, ...)."""
        (values, nodes), *inputs = self.operands
        assert nodes is not None
        result = np.empty((len(cells), nodes.shape[1], *values.shape[1:]))
        self.on([Operand(result), *inputs], cells)()
        return result
