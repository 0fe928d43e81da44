"""Reading a mesh from a Gmsh file or a checkpoint."""

import os
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ...support import storage
from ...support.parallel import on_root
from .build import build_mesh
from .msh import read_msh


def read_mesh(
    path: str | os.PathLike, to_quads: bool = False, ignore_periodic: bool = False, comm: MPI.Comm = fd.COMM_WORLD
) -> fd.MeshGeometry:
    """The mesh in an MSH file or a checkpoint, with its physical names and curved cells.

    Cells of one kind stay as they are. Mixed cells, prisms and pyramids are cut into triangles or tetrahedra, with a
    warning that says how. `to_quads` instead splits triangles into quadrilaterals, or tetrahedra into hexahedra.
    """
    file = Path(path)
    if on_root(comm, lambda: storage.is_hdf5(file)) or file.suffix in (".h5", ".hdf5"):
        with storage.opened(file, comm) as (_, mesh, _):
            return mesh
    return build_mesh(lambda: read_msh(file, to_quads, ignore_periodic), f"the mesh '{file}'", comm)
