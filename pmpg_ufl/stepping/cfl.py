"""The CFL number."""

import ctypes
import math
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import reference_nodes
from ..elements.shapes import shape_of
from ..elements.spaces import on_nodes_of
from ..elements.traits import traits
from ..forms.formulation import Formulation
from ..meshes.geometry import cell_map, inverted, node_positions, shortest_edge
from ..support.derived import derived
from ..support.internals import add_up_halos, compiled, sampler
from ..support.parallel import largest_size, top_speed, total

#: Orders 2 and 3 are stable up to this frequency times the step.
STABLE_FREQUENCY = 0.63


def fastest_wave(degree: int, lumped: bool = False) -> float:
    """The highest frequency of convection at unit speed on unit cells: a fit, within 3%, to a Fourier analysis."""
    return 0.27 * degree**2 + degree if lumped else 0.275 * degree**2 + 1.5 * degree + 0.14


def substep_cfl(degree: int) -> float:
    """The CFL number of one Runge–Kutta substep, which is stable up to a frequency of 2.83."""
    return 2.75 / fastest_wave(degree, lumped=True)


@cache
def _kernel(dim: int, is_simplex: bool) -> Callable[..., None]:
    source = f"#define DIM {dim}\n#define SIMPLEX {is_simplex:d}\n" + Path(__file__).with_suffix(".c").read_text()
    rates = compiled(source, "c", (), MPI.COMM_SELF).rates
    rates.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 3, ctypes.c_double, ctypes.c_void_p]
    return rates


class CrossingRate:
    """How many cells the fastest particle crosses in unit time; times Δt, that is the CFL number.

    By cell, it is the sum of the speeds along the cell's own axes. Otherwise it is the paper's |u|_max / h_min.
    On simplices both are scaled, so that the same CFL numbers are stable.
    Speeds are taken against the mesh. Those that a Dirichlet condition gives count `inlet_weight` times, and
    those at which fluid enters an open boundary, unresolved, `entry_weight` times.
    """

    def __init__(self, flow: Formulation, by_cell: bool, inlet_weight: float, entry_weight: float = 0) -> None:
        self._entry_weight = entry_weight
        self._flow, self._by_cell, self._inlet_weight = flow, by_cell, inlet_weight
        self._halos = fd.Function(flow.space)
        waves = [
            fastest_wave(degree_of(V)) * traits(V).crowding for V in (flow.space, *(own.space for own in flow.scalars))
        ]
        #: A scalar of a higher degree than the velocity's has faster waves.
        self._crowding = traits(flow.space).crowding * max(waves) / waves[0]

    @cached_property
    def _mesh_velocity(self) -> Callable[[], np.ndarray]:
        flow = self._flow
        assert flow.motion is not None
        return sampler(flow.mesh_velocity, flow.space)

    @derived
    def _shortest_edge(self, shape: np.ndarray | None) -> float:
        return shortest_edge(self._flow.mesh) / self._crowding

    @derived
    def _to_reference(self, shape: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each node of each cell, and there the map from the velocity to its components along the cell's axes."""
        flow, V, dim = self._flow, self._flow.space, self._flow.mesh.geometric_dimension
        nodes = cell_nodes(V)
        inverses, volumes = np.empty((*nodes.shape, dim, dim)), np.empty(nodes.shape)
        points = shape_of(flow.mesh).drawn_in(reference_nodes(V), 0.98)
        # Some points at a time, to save memory.
        for some in np.array_split(np.arange(len(points)), min(V.dim() // 100_000 + 1, len(points))):
            inverses[:, some], volumes[:, some] = inverted(cell_map(flow.mesh, points[some])[1])
        # A node's mass comes from all its cells, so a flat corner of one of them does not set the step.
        sums = fd.Function(on_nodes_of(V, (2,)))
        for column, values in zip(sums.dat.data_with_halos.T, (abs(volumes).ravel(), None), strict=True):
            column[:] = np.bincount(nodes.ravel(), values, len(column))
        add_up_halos(sums)
        self._halos.dat.data_wo[:] = 1 - flow.conditions.free
        weights = (
            np.where(self._halos.dat.data_ro_with_halos[:, :dim].any(axis=1), self._inlet_weight, 1) * self._crowding
        )
        inverses *= (abs(volumes) * (weights / np.divide(*sums.dat.data_ro_with_halos.T))[nodes])[..., None, None]
        return np.ascontiguousarray(nodes, np.intc), inverses

    def __call__(self, u: np.ndarray) -> float:
        return self.with_viscosity(u, 0.0)[0]

    def with_viscosity(self, u: np.ndarray, nu: float) -> tuple[float, float]:
        """The rate, and the lower one that limits the step once this viscosity damps the fastest waves.

        However small the cells, a step is stable while Δt |u|² / ν is under some number. That number, and the blend of
        the two limits, are a fit from below to a Fourier analysis of BDF2 and BDF3.
        """
        flow, shape = self._flow, self._flow.conditions.shape
        if flow.motion is not None:
            u = u - self._mesh_velocity()
        if not self._by_cell:
            return (top_speed(flow.comm, u) / self._shortest_edge(shape),) * 2
        least = self._entry_weight and self._entry_weight * flow.entry_rate(u)
        if not math.isfinite(largest_size(flow.comm, u)):
            return math.inf, math.inf
        found = self._own_rates(u, nu)[:2]
        if flow.comm.size > 1:
            flow.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        rate, damped = (found + self._turning(u)).tolist()
        return max(rate, least), max(damped, least)

    def _turning(self, u: np.ndarray) -> float:
        """The rate that stands for a swirl's inertial waves. Their frequency is 2Ω, or more where it is sheared."""
        flow = self._flow
        if not flow.has_swirl:
            return 0.0
        return (
            3
            * largest_size(flow.comm, u[:, 2] * self._inverse_radii(flow.conditions.shape))
            / fastest_wave(flow.degree)
        )

    @derived
    def _inverse_radii(self, shape: np.ndarray | None) -> np.ndarray:
        """Zero where the swirl is given."""
        free = self._flow.conditions.free[:, 2]
        return free / np.where(free, node_positions(self._flow.space)[: len(free), 1], 1)

    def typical(self, u: np.ndarray) -> float:
        """The mean of the rates in all cells, weighted by themselves, so that still fluid does not count."""
        whole, squares = total(self._flow.comm, self._own_rates(u, 0.0)[2:]).tolist()
        return whole and squares / whole

    def _own_rates(self, u: np.ndarray, nu: float) -> np.ndarray:
        """What `cfl.c` finds in this rank's cells."""
        flow = self._flow
        nodes, inverses = self._to_reference(flow.conditions.shape)
        if flow.comm.size > 1:
            self._halos.dat.data_wo[:] = u
            u = self._halos.dat.data_ro_with_halos
        u, found = np.ascontiguousarray(u[:, flow.conditions.plane]), np.empty(4)
        arrays = nodes.ctypes.data, inverses.ctypes.data, u.ctypes.data
        rates = _kernel(u.shape[1], shape_of(flow.mesh).is_simplex)
        rates(nodes.size, *arrays, flow.degree**1.37 * nu, found.ctypes.data)
        return found
