"""The nodes along a plane mesh's boundary, in order."""

from typing import Any

import numpy as np

from ..support.parallel import gathered
from .cells import cell_nodes
from .geometry import cell_map, point_tree
from .reference import node_grid, reference_nodes


def boundary_chains(V: Any, nodes: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Each connected run of `nodes`, as rows of position and `columns`, on every rank. A loop repeats its start."""
    mesh, grid, cells = V.mesh(), node_grid(V), cell_nodes(V)
    cells_at_wall = np.isin(cells, nodes).any(axis=1)
    positions, cells = cell_map(mesh, reference_nodes(V))[0][cells_at_wall], cells[cells_at_wall]
    sides = [grid[0], grid[-1], grid[:, 0], grid[:, -1]]
    mine = [
        np.dstack([positions[:, side], columns[cells[:, side]]])[np.isin(cells[:, side], nodes).all(axis=1)]
        for side in sides
    ]
    edges = gathered(mesh.comm, np.concatenate(mine))
    ends = edges[:, [0, -1], :2].reshape(-1, 2)
    tolerance = 1e-6 * np.linalg.norm(ends[::2] - ends[1::2], axis=1).min()
    # End 2e is the start of edge e and 2e + 1 its finish; `joined` pairs the ends that meet.
    pairs = point_tree(ends).query_pairs(tolerance, output_type="ndarray")
    joined = dict(zip(pairs.ravel(), pairs[:, ::-1].ravel(), strict=True))
    order = np.lexsort((ends[:, 1], np.round(ends[:, 0] / tolerance), np.isin(np.arange(len(ends)), pairs)))
    lines, seen = [], set()
    for end in order:
        rows: list[np.ndarray] = []
        while end is not None and end // 2 not in seen:
            seen.add(end // 2)
            rows.append(edges[end // 2, :: -1 if end % 2 else 1][bool(rows) :])
            end = joined.get(end ^ 1)
        if rows:
            line = np.concatenate(rows)
            x, y = line[:, :2].T
            anticlockwise = end is not None and (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() > 0
            lines.append(line[::-1] if anticlockwise else line)
    return lines
