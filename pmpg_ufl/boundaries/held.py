"""All the velocity conditions of a problem, as constraints on single nodes."""

import warnings
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError
from ..internals import kept_assembly
from ..meshes.cells import degree_of, surface
from ..meshes.geometry import node_positions, point_text
from ..meshes.markers import markers, on_facets
from ..parallel import anywhere, gathered, largest, total
from .conditions import Slip
from .dirichlet import DirichletData
from .slip import SlipWalls

# Shares of the flow through the boundary: a larger imbalance in the data is refused, a larger correction announced.
REFUSED_IMBALANCE = 1e-3
ANNOUNCED_CORRECTION = 1e-4


class HeldNodes:
    """At the owned node `nodes[i]`, the velocity must satisfy `projectors[i] @ u = values[i]`."""

    def __init__(self, V: Any, dirichlet: list[fd.DirichletBC], slips: list[Slip], moving: bool) -> None:
        self.space, self.comm = V, V.mesh().comm
        dim = V.value_size
        self.data = [DirichletData(V, bc, moving) for bc in dirichlet]
        self._slip_markers = [marker for wall in slips for marker in markers(V.mesh(), wall.boundary)]
        self.slip = SlipWalls(V, slips) if slips else None
        groups = [data.nodes for data in self.data] + ([self.slip.nodes] if self.slip else [])
        self.nodes = np.unique(np.concatenate([np.empty(0, int), *groups]))
        self._slots = [np.ix_(np.searchsorted(self.nodes, data.nodes), np.array(data.components)) for data in self.data]

        self.fixed = np.zeros((len(self.nodes), dim), bool)
        for slots in self._slots:
            self.fixed[slots] = True
        self.projectors = self.fixed[:, :, None] * np.eye(dim)
        self._completion = None if self.slip is None else self._add_slip(self.slip)
        self.values = np.zeros((len(self.nodes), dim))
        self.version = 0
        self.flux_correction = 0.0
        self._stale, self._announced = True, False

        ds = surface(V.mesh(), degree_of(V) + dim * degree_of(V.mesh().coordinates))
        self._assemble_areas = kept_assembly(fd.dot(fd.TestFunction(V), fd.FacetNormal(V.mesh())) * ds)
        areas = self._assemble_areas().copy()
        self._areas = areas[self.nodes]
        scale = max(largest(self.comm, abs(areas)), 0.0)
        self.drop_held(areas)
        self.enclosed = largest(self.comm, abs(areas)) <= 1e-9 * scale
        self.refresh()

    def _add_slip(self, slip: SlipWalls) -> np.ndarray:
        """Hold what the Dirichlet components leave of each normal; return the map from their data to all values."""
        dim, slots = self.space.value_size, np.searchsorted(self.nodes, slip.nodes)
        fixed = self.projectors[slots]
        free = np.eye(dim) - fixed
        sizes, axes = np.linalg.eigh(free @ slip.held @ free)
        kept = sizes > 0.05
        self.projectors[slots] += np.einsum("nia,na,nja->nij", axes, kept, axes)
        inverse = np.einsum("nia,na,nja->nij", axes, kept / np.where(kept, sizes, 1), axes)
        completion = np.tile(np.eye(dim), (len(self.nodes), 1, 1))
        completion[slots] -= inverse @ slip.held @ fixed
        return completion

    def follow_mesh(self) -> None:
        """Take up a new shape of the mesh."""
        if self.enclosed:
            self._areas, self._stale = self._assemble_areas()[self.nodes], True

    def transposed(self, weights: np.ndarray) -> list[tuple[DirichletData, np.ndarray]]:
        """For each condition, the derivative of `weights`·`values` by its own values."""
        weights = weights.copy()
        if self.enclosed:
            fluxes, squares = abs((self._areas * self.values).sum(axis=1)), (self._areas**2).sum(axis=1)
            shares = fluxes / np.where(squares > 0, squares, 1) * (self._areas * weights).sum(axis=1)
            gross, pull, sweep = total(
                self.comm, np.array([fluxes.sum(), shares.sum(), np.sqrt(squares * (self.values**2).sum(axis=1)).sum()])
            )
            weights -= pull / gross * self._areas if gross > 1e-10 * sweep else 0
        if self._completion is not None:
            weights = np.einsum("nji,nj->ni", self._completion, weights)
        parts = []
        for data, slots in reversed(list(zip(self.data, self._slots, strict=True))):
            parts.append((data, weights[slots]))
            weights[slots] = 0
        return parts

    def held_part(self, vectors: np.ndarray) -> np.ndarray:
        """The held directions of vectors that are given at `nodes`."""
        return vectors * self.fixed if self.slip is None else np.einsum("nij,nj->ni", self.projectors, vectors)

    def drop_held(self, field: np.ndarray) -> None:
        """Zero the held directions of a whole field, in place."""
        at_nodes = field[self.nodes]
        field[self.nodes] = at_nodes - self.held_part(at_nodes)

    def mismatch(self, u: np.ndarray) -> np.ndarray:
        """What must be added to `u` at `nodes` to meet the conditions."""
        return self.values - self.held_part(u[self.nodes])

    def holding(self, component: int) -> list[Any]:
        """The markers on which this component may feel a reaction."""
        return [m for data in self.data if component in data.components for m in data.markers] + self._slip_markers

    @no_annotations
    def refresh(self) -> None:
        """Evaluate the data at the present time; where two conditions meet, the later one wins."""
        self._stale |= any([data.refresh() for data in self.data])
        if not self._stale:
            return
        values = np.zeros_like(self.values)
        for data, slots in zip(self.data, self._slots, strict=True):
            values[slots] = data.values
        bad = ~np.isfinite(values).all(axis=1)
        if anywhere(self.comm, bad.any()):
            place = gathered(self.comm, node_positions(self.space)[self.nodes[bad]])[0]
            raise InputError(f"The Dirichlet data are not finite at {point_text(place)}.")
        if self._completion is not None:
            values = np.einsum("nij,nj->ni", self._completion, values)
        if self.enclosed:
            self._balance(values)
        self.values, self._stale = values, False
        self.version += 1

    def _balance(self, values: np.ndarray) -> None:
        """Remove the net flux that interpolation leaves in balanced data, by scaling the flow through each node."""
        fluxes = (self._areas * values).sum(axis=1)
        squares = (self._areas**2).sum(axis=1)
        sweep = np.sqrt(squares * (values**2).sum(axis=1)).sum()
        net, gross, sweep = total(self.comm, np.array([fluxes.sum(), abs(fluxes).sum(), sweep]))
        self.flux_correction = float(net / gross) if gross > 1e-10 * sweep else 0.0
        if abs(self.flux_correction) > REFUSED_IMBALANCE:
            self._refuse_net_flux(gross)
        if abs(self.flux_correction) > ANNOUNCED_CORRECTION and not self._announced:
            self._announced = True
            warnings.warn(
                f"At the nodes, the boundary data of this closed domain leave a net inflow of {-net:.3g}. The flow "
                f"through the boundary was changed by {abs(self.flux_correction):.2%} to balance it.",
                stacklevel=2,
            )
        if gross > 0:
            values -= (net / gross * abs(fluxes) / np.where(squares > 0, squares, 1))[:, None] * self._areas

    def _refuse_net_flux(self, gross: float) -> None:
        """Judge the data as written: their values at shared corners are an accident of the mesh."""
        mesh = self.space.mesh()
        velocity = [0.0] * self.space.value_size
        for data, inside in zip(self.data, self._facets, strict=True):
            for i in data.components:
                velocity[i] = fd.conditional(inside > 0.5, data.component(i), velocity[i])
        flux = fd.assemble(fd.dot(fd.as_vector(velocity), fd.FacetNormal(mesh)) * surface(mesh, 19))
        if abs(flux) > REFUSED_IMBALANCE * gross:
            raise InputError(
                f"The domain is closed, but its boundary data give a net {'outflow' if flux > 0 else 'inflow'}: "
                f"the flux is {abs(flux):.6g}. Balance the data, or leave an outlet without a condition."
            )

    @cached_property
    def _facets(self) -> list[Any]:
        return [on_facets(self.space.mesh(), data.markers) for data in self.data]
