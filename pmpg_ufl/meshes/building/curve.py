"""Bending a mesh onto its true boundary."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ...elements.cells import cell_nodes, family_of
from ...elements.reference import node_grid, reference_nodes
from ...elements.shapes import lattice
from ...support.errors import InputError, count
from ...support.parallel import anywhere
from ..geometry import node_positions, refuse_tangled
from ..markers import markers, nodes_on


def curve_mesh(
    mesh: fd.MeshGeometry, shapes: Mapping[Any, Callable[[np.ndarray], np.ndarray]], degree: int = 2
) -> fd.MeshGeometry:
    """A copy of `mesh` with cells of this `degree`, whose boundaries lie on their true `shapes`.

    `shapes` maps a boundary to a function from an array of points to the nearest true ones, such as a `Circle`.
    """
    if family_of(mesh.coordinates) != "Q" or mesh.extruded:
        raise InputError("curve_mesh needs a mesh of quadrilaterals or hexahedra that is not periodic or extruded.")
    V = fd.VectorFunctionSpace(mesh, "Q", count("degree", degree))
    dim, positions = V.value_size, node_positions(V)
    shifts, placed = np.zeros_like(positions), np.zeros(len(positions), bool)
    entities = _entities(V)
    for rank in range(dim + 1):
        # Vertices, then edges, faces and cells: each follows its own rim (Gordon and Hall), then the true shape.
        local, blend = entities[rank]
        nodes = cell_nodes(V)[:, local]
        shifts[nodes] = blend @ shifts[cell_nodes(V)]
        placed[:] = False
        placed[nodes] = True
        for where, shape in shapes.items():
            on = nodes_on(V, markers(mesh, where))
            on = on[placed[on]]
            target = np.asarray(shape(positions[on] + shifts[on]), dtype=float) if len(on) else positions[on]
            if anywhere(mesh.comm, target.shape != (len(on), dim) or not np.isfinite(target).all()):
                raise InputError(f"The shape of boundary {where!r} must return one finite point for each point.")
            shifts[on] = target - positions[on]
    coordinates = fd.Function(V)
    coordinates.dat.data_wo[:] = (positions + shifts)[: V.node_set.size]
    curved = fd.Mesh(coordinates)
    refuse_tangled(curved, lattice(np.linspace(0, 1, 2 * degree), dim))
    return curved


def _entities(V: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each dimension: the local nodes inside entities of it, and their transfinite weights on all local nodes."""
    grid, dim = node_grid(V), V.value_size
    line, size = reference_nodes(V)[grid[(slice(None),) + (0,) * (dim - 1)], 0], grid.shape[0]
    linear = np.zeros((size, size))
    linear[:, 0], linear[:, -1] = 1 - line, line
    found: list[list[tuple[int, np.ndarray]]] = [[] for _ in range(dim + 1)]
    for index in itertools.product(range(size), repeat=dim):
        inner = [0 < i < size - 1 for i in index]
        rest = np.ones(1)
        for i, is_inner in zip(index, inner, strict=True):
            rest = np.kron(rest, np.eye(size)[i] - is_inner * linear[i])
        weights = np.zeros(grid.size)
        weights[grid.ravel()] = -rest
        weights[grid[index]] += 1
        found[sum(inner)].append((grid[index], weights))
    return [
        (np.array([node for node, _ in group], int), np.reshape([weights for _, weights in group], (-1, grid.size)))
        for group in found
    ]
