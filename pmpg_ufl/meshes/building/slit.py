"""Cutting a mesh open along a wall inside it."""

import firedrake as fd
import numpy as np

from ...elements.cells import cell_nodes, degree_of, is_continuous
from ...elements.reference import facet_nodes, nodes_at
from ...elements.shapes import shape_of
from ...elements.spaces import broken_space, check_cells
from ...support.errors import InputError
from ...support.parallel import gathered
from ..geometry import cell_map
from ..markers import Boundary, all_markers, boundary_names, has_inner_facets, markers, regions
from ..parts import facets_on, split_numbers
from .build import build_mesh
from .extract import Cells, barycentric, multilinear


def slit_mesh(mesh: fd.MeshGeometry, boundary: Boundary) -> fd.MeshGeometry:
    """A copy of a mesh in which each face of an inner wall has nodes of its own.

    Both faces then belong to the mesh's boundary, so they take any condition, `Slip` among them, and `TaylorHood` does
    not leak through them.

    Parameters
    ----------
    mesh
        It keeps its markers, names, regions and curved cells.
    boundary
        The tagged lines or surfaces inside it. Both faces keep the tag.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If the boundary is not inside the mesh, or has a facet with no vertex away from its free edges.

    Examples
    --------
    >>> mesh = pm.slit_mesh(pm.read_mesh("tank.msh"), "baffle")
    """
    check_cells(mesh)
    if not is_continuous(mesh.coordinates) or mesh.extruded:
        raise InputError("slit_mesh needs a mesh that is not periodic or extruded.")
    where, comm, dim = markers(mesh, boundary), mesh.comm, mesh.topological_dimension
    if not has_inner_facets(mesh, where):
        raise InputError(f"{boundary!r} does not lie inside the mesh, so there is nothing to cut.")
    V = fd.FunctionSpace(mesh, "CG", 1)
    shape = shape_of(mesh)
    weights = (barycentric if shape.is_simplex else multilinear)(degree_of(mesh.coordinates), dim)
    numbers, order = split_numbers(V, facets_on(mesh, where))[0], nodes_at(V, shape.corners)
    shapes = cell_map(mesh, weights @ shape.corners)[0]
    cells, shapes = gathered(comm, numbers[:, order]), gathered(comm, shapes)
    # A cell is listed once without a tag, and once for each of its regions.
    members = {-1: np.arange(len(cells))}
    for tag in regions(mesh):
        inside = fd.Function(broken_space(mesh)).interpolate(1, subset=mesh.cell_subset(tag))
        members[tag] = np.flatnonzero(gathered(comm, inside.dat.data_ro[cell_nodes(inside.function_space())]))
    facets = {tag: gathered(comm, numbers[:, facet_nodes(V)][facets_on(mesh, (tag,))]) for tag in all_markers(mesh)}
    listed = np.concatenate(list(members.values()))
    sides = np.concatenate(list(facets.values()))
    tags, side_tags = (np.repeat(list(groups), list(map(len, groups.values()))) for groups in (members, facets))
    places = np.zeros((len(sides), dim))
    given = Cells(cells[listed], tags, shapes[listed], sides, side_tags, places, boundary_names(mesh), is_slit=True)
    slit = build_mesh(lambda: given, "the slit mesh", comm)
    if has_inner_facets(slit, where):
        raise InputError(f"{boundary!r} is too narrow to open: it must be at least two cells wide between free edges.")
    return slit
