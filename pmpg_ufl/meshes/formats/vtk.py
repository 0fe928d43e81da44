"""VTK's unstructured grids, as XML or in the legacy format, through meshio."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from ...support.errors import Refusal
from ...support.io.text import decode
from ..geometry import point_tree
from .arrays import choose_tags
from .model import Model, family_of, representatives


def read_vtk(path: Path, arrays: list[str]) -> Model:
    import meshio

    content = path.read_bytes()
    # Raw numbers follow only these two marks.
    if not re.search(rb'encoding="raw"|\nBINARY\s', content):
        content = re.sub(r"<\?xml.*?\?>", "", decode(content), count=1).encode()
    content = content.removeprefix(b"\xef\xbb\xbf").lstrip()
    is_xml = content.startswith(b"<")
    if is_xml and b"</VTKFile>" not in content[-1000:]:
        raise Refusal("it is truncated: there is no </VTKFile>.")
    # meshio refuses the later versions, though they changed only the order of nodes that are found by their places.
    content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d+', rb"\g<1>1.0", content, count=1)
    # meshio only prints that it skips cells.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as printed:
        (copy := Path(folder, "mesh")).write_bytes(content)
        mesh = (meshio.vtu if is_xml else meshio.vtk).read(copy)
    if skipped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed.getvalue()):
        raise Refusal(f"it has cells of VTK's type {skipped[1]}, which cannot be used.")
    if is_xml and sum(map(int, re.findall(rb'NumberOfCells="\s*(\d+)', content))) != sum(map(len, mesh.cells)):
        raise Refusal("it is damaged, or has several pieces: not all the cells that it announces can be read.")

    model, sizes = Model(mesh.points.astype(float), zero_is_default=True), [len(block) for block in mesh.cells]
    dims = {block.dim for block in mesh.cells}
    data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    if missing := set(arrays) - data.keys():
        raise Refusal(f"it has no cell data {missing.pop()!r}. It has: {', '.join(data) or 'none'}.")
    tags = choose_tags(data, arrays, required=max(dims, default=0) - 1 in dims)
    parts = np.split(np.full(sum(sizes), -1) if tags is None else tags, np.cumsum(sizes)[:-1])
    for block, part in zip(mesh.cells, parts, strict=True):
        if block.type == "pixel":
            model.add("Quadrilateral", block.data[:, [0, 1, 3, 2]], part)
        elif block.type == "polygon" and block.data.shape[1] in (3, 4):
            model.add("Triangle" if block.data.shape[1] == 3 else "Quadrilateral", block.data, part)
        elif block.type != "vertex":
            model.add(family_of(block.type), block.data, part)
    nodes = np.concatenate([np.empty(0, int), *(block.nodes.ravel() for block in model.blocks)])
    if np.bincount(nodes).max(initial=0) == 1:
        # Beside a discontinuous field, each cell has copies of its points.
        pairs = point_tree(model.points).query_pairs(1e-12 * abs(model.points).max(), output_type="ndarray")
        originals = representatives(len(model.points), pairs)
        for own in model.blocks:
            own.nodes = originals[own.nodes]
    model.names = {(int(v[1]), int(v[0])): name for name, v in mesh.field_data.items() if np.shape(v) == (2,)}
    return model
