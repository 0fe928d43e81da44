"""The nodes along a plane mesh's boundary, in order."""

from typing import Any

import numpy as np

from ..elements.reference import facet_nodes, reference_nodes
from ..support.parallel import gathered, total
from .geometry import cell_map, facet_normals, point_tree
from .markers import Markers
from .parts import facets_on, split_numbers


def boundary_chains(V: Any, where: Markers, columns: np.ndarray, addends: np.ndarray | None = None) -> list[np.ndarray]:
    """Each connected run of nodes on these markers, on every rank. A wall inside the mesh has one along each face.

    A row holds the position, the `columns` (cell, node, column), and the `addends` summed over the face's cells.
    A loop repeats its start.
    """
    mesh, local, chosen = V.mesh(), facet_nodes(V), facets_on(V.mesh(), where)
    addends = columns[..., :0] if addends is None else addends
    numbers, positions = split_numbers(V, chosen)[0], cell_map(mesh, reference_nodes(V))[0]
    edges = gathered(mesh.comm, np.dstack([positions, columns, addends])[:, local][chosen])
    normals = gathered(mesh.comm, facet_normals(mesh)[chosen])
    on_wall = np.isin(numbers, names := gathered(mesh.comm, numbers[:, local][chosen]))
    distinct, names = np.unique(names, return_inverse=True)
    sums = np.zeros((len(distinct), addends.shape[2]))
    np.add.at(sums, np.searchsorted(distinct, numbers[on_wall]), addends[on_wall])
    edges[..., 2 + columns.shape[2] :] = total(mesh.comm, sums)[names]

    # End 2e is the start of edge e and 2e + 1 its finish; `joined` pairs the ends that meet, but not across a seam.
    ends, names = edges[:, [0, -1], :2].reshape(-1, 2), names[:, [0, -1]].ravel()
    steps = ends[np.arange(len(ends)) ^ 1] - ends
    tolerance = 1e-6 * np.linalg.norm(steps, axis=1).min()
    pairs = point_tree(ends).query_pairs(tolerance, output_type="ndarray")
    pairs = pairs[names[pairs[:, 0]] == names[pairs[:, 1]]]
    joined = dict(zip(pairs.ravel(), pairs[:, ::-1].ravel(), strict=True))
    fluid_on_right = (steps * normals.repeat(2, axis=0)[:, ::-1] * [1, -1]).sum(axis=1) > 0
    order = np.lexsort((fluid_on_right, *np.round(ends.T[::-1] / tolerance), np.isin(np.arange(len(ends)), pairs)))
    lines, seen = [], set()
    for end in order:
        rows: list[np.ndarray] = []
        while end is not None and end // 2 not in seen:
            seen.add(end // 2)
            rows.append(edges[end // 2, :: -1 if end % 2 else 1][bool(rows) :])
            end = joined.get(end ^ 1)
        if rows:
            line = np.concatenate(rows)
            x, y = (line[:, :2] - line[0, :2]).T
            anticlockwise = end is not None and (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() > 1e-9 * (x @ x + y @ y)
            lines.append(line[::-1] if anticlockwise else line)
    return lines
