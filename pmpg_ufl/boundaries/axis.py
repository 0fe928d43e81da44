"""The axis of an axisymmetric flow, which looks like a boundary of the mesh and is none of the fluid."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import cell_nodes
from ..elements.reference import facet_nodes, reference_nodes
from ..elements.spaces import facet_space, on_nodes_of
from ..meshes.geometry import cell_map, periodic_directions, point_text
from ..meshes.markers import Markers
from ..meshes.parts import facets_on
from ..support.errors import InputError
from ..support.internals import add_up_halos
from ..support.parallel import anywhere, gathered

#: A node lies on the axis if its radius is under this share of its cell's greatest one.
TOLERANCE = 1e-5


def _marked(V: Any, nodes: np.ndarray) -> fd.Function:
    """1 at the nodes that some rank names."""
    flags = fd.Function(on_nodes_of(V))
    flags.dat.data_with_halos[nodes] = 1
    add_up_halos(flags)
    np.sign(flags.dat.data_ro, out=flags.dat.data)
    return flags


def on_axis(V: Any) -> np.ndarray:
    """Flags for the nodes of each owned cell. A mesh that reaches below the axis is refused."""
    mesh = V.mesh()
    places = cell_map(mesh, reference_nodes(V))[0]
    radii = places[..., 1]
    slack = TOLERANCE * abs(radii).max(axis=1, keepdims=True)
    if anywhere(mesh.comm, (radii < -slack).any()):
        lowest = min(gathered(mesh.comm, places[radii < -slack]).tolist(), key=lambda point: point[::-1])
        raise InputError(
            f"In an axisymmetric flow x is the axis and y the radius, but the mesh crosses the axis: it reaches down "
            f"to {point_text(lowest)}. Mesh only the half plane y ≥ 0."
        )
    return radii <= slack


class Axis:
    """`nodes` are the owned nodes of `V` on the axis, and `facets` (owned cell, facet) flags its facets."""

    def __init__(self, V: Any) -> None:
        self._space, self._mesh, flags = V, V.mesh(), on_axis(V)
        if periodic_directions(self._mesh)[1].any():
            raise InputError("In an axisymmetric flow y is the radius, so the mesh can be periodic along x only.")
        self.nodes = self._owned(cell_nodes(V)[flags])
        self.facets = flags[:, facet_nodes(V)].all(axis=2)
        self.is_touched = anywhere(V.comm, len(self.nodes))

    def _owned(self, nodes: np.ndarray) -> np.ndarray:
        return np.flatnonzero(_marked(self._space, nodes).dat.data_ro)

    def _nodes_of(self, facets: np.ndarray) -> np.ndarray:
        return self._owned(cell_nodes(self._space)[:, facet_nodes(self._space)][facets])

    def only_along(self, where: Markers) -> np.ndarray:
        """The owned nodes that these markers have only through their facets on the axis."""
        facets = facets_on(self._mesh, where)
        return np.setdiff1d(self._nodes_of(facets & self.facets), self._nodes_of(facets & ~self.facets))

    @cached_property
    def elsewhere(self) -> Any:
        """UFL that is 0 on the axis's facets, and 1 on the others."""
        Q = facet_space(self._mesh)
        nodes = cell_nodes(Q)[:, facet_nodes(Q)][self.facets]
        return fd.conditional(abs(_marked(Q, nodes) - 1) < 1e-9, 0.0, 1.0)
