"""From PIV files to one `xarray.Dataset`."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...meshes.geometry import point_text
from ...support.errors import InputError, Refusal, positive, warn
from ...support.io.printing import progress_bar
from . import arrays, matlab, tables, vc7
from .columns import Names
from .record import MAX_VECTORS, Record, check_size, zero_filled
from .units import UNSTATED, to_si

Paths = str | os.PathLike | Iterable[str | os.PathLike]
_KINDS = {"x": "length", "y": "length", "u": "velocity", "v": "velocity", "w": "velocity", "t": "time"}


def read_piv(
    path_or_paths: Paths,
    dt: float | None = None,
    scale: float | None = None,
    pulse: float | None = None,
    units: Sequence[str] | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    progress: bool = True,
    *,
    components: str | None = None,
) -> xr.Dataset:
    """Read measured velocity vectors. The format is recognised from the content.

    Parameters
    ----------
    path_or_paths
        One file, a list of files, or a pattern such as "B*.txt".
    dt
        The time between frames. It replaces any time stamps in the files.
    scale, pulse
        The metres in a pixel, and the seconds between the two exposures. They convert pixels to SI units.
    units
        The units of length and velocity, such as `("mm", "m/s")`, for a file that leaves them out.
    columns
        A name for every column of a text file, or new names for some columns of any file, such as `{"mask": "valid"}`.
    progress
        Whether to show a progress bar in a terminal.
    components
        Which of the file's components lie along x and y, such as "u,-v" or "v,u".

    Returns
    -------
    xarray.Dataset
        `u` and `v` over (t, y, x), with NaN where invalid. Points that form no grid give them over (t, point).

    Raises
    ------
    InputError
        If a file is damaged or ambiguous, or if the files are not one series.

    Examples
    --------
    >>> pm.read_piv("frame.npz").u.shape
    (1, 31, 41)
    """
    dt, scale, pulse = (
        None if value is None else positive(name, value)
        for name, value in (("dt", dt), ("scale", scale), ("pulse", pulse))
    )
    if units is not None and (isinstance(units, str) or len(units) != 2):
        raise InputError(f"units must be those of length and velocity, such as ('mm', 'm/s'), not {units!r}.")
    names, pairing = _names(columns), _pairing("u,v" if components is None else components)
    paths, records = listed(path_or_paths), list[Record]()
    for path in progress_bar(paths, "reading", progress and len(paths) > 1):
        try:
            records.append(record := tidied(_read(path, names), units, scale, pulse, dt))
            if components is not None:
                record.velocity[:2] = np.tensordot(pairing, record.velocity[:2], 1)
            check_size(len(paths) if record.velocity.shape[1] == 1 else 1, *record.velocity.shape[1:])
        except Refusal as cause:
            raise InputError(f"Cannot read '{path}': {cause}") from None
        _require_alike(records[0], record, paths[0], path)
    if (size := sum(record.velocity[0].size for record in records)) > MAX_VECTORS:
        raise InputError(f"These files hold {size:,} vectors, and the size limit is {MAX_VECTORS:,}.")
    if dt is not None:
        _warn_of_gaps(paths)
    return dataset(records, dt)


def _names(columns: Any) -> Names:
    """A text is a list, as "x,y,u,v", or a mapping, as "Ux=u,Uy=v"."""
    if isinstance(columns, str):
        items = [item.rpartition("=") for item in columns.split(",")]
        columns = {old.strip(): new for old, _, new in items} if "=" in columns else columns.split(",")
    if isinstance(columns, Mapping):
        return {str(old): str(new or "") for old, new in columns.items()}
    return None if columns is None else list(columns)


def _pairing(components: Any) -> np.ndarray:
    found = re.fullmatch(r"([-+]?)([uv]),([-+]?)([uv])", str(components).replace(" ", ""))
    if not found or found[2] == found[4]:
        raise InputError(f"components must name u and v once each, as in 'u,-v' or 'v,u', not {components!r}.")
    return np.array([np.eye(2)["uv".index(found[n + 1])] * (-1 if found[n] == "-" else 1) for n in (1, 3)])


def listed(given: Paths) -> list[Path]:
    try:
        items = [os.fspath(item) for item in ([given] if isinstance(given, (str, os.PathLike)) else given)]
    except TypeError:
        raise InputError(f"read_piv takes a path or a list of paths, not {given!r}.") from None
    paths = [Path(name) for item in items for name in ([item] if os.path.exists(item) else glob.glob(item) or [item])]
    if not paths:
        raise InputError("No files were given.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A file is given twice. List each frame once.")
    # A point is a decimal one in a time: t0.25 comes before t0.5, and run1.2 before run1.10.
    decimal = any(re.search(r"(?<![\d.])0\.\d|(^|[\W_])t(ime)?[=_]?\d+\.\d", path.stem) for path in paths)
    number = r"(\d+(?:\.\d+)?)" if decimal else r"(\d+)"
    return sorted(
        paths, key=lambda path: [float(p) if n % 2 else p.lower() for n, p in enumerate(re.split(number, str(path)))]
    )


def _warn_of_gaps(paths: list[Path]) -> None:
    numbers = [re.findall(r"\d+", path.name) for path in paths]
    if len(paths) < 3 or len(set(map(len, numbers))) > 1:
        return
    varying = [steps for column in zip(*numbers, strict=True) if (steps := np.diff(np.array(column, float))).any()]
    if len(varying) == 1 and (varying[0] > 0).all() and np.ptp(varying[0]):
        after = paths[int(varying[0].argmax())].name
        warn(f"The files' numbers jump after '{after}', but dt spaces all frames evenly.")


def _read(path: Path, columns: Names) -> Record:
    try:
        with path.open("rb") as stream:
            head = stream.read(64)
    except OSError as error:
        cure = f" Give its files, as in '{path / '*.txt'}'." if path.is_dir() else ""
        raise Refusal(f"{error.strerror}.{cure}") from None
    if head.startswith((b"\x93NUMPY", b"\x80")):
        raise Refusal("it is a bare array or a pickle. Save x, y, u and v by name, with numpy.savez.")
    binary = {
        ".npz": (head.startswith(b"PK"), lambda: arrays.read_npz(path, columns)),
        "NetCDF": (head.startswith((b"CDF\x01", b"CDF\x02")), lambda: arrays.read_netcdf(path, "scipy", columns)),
        "NetCDF-4": (head.startswith(b"\x89HDF"), lambda: arrays.read_netcdf(path, "h5netcdf", columns)),
        "MATLAB": (head.startswith(b"MATLAB 5"), lambda: matlab.read_mat(path, columns)),
        "MATLAB 7.3": (head.startswith(b"MATLAB 7.3"), lambda: matlab.read_mat_73(path, columns)),
        "VTK": (head.startswith(b"# vtk DataFile"), lambda: arrays.read_vtk(path, columns)),
        "DaVis": (vc7.is_vc7(head), lambda: vc7.read_vc7(path, head, columns)),
    }
    for name, (matches, read) in binary.items():
        if matches:
            try:
                return read()
            except Refusal:
                raise
            except Exception as error:
                raise Refusal(f"this {name} file is truncated or damaged ({error}).") from error
    return tables.read_text(path.read_bytes(), columns)


def tidied(
    record: Record,
    units: Sequence[str] | None = None,
    scale: float | None = None,
    pulse: float | None = None,
    dt: float | None = None,
) -> Record:
    """The record in SI, on ascending axes, with NaN for every invalid vector. It is changed in place."""
    if record.velocity.ndim == 4:
        for axis, name in ((3, "x"), (2, "y")):
            values = getattr(record, name)
            order = np.argsort(values)
            if not (np.diff(values[order]) > 0).all() or not np.isfinite(values).all():
                raise Refusal(f"its axis {name} has a value twice, or one that is not finite.")
            if (np.diff(order) != 1).any():
                setattr(record, name, values[order])
                record.velocity = record.velocity.take(order, axis)
    for frame in record.velocity.swapaxes(0, 1):
        bad = ~np.isfinite(frame[:2]).all(axis=0)
        if record.zeros != "valid":
            bad |= zero_filled(frame) if record.zeros == "either" else (frame == 0).all(axis=0)
        frame[:, bad] = np.nan

    factors, names = {}, {}
    given = dict(zip(("length", "velocity"), units or (), strict=False))
    for role in [*"xyuvw"[: 2 + len(record.velocity)], "t"]:
        kind, stated = _KINDS[role], record.units.get(role, "")
        found = to_si(stated, kind)
        if kind in given and (found is None or found[1] == UNSTATED):
            found = to_si(stated := given[kind], kind)
        elif kind in given and found != to_si(given[kind], kind):
            raise Refusal(f"it states {role} in {stated}, and `units` says {given[kind]}.")
        if found is None and role == "t" and dt is not None:
            found = 1.0, UNSTATED
        if found is None:
            cure = "dt (--dt)" if role == "t" else "read_piv one that is known, such as units=('mm', 'm/s') (--units)"
            raise Refusal(f"the unit {stated!r} of {role} is not known as a {kind}. Give {cure}.")
        factors[role], names[role] = found
    if names["x"] != names["y"] or names["u"] != names["v"]:
        raise Refusal(f"its two axes have units that cannot be matched: {record.units}.")
    length, (above, _, below) = names["x"], names["u"].partition("/")
    if scale is not None:
        if length == above == "m":
            raise Refusal("it is calibrated already, so it takes no scale.")
        for role in factors.keys() - {"t"}:
            factors[role] *= 1.0 if (length if role in "xy" else above) == "m" else scale
        length, above, below = "m", "m", below or "frame"
    if pulse is not None:
        if below == "s":
            raise Refusal("its velocities are per second already, so it takes no pulse.")
        factors |= {role: factors[role] / pulse for role in factors if role in "uvw"}
        below = "s"
    record.x, record.y = record.x * factors["x"], record.y * factors["y"]
    for component, role in zip(record.velocity, "uvw", strict=False):
        component *= factors[role]
    record.t = None if record.t is None else record.t * factors["t"]
    record.units = {"x": length, "u": UNSTATED if above == UNSTATED else f"{above}/{below}", "t": names["t"]}
    return record


def _require_alike(first: Record, other: Record, first_path: Path, path: Path) -> None:
    def grid(record: Record) -> str:
        size = " by ".join(map(str, record.velocity.shape[:1:-1]))
        low, high = (point_text([end(record.x), end(record.y)]) for end in (np.min, np.max))
        return f"{size} points from {low} to {high}"

    if [first.units[role] for role in "xu"] != [other.units[role] for role in "xu"]:
        raise InputError(
            f"The frames have different units: {first.units} in '{first_path}', {other.units} in '{path}'."
        )
    tolerance = 1e-5 * max(np.ptp(first.x), np.ptp(first.y))
    if (
        first.velocity[:, 0].shape != other.velocity[:, 0].shape
        or max(abs(first.x - other.x).max(), abs(first.y - other.y).max()) > tolerance
    ):
        raise InputError(
            f"The frames are on different grids, or one is truncated: '{first_path}' has {grid(first)}, and '{path}' "
            f"has {grid(other)}."
        )


def dataset(records: list[Record], dt: float | None = None) -> xr.Dataset:
    """Tidied records as one series. The list is emptied as it is copied, so that the series is in memory once."""
    first, count = records[0], sum(record.velocity.shape[1] for record in records)
    velocity_unit = first.units["u"]
    t, time_unit = np.arange(float(count)), "unknown"
    stamps = [record.t for record in records if record.t is not None]
    if len(stamps) == len(records) and np.isfinite(times := np.concatenate(stamps)).all() and len(set(times)) == count:
        t, time_unit = times, first.units["t"]
    slots, t = np.argsort(np.argsort(t)), np.sort(t)
    if dt is not None:
        steps = np.diff(t)
        if time_unit == "s" and velocity_unit.endswith("/s") and not np.allclose(steps, dt, 0.05, 0):
            warn(f"dt = {dt:g} replaces the files' own time steps, which are {steps.min():g} to {steps.max():g} s.")
        t, time_unit = dt * np.arange(count), velocity_unit.partition("/")[2] or UNSTATED
    velocity = first.velocity
    if len(records) > 1 or (np.diff(slots) != 1).any():
        velocity, done = np.empty((len(velocity), count, *velocity.shape[2:])), 0
        while records:
            part = records.pop(0).velocity
            velocity[:, slots[done : done + part.shape[1]]] = part
            done += part.shape[1]
    x_dim, y_dim = ("x", "y") if velocity.ndim == 4 else ("point", "point")
    dims, length = tuple(dict.fromkeys(("t", y_dim, x_dim))), {"units": first.units["x"]}
    return xr.Dataset(
        {name: (dims, values, {"units": velocity_unit}) for name, values in zip("uvw", velocity, strict=False)},
        {"t": ("t", t, {"units": time_unit}), "y": (y_dim, first.y, length), "x": (x_dim, first.x, length)},
        {
            "length_unit": first.units["x"],
            "velocity_unit": velocity_unit,
            "time_unit": time_unit,
            "format": first.format,
        },
    )
