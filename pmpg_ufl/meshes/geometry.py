"""Sizes and shapes of a mesh's cells, from its coordinate array."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree

from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import nodes_at, reference_nodes, shape_functions
from ..elements.shapes import Shape, lattice, shape_of
from ..elements.spaces import facet_space, on_nodes_of
from ..support.errors import InputError
from ..support.internals import add_up_halos
from ..support.parallel import anywhere, gathered, largest, smallest, total


def cell_map(mesh: fd.MeshGeometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions (cell, point, x) and Jacobians (cell, point, x, axis) at reference points of the owned cells."""
    V = mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos[cell_nodes(V)]
    values, gradients = shape_functions(V, points)
    return (
        np.einsum("cnx,np->cpx", nodes, values, optimize=True),
        np.einsum("cnx,npa->cpxa", nodes, gradients, optimize=True),
    )


def inverted(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and determinants of 2×2 or 3×3 matrices, several times faster than LAPACK gives them."""
    if jacobians.shape[-1] == 2:
        adjugates = jacobians[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        adjugates = np.stack([np.cross(jacobians[..., i - 2], jacobians[..., i - 1]) for i in range(3)], axis=-2)
    determinants = (adjugates[..., 0, :] * jacobians[..., 0]).sum(axis=-1)
    return adjugates / determinants[..., None, None], determinants


def cell_centres(mesh: fd.MeshGeometry) -> np.ndarray:
    return cell_map(mesh, shape_of(mesh).centre)[0][:, 0]


def cell_volumes(mesh: fd.MeshGeometry) -> np.ndarray:
    points, weights = shape_of(mesh).rule(degree_of(mesh.coordinates) + 1)
    return abs(np.linalg.det(cell_map(mesh, points)[1])) @ weights


def node_positions(V: Any) -> np.ndarray:
    """Where each node of `V` lies, halo included."""
    mesh = V.mesh()
    positions = fd.Function(on_nodes_of(V, (mesh.geometric_dimension,)))
    positions.dat.data_with_halos[cell_nodes(V)] = cell_map(mesh, reference_nodes(V))[0]
    return positions.dat.data_ro_with_halos.copy()


def shortest_edge(mesh: fd.MeshGeometry) -> float:
    shape = shape_of(mesh)
    ends = cell_map(mesh, shape.corners)[0][:, shape.edges]
    return smallest(mesh.comm, np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1))


def centre_jacobians(mesh: fd.MeshGeometry) -> np.ndarray:
    return cell_map(mesh, shape_of(mesh).centre)[1][:, 0]


def cell_widths(mesh: fd.MeshGeometry) -> np.ndarray:
    """The distance between each cell's two facets, along each of its axes. For a simplex, its heights."""
    return 1 / np.linalg.norm(shape_of(mesh).axes @ np.linalg.inv(centre_jacobians(mesh)), axis=2)


def aspect_ratios(mesh: fd.MeshGeometry) -> np.ndarray:
    """Each cell's width along each of its axes, over its least width."""
    widths = cell_widths(mesh)
    # Rounded, so that a grid whose ratio lies on a threshold is treated alike in all its cells.
    return (widths / widths.min(axis=1, keepdims=True)).round(6)


def skew(mesh: fd.MeshGeometry) -> float:
    """How far the worst cell is from a parallelogram, as the relative change of its Jacobian."""
    jacobians = cell_map(mesh, lattice((0, 1), mesh.topological_dimension))[1]
    relative = np.linalg.solve(jacobians.mean(axis=1, keepdims=True), jacobians) - np.eye(mesh.topological_dimension)
    return largest(mesh.comm, 2 * abs(relative))


def with_neighbours(mesh: fd.MeshGeometry, cells: np.ndarray) -> np.ndarray:
    """The owned cells that share a vertex with any rank's `cells`."""
    touched = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    vertices = cell_nodes(touched.function_space())
    touched.dat.data_with_halos[vertices[cells]] = 1
    add_up_halos(touched)
    return np.flatnonzero(touched.dat.data_ro_with_halos[vertices].any(axis=1))


def periodic_directions(mesh: fd.MeshGeometry) -> np.ndarray:
    """The projection onto the directions along which the mesh is periodic."""
    dim = mesh.geometric_dimension
    if mesh.coordinates.ufl_element().sobolev_space == ufl.H1:
        return np.zeros((dim, dim))
    sums = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=dim + 1))
    vertices, places = (
        cell_nodes(sums.function_space()),
        cell_map(mesh, reference_nodes(fd.FunctionSpace(mesh, "CG", 1)))[0],
    )
    np.add.at(sums.dat.data_with_halos, vertices, np.dstack([places, np.ones(vertices.shape)]))
    add_up_halos(sums)
    # A vertex on a seam has several places, which lie whole periods apart.
    found = sums.dat.data_ro_with_halos[vertices]
    offsets = (places - found[..., :dim] / found[..., dim:]).reshape(-1, dim)
    sizes, axes = np.linalg.eigh(total(mesh.comm, offsets.T @ offsets))
    axes = axes[:, sizes > 1e-12 * max(sizes.max(), diameter(mesh) ** 2)]
    return (axes @ axes.T).round(15)


def diameter(mesh: fd.MeshGeometry) -> float:
    """The diagonal of the bounding box."""
    columns = mesh.coordinates.dat.data_ro.T
    return float(np.linalg.norm([largest(mesh.comm, x) - smallest(mesh.comm, x) for x in columns]))


def point_tree(points: np.ndarray) -> KDTree:
    # Compiled kernels switch subnormal numbers off, and KDTree then recurses for ever on repeated zeros.
    return KDTree(points + 1e-100)


def point_text(point: Any) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def facet_middles(V: Any) -> np.ndarray:
    """For each owned cell, the node of a `facet_space` in the middle of each facet."""
    return cell_nodes(V)[:, nodes_at(V, shape_of(V.mesh()).facet_middles)]


def _jacobians(nodes: np.ndarray, gradients: np.ndarray) -> Iterator[np.ndarray]:
    """Those of `cell_map`, for the `nodes` (cell, node, x) of some cells at a time, to save memory."""
    for part in np.array_split(nodes, 1 + len(nodes) * gradients.shape[1] // 2**18):
        yield np.einsum("cnx,npa->cpxa", part, gradients, optimize=True)


def _cell_nodes_and_gradients(mesh: fd.MeshGeometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    V = mesh.coordinates.function_space()
    return mesh.coordinates.dat.data_ro_with_halos[cell_nodes(V)], shape_functions(V, points)[1]


def outward_normals(shape: Shape, nodes: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The unit normals (cell, facet, x), from the shape functions' `gradients` at the facets' middles."""
    parts = [np.einsum("fa,cfax->cfx", shape.normals, inverted(part)[0]) for part in _jacobians(nodes, gradients)]
    return np.concatenate([part / np.linalg.norm(part, axis=2, keepdims=True) for part in parts])


def facet_normals(mesh: fd.MeshGeometry) -> np.ndarray:
    """The outward unit normal (cell, facet, x) in the middle of each facet."""
    shape = shape_of(mesh)
    return outward_normals(shape, *_cell_nodes_and_gradients(mesh, shape.facet_middles))


def are_tangled(nodes: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Whether each cell's Jacobian vanishes or changes sign among the points of these `gradients`."""
    volumes = np.concatenate([np.linalg.det(part) for part in _jacobians(nodes, gradients)])
    mean = volumes.mean(axis=1, keepdims=True)
    return ~((volumes * mean >= -1e-9 * mean**2).all(axis=1) & (mean[:, 0] != 0))


def are_folded(sums: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Whether each cell lies on a neighbour's side of one of its `facets`, from the sums of their outward normals."""
    return (np.einsum("fx,fx->f", sums, sums) > 1.9**2)[facets].any(axis=1)


def tangle_text(places: np.ndarray) -> str:
    return (
        f"has {len(places)} tangled or flat cell(s), one at {point_text(min(map(tuple, places)))}. "
        "Remesh there: a cell must be convex, and no curved side may cross another."
    )


def refuse_tangled(mesh: fd.MeshGeometry, points: np.ndarray) -> None:
    """Raise if some cell's Jacobian vanishes or changes sign among these reference points, or cells fold."""
    bad = are_tangled(*_cell_nodes_and_gradients(mesh, points))
    if not anywhere(mesh.comm, bad.any()):
        sums = fd.Function(facet_space(mesh, (mesh.geometric_dimension,)))
        np.add.at(sums.dat.data_with_halos, middles := facet_middles(sums.function_space()), facet_normals(mesh))
        add_up_halos(sums)
        bad = are_folded(sums.dat.data_ro_with_halos, middles)
    if anywhere(mesh.comm, bad.any()):
        raise InputError(f"The mesh {tangle_text(gathered(mesh.comm, cell_centres(mesh)[bad]))}")
