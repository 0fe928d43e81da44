"""The KKT matrix [A Cᵀ; C 0] as a MatNest, on the directions that the boundary leaves free."""

from functools import cached_property

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..forms.problem import FlowProblem
from ..parallel import total
from .algebra import Product, local_matrix, scatter_blocks, submatrix_rows, vector, without_zeros
from .rows import DivergenceRows


class KKTSystem:
    """Holds `nest` for one state of the rows.

    The blocks are divided by `stiffness` and `row_size`, which makes their entries pure numbers near one. So both
    unknowns are velocities, and tolerances mean the same in any units. A held direction has a unit row and column.
    """

    def __init__(self, problem: FlowProblem, rows: DivergenceRows, symmetric: bool) -> None:
        self.problem, self.rows, self.version = problem, rows, rows.version
        self._held, self.comm, self._symmetric = problem.held, rows.comm, symmetric
        self.shape, self.size = rows.free.shape, rows.free.size
        self.held_dofs = self._held.nodes[:, None] * problem.dim + np.arange(problem.dim)
        self.row_size = rows.matrix.norm() / np.sqrt(rows.matrix.size[0])
        self.node_mass = rows.volume * problem.dim / rows.matrix.size[1]
        self.stiffness = 1.0
        #: The weight of the mass matrix in A.
        self.sigma = 0.0
        #: The weight of the convection in A; negative if A is transposed.
        self.convection = 0.0

        if self._held.slip is not None:
            held = scatter_blocks(self._held.projectors, self.held_dofs, self.held_dofs, (self.size,) * 2)
            self._onto_held = local_matrix(self.comm, held)
            self._onto_free = local_matrix(self.comm, scipy.sparse.eye_array(self.size) - held)
        self.C = self._free_rows()
        self.Ct, self.shape_version = self.C.transpose(PETSc.Mat()), rows.shape_version
        self.divergence, self.gradient = Product(rows.matrix), Product(rows.matrix, transpose=True)
        self.A: PETSc.Mat = None
        self.nest: PETSc.Mat = None

    def _free_rows(self) -> PETSc.Mat:
        if self._held.slip is None:
            matrix = self.rows.matrix.duplicate(copy=True)
            matrix.diagonalScale(R=vector(self.comm, self.rows.free))
        else:
            matrix = self.rows.matrix.matMult(self._onto_free)
        matrix.scale(1 / self.row_size)
        return matrix

    def follow_mesh(self) -> None:
        """Take up the rows' new entries."""
        new = self._free_rows()
        for source, block in ((new, self.C), (new.transpose(PETSc.Mat()), self.Ct)):
            source.copy(block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            source.destroy()
        self.shape_version = self.rows.shape_version
        for name in ("inverse_mass", "lumped_schur"):
            self.__dict__.pop(name, None)

    def constrained(self, matrix: PETSc.Mat, prune: bool) -> PETSc.Mat:
        """A velocity matrix, scaled and with the held directions taken out. `prune` drops its stored zeros."""
        if self._held.slip is None:
            block = without_zeros(matrix) if prune else matrix.duplicate(copy=True)
            fixed = (self.held_dofs[self._held.fixed] + matrix.owner_range[0]).astype(PETSc.IntType)
            block.zeroRowsColumns(fixed, self.stiffness)
        else:
            block = matrix.duplicate()
            block.axpy(1.0, matrix.ptap(self._onto_free), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            # In proportion to its neighbours, since this entry shares its row with a free direction.
            normal, diagonal = self._onto_held.duplicate(copy=True), abs(matrix.getDiagonal().array_r)
            normal.diagonalScale(L=vector(self.comm, diagonal.reshape(self.shape).mean(axis=1).repeat(self.shape[1])))
            block.axpy(1.0, normal, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            block = without_zeros(block) if prune else block
        block.scale(1 / self.stiffness)
        return block

    def set_matrix(self, matrix: PETSc.Mat, rescale: bool, prune: bool) -> None:
        """Take a new velocity block, as assembled without boundary conditions."""
        if rescale:
            self.stiffness = total(self.comm, abs(matrix.getDiagonal().array_r).sum()) / matrix.size[0]
        block = self.constrained(matrix, prune)
        if self.A is None:
            self.A = block
            self.nest = self._nest(pinned=False)
            if self.rows.floating:
                uniform = vector(self.comm, np.concatenate([np.zeros(self.size), np.ones_like(self.rows.weights)]))
                uniform.normalize()
                null_space = PETSc.NullSpace().create(vectors=[uniform], comm=self.comm)
                self.nest.setNullSpace(null_space)
                self.nest.setTransposeNullSpace(null_space)
        else:
            structure = PETSc.Mat.Structure
            block.copy(self.A, structure.DIFFERENT_NONZERO_PATTERN if prune else structure.SAME_NONZERO_PATTERN)
            block.destroy()
        self.A.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self.nest.assemble()

    def corner(self, pinned: bool) -> PETSc.Mat:
        """Zero, but for released moments and, if `pinned`, the one multiplier that fixes a floating pressure."""
        locks, size = self.rows.locks().tocoo(), len(self.rows.weights)
        diagonal = np.zeros(size)
        if pinned and self.rows.floating and size and self.C.owner_range[0] == 0:
            diagonal[0] = 1
        index = np.arange(size)
        entries = -np.r_[locks.data, diagonal], (np.r_[locks.row, index], np.r_[locks.col, index])
        return local_matrix(self.comm, scipy.sparse.csr_array(entries, shape=locks.shape))

    def _nest(self, pinned: bool) -> PETSc.Mat:
        return PETSc.Mat().createNest([[self.A, self.Ct], [self.C, self.corner(pinned)]], comm=self.comm)

    def monolithic(self, into: PETSc.Mat | None) -> PETSc.Mat:
        """The matrix as one nonsingular AIJ, for factorisations."""
        matrix = self._nest(pinned=True).convert("aij", PETSc.Mat())
        if into is not None:
            matrix.copy(into, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            matrix = into
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        return matrix

    @cached_property
    def inverse_mass(self) -> PETSc.Vec:
        """M_L⁻¹, times `node_mass`."""
        return vector(self.comm, self.node_mass / self.problem.node_masses(self.problem.dx))

    @cached_property
    def lumped_schur(self) -> PETSc.Mat:
        """C M_L⁻¹ Cᵀ, made definite where the rows leave a multiplier open."""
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

    def boundary_rows(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The rows of a velocity-sized matrix at the held nodes."""
        return submatrix_rows(matrix, self.held_dofs.ravel())

    def boundary_gradient(self, p: np.ndarray) -> np.ndarray:
        """Cᵀ p at the held nodes."""
        if self.problem.motion is not None:
            return self.gradient(p)[self.held_dofs.ravel()]
        return self._boundary_gradient(p)

    @cached_property
    def _boundary_gradient(self) -> Product:
        return Product(self.boundary_rows(self.rows.matrix.transpose(PETSc.Mat())))

    def pack(self, momentum: np.ndarray, divergence: np.ndarray, entries: np.ndarray) -> None:
        """Write residuals into a vector's `entries`, in the scaling of `nest`."""
        np.multiply(momentum.reshape(-1), 1 / self.stiffness, out=entries[: self.size])
        np.multiply(divergence, 1 / self.row_size, out=entries[self.size :])
        self._held.drop_held(entries[: self.size].reshape(self.shape))

    def unpack(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Velocity and pressure from a vector of unknowns; the velocity is a view."""
        entries = x.array_r
        return entries[: self.size].reshape(self.shape), entries[self.size :] * (self.stiffness / self.row_size)

    def new_vector(self) -> PETSc.Vec:
        return vector(self.comm, np.zeros(self.size + len(self.rows.weights)))
