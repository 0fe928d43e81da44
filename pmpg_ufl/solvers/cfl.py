"""The CFL number."""

import math

import firedrake as fd
import numpy as np

from ..forms.problem import FlowProblem
from ..internals import add_up_halos
from ..meshes.geometry import cell_map, cell_nodes, shortest_edge
from ..meshes.reference import reference_nodes
from ..parallel import largest, top_speed


class CrossingRate:
    """How many cells the fastest particle crosses in unit time; times Δt, that is the CFL number."""

    def __init__(self, problem: FlowProblem, by_cell: bool) -> None:
        self._comm, self._metric = problem.mesh.comm, None
        if not by_cell:
            self._edge = shortest_edge(problem.mesh)
            return
        # At each node, |J⁻¹u|² averaged over the cells around it, weighted by their size as the mass matrix is.
        V, dim = problem.space, problem.dim
        jacobians = cell_map(problem.mesh, 0.5 + 0.8 * (reference_nodes(V) - 0.5))[1]
        inverses, sizes = np.linalg.inv(jacobians), abs(np.linalg.det(jacobians))[..., None]
        self._pairs = np.transpose(np.triu_indices(dim))
        i, j = self._pairs.T
        metric = (inverses[..., i] * inverses[..., j]).sum(axis=2) * np.where(i == j, 1, 2)
        sums = fd.Function(fd.VectorFunctionSpace(problem.mesh, "Q", problem.degree, dim=len(i) + 1))
        np.add.at(sums.dat.data_with_halos, cell_nodes(V), np.concatenate([metric * sizes, sizes], axis=-1))
        add_up_halos(sums)
        self._metric = np.ascontiguousarray(sums.dat.data_ro[:, :-1].T / sums.dat.data_ro[:, -1])

    def __call__(self, u: np.ndarray) -> float:
        if self._metric is None:
            return top_speed(self._comm, u) / self._edge
        squares = sum(entry * u[:, i] * u[:, j] for entry, (i, j) in zip(self._metric, self._pairs, strict=True))
        return math.sqrt(max(largest(self._comm, squares), 0.0))
