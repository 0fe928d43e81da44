"""Generalised least squares on the equations, averaged over windows of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from .equations import SHARES, Equations, twin_part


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
    """Smooth averages over `width` frames. They are test functions in time, so a long one blurs no term.

    A `steady` one leaves the time derivative out.
    """

    def __init__(self, equations: Equations, width: int, noise: Noise, steady: bool = False) -> None:
        count = equations.derivative.shape[0]
        self.equations, self.width, self._noise, self.steady = equations, width, noise, steady or count == 1
        starts = np.unique(
            np.linspace(0, count - width, int(np.ceil(2.5 * (count - width) / (width + 1))) + 1).round().astype(int)
        )
        bump = np.ones(width) if steady else np.sin(np.pi * np.arange(1, width + 1) / (width + 1)) ** 2
        frames = starts[:, None] + np.arange(width)
        t = equations.fit.t
        weights = bump * (np.ones((1, 1)) if self.steady else np.gradient(t)[frames])
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        self.average = scipy.sparse.csr_array(
            (weights.ravel(), frames.ravel(), width * np.arange(len(starts) + 1)), (len(starts), count)
        )
        self.rate = self.average @ equations.derivative * (not steady)
        #: About how many windows share their noise.
        self.overlap = (self.average @ self.average.T).sum() / len(starts)
        covariance = noise.spatial + self.rate.multiply(self.rate).sum() / len(starts) * noise.mass
        self.root = np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal()))
        self.acceleration = self.whitened(over_time(self.rate, equations.momentum))
        self.inertia = self.acceleration + self.of(equations.convective)
        #: The shapes of what the model leaves out: the window's stress, sources, and friction across the plane.
        self.filtered, self.dilating, self.drag = map(
            self.of, (equations.filtered, equations.dilating, equations.momentum)
        )

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Equations with independent noise of one size. The first few depend only on the first few test fields."""
        flat = scipy.linalg.solve_triangular(self.root, values.reshape(-1, values.shape[-1]).T, lower=True)
        return flat.T.reshape(values.shape)

    def of(self, values: np.ndarray) -> np.ndarray:
        """A term that is given for each frame, averaged and whitened."""
        return self.whitened(over_time(self.average, values))

    @cached_property
    def _viscous_squares(self) -> np.ndarray:
        parts = (self.whitened(over_time(matrix, self.equations.viscous)) for matrix in (self.rate, self.average))
        return np.cumsum([SHARES @ (part**2).sum(axis=1) for part in parts], axis=1)

    def sluggishness(self, count: int) -> float:
        """The relative error of the time derivative, on a flow that changes as fast as these fields' viscous force."""
        changing, whole = self._viscous_squares[:, count - 1]
        if self.steady or min(changing, whole) <= 0:
            return 0.0
        t, row, rate = self.equations.fit.t, [self.average.shape[0] // 2], np.sqrt(changing / whole)
        derivative, average = self.rate[row].toarray()[0], self.average[row].toarray()[0]
        change = np.expm1(-np.clip(rate * (t - average @ t / average.sum()), -50, 50))
        return float(min(abs(derivative @ change / (rate * average @ (1 + change)) + 1), 1))

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """Of sums of the whitened equations with `weights` (window, sum, field), under unit noise."""
        count, noise = weights.shape[-1], self._noise
        raw = scipy.linalg.solve_triangular(self.root[:count, :count].T, weights.reshape(-1, count).T).T.reshape(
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


@dataclass
class Regression:
    """The equations `residual` (sign, window, field), and their `slopes` (sign, window, parameter, field)."""

    windows: Windows
    residual: np.ndarray
    slopes: np.ndarray

    def first(self, count: int) -> "Regression":
        return Regression(self.windows, self.residual[..., :count], self.slopes[..., :count])

    @property
    def count(self) -> int:
        """How many test fields are used."""
        return self.residual.shape[-1]

    @property
    def viscous(self) -> np.ndarray:
        return self.residual[0] - self.windows.inertia[0, :, : self.count]

    @property
    def misfit(self) -> float:
        """The residual beyond the noise, over the viscous term."""
        return float(np.sqrt(self.excess(4) / ((self.viscous**2).sum() + 1e-300)))

    @cached_property
    def normal(self) -> np.ndarray:
        return np.einsum("s,swpm,swqm->pq", SHARES, self.slopes, self.slopes, optimize=True)

    @property
    def gradient(self) -> np.ndarray:
        return np.einsum("s,swpm,swm->p", SHARES, self.slopes, self.residual, optimize=True)

    @property
    def squares(self) -> float:
        return float(SHARES @ (self.residual**2).sum(axis=(1, 2)))

    @cached_property
    def variances(self) -> np.ndarray:
        """The noise in each equation: the largest of several estimates, since the best-looking fit is chosen.

        They are the residual and the twin in the equations near it, and the noise in the longest waves, where
        correlated noise is strongest.
        """
        place = np.sqrt(np.arange(self.count) + 1.0)
        near = np.exp(-(((place[:, None] - place) / np.array([1.7, 4.0, 12.0])[:, None, None]) ** 2))
        seen = np.array([(part**2).mean(axis=0) for part in (self.residual[0], twin_part(self.residual))])
        longest = max(self.windows.equations.divergence[:count].mean() for count in (10, 30, None))
        return np.maximum(np.max(seen @ near / near.sum(axis=1, keepdims=True), axis=(0, 1)), longest)

    def excess(self, deviations: float) -> float:
        """The part of the squared residual that noise does not explain, within so many standard deviations.

        It may show in the smoothest fields alone.
        """
        counts, rows = field_counts(self.count)[::-2], len(self.residual[0])
        seen, noise = (
            np.cumsum((part**2).sum(axis=0))[counts - 1] for part in (self.residual[0], twin_part(self.residual))
        )
        noise = np.maximum(noise, 0.8 * rows * counts * self.windows.equations.divergence[: max(self.count, 40)].mean())
        return max((seen - np.exp(2 * deviations * np.sqrt(self.windows.overlap / (rows * counts))) * noise).max(), 0.0)

    def left_over(self) -> np.ndarray:
        """The size of the residual in the middle window, as a force among the test fields, at the measured points."""
        windows, row = self.windows, len(self.residual[0]) // 2
        basis, modes = windows.equations.fit.basis, windows.equations.modes[:, : self.count]
        moments = windows.root[: self.count, : self.count] @ self.residual[0, row] / windows.average[[row]].sum()
        mass = modes.T @ (basis.at_quadrature.matrix(np.eye(2), abs(basis.weights)).tocsr() @ modes)
        return np.where(
            basis.data.covered, np.hypot(*basis.at_data.velocity(modes @ np.linalg.solve(mass, moments))), np.nan
        )

    def amplitudes(self, terms: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors with which more terms (sign, window, term, field) would enter the balance, and their variances.

        `priors` are their variances before any data.
        """
        terms = terms[..., : self.count]
        shared = np.einsum("s,swpm,swqm->pq", SHARES, self.slopes, terms, optimize=True)
        own = terms - np.linalg.lstsq(self.normal, shared)[0].T @ self.slopes
        extra, raw = Regression(self.windows, self.residual, own), (own[0] ** 2).sum(axis=(0, 2))
        # A term that is mostly noise, or that the slopes can stand in for, cannot be measured.
        seen = extra.normal.diagonal() > 0.3 * raw + 0.02 * (terms[0] ** 2).sum(axis=(0, 2))
        factors, variances = np.zeros(len(raw)), np.array(priors, float)
        normal, sizes = extra.normal[np.ix_(seen, seen)], np.sqrt(raw[seen])
        for _ in range(2 * seen.any()):
            rest = Regression(self.windows, self.residual + factors @ own, own)
            level = (own[0] ** 2 * rest.variances).sum(axis=(0, 2))[seen] / raw[seen] * self.windows.overlap
            level = level.max() + rest.excess(2) / 30 + 1e-7 * (self.viscous**2).sum()
            matrix = (normal + np.diag(level / priors[seen])) / np.outer(sizes, sizes)
            inverse = np.linalg.pinv(matrix) / np.outer(sizes, sizes)
            factors[seen], variances[seen] = -inverse @ extra.gradient[seen], level * abs(inverse.diagonal())
        # The twin removes the bias from noise to about a third.
        bias = (twin_part(own) * twin_part(self.residual)[:, None]).sum(axis=(0, 2))[seen] / normal.diagonal()
        variances[seen] = np.minimum(variances[seen] + (bias / 3) ** 2, priors[seen])
        return factors, variances

    @property
    def noise(self) -> np.ndarray:
        """The covariance of `gradient` from the noise, and from the twin that corrects it."""
        sizes = np.sqrt(self.variances)
        direct, twin = (self.windows.covariance(slopes * sizes) for slopes in (self.slopes[0], twin_part(self.slopes)))
        return direct + twin
