"""Generalised least squares on the equations, averaged over windows of time."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from .equations import SHARES, Equations


class Noise:
    """Covariances of one frame's equations under white noise: of their spatial terms, their momentum, and both."""

    def __init__(self, equations: Equations, viscous: np.ndarray) -> None:
        spatial, mass = equations.convective_noise + viscous, equations.mass_noise
        self.spatial, self.mass, self.cross = (
            spatial.T @ spatial + equations.fluctuation,
            mass.T @ mass,
            spatial.T @ mass,
        )


class Windows:
    """Smooth averages over `width` frames. They are test functions in time, so a long one blurs no term."""

    def __init__(self, equations: Equations, width: int, noise: Noise) -> None:
        count = equations.derivative.shape[0]
        self.equations, self.width, self._noise = equations, width, noise
        starts = np.unique(
            np.linspace(0, count - width, int(np.ceil(2.5 * (count - width) / (width + 1))) + 1).round().astype(int)
        )
        bump = np.sin(np.pi * np.arange(1, width + 1) / (width + 1)) ** 2
        frames = starts[:, None] + np.arange(width)
        t = equations.fit.data.t
        weights = bump * (np.gradient(t)[frames] if count > 1 else np.ones((1, 1)))
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        self.average = scipy.sparse.csr_array(
            (weights.ravel(), frames.ravel(), width * np.arange(len(starts) + 1)), (len(starts), count)
        )
        self.rate = self.average @ equations.derivative
        #: About how many windows share their noise.
        self.overlap = (self.average @ self.average.T).sum() / len(starts)
        covariance = noise.spatial + self.rate.multiply(self.rate).sum() / len(starts) * noise.mass
        self._root = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
        self.inertia = self.whitened(
            over_time(self.rate, equations.momentum) + over_time(self.average, equations.convective)
        )

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Equations with independent noise of one size. The first few depend only on the first few test fields."""
        flat = scipy.linalg.solve_triangular(self._root, values.reshape(-1, values.shape[-1]).T, lower=True)
        return flat.T.reshape(values.shape)

    def of(self, values: np.ndarray) -> np.ndarray:
        """A term that is given for each frame, averaged and whitened."""
        return self.whitened(over_time(self.average, values))

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Of sums of the whitened equations with `weights` (window, sum, field), under unit noise."""
        count, noise = weights.shape[-1], self._noise
        raw = scipy.linalg.solve_triangular(self._root[:count, :count].T, weights.reshape(-1, count).T).T.reshape(
            weights.shape
        )
        result = np.zeros((weights.shape[1],) * 2)
        for left, right, matrix in (
            (self.average, self.average, noise.spatial),
            (self.rate, self.rate, noise.mass),
            (2 * self.average, self.rate, noise.cross),
        ):
            coupled = ((left @ right.T) @ raw.reshape(len(raw), -1)).reshape(raw.shape)
            result += np.einsum("wpm,wqm->pq", raw @ matrix[:count, :count], coupled, optimize=True)
        return (result + result.T) / 2


def over_time(matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return np.array([(matrix @ part.reshape(len(part), -1)).reshape(-1, *part.shape[1:]) for part in values])


def field_counts(most: int) -> np.ndarray:
    """The numbers of test fields to choose from."""
    return np.unique(np.geomspace(min(12, most), most, 9).round().astype(int))


def twin_part(values: np.ndarray) -> np.ndarray:
    """What the twin noise alone contributes."""
    return (values[1] - values[2]) / 2


@dataclass
class Regression:
    """The equations `residual` (sign, window, field), and their `slopes` (sign, window, parameter, field)."""

    windows: Windows
    residual: np.ndarray
    slopes: np.ndarray

    def first(self, count: int) -> "Regression":
        return Regression(self.windows, self.residual[..., :count], self.slopes[..., :count])

    @property
    def misfit(self) -> float:
        """The residual beyond the noise, over the viscous term."""
        viscous = self.residual[0] - self.windows.inertia[0, :, : self.residual.shape[-1]]
        return float(np.sqrt(self.excess(4) / ((viscous**2).sum() + 1e-300)))

    @property
    def normal(self) -> np.ndarray:
        return np.einsum("s,swpm,swqm->pq", SHARES, self.slopes, self.slopes, optimize=True)

    @property
    def gradient(self) -> np.ndarray:
        return np.einsum("s,swpm,swm->p", SHARES, self.slopes, self.residual, optimize=True)

    @property
    def squares(self) -> float:
        return float(SHARES @ (self.residual**2).sum(axis=(1, 2)))

    @property
    def variances(self) -> np.ndarray:
        """The noise in each equation: the largest of several estimates, since the best-looking fit is chosen.

        They are the residual and the twin in the equations near it, and the noise in the longest waves, where
        correlated noise is strongest.
        """
        place = np.sqrt(np.arange(self.residual.shape[-1]) + 1.0)
        near = np.exp(-(((place[:, None] - place) / np.array([1.7, 4.0, 12.0])[:, None, None]) ** 2))
        seen = np.array([(part**2).mean(axis=0) for part in (self.residual[0], twin_part(self.residual))])
        longest = max(self.windows.equations.divergence[:count].mean() for count in (10, 30, None))
        return np.maximum(np.max(seen @ near / near.sum(axis=1, keepdims=True), axis=(0, 1)), longest)

    def excess(self, deviations: float) -> float:
        """The part of the squared residual that noise does not explain, within so many standard deviations."""
        noise, count = (twin_part(self.residual) ** 2).sum(), self.residual[0].size / self.windows.overlap
        return max((self.residual[0] ** 2).sum() - np.exp(2 * deviations / np.sqrt(count)) * noise, 0.0)

    def scatter(self) -> np.ndarray:
        """The covariance of `gradient`: from the noise, from the twin that corrects it, and from any misfit."""
        sizes = np.sqrt(self.variances)
        noise = self.windows.covariance(self.slopes[0] * sizes) + self.windows.covariance(
            twin_part(self.slopes) * sizes
        )
        # A misfit does not average out over the frames, and it lies in a few of the equations.
        return noise + self.excess(2) / 40 * np.einsum("wpm,wqm->pq", self.slopes[0], self.slopes[0], optimize=True)
