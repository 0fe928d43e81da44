"""Cutting a mesh open along a wall inside it."""

import firedrake as fd

from ...support.errors import InputError
from ..markers import Boundary, has_inner_facets, markers
from ..parts import facets_on, split_numbers
from .build import build_mesh
from .gather import check_plain, gather_cells


def slit_mesh(mesh: fd.MeshGeometry, boundary: Boundary) -> fd.MeshGeometry:
    """Return a copy of a mesh in which each face of an inner wall has nodes of its own.

    Both faces then belong to the mesh's boundary, so they take any condition, `Slip` among them, and `TaylorHood` does
    not leak through them.

    Parameters
    ----------
    mesh
        The mesh. The copy keeps its markers and their names, its regions and its curved cells.
    boundary
        The tagged lines or surfaces inside the mesh. Both faces keep the tag.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If the boundary is not inside the mesh, or has a facet with no vertex away from its free edges.

    Examples
    --------
    >>> def tank(gmsh):
    ...     occ = gmsh.model.occ
    ...     box = occ.addRectangle(0, 0, 0, 2, 2)
    ...     baffle = occ.addLine(occ.addPoint(1, 0.5, 0), occ.addPoint(1, 1.5, 0))
    ...     occ.synchronize()
    ...     gmsh.model.mesh.embed(1, [baffle], 2, box)
    ...     gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], name="wall")
    ...     gmsh.model.addPhysicalGroup(1, [baffle], name="baffle")
    >>> slit = pm.slit_mesh(pm.generate_mesh(tank, size=0.3), "baffle")
    >>> print(f"{assemble(1 * ds(pm.boundary(slit, 'baffle'), domain=slit)):.1f}")
    2.0
    """
    check_plain(mesh, "slit_mesh")
    if not has_inner_facets(mesh, where := markers(mesh, boundary)):
        raise InputError(f"{boundary!r} does not lie inside the mesh, so there is nothing to cut.")
    cells = gather_cells(mesh, split_numbers(fd.FunctionSpace(mesh, "CG", 1), facets_on(mesh, where))[0])
    slit = build_mesh(cells, "the slit mesh", mesh.comm)
    if has_inner_facets(slit, where):
        raise InputError(f"{boundary!r} is too narrow to open: it must be at least two cells wide between free edges.")
    return slit
