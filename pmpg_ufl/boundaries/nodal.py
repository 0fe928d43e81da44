"""All the velocity conditions of a problem, as constraints on single nodes."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..elements.cells import cell_nodes
from ..elements.reference import facet_nodes
from ..meshes.geometry import facet_normals, node_positions, point_text
from ..meshes.markers import Markers, everywhere, has_inner_facets, markers
from ..meshes.metric import Metric
from ..meshes.parts import Parts, facets_on
from ..support.derived import derived, latest
from ..support.errors import InputError
from ..support.fields import function_of
from ..support.parallel import anywhere, gathered
from .axis import Axis
from .conditions import Slip
from .dirichlet import DirichletData, Evaluation
from .flux import FluxBalance
from .motion import Motion
from .slip import SlipWalls


class NodalConditions:
    """At the owned node `nodes[i]`, the velocity must satisfy `projectors[i] @ u = values()[i]`."""

    def __init__(
        self, V: Any, dirichlet: list[fd.DirichletBC], slips: list[Slip], motion: Motion | None, metric: Metric
    ) -> None:
        self.space, self.comm, self.slip_walls, self.metric = V, V.mesh().comm, slips, metric
        dim, self.axis = V.value_size, Axis(V) if metric.axisymmetric else None
        #: The components along the mesh's own axes, which are all but the swirl.
        self.plane = slice(V.mesh().geometric_dimension)
        self.data = [DirichletData(V, bc, motion is not None, self.axis) for bc in dirichlet]
        self.slip_markers = [marker for wall in slips for marker in markers(V.mesh(), wall.boundary)]
        self.slip = SlipWalls(V, slips, self.axis) if slips else None
        groups = [part.nodes for part in (*self.data, self.slip, self.axis) if part is not None]
        self.nodes = np.unique(np.concatenate([np.empty(0, int), *groups]))
        self._slots = [np.ix_(np.searchsorted(self.nodes, data.nodes), np.array(data.components)) for data in self.data]

        self.fixed = np.zeros((len(self.nodes), dim), bool)
        for slots in self._slots:
            self.fixed[slots] = True
        # On the axis the velocity has no radial part and no swirl, whatever the data say.
        self._at_axis = np.searchsorted(self.nodes, self.axis.nodes if self.axis else []), slice(1, None)
        self.fixed[self._at_axis] = True
        self.projectors = self.fixed[:, :, None] * np.eye(dim)
        self._completion = None if self.slip is None else self._add_slip(self.slip)
        self.dofs = self.nodes[:, None] * dim + np.arange(dim)
        self._fixed_dofs, self._mask = self.dofs[self.fixed], self.fixed.astype(float)
        self._motion = motion

        held = dict.fromkeys(marker for data in self.data for marker in data.markers)
        #: The markers of `DirichletBC`s that have facets inside the mesh.
        self.inner_walls: Markers = tuple(marker for marker in held if has_inner_facets(V.mesh(), (marker,)))
        #: The parts of the domain between which no fluid can pass.
        self.parts = Parts(V.mesh(), facets_on(V.mesh(), self.inner_walls) & self._normal_is_given())
        self.balance = FluxBalance(
            V, metric, self.parts, self.nodes, self.data, bool(self.inner_walls), self.zero_constrained
        )
        self.enclosed = len(self.balance.closed) == self.parts.count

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
    def cells(self) -> np.ndarray:
        """Whether each owned cell has a constrained node."""
        return self.with_halos(np.ones(self.fixed.shape))[cell_nodes(self.space), 0].any(axis=1)

    def with_halos(self, values: np.ndarray) -> np.ndarray:
        """Vectors that are given at `nodes`, at all the nodes of this rank's cells. The others get zero."""
        return function_of(self.space, values, nodes=self.nodes).dat.data_ro_with_halos

    def _normal_is_given(self) -> np.ndarray:
        """For each owned cell and each of its facets, whether `DirichletBC`s give the normal velocity there."""
        V = self.space
        free = (self.with_halos(self.fixed)[:, self.plane] == 0)[cell_nodes(V)[:, facet_nodes(V)]].any(axis=2)
        return np.linalg.norm(free * facet_normals(V.mesh()), axis=2) < 1e-6

    def open_facets(self) -> np.ndarray:
        """The same for whether the facet lies on the outer boundary, and lets fluid through freely."""
        mesh = self.space.mesh()
        return facets_on(mesh, everywhere(mesh)) & ~facets_on(mesh, tuple(self.slip_markers)) & ~self._normal_is_given()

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
        if self.balance.closed:
            self.balance.transposed(weights, self.values(), self.shape)
        if self._completion is not None:
            weights = np.einsum("nji,nj->ni", self._completion, weights)
        weights[self._at_axis] = 0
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
        shape = self.shape if self.balance.closed else None
        return self._values(shape, *[data.evaluation() for data in self.data])[0]

    @property
    def last_evaluations(self) -> tuple[Evaluation, ...]:
        """What each condition gave to the last `values`."""
        return latest(self._values)[1]

    @derived
    @no_annotations
    def _values(self, shape: np.ndarray | None, *parts: Evaluation) -> tuple[np.ndarray, tuple[Evaluation, ...]]:
        values = np.zeros(self.fixed.shape)
        for part, slots in zip(parts, self._slots, strict=True):
            values[slots] = part.values
        values[self._at_axis] = 0
        bad = ~np.isfinite(values).all(axis=1)
        if anywhere(self.comm, bad.any()):
            place = gathered(self.comm, node_positions(self.space)[self.nodes[bad]])[0]
            raise InputError(f"The Dirichlet data are not finite at {point_text(place)}.")
        if self._completion is not None:
            values = np.einsum("nij,nj->ni", self._completion, values)
        if self.balance.closed:
            self.balance(values, shape)
        return values, parts
