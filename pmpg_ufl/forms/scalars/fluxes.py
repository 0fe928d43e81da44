"""From the multipliers of a scalar's given values to its flux through one boundary."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...elements.cells import over_faces
from ...meshes.markers import EVERYWHERE, Markers, nodes_on, on_facets
from ...support.derived import derived
from ...support.fields import function_of
from ...support.internals import kept_assembly, writer
from ...support.parallel import anywhere, total
from .transport import Transport


class ScalarFlux:
    """The diffusive flux out of the fluid is `shares`·reactions, plus a `form` in the present fields and data.

    A corner node belongs to two boundaries. Its reaction is split by integrating −κ ∂T/∂n over each one's facets, and
    the small remainder by area.
    """

    def __init__(self, transport: Transport, where: Markers) -> None:
        self._transport, conditions, Q, mesh = transport, transport.conditions, transport.space, transport.mesh
        self._inside, w = on_facets(mesh, where), fd.TestFunction(Q)
        self._is_mine = np.isin(conditions.nodes, nodes_on(Q, where))
        others = tuple(marker for marker in conditions.markers if marker not in where)
        is_shared = self._is_mine & np.isin(conditions.nodes, nodes_on(Q, others) if others else [])
        is_shared &= EVERYWHERE not in where or conditions.has_inner_facets
        self._is_shared, self._splits = is_shared, anywhere(mesh.comm, is_shared.any())
        # The sum of its entries is the flux. They are tested with 1, as the shape functions add up to that.
        parts = [-transport.on_boundary(self._inside * transport.influx * w)] if conditions.influxes else []
        if self._splits:
            self._fractions = fd.Function(Q)
            shared = function_of(Q, is_shared.astype(float), nodes=conditions.nodes)
            outflow = -transport.diffusivity * fd.dot(fd.grad(transport.T), fd.FacetNormal(mesh))
            parts.append(self._over_given(outflow * (self._inside * shared - self._fractions) * w))
        self._entries = sum(parts) if parts else None

    def _over_given(self, density: Any) -> ufl.Form:
        transport, conditions = self._transport, self._transport.conditions
        form = over_faces(transport.mesh, conditions.given * density, transport.degree, conditions.has_inner_facets)
        return transport.metric.weighted(form)

    @derived
    def shares(self, shift: np.ndarray | None) -> np.ndarray:
        """This boundary's part of each given node."""
        Q, nodes, shares = self._transport.space, self._transport.conditions.nodes, self._is_mine.astype(float)
        if self._splits:
            # Squares, since some shape functions have no area of their own.
            square = fd.TestFunction(Q) * fd.TrialFunction(Q)
            mine, whole = (
                fd.assemble(self._over_given(side * square), diagonal=True).dat.data_ro[nodes]
                for side in (self._inside, 1)
            )
            np.divide(mine, whole, out=shares, where=self._is_shared & (whole > 0))
            writer(self._fractions)(function_of(Q, shares * self._is_shared, nodes=nodes).dat.data_ro)
        return shares

    @cached_property
    def _assemble(self) -> Any:
        return kept_assembly(self._entries)

    def forms(self, weight: float) -> list[ufl.Form]:
        """That form, if there is one, times a number."""
        if self._entries is None:
            return []
        return [fd.action(self._entries, fd.Function(self._transport.space).assign(weight))]

    def __call__(self, reactions: np.ndarray, shift: np.ndarray | None) -> float:
        own = self.shares(shift) @ reactions
        return float(total(self._transport.mesh.comm, own if self._entries is None else own + self._assemble().sum()))
