"""Files that are whole or absent."""

import errno
import os
import resource
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..parallel import on_root, together


def check_writable(path: Path) -> None:
    """Make the file's folder, and raise if the file cannot be written there."""
    try:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(errno.EACCES, "it is write-protected, or is not an ordinary file")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise InputError(f"Cannot write '{path}': {error.strerror}.") from None


def _check_room(path: Path, scratch: Path, size: int) -> None:
    """Claim the room and give it back, since a quota does not show in the disk's free space."""
    try:
        with scratch.open("wb") as stream:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), 0, size)
            stream.truncate(0)
    except OSError as error:
        # Some file systems cannot claim room, and then only their free space is known.
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP) or shutil.disk_usage(scratch.parent).free < size:
            raise OSError(f"Cannot write '{path}', which needs about {size} bytes: {error.strerror}.") from None


@contextmanager
def replacing(path: Path, comm: MPI.Comm = MPI.COMM_SELF, size: int = 0) -> Iterator[Path]:
    """A scratch file of about `size` bytes, which takes the place of `path` once it is complete and on the disk."""
    path = path.resolve()
    # The members of an ensemble may be given the same path.
    member = comm.bcast(MPI.COMM_WORLD.rank)
    scratch = path.with_name(f"{path.name}{f'.{member}' if member else ''}.partial")

    def prepare() -> None:
        check_writable(path)
        if size:
            _check_room(path, scratch, size)

    def commit() -> None:
        with scratch.open("rb") as stream:
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)

    def check_limit() -> None:
        if 0 <= (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) < size:
            raise OSError(f"Cannot write '{path}': files are limited to {limit} bytes, and about {size} are needed.")

    try:
        together(comm, check_limit)
        on_root(comm, prepare)
        yield scratch
        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                scratch.unlink()
