"""Opening an MSH file with Gmsh, which is kept from running scripts and from crashing the caller."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import extract
from .extract import Refusal


def read_msh(path: Path, to_quads: bool, ignore_periodic: bool) -> dict[str, np.ndarray]:
    """The arrays of `extract.extract`, for a file."""
    content, version = _normalised(path.read_bytes())
    periodic = re.search(rb"\n\$Periodic\s*\n(?!\s*0\s*\$|\0{8}\s*\$)", content)
    if periodic and not ignore_periodic:
        raise Refusal(
            "it has a $Periodic section, which read_mesh does not join. Use firedrake.Mesh(path) for a periodic "
            "mesh of straight cells, or pass ignore_periodic=True to keep the two sides as separate boundaries."
        )
    flags = ["to_quads"] * to_quads + ["msh2"] * (version < 3)
    # Gmsh runs FILE.opt as a script if there is one, so it gets a copy in an empty folder.
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "mesh.msh"), Path(folder, "mesh.npz")
        source.write_bytes(content)
        command = [sys.executable, "-P", extract.__file__, str(source), str(target), *flags]
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60 + len(content) / 1e5
            )
        except subprocess.TimeoutExpired:
            raise Refusal("it is damaged: Gmsh does not finish reading it.") from None
        if done.returncode < 0:
            raise Refusal("it is damaged: Gmsh crashes on it.")
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rsplit("\n", 1)[-1]
            raise Refusal(f"Gmsh stopped ({reason or 'no reason given'}). It is installed by `pip install gmsh`.")
        with np.load(target) as archive:
            arrays = dict(archive)
    if "refusal" in arrays:
        raise Refusal(str(arrays["refusal"]))
    return arrays | {"zero_is_default": np.array(version < 3)}


def _normalised(content: bytes) -> tuple[bytes, float]:
    """The file as Gmsh itself would have written it, and its format version."""
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not content:
        raise Refusal("it is empty.")
    if content.startswith(b"version https://git-lfs"):
        raise Refusal("it is a Git LFS pointer, not the mesh. Fetch the mesh with `git lfs pull`.")
    header = re.match(rb"(?:\$Comments\s.*?\$EndComments\s+)?(\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s)", content, re.S)
    if header is None:
        if b"$MeshFormat".startswith(content[:11]):
            raise Refusal("it is truncated or damaged in its $MeshFormat header.")
        raise Refusal(
            "it is neither a Gmsh mesh, which starts with $MeshFormat, nor a checkpoint. Scripts are never run: "
            "mesh a .geo file with `gmsh -2 FILE.geo` first."
        )
    content = content[header.start(1) :]
    if header[3] == b"0":
        try:
            text = content.decode()
        except UnicodeDecodeError:
            # Only the names of groups can hold such bytes.
            text = content.decode("cp1252", errors="replace")
        content = b"\n".join(filter(None, map(bytes.strip, text.rstrip("\x1a\r\n").encode().splitlines()))) + b"\n"
    for section in (b"Nodes", b"Elements"):
        if not re.search(rb"\$End(Parametric)?" + section, content):
            raise Refusal(f"it is truncated: there is no $End{section.decode()}.")
    if not re.search(rb"\$End\w+\s*$", content[-100:]):
        raise Refusal("it is truncated: its last section has no end.")
    return content, float(header[2])
