"""From the multipliers of the boundary constraints to the load on one boundary."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..forms.problem import FlowProblem
from ..internals import inputs, kept_assembly
from ..meshes.cells import cell_nodes
from ..meshes.geometry import node_positions
from ..meshes.markers import EVERYWHERE, Markers, everywhere, nodes_on, on_facets
from ..meshes.reference import node_grid
from ..parallel import anywhere
from .algebra import Product, submatrix_rows


def _given_traction(problem: FlowProblem) -> Any:
    return sum(on_facets(problem.mesh, markers) * g for g, markers in problem.loads)


class BoundaryLoad:
    """The forces of the fluid on one boundary, at its owned `nodes`."""

    def __init__(self, problem: FlowProblem, where: Markers) -> None:
        V, mesh, held = problem.space, problem.mesh, problem.held
        self._problem, self._where = problem, where
        nodes = nodes_on(V, where)
        self.nodes = np.unique(nodes[nodes < V.node_set.size])
        _, self._mine, self._slots = np.intersect1d(self.nodes, held.nodes, return_indices=True)
        others = tuple({marker for i in range(problem.dim) for marker in held.holding(i)} - set(where))
        meets = (
            EVERYWHERE not in where and others and anywhere(mesh.comm, np.isin(self.nodes, nodes_on(V, others)).any())
        )
        self._share = _Share(problem, where) if meets else None

    def __call__(self, multipliers: np.ndarray, pressure: Callable[[], fd.Function]) -> np.ndarray:
        """The force at each of `nodes`, given the force at each held node."""
        problem = self._problem
        forces = np.zeros((len(self.nodes), problem.dim))
        forces[self._mine] = (multipliers if self._share is None else self._share(multipliers, pressure()))[self._slots]
        if problem.loads:
            forces += self._given()[self.nodes]
        if problem.stress == "laplacian" and anywhere(problem.mesh.comm, problem.u.dat.data_ro[self.nodes].any()):
            forces += self._transposed_stress()[self.nodes]
        return forces

    def is_plain(self) -> bool:
        """Whether the forces are the multipliers alone, whatever values the data take."""
        problem, comm = self._problem, self._problem.mesh.comm
        near = [data for data in problem.held.data if anywhere(comm, np.isin(data.nodes, self.nodes).any())]
        varying = any(isinstance(item, fd.Function) for data in near for item in inputs(data.expression))
        slides = varying or anywhere(comm, problem.u.dat.data_ro[self.nodes].any())
        loaded = any(
            EVERYWHERE in (*where, *self._where) or set(where) & set(self._where) for _, where in problem.loads
        )
        return self._share is None and not loaded and not (slides and problem.stress == "laplacian")

    @property
    def positions(self) -> np.ndarray:
        if self._problem.motion is not None:
            self.__dict__.pop("_positions", None)
        return self._positions

    @cached_property
    def _positions(self) -> np.ndarray:
        return node_positions(self._problem.space)[self.nodes]

    def _reaction_to(self, traction: Any) -> Callable[[], np.ndarray]:
        problem = self._problem
        inside = on_facets(problem.mesh, self._where)
        return kept_assembly(-inside * fd.dot(traction, fd.TestFunction(problem.space)) * problem.ds)

    @cached_property
    def _given(self) -> Callable[[], np.ndarray]:
        return self._reaction_to(_given_traction(self._problem))

    @cached_property
    def _transposed_stress(self) -> Callable[[], np.ndarray]:
        """ν ∇uᵀ n, which the Laplacian form leaves out. As div u = 0, derivatives along the boundary give it."""
        gradient, n = fd.grad(self._problem.u), fd.FacetNormal(self._problem.mesh)
        along = gradient - fd.outer(fd.dot(gradient, n), n)
        return self._reaction_to(self._problem.nu * (fd.dot(n, along) - fd.tr(along) * n))


class _Share:
    """One boundary's part of the multipliers, where it shares nodes with another.

    Each side gets what the stress on its own facets explains, and the small rest is divided by area. The rest is
    first lumped onto the vertices, which cancels the ripple of the chequered mode. The parts add up to the whole.
    """

    def __init__(self, problem: FlowProblem, where: Markers) -> None:
        V, mesh, dim = problem.space, problem.mesh, problem.dim
        self._nodes = nodes = problem.held.nodes
        self._pressure = fd.Function(problem.constraint.pressure_space(V))
        w, n = fd.TestFunction(V), fd.FacetNormal(mesh)
        tests = fd.as_vector([on_facets(mesh, problem.held.holding(i)) * w[i] for i in range(dim)])
        push = self._pressure * n - fd.dot(problem.viscous_stress(), n)
        if problem.loads:
            push += _given_traction(problem)
        sides = on_facets(mesh, where), on_facets(mesh, everywhere(mesh))
        self._explained = [kept_assembly(side * fd.dot(push, tests) * problem.ds) for side in sides]
        mine, whole = (fd.assemble(side * sum(tests) * problem.ds).dat.data_ro[nodes] for side in sides)
        # Where no outer facet holds a node, it is on an inner wall or is held alone.
        alone = np.isin(nodes, nodes_on(V, where))[:, None] * np.ones(dim)
        self._fraction = np.divide(mine, whole, out=alone, where=whole > 0)

        linear = fd.VectorFunctionSpace(mesh, "Q", 1)
        hats = fd.assemble(fd.interpolate(fd.TrialFunction(linear), V), mat_type="aij").petscmat
        self._lump = Product(submatrix_rows(hats, (nodes[:, None] * dim + np.arange(dim)).ravel()), transpose=True)
        vertex = np.full(V.node_set.total_size, -1)
        corners = node_grid(V)[np.ix_(*[[0, -1]] * dim)].ravel()
        vertex[cell_nodes(V)[:, corners]] = cell_nodes(linear)[:, node_grid(linear).ravel()]
        self._at_vertex = np.flatnonzero(vertex[nodes] >= 0)
        self._vertices = vertex[nodes[self._at_vertex]]

    def __call__(self, multipliers: np.ndarray, pressure: fd.Function) -> np.ndarray:
        self._pressure.dat.data_wo[:] = pressure.dat.data_ro
        mine, whole = (assemble()[self._nodes] for assemble in self._explained)
        rest = multipliers - whole
        part = self._fraction * rest
        lumped, counted = (self._lump(values).reshape(-1, rest.shape[1])[self._vertices] for values in (rest, part))
        part[self._at_vertex] += self._fraction[self._at_vertex] * lumped - counted
        return mine + part
