"""Telling a mesh file's format from its content."""

import re
from pathlib import Path

import h5py

from ...support.errors import Refusal
from ...support.io.text import decode

CHECKPOINT = "checkpoint"
_GMSH = "Convert it with `gmsh FILE -save -o mesh.msh`."
_MESHIO = "Convert it with `meshio convert FILE mesh.vtu`."
_MESH_IT = "Mesh it with Gmsh or `pm.generate_mesh` first."
_EXPORT = "Export it as Gmsh MSH, XDMF, SU2, Exodus, MED, VTU, Abaqus or Fluent text."
#: The start of each format that is read, as a regular expression.
_READ = {
    "Gmsh": r"\s*(\$Comments\s|\$MeshFormat|\$M?e?s?h?F?o?r?m?a?\Z)",
    "XDMF": r"\s*(?=<).*<Xdmf",
    "VTU": r"""\s*(?=<).*<VTKFile[^>]*type=["']UnstructuredGrid""",
    "VTK": r"\s*# vtk DataFile.*DATASET\s+UNSTRUCTURED_GRID",
    "SU2": r"(\s*%[^\n]*\n)*+\s*(NDIME|NZONE|NELEM|NPOIN)\s*=",
    "Fluent": r"\s*\(\s*\d+[\s(\"]",
    "Abaqus": r"(?i)(?=\s*\*).*\*(node|heading|include|part)\b",
}
#: The same for the others, with what to do about each.
_NAMED = [
    (r"version https://git-lfs", "a Git LFS pointer, not the mesh", "Fetch the mesh with `git lfs pull`."),
    (r"\x1f\x8b|PK\x03\x04|BZh\d|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd", "a compressed archive", "Unpack it first."),
    (r"CDF\x05", "an Exodus or netCDF file of type CDF-5", "Convert it with `nccopy -k nc4 FILE mesh.exo`."),
    (r"\s*\$NOD\s", "a Gmsh mesh of version 1", _GMSH),
    (r".{4}ADF Database", "a CGNS mesh", _GMSH),
    (r"(?i)\s*<(!DOCTYPE )?html", "a web page, not the mesh", "Download the raw file."),
    (
        r"""\s*(?=<).*<VTKFile[^>]*type=["'](P[A-Z]|Collection|vtkM)""",
        "a VTK index of other files",
        "Give a .vtu file.",
    ),
    (
        r"\s*((?=<).*<VTKFile[^>]*>|# vtk DataFile.*DATASET +\w+\s)",
        "a VTK file, but no unstructured grid",
        "Save it as .vtu in ParaView.",
    ),
    (r"\s*(?=<).*<dolfin", "a DOLFIN XML mesh", _MESHIO),
    (r"\s*solid\b.*facet\s+normal", "an STL surface, with no cells", _MESH_IT),
    (r"\s*ISO-10303-21", "a STEP geometry, with no cells", _MESH_IT),
    (r"[^\n]{72}S[ 0]{6}1\s", "an IGES geometry, with no cells", _MESH_IT),
    (r"\s*(DBRep_DrawableShape|CASCADE Topology)", "a BREP geometry, with no cells", _MESH_IT),
    (r".*FoamFile\s*\{", "an OpenFOAM file", "Convert the case with `foamMeshToFluent`."),
    (r".*GAMBIT NEUTRAL FILE", "a Gambit neutral file", _EXPORT),
    (r"\s*-1\s*\n\s*(15[01]?|164|241[12]|2420|78[01])\s*\n", "an I-DEAS universal (UNV) mesh", _GMSH),
    (r"(\s*#[^\n]*\n)*+\s*MeshVersionFormatted", "a Medit mesh", _GMSH),
    (r"(.*\n)?(BEGIN BULK|GRID\*?[ ,]+\d)", "a Nastran mesh", _GMSH),
    (r"(\s*#[^\n]*\n)*+\s*mesh3d\s", "a Netgen mesh", "Give Netgen's mesh to `firedrake.Mesh`."),
    (r"\s*MFEM (NC |INLINE |NURBS )?mesh", "an MFEM mesh", _EXPORT),
    (r"\s*# Created by COMSOL", "a COMSOL mesh", _EXPORT),
    (r"(?i)#!TDV|\s*(TITLE|VARIABLES)\s*=", "a Tecplot file", _MESHIO),
    (r"ply\s+format|\s*OFF\s+\d", "a PLY or OFF surface, with no cells", _MESH_IT),
    (r"\s*\d+ +\d+ +\d+\s*\n *\S+ +\S+ +-?\d+\s*\n", "a FreeFEM mesh", "Save it with FreeFEM's `savevtk`."),
    (
        r".*\b(Point *\(|SetFactory *\(|Merge +\"|Printf *\()",
        "a Gmsh script",
        "Scripts are never run: mesh it with `gmsh -2 FILE.geo` or `gmsh -3 FILE.geo` first.",
    ),
]


def detect(path: Path) -> str:
    """The name of a format that is read. Any other is refused by its name, if that is known."""
    with path.open("rb") as stream:
        head = stream.read(2**16)
    if head.startswith(b"\x89HDF\r\n\x1a\n"):
        return _in_hdf5(path)
    if path.suffix in (".h5", ".hdf5") and not head.startswith(b"version https://git-lfs"):
        # The checkpoints' reader says what is wrong with it, unless it is a mesh under the wrong name.
        try:
            return _from_start(head, path.stat().st_size)
        except Refusal:
            return CHECKPOINT
    return _from_start(head, path.stat().st_size)


def _from_start(head: bytes, size: int) -> str:
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "Exodus"
    try:
        text = decode(head)
    except Refusal:
        text = head.decode("latin-1")
    if not text.strip():
        raise Refusal("it is empty.")
    if text.lstrip()[0] == "(" and re.search(r"\(\s*[23]01[023]\s*\(", text):
        raise Refusal("it is a binary Fluent file. Write it again in Fluent, with 'Write Binary Files' switched off.")
    for name, start in _READ.items():
        if re.match(start, text, re.S):
            return name
    for start, name, advice in _NAMED:
        if re.match(start, text, re.S) or re.match(start, head[:20].decode("latin-1"), re.S):
            raise Refusal(f"it is {name}. {advice}")
    if size == 84 + 50 * int.from_bytes(head[80:84], "little"):
        raise Refusal(f"it is an STL surface, with no cells. {_MESH_IT}")
    raise Refusal(f"it is truncated, or in no known format. {_EXPORT}")


def _in_hdf5(path: Path) -> str:
    try:
        with h5py.File(path, "r") as file:
            keys = set(file)
    except Exception as error:
        if path.suffix in (".h5", ".hdf5"):
            return CHECKPOINT
        raise Refusal(f"it is a truncated or damaged HDF5 file, as MED, Exodus and checkpoints are: {error}") from None
    if "ENS_MAA" in keys:
        return "MED"
    if "connect1" in keys:
        return "Exodus"
    if "CGNSLibraryVersion" in keys or "Base" in keys:
        raise Refusal(f"it is a CGNS mesh. {_GMSH}")
    if "meshes" in keys:
        raise Refusal("it is a Fluent file in the HDF5 format (CFF). Write it again in Fluent's legacy text format.")
    if "VTKHDF" in keys:
        raise Refusal("it is a VTKHDF file. Save it as .vtu in ParaView.")
    if "topologies" not in keys and (index := path.with_suffix(".xdmf")).is_file():
        raise Refusal(f"it holds the data of an XDMF file. Give '{index.name}' instead.")
    return CHECKPOINT
