"""The divergence rows before any is released: point rows by kernels, and Taylor–Hood's as a matrix."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..elements.cells import cell_nodes, global_numbers
from ..forms.constraints import Constraint
from ..kernels.assembly import Action
from ..meshes.metric import Metric
from ..support.internals import kept_matrix
from ..support.sparse import Product, global_matrix, squared


class RowOperator:
    """The rows C on one shape of the mesh. Their products are flat, and the next call overwrites them."""

    matrix: PETSc.Mat
    #: The length of each row.
    lengths: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]
    transposed: Callable[[np.ndarray], np.ndarray]

    def filled(self, u: np.ndarray) -> np.ndarray:
        """A copy, which `times` takes at no further cost."""
        return u.copy()


class AssembledRows(RowOperator):
    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self.times, self.transposed = matrix, Product(matrix), Product(matrix, transpose=True)
        self.lengths = np.sqrt(Product(squared(matrix))(np.ones(matrix.local_size[1])))


class PointRows(RowOperator):
    """Rows that belong to single cells. Their matrix is made only if it is asked for."""

    times: Action
    transposed: Action

    def __init__(self, V: Any, space: Any, times: Action, transposed: Action) -> None:
        coordinates, self._space, self._rows = V.mesh().coordinates, V, cell_nodes(space)
        shape = coordinates.dat.data_ro_with_halos.copy()
        self.times, self.transposed = (
            action.by(action.assembly.reading(coordinates, shape)) for action in (times, transposed)
        )

    def filled(self, u: np.ndarray) -> np.ndarray:
        self.times.input[:] = u
        return self.times.input

    def blocks(self, modes: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some cells at a time, and their rows (cell, row, node, x), or these combinations of them."""
        modes = np.eye(self._rows.shape[1]) if modes is None else modes
        entries = len(modes) * self._space.cell_node_map().arity * self._space.value_size
        for cells in np.array_split(np.arange(len(self._rows)), len(self._rows) * entries // 200_000 + 1):
            parts = []
            for mode in modes:
                self.transposed.input[self._rows[cells]] = mode
                parts.append(self.transposed.assembly.by_cell(cells))
            yield cells, np.stack(parts, axis=1)

    @cached_property
    def lengths(self) -> np.ndarray:  # type: ignore[override]
        lengths = np.empty(self._rows.size)
        for cells, blocks in self.blocks():
            lengths[self._rows[cells]] = np.sqrt(np.einsum("crnx,crnx->cr", blocks, blocks))
        return lengths

    def _sparse(self, modes: np.ndarray | None, prune: bool) -> scipy.sparse.csr_array:
        V, nodes, parts = self._space, cell_nodes(self._space), []
        columns = (V.value_size * global_numbers(V)[:, None] + np.arange(V.value_size)).astype(PETSc.IntType)
        for cells, blocks in self.blocks(modes):
            count, rows, width = *blocks.shape[:2], int(np.prod(blocks.shape[2:]))
            order = np.argsort(mine := columns[nodes[cells]].reshape(count, 1, width), axis=2)
            values = np.take_along_axis(blocks.reshape(count, rows, width), order, axis=2)
            if prune:
                values[abs(values) <= 1e-13 * abs(values).max(axis=2, keepdims=True)] = 0
            indices = np.take_along_axis(mine, order, axis=2).repeat(rows, axis=1)
            csr = values.ravel(), indices.ravel(), width * np.arange(count * rows + 1, dtype=indices.dtype)
            parts.append(part := scipy.sparse.csr_array(csr, shape=(count * rows, V.dim())))
            part.sum_duplicates()
            if prune:
                part.eliminate_zeros()
        return scipy.sparse.vstack(parts, format="csr")

    def _petsc(self, rows: scipy.sparse.csr_array) -> PETSc.Mat:
        return global_matrix(self._space.comm, rows, self._space.node_set.size * self._space.value_size)

    def combined(self, modes: np.ndarray) -> PETSc.Mat:
        """These combinations of each cell's rows, cell after cell."""
        return self._petsc(self._sparse(modes, prune=True))

    @cached_property
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        matrix = self._petsc(self._sparse(None, prune=False)[np.argsort(self._rows.ravel())])
        matrix.setBlockSizes(1, self._space.value_size)
        return matrix


def row_operators(V: Any, space: Any, constraint: Constraint, metric: Metric) -> Callable[[], RowOperator]:
    """A call that gives the rows on the mesh's present shape."""
    form = constraint.integral(V, fd.TestFunction(space), -metric.div(fd.TrialFunction(V)), metric)
    if not constraint.pointwise:
        assemble = kept_matrix(form)
        return lambda: AssembledRows(assemble().duplicate(copy=True))
    transposed = constraint.integral(V, fd.TrialFunction(space), -metric.div(fd.TestFunction(V)), metric)
    actions = Action(form), Action(transposed)
    return lambda: PointRows(V, space, *actions)
