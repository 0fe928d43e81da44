"""From arrays of cells to a Firedrake mesh, with its markers, names and curvature."""

import warnings
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from ...elements.cells import cell_nodes
from ...elements.reference import reference_nodes
from ...support.errors import InputError, Refusal
from ...support.parallel import on_root
from ..geometry import cell_map, point_tree
from ..markers import name_boundaries
from .extract import Cells
from .topology import Shared, Topology, corner_keys

PLEX_ORDER = {2: [0, 2, 3, 1], 3: [0, 2, 6, 4, 1, 5, 7, 3]}


def build_mesh(source: Cells | Callable[[], Cells], title: str, comm: MPI.Comm, depth: int = 1) -> fd.MeshGeometry:
    """The mesh of the cells that `source` is, or gives, on rank 0.

    `title` names it in messages, and `depth` calls lie between this one and the user's script.
    """
    local: list[Topology] = []

    def prepare() -> Shared:
        try:
            local.append(Topology(source() if callable(source) else source))
        except Refusal as refusal:
            raise InputError(f"Cannot use {title}: {refusal}") from None
        return local[0].shared

    shared = on_root(comm, prepare)
    order = slice(None) if shared.is_simplex else PLEX_ORDER[shared.dim]
    cells, vertices = (local[0].cells[:, order], local[0].vertices) if local else (None, None)
    plex = plex_from_cell_list(shared.dim, cells, vertices, comm, name="firedrake_default_topology")
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    if local:
        local[0].label(plex)
    del cells, vertices, local[:]
    mesh = fd.Mesh(plex, comm=comm)
    name_boundaries(mesh, shared.names)
    if shared.unwrapped:
        V = _coordinate_space(mesh, 1, shared)
        places = cell_map(mesh, reference_nodes(V))[0]
        mesh = _moved(V, places, corner_keys(places), shared.unwrapped, shared.resolution)
    if shared.degree > 1:
        V = _coordinate_space(mesh, shared.degree, shared)
        places = cell_map(mesh, reference_nodes(V))[0]
        mesh = _moved(V, places, places, shared.curved, shared.resolution)
    mesh.topology.has_warned_of_untagged = shared.has_warned_of_untagged
    for note in filter(None, shared.notes) if comm.rank == 0 else ():
        warnings.warn(f"In {title}, {note}", stacklevel=2 + depth)
    return mesh


def _coordinate_space(mesh: fd.MeshGeometry, degree: int, shared: Shared) -> Any:
    """Its nodes are those of `node_weights`. On a periodic mesh, each cell has its own."""
    if shared.unwrapped:
        variant = "equispaced" if shared.is_simplex or degree < 3 else "gll"
        return fd.VectorFunctionSpace(mesh, "DG" if shared.is_simplex else "DQ", degree, variant=variant)
    return fd.VectorFunctionSpace(
        mesh, "CG", degree, variant="equispaced" if shared.is_simplex and degree > 2 else None
    )


def _moved(
    V: Any, places: np.ndarray, keys: np.ndarray, moves: tuple[np.ndarray, np.ndarray], resolution: float
) -> Any:
    """The mesh whose nodes lie at these `places` (cell, node, x), unless `moves` lists their `keys`."""
    distances, nearest = point_tree(moves[0]).query(keys, distance_upper_bound=1e-5 * resolution)
    places[np.isfinite(distances)] = moves[1][nearest[np.isfinite(distances)]]
    coordinates = fd.Function(V)
    coordinates.dat.data_with_halos[cell_nodes(V)] = places
    # Every node that a rank owns lies in a cell that it owns. This marks its copies of the others as out of date.
    coordinates.dat.data[:] = coordinates.dat.data_ro
    return fd.Mesh(coordinates)
