"""Exodus II, from its netCDF variables. meshio would drop the side sets, and Firedrake's PETSc may lack the reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from ...support.errors import Refusal
from ...support.io.text import decode
from .hdf5 import loaded
from .model import Model, family_of, positions_of


def read_exodus(path: Path) -> Model:
    with _variables(path) as variables:
        if "connect1" not in variables:
            raise Refusal("it is a netCDF file with no block of elements, so it is not an Exodus mesh.")

        def array(name: str) -> np.ndarray:
            return loaded(variables[name])

        def sets(kind: str) -> list[tuple[int, str]]:
            tags = array(f"{kind}_prop1").tolist() if f"{kind}_prop1" in variables else []
            rows = array(f"{kind}_names") if f"{kind}_names" in variables else np.zeros((len(tags), 1), "S1")
            return list(zip(tags, (decode(row.tobytes().split(b"\0")[0]).strip() for row in rows), strict=True))

        axes = (
            array("coord") if "coord" in variables else [array(f"coord{x}") for x in "xyz" if f"coord{x}" in variables]
        )
        model, blocks, regions = Model(np.column_stack(list(axes))), [], sets("eb")
        for number in sorted(int(name[7:]) for name in variables if name.startswith("connect")):
            variable = variables[f"connect{number}"]
            kind = variable.attrs["elem_type"] if isinstance(variable, h5py.Dataset) else variable.elem_type
            kind, nodes = kind.decode() if isinstance(kind, bytes) else kind, loaded(variable) - 1
            blocks.append((kind, nodes))
            if nodes.shape[1] > 1:
                # meshio numbers no block.
                tag, name = regions[number - 1] if len(regions) >= number else (-1, "")
                model.add(family_of(kind), nodes, tag)
                model.names[model.blocks[-1].dim, tag] = name
        starts, dim = np.cumsum([0, *(len(nodes) for _, nodes in blocks)]), model.dim
        if side_sets := sets("ss"):
            # Their tags are numbered apart from those of any blocks of facets.
            model.blocks = model.of_dimension(dim)
        for number, (tag, name) in enumerate(side_sets, start=1):
            if f"elem_ss{number}" not in variables:
                continue
            elements = positions_of(array(f"elem_ss{number}"), np.arange(1, starts[-1] + 1), "element")
            owners, sides = np.searchsorted(starts, elements, "right") - 1, array(f"side_ss{number}")
            for owner, side in np.unique(np.column_stack([owners, sides]), axis=0).tolist():
                kind, nodes = blocks[owner]
                # Sides 1 and 2 of a shell are its two faces. A triangle in space counts as a shell.
                is_shell = "SHELL" in kind.upper() or (family_of(kind) == "Triangle" and len(axes) == 3)
                chosen = elements[(owners == owner) & (sides == side)] - starts[owner]
                model.add_side(family_of(kind), nodes[chosen], side - 1 - 2 * is_shell, tag)
            model.names[dim - 1, tag] = name
        if not model.of_dimension(dim - 1):
            found = {tag: f"node_ns{number}" for number, (tag, _) in enumerate(sets("ns"), start=1)}
            model.add_node_sets({tag: array(name) - 1 for tag, name in found.items() if name in variables})
            model.names |= {(dim - 1, tag): name for tag, name in sets("ns")}
    return model


@contextmanager
def _variables(path: Path) -> Iterator[Any]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield file
    else:
        with path.open("rb") as stream:
            yield netcdf_file(stream, mmap=False).variables
