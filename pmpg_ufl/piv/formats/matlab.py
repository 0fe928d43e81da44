"""MATLAB's .mat files, of version 5 to 7.3: plain arrays, PIVlab's exports and sessions, and PIVMat's structures."""

from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ...meshes.formats.hdf5 import loaded
from ...support.errors import Refusal
from .arrays import from_arrays, real, roles_of
from .columns import Column, Names
from .flags import ROLES
from .record import Record, check_size

#: Gives a variable: an array, an array of objects for cells, or a dict of those for the fields of structures.
Get = Callable[[str], Any]
#: The rows of `resultslist` in a saved PIVlab session.
_SESSION = {"x": 0, "y": 1, "u": 2, "v": 3, "typevector": 4, "typevector_filtered": 8}


def read_mat(path: Path, given: Names) -> Record:
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}

    def get(name: str) -> Any:
        check_size(*listing[name][0])
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return {field: value[field] for field in value.dtype.names} if value.dtype.names else value

    return _field(listing, [name for name, (_, kind) in listing.items() if kind == "struct"], cache(get), given)


def read_mat_73(path: Path, given: Names) -> Record:
    with h5py.File(path) as file:
        names = [name for name in file if name[0] != "#" and _is_own(file, name)]
        structures = [name for name in names if isinstance(file[name], h5py.Group)]
        return _field(names, structures, cache(lambda name: _value(file[name])), given)


def _is_own(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _value(node: Any, depth: int = 2) -> Any:
    """HDF5 holds the axes in reverse order, and cells as references. `depth` stops references that loop."""
    if isinstance(node, h5py.Group):
        fields = {name: node[name] for name in node if depth and _is_own(node, name)}
        # In an array of structures, each field is a cell that has no class.
        return {
            name: _value(own, 1) if "MATLAB_class" not in own.attrs else _cell([_value(own, 0)])
            for name, own in fields.items()
        }
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    check_size(*node.shape)
    values = loaded(node).T
    if h5py.check_ref_dtype(node.dtype):
        items = [_value(node.file[item], 0) for item in values.flat] if depth else []
        return _cell(items).reshape(values.shape if depth else 0)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, values.flat))])
    return values


def _cell(items: list[Any]) -> np.ndarray:
    cell = np.empty(len(items), object)
    for index, item in enumerate(items):
        cell[index] = item
    return cell


def _has_field(names: Collection[str]) -> bool:
    return {Column.named(name).role for name in _preferred(names)} >= set("xyuv")


def _field(names: Collection[str], structures: list[str], get: Get, given: Names) -> Record:
    plain = [name for name in names if name not in structures]
    if not _has_field(plain):
        if "resultslist" in plain:
            rows = get("resultslist")
            session = {name: rows[row] for name, row in _SESSION.items() if row < len(rows)}
            session["units"] = np.array(["[px] respectively [px/frame]"])
            return _record(session, session.__getitem__, given)
        found = [
            name
            for name in structures
            if _has_field([*get(name), *(given.values() if isinstance(given, dict) else ())])
        ]
        if len(found) > 1:
            raise Refusal(f"it holds several fields: {', '.join(found)}. Save the one that you want alone.")
        if found:
            return _record(get(found[0]), get(found[0]).__getitem__, given)
    return _record(plain, get, given)


def _preferred(names: Collection[str]) -> dict[str, str]:
    """The variable for each name. PIVlab keeps filtered and derived copies beside the measured vectors."""
    chosen = {name: name for name in names if name.lower() != "frame"}
    for suffix in ("_filtered", "_original"):
        for name in (name for name in names if name.endswith(suffix)):
            if (short := name.removesuffix(suffix)) in ("u", "v", "w", "typevector") and (
                suffix == "_original" or short not in names
            ):
                chosen[short] = name
    return {short: name for short, name in chosen.items() if not (short.endswith("_component") and short[0] in chosen)}


def _text(value: np.ndarray) -> str:
    return "" if not value.size else _text(value.flat[0]) if value.dtype == object else "".join(map(str, value.flat))


def _record(names: Collection[str], get: Get, given: Names) -> Record:
    chosen = _preferred(names)
    roles = roles_of(list(chosen), given)
    checks = [Column(name, "type") for name in ("typevector_filt", "typevector_filtered") if name in chosen]
    roles["type"] = roles.get("type", []) + checks
    is_pivmat = {"vx", "unitx", "unitvx"} <= set(names)

    def load(name: str, once: bool = False) -> np.ndarray:
        array = get(chosen[name])
        if array.dtype != object:
            return array
        cells = [real(name, cell) for cell in array.ravel()]
        if name in [column.name for column in checks]:
            # A frame that was not validated has an empty cell.
            cells = [cell if cell.size else np.ones(shape[-2:]) for cell in cells]
        if any(cell.shape != cells[0].shape or (once and not np.allclose(cell, cells[0])) for cell in cells):
            raise Refusal("its frames are on different grids, or some were not analysed.")
        # PIVMat's arrays are indexed (x, y).
        return (
            cells[0]
            if once or (len(cells) == 1 and not is_pivmat)
            else np.stack([cell.T if is_pivmat else cell for cell in cells])
        )

    def fits(column: Column) -> bool:
        """A workspace may hold the mask of the images, or a flag that was never filled."""
        try:
            return np.squeeze(load(column.name)).shape in (tuple(n for n in shape if n > 1), shape[-2:], shape[:2])
        except (Refusal, IndexError):
            return False

    shape = load(roles["u"][0].name).shape
    for role in roles.keys() & set(ROLES):
        roles[role] = list(filter(fits, roles[role]))
    axes = [roles[axis][0].name for axis in "xy"]
    record = from_arrays(roles, lambda name: load(name, name in axes), "PIVMat" if is_pivmat else "MATLAB", is_pivmat)
    if is_pivmat:
        record.zeros = "invalid"
        for role, name in zip("xyuvw", ("unitx", "unity", "unitvx", "unitvy", "unitvx"), strict=True):
            record.units[role] = _text(get(name)) if name in names else record.units["x" if role == "y" else "u"]
    stated = (_text(get("units")) if "units" in names else "").replace("[", " ").replace("]", " ").split()
    if len(stated) == 3 and stated[1] == "respectively":
        record.units = dict.fromkeys("xy", stated[0]) | dict.fromkeys("uvw", stated[2])
    return record
