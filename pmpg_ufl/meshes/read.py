"""Reading a mesh from a Gmsh file or a checkpoint."""

import os
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..errors import InputError
from ..parallel import on_root
from .build import build_mesh
from .msh import read_msh


def read_mesh(
    path: str | os.PathLike, to_quads: bool = False, ignore_periodic: bool = False, comm: MPI.Comm = fd.COMM_WORLD
) -> fd.MeshGeometry:
    """The mesh in an MSH file, with its physical names and curved cells.

    `to_quads` splits a mesh that has triangles into quadrilaterals, or one that has tetrahedra into hexahedra.
    """
    file = Path(path)
    on_root(comm, lambda: _first_bytes(file))
    return build_mesh(lambda: read_msh(file, to_quads, ignore_periodic), f"the mesh '{file}'", comm)


def _first_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(8)
    except OSError as error:
        raise InputError(f"Cannot read '{file}': {error.strerror}.") from None
