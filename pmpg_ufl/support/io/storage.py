"""The envelope of a checkpoint: its version and its checksums."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..internals import stored_mesh_names
from ..parallel import on_root, total
from .files import replacing

FORMAT_VERSION = 1
_VERSION, _HEADER, _CHECKSUMS = "pmpg_format_version", "pmpg_header", "pmpg_checksums"


def is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(8) == b"\x89HDF\r\n\x1a\n"
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None


def _checksum(item: h5py.Dataset) -> int:
    if not item.shape:
        return zlib.crc32(np.asarray(item[()]).tobytes())
    # Along the longest axis, so that a large field is never in memory whole.
    axis, result = int(np.argmax(item.shape)), 0
    for start in range(0, item.shape[axis], 2**20):
        result = zlib.crc32(item[(slice(None),) * axis + (slice(start, start + 2**20),)].tobytes(), result)
    return result


def _size(mesh: fd.MeshGeometry, fields: list[fd.Function]) -> int:
    """A close upper bound on the file's bytes, fitted to what Firedrake writes."""
    plex, spaces = mesh.topology_dm, [field.function_space() for field in (mesh.coordinates, *fields)]
    # Each point of the mesh has its cone, and an offset in each space.
    points = total(mesh.comm, plex.getChart()[1]) * (75 + 16 * len(set(spaces)))
    values = sum(V.dim() for V in spaces)
    if mesh.extruded:
        # Its fields are stored cell by cell.
        cells = total(mesh.comm, mesh.cell_set.size) * (int(mesh.layers) - 1)
        values = cells * sum(V.cell_node_map().arity * V.block_size for V in spaces)
    labels = mesh.comm.allreduce(plex.getNumLabels(), MPI.MAX)
    return 150_000 + 8_000 * (len(spaces) + labels) + points + 8 * values


def write(path: Path, mesh: fd.MeshGeometry, fields: dict[str, fd.Function], header: dict[str, Any]) -> None:
    """Write a `CheckpointFile` with these fields, and seal it."""

    def seal() -> None:
        text = json.dumps(header | {"mesh": mesh.name})
        with h5py.File(scratch, "r+") as file:
            sums = {_HEADER: zlib.crc32(text.encode())}
            file.visititems(lambda name, item: sums.update({name: _checksum(item)} if hasattr(item, "shape") else {}))
            file.attrs.update({_VERSION: FORMAT_VERSION, _HEADER: text, _CHECKSUMS: json.dumps(sums)})

    # HDF5 does not survive a failed write under MPI, so room is checked first.
    with replacing(path, mesh.comm, _size(mesh, list(fields.values()))) as scratch:
        try:
            with fd.CheckpointFile(str(scratch), "w", comm=mesh.comm) as file:
                file.save_mesh(mesh)
                for name, field in fields.items():
                    file.save_function(field, name=name)
            on_root(mesh.comm, seal)
        except (RuntimeError, OSError) as error:
            raise OSError(f"Cannot write the checkpoint '{path}'; is the disk full? An earlier one is kept.") from error


def _verified_header(path: Path) -> dict[str, Any] | None:
    """None stands for a `CheckpointFile` that some other program wrote."""
    damaged = f"The checkpoint '{path}' is damaged"
    if not is_hdf5(path):
        raise InputError(f"{damaged}, or is not a checkpoint: it is not an HDF5 file.")
    try:
        with h5py.File(path, "r") as file:
            if not any(name in file.attrs for name in (_VERSION, _HEADER, _CHECKSUMS)):
                return None
            if (version := int(file.attrs[_VERSION])) > FORMAT_VERSION:
                raise InputError(
                    f"The checkpoint '{path}' has format version {version}, which is newer than this release's "
                    f"{FORMAT_VERSION}. Upgrade pmpg_ufl."
                )
            text = file.attrs[_HEADER]
            for name, expected in json.loads(file.attrs[_CHECKSUMS]).items():
                if expected != (zlib.crc32(text.encode()) if name == _HEADER else _checksum(file[name])):
                    raise InputError(f"{damaged}: the checksum of '{name.rsplit('/', 1)[-1]}' is wrong.")
            return json.loads(text)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{damaged} or truncated: {error}") from None


@contextmanager
def opened(path: Path, comm: MPI.Comm) -> Iterator[tuple[fd.CheckpointFile, fd.MeshGeometry, dict[str, Any] | None]]:
    """The verified file, its mesh and its header."""
    header = on_root(comm, lambda: _verified_header(path))
    try:
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            names = [header["mesh"]] if header else stored_mesh_names(file)
            if len(names) != 1:
                raise InputError(
                    f"The file '{path}' holds {len(names)} meshes. Load one with CheckpointFile.load_mesh."
                )
            yield file, file.load_mesh(names[0]), header
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The checkpoint '{path}' is damaged, or Firedrake did not write it: {error}") from error
