"""The direct solver's usual step on one rank: one augmented solve, and two passes over the rows."""

import ctypes
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.compilation import load

from ..meshes.cells import cell_count
from .kkt import KKTSystem
from .preconditioners import AugmentedLagrangian


class FusedPass:
    """Does what the KSP does with `AugmentedLagrangian`, without its six separate sparse products."""

    def __init__(self, kkt: KKTSystem, blocks: np.ndarray, columns: np.ndarray) -> None:
        self._kkt = kkt
        cells, rows, width = blocks.shape
        source = f"#define ROWS {rows}\n#define COLUMNS {width}\n" + Path(__file__).with_suffix(".c").read_text()
        self._penalise = load(source, "c", comm=MPI.COMM_SELF).penalise
        self._penalise.argtypes = [ctypes.c_int] + [ctypes.c_void_p] * 6
        self._vectors = kkt.C.createVecRight(), kkt.C.createVecRight()
        self._force, self._u = (vector.array.reshape(kkt.shape) for vector in self._vectors)
        self._penalty, self._p = np.empty(cells * rows), np.empty(cells * rows)
        self._arrays = blocks, columns, self._penalty, self._u, self._p, self._force
        self._arguments = cells, *(array.ctypes.data for array in self._arrays)

    @classmethod
    def if_possible(cls, kkt: KKTSystem) -> "FusedPass | None":
        """None unless there is one rank, and the rows of each cell share one set of columns of one size."""
        if kkt.comm.size > 1:
            return None
        starts, columns, values = kkt.rows.matrix.getValuesCSR()
        if np.ptp(np.diff(starts)):
            return None
        columns = columns.reshape(cell_count(kkt.problem.mesh), -1, starts[1])
        if (columns != columns[:, :1]).any():
            return None
        return cls(kkt, values.reshape(columns.shape), columns[:, 0].astype(np.intc))

    def follow_mesh(self) -> None:
        self._arrays[0].ravel()[:] = self._kkt.rows.matrix.getValuesCSR()[2]

    def follow(self, augmented: AugmentedLagrangian) -> None:
        """Take up a new factorisation, and its penalties in physical units."""
        self._solve = augmented.solve
        self._penalty[:] = augmented.penalty.array_r * self._kkt.stiffness / self._kkt.row_size**2

    def __call__(self, gradient: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Update `u` and `p` in place, and return the rows' residuals."""
        held = self._kkt.problem.held
        self._force[:], self._u[:], self._p[:] = gradient.reshape(u.shape), u, p
        self._penalise(*self._arguments)
        held.drop_held(self._force)
        self._force *= -1 / self._kkt.stiffness
        self._solve(*self._vectors)
        if held.slip is not None:
            # The penalty would magnify round-off along a slanted normal.
            held.drop_held(self._u)
        self._penalise(*self._arguments[:-1], None)
        u += self._u
        residuals = (self._p - p) / self._penalty
        p[:] = self._p
        return residuals

    @property
    def change(self) -> PETSc.Vec:
        """What the last call added to `u`."""
        return self._vectors[1]
