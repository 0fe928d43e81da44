"""Cutting a mesh open along a wall inside it."""

import firedrake as fd

from ...support.errors import InputError
from ..markers import Boundary, has_inner_facets, markers
from ..parts import facets_on, split_numbers
from .build import build_mesh
from .gather import check_plain, gather_cells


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
    check_plain(mesh, "slit_mesh")
    if not has_inner_facets(mesh, where := markers(mesh, boundary)):
        raise InputError(f"{boundary!r} does not lie inside the mesh, so there is nothing to cut.")
    cells = gather_cells(mesh, split_numbers(fd.FunctionSpace(mesh, "CG", 1), facets_on(mesh, where))[0])
    slit = build_mesh(cells, "the slit mesh", mesh.comm)
    if has_inner_facets(slit, where):
        raise InputError(f"{boundary!r} is too narrow to open: it must be at least two cells wide between free edges.")
    return slit
