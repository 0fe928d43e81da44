"""Files of named arrays: NumPy's .npz, NetCDF and legacy VTK."""

import math
import re
import tempfile
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...support.errors import Refusal, warn
from .columns import RENAME, Column, Names, choose, named
from .flags import ROLES, rejected
from .record import Record, check_size, from_points

Load = Callable[[str], np.ndarray]


def real(name: str, array: Any) -> np.ndarray:
    if np.asarray(array).dtype.kind not in "biuf":
        raise Refusal(f"its array {name!r} does not hold real numbers.")
    return np.asarray(array, float)


def roles_of(names: Sequence[str], given: Names, cure: str = RENAME) -> dict[str, list[Column]]:
    if isinstance(given, list):
        warn(f"A list of columns is for text files, so it was not used. {RENAME}")
    columns = named(names, given)
    return {role: [columns[index] for index in found] for role, found in choose(columns, cure).items()}


def from_arrays(roles: Mapping[str, list[Column]], load: Load, format: str, ordered: bool = False) -> Record:
    """Arrays are (t, y, x) unless their shapes say otherwise; `ordered` ones are known to be."""
    x, y = (np.squeeze(real(axis, load(roles[axis][0].name))) for axis in "xy")
    t = real("t", load(roles["t"][0].name)).ravel() if "t" in roles else None
    parts = [real(role, load(roles[role][0].name)) for role in "uvw" if role in roles]
    if len({part.shape for part in parts}) > 1:
        raise Refusal(f"its velocity components have different shapes: {[part.shape for part in parts]}.")
    velocity = np.stack(parts)
    del parts
    flags = [(column, real(column.name, load(column.name))) for role in ROLES for column in roles.get(role, [])]
    for index, (column, values) in enumerate(flags):
        # One flag for all frames, which may come last.
        last = values.shape == velocity.shape[1:-1] != velocity.shape[2:]
        try:
            flags[index] = column, np.broadcast_to(values[..., None] if last else values, velocity.shape[1:])
        except ValueError:
            raise Refusal(f"its flags {column.name!r} have the shape {values.shape}, unlike its velocity.") from None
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
    xs, ys = (part.ravel() for part in (np.meshgrid(x, y) if on_axes else (x, y)))
    for column, values in flags:
        rows = values.reshape(shape).transpose(order).reshape(count, -1)
        bad = rejected(column, rows, velocity.reshape(len(velocity), count, -1), xs, ys)
        velocity[:, bad.reshape(velocity.shape[1:])] = np.nan
    units = {role: roles[role][0].unit for role in "xyuvwt" if role in roles}
    if not on_axes:
        return Record(*from_points(xs, ys, velocity.reshape(*velocity.shape[:2], -1)), t, units, format)
    return Record(x, y, velocity, t, units, format)


def read_npz(path: Path, given: Names) -> Record:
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

        return from_arrays(roles_of(list(entries), given), load, "npz")


def read_netcdf(path: Path, engine: str, given: Names) -> Record:
    with xr.open_dataset(
        path, engine=engine, decode_times=False, decode_timedelta=False, create_default_indexes=False
    ) as data:
        for variable in data.variables.values():
            check_size(*variable.shape)
        return from_dataset(data, given, RENAME)


def from_dataset(data: xr.Dataset, given: Names = None, cure: str = "Rename them, with data.rename.") -> Record:
    roles = roles_of([str(name) for name in data.variables], given, cure)
    x, y, u = (data[roles[role][0].name] for role in "xyu")
    plane = list(dict.fromkeys([*y.dims, *x.dims]))
    others = [dim for dim in u.dims if dim not in plane and u.sizes[dim] > 1]
    if len(others) > 1 or not set(plane) <= set(u.dims):
        raise Refusal(f"its velocity is over {u.dims}, not over t, y and x. Select one plane and one run.")
    if others and "t" in roles and data[roles["t"][0].name].dims != tuple(others):
        raise Refusal(f"its velocity varies along {others[0]!r}, which is not its time. Select one plane and one run.")
    if data.attrs.get("time_unit") == "unknown":
        roles.pop("t", None)
    units = {
        role: str(data[roles[role][0].name].attrs.get("units", roles[role][0].unit))
        for role in "xyuvwt"
        if role in roles
    }

    def load(name: str) -> np.ndarray:
        array = data[name].variable
        array = array.squeeze([dim for dim in array.dims if dim not in plane + others])
        values = array.transpose(*others, *plane, missing_dims="ignore").values
        if values.dtype.kind in "mM":
            units["t"] = "s"
            return (values - values.min()) / np.timedelta64(1, "s")
        return values

    record = from_arrays(roles, load, "NetCDF", ordered=True)
    record.units = units | {"t": units.get("t", "").partition(" since ")[0]}
    return record


def read_vtk(path: Path, given: Names) -> Record:
    """A legacy VTK file with one vector field, as PIVlab writes for ParaView."""
    import meshio

    content = path.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        # meshio needs the last line to end, and PIVlab does not end it.
        Path(folder, "field.vtk").write_bytes(content + b"\n")
        mesh = meshio.vtk.read(f"{folder}/field.vtk")
    vectors = [name for name, values in mesh.point_data.items() if values.shape[1:] == (3,)]
    if len(vectors) != 1:
        raise Refusal(f"it must hold one field of vectors at its points, and has {vectors or 'none'}.")
    if np.ptp(mesh.points[:, 2]) > 1e-6 * np.ptp(mesh.points[:, 0]):
        raise Refusal("its points do not lie in a plane z = constant.")
    arrays = dict(zip("xyuvw", [*mesh.points.T[:2], *mesh.point_data[vectors[0]].T], strict=True))
    if not np.nan_to_num(arrays["w"]).any():
        del arrays["w"]
    record = from_arrays(roles_of(list(arrays), given), arrays.__getitem__, "VTK")
    if unit := re.search(r"PIVlab \[((.+?)/.+)\]", content.partition(b"DATASET")[0].decode("latin-1")):
        record.units = dict.fromkeys("xy", unit[2]) | dict.fromkeys("uvw", unit[1])
    return record
