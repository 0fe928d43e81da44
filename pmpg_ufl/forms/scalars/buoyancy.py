"""The part of a force that depends on scalars: its hydrostatic pressure, and the frequency of its waves.

On curved or skewed cells the rows do not balance a large weight exactly, nor a stratified one. So the quadratic whose
gradient comes closest to the force is taken out of the pressure. Any other would give the same flow as the cells
shrink, so derivatives treat it as fixed.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from ...elements.cells import cell_nodes
from ...elements.spaces import broken_space
from ...meshes.geometry import cell_centres, cell_volumes, diameter, periodic_directions
from ...meshes.metric import Metric, in_plane
from ...support.derived import derived
from ...support.internals import sampler
from ...support.parallel import largest, total

#: The second degree is left out if it explains less than the first share of what the first leaves, and counts in full
#: from the second share on. Taking a potential out of other forces would put one into the multipliers.
STRATIFIED = 0.6, 0.9


def summands_with(force: Any, fields: list[fd.Function]) -> list[Any]:
    """Those that hold one of these fields."""
    if isinstance(force, ufl.classes.Sum):
        return [summand for operand in force.ufl_operands for summand in summands_with(operand, fields)]
    return [force] if set(fields) & set(extract_coefficients(force)) else []


def _at_centres(expression: Any, mesh: fd.MeshGeometry) -> Callable[[], np.ndarray]:
    space = broken_space(mesh, 0, expression.ufl_shape)
    interpolate = sampler(expression, space)
    cells = cell_nodes(space)[:, 0]
    return interpolate if (cells == np.arange(len(cells))).all() else lambda: interpolate().take(cells, axis=0)


class Buoyancy:
    """`pressure` has the `coefficients` that `fit` finds. It is zero at the `origin`, or else on average.

    `rule` gives the points and the weights of that average, on the mesh as it stands.
    """

    def __init__(
        self, force: Any, mesh: fd.MeshGeometry, metric: Metric, origin: fd.Constant, rule: Callable[[], Any] | None
    ) -> None:
        self._force, self._mesh, self._metric, self._origin, self._rule = force, mesh, metric, origin, rule
        # Along a periodic direction a force has no such potential.
        sizes, axes = np.linalg.eigh(periodic_directions(mesh))
        self._axes = axes.T[sizes < 0.5] / diameter(mesh)
        self._pairs = list(combinations_with_replacement(range(len(self._axes)), 2))
        self.coefficients = fd.Constant(np.zeros(1 + len(self._axes) + len(self._pairs)))
        level, *slopes = self.coefficients
        along = [fd.Constant(axis) for axis in self._axes]
        s = [fd.dot(axis, fd.SpatialCoordinate(mesh) - origin) for axis in along]
        gradients = along + [s[i] * along[j] + s[j] * along[i] for i, j in self._pairs]
        self.pressure = level + sum(c * monomial for c, monomial in zip(slopes, self._monomials(s), strict=True))
        self.gradient = sum(c * gradient for c, gradient in zip(slopes, gradients, strict=True))

    def size(self) -> float:
        """A bound on the pressure now."""
        return float(abs(self.coefficients.values()).sum())

    def _monomials(self, s: Any) -> list[Any]:
        return [*s, *(s[i] * s[j] for i, j in self._pairs)]

    @cached_property
    def _sample(self) -> Callable[[], np.ndarray]:
        return _at_centres(in_plane(self._force, self._mesh), self._mesh)

    @derived
    def _basis(self, shift: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The cells' weights, orthonormal gradients at their centres, and the map to `coefficients` from their own."""
        comm, centres, axes = self._mesh.comm, cell_centres(self._mesh), self._axes
        weights = np.sqrt(cell_volumes(self._mesh) * self._metric.weights(centres))[:, None]
        s = axes @ (centres - self._origin.values()).T
        gradients = [axis + 0 * centres for axis in axes]
        gradients += [np.outer(s[i], axes[j]) + np.outer(s[j], axes[i]) for i, j in self._pairs]
        basis = (weights * np.array(gradients)).reshape(len(gradients), centres.size)
        gram = total(comm, basis @ basis.T)
        # A mesh of one cell's height leaves some of them open.
        inverse = np.linalg.inv(np.linalg.cholesky(gram + 1e-14 * gram[0, 0] * np.eye(len(gram))))
        means = np.zeros(len(gram))
        if self._rule is not None:
            points, volumes = self._rule()
            monomials = self._monomials(axes @ (points - self._origin.values()).T)
            means = total(comm, np.array(monomials) @ volumes) / total(comm, volumes.sum())
        return weights.repeat(centres.shape[1]), inverse @ basis, np.vstack([-means, np.eye(len(gram))]) @ inverse.T

    def _parts(self, shift: np.ndarray | None) -> tuple[np.ndarray, float, np.ndarray]:
        """The fit in the orthonormal basis, the square of what is left of the force, and the map to `coefficients`."""
        (weights, basis, to_coefficients), comm, linear = self._basis(shift), self._mesh.comm, len(self._axes)
        force = self._sample().ravel() * weights
        parts, square = total(comm, basis @ force), total(comm, force @ force)
        first, second = parts[:linear], parts[linear:]
        square, explained = float(square - first @ first), float(second @ second)
        gate = (
            min(max((explained / square - STRATIFIED[0]) / (STRATIFIED[1] - STRATIFIED[0]), 0), 1) if square > 0 else 0
        )
        second *= gate**2 * (3 - 2 * gate)
        return parts, max(square - explained, 0), to_coefficients

    def fit(self, shift: np.ndarray | None) -> np.ndarray:
        """The coefficients for the present force."""
        parts, _, to_coefficients = self._parts(shift)
        return to_coefficients @ parts

    def is_outdated(self, shift: np.ndarray | None) -> bool:
        """Whether those explain it notably better than the ones in place."""
        parts, left, to_coefficients = self._parts(shift)
        change = np.linalg.solve(to_coefficients[1:], self.coefficients.values()[1:]) - parts
        return bool(change @ change > 1e-8 * left + 1e-24 * (parts @ parts))


def frequency_of(force: Any, fields: list[fd.Function]) -> Callable[[], float]:
    """A call that gives the largest √(Σ |∂f/∂T| |∇T|), which in a stratified fluid is the Brunt–Väisälä frequency."""
    if force is None or not (fields := [T for T in fields if T in extract_coefficients(force)]):
        return lambda: 0.0
    mesh, slopes = (
        fields[0].function_space().mesh(),
        [(expand_derivatives(fd.diff(force, T)), fd.grad(T)) for T in fields],
    )
    sample = _at_centres(sum(fd.sqrt(fd.dot(b, b) * fd.dot(g, g)) for b, g in slopes), mesh)
    return lambda: max(largest(mesh.comm, sample()), 0.0) ** 0.5
