"""Reading a mesh from a file or a checkpoint."""

import os
from collections.abc import Iterable
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ...support.errors import InputError, Refusal
from ...support.io import storage
from ...support.memory import memory
from ...support.parallel import on_root
from ..formats.abaqus import read_abaqus
from ..formats.detect import CHECKPOINT, detect
from ..formats.exodus import read_exodus
from ..formats.fluent import read_fluent
from ..formats.model import Model
from ..formats.msh import read_med, read_msh
from ..formats.su2 import read_su2
from ..formats.vtk import read_vtk
from ..formats.xdmf import read_xdmf
from .build import build_mesh
from .extract import extract

File = str | os.PathLike


def read_mesh(
    path: File,
    to_quads: bool = False,
    ignore_periodic: bool = False,
    comm: MPI.Comm = fd.COMM_WORLD,
    tags: File | Iterable[File] = (),
) -> fd.MeshGeometry:
    """Read a mesh file, with the names of its boundaries, its curved cells and its periodic sides.

    Cells of one kind stay as they are. Mixed cells, prisms and pyramids are cut into triangles or tetrahedra, with a
    warning that says how.

    Parameters
    ----------
    path
        A Gmsh MSH, XDMF, SU2, Exodus, MED, VTU, VTK, Abaqus or Fluent text file, or a checkpoint. The format is
        recognised from the content.
    to_quads
        Whether to split triangles into quadrilaterals, or tetrahedra into hexahedra.
    ignore_periodic
        Whether to keep periodic sides as separate boundaries.
    comm
        The MPI ranks that share the mesh.
    tags
        For XDMF, the files that hold the tags of the boundaries or of the cells. By default, a file of boundary tags
        that fits the mesh is looked for in its folder. For XDMF and VTK, it may also name the cell data that hold the
        tags.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If the file is damaged or in another format, or its cells cannot be used.

    Examples
    --------
    >>> solver.save("channel.h5")
    >>> pm.boundary_names(pm.read_mesh("channel.h5"))[1]
    'inlet'
    """
    file, title = Path(path), f"the mesh '{path}'"
    given = [os.fspath(tag) for tag in ([tags] if isinstance(tags, str | os.PathLike) else tags)]

    def examine() -> str:
        try:
            kind = detect(file)
        except OSError as error:
            raise InputError(f"Cannot read '{file}': {error.strerror}.") from None
        except Refusal as refusal:
            raise InputError(f"Cannot use {title}: {refusal}") from None
        if given and kind not in ("XDMF", "VTU", "VTK"):
            raise InputError(
                f"tags is for XDMF and VTK files, but '{file}' is a {kind} file, which has its own groups."
            )
        return kind

    if (kind := on_root(comm, examine)) == CHECKPOINT:
        with storage.opened(file, comm) as (_, mesh, _):
            return mesh
    title = f"the {kind} mesh '{file}'"
    return build_mesh(lambda: extract(_model(file, kind, not ignore_periodic, given), to_quads), title, comm)


def _model(file: Path, kind: str, join: bool, tags: list[str]) -> Model:
    # Reading and building take ten times the size of a text file, and more for a binary one.
    if (size := file.stat().st_size) > (limit := memory(MPI.COMM_SELF)) / 5:
        raise Refusal(f"its {size / 1e9:.3g} GB are too large to read within {limit / 1e9:.3g} GB of memory.")
    files = {tag: place for tag in tags for place in (Path(tag), file.parent / tag) if place.is_file()}
    readers = {
        "Gmsh": lambda: read_msh(file, join),
        "MED": lambda: read_med(file),
        "XDMF": lambda: read_xdmf(file, [tag for tag in tags if tag not in files], list(files.values())),
        "VTU": lambda: read_vtk(file, tags),
        "VTK": lambda: read_vtk(file, tags),
        "SU2": lambda: read_su2(file),
        "Exodus": lambda: read_exodus(file),
        "Abaqus": lambda: read_abaqus(file),
        "Fluent": lambda: read_fluent(file, join),
    }
    try:
        return readers[kind]()
    except Refusal:
        raise
    except ImportError as error:
        raise Refusal(f"reading it needs `pip install {error.name}`.") from None
    except MemoryError:
        raise Refusal("it is damaged, or too large for the memory.") from None
    except Exception as error:
        raise Refusal(f"it is damaged or truncated ({type(error).__name__}: {error}).") from error
