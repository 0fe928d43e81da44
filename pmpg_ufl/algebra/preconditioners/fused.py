"""The direct solver's usual step on one rank: one augmented solve, and two passes over the rows."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...elements.cells import cell_count
from ...support.derived import derived
from ...support.internals import compiled
from ...support.parallel import largest_size
from ..kkt import KKTSystem
from .augmented import AugmentedLagrangian


@cache
def _kernel(rows: int, columns: int) -> Callable[..., None]:
    source = f"#define ROWS {rows}\n#define COLUMNS {columns}\n" + Path(__file__).with_suffix(".c").read_text()
    penalise = compiled(source, "c", (), MPI.COMM_SELF).penalise
    penalise.argtypes = [ctypes.c_int] + [ctypes.c_void_p] * 6
    return penalise


class FusedPass:
    """Does what the KSP does with `AugmentedLagrangian`, without its six separate sparse products."""

    def __init__(self, kkt: KKTSystem, blocks: np.ndarray, columns: np.ndarray, allowed: np.ndarray) -> None:
        self._kkt, self._allowed = kkt, allowed
        cells, rows, width = blocks.shape
        self._penalise = _kernel(rows, width)
        self._vectors = kkt.C.createVecRight(), kkt.C.createVecRight()
        self._force, self._u = (vector.array.reshape(kkt.shape) for vector in self._vectors)
        self._penalty, self._p = np.empty(cells * rows), np.empty(cells * rows)
        self._arrays = blocks, columns, self._penalty, self._u, self._p, self._force
        self._arguments = cells, *(array.ctypes.data for array in self._arrays)

    @classmethod
    def if_possible(cls, kkt: KKTSystem, allowed: np.ndarray) -> "FusedPass | None":
        """None unless there is one rank, and the rows of each cell share one set of columns of one size."""
        if kkt.comm.size > 1:
            return None
        starts, columns, values = kkt.rows.matrix.getValuesCSR()
        if np.ptp(np.diff(starts)):
            return None
        columns = columns.reshape(cell_count(kkt.flow.mesh), -1, starts[1])
        if (columns != columns[:, :1]).any():
            return None
        return cls(kkt, values.reshape(columns.shape), columns[:, 0].astype(np.intc), allowed)

    @derived
    def _set_penalty(self, penalty: PETSc.Vec, stiffness: float) -> None:
        """The preconditioner's penalties, in physical units."""
        self._penalty[:] = penalty.array_r * stiffness / self._kkt.row_size**2
        self._to_excess = 1 / (self._penalty * self._allowed)

    def __call__(self, augmented: AugmentedLagrangian, gradient: np.ndarray, u: np.ndarray, p: np.ndarray) -> float:
        """Update `u` and `p` in place, and return the largest of the rows' residuals over what is allowed."""
        conditions = self._kkt.flow.conditions
        self._set_penalty(augmented.penalty, self._kkt.stiffness)
        self._force[:], self._u[:], self._p[:] = gradient.reshape(u.shape), u, p
        self._penalise(*self._arguments)
        conditions.zero_constrained(self._force)
        self._force *= -1 / self._kkt.stiffness
        augmented.solve(*self._vectors)
        if conditions.slip is not None:
            # The penalty would magnify round-off along a slanted normal.
            conditions.zero_constrained(self._u)
        self._penalise(*self._arguments[:-1], None)
        u += self._u
        p -= self._p
        p *= self._to_excess
        excess, p[:] = largest_size(MPI.COMM_SELF, p), self._p
        return excess

    @property
    def change(self) -> PETSc.Vec:
        """What the last call added to `u`."""
        return self._vectors[1]
