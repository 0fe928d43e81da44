"""Files of named arrays: NumPy's .npz, NetCDF, and MATLAB's .mat as PIVlab writes it."""

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

from ...support.errors import Refusal
from .columns import Column, choose, flagged
from .record import Record, check_size, from_points

Load = Callable[[str], np.ndarray]


def _numbers(name: str, array: Any) -> np.ndarray:
    if np.asarray(array).dtype.kind not in "biuf":
        raise Refusal(f"its array {name!r} does not hold real numbers.")
    return np.asarray(array, float)


def _roles(names: Sequence[str]) -> dict[str, list[str]]:
    return {role: [names[i] for i in found] for role, found in choose(list(map(Column.named, names))).items()}


def _record(roles: Mapping[str, list[str]], load: Load, format: str, ordered: bool = False) -> Record:
    """Arrays are (t, y, x) unless their shapes say otherwise; `ordered` ones are known to be."""
    x, y = (np.squeeze(_numbers(axis, load(roles[axis][0]))) for axis in "xy")
    t = _numbers("t", load(roles["t"][0])).ravel() if "t" in roles else None
    parts = [_numbers(role, load(roles[role][0])) for role in "uvw" if role in roles]
    if len({part.shape for part in parts}) > 1:
        raise Refusal(f"its velocity components have different shapes: {[part.shape for part in parts]}.")
    velocity = np.stack(parts)
    del parts
    for role in roles.keys() & {"bad", "good", "type"}:
        for name in roles[role]:
            bad = flagged(role, _numbers(name, load(name)))
            if bad.shape != velocity.shape[velocity.ndim - bad.ndim :]:
                raise Refusal(f"its flags {name!r} have the shape {bad.shape}, unlike its velocity.")
            velocity[..., bad] = np.nan
    shape = velocity.shape[1:]
    on_axes = x.ndim == y.ndim == 1 and (x.shape != y.shape or shape.count(len(x)) > 1) and len(np.unique(x)) == len(x)
    frame = (len(y), len(x)) if on_axes else x.shape
    # The order of the array axes that puts the frames first.
    orders = [(0, 1, 2), (2, 0, 1), (0, 2, 1), (2, 1, 0)][: 1 if ordered else 4 if on_axes else 2]
    if len(shape) == len(frame):
        velocity, shape = velocity[:, None], (1, *shape)
    for order in orders if len(frame) == 2 else [(0, 1), (1, 0)]:
        if len(order) == len(shape) and (on_axes or x.shape == y.shape) and x.size:
            count, *rest = (shape[axis] for axis in order)
            if tuple(rest) == frame and count and (t is None or len(t) == count):
                velocity = velocity.transpose(0, *(axis + 1 for axis in order))
                break
    else:
        sizes = f"x {x.shape}, y {y.shape}" + ("" if t is None else f" and t {t.shape}")
        raise Refusal(f"the shape {shape} of its velocity does not fit {sizes}.")
    units = {role: Column.named(roles[role][0]).unit for role in "xyuvwt" if role in roles}
    if not on_axes:
        return Record(*from_points(x.ravel(), y.ravel(), velocity.reshape(*velocity.shape[:2], -1)), t, units, format)
    return Record(x, y, velocity, t, units, format)


def read_npz(path: Path) -> Record:
    with zipfile.ZipFile(path) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}

        def load(name: str) -> np.ndarray:
            with archive.open(entries[name]) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                    stream
                )
            if dtype.hasobject:
                raise Refusal(f"its array {name!r} is pickled, and loading it could run code. Save plain numbers.")
            check_size(*shape)
            if math.prod(shape) * dtype.itemsize > entries[name].file_size:
                raise Refusal(f"it is truncated: its array {name!r} is smaller than its shape {shape}.")
            with archive.open(entries[name]) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        return _record(_roles(list(entries)), load, "npz")


def read_netcdf(path: Path, engine: str) -> Record:
    with xr.open_dataset(
        path, engine=engine, decode_times=False, decode_timedelta=False, create_default_indexes=False
    ) as data:
        for variable in data.variables.values():
            check_size(*variable.shape)
        return from_dataset(data)


def from_dataset(data: xr.Dataset) -> Record:
    roles = _roles([str(name) for name in data.variables])
    x, y, u = (data[roles[role][0]] for role in "xyu")
    plane = list(dict.fromkeys([*y.dims, *x.dims]))
    others = [dim for dim in u.dims if dim not in plane and u.sizes[dim] > 1]
    if len(others) > 1 or not set(plane) <= set(u.dims):
        raise Refusal(f"its velocity is over {u.dims}, not over t, y and x. Select one plane and one run.")
    if others and "t" in roles and data[roles["t"][0]].dims != tuple(others):
        raise Refusal(f"its velocity varies along {others[0]!r}, which is not its time. Select one plane and one run.")
    if data.attrs.get("time_unit") == "unknown":
        roles.pop("t", None)
    units = {role: str(data[roles[role][0]].attrs.get("units", "")) for role in "xyuvwt" if role in roles}

    def load(name: str) -> np.ndarray:
        array = data[name].variable
        array = array.squeeze([dim for dim in array.dims if dim not in plane + others])
        values = array.transpose(*others, *plane, missing_dims="ignore").values
        if values.dtype.kind in "mM":
            units["t"] = "s"
            return (values - values.min()) / np.timedelta64(1, "s")
        return values

    record = _record(roles, load, "NetCDF", ordered=True)
    record.units = units | {"t": units.get("t", "").partition(" since ")[0]}
    return record


def read_mat(path: Path) -> Record:
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    # PIVlab's own export has longer names than its command line, and filtered copies beside them.
    names = {name.removesuffix("_original"): name for name in shapes}
    roles = _roles([name for name in names if name.lower() not in ("frame", "mask")])
    checks = [name for name in ("typevector_filt", "typevector_filtered") if name in names]
    roles["type"] = roles.get("type", []) + checks
    wanted = [names[name] for group in roles.values() for name in group] + ["units"] * ("units" in shapes)
    for name in wanted:
        check_size(*shapes[name])
    content = scipy.io.loadmat(path, variable_names=wanted)

    def load(name: str) -> np.ndarray:
        array = content[names[name]]
        if array.dtype != object:
            return array
        cells = [_numbers(name, cell) for cell in array.ravel()]
        if name in checks:
            # A frame that was not validated has an empty cell.
            cells = [cell if cell.size else np.ones(content[names[roles["u"][0]]].flat[0].shape) for cell in cells]
        same = name in roles["x"] + roles["y"]
        if any(cell.shape != cells[0].shape or (same and not np.allclose(cell, cells[0])) for cell in cells):
            raise Refusal("its frames are on different grids, or some were not analysed.")
        return cells[0] if same else np.stack(cells)

    record = _record(roles, load, "MATLAB")
    stated = "".join(map(str, np.ravel(content.get("units", "")))).replace("[", " ").replace("]", " ").split()
    if len(stated) == 3 and stated[1] == "respectively":
        record.units = dict.fromkeys("xy", stated[0]) | dict.fromkeys("uvw", stated[2])
    return record
