"""From the multipliers of the boundary constraints to the load on one boundary."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from ..forms.problem import FlowProblem
from ..internals import kept_assembly
from ..meshes.geometry import node_positions
from ..meshes.markers import EVERYWHERE, Markers, nodes_on, on_facets
from ..parallel import anywhere


class BoundaryLoad:
    """The nodal forces of the fluid on one boundary.

    A node that two boundaries share has one multiplier. Each side gets the part that the stress on its own facets
    explains, and the small rest is divided by area, so the parts always add up to the multiplier.
    """

    def __init__(self, problem: FlowProblem, where: Markers) -> None:
        V, mesh, held = problem.space, problem.mesh, problem.held
        self._problem = problem
        nodes = nodes_on(V, where)
        self.nodes = np.unique(nodes[nodes < V.node_set.size])
        _, self._mine, self._slots = np.intersect1d(self.nodes, held.nodes, return_indices=True)
        self.inside = on_facets(mesh, where)
        self._share = np.ones((len(self._mine), problem.dim))
        self._given: Callable[[], np.ndarray] | None = None
        self._explained: tuple[Callable[[], np.ndarray], ...] = ()
        w = fd.TestFunction(V)

        if problem.loads:
            given = sum(on_facets(mesh, markers) * g for g, markers in problem.loads)
            self._given = kept_assembly(-self.inside * fd.dot(given, w) * problem.ds)

        holding = [held.holding(i) for i in range(problem.dim)]
        others = tuple({marker for markers in holding for marker in markers} - set(where))
        if EVERYWHERE not in where and others and anywhere(mesh.comm, np.isin(self.nodes, nodes_on(V, others)).any()):
            masks = [on_facets(mesh, markers) for markers in holding]
            tests = fd.as_vector([mask * w[i] for i, mask in enumerate(masks)])
            n = fd.FacetNormal(mesh)
            self._pressure = fd.Function(problem.constraint.pressure_space(V))
            push = self._pressure * n - fd.dot(problem.viscous_stress(), n)
            if problem.loads:
                push += given
            sides = self.inside, on_facets(mesh, [EVERYWHERE])
            mine, whole = (fd.assemble(side * sum(tests) * problem.ds).dat.data_ro[self.nodes] for side in sides)
            mine, whole = mine[self._mine], whole[self._mine]
            # Where no outer facet holds a node, it is on an inner wall or is held alone.
            self._share = np.divide(mine, whole, out=self._share, where=whole > 0)
            self._explained = tuple(kept_assembly(side * fd.dot(push, tests) * problem.ds) for side in sides)

    def __call__(self, multipliers: np.ndarray, pressure: Callable[[], fd.Function]) -> np.ndarray:
        """The force at each of `nodes`, given the force at each held node."""
        problem = self._problem
        forces = np.zeros((len(self.nodes), problem.dim))
        forces[self._mine] = self._share * multipliers[self._slots]
        if self._explained:
            self._pressure.dat.data_wo[:] = pressure().dat.data_ro
            mine, whole = (assemble()[self.nodes[self._mine]] for assemble in self._explained)
            forces[self._mine] += mine - self._share * whole
        if self._given is not None:
            forces += self._given()[self.nodes]
        if problem.stress == "laplacian" and anywhere(problem.mesh.comm, problem.u.dat.data_ro[self.nodes].any()):
            forces += self._transposed_stress()[self.nodes]
        return forces

    @cached_property
    def positions(self) -> np.ndarray:
        return node_positions(self._problem.space)[self.nodes]

    @cached_property
    def _transposed_stress(self) -> Callable[[], np.ndarray]:
        """−ν ∇uᵀ n, which the Laplacian form leaves out. As div u = 0, derivatives along the boundary give it."""
        problem = self._problem
        n = fd.FacetNormal(problem.mesh)
        along = fd.grad(problem.u) - fd.outer(fd.dot(fd.grad(problem.u), n), n)
        traction = problem.nu * (fd.dot(n, along) - fd.tr(along) * n)
        return kept_assembly(-self.inside * fd.dot(traction, fd.TestFunction(problem.space)) * problem.ds)
