"""Each frame as a stream function: the least-squares spline, without its outliers."""

from functools import cached_property

import numpy as np
import scipy.sparse

from ..meshes.geometry import point_tree
from ..support.io.printing import progress_bar
from .measurement import Measurement
from .splines import Axis, Cloud, Factor, Lattice

#: The derivatives of ψ that make the velocity (ψ_y, −ψ_x) and its gradient.
ORDERS = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2)]


class Fit:
    """`psi[frame]` holds the coefficients, and `twin[frame]` those of a second, independent draw of their noise.

    The fit leaves the noise's curl-free half behind. Turned by a right angle, that half is like the other one, with
    the same size and correlation at every place.
    """

    def __init__(self, data: Measurement, progress: bool) -> None:
        self.data = data
        density = 0.55 if data.gridded else 0.42
        intervals = [max(int(min(density * (n - 1), 4 * np.sqrt(n), 100)), 3) for n in data.counts()]
        self.axes = y, x = Axis(data.breaks(0, intervals[0])), Axis(data.breaks(1, intervals[1]))
        self.at_data = (Lattice if data.gridded else Cloud)(self.axes, data.y, data.x)
        self.quadrature, self.weights = Lattice(self.axes, y.points, x.points), np.outer(y.weights, x.weights)
        self.void = data.void(y.points, x.points)
        # Too weak to bend what the data fix; it bridges holes, and the one entry fixes the free constant.
        self._smoothing = [self.roughness(4, 1e-6), self.roughness(2, 1e-10)]
        size = y.size * x.size
        self._smoothing.append(
            scipy.sparse.diags_array(np.eye(1, size, size // 2)[0] / (y.widths * x.widths.mean()).mean())
        )
        self._usual = data.usually_valid()
        #: Its inverse is the covariance of `psi` under white noise of unit variance.
        self.factor = self._factor(self._usual)

        self.psi, self.twin, self.outliers = np.empty((len(data), size)), np.empty((len(data), size)), 0
        squares = np.zeros(3)
        for index in progress_bar(range(len(data)), "fitting", progress and len(data) > 1):
            squares += self._fit_frame(index)
        #: For one component: the variance that the fit leaves, and that of the flow about its mean.
        self.rest, self.variance = (
            squares[1] / max(squares[0] - size * len(data), 0.3 * squares[0]),
            squares[2] / squares[0],
        )

    def roughness(self, derivative: int, weight: float) -> scipy.sparse.dia_array:
        """A penalty on these derivatives along each axis, on the scale of a sum of |∇ψ|² over the intervals."""
        y, x = (axis.widths ** (2 * derivative - 2) for axis in self.axes)
        ones = np.full(self.weights.shape, weight / 9)
        return self.quadrature.matrix(
            [((derivative, 0),) * 2 + (ones * y[:, None],), ((0, derivative),) * 2 + (ones * x,)]
        )

    def _factor(self, valid: np.ndarray) -> Factor:
        return Factor(
            self.at_data.matrix((order, order, valid.astype(float)) for order in ORDERS[:2]), *self._smoothing
        )

    def _project(self, factor: Factor, velocity: np.ndarray, valid: np.ndarray) -> np.ndarray:
        u, v = np.where(valid, velocity, 0)
        return factor.solve(self.at_data.moments(u, (1, 0)) - self.at_data.moments(v, (0, 1)))

    def velocity(self, psi: np.ndarray) -> np.ndarray:
        """At the measured points."""
        return np.array([self.at_data.values(psi, (1, 0)), -self.at_data.values(psi, (0, 1))])

    def state(self, psi: np.ndarray) -> np.ndarray:
        """The derivatives `ORDERS` at the quadrature points."""
        return np.array([self.quadrature.values(psi, order) for order in ORDERS])

    def _fit_frame(self, index: int) -> np.ndarray:
        measured = self.data[index]
        valid = present = np.isfinite(measured[0])
        for attempt in range(5):
            factor = self.factor if (valid == self._usual).all() else self._factor(valid)
            psi = self._project(factor, measured, valid)
            fitted = self.velocity(psi)
            rest = measured - fitted
            misses, spread = np.hypot(*rest), fitted[:, valid].var(axis=1).mean()
            # The floor spares clean data, whose sharpest features the spline misses by more than the rest.
            limit = 4.5 * np.median(misses[valid]) + 0.02 * np.sqrt(spread)
            agreeing = present & (misses <= limit)
            if (
                attempt == 4
                or (agreeing == valid).all()
                or (attempt and not (valid & ~agreeing).any() and (agreeing & ~valid).sum() < 0.02 * valid.sum())
            ):
                break
            # Wild vectors drag the first fit along, so their neighbours judge them first.
            valid = present & ~self._unlike_neighbours(measured, present) if attempt == 0 else agreeing
        self.psi[index], self.twin[index] = psi, self._project(factor, np.array([-rest[1], rest[0]]), valid)
        self.outliers += int((present & ~valid).sum())
        return np.array([2 * valid.sum(), (misses[valid] ** 2).sum(), 2 * valid.sum() * spread])

    @cached_property
    def covered(self) -> np.ndarray:
        """The measured points that lie outside holes and bodies."""
        return self._usual | ~self.data.void(self.data.y, self.data.x) if self.data.gridded else self._usual

    @cached_property
    def _neighbours(self) -> np.ndarray:
        data = self.data
        points = np.indices(data[0][0].shape).reshape(2, -1).T if data.gridded else np.column_stack([data.y, data.x])
        return point_tree(points).query(points, k=9)[1][:, 1:]

    def _unlike_neighbours(self, measured: np.ndarray, present: np.ndarray) -> np.ndarray:
        """The normalised median test of Westerweel and Scarano (2005)."""
        values, rows = measured.reshape(2, -1), np.arange(present.size)
        count = present.ravel()[self._neighbours].sum(axis=1)

        def median(around: np.ndarray) -> np.ndarray:
            ordered = np.sort(around)
            return (ordered[:, rows, (count - 1) // 2] + ordered[:, rows, count // 2]) / 2

        around = values[:, self._neighbours]
        centre = median(around)
        scatter = np.hypot(*median(abs(around - centre[..., None])))
        return (np.hypot(*(values - centre)) > 4 * (scatter + np.nanmedian(scatter))).reshape(present.shape)
