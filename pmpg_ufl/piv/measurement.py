"""A checked series of frames: its points, its times, and where it has holes."""

import warnings
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
import xarray as xr

from ..meshes.geometry import point_tree
from ..stepping.weights import lagrange_weights
from ..support.errors import InputError, Refusal, positive
from .formats.arrays import from_dataset
from .formats.read import tidied
from .formats.units import UNSTATED, derived


class Measurement:
    """`velocity` is (component, frame, y, x) or (component, frame, point). Almost empty frames are left out."""

    def __init__(self, data: Any, dt: float | None) -> None:
        if not isinstance(data, xr.Dataset):
            raise InputError(
                f"The data must be an xarray.Dataset, as pm.read_piv returns, not a {type(data).__name__}."
            )
        try:
            record = from_dataset(data)
            # `read_piv` has judged its own zeros.
            record.zeros = "valid" if "format" in data.attrs else "either"
            tidied(record)
        except Refusal as cause:
            raise InputError(f"Cannot use these data: {cause}") from None
        self.x, self.y, self.velocity, self.gridded = record.x, record.y, record.velocity, record.velocity.ndim == 4
        length, speed, clock = (record.units[role] for role in "xut")
        if speed.partition("/")[0] != length:
            raise InputError(
                f"The positions' unit is {length} and the velocities' is {speed}, so they cannot be combined. Give "
                "read_piv the missing `units` or `scale` (--units, --scale)."
            )
        self.length_unit, (self.viscosity_unit, self.pressure_unit) = length, derived(length, speed)
        count, per = self.velocity.shape[1], speed.partition("/")[2]
        if dt is not None:
            record.t = positive("dt", dt) * np.arange(count)
        elif count == 1:
            record.t = np.zeros(1) if record.t is None else record.t
        elif record.t is None:
            unit = {"s": "seconds", "frame": "units of the time between the two exposures"}.get(
                per, "the data's own unit"
            )
            raise InputError(
                f"These {count} frames have no time step. Give dt (--dt), the time between frames in {unit}."
            )
        elif per and clock not in (per, UNSTATED):
            raise InputError(
                f"The times are in {clock}, but the velocities in {speed}. Give read_piv `pulse` (--pulse)."
            )
        assert record.t is not None
        if not (np.diff(record.t) > 0).all():
            raise InputError("The frames' times must rise. Sort the data by t, or give dt.")
        valid = np.array([np.isfinite(frame).sum() for frame in self.velocity[0]])
        #: The numbers of the frames that are used.
        self.frames = np.flatnonzero(valid >= max(0.5 * np.median(valid), 50))
        if not len(self.frames) or (self.gridded and min(len(self.x), len(self.y)) < 8):
            raise InputError(
                f"There are too few vectors: {valid.max()} valid ones in {self.velocity.shape[2:]}. A frame needs 50, "
                "and 8 along each axis."
            )
        if len(self.frames) < count:
            warnings.warn(
                f"{count - len(self.frames)} of the {count} frames are almost empty, and were left out.", stacklevel=3
            )
        self.t = record.t[self.frames]

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: int) -> np.ndarray:
        """The two components in the plane."""
        return self.velocity[:2, self.frames[index]]

    def labelled(self, values: np.ndarray, name: str, units: str) -> xr.DataArray:
        """Values at the points, in one frame or in all that are used, with their coordinates."""
        y, x = ("y", "x") if self.gridded else ("point", "point")
        length, dims = {"units": self.length_unit}, list(dict.fromkeys([y, x]))
        coordinates: dict[str, Any] = {"y": (y, self.y, length), "x": (x, self.x, length)}
        if values.ndim > len(dims):
            dims, coordinates["t"] = ["t", *dims], self.t
        return xr.DataArray(values, coordinates, dims, name, {"units": units})

    def sample(self, count: int) -> np.ndarray:
        """A few frames, spaced by the golden ratio so that they meet all phases of any oscillation."""
        return (
            np.arange(len(self))
            if len(self) <= count
            else np.unique((np.arange(count) * 0.618034 % 1 * len(self)).astype(int))
        )

    def counts(self) -> tuple[float, float]:
        """The number of points along y and x, or what it would be on a grid as dense."""
        if self.gridded:
            return len(self.y), len(self.x)
        if not (np.ptp(self.x) and np.ptp(self.y)):
            raise InputError("The points lie on one line; a plane field is needed.")
        rows = np.sqrt(len(self.x) * np.ptp(self.y) / np.ptp(self.x))
        return rows, len(self.x) / rows

    def breaks(self, axis: int, intervals: int) -> np.ndarray:
        """Knots along y (0) or x (1), which lie close where the points do."""
        values, even = (self.y, self.x)[axis], np.linspace(0, 1, intervals + 1)
        if self.gridded:
            return np.quantile(values, even)
        coarse = np.linspace(0, 1, 6)
        return 0.8 * np.interp(even, coarse, np.quantile(values, coarse)) + 0.2 * (values.min() + np.ptp(values) * even)

    def usually_valid(self) -> np.ndarray:
        return np.mean([np.isfinite(self[index][0]) for index in self.sample(40)], axis=0) >= 0.5

    def void(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which points of this grid lie in a hole or a body, or between its rim and the first valid vectors.

        Small gaps do not count: a fit bridges them.
        """
        valid = self.usually_valid()
        if not self.gridded:
            tree = point_tree(np.column_stack([self.y, self.x])[valid])
            distances, nearest = tree.query(np.stack(np.meshgrid(y, x, indexing="ij"), axis=-1), k=6)
            spacing = np.median(tree.query(tree.data, k=[13])[0][nearest, 0], axis=-1)
            core = distances[..., 0] > 1.1 * spacing
            return scipy.ndimage.binary_dilation(core, np.ones((3, 3)), 2, distances[..., 0] > 0.4 * spacing)
        opened = scipy.ndimage.binary_opening
        holes = np.any([opened(~valid, np.ones(shape)) for shape in ((2, 3), (3, 2), (1, 7), (7, 1))], axis=0)
        # A body that moves leaves a large gap in some of the frames.
        gaps = [opened(np.isnan(self[index][0]), np.ones((4, 4))) for index in self.sample(100)]
        holes |= np.mean(gaps, axis=0) > 0.05
        places = np.meshgrid(
            *(np.interp(at, axis, np.arange(len(axis))) for at, axis in ((y, self.y), (x, self.x))), indexing="ij"
        )
        return scipy.ndimage.map_coordinates(holes.astype(float), places, order=1) > 0.05

    def time_derivative(self, points: int = 7) -> scipy.sparse.csr_array:
        """∂/∂t at each frame, from the polynomial through its nearest frames. One frame counts as steady."""
        count = len(self)
        points = min(points, count)
        stencils = np.clip(np.arange(count) - points // 2, 0, count - points)[:, None] + np.arange(points)
        spans = np.ptp(self.t[stencils], axis=1) + (count == 1)
        rows = [
            lagrange_weights((self.t[s] - now) / span, 0.0)[1] / span
            for s, now, span in zip(stencils, self.t, spans, strict=True)
        ]
        return scipy.sparse.csr_array((np.ravel(rows), stencils.ravel(), points * np.arange(count + 1)), (count, count))
