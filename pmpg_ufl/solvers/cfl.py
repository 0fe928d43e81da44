"""The CFL number."""

import firedrake as fd
import numpy as np

from ..forms.problem import FlowProblem
from ..internals import add_up_halos, kept_interpolation
from ..meshes.cells import cell_nodes
from ..meshes.geometry import cell_map, shortest_edge
from ..meshes.reference import reference_nodes
from ..parallel import largest, top_speed
from .algebra import scatter_blocks


def fastest_wave(degree: int, lumped: bool = False) -> float:
    """The highest frequency of convection at unit speed on unit cells: a fit, within 3%, to a Fourier analysis."""
    return 0.27 * degree**2 + degree if lumped else 0.275 * degree**2 + 1.5 * degree + 0.14


def substep_cfl(degree: int) -> float:
    """The CFL number of one Runge–Kutta substep, which is stable up to a frequency of 2.83."""
    return 2.75 / fastest_wave(degree, lumped=True)


class CrossingRate:
    """How many cells the fastest particle crosses in unit time; times Δt, that is the CFL number.

    By cell, it is the sum of the speeds along the cell's own axes. Otherwise it is the paper's |u|_max / h_min.
    Speeds are taken against the mesh. Those that a Dirichlet condition gives count `inlet_weight` times.
    """

    def __init__(self, problem: FlowProblem, by_cell: bool, inlet_weight: float) -> None:
        self._comm, self._dim, self._to_reference = problem.mesh.comm, problem.dim, None
        self._problem, self._by_cell, self._inlet_weight = problem, by_cell, inlet_weight
        self._measure()
        if (motion := problem.motion) is not None:
            cells = np.arange(problem.mesh.cell_set.size)
            self._mesh_velocity = kept_interpolation(motion.velocity, fd.Function(problem.space), cells)

    def _measure(self) -> None:
        problem, inlet_weight = self._problem, self._inlet_weight
        self._shape = problem.motion and problem.motion.version
        if not self._by_cell:
            self._edge = shortest_edge(problem.mesh)
            return
        V, dim = problem.space, problem.dim
        jacobians = cell_map(problem.mesh, 0.5 + 0.98 * (reference_nodes(V) - 0.5))[1].reshape(-1, dim, dim)
        volumes, nodes = abs(np.linalg.det(jacobians)), cell_nodes(V).ravel()
        # A node's mass comes from all its cells, so a flat corner of one of them does not set the step.
        sums = fd.Function(fd.VectorFunctionSpace(problem.mesh, "Q", problem.degree, dim=2))
        np.add.at(sums.dat.data_with_halos, nodes, np.column_stack([volumes, np.ones_like(volumes)]))
        add_up_halos(sums)
        inverses = (
            np.linalg.inv(jacobians) * (volumes / np.divide(*sums.dat.data_ro_with_halos[nodes].T))[:, None, None]
        )
        self._halos = fd.Function(V)
        self._halos.dat.data[problem.held.nodes] = problem.held.fixed
        inverses[self._halos.dat.data_ro_with_halos[nodes].any(axis=1)] *= inlet_weight
        rows = np.arange(len(inverses))[:, None] + len(inverses) * np.arange(dim)
        columns = nodes[:, None] * dim + np.arange(dim)
        self._to_reference = scatter_blocks(inverses, rows, columns, (rows.size, V.node_set.total_size * dim))

    def __call__(self, u: np.ndarray) -> float:
        if (motion := self._problem.motion) is not None:
            u = u - self._mesh_velocity()
            if motion.version != self._shape:
                self._measure()
        if self._to_reference is None:
            return top_speed(self._comm, u) / self._edge
        if self._comm.size > 1:
            self._halos.dat.data_wo[:] = u
            u = self._halos.dat.data_ro_with_halos
        return max(largest(self._comm, abs(self._to_reference @ u.ravel()).reshape(self._dim, -1).sum(axis=0)), 0.0)
