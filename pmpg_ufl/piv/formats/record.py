"""What one file holds, and the step from listed points to a grid."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.ndimage
import scipy.sparse

from ...support.errors import Refusal, warn

#: The most vectors in one series, over all its frames: 16 GB.
MAX_VECTORS = 10**9


@dataclass
class Record:
    """`velocity` is (component, frame, y, x) on the axes `x` and `y`, or (component, frame, point) at those points."""

    x: np.ndarray
    y: np.ndarray
    velocity: np.ndarray
    t: np.ndarray | None = None
    #: The unit of each of x, y, u, v, w and t, as the file writes it.
    units: dict[str, str] = field(default_factory=dict)
    format: str = "table"
    #: What an exactly zero vector is: "invalid", "valid", or "either", to be judged by its neighbours.
    zeros: str = "either"


def check_size(*counts: int) -> None:
    if (size := math.prod(map(int, counts))) > MAX_VECTORS:
        raise Refusal(f"it claims {size:,} vectors, and the size limit is {MAX_VECTORS:,}.")


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, up to round-off, and which of them each one is."""
    distinct, index = np.unique(values, return_inverse=True)
    new = np.r_[True, np.diff(distinct) > 1e-6 * np.ptp(distinct)]
    return distinct[new], (np.cumsum(new) - 1)[index]


def from_points(
    x: np.ndarray, y: np.ndarray, velocity: np.ndarray, frames: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `x`, `y` and `velocity` of a `Record`, from rows in any order.

    `velocity` is (component, frame, row). With `frames`, it has one frame, and that numbers each row's own.
    """
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise Refusal(f"data row {np.argmin(np.isfinite(x + y)) + 1} has no position.")
    (xs, i), (ys, j) = _levels(x), _levels(y)
    places, first, place = np.unique(j * len(xs) + i, return_index=True, return_inverse=True)
    frame = np.zeros(len(x), int) if frames is None else frames
    count = frame.max() + 1
    _, once, same = np.unique(frame * len(places) + place, return_index=True, return_inverse=True)
    gridded = min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 4 * len(places)
    if len(once) < len(x):
        velocity, once = _merged(x, y, velocity, same, gridded)[..., np.argsort(once)], np.sort(once)
        return from_points(x[once], y[once], velocity, None if frames is None else frames[once])
    if len(places) * count > 2 * len(x):
        raise Refusal("its frames are on different grids.")
    if gridded:
        _refuse_unfinished(i, j, frame, len(xs), len(ys))
        place = j * len(xs) + i
    shape = (len(ys), len(xs)) if gridded else (len(places),)
    check_size(count, velocity.shape[1], *shape)
    result = np.full((len(velocity), count * velocity.shape[1], math.prod(shape)), np.nan)
    if frames is None:
        result[:, :, place] = velocity
    else:
        result[:, frame, place] = velocity[:, 0]
    return (xs, ys, result.reshape(*result.shape[:2], *shape)) if gridded else (x[first], y[first], result)


def _merged(x: np.ndarray, y: np.ndarray, velocity: np.ndarray, same: np.ndarray, gridded: bool) -> np.ndarray:
    """The mean of the rows at each place, as where cells share a node or two cameras overlap."""
    copies, known = np.bincount(same), np.isfinite(velocity).all(axis=0)
    adder = scipy.sparse.csr_array((np.ones(len(same)), (np.arange(len(same)), same)))
    with np.errstate(invalid="ignore"):
        means = np.array([np.where(known, part, 0) @ adder / (known @ adder) for part in velocity])
    speed = np.sqrt(np.sum(velocity[:, known] ** 2) / max(known.sum(), 1))
    gaps = np.where(known, np.linalg.norm(velocity - means[..., same], axis=0), 0).max(axis=0)
    if (differ := gaps > 1e-4 * speed).any():
        row = gaps.argmax()
        where = f"the point ({x[row]:g}, {y[row]:g}) stands in it {copies[same[row]]} times, with different vectors"
        if differ.mean() > 0.7 or (gridded and np.median(gaps[differ]) > 0.1 * speed):
            raise Refusal(f"{where}. Several frames need a column t; a volume must be cut to one plane.")
        warn("Some points stand in the data more than once, with different vectors. Their means were taken.")
    return means


def _refuse_unfinished(i: np.ndarray, j: np.ndarray, frame: np.ndarray, nx: int, ny: int) -> None:
    """A file may leave masked points out, but one that lacks only its last rows has been cut."""
    expected = nx * ny * (frame.max() + 1)
    if len(i) == expected:
        return
    for slow, length in ((j, nx), (i, ny)):
        runs = np.diff(np.flatnonzero(np.r_[True, (np.diff(slow) != 0) | (np.diff(frame) != 0), True]))
        if (runs[:-1] == length).all():
            raise Refusal(f"it is truncated: its {nx} by {ny} grid needs {expected} rows, and it has {len(i)}.")


def zero_filled(velocity: np.ndarray) -> np.ndarray:
    """Which vectors of a (component, y, x) field are zeros that stand for no data, not for a wall or a vortex's eye."""
    zero = (velocity == 0).all(axis=0)
    if zero.ndim == 1 or min(zero.shape) < 3 or not zero.any():
        return zero
    real = np.zeros_like(zero)
    for field_, is_zero, is_real in ((velocity, zero, real), (velocity.swapaxes(1, 2), zero.T, real.T)):
        before, after = field_[:, :-2], field_[:, 2:]
        is_real[1:-1] |= (before * after).sum(axis=0) < 0
        for edge, inward in ((0, 1), (-1, -1)):
            # On the edge, the flow must be heading for zero.
            near, far = field_[:, edge + inward], field_[:, edge + 2 * inward]
            heading = ((2 * near - far) ** 2).sum(axis=0) < 0.25 * (far**2).sum(axis=0)
            is_real[edge] |= heading | (is_zero[edge].all() and heading.mean() > 0.5)
    # A block of zeros is a mask, whatever lies beside it.
    return zero & (~real | scipy.ndimage.binary_opening(zero, np.ones((2, 3))))
