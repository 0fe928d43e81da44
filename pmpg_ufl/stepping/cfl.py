"""The CFL number."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse

from ..forms.formulation import Formulation
from ..meshes.cells import cell_nodes
from ..meshes.geometry import cell_map, shortest_edge
from ..meshes.reference import reference_nodes
from ..support.derived import derived
from ..support.internals import add_up_halos, kept_interpolation
from ..support.parallel import largest, top_speed
from ..support.sparse import scatter_blocks


def fastest_wave(degree: int, lumped: bool = False) -> float:
    """The highest frequency of convection at unit speed on unit cells: a fit, within 3%, to a Fourier analysis."""
    return 0.27 * degree**2 + degree if lumped else 0.275 * degree**2 + 1.5 * degree + 0.14


def substep_cfl(degree: int) -> float:
    """The CFL number of one Runge–Kutta substep, which is stable up to a frequency of 2.83."""
    return 2.75 / fastest_wave(degree, lumped=True)


class CrossingRate:
    """How many cells the fastest particle crosses in unit time; times Δt, that is the CFL number.

    By cell, it is the sum of the speeds along the cell's own axes. Otherwise it is the paper's |u|_max / h_min.
    Speeds are taken against the mesh. Those that a Dirichlet condition gives count `inlet_weight` times, and
    those at which fluid enters an open boundary, unresolved, `entry_weight` times.
    """

    def __init__(self, flow: Formulation, by_cell: bool, inlet_weight: float, entry_weight: float = 0) -> None:
        self._entry_weight = entry_weight
        self._flow, self._by_cell, self._inlet_weight = flow, by_cell, inlet_weight
        self._halos = fd.Function(flow.space)

    @cached_property
    def _mesh_velocity(self) -> Callable[[], np.ndarray]:
        flow = self._flow
        assert flow.motion is not None
        return kept_interpolation(flow.motion.velocity, fd.Function(flow.space), np.arange(flow.mesh.cell_set.size))

    @derived
    def _shortest_edge(self, shape: np.ndarray | None) -> float:
        return shortest_edge(self._flow.mesh)

    @derived
    def _to_reference(self, shape: np.ndarray | None) -> scipy.sparse.csr_array:
        """The map from the velocity to its components along the cell's axes, at each node of each cell."""
        flow, V, dim = self._flow, self._flow.space, self._flow.dim
        jacobians = cell_map(flow.mesh, 0.5 + 0.98 * (reference_nodes(V) - 0.5))[1].reshape(-1, dim, dim)
        volumes, nodes = abs(np.linalg.det(jacobians)), cell_nodes(V).ravel()
        # A node's mass comes from all its cells, so a flat corner of one of them does not set the step.
        sums = fd.Function(fd.VectorFunctionSpace(flow.mesh, "Q", flow.degree, dim=2))
        np.add.at(sums.dat.data_with_halos, nodes, np.column_stack([volumes, np.ones_like(volumes)]))
        add_up_halos(sums)
        inverses = (
            np.linalg.inv(jacobians) * (volumes / np.divide(*sums.dat.data_ro_with_halos[nodes].T))[:, None, None]
        )
        self._halos.dat.data_wo[:] = 1 - flow.conditions.free
        inverses[self._halos.dat.data_ro_with_halos[nodes].any(axis=1)] *= self._inlet_weight
        rows = np.arange(len(inverses))[:, None] + len(inverses) * np.arange(dim)
        columns = nodes[:, None] * dim + np.arange(dim)
        return scatter_blocks(inverses, rows, columns, (rows.size, V.node_set.total_size * dim))

    def __call__(self, u: np.ndarray) -> float:
        flow, shape = self._flow, self._flow.conditions.shape
        if flow.motion is not None:
            u = u - self._mesh_velocity()
        if not self._by_cell:
            return top_speed(flow.comm, u) / self._shortest_edge(shape)
        to_reference, least = self._to_reference(shape), self._entry_weight and self._entry_weight * flow.entry_rate(u)
        if flow.comm.size > 1:
            self._halos.dat.data_wo[:] = u
            u = self._halos.dat.data_ro_with_halos
        components = to_reference @ u.ravel()
        rates, *others = np.abs(components, components).reshape(flow.dim, -1)
        for other in others:
            rates += other
        return max(largest(flow.comm, rates), least)
