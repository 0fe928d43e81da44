"""Small bridges between NumPy arrays and PETSc objects."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI


def slices(sizes: Iterable[int]) -> list[slice]:
    """Where parts of these sizes lie when they follow each other in one array."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def local_matrix(comm: MPI.Intracomm, block: scipy.sparse.sparray) -> PETSc.Mat:
    """The block-diagonal matrix to which each rank gives one block."""
    block = scipy.sparse.csr_array(block)
    block.sort_indices()
    rows, columns = block.shape
    offset = comm.exscan(columns) or 0
    csr = block.indptr.astype(PETSc.IntType), (block.indices + offset).astype(PETSc.IntType), block.data
    return PETSc.Mat().createAIJ(((rows, None), (columns, None)), csr=csr, comm=comm)


def global_matrix(comm: MPI.Intracomm, rows: scipy.sparse.csr_array, columns: int) -> PETSc.Mat:
    """The matrix to which each rank gives some whole `rows`, and in which it owns this many `columns`."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, None)), csr=csr, comm=comm)


def scatter_blocks(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple) -> scipy.sparse.csr_array:
    """A sparse matrix with `blocks[n]` at `rows[n]` × `columns[n]`."""
    values, i, j = np.broadcast_arrays(blocks, *(n.astype(PETSc.IntType) for n in (rows[:, :, None], columns[:, None])))
    return scipy.sparse.csr_array((values.ravel(), (i.ravel(), j.ravel())), shape=shape)


def vector(comm: MPI.Comm, values: np.ndarray) -> PETSc.Vec:
    """A new vector whose owned entries are `values`."""
    result = PETSc.Vec().createMPI((values.size, None), comm=comm)
    result.array_w[:] = values.ravel()
    return result


def submatrix_rows(matrix: PETSc.Mat, rows: np.ndarray) -> PETSc.Mat:
    """The owned rows with these local numbers."""
    chosen = PETSc.IS().createGeneral((rows + matrix.owner_range[0]).astype(PETSc.IntType), comm=matrix.comm)
    first, last = matrix.getOwnershipRangeColumn()
    return matrix.createSubMatrix(chosen, PETSc.IS().createStride(last - first, first, 1, comm=matrix.comm))


class Product:
    """`matrix @ x` on owned entries. The next call overwrites the result."""

    def __init__(self, matrix: PETSc.Mat, transpose: bool = False) -> None:
        self._x, self._y = matrix.createVecs()[:: -1 if transpose else 1]
        self._input, self._output = self._x.array, self._y.array
        self._multiply = matrix.multTranspose if transpose else matrix.mult

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self._input[:] = x.ravel()
        self._multiply(self._x, self._y)
        return self._output

    def of_difference(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`matrix @ (x − y)`, without a copy."""
        np.subtract(x.ravel(), y.ravel(), self._input)
        self._multiply(self._x, self._y)
        return self._output


def squared(matrix: PETSc.Mat) -> PETSc.Mat:
    """Each entry squared."""
    starts, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values**2), comm=matrix.comm)


def own_block(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """The part of the matrix whose rows and columns this rank owns."""
    block = matrix.getDiagonalBlock()
    return scipy.sparse.csr_array(block.getValuesCSR()[::-1], shape=block.size)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    kept = np.flatnonzero(values)
    if matrix.comm.size == 1 and len(kept) == len(values):
        return matrix.duplicate(copy=True)
    csr = np.searchsorted(kept, starts).astype(starts.dtype), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), matrix.getBlockSizes(), csr=csr, comm=matrix.comm)


def for_each_component(matrix: PETSc.Mat, dim: int) -> PETSc.Mat:
    """A scalar matrix, acting on every component of a vector field."""
    (rows, _), (columns, size) = matrix.getSizes()
    scalar = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(rows, size))[np.arange(rows).repeat(dim)]
    scalar.indices *= dim
    scalar.indices += np.tile(np.arange(dim, dtype=np.int8), rows).repeat(np.diff(scalar.indptr))
    csr = scalar.indptr.astype(PETSc.IntType), scalar.indices.astype(PETSc.IntType, copy=False), scalar.data
    return PETSc.Mat().createAIJ(((dim * rows, None), (dim * columns, None)), dim, csr=csr, comm=matrix.comm)


def zero_matrix(comm: MPI.Intracomm, rows: int, columns: int) -> PETSc.Mat:
    """A matrix without entries, of which this rank owns so many rows and columns."""
    return local_matrix(comm, scipy.sparse.csr_array((rows, columns)))


def joined(comm: MPI.Comm, blocks: list[list[PETSc.Mat]]) -> PETSc.Mat:
    """One new AIJ matrix, in which each rank owns its parts of all the blocks."""
    return PETSc.Mat().createNest(blocks, comm=comm).convert("aij", PETSc.Mat())


def with_symmetric_pattern(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that also stores a zero wherever only the transpose has an entry."""
    result = matrix.transpose(PETSc.Mat())
    result.zeroEntries()
    result.axpy(1.0, matrix)
    return result


def copied_into(matrix: PETSc.Mat, into: PETSc.Mat | None) -> PETSc.Mat:
    """The matrix, or an earlier one of the same pattern with its entries, whose factor then keeps its ordering."""
    if into is None:
        return matrix
    matrix.copy(into, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.destroy()
    return into


class Shell:
    """The context of a Python `Mat`, which multiplies by `product`."""

    def __init__(self, product: Callable[[np.ndarray], np.ndarray]) -> None:
        self._product = product

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._product(x.array_r)

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        np.add(self._product(x.array_r), start.array_r, y.array_w)


def shell(comm: Any, rows: int, columns: int, context: Any) -> PETSc.Mat:
    return PETSc.Mat().createPython(((rows, None), (columns, None)), context, comm).setUp()
