"""Finding the cells that hold given points.

Firedrake's `PointEvaluator` does this too, but spends seconds on each curved mesh and milliseconds on each call.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import cell_nodes
from ..elements.reference import shape_functions
from ..elements.shapes import shape_of
from .geometry import point_tree


@dataclass(frozen=True)
class Hits:
    """Point number `points[i]` has the coordinates `reference[i]` in the owned cell `cells[i]`."""

    points: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    #: How far outside the cell the point lies, in cell widths.
    outside: np.ndarray

    def only(self, chosen: np.ndarray) -> "Hits":
        return Hits(self.points[chosen], self.cells[chosen], self.reference[chosen], self.outside[chosen])

    def weights(self, V: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each hit, the nodes of a Lagrange space and their shape functions' values."""
        return cell_nodes(V)[self.cells], shape_functions(V, self.reference)[0].T


def locate(mesh: fd.MeshGeometry, points: np.ndarray, tolerance: float) -> Hits:
    """Every pair of a point and an owned cell that it is within `tolerance` cell widths of."""
    V, dim, shape = mesh.coordinates.function_space(), points.shape[1], shape_of(mesh)
    shapes = mesh.coordinates.dat.data_ro_with_halos[cell_nodes(V)]
    centres = shapes.mean(axis=1)
    shapes = shapes - centres[:, None]
    radii = np.linalg.norm(shapes, axis=2).max(axis=1, initial=0)
    near = point_tree(points).query_ball_point(centres, (1.2 + (2 + shape.is_simplex * dim) * tolerance) * radii)
    cells = np.repeat(np.arange(len(centres)), [len(found) for found in near])
    numbers = np.fromiter(itertools.chain(*near), int, len(cells))
    reference, outside = shape.centre.repeat(len(cells), axis=0), np.full(len(cells), np.inf)
    active = np.arange(len(cells))
    for iteration in range(25):
        if not len(active):
            break
        here, nodes = reference[active], shapes[cells[active]]
        values, gradients = shape_functions(V, here)
        miss = points[numbers[active]] - centres[cells[active]] - np.einsum("pnx,np->px", nodes, values)
        jacobians = np.einsum("pnx,npa->pxa", nodes, gradients)
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(dim)
        steps = np.linalg.solve(jacobians, miss[..., None])[..., 0]
        # Far outside, a curved cell's map means nothing.
        reference[active] = np.clip(here + steps, -0.1 - tolerance, 1.1 + tolerance)
        done = abs(steps).max(axis=1) < 1e-9
        outside[active[done]] = shape.outside(reference[active[done]])
        stuck = (abs(reference[active] - here).max(axis=1) < 1e-3 * abs(steps).max(axis=1)) & (iteration > 1)
        active = active[~(done | stuck)]
    return Hits(numbers, cells, reference, outside).only(outside <= tolerance + 1e-12)
