"""A plane cut through a field in 3D, as triangles."""

import itertools
import re
from typing import Any

import firedrake as fd
import numpy as np
import scipy.spatial

from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import shape_functions
from ..elements.shapes import lattice, shape_of
from ..meshes.geometry import cell_map, diameter
from ..support.errors import InputError
from ..support.parallel import anywhere, gathered


def _frame(plane: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A point of the plane; its two axes and its normal, as rows; and the names of those axes."""
    try:
        if isinstance(plane, str):
            name, value = re.fullmatch(r"\s*([xyz])\s*=(.+)", plane).groups()  # type: ignore[union-attr]
            names = [axis for axis in "xyz" if axis != name]
            axes = np.eye(3)[["xyz".index(axis) for axis in (*names, name)]]
            point = float(value) * axes[2]
        else:
            point, normal = np.array(plane, float).reshape(2, 3)
            with np.errstate(invalid="ignore"):
                normal = normal / np.linalg.norm(normal)
            # The first axis is the projection of x, unless the plane is almost normal to that.
            first = np.eye(3)[int(abs(normal[0]) > 0.9)]
            first = (first - (first @ normal) * normal) / np.sqrt(1 - (first @ normal) ** 2)
            axes, names = np.array([first, np.cross(normal, first), normal]), ["along the plane"] * 2
        if np.isfinite([point, *axes]).all():
            return point, axes, names
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(f"plane must be one such as 'z=0.5', or a point and a normal, not {plane!r}.")


def cut(field: fd.Function, plane: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The corners (triangle, corner, axis) in the plane, the field's components there, and the axes' names.

    Each cell is split into small tetrahedra, which the plane cuts into one or two triangles each.
    """
    V, (point, axes, names) = field.function_space(), _frame(plane)
    mesh, shape = V.mesh(), shape_of(V.mesh())
    points = lattice(np.linspace(0, 1, 1 + 3 * max(degree_of(V), degree_of(mesh.coordinates))), 3)
    points = points[points.sum(axis=1) < 1 + 1e-9] if shape.is_simplex else points
    pieces = scipy.spatial.Delaunay(points).simplices
    pieces = pieces[abs(np.linalg.det(points[pieces[:, 1:]] - points[pieces[:, :1]])) > 1e-12]
    # The cells' corners and middles tell cheaply which ones are near.
    rough = (cell_map(mesh, np.vstack([shape.corners, shape.facet_middles]))[0] - point) @ axes[2]
    near = np.flatnonzero(abs(rough).min(axis=1) <= np.ptp(rough, axis=1))
    nodes = cell_nodes(coordinates := mesh.coordinates.function_space())[near]
    places = (
        shape_functions(coordinates, points)[0].T @ mesh.coordinates.dat.data_ro_with_halos[nodes] - point
    ) @ axes.T
    values = (
        shape_functions(V, shape.drawn_in(points, 1 - 1e-9))[0].T
        @ field.dat.data_ro_with_halos.reshape(-1, V.value_size)[cell_nodes(V)[near]]
    )
    # A plane along the cells' faces takes the cells on one side of it.
    slack = 1e-9 * diameter(mesh)
    for side in (1, -1):
        heights = side * places[..., 2] - slack
        above = (heights[:, pieces] > 0).sum(axis=2)
        cells, crossed = np.nonzero((above > 0) & (above < 4))
        if anywhere(mesh.comm, len(cells) > 0):
            break
    else:
        raise InputError(f"The plane {plane!r} does not cut the mesh.")
    corners = np.take_along_axis(pieces[crossed], np.argsort(heights[cells[:, None], pieces[crossed]], axis=1), 1)
    data, heights = (
        np.concatenate([places[..., :2], values], axis=2)[cells[:, None], corners],
        heights[cells[:, None], corners],
    )
    triangles = []
    for below in (1, 2, 3):
        own, (low, high) = (
            above[cells, crossed] == 4 - below,
            np.transpose(list(itertools.product(range(below), range(below, 4)))),
        )
        share = (heights[own][:, low] / (heights[own][:, low] - heights[own][:, high]))[..., None]
        crossings = (1 - share) * data[own][:, low] + share * data[own][:, high]
        triangles += [crossings[:, :3]] + [crossings[:, 1:]] * (below == 2)
    found = gathered(mesh.comm, np.concatenate(triangles))
    return found[..., :2], found[..., 2:], names
