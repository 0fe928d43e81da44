"""From a Firedrake mesh back to arrays of cells, whole on every rank."""

import firedrake as fd
import numpy as np

from ...elements.cells import cell_nodes, degree_of, global_numbers, is_continuous
from ...elements.reference import nodes_at
from ...elements.shapes import shape_of
from ...elements.spaces import broken_space, check_cells
from ...support.errors import InputError
from ...support.parallel import gathered
from ..geometry import cell_map
from ..markers import all_markers, boundary_names, regions
from ..parts import facets_on
from .extract import Cells, node_weights


def check_plain(mesh: fd.MeshGeometry, user: str) -> None:
    check_cells(mesh)
    if not is_continuous(mesh.coordinates) or mesh.extruded:
        raise InputError(f"{user} needs a mesh that is not periodic or extruded.")


def gather_cells(mesh: fd.MeshGeometry, numbers: np.ndarray | None = None) -> Cells:
    """Each cell is listed first without a tag, in the ranks' order, and then once for each of its regions.

    `numbers` replace the global numbers of each owned cell's linear nodes.
    """
    V, shape, comm = fd.FunctionSpace(mesh, "CG", 1), shape_of(mesh), mesh.comm
    numbers = global_numbers(V)[cell_nodes(V)] if numbers is None else numbers
    corners = gathered(comm, numbers[:, nodes_at(V, shape.corners)])
    shapes = gathered(comm, cell_map(mesh, node_weights(shape, degree_of(mesh.coordinates)) @ shape.corners)[0])
    members = {-1: np.arange(len(corners))}
    for tag in regions(mesh):
        inside = fd.Function(broken_space(mesh)).interpolate(1, subset=mesh.cell_subset(tag))
        members[tag] = np.flatnonzero(gathered(comm, inside.dat.data_ro[cell_nodes(inside.function_space())]))
    sides = corners[:, shape.facet_corners]
    facets = {tag: sides[gathered(comm, facets_on(mesh, (tag,)))] for tag in all_markers(mesh)}
    tags, facet_tags = (
        np.repeat(np.array(list(sets), int), list(map(len, sets.values()))) for sets in (members, facets)
    )
    listed, sides = np.concatenate(list(members.values())), np.concatenate([sides[:0, 0], *facets.values()])
    return Cells(corners[listed], tags, shapes[listed], sides, facet_tags, names=boundary_names(mesh), is_copy=True)
