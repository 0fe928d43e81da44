"""The KKT matrix [A Cᵀ; C 0] as a MatNest, on the directions that the boundary leaves free."""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..forms.formulation import Formulation
from ..meshes.parts import first_of_each
from ..rows.divergence import Rows
from ..support.derived import derived
from ..support.parallel import rms, total
from ..support.sparse import (
    Product,
    Shell,
    copied_into,
    joined,
    local_matrix,
    scatter_blocks,
    shell,
    vector,
    without_zeros,
)


class KKTSystem:
    """Holds `nest`, whose entries change in place and whose pattern stays.

    The blocks are divided by `stiffness` and `row_size`, which makes their entries pure numbers near one. So both
    unknowns are velocities, and tolerances mean the same in any units. Constrained degrees of freedom are replaced by
    identity rows and columns.
    """

    rows: Rows
    #: The weights of the mass matrix and of the convection in A. The second is negative if A is transposed.
    sigma: float
    convection: float
    #: The `Coupling` to the scalars, if they have been eliminated from the system.
    coupling: Any = None

    def __init__(self, flow: Formulation, symmetric: bool) -> None:
        #: Whether the mass in A is lumped.
        self.lumped = False
        self.flow, self.comm, self.symmetric = flow, flow.comm, symmetric
        self._conditions = conditions = flow.conditions
        self.shape, self.size = conditions.free.shape, conditions.free.size
        if conditions.slip is not None:
            projection = scatter_blocks(conditions.projectors, conditions.dofs, conditions.dofs, (self.size,) * 2)
            self._onto_constrained = local_matrix(self.comm, projection)
            self._onto_free = local_matrix(self.comm, scipy.sparse.eye_array(self.size) - projection)
        self.A: PETSc.Mat = None
        self.nest: PETSc.Mat = None
        #: What each equation of `nest` is divided by, beyond `stiffness` or `row_size`.
        self.momentum_sizes: Any = 1.0
        self.row_sizes: Any = 1.0

    @derived
    def _set_scales(self, rows: Rows) -> None:
        self.rows, self.row_size = rows, rms(self.comm, rows.unreleased.lengths)
        self.node_mass = rows.volume * self.flow.dim / self.flow.space.dim()

    @derived
    def set_rows(self, rows: Rows) -> None:
        self._set_scales(rows)
        C = self.on_free(rows.matrix)
        if self.nest is None:
            self.C, self.Ct = C, C.transpose(PETSc.Mat())
            return
        for source, block in ((C, self.C), (C.transpose(PETSc.Mat()), self.Ct)):
            source.copy(block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            source.destroy()

    def on_free(self, rows: PETSc.Mat) -> PETSc.Mat:
        """A copy of some rows, scaled as `C` is and with the constrained directions taken out."""
        if self._conditions.slip is None:
            rows = rows.duplicate(copy=True)
            rows.diagonalScale(R=vector(self.comm, self._conditions.free))
        else:
            rows = rows.matMult(self._onto_free)
        rows.scale(1 / self.row_size)
        return rows

    def constrained(self, matrix: PETSc.Mat, prune: bool) -> PETSc.Mat:
        """A velocity matrix, scaled and with the constrained directions taken out. `prune` drops its stored zeros."""
        if self._conditions.slip is None:
            block = without_zeros(matrix) if prune else matrix.duplicate(copy=True)
            fixed = (self._conditions.dofs[self._conditions.fixed] + matrix.owner_range[0]).astype(PETSc.IntType)
            block.zeroRowsColumns(fixed, self.stiffness)
        else:
            block = matrix.duplicate()
            block.axpy(1.0, matrix.ptap(self._onto_free), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            # In proportion to its neighbours, since this entry shares its row with a free direction.
            normal, diagonal = self._onto_constrained.duplicate(copy=True), abs(matrix.getDiagonal().array_r)
            normal.diagonalScale(L=vector(self.comm, diagonal.reshape(self.shape).mean(axis=1).repeat(self.shape[1])))
            block.axpy(1.0, normal, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            block = without_zeros(block) if prune else block
        block.scale(1 / self.stiffness)
        return block

    def set_matrix(self, rows: Rows, matrix: PETSc.Mat, rescale: bool, prune: bool) -> None:
        """Take these rows, and a new velocity block as assembled without boundary conditions."""
        self.set_rows(rows)
        if rescale:
            self.stiffness = total(self.comm, abs(matrix.getDiagonal().array_r).sum()) / matrix.size[0]
        self._scales: tuple[Any, Any] = 1 / self.stiffness, 1 / self.row_size
        block = self.constrained(matrix, prune)
        if self.A is None:
            self.A = block
            self.nest = self._nest(pinned=False)
            if levels := [vector(self.comm, np.r_[np.zeros(self.size), part]) for part in self.rows.floating]:
                for level in levels:
                    level.normalize()
                null_space = PETSc.NullSpace().create(vectors=levels, comm=self.comm)
                self.nest.setNullSpace(null_space)
                self.nest.setTransposeNullSpace(null_space)
        else:
            structure = PETSc.Mat.Structure
            block.copy(self.A, structure.DIFFERENT_NONZERO_PATTERN if prune else structure.SAME_NONZERO_PATTERN)
            block.destroy()
        self.nest.assemble()
        # Assembling forgets this.
        self.A.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)

    def assembled(self) -> "KKTSystem":
        """The same system with all its entries."""
        return self

    @property
    def diagonal(self) -> np.ndarray:
        """That of A."""
        return self.A.getDiagonal().array_r

    def divergence(self, u: np.ndarray) -> np.ndarray:
        """The rows' product with the free part of `u`, unscaled, which the next call overwrites."""
        self._conditions.zero_constrained(free := self.rows.unreleased.filled(u.reshape(self.shape)))
        return self.rows.enforced_part(self.rows.unreleased.times(free))

    def gradient(self, p: np.ndarray) -> np.ndarray:
        """The transpose of that."""
        product = self.rows.gradient(p)
        self._conditions.zero_constrained(product.reshape(self.shape))
        return product

    def corner(self, pinned: bool) -> PETSc.Mat:
        """Zero, but for released moments and, if `pinned`, one multiplier in each part whose pressure floats."""
        locks, size = self.rows.locks().tocoo(), len(self.rows.weights)
        diagonal = first_of_each(self.comm, self.rows.floating) if pinned else np.zeros(size)
        index = np.arange(size)
        entries = -np.r_[locks.data, diagonal], (np.r_[locks.row, index], np.r_[locks.col, index])
        return local_matrix(self.comm, scipy.sparse.csr_array(entries, shape=locks.shape))

    def blocks(self, pinned: bool) -> list[list[PETSc.Mat]]:
        return [[self.A, self.Ct], [self.C, self.corner(pinned)]]

    def _nest(self, pinned: bool) -> PETSc.Mat:
        return PETSc.Mat().createNest(self.blocks(pinned), comm=self.comm)

    @property
    def whole(self) -> PETSc.Mat:
        """`nest`, plus what any `coupling` adds to A."""
        return self.nest if self.coupling is None else self._coupled

    @cached_property
    def _coupled(self) -> PETSc.Mat:
        # PETSc keeps its contexts alive, out of sight of Python's collector.
        system, size = weakref.proxy(self), self.nest.local_size[0]
        matrix = shell(self.comm, size, size, Shell(lambda x: system._coupled_product(x)))
        if len(self.rows.floating):
            matrix.setNullSpace(self.nest.getNullSpace())
            matrix.setTransposeNullSpace(self.nest.getNullSpace())
        return matrix

    @derived
    def _nest_product(self, nest: PETSc.Mat) -> Product:
        return Product(nest)

    def _coupled_product(self, x: np.ndarray) -> np.ndarray:
        self._conditions.zero_constrained(u := x[: self.size].reshape(self.shape).copy())
        self._conditions.zero_constrained((added := self.coupling.times(u)).reshape(self.shape))
        product = self._nest_product(self.nest)(x).copy()
        product[: self.size] += added / self.stiffness
        return product

    def monolithic(self, into: PETSc.Mat | None) -> PETSc.Mat:
        """The matrix as one nonsingular AIJ, for factorisations."""
        matrix = copied_into(joined(self.comm, self.blocks(pinned=True)), into)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        return matrix

    @property
    def inverse_mass(self) -> PETSc.Vec:
        """M_L⁻¹, times `node_mass`."""
        return self._inverse_mass(self.rows)

    @derived
    def _inverse_mass(self, rows: Rows) -> PETSc.Vec:
        return vector(self.comm, self.node_mass / self.flow.node_masses(self.flow.dx))

    @property
    def lumped_schur(self) -> PETSc.Mat:
        """C M_L⁻¹ Cᵀ, made definite where the rows leave a multiplier open."""
        return self._lumped_schur(self.rows)

    @derived
    def _lumped_schur(self, rows: Rows) -> PETSc.Mat:
        weighted = self.Ct.duplicate(copy=True)
        weighted.diagonalScale(L=self.inverse_mass)
        matrix = self.C.matMult(weighted)
        matrix.axpy(-1.0, self.corner(pinned=True), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    @cached_property
    def schur_layout(self) -> PETSc.Mat:
        """A matrix of the Schur complement's size, for preconditioners that build what they need themselves."""
        return self.corner(pinned=True)

    def pack(self, momentum: np.ndarray, divergence: np.ndarray, entries: np.ndarray) -> None:
        """Write residuals into a vector's `entries`, in the scaling of `nest`."""
        np.multiply(momentum.reshape(-1), self._scales[0], out=entries[: self.size])
        self.pack_divergence(divergence, entries)
        self._conditions.zero_constrained(entries[: self.size].reshape(self.shape))

    def pack_divergence(self, divergence: np.ndarray, entries: np.ndarray) -> None:
        np.multiply(divergence, self._scales[1], out=entries[self.size :])

    def unpack(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Velocity and pressure from a vector of unknowns; the velocity is a view."""
        entries = x.array_r
        return entries[: self.size].reshape(self.shape), entries[self.size :] * (self.stiffness / self.row_size)

    def new_vector(self) -> PETSc.Vec:
        return vector(self.comm, np.zeros(self.size + len(self.rows.weights)))
