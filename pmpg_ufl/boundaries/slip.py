"""The directions that a slip wall holds at each node."""

from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import flux_surface
from ..elements.reference import with_vertex_shares
from ..elements.spaces import on_nodes_of
from ..meshes.markers import has_inner_facets, markers, nodes_on, on_facets
from ..meshes.metric import AXISYMMETRIC, normal
from ..support.errors import InputError, finite
from ..support.parallel import anywhere
from .axis import Axis
from .conditions import Slip


class SlipWalls:
    """`projectors[i]` projects onto the normal directions at the owned node `nodes[i]`."""

    def __init__(self, V: Any, walls: list[Slip], axis: Axis | None) -> None:
        mesh = V.mesh()
        where = tuple(marker for wall in walls for marker in markers(mesh, wall.boundary))
        if has_inner_facets(mesh, where):
            raise InputError(
                "A slip wall must lie on the outer boundary, since the two sides of a line inside the mesh share one "
                "velocity. Cut the mesh along it with pm.slit_mesh."
            )
        n = normal(V)
        # Exact for these integrands, so that the wall lets no mass through.
        ds = flux_surface(V)
        on_wall = on_facets(mesh, where)
        w, tensor = fd.TestFunction(V), fd.TestFunction(on_nodes_of(V, 2 * V.value_shape))
        normals = fd.assemble(on_wall * fd.dot(n, w) * ds).dat.data_ro
        spread = fd.assemble(on_wall * fd.inner(fd.outer(n, n), tensor) / fd.FacetArea(mesh) * ds).dat.data_ro
        spread, areas = (with_vertex_shares(V, part) for part in (spread, fd.assemble(on_wall * w[0] * ds).dat.data_ro))

        if axis is not None:
            # The nodes on the axis stand for no area, and keep the normal of the wall's outline.
            off_axis, ds = ~np.isin(np.arange(len(normals)), axis.nodes), AXISYMMETRIC.measure(ds)
            normals, areas = (
                np.where(off_axis[:, None], fd.assemble(on_wall * density * ds).dat.data_ro, plain)
                for density, plain in ((fd.dot(n, w), normals), (w[0], areas))
            )

        limit = np.full(len(normals), np.nan)
        for wall in walls:
            nodes = nodes_on(V, markers(mesh, wall.boundary))
            limit[nodes[nodes < len(limit)]] = np.tan(np.radians(finite("corner_angle", wall.corner_angle)) / 2) ** 2
        self.nodes = np.flatnonzero(~np.isnan(limit))
        normals = normals[self.nodes]
        sizes, axes = np.linalg.eigh(spread[self.nodes])
        # The normals that meet at a node spread over one axis on a smooth wall, and over more at an edge or corner.
        kept = abs(sizes) > limit[self.nodes, None] * sizes[:, -1:]
        kept[:, -1] = True
        # At the tip of a baffle the normals cancel, and their common axis stays.
        lengths, areas = np.linalg.norm(normals, axis=1), areas[self.nodes, 0]
        smooth = (kept.sum(axis=1) == 1) & (lengths > 1e-6 * areas)
        axes[smooth, :, -1] = normals[smooth] / lengths[smooth, None]
        self.projectors = np.einsum("nia,na,nja->nij", axes, kept, axes)
        bent = (abs(sizes) > 1e-10 * sizes[:, -1:]) & ~kept
        if axis is not None and V.value_size == 3:
            # A swirl follows a circle along any wall that is not a flat end.
            bent[:, 0] |= off_axis[self.nodes] & (self.projectors[:, 1, 1] > 1e-10)
        self.curved = anywhere(mesh.comm, bent.any())
