"""A continuous pressure from the multipliers, whose weak modes are all but orthogonal to continuous functions."""

from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import facet_nodes, piecewise_rule, reference_nodes, shape_functions
from ..elements.shapes import shape_of
from ..meshes.geometry import aspect_ratios, cell_map
from ..meshes.markers import all_markers, everywhere
from ..meshes.parts import facets_on, split_numbers
from ..support.cholesky import DefiniteSolver
from ..support.derived import derived
from ..support.errors import SolverError
from ..support.parallel import total
from ..support.sparse import Product, global_matrix, local_matrix, scatter_blocks


class Recovery:
    """The least-squares fit of continuous elements to a field on `space`, at the nodes of the velocity's space `V`.

    The fit may jump across any tagged line inside the mesh, since a wall, a traction or a screen may be there.
    """

    def __init__(self, V: Any, space: Any) -> None:
        self._mesh, self._space, self._points = (mesh := V.mesh()), space, reference_nodes(V)
        self._cuts, self._facet_nodes = facets_on(mesh, (*all_markers(mesh), *everywhere(mesh))), facet_nodes(V)
        points, self._node_weights = piecewise_rule(V, degree_of(V) + 1)
        if shape_of(mesh).is_simplex:
            # Some of their nodes stand for no volume.
            self._points = points
        else:
            self._node_weights = shape_functions(V, points)[0] @ self._node_weights

        W, size = fd.FunctionSpace(mesh, "CG", degree_of(space)), space.node_set.size
        numbers, extra = split_numbers(W, self._cuts)
        values = shape_functions(W, reference_nodes(space))[0].T
        rows = scatter_blocks(values, cell_nodes(space), numbers, (size, W.dim() + extra))
        self._embedding = global_matrix(
            mesh.comm, rows, W.node_set.size + extra * (mesh.comm.rank == mesh.comm.size - 1)
        )
        self._embed, self._restrict = Product(self._embedding), Product(self._embedding, transpose=True)

    def _weights(self) -> np.ndarray:
        """The volume (cell, node) that each sample stands for, but next to none where a row of thin cells ends.

        The sawtooth along such a row cancels at a node between two of its cells, and not at its end.
        """
        shape, factors = shape_of(self._mesh), np.ones((len(self._cuts), len(self._points)))
        if not shape.is_simplex:
            trust = np.maximum(aspect_ratios(self._mesh) ** -2, 1e-8).repeat(2, axis=1)
            for nodes, factor in zip(self._facet_nodes, np.where(self._cuts, trust, 1).T, strict=True):
                factors[:, nodes] = np.minimum(factors[:, nodes], factor[:, None])
        # Just inside the cell, where a flat corner still has some volume.
        volumes = abs(np.linalg.det(cell_map(self._mesh, shape.drawn_in(self._points, 0.999))[1]))
        return factors * volumes * self._node_weights

    @derived
    def _fit(self, shape: Any) -> tuple[Product, DefiniteSolver]:
        comm, cells, size = self._mesh.comm, cell_nodes(self._space), self._space.node_set.size
        values = shape_functions(self._space, self._points)[0]
        blocks = (values * self._weights()[:, None]) @ values.T
        gram = local_matrix(comm, scatter_blocks(blocks, cells, cells, (size, size)))
        solver = DefiniteSolver(gram.ptap(self._embedding), self._points.shape[1], "sor", "pmpg_recovery_")
        return Product(gram), solver

    def _projected(self, solver: DefiniteSolver, moments: np.ndarray) -> np.ndarray:
        solution = solver(self._restrict(moments))
        if solver.ksp.reason < 0:
            raise SolverError("No continuous pressure could be fitted. pressure(smooth=False) gives the multipliers.")
        return self._embed(solution).copy()

    def __call__(self, values: np.ndarray, shape: Any) -> np.ndarray:
        """The fit, on `space` again. `shape` stands for that of the mesh."""
        gram, solver = self._fit(shape)
        level = total(self._mesh.comm, values.sum()) / self._space.dim()
        return level + self._projected(solver, gram(values - level))

    def transposed(self, weights: np.ndarray, shape: Any) -> np.ndarray:
        gram, solver = self._fit(shape)
        return gram(self._projected(solver, weights)).copy()
