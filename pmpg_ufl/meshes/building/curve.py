"""Bending a mesh onto its true boundary."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...elements.cells import cell_nodes, degree_of, over_faces
from ...elements.reference import node_grid, reference_nodes
from ...elements.shapes import inverse_widths, shape_of
from ...support.cholesky import factorisation
from ...support.errors import InputError, count
from ...support.fields import function_of
from ...support.parallel import anywhere
from ..geometry import cell_map, node_positions, refuse_tangled
from ..markers import Markers, all_markers, everywhere, markers, nodes_on, on_facets
from .gather import check_plain


@no_annotations
def curve_mesh(
    mesh: fd.MeshGeometry, shapes: Mapping[Any, Callable[[np.ndarray], np.ndarray]], degree: int = 2
) -> fd.MeshGeometry:
    """Return a copy of a mesh whose cells are bent onto the true shapes of its boundaries.

    Where that would squeeze the cells at the wall, as it does thin ones, the cells behind them bend too.

    Parameters
    ----------
    mesh
        The mesh, usually with straight cells.
    shapes
        For each boundary, a function from an array of points to the nearest points of the true shape. A `Circle` is
        one.
    degree
        The polynomial degree of the new cells. Give it the degree of the velocity.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If a shape does not return one point for each, or a cell would be tangled.

    Examples
    --------
    >>> corners = [(-2, -2), (2, -2), (2, 2), (-2, 2)]
    >>> faceted = pm.polygon_mesh(corners, ["wall"] * 4, 0.5, holes={"post": pm.Circle((0, 0), 1)}, degree=1)
    >>> curved = pm.curve_mesh(faceted, {"post": pm.Circle((0, 0), 1)})
    >>> print(f"{16 - assemble(1 * dx(curved)):.2f}")
    3.14
    """
    check_plain(mesh, "curve_mesh")
    V = fd.VectorFunctionSpace(mesh, "CG", count("degree", degree))
    dim, positions = V.value_size, node_positions(V)
    shifts, placed = np.zeros_like(positions), np.zeros(len(positions), bool)
    entities = _simplex_entities(V) if shape_of(mesh).is_simplex else _entities(V)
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
    coordinates, owned, samples = fd.Function(V), V.node_set.size, shape_of(mesh).samples(2 * degree)
    coordinates.dat.data_wo[:] = (positions + shifts)[:owned]
    curved, before = fd.Mesh(coordinates), np.linalg.det(cell_map(mesh, samples)[1])
    after = np.linalg.det(cell_map(curved, samples)[1])
    if anywhere(mesh.comm, (abs(after - before) > 0.5 * abs(before).mean(axis=1, keepdims=True)).any()):
        walls = tuple(marker for where in shapes for marker in markers(mesh, where))
        curved.coordinates.dat.data_wo[:] = positions[:owned] + spread(V, shifts[:owned], walls)
    refuse_tangled(curved, samples)
    return curved


def spread(V: Any, shifts: np.ndarray, walls: Markers) -> np.ndarray:
    """The `shifts` of the `walls`, carried inwards by diffusion that is fastest across thin cells.

    Any other tagged or outer facet keeps its shape, but its nodes may slide along it.
    """
    mesh, field = V.mesh(), function_of(V, shifts)
    others, n = on_facets(mesh, (*all_markers(mesh), *everywhere(mesh))), fd.FacetNormal(mesh)
    (v, w), result = (fd.TrialFunction(V), fd.TestFunction(V)), fd.Function(V)
    inverse, degree = inverse_widths(mesh), 2 * degree_of(V)
    across = 1e10 * others * fd.inner(inverse, inverse) ** 1.5 * fd.dot(v, n) * fd.dot(w, n)
    form = fd.inner(fd.grad(v) * inverse.T, fd.grad(w) * inverse.T) * fd.dx(degree=degree)
    form += over_faces(mesh, across, degree, inner=True)
    fd.solve(
        form == fd.dot(fd.Constant(np.zeros(V.value_size)), w) * fd.dx,
        result,
        [fd.DirichletBC(V, field, wall) for wall in walls],
        solver_parameters={"ksp_type": "preonly"} | factorisation(symmetric=True, serial=False),
    )
    return result.dat.data_ro


def _simplex_entities(V: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """As `_entities`. Each entity's rim is extended by polynomials that vanish on the facets which lack that rim."""
    nodes, degree = reference_nodes(V), degree_of(V)
    weights = np.column_stack([1 - nodes.sum(axis=1), nodes])
    ranks, modes, found = (weights > 1e-12).sum(axis=1) - 1, np.empty((len(nodes), 0)), []
    for rank in range(V.value_size + 1):
        blend = np.zeros(((ranks == rank).sum(), len(nodes)))
        blend[:, ranks < rank] = modes[ranks == rank] @ np.linalg.inv(modes[ranks < rank])
        found.append((np.flatnonzero(ranks == rank), blend))
        for own in itertools.combinations(weights.T, rank + 1):
            for powers in itertools.product(range(degree), repeat=rank):
                if sum(powers) < degree - rank:
                    along = [(other - own[0]) ** power for other, power in zip(own[1:], powers, strict=True)]
                    modes = np.column_stack([modes, np.prod([*own, *along], axis=0)])
    return found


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
