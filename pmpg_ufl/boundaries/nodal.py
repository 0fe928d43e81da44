"""All the velocity conditions of a problem, as constraints on single nodes."""

import warnings
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..meshes.cells import flux_surface, surface
from ..meshes.geometry import node_positions, point_text
from ..meshes.markers import Markers, has_inner_facets, markers, on_facets
from ..support.derived import derived, latest
from ..support.errors import InputError
from ..support.internals import kept_assembly
from ..support.parallel import anywhere, gathered, largest, total
from .conditions import Slip
from .dirichlet import DirichletData, Evaluation
from .motion import Motion
from .slip import SlipWalls

# Shares of the flow through the boundary: a larger imbalance in the data is refused, a larger correction announced.
REFUSED_IMBALANCE = 1e-3
ANNOUNCED_CORRECTION = 1e-4


class NodalConditions:
    """At the owned node `nodes[i]`, the velocity must satisfy `projectors[i] @ u = values()[i]`."""

    def __init__(self, V: Any, dirichlet: list[fd.DirichletBC], slips: list[Slip], motion: Motion | None) -> None:
        self.space, self.comm, self.slip_walls = V, V.mesh().comm, slips
        dim = V.value_size
        self.data = [DirichletData(V, bc, motion is not None) for bc in dirichlet]
        self.slip_markers = [marker for wall in slips for marker in markers(V.mesh(), wall.boundary)]
        self.slip = SlipWalls(V, slips) if slips else None
        groups = [data.nodes for data in self.data] + ([self.slip.nodes] if self.slip else [])
        self.nodes = np.unique(np.concatenate([np.empty(0, int), *groups]))
        self._slots = [np.ix_(np.searchsorted(self.nodes, data.nodes), np.array(data.components)) for data in self.data]

        self.fixed = np.zeros((len(self.nodes), dim), bool)
        for slots in self._slots:
            self.fixed[slots] = True
        self.projectors = self.fixed[:, :, None] * np.eye(dim)
        self._completion = None if self.slip is None else self._add_slip(self.slip)
        self.dofs = self.nodes[:, None] * dim + np.arange(dim)
        self._fixed_dofs, self._mask = self.dofs[self.fixed], self.fixed.astype(float)
        self._motion, self._announced = motion, False

        self._assemble_areas = kept_assembly(fd.dot(fd.TestFunction(V), fd.FacetNormal(V.mesh())) * flux_surface(V))
        areas = self._assemble_areas().copy()
        scale = max(largest(self.comm, abs(areas)), 0.0)
        self.zero_constrained(areas)
        self.enclosed = largest(self.comm, abs(areas)) <= 1e-9 * scale

    @property
    def shape(self) -> np.ndarray | None:
        """A source for what depends on the cells' shapes. On a still mesh it never changes."""
        return None if self._motion is None else self._motion.shape

    @cached_property
    def free(self) -> np.ndarray:
        """For each owned node and component, 0 if a `DirichletBC` gives it and otherwise 1."""
        free = np.ones((self.space.node_set.size, self.space.value_size))
        free[self.nodes] = ~self.fixed
        return free

    @cached_property
    def inner_walls(self) -> Markers:
        """The markers of `DirichletBC`s that have facets inside the mesh."""
        held = dict.fromkeys(marker for data in self.data for marker in data.markers)
        return tuple(marker for marker in held if has_inner_facets(self.space.mesh(), (marker,)))

    @derived
    def _areas(self, shape: np.ndarray | None) -> np.ndarray:
        """The outward area that each of `nodes` stands for."""
        return self._assemble_areas()[self.nodes]

    def _add_slip(self, slip: SlipWalls) -> np.ndarray:
        """Hold what the Dirichlet components leave of each normal; return the map from their data to all values."""
        dim, slots = self.space.value_size, np.searchsorted(self.nodes, slip.nodes)
        fixed = self.projectors[slots]
        free = np.eye(dim) - fixed
        sizes, axes = np.linalg.eigh(free @ slip.projectors @ free)
        kept = sizes > 0.05
        self.projectors[slots] += np.einsum("nia,na,nja->nij", axes, kept, axes)
        inverse = np.einsum("nia,na,nja->nij", axes, kept / np.where(kept, sizes, 1), axes)
        completion = np.tile(np.eye(dim), (len(self.nodes), 1, 1))
        completion[slots] -= inverse @ slip.projectors @ fixed
        return completion

    def transposed(self, weights: np.ndarray) -> list[tuple[DirichletData, np.ndarray]]:
        """For each condition, the derivative of `weights`·`values()` by its own values."""
        weights = weights.copy()
        if self.enclosed:
            areas, values = self._areas(self.shape), self.values()
            fluxes, squares = abs((areas * values).sum(axis=1)), (areas**2).sum(axis=1)
            shares = fluxes / np.where(squares > 0, squares, 1) * (areas * weights).sum(axis=1)
            gross, pull, sweep = total(
                self.comm, np.array([fluxes.sum(), shares.sum(), np.sqrt(squares * (values**2).sum(axis=1)).sum()])
            )
            weights -= pull / gross * areas if gross > 1e-10 * sweep else 0
        if self._completion is not None:
            weights = np.einsum("nji,nj->ni", self._completion, weights)
        parts = []
        for data, slots in reversed(list(zip(self.data, self._slots, strict=True))):
            parts.append((data, weights[slots]))
            weights[slots] = 0
        return parts

    def constrained_part(self, vectors: np.ndarray) -> np.ndarray:
        """The constrained directions of vectors that are given at `nodes`."""
        return vectors * self._mask if self.slip is None else np.einsum("nij,nj->ni", self.projectors, vectors)

    def zero_constrained(self, field: np.ndarray) -> None:
        """Zero the constrained directions of a whole field, in place."""
        if self.slip is None:
            field.put(self._fixed_dofs, 0.0)
        else:
            field[self.nodes] -= self.constrained_part(field[self.nodes])

    def mismatch(self, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What must be added to `u` at `nodes` to meet the conditions with these `values`."""
        return values - self.constrained_part(u.take(self.dofs))

    def constraining(self, component: int) -> list[Any]:
        """The markers on which this component may feel a reaction."""
        return [m for data in self.data if component in data.components for m in data.markers] + self.slip_markers

    def values(self) -> np.ndarray:
        """The present data, which stay one object until they change. Where two conditions meet, the later one wins."""
        areas = self._areas(self.shape) if self.enclosed else None
        return self._values(areas, *[data.evaluation() for data in self.data])[0]

    @property
    def last_evaluations(self) -> tuple[Evaluation, ...]:
        """What each condition gave to the last `values`."""
        return latest(self._values)[1]

    @derived
    @no_annotations
    def _values(self, areas: np.ndarray | None, *parts: Evaluation) -> tuple[np.ndarray, tuple[Evaluation, ...]]:
        values = np.zeros(self.fixed.shape)
        for part, slots in zip(parts, self._slots, strict=True):
            values[slots] = part.values
        bad = ~np.isfinite(values).all(axis=1)
        if anywhere(self.comm, bad.any()):
            place = gathered(self.comm, node_positions(self.space)[self.nodes[bad]])[0]
            raise InputError(f"The Dirichlet data are not finite at {point_text(place)}.")
        if self._completion is not None:
            values = np.einsum("nij,nj->ni", self._completion, values)
        if areas is not None:
            self._balance(values, areas)
        return values, parts

    def _balance(self, values: np.ndarray, areas: np.ndarray) -> None:
        """Remove the net flux that interpolation leaves in balanced data, by scaling the flow through each node."""
        fluxes = (areas * values).sum(axis=1)
        squares = (areas**2).sum(axis=1)
        sweep = np.sqrt(squares * (values**2).sum(axis=1)).sum()
        net, gross, sweep = total(self.comm, np.array([fluxes.sum(), abs(fluxes).sum(), sweep]))
        correction = float(net / gross) if gross > 1e-10 * sweep else 0.0
        if abs(correction) > REFUSED_IMBALANCE:
            self._refuse_net_flux(gross)
        if abs(correction) > ANNOUNCED_CORRECTION and not self._announced:
            self._announced = True
            warnings.warn(
                f"At the nodes, the boundary data of this closed domain leave a net inflow of {-net:.3g}. The flow "
                f"through the boundary was changed by {abs(correction):.2%} to balance it.",
                stacklevel=2,
            )
        if gross > 0:
            values -= (net / gross * abs(fluxes) / np.where(squares > 0, squares, 1))[:, None] * areas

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
