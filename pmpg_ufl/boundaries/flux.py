"""The flow through a boundary as a sum over its nodes, and its balance round each closed part of the domain."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..elements.cells import cell_nodes, flux_degree, flux_surface, over_faces
from ..elements.spaces import broken_space
from ..meshes.geometry import cell_centres, point_text
from ..meshes.markers import Markers, on_facets, owned_nodes_on
from ..meshes.metric import Metric, normal
from ..meshes.parts import Parts
from ..support.derived import derived
from ..support.errors import InputError
from ..support.internals import kept_assembly, writer
from ..support.parallel import gathered, largest, total
from .dirichlet import DirichletData

# Shares of the flow through the boundary: a larger imbalance in the data is refused, a larger correction announced.
REFUSED_IMBALANCE = 1e-3
ANNOUNCED_CORRECTION = 1e-4


class Flux:
    """The outward flux of a velocity is the sum, over all ranks, of `areas` times its values at the owned `nodes`."""

    def __init__(self, V: Any, metric: Metric, where: Markers) -> None:
        mesh, self.nodes = V.mesh(), owned_nodes_on(V, where)
        ds = metric.measure(flux_surface(V))
        self._assemble = kept_assembly(on_facets(mesh, where) * fd.dot(fd.TestFunction(V), normal(V)) * ds)

    @derived
    def areas(self, shape: np.ndarray | None) -> np.ndarray:
        """The outward area that each node stands for. `shape` stands for the mesh's, if that changes."""
        return self._assemble()[self.nodes]


class FluxBalance:
    """Removes the net flux that interpolation leaves in balanced data, by scaling the flow through each node.

    It does so for each of the parts that are `closed`: those whose boundary has no free direction along its normal.
    """

    def __init__(
        self,
        V: Any,
        metric: Metric,
        parts: Parts,
        nodes: np.ndarray,
        data: list[DirichletData],
        inner_walls: bool,
        zero_constrained: Callable[[np.ndarray], None],
    ) -> None:
        self._mesh, self._comm, self._parts, self._nodes, self._data = V.mesh(), V.comm, parts, nodes, data
        self._inside, self._inner_walls = fd.Function(broken_space(V.mesh())), inner_walls
        self._metric, self._normal = metric, normal(V)
        self._labels = np.empty_like(parts.labels)
        self._labels[cell_nodes(self._inside.function_space())[:, 0]] = parts.labels
        self._assemble = kept_assembly(self._outflow(fd.TestFunction(V), flux_degree(V)))
        self._announced, self.closed = False, []
        for part in range(parts.count):
            scale = max(largest(self._comm, abs(areas := self._areas_of(part))), 0.0)
            zero_constrained(areas)
            if largest(self._comm, abs(areas)) <= 1e-9 * scale:
                self.closed.append(part)

    def _outflow(self, velocity: Any, degree: int) -> ufl.Form:
        density = self._inside * fd.dot(velocity, self._normal)
        return self._metric.weighted(over_faces(self._mesh, density, degree, self._inner_walls))

    def _areas_of(self, part: int) -> np.ndarray:
        writer(self._inside)(self._labels == part)
        return self._assemble().copy()

    @derived
    def _areas(self, shape: np.ndarray | None) -> np.ndarray:
        """The area (part, node, axis) out of each closed part that each constrained node stands for."""
        return np.array([self._areas_of(part)[self._nodes] for part in self.closed])

    def _sharing(self, values: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A change of the values for each part, the fluxes (part, change) of those, and which parts have any flow."""
        squares = np.einsum("pnx,pnx->pn", areas, areas)
        shares = abs(np.einsum("pnx,nx->pn", areas, values)).sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
        changes = shares[:, None] * areas
        sweeps = np.sqrt(squares) @ np.sqrt(np.einsum("nx,nx->n", values, values))
        sums = total(self._comm, np.vstack([np.einsum("pnx,qnx->pq", areas, changes), sweeps]))
        return changes, sums[:-1], sums.diagonal() > 1e-10 * sums[-1]

    def __call__(self, values: np.ndarray, shape: np.ndarray | None) -> None:
        """Balance the `values` at the constrained nodes, in place."""
        changes, fluxes, flowing = self._sharing(values, areas := self._areas(shape))
        nets = total(self._comm, np.einsum("pnx,nx->p", areas, values))
        for i in np.flatnonzero(flowing):
            correction = abs(nets[i]) / fluxes[i, i]
            if correction > REFUSED_IMBALANCE:
                self._refuse_net_flux(self.closed[i], fluxes[i, i])
            if correction > ANNOUNCED_CORRECTION and not self._announced:
                self._announced = True
                warnings.warn(
                    f"At the nodes, the boundary data of this closed domain leave a net inflow of {-nets[i]:.3g}. The "
                    f"flow through the boundary was changed by {correction:.2%} to balance it.",
                    stacklevel=2,
                )
        if nets.any():
            values -= np.einsum("p,pnx->nx", np.linalg.lstsq(fluxes, nets)[0], changes)

    def transposed(self, weights: np.ndarray, values: np.ndarray, shape: np.ndarray | None) -> None:
        """Turn weights of the balanced `values` into those of the data, in place."""
        changes, fluxes, flowing = self._sharing(values, areas := self._areas(shape))
        pulls = total(self._comm, np.einsum("pnx,nx->p", changes, weights))
        weights -= np.einsum("p,pnx->nx", flowing * np.linalg.lstsq(fluxes, pulls)[0], areas)

    def _refuse_net_flux(self, part: int, gross: float) -> None:
        """Judge the data as written: their values at shared corners are an accident of the mesh."""
        velocity = [0.0] * len(self._normal)
        for data, inside in zip(self._data, self._facets, strict=True):
            for i in data.components:
                velocity[i] = fd.conditional(inside > 0.5, data.component(i), velocity[i])
        writer(self._inside)(self._labels == part)
        if abs(flux := fd.assemble(self._outflow(fd.as_vector(velocity), 19))) > REFUSED_IMBALANCE * gross:
            place = min(gathered(self._comm, cell_centres(self._mesh)[self._parts.labels == part]).tolist())
            what = "The domain" if self._parts.count == 1 else f"The part of the domain that holds {point_text(place)}"
            raise InputError(
                f"{what} is closed, but its boundary data give a net {'outflow' if flux > 0 else 'inflow'}: "
                f"the flux is {abs(flux):.6g}. Balance the data, or leave an outlet without a condition."
            )

    @cached_property
    def _facets(self) -> list[Any]:
        return [on_facets(self._mesh, data.markers) for data in self._data]
