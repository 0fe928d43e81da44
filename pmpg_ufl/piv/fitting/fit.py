"""Each frame as a stream function: the least-squares spline, without its outliers."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...support.io.printing import progress_bar
from .basis import Basis
from .measurement import Measurement, spread_out
from .neighbours import Neighbours, typical
from .planarity import Planarity
from .streams import turned

#: Intervals of the spline for each measured point along an axis, beyond the coarsest fit.
FINER = {True: (0.6, 0.8), False: (0.5, 0.6)}


@dataclass
class _Frames:
    """The fits of a few frames. The vectors are (component, frame, points)."""

    psi: np.ndarray
    twin: np.ndarray
    valid: np.ndarray
    fitted: np.ndarray
    misses: np.ndarray


class Fit:
    """`psi[frame]` holds the coefficients, and `twin[frame]` those of a second, independent draw of their noise.

    The fit leaves the noise's curl-free half behind. Turned by a right angle, that half is like the other one, with
    the same size and correlation at every place. Where the flow has a curl-free part too, `sources` holds that.

    `data` lets go of its vectors once they are fitted.
    """

    def __init__(self, data: Measurement, progress: bool) -> None:
        self.data, self.t, self._neighbours = data, data.t, Neighbours(data)
        self.basis, self._unsettled = self._resolution()
        self.psi, self.twin = (np.empty((len(data), self.basis.size), kind) for kind in (float, np.float32))
        #: For each frame and point, whether its vector was dropped as an outlier, or was missing.
        self.dropped, self.missing = np.empty((2, len(data), *data.covered.shape), bool)
        count, squares = 0, np.zeros(3)
        for frames in self.batches("fitting", progress):
            found, self.missing[frames] = self._fitted(self.basis, frames), np.isnan(data[frames][0])
            self.psi[frames], self.twin[frames] = found.psi, found.twin
            self.dropped[frames] = ~found.valid & ~self.missing[frames] & data.covered
            mean = found.fitted[..., data.covered].mean(axis=-1).reshape(2, -1, *[1] * data.covered.ndim)
            parts = found.misses, self.basis.at_data.velocity(found.twin), found.fitted - mean
            count += 2 * found.valid.sum()
            squares += [np.sum((part * found.valid) ** 2) for part in parts]
        data.release()
        unknowns = min(self.basis.size * data.covered.mean() * len(data), 0.7 * count)
        # What the fit leaves has no part that is both curl-free and divergence-free, so a twin has fewer unknowns.
        inner = unknowns * np.prod([1 - 2 / axis.size for axis in self.basis.axes])
        #: For one component: the variance that the fit leaves, that of white noise with as strong a twin, and that of
        #: the flow about its mean.
        self.rest, self.twin_variance, self.variance = squares / [count - unknowns, inner, count]

        #: The energy of the twins, over that of the flow.
        self.curl_free = squares[1] / (squares[2] + 1e-300)
        self.speed = float(np.sqrt(2 * np.mean(found.fitted[..., data.covered] ** 2)))
        # In a uniform stream all of these are round-off.
        self.variance += 1e-8 * self.speed**2
        self.planarity = Planarity(self.basis, self.psi, self.twin)
        self.sources = None
        if self.planarity.share:
            self.sources, self.twin = self.twin, _incoherent(self.twin)
        self._swirl = self._fitted_swirl(data.w) if data.axis is not None and data.w is not None else None
        #: The correction for the interrogation window, over the flow.
        self.blur = 0.0
        if data.window:
            change = self.basis.at_data.velocity(self.basis.deconvolved(self.psi[0]) - self.psi[0])[:, data.covered]
            self.blur = float(np.sqrt(np.mean(change**2) / (self.variance + 1e-300)))
            for frames in self.batches():
                for part in (self.psi, self.twin):
                    part[frames] = self.basis.deconvolved(part[frames])

    def __len__(self) -> int:
        return len(self.psi)

    def middle(self, count: int) -> "Fit":
        """A view of so many frames in the middle of the series, for their balance."""
        part, start = copy.copy(self), max(len(self) - count, 0) // 2
        for name in ("t", "psi", "twin", "sources", "_swirl"):
            if (values := getattr(self, name)) is not None:
                setattr(part, name, values[start : start + count])
        return part

    def batches(self, title: str = "", progress: bool = False) -> Iterator[np.ndarray]:
        """The frames, in groups that share each pass over a large matrix."""
        most = min(600_000 // self.data.covered.size + 1, 40)
        groups = np.array_split(np.arange(len(self.t)), -(-len(self.t) // most))
        return iter(progress_bar(groups, title, progress and len(groups) > 1, leave=False))

    @property
    def unresolved(self) -> float:
        """The share of the flow that the splines miss, or 0 if they miss no more than noise."""
        # White noise is as strong in what the fit leaves as in the twin, and correlated noise weaker.
        beyond = self.rest - (1.3 + 6 / np.sqrt(self.psi.size)) * self.twin_variance
        return float(np.sqrt(max(beyond, self._unsettled, 0) / (self.variance + 1e-300)))

    @property
    def correlation(self) -> float:
        """Of the flow's fluctuations between one frame and the next."""
        frames, covered = spread_out(len(self) - 1, 20), self.data.covered
        now, later = (self.basis.at_data.velocity(self.psi[frames + step])[..., covered] for step in (0, 1))
        mean = (now + later).mean(axis=1, keepdims=True) / 2 if len(self) > 4 else now.mean(axis=2, keepdims=True)
        noise = 2 * np.sum(self.basis.at_data.velocity(self.twin[frames])[..., covered] ** 2)
        change, whole = np.sum((later - now) ** 2), np.sum((now - mean) ** 2 + (later - mean) ** 2)
        # Frames that differ by noise alone are alike.
        return float(1 - max(change - 1.5 * noise, 0) / (whole + 1e-10 * np.sum(now**2) + 1e-300))

    def whole(self, state: np.ndarray, frames: np.ndarray, mean: bool = False) -> np.ndarray:
        """A velocity or a state at the quadrature points, with the data's curl-free part if that is more than noise.

        Turbulence in frames that are far apart can look like noise, so for a `mean` it counts if it is strong.
        """
        if self.sources is None and not (mean and self.curl_free > 0.005):
            return state
        streams, sources = self.basis.at_quadrature, (self.twin if self.sources is None else self.sources)[frames]
        return state - turned(streams.state(sources) if len(state) > 2 else streams.velocity(sources))

    def mean_planarity(self) -> Planarity:
        """That of the mean flow. Turbulence leaves sources in a mean of N frames that fall as 1/√N."""
        sources = self.twin if self.sources is None else self.sources
        planarity = Planarity(self.basis, self.psi.mean(axis=0)[None], sources.mean(axis=0)[None])
        planarity.share *= np.sqrt(min(planarity.flow / self.planarity.flow, 1))
        if len(self) > 16 and planarity.share < 3 * np.sqrt(self.curl_free / len(self)):
            planarity.share, planarity.mistake = 0.0, ""
        return planarity

    def _fitted(self, basis: Basis, frames: np.ndarray) -> _Frames:
        data, neighbours = self.data, self._neighbours
        measured, covered = np.where(data.covered, data[frames], np.nan), data.covered.ravel()
        flat = measured.reshape(2, len(frames), -1)
        present = np.isfinite(flat[0])
        # Wild vectors would drag the first fit along, so their neighbours judge them first.
        valid = present & ~np.array([neighbours.suspects(frame) for frame in flat.swapaxes(0, 1)])
        psi, weights = np.empty((len(frames), basis.size)), np.empty(measured.shape[1:])
        (rough, fitted), pending = np.empty((2, *measured.shape)), list(range(len(frames)))
        for attempt in range(4):
            variance = np.empty((len(pending), *data.covered.shape))
            for slot, n in enumerate(pending):
                found = neighbours.filled(np.where(valid[n], flat[:, n], np.nan), covered & ~valid[n])
                rough[:, n].flat, variance[slot].flat = found
            psi[pending], weights[pending] = basis.fit(rough[:, pending], variance)
            fitted[:, pending] = basis.at_data.velocity(psi[pending])
            for n in list(pending) if attempt < 3 else ():
                agreeing = present[n] & ~neighbours.outliers(flat[:, n], fitted[:, n].reshape(2, -1), valid[n])
                # After the first round, a few vectors in ten thousand are not worth another fit.
                if (agreeing != valid[n]).sum() <= 1e-4 * attempt**2 * len(agreeing):
                    pending.remove(n)
                else:
                    valid[n] = agreeing
            if not pending:
                break
        valid = valid.reshape(weights.shape)
        for n, own in enumerate(valid):
            if (gap := neighbours.wide(covered & ~own.ravel()).reshape(own.shape)).any():
                noise = typical(((rough[:, n] - fitted[:, n])[:, own] ** 2).sum(axis=0)) / (
                    fitted[:, n, own].var(axis=1).sum() + 1e-300
                )
                psi[n] = basis.bridged(rough[:, n], weights[n], gap, noise)
                fitted[:, n] = basis.at_data.velocity(psi[n])
        misses = (rough - fitted) * valid
        return _Frames(psi, basis.refit(turned(misses), weights), valid, fitted, misses)

    def _resolution(self) -> tuple[Basis, float]:
        """The coarsest splines that differ from the finest by noise alone, and what the last refinement still changed.

        The change is a variance. It is zero unless the finest splines are needed.
        """
        data = self.data
        counts, frames = np.array(data.counts()), data.sample(3)
        coarsest = np.minimum((0.55 if data.gridded else 0.42) * (counts - 1), np.minimum(4 * np.sqrt(counts), 100))
        # The factor of the finest takes up to 400 MB.
        most = min(1.0, (5e6 / (counts[0] * counts[1] ** 2)) ** (1 / 3) / FINER[data.gridded][-1])
        levels = [np.maximum(coarsest, most * density * (counts - 1)) for density in (0, *FINER[data.gridded])]

        def basis(level: int) -> Basis:
            y, x = (data.breaks(axis, max(int(count), 3), level > 0) for axis, count in enumerate(levels[level]))
            return Basis(data, (y, x))

        if min(counts) < 12 or (levels[-1] < coarsest + 2).all():
            return basis(0), 0.0
        finest = basis(2)
        best, change = self._fitted(finest, frames), 0.0
        for level in (0, 1):
            if not (change := self._change(coarse := basis(level), self._fitted(coarse, frames), finest, best)):
                return coarse, 0.0
        # The error falls by a factor of three or more from the last level but one.
        return finest, change / 9

    def _change(self, coarse: Basis, rough: _Frames, fine: Basis, best: _Frames) -> float:
        """The variance of what the finer fit adds to the flow, or 0 if that may be noise or does not matter."""
        valid, data = best.valid, self.data
        flow = ((best.fitted - rough.fitted) ** 2).sum(axis=0)
        noise = ((fine.at_data.velocity(best.twin) - coarse.at_data.velocity(rough.twin)) ** 2).sum(axis=0)
        inner = valid & data.inner
        if np.sqrt(flow[valid].max()) < 1e-3 * np.ptp(best.fitted[:, valid], axis=1).max():
            return 0.0
        margin = 1.2 + 8 / np.sqrt(max(fine.size - coarse.size, 1) * len(valid))
        excess = flow[valid].mean() - margin * noise[valid].mean()
        # One small core or one thin jet is lost in the mean, but stands out where it is.
        peaks = flow[inner & (flow > 30 * typical(flow[inner]))]
        return max(excess, peaks.sum() / valid.sum() if len(peaks) > 2 * len(valid) else 0.0) / 2

    def _fitted_swirl(self, swirl: np.ndarray) -> np.ndarray:
        """The coefficients of the third component in each frame."""
        data, result = self.data, np.empty_like(self.psi)
        for index, frame in enumerate(swirl):
            w = np.where(self.dropped[index], np.nan, frame).reshape(1, -1)
            result[index] = self.basis.scalar(
                self._neighbours.filled(w, data.covered.ravel() & np.isnan(w[0]))[0].reshape(data.covered.shape)
            )
        return result

    def centrifugal(self, frames: np.ndarray) -> np.ndarray | None:
        """The acceleration w²/r of a measured swirl about the axis, at the quadrature points."""
        if self._swirl is None or self.data.axis is None:
            return None
        w = self.basis.at_quadrature.points.values(self._swirl[frames])
        return np.multiply.outer(self.data.axis.normal, w**2 * self.basis.curvature)

    def draws(self, count: int = 32) -> tuple[np.ndarray, np.ndarray]:
        """Frames, and independent draws of the noise in their coefficients.

        A twin lacks the noise that is both curl-free and divergence-free, and one frame has one twin only. So a twin
        and its turned copy get random signs in patches, and are fitted again.
        """
        data, rng = self.data, np.random.default_rng(0)
        frames, points = np.resize(data.sample(count), count), self.basis.at_data.points
        twins = self.basis.at_data.velocity(self.twin[frames])
        # Wider than the noise of overlapping windows is correlated.
        sizes = np.array(data.spacing) * np.clip(np.array(data.counts()) / 4, 3, 10)
        for twin in twins.swapaxes(0, 1):
            j, i = (
                ((at - at.min()) / size + rng.random()).astype(int)
                for at, size in zip((points.y, points.x), sizes, strict=True)
            )
            signs = rng.choice([-1, 1], (2, j.max() + 1, i.max() + 1))[:, j, i]
            twin[:] = signs[0] * twin + signs[1] * turned(twin)
        return frames, self.basis.project(twins)


def _incoherent(twin: np.ndarray) -> np.ndarray:
    """The part of the twins that changes from frame to frame as noise does. One frame does not tell."""
    if len(twin) == 1:
        return np.zeros_like(twin)
    order = min(len(twin) - 1, 2)
    changes = np.diff(twin, order, axis=0)[np.clip(np.arange(len(twin)) - 1, 0, len(twin) - order - 1)]
    # Differences cancel in a sum over frames, unless their signs are random.
    changes *= np.random.default_rng(0).choice([-1, 1], (len(twin), 1)) / np.sqrt([2, 6][order - 1])
    return changes
