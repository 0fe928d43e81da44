"""A few dense terms or rows beside a sparse system, by the Sherman–Morrison–Woodbury formula."""

import numpy as np

from ..forms.drive import Drive
from ..support.errors import InputError
from ..support.parallel import top_speed, total
from ..support.sparse import Product
from .linear import LinearSolver


class LowRank:
    """Adds `left`ᵀ `right` to the matrix that `linear` holds now, at the cost of one solve for each row."""

    def __init__(self, linear: LinearSolver, left: np.ndarray, right: np.ndarray) -> None:
        self._linear, self._left, self._right, kkt = linear, left, right, linear.kkt
        self._sparse = Product(linear.matrix)
        self._u, self._p = np.zeros_like(left), np.zeros((len(left), len(kkt.rows.weights)))
        for load, u, p in zip(left, self._u, self._p, strict=True):
            linear.minimise(load, u.reshape(kkt.shape), p)
        self._small = np.eye(len(left)) - total(kkt.comm, right @ self._u.T)

    def times(self, x: np.ndarray) -> np.ndarray:
        """The dense terms' product."""
        return total(self._linear.kkt.comm, self._right @ x.reshape(-1)) @ self._left

    def correction(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the velocity and the multipliers lack, after the sparse matrix alone gave this `change` of the first."""
        weights = np.linalg.solve(self._small, total(self._linear.kkt.comm, self._right @ change.reshape(-1)))
        return (weights @ self._u).reshape(change.shape), weights @ self._p

    def _corrected(self, gradient: np.ndarray, u: np.ndarray, p: np.ndarray, share: float) -> np.ndarray:
        """One solve. Returns what the sparse matrix alone added to `u`."""
        before = u.copy()
        self._linear.minimise(gradient, u, p, share)
        du, dp = self.correction(change := u - before)
        u += du
        p += dp
        return change

    def minimise(self, gradient: np.ndarray, u: np.ndarray, p: np.ndarray, share: float = 0.0) -> None:
        """As `LinearSolver.minimise`, with the dense terms."""
        linear, rows, start = self._linear, self._linear.kkt.rows, u.copy()
        # A stiff term takes back most of the first change, but not its error.
        for _ in range(5 if share else 0):
            change = self._corrected(gradient, u, p, share)
            if top_speed(rows.comm, change) <= 2 * top_speed(rows.comm, step := u - start):
                return
            gradient, start = gradient.reshape(-1) + self._sparse(step) + self.times(step), u.copy()
        for _ in range(3):
            self._corrected(gradient, u, p, 0.0)
            if linear.is_divergence_free(rows, u):
                break
            gradient = -rows.gradient(p)


class Driven:
    """Adds the constraint on the mean velocity to a solver, at the cost of one solve."""

    def __init__(self, drive: Drive, linear: LinearSolver, dense: LowRank | None) -> None:
        self._drive, self._inner = drive, dense or linear
        #: What a unit force adds to the velocity and to the multipliers.
        self._u, self._p = np.zeros_like(drive.load), np.zeros_like(linear.kkt.rows.weights)
        self._inner.minimise(-drive.load, self._u, self._p)
        self._gain = drive.integral(self._u)
        if not abs(self._gain) * linear.kkt.stiffness > 1e-9 * drive.integral(drive.load):
            raise InputError("A pm.FlowRate cannot drive this flow, since walls block the way along its direction.")
        #: The force that the last solve added to that in its gradient.
        self.push = 0.0

    def hold(self, u: np.ndarray, p: np.ndarray, target: float) -> None:
        """Add, in place, the response to the force that gives `u` this integral."""
        self.push = (target - self._drive.integral(u)) / self._gain
        u += self.push * self._u
        p += self.push * self._p

    def minimise(self, gradient: np.ndarray, u: np.ndarray, p: np.ndarray, share: float = 0.0) -> None:
        """As `LinearSolver.minimise`, with the present mean velocity."""
        self._inner.minimise(gradient, u, p, share)
        self.hold(u, p, self._drive.target())
