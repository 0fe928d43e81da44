"""Singular vertices, at which the rows of unsplit triangles depend on each other.

At a vertex, div v in each cell follows from the derivatives along the cell's two edges. If the free ones are too few,
as where all edges lie on two lines, or in a corner with one cell, some sum of those values is fixed.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_nodes, global_numbers
from ..elements.reference import facet_nodes, nodes_at
from ..elements.shapes import shape_of
from ..meshes.geometry import cell_centres, cell_map, inverted
from ..support.parallel import gathered

#: A vertex counts as singular if its edges miss that by less than about this angle.
ANGLE = 0.05


def singular_corners(conditions: NodalConditions) -> np.ndarray:
    """Flags (owned cell, corner), one for each dependence. The same cells get them in any partition."""
    V, comm = conditions.space, conditions.comm
    shape, nodes = shape_of(mesh := V.mesh()), cell_nodes(V)
    held = np.stack([conditions.with_halos(row) for row in conditions.projectors.swapaxes(0, 1)], axis=1)[:, :2, :2]
    jacobians = cell_map(mesh, shape.corners)[1]
    slopes = shape.axes @ inverted(jacobians)[0]
    entries, columns = np.empty((2, len(nodes), 3, 2, 2))
    on_facets = facet_nodes(V)
    for corner, step in np.ndindex(3, 2):
        # The edge from this corner to `end` lies opposite the third one. Its node beside the corner stands for it.
        end = (corner + 1 + step) % 3
        line = on_facets[3 - corner - end]
        node = nodes[:, line[1 if line[0] == nodes_at(V, shape.corners)[corner] else -2]]
        tangent = jacobians[:, corner] @ (shape.corners[end] - shape.corners[corner])
        unit = slopes[:, corner, end] * np.linalg.norm(tangent, axis=1, keepdims=True)
        entries[:, corner, step] = unit - np.einsum("cij,cj->ci", held[node], unit)
        columns[:, corner, step] = 2 * global_numbers(V)[node, None] + [0, 1]
    entries, columns = gathered(comm, entries).ravel(), gathered(comm, columns).astype(int).ravel()
    rows = scipy.sparse.csr_array((entries, columns, np.arange(0, len(entries) + 1, 4)))
    gram = rows @ rows.T
    fans = csgraph.connected_components(abs(gram) > 1e-20, directed=False)[1]
    places = gathered(comm, cell_centres(mesh)).repeat(3, axis=0) @ [1, 1 / np.pi]
    order, sizes, flags = np.lexsort((places, fans)), np.bincount(fans), np.zeros(len(fans), bool)
    for size in np.unique(sizes):
        members = order[sizes[fans[order]] == size].reshape(-1, size)
        i, j = np.broadcast_arrays(members[:, :, None], members[:, None])
        values, modes = np.linalg.eigh(gram[i.ravel(), j.ravel()].reshape(i.shape))
        strongest = abs(modes[..., 0]).round(6).argmax(axis=1)
        flags[members[np.arange(len(members)), strongest]] = values[:, 0] < ANGLE**2
    first = comm.exscan(len(nodes)) or 0
    return flags.reshape(-1, 3)[first : first + len(nodes)]
