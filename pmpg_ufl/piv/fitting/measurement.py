"""A checked series of frames: its points, its times, and where it has holes."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr

from ...meshes.geometry import point_tree
from ...support.errors import InputError, Refusal, finite, positive, warn
from ...support.io.text import to_number
from ..formats.arrays import from_dataset
from ..formats.read import tidied
from ..formats.units import UNSTATED, derived
from .streams import SymmetryAxis


def spread_out(frames: int, count: int) -> np.ndarray:
    """A few of so many frames, spaced by the golden ratio so that they meet all phases of any oscillation."""
    return np.arange(frames) if frames <= count else np.unique((np.arange(count) * 0.618034 % 1 * frames).astype(int))


class Measurement:
    """`velocity` is (component, frame, y, x) or (component, frame, point). Almost empty frames are left out.

    Unless the series is `timed`, its frames may come in any order and need no times.
    """

    def __init__(self, data: Any, dt: float | None, axis: Any = None, window: Any = None, timed: bool = True) -> None:
        if not isinstance(data, xr.Dataset):
            raise InputError(
                f"The data must be an xarray.Dataset, as pm.read_piv returns, not a {type(data).__name__}."
            )
        try:
            record = from_dataset(data)
            # `read_piv` has judged its own zeros.
            record.zeros = "valid" if "format" in data.attrs else "either"
            width = np.ptp(record.x)
            tidied(record, dt=dt)
        except Refusal as cause:
            raise InputError(f"Cannot use these data: {cause}") from None
        self.x, self.y, self.velocity, self.gridded = record.x, record.y, record.velocity, record.velocity.ndim == 4
        length, speed, clock = (record.units[role] for role in "xut")
        if speed.partition("/")[0] != length:
            cure = "`units` (--units)" if UNSTATED in (length, speed) else "the metres in a pixel as `scale` (--scale)"
            raise InputError(
                f"The positions' unit is {length} and the velocities' is {speed}, so they cannot be combined. Give "
                f"read_piv {cure}."
            )
        self.length_unit = length
        self.viscosity_unit, self.pressure_unit, self.acceleration_unit = derived(length, speed)
        count, per = self.velocity.shape[1], speed.partition("/")[2]
        self.velocity_unit, self.time_unit = speed, (per or UNSTATED) if dt is not None else clock
        if dt is not None:
            record.t = positive("dt", dt) * np.arange(count)
        elif count == 1 or not timed:
            if record.t is None:
                record.t, self.time_unit = np.arange(float(count)), "unknown"
        elif record.t is None:
            unit = {"s": "seconds", "frame": "units of the time between the two exposures"}.get(
                per, "the data's own unit"
            )
            raise InputError(
                f"These {count} frames have no time step. Give dt (--dt), the time between frames in {unit}."
            )
        elif per and clock not in (per, UNSTATED):
            cure = (
                "dt (--dt) in seconds"
                if per == "s"
                else "read_piv the seconds between the exposures as `pulse` (--pulse)"
            )
            raise InputError(f"The times are in {clock}, but the velocities in {speed}. Give {cure}.")
        assert record.t is not None
        if timed and not (np.diff(record.t) > 0).all():
            raise InputError("The frames' times must increase. Sort the data by t, or give dt.")
        valid = np.array([np.isfinite(frame).sum() for frame in self.velocity[0]])
        #: The numbers of the frames that are used.
        self.frames = np.flatnonzero(valid >= max(0.5 * np.median(valid), 50))
        if not len(self.frames) or (self.gridded and min(len(self.x), len(self.y)) < 8):
            raise InputError(
                f"There are too few vectors: {valid.max()} valid ones in {self.velocity.shape[2:]}. A frame needs 50, "
                "and 8 along each axis."
            )
        if len(self.frames) < count:
            warn(f"{count - len(self.frames)} of the {count} frames are almost empty, and were left out.")
        self.t = record.t[self.frames]
        #: The third component in those frames, if there is one.
        self.w = self.velocity[2, self.frames] if len(self.velocity) > 2 else None
        #: Along y and x, on average.
        self.spacing = tuple(np.ptp(at) / (n - 1) for at, n in zip((self.y, self.x), self.counts(), strict=True))
        #: From the lengths in the user's dataset to those here.
        self.scale = np.ptp(self.x) / width
        self.axis = None if axis is None else self._symmetry_axis(axis)
        #: The width of the interrogation window, if the user has stated it.
        self.window = None if window is None else self._window(window)

    def _symmetry_axis(self, given: Any) -> SymmetryAxis:
        axis = SymmetryAxis.given(given, self.scale)
        if abs(axis.radius(self.y.mean(), self.x.mean())) > 50 * max(np.ptp(self.x), np.ptp(self.y)):
            raise InputError(f"The axis {given!r} lies far outside the data, which span {self.extent}.")
        return axis

    def _window(self, given: Any) -> float:
        spacing = np.sqrt(np.prod(self.spacing))
        if isinstance(given, str) and given.strip().endswith("%"):
            if not 0 <= (overlap := to_number(given.strip()[:-1].strip())) < 100:
                raise InputError(f"The windows' overlap must be from 0% to under 100%, not {given!r}.")
            width = spacing / (1 - overlap / 100)
        else:
            width = self.scale * finite("interrogation_window", given)
        if not 0 <= width <= min(12 * spacing, 0.5 * np.ptp(self.x), 0.5 * np.ptp(self.y)):
            raise InputError(
                f"An interrogation window of {given} does not suit vectors that are {spacing / self.scale:.3g} apart. "
                "Give its width in the unit of x and y, or the windows' overlap, as in '50%'."
            )
        return width

    @property
    def extent(self) -> str:
        """In the user's own lengths."""
        (x0, x1), (y0, y1) = (np.array([at.min(), at.max()]) / self.scale for at in (self.x, self.y))
        return f"x = {x0:.4g} to {x1:.4g} and y = {y0:.4g} to {y1:.4g}"

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: Any) -> np.ndarray:
        """The two components in the plane."""
        return self.velocity[:2, self.frames[index]]

    def release(self) -> None:
        """Free this copy of the vectors."""
        del self.velocity

    @property
    def times(self) -> xr.Variable:
        return xr.Variable("t", self.t, {"units": self.time_unit})

    def labelled(self, values: np.ndarray, name: str, units: str) -> xr.DataArray:
        """Values at the points, in one frame or in all that are used, with their coordinates."""
        y, x = ("y", "x") if self.gridded else ("point", "point")
        length, dims = {"units": self.length_unit}, list(dict.fromkeys([y, x]))
        coordinates: dict[str, Any] = {"y": (y, self.y, length), "x": (x, self.x, length)}
        if values.ndim > len(dims):
            dims, coordinates["t"] = ["t", *dims], self.times
        return xr.DataArray(values, coordinates, dims, name, {"units": units})

    def sample(self, count: int) -> np.ndarray:
        return spread_out(len(self), count)

    def counts(self) -> tuple[float, float]:
        """The number of points along y and x, or what it would be on a grid as dense."""
        if self.gridded:
            return len(self.y), len(self.x)
        if not (np.ptp(self.x) and np.ptp(self.y)):
            raise InputError("The points lie on one line; a plane field is needed.")
        rows = np.sqrt(len(self.x) * np.ptp(self.y) / np.ptp(self.x))
        return rows, len(self.x) / rows

    def breaks(self, axis: int, intervals: int, fine: bool) -> np.ndarray:
        """Knots along y (0) or x (1), which lie close where the points do."""
        values, even = (self.y, self.x)[axis], np.linspace(0, 1, intervals + 1)
        if fine:
            # A short last interval would hold more functions than its points can fix.
            end = max(even[1], 2.4 / (self.counts()[axis] - 1))
            even = np.r_[0, np.linspace(end, 1 - end, intervals - 2), 1]
        if self.gridded:
            return np.quantile(values, even)
        coarse = np.linspace(0, 1, 6)
        return 0.8 * np.interp(even, coarse, np.quantile(values, coarse)) + 0.2 * (values.min() + np.ptp(values) * even)

    @cached_property
    def _usually_valid(self) -> np.ndarray:
        return np.mean([np.isfinite(self[index][0]) for index in self.sample(40)], axis=0) >= 0.5

    @cached_property
    def covered(self) -> np.ndarray:
        """The measured points that lie outside holes and bodies."""
        return self._usually_valid | ~(self._holes if self.gridded else self._far_from_vectors(self.y, self.x)[0])

    @cached_property
    def inner(self) -> np.ndarray:
        """Those that are also a few points away from the holes and the edges."""
        if self.gridded:
            return scipy.ndimage.binary_erosion(self.covered, np.ones((3, 3)), 3)
        y, x = (
            np.minimum(at - at.min(), at.max() - at) > 3 * step
            for at, step in zip((self.y, self.x), self.spacing, strict=True)
        )
        return self.covered & y & x

    @cached_property
    def _holes(self) -> np.ndarray:
        opened = scipy.ndimage.binary_opening
        shapes = (2, 3), (3, 2), (1, 7), (7, 1)
        holes = np.any([opened(~self._usually_valid, np.ones(shape)) for shape in shapes], axis=0)
        # A body that moves leaves a large gap in one frame after another. A cluster of bad vectors comes and goes.
        frames = spread_out(len(self) - 1, 100)
        gaps = [opened(np.isnan(self[[index, index + 1]][0]).all(axis=0), np.ones((4, 4))) for index in frames]
        return holes | (np.mean(gaps, axis=0) > 0.04) if gaps else holes

    def _far_from_vectors(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which points lie deep in a hole among scattered vectors, and which may lie on its rim."""
        tree = point_tree(np.column_stack([self.y, self.x])[self._usually_valid])
        distances, nearest = tree.query(np.stack([y, x], axis=-1), k=6)
        spacing = np.median(tree.query(tree.data, k=[13])[0][nearest, 0], axis=-1)
        return distances[..., 0] > 1.1 * spacing, distances[..., 0] > 0.4 * spacing

    def void(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which points of this grid lie in a hole or a body, or between its rim and the first valid vectors.

        Small gaps do not count: a fit bridges them.
        """
        if not self.gridded:
            core, rim = self._far_from_vectors(*np.meshgrid(y, x, indexing="ij"))
            return scipy.ndimage.binary_dilation(core, np.ones((3, 3)), 2, rim)
        places = np.meshgrid(
            *(np.interp(at, axis, np.arange(len(axis))) for at, axis in ((y, self.y), (x, self.x))), indexing="ij"
        )
        return scipy.ndimage.map_coordinates(self._holes.astype(float), places, order=1) > 0.05
