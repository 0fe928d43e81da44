"""What a mesh is made of."""

import firedrake as fd
import numpy as np

from ..elements.cells import degree_of, surface
from ..elements.shapes import shape_of
from ..support.io.printing import Table
from ..support.parallel import largest, smallest, total
from .geometry import cell_map, shortest_edge
from .markers import EVERYWHERE, all_markers, boundary_names, on_facets


def mesh_summary(mesh: fd.MeshGeometry) -> tuple[Table, Table]:
    """Describe a mesh, as the command `pmpg mesh` does.

    Parameters
    ----------
    mesh
        The mesh.

    Returns
    -------
    tuple of Table
        The first table has the cells and their quality, and the second has the boundaries.

    Raises
    ------
    InputError
        If the cells are of a kind that the solvers cannot use.

    Examples
    --------
    >>> cells, boundaries = pm.mesh_summary(mesh)
    >>> "inlet" in str(boundaries)
    True
    """
    comm, dim, degree = mesh.comm, mesh.topological_dimension, degree_of(mesh.coordinates)
    points, weights = (shape := shape_of(mesh)).rule(2 * degree)
    volumes = abs(np.linalg.det(cell_map(mesh, points)[1])) @ weights
    positions, jacobians = cell_map(mesh, shape.samples(degree + 1))
    sides = np.linalg.norm(jacobians, axis=2)
    box = " x ".join(f"[{smallest(comm, x):.6g}, {largest(comm, x):.6g}]" for x in np.moveaxis(positions, -1, 0))
    cells = Table(["mesh", ""], comm=comm)
    cells.add("cells", f"{total(comm, len(volumes))} {shape.plural}")
    cells.add("geometry", "straight" if degree == 1 else f"curved, degree {degree}")
    cells.add("bounding box", box)
    cells.add("area" if dim == 2 else "volume", f"{total(comm, volumes.sum()):.9g}")
    cells.add("shortest edge", shortest_edge(mesh))
    cells.add("worst aspect ratio", largest(comm, sides.max(axis=2) / sides.min(axis=2)))
    cells.add(
        "worst quality (scaled Jacobian, 1 is best)", smallest(comm, abs(np.linalg.det(jacobians)) / sides.prod(axis=2))
    )

    boundaries = Table(["boundary", "name", "length" if dim == 2 else "area"], comm=comm)
    ds, names = surface(mesh, 4 * degree), boundary_names(mesh)
    for marker in all_markers(mesh):
        size = fd.assemble(on_facets(mesh, [marker]) * ds)
        boundaries.add(marker, names.get(marker), f"{size:.9g}" if size else "inside the mesh")
    if bare := fd.assemble((on_facets(mesh, [EVERYWHERE]) - on_facets(mesh, all_markers(mesh))) * ds):
        boundaries.add("in no group", "(open, unless a condition is on 'on_boundary')", f"{bare:.9g}")
    return cells, boundaries
