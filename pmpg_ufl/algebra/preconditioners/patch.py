"""The thin cells of a mesh as one subdomain, which is solved exactly.

In thin cells a pressure with a sawtooth along the wall drives next to no flow, whatever it does across the wall. Those
slow modes are half of all, so no coarse space of a few moments holds them.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...elements.cells import cell_nodes
from ...elements.shapes import shape_of
from ...meshes.geometry import aspect_ratios
from ...support.internals import add_up_halos
from ...support.parallel import largest, total
from ...support.sparse import Product, squared, vector
from ..kkt import KKTSystem

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


def thin_cells(mesh: fd.MeshGeometry) -> np.ndarray | None:
    """Flags for the owned cells, or None if the few that are stretched cannot make up a layer."""
    ratios, comm = aspect_ratios(mesh).max(axis=1) / shape_of(mesh).irregularity, mesh.comm
    stretched, count = total(comm, np.array([(ratios > 2.2).sum(), len(ratios)]))
    is_layer = stretched > count ** (1 - 1 / mesh.geometric_dimension) / 2 or largest(comm, ratios) > 8
    return ratios > 1.5 if is_layer else None


class ThinPatch:
    """`cells` flags the owned thin cells. `dofs` and `rows` number the owned velocities and rows that they have."""

    def __init__(self, kkt: KKTSystem, cells: np.ndarray) -> None:
        self.cells, self._comm = cells, kkt.comm
        self.dofs, self.rows = (self._entries(space) for space in (kkt.flow.space, kkt.rows.space))

    @classmethod
    def of(cls, kkt: KKTSystem) -> "ThinPatch | None":
        cells = thin_cells(kkt.flow.mesh) if kkt.flow.constraint.pointwise else None
        return None if cells is None else cls(kkt, cells)

    def _entries(self, space: Any) -> np.ndarray:
        marks = fd.Function(space)
        marks.dat.data_with_halos[cell_nodes(space)[self.cells]] = 1
        add_up_halos(marks)
        return np.flatnonzero(marks.dat.data_ro)

    def _part(self, matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        chosen = (rows + matrix.owner_range[0], columns + matrix.getOwnershipRangeColumn()[0])
        return matrix.createSubMatrix(*(PETSc.IS().createGeneral(n.astype(PETSc.IntType), self._comm) for n in chosen))

    def _velocity_block(self, A: PETSc.Mat) -> PETSc.Mat:
        block = self._part(A, self.dofs, self.dofs)
        block.setOption(PETSc.Mat.Option.SPD, A.isSymmetricKnown()[1])
        return block

    def velocity_solve(self, A: PETSc.Mat, inverse: Callable[[PETSc.Mat], Solve]) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of the patch's part of A, given a way to make an `inverse`."""
        solve, (x, b) = inverse(block := self._velocity_block(A)), block.createVecs()

        def apply(load: np.ndarray) -> np.ndarray:
            b.array_w[:] = load
            solve(b, x)
            return x.array_r

        return apply

    def schur_solve(self, kkt: KKTSystem, inverse: Callable[[PETSc.Mat], Solve]) -> Callable[[np.ndarray], np.ndarray]:
        """The same for the Schur complement, by an augmented Lagrangian."""
        A, C = self._velocity_block(kkt.A), self._part(kkt.C, self.rows, self.dofs)
        penalty = 1e8 / Product(squared(C))(1 / abs(A.getDiagonal().array_r))
        weighted = C.duplicate(copy=True)
        weighted.diagonalScale(L=vector(self._comm, penalty))
        matrix = C.transposeMatMult(weighted)
        matrix.axpy(1.0, A)
        matrix.setOption(PETSc.Mat.Option.SPD, A.isSymmetricKnown()[1])
        solve, (u, load), (g, residual) = inverse(matrix), matrix.createVecs(), (C.createVecLeft() for _ in range(2))

        def apply(source: np.ndarray) -> np.ndarray:
            g.array_w[:] = source
            weighted.multTranspose(g, load)
            solve(load, u)
            C.mult(u, residual)
            return penalty * (source - residual.array_r)

        return apply
