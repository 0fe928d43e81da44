"""One resolution of splines over the window, and the least-squares fit of many frames to it."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse

from .factor import Factor
from .measurement import Measurement
from .neighbours import typical
from .splines import Axis, Lattice, at_points
from .streams import Streams


class Basis:
    """`at_data` and `at_quadrature` evaluate the splines. Arrays of vectors are (component, frame, points)."""

    def __init__(self, data: Measurement, breaks: tuple[np.ndarray, np.ndarray]) -> None:
        self.data = data
        self.axes = y, x = Axis(breaks[0]), Axis(breaks[1])
        self.size = y.size * x.size
        self.at_data = Streams(at_points(self.axes, data.y, data.x, data.gridded), data.axis)
        self.at_quadrature = Streams(Lattice(self.axes, y.points, x.points), data.axis)
        #: The area of each quadrature point, and that times r, with its sign.
        self.areas = np.outer(y.weights, x.weights)
        self.weights = self.areas * self.at_quadrature.radius
        # Too weak to bend what the data fix, these bridge holes.
        scale = 1.0 if data.axis is None else self.at_quadrature.radius**2 + self.areas
        self._smoothing = [self.roughness(4, 1e-6 * scale), self.roughness(2, 1e-10 * scale)]
        #: Its inverse is the covariance of the coefficients under white noise of unit variance.
        self.factor = self._factor(data.covered * 1.0)

    @cached_property
    def void(self) -> np.ndarray:
        """The quadrature points in holes and bodies."""
        return self.data.void(self.axes[0].points, self.axes[1].points)

    @cached_property
    def curvature(self) -> np.ndarray:
        """1/r at the quadrature points, cut off within a fraction of the spacing from the axis."""
        radius = self.at_quadrature.radius
        return radius**3 / (radius**4 + (0.03 * min(self.data.spacing)) ** 4)

    def roughness(self, derivative: int, weight: float | np.ndarray) -> scipy.sparse.dia_array:
        """A penalty on these derivatives along each axis, on the scale of a sum of |∇ψ|² over the intervals."""
        y, x = (axis.widths ** (2 * derivative - 2) for axis in self.axes)
        ones = np.broadcast_to(weight / 9, self.areas.shape)
        return self.at_quadrature.points.matrix(
            [((derivative, 0), (derivative, 0), ones * y[:, None]), ((0, derivative), (0, derivative), ones * x)]
        )

    def _factor(self, weights: np.ndarray, *more: scipy.sparse.sparray) -> Factor:
        return Factor(self.at_data.matrix(np.eye(2), weights), *self._smoothing, *more)

    def project(self, velocity: np.ndarray) -> np.ndarray:
        """The fit of vectors that have no gaps but the holes."""
        return self.factor.solve(self.at_data.moments(velocity * self.data.covered))

    def fit(self, velocity: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the weight of each vector. `variance` is what a vector has beyond the noise.

        In noisy data, the rough vectors in a gap keep the fit from swinging. In clean data they have no say.
        """
        psi, exact = self.project(velocity), variance == 0
        misses = self.at_data.velocity(psi) - velocity
        noise = np.array(
            [
                typical((part[:, known] ** 2).sum(axis=0))
                for part, known in zip(misses.swapaxes(0, 1), exact, strict=True)
            ]
        )
        noise = self._for_each_frame(noise + 1e-10 * np.mean(velocity**2) + 1e-300)
        weights = noise / (noise + 3 * variance)
        return self._reweighted(velocity, weights, psi, misses, noise.ravel()), weights

    def bridged(self, velocity: np.ndarray, weights: np.ndarray, gap: np.ndarray, noise: float) -> np.ndarray:
        """One frame's fit, as smooth as it can be across a wide gap. `noise` is a variance, over that of the flow."""
        weights, area = weights * ~gap, np.prod(self.data.spacing)
        stiffness = gap * 500 * min(noise, 0.01) * area**3 * (self.at_data.radius**2 + area if self.data.axis else 1)
        bending = self.at_data.points.matrix(((4 - n, n), (4 - n, n), math.comb(4, n) * stiffness) for n in range(5))
        return self._factor(weights, bending).solve(self.at_data.moments(weights * velocity))

    def refit(self, velocity: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The fit of pure noise, with these weights."""
        psi, noise = self.project(velocity), (velocity**2).reshape(2, len(weights), -1).mean(axis=(0, 2))
        return self._reweighted(velocity, weights, psi, self.at_data.velocity(psi) - velocity, 10 * noise)

    def _for_each_frame(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *[1] * self.data.covered.ndim)

    def _reweighted(
        self, velocity: np.ndarray, weights: np.ndarray, psi: np.ndarray, misses: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Conjugate gradients from the fit `psi` with full weights, whose factor serves all frames."""
        lack, streams = self.data.covered - weights, self.at_data
        if not len(active := np.flatnonzero(lack.reshape(len(lack), -1).any(axis=1))):
            return psi
        residual = streams.moments(lack[active] * misses[:, active])
        # `image` is the full matrix times `direction`, which the recurrence gives for nothing.
        direction, image, before = np.zeros_like(residual), np.zeros_like(residual), np.ones(len(active))
        for _ in range(60):
            step = self.factor.solve(residual)
            size = np.vecdot(step, residual)
            # What is left is a hundredth of the noise in the coefficients.
            left = size > 1e-4 * self.size * noise[active]
            if not len(active := active[left]):
                return psi
            ratio, before, residual = (size / before)[left, None], size[left], residual[left]
            direction, image = step[left] + ratio * direction[left], residual + ratio * image[left]
            change = image - streams.moments(lack[active] * streams.velocity(direction))
            length = (before / np.vecdot(direction, change))[:, None]
            psi[active] += length * direction
            residual = residual - length * change
        for index in active:
            psi[index] = self._factor(weights[index]).solve(streams.moments(weights[index] * velocity[:, index]))
        return psi

    @cached_property
    def _scalars(self) -> Factor:
        mass = self.at_data.points.matrix([((0, 0), (0, 0), self.data.covered * 1.0)])
        area = np.outer(*(axis.widths for axis in self.axes))
        return Factor(mass, self.roughness(3, 1e-4 * area), self.roughness(1, 1e-8 * area))

    def scalar(self, values: np.ndarray) -> np.ndarray:
        """The spline that is nearest to these values at the measured points."""
        return self._scalars.solve(self.at_data.points.moments(np.where(self.data.covered, values, 0)))

    def about_mean(self, coefficients: np.ndarray) -> np.ndarray:
        """A scalar spline at the measured points, about their mean, and 0 in holes."""
        covered, values = self.data.covered, self.at_data.points.values(coefficients)
        mean = values[..., covered].mean(axis=-1)
        return (values - mean.reshape(*mean.shape, *[1] * covered.ndim)) * covered

    def deconvolved(self, psi: np.ndarray) -> np.ndarray:
        """Without the smoothing of the interrogation window, by two of van Cittert's iterations."""
        once = self._blur(psi)
        return psi - once + self._blur(once)

    def _blur(self, psi: np.ndarray) -> np.ndarray:
        """What averaging over a top-hat window adds to a field, by Simpson's rule along each axis."""
        return self.project(np.sum([weight * streams.velocity(psi) for weight, streams in self._simpson], axis=0))

    @cached_property
    def _simpson(self) -> list[tuple[float, Streams]]:
        data, half = self.data, (self.data.window or 0) / 2
        y, x = (np.clip(values, values.min() + half, values.max() - half) for values in (data.y, data.x))
        places = [(1, y + s, data.x) for s in (-half, half)] + [(1, data.y, x + s) for s in (-half, half)]
        return [
            (weight / 6, Streams(at_points(self.axes, down, across, data.gridded), data.axis))
            for weight, down, across in [*places, (-2, y, data.x), (-2, data.y, x)]
        ]
