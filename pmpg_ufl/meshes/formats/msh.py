"""Opening MSH and MED files with Gmsh, which is kept from running scripts and from crashing the caller."""

import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ...support.errors import Refusal
from ...support.io.text import decode
from . import gmsh_model
from .model import Model, positions_of

HEADER = rb"\s*(?:\$Comments\s.*?\$EndComments\s+)?(\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s)"


def read_msh(path: Path, join: bool) -> Model:
    content, version, is_binary = _normalised(path.read_bytes())
    _check_counts(content, version, is_binary)
    # Gmsh drops the pairs of any side that has no physical group, so they are read here.
    content, _, rest = content.partition(b"\n$Periodic\n")
    section, _, rest = rest.partition(b"$EndPeriodic")
    arrays = _through_gmsh(content + rest, ".msh", ["msh2"] * (version < 3))
    model = Model.from_gmsh(arrays)
    model.zero_is_default = version < 3
    if section and join:
        links = _periodic_links(section, version, is_binary and version > 4)
        if any(dim == model.dim - 1 for dim, _ in links):
            saved = (pairs[np.isin(pairs, arrays["numbers"]).all(axis=1)] for _, pairs in links)
            model.links = [positions_of(pairs, arrays["numbers"].astype(np.int64), "node") for pairs in saved]
    return model


def read_med(path: Path) -> Model:
    return Model.from_gmsh(_through_gmsh(path.read_bytes(), ".med", []))


def _through_gmsh(content: bytes, suffix: str, flags: list[str]) -> dict[str, np.ndarray]:
    # Gmsh runs FILE.opt as a script if there is one, so it gets a copy in an empty folder.
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "mesh" + suffix), Path(folder, "mesh.npz")
        source.write_bytes(content)
        command = [sys.executable, "-P", gmsh_model.__file__, str(source), str(target), *flags]
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=20 + len(content) / 1e5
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
    return arrays


def _normalised(content: bytes) -> tuple[bytes, float, bool]:
    """The file as Gmsh itself would have written it, its format version, and whether it is binary."""
    header = re.match(HEADER, content, re.S)
    if header is None or header[3] == b"0":
        content = "\n".join(filter(None, map(str.strip, decode(content).split("\n")))).encode() + b"\n"
        if not (header := re.match(HEADER, content, re.S)):
            raise Refusal("it is truncated or damaged in its $MeshFormat header.")
    content = content[header.start(1) :]
    for section in (b"Nodes", b"Elements"):
        if not re.search(rb"\$End(Parametric)?" + section, content):
            raise Refusal(f"it is truncated: there is no $End{section.decode()}.")
    if not re.search(rb"\$End\w+\s*$", content[-100:]):
        raise Refusal("it is truncated: its last section has no end.")
    return content, float(header[2]), header[3] == b"1"


def _check_counts(content: bytes, version: float, is_binary: bool) -> None:
    """Gmsh reserves memory for as many nodes and elements as the headers announce."""
    for found in re.finditer(rb"\n\$(Nodes|Elements)\n(?=(.{0,100}))", content, re.S):
        if is_binary and version > 3:
            counts = np.frombuffer(found[2][:16].ljust(16), "u8").tolist()
        else:
            counts = [int(word) for word in found[2].split(b"\n")[0].split()[:2] if word.isdigit()]
        if (count := max(counts, default=0)) > len(content) / 4:
            raise Refusal(
                f"it is damaged: it announces {count:,} {found[1].decode().lower()}, which its {len(content):,} bytes "
                "cannot hold."
            )


def _periodic_links(section: bytes, version: float, is_binary: bool) -> list[tuple[int, np.ndarray]]:
    """For each pair of periodic entities, their dimension and their pairs of nodes."""
    stream = io.BytesIO(section if is_binary else b"\n".join(section.replace(b"Affine", b"-16").split()))

    def take(kind: str, count: int = 1) -> np.ndarray:
        if count > len(section):
            raise ValueError
        if is_binary:
            return np.frombuffer(stream.read(count * np.dtype(kind).itemsize), kind, count)
        return np.array([float(stream.readline()) for _ in range(count)]).astype(kind)

    links = []
    try:
        for _ in range(take("i8")[0]):
            dim, count = take("i4", 3)[0], take("i8")[0]
            # Version 4.1 always counts the entries of an affine map here. The older ones may leave it out.
            if version > 4 or count < 0:
                take("f8", abs(count))
                count = take("i8")[0]
            links.append((int(dim), take("i8", 2 * count).reshape(-1, 2)))
    except ValueError:
        raise Refusal("its $Periodic section is damaged. Pass ignore_periodic=True to read it without.") from None
    return links
