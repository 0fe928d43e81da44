"""The conditions of one scalar: its given values, and the fluxes through the rest of the boundary."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...boundaries.axis import Axis
from ...boundaries.dirichlet import DirichletData, Evaluation
from ...meshes.geometry import node_positions, point_text
from ...meshes.markers import Markers, has_inner_facets, markers, on_facets
from ...meshes.parts import facets_on
from ...support.derived import derived, latest
from ...support.errors import InputError
from ...support.internals import inputs
from ...support.parallel import anywhere, gathered
from ..sorting import of_kind
from .scalar import Influx, Robin, Scalar


class ScalarConditions:
    """The scalar has `values()` at the owned `nodes`. `influxes` are UFL, each with its markers."""

    def __init__(self, scalar: Scalar, unknowns: list[fd.Function], moving: bool, metric: Any) -> None:
        self._space = Q = scalar.T.function_space()
        mesh, axis = Q.mesh(), Axis(Q) if metric.axisymmetric else None
        self.data = [DirichletData(Q, bc, moving, axis) for bc in of_kind(scalar.bcs, fd.DirichletBC)]
        refuse_unknown_data([data for data in self.data if data.expression is not scalar.T], unknowns)
        self.nodes = np.unique(np.concatenate([np.empty(0, int), *(data.nodes for data in self.data)]))
        self._slots = [np.searchsorted(self.nodes, data.nodes) for data in self.data]
        #: The markers on which the scalar is given.
        self.markers: Markers = tuple(dict.fromkeys(marker for data in self.data for marker in data.markers))
        loads = of_kind(scalar.bcs, (Influx, Robin))
        self.influxes = [(load.influx(scalar.T), markers(mesh, load.boundary)) for load in loads]
        self.has_inner_facets = has_inner_facets(mesh, where) if (where := self.all_markers) else False
        for load, (_, where) in zip(loads, self.influxes, strict=True):
            if not anywhere(mesh.comm, (facets_on(mesh, where) & ~facets_on(mesh, self.markers)).any()):
                raise InputError(
                    f"The scalar has both a DirichletBC and a pm.{type(load).__name__} on {load.boundary!r}, so the "
                    "second would have no effect. Leave one out."
                )
        #: Whether nothing at the boundary fixes the scalar's level.
        self.may_float = not self.data and not any(scalar.T is item for g, _ in self.influxes for item in inputs(g))
        #: UFL that is 1 on the facets of those markers.
        self.given = on_facets(mesh, self.markers)

    @property
    def all_markers(self) -> Markers:
        return self.markers + tuple(marker for _, where in self.influxes for marker in where)

    def values(self) -> np.ndarray:
        """The present data. Where two conditions meet, the later one wins."""
        return self._values(*[data.evaluation() for data in self.data])[0]

    @property
    def last_evaluations(self) -> tuple[Evaluation, ...]:
        return latest(self._values)[1]

    @derived
    @no_annotations
    def _values(self, *parts: Evaluation) -> tuple[np.ndarray, tuple[Evaluation, ...]]:
        values, comm = np.zeros(len(self.nodes)), self._space.comm
        for part, slots in zip(parts, self._slots, strict=True):
            values[slots] = part.values[:, 0]
        if anywhere(comm, (bad := ~np.isfinite(values)).any()):
            place = gathered(comm, node_positions(self._space)[self.nodes[bad]])[0]
            raise InputError(f"The Dirichlet data of a scalar are not finite at {point_text(place)}.")
        return values, parts

    def transposed(self, weights: np.ndarray) -> list[tuple[DirichletData, np.ndarray]]:
        """For each condition, the derivative of `weights`·`values()` by its own values."""
        weights, parts = weights.copy(), []
        for data, slots in reversed(list(zip(self.data, self._slots, strict=True))):
            parts.append((data, weights[slots]))
            weights[slots] = 0
        return parts


def refuse_unknown_data(conditions: list[DirichletData], unknowns: list[fd.Function]) -> None:
    if any(item is unknown for data in conditions for item in inputs(data.expression) for unknown in unknowns):
        raise InputError(
            "A DirichletBC depends on a scalar, or a scalar's DirichletBC depends on u, but such data are fixed "
            "before each solve and would lag behind. Couple them through a pm.Robin, a pm.Influx or a pm.Traction "
            "instead."
        )
