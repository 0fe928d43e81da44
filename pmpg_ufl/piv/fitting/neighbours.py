"""What a vector's neighbours say: whether it is wild, and what a missing one might be.

Velocities here are (component, point), with NaN where a vector is missing.
"""

import numpy as np

from ...meshes.geometry import point_tree
from .measurement import Measurement


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, without NaN. NumPy's own is slow on short rows."""
    ordered, count = np.sort(values), np.isfinite(values).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, place, -1) for place in (np.maximum(count - 1, 0) // 2, count // 2))
    return (low + high)[..., 0] / 2


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(vectors[0] ** 2 + vectors[1] ** 2)


def typical(values: np.ndarray) -> float:
    """The median of the finite values, from a sample of them."""
    sample = values.ravel()[:: 1 + 6 * (values.size > 8000)]
    return float(np.median(sample)) if len(sample := sample[np.isfinite(sample)]) else 0.0


def _padded(values: np.ndarray) -> np.ndarray:
    """With a last entry of NaN, for the neighbours that a point on the edge lacks."""
    return np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)


def _on_grid(ny: int, nx: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    numbers = np.pad(np.arange(ny * nx, dtype=np.int32).reshape(ny, nx), 2, constant_values=-1)
    blocks = np.lib.stride_tricks.sliding_window_view(numbers, (5, 5)).reshape(-1, 25)
    steps = np.array([1, 4, 5, 6])
    before, after = blocks[:, 12 - steps], blocks[:, 12 + steps]
    # At an edge, the line goes through two points on one side.
    first = np.where(before < 0, after, before)
    second = np.where(before < 0, blocks[:, 12 + 2 * steps], np.where(after < 0, blocks[:, 12 - 2 * steps], after))
    order = np.argsort(np.hypot(*np.indices((5, 5)) - 2), axis=None, kind="stable")
    return blocks[:, order[1:]], np.array([first, second]), np.where((before < 0) | (after < 0), 2.0, 0.5)


def _scattered(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    wide = point_tree(points).query(points, k=25)[1][:, 1:]
    offsets = (points[wide[:, :12]] - points[:, None]) @ [1, 1j]
    ratios = offsets[:, None] / offsets[:, :4, None]
    shares = np.divide(ratios, ratios - 1, out=np.full_like(ratios, 9), where=ratios != 1)
    # For each of the four nearest, the partner whose line passes closest, without reaching far beyond the two.
    best = (abs(shares.imag) + 0.2 * abs(shares.real - 0.5)).argmin(axis=2)
    lines = np.array([wide[:, :4], np.take_along_axis(wide, best, 1)])
    return wide, lines, np.take_along_axis(shares.real, best[..., None], 2)[..., 0]


class Neighbours:
    """The 8 nearest points of each, the 24 nearest, and four lines through pairs of them with the first one's share."""

    def __init__(self, data: Measurement) -> None:
        found = _on_grid(len(data.y), len(data.x)) if data.gridded else _scattered(np.column_stack([data.y, data.x]))
        self._wide, self._lines, self._shares = found
        self._near = np.ascontiguousarray(self._wide[:, :8])

    def _compared(self, velocity: np.ndarray, points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far these vectors are from the median of their neighbours, and how far those are themselves.

        The median misses the crest of a thin jet, and a slope at an edge. A line through two neighbours does not.
        """
        own, among = velocity[:, points, None], _padded(among)
        around, ends = among.take(self._near[points], axis=1), among.take(self._lines[:, points], axis=1)
        centre = _median(around)[..., None]
        along = np.fmin.reduce(_length(ends[:, 1] + self._shares[points] * (ends[:, 0] - ends[:, 1]) - own), axis=1)
        distance = _length(own - centre)[:, 0]
        return np.where(along < 0.2 * distance, 0, np.fmin(distance, 1.5 * along)), _median(_length(around - centre))

    def suspects(self, velocity: np.ndarray) -> np.ndarray:
        """The normalised median test of Westerweel and Scarano (2005), repeated inwards on clusters."""
        # The mean of four neighbours is a quick first sieve.
        rough = _length(velocity - _padded(velocity).take(self._near[:, :4].T, axis=1).mean(axis=1))
        floor, kept = typical(rough), velocity.copy()
        points = np.flatnonzero(~(rough <= 2.5 * floor) & np.isfinite(velocity[0]))
        for _ in range(4):
            distance, spread = self._compared(velocity, points, kept)
            kept[:, found := points[distance > 2 * spread + 2 * floor]] = np.nan
            points = np.unique(self._near[found])
            if not len(points := points[(points >= 0) & np.isfinite(kept[0, points])]):
                break
        return np.isnan(kept[0]) & np.isfinite(velocity[0])

    def outliers(self, velocity: np.ndarray, fitted: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The vectors that both a fit and their valid neighbours miss, by far more than the fit misses nearby."""
        misses, among = _length(velocity - fitted), np.where(valid, velocity, np.nan)
        # Below this lie the last digits of a file.
        floor = 0.003 * np.ptp(velocity[:, valid], axis=1).max()
        points = np.flatnonzero(misses > 3 * (usual := typical(misses[valid])) + floor)
        nearby = _median(_padded(np.where(valid, misses, np.nan))[self._wide[points]])
        limit = 4.5 * np.where(np.isnan(nearby), usual, nearby) + floor
        points, limit = points[beyond := misses[points] > limit], limit[beyond]
        distance, spread = self._compared(velocity, points, among)
        limit += 0.15 * np.nan_to_num(spread)
        wild = np.zeros(len(misses), bool)
        wild[points] = (misses[points] > limit) & ~(distance < 0.6 * limit)
        return wild

    def wide(self, gaps: np.ndarray) -> np.ndarray:
        """Those parts of the gaps that are at least seven points across."""
        points = np.flatnonzero(gaps)
        for around in (self._wide, self._near):
            inside = np.zeros(len(gaps) + 1, bool)
            inside[points], inside[-1] = True, True
            points = points[inside[around[points]].all(axis=1)]
        found = np.zeros(len(gaps) + 1, bool)
        found[self._wide[self._wide[points].ravel()]] = True
        return found[:-1] & gaps

    def filled(self, velocity: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rough vectors for these gaps, from the rim inwards, and their variance. It is infinite in other holes."""
        known, variance = _padded(velocity), _padded(np.where(np.isnan(velocity[0]), np.nan, 0))
        points, least = np.flatnonzero(gaps), None
        while (reached := np.isfinite(variance[self._near[points]]).any(axis=1)).any():
            now, points = points[reached], points[~reached]
            around = known[:, self._near[now]]
            known[:, now] = np.nanmean(around, axis=2)
            scatter = np.nanvar(around, axis=2).sum(axis=0)
            least = scatter.mean() if least is None else least
            variance[now] = (np.sqrt(scatter + least) + np.nanmean(np.sqrt(variance[self._near[now]]), axis=1)) ** 2
        return np.nan_to_num(known[:, :-1]), np.nan_to_num(variance[:-1], nan=np.inf)
