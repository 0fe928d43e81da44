"""The flow through a boundary, as a sum over its nodes."""

from typing import Any

import firedrake as fd
import numpy as np

from ..meshes.cells import flux_surface
from ..meshes.markers import Markers, nodes_on, on_facets
from ..support.derived import derived
from ..support.internals import kept_assembly


class Flux:
    """The outward flux of a velocity is the sum, over all ranks, of `areas` times its values at the owned `nodes`."""

    def __init__(self, V: Any, where: Markers) -> None:
        mesh, nodes = V.mesh(), nodes_on(V, where)
        self.nodes = nodes[nodes < V.node_set.size]
        ds = flux_surface(V)
        self._assemble = kept_assembly(on_facets(mesh, where) * fd.dot(fd.TestFunction(V), fd.FacetNormal(mesh)) * ds)

    @derived
    def areas(self, shape: np.ndarray | None) -> np.ndarray:
        """The outward area that each node stands for. `shape` stands for the mesh's, if that changes."""
        return self._assemble()[self.nodes]
