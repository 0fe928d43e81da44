"""Copying fields between two copies of one mesh, which may be numbered and partitioned differently."""

from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import cell_nodes, is_nodal
from ..elements.reference import reference_nodes
from ..elements.shapes import shape_of
from ..elements.spaces import as_nodal
from ..support.parallel import anywhere, total
from .geometry import cell_map, point_tree, shortest_edge


def _own_places(V: Any) -> np.ndarray:
    return shape_of(V.mesh()).drawn_in(reference_nodes(V), 0.9)


def copy_field(field: fd.Function, into: fd.Function) -> bool:
    """Copy a Lagrange field. If the meshes' cells differ, return False and copy nothing."""
    if into.ufl_element() != field.ufl_element() or not is_nodal(into):
        # By way of one nodal basis, which is the same in any orientation of a cell.
        field, copy = as_nodal(field, always=True), as_nodal(into, always=True)
        if copied := copy_field(field, copy):
            into.interpolate(copy)
        return copied
    source, target = field.function_space(), into.function_space()
    comm = target.mesh().comm
    if total(comm, len(cell_nodes(source)) - len(cell_nodes(target))):
        return False
    # Drawn into its cell, each node has a place of its own, even on a slit or a periodic seam.
    have, want = (
        cell_map(V.mesh(), _own_places(V))[0].reshape(-1, V.mesh().geometric_dimension) for V in (source, target)
    )
    values = field.dat.data_ro_with_halos[cell_nodes(source).ravel()]
    tolerance = 1e-7 * shortest_edge(target.mesh())
    boxes = comm.allgather(
        (want.min(axis=0, initial=np.inf) - tolerance, want.max(axis=0, initial=-np.inf) + tolerance)
    )
    inside = [((have >= low) & (have <= high)).all(axis=1) for low, high in boxes]
    have, values = (np.concatenate(comm.alltoall([array[chosen] for chosen in inside])) for array in (have, values))
    distances, nearest = point_tree(have).query(want, distance_upper_bound=tolerance)
    if anywhere(comm, np.isinf(distances).any()):
        return False
    into.dat.data_wo_with_halos[cell_nodes(target).ravel()] = values[nearest]
    return True
