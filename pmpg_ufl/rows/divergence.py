"""The divergence rows C, with dependent moments released."""

import warnings
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_count
from ..elements.shapes import shape_of
from ..forms.constraints import Constraint, GaussPoints, TaylorHood
from ..meshes.parts import Means, Parts
from ..support.derived import derived, latest
from ..support.fields import function_of
from ..support.internals import kept_assembly
from ..support.parallel import largest, total
from ..support.sparse import local_matrix
from .moments import Moments, SimplexMoments
from .operators import PointRows, RowOperator, row_operators
from .recovery import Recovery
from .release import BoxSearch, ReleasedCells, Search
from .simplices import SimplexSearch


class Divergence:
    """Makes the `Rows` of one constraint under one set of conditions."""

    def __init__(self, conditions: NodalConditions, constraint: Constraint) -> None:
        V = conditions.space
        self.conditions, self.constraint, self.space = conditions, constraint, constraint.space(V)
        if isinstance(constraint, TaylorHood) and conditions.inner_walls:
            warnings.warn(
                "Taylor–Hood's pressure cannot jump across a wall inside the mesh, so fluid leaks through it. Cut "
                "the mesh along it with pm.slit_mesh, or use the default constraint.",
                stacklevel=2,
            )
        self._present_operator = row_operators(V, self.space, constraint, conditions.metric)
        self._assemble_weights = kept_assembly(
            constraint.integral(V, fd.TestFunction(self.space), 1, conditions.metric)
        )
        operator, weights = self._unreleased(conditions.shape)
        push = operator.transposed(np.ones_like(weights)).reshape(conditions.free.shape).copy()
        conditions.zero_constrained(push)
        threshold = 3e-9 * largest(conditions.comm, operator.lengths)
        # A continuous pressure joins the two sides of a wall.
        self.parts = conditions.parts if constraint.pointwise else Parts(V.mesh())
        pushes = total(conditions.comm, self.parts.indicators(V) @ (abs(push).max(axis=1) > threshold))
        #: The parts in which a uniform pressure has no effect, because they are closed.
        self.closed = np.flatnonzero(pushes == 0)
        self.floating = self.parts.indicators(self.space, self.closed)
        self.moments: Moments | None = None
        self._search: Search | None = None
        if isinstance(constraint, GaussPoints):
            is_simplex = shape_of(V.mesh()).is_simplex
            self.moments = (SimplexMoments if is_simplex else Moments)(self.space)
            self._search = (SimplexSearch if is_simplex else BoxSearch)(conditions, self.moments)
        self._none = ReleasedCells(conditions, np.zeros(cell_count(V.mesh()), int))

    def rows(self, values: np.ndarray, earlier: ReleasedCells | None = None) -> "Rows":
        """The rows on the present mesh, for these boundary values and after a run's `earlier` releases."""
        operator, weights = self._unreleased(self.conditions.shape)
        return self._rows(operator, weights, self._search(operator, values, earlier) if self._search else self._none)

    def stored_rows(self, reasons: np.ndarray) -> "Rows":
        """The rows with a checkpoint's releases, and any more that these conditions need."""
        operator, weights = self._unreleased(self.conditions.shape)
        return self._rows(operator, weights, self._search.completed(operator, reasons) if self._search else self._none)

    @cached_property
    def recovery(self) -> Recovery:
        return Recovery(self.conditions.space, self.constraint.pressure_space(self.conditions.space))

    @property
    def latest(self) -> "Rows":
        return latest(self._rows)

    @derived
    def _unreleased(self, shape: np.ndarray | None) -> tuple[RowOperator, np.ndarray]:
        return self._present_operator(), self._assemble_weights().ravel().copy()

    @derived
    def _rows(self, operator: RowOperator, weights: np.ndarray, released: ReleasedCells) -> "Rows":
        return Rows(self, operator, weights, released)

    @derived
    def enforced(self, released: ReleasedCells) -> PETSc.Mat:
        """The projection that takes the released moments out of the rows."""
        assert self.moments is not None
        part = self.moments.in_cells(released.parts, released.cells)
        return local_matrix(self.conditions.comm, scipy.sparse.eye_array(part.shape[0]) - part)


class Rows:
    """`divergence(u) / weights` is −div u at the enforced points, on one shape of the mesh. It never changes."""

    def __init__(self, source: Divergence, operator: RowOperator, weights: np.ndarray, released: ReleasedCells) -> None:
        self.unreleased, self.weights, self.released = operator, weights, released
        self._source, self.space, self.moments = source, source.space, source.moments
        #: For each closed part, 1 at its multipliers.
        self.floating = source.floating
        self._conditions, self._constraint, self.comm = source.conditions, source.constraint, source.conditions.comm
        self.volume, self.means = total(self.comm, weights.sum()), Means(self.comm, self.floating, weights)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        whole = self.unreleased.matrix
        return self._source.enforced(self.released).matMult(whole) if self.released.report else whole

    def divergence(self, u: np.ndarray) -> np.ndarray:
        """C u."""
        # The first pass leaves round-off of the released moments, which no solve could remove.
        return self.enforced_part(self.enforced_part(self.unreleased.times(u).copy()))

    def enforced_part(self, residuals: np.ndarray) -> np.ndarray:
        """Take the released moments out of the rows' residuals, in place."""
        if len(self.released.cells):
            residuals[self._released_nodes] -= residuals[self._released_nodes] @ self.released.parts.swapaxes(1, 2)
        return residuals

    def gradient(self, p: np.ndarray) -> np.ndarray:
        """Cᵀ p, flat, which the next call overwrites."""
        return self._transposed(self.unreleased.transposed, p)

    def _transposed(self, product: Callable[[np.ndarray], np.ndarray], p: np.ndarray) -> np.ndarray:
        if len(self.released.cells):
            self.remove_released(p := p.copy())
        return product(p)

    def boundary_gradient(self, p: np.ndarray) -> np.ndarray:
        """Cᵀ p at the constrained nodes."""
        return self._transposed(self._near_boundary, p).take(self._conditions.dofs)

    @cached_property
    def _near_boundary(self) -> Callable[[np.ndarray], np.ndarray]:
        if not isinstance(rows := self.unreleased, PointRows):
            return rows.transposed
        return rows.transposed.by(rows.transposed.assembly.near(self._conditions.cells))

    @cached_property
    def roundoff(self) -> np.ndarray:
        """The round-off in each row of C u, for a unit speed."""
        return 4 * np.finfo(float).eps * self.unreleased.lengths

    def locks(self) -> scipy.sparse.csr_array:
        """The local block that keeps the multipliers of released moments at zero."""
        if self.moments is None or not len(self.released.cells):
            return scipy.sparse.csr_array((len(self.weights),) * 2)
        return self.moments.in_cells(self.released.locks, self.released.cells)

    @cached_property
    def _released_nodes(self) -> np.ndarray:
        assert self.moments is not None
        return self.moments.cells[self.released.cells, None]

    def remove_released(self, p: np.ndarray) -> None:
        """Remove, in place, the multipliers of the released moments."""
        if self.moments is not None and len(self.released.cells):
            p[self._released_nodes] -= p[self._released_nodes] @ self.released.parts

    def normalise(self, p: np.ndarray) -> None:
        """Remove, in place, the parts of the multipliers that no row determines."""
        self.remove_released(p)
        self.means.remove(p)

    def pressure(self, multipliers: np.ndarray) -> fd.Function:
        """The multipliers as a field, without the chequered pattern that a jump in the data spreads through them."""
        field = function_of(self.space, multipliers)
        if self.moments is not None and self.released.at_jump:
            field.dat.data[self.moments.cells] -= multipliers[self.moments.cells] @ self.moments.mixed_part
            self.normalise(field.dat.data)
        pressure = self._constraint.pressure(self._conditions.space, field)
        pressure.rename("pressure")
        return pressure

    def pressure_transposed(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `normalise` followed by `pressure`."""
        weights = weights.copy()
        self.means.remove_transposed(weights)
        self.enforced_part(weights)
        if self.moments is not None and self.released.at_jump:
            weights[self.moments.cells] -= weights[self.moments.cells] @ self.moments.mixed_part.T
        return weights

    def smoothed(self, pressure: fd.Function) -> fd.Function:
        """A continuous field with the same space and means. The mesh must have the shape that these rows have."""
        if not self._constraint.pointwise:
            return pressure
        values = pressure.dat.data_ro
        change = self._source.recovery(values, self.weights) - values
        self._pressure_means.remove(change)
        return function_of(pressure.function_space(), values + change, "pressure")

    def smoothed_transposed(self, weights: np.ndarray) -> np.ndarray:
        if not self._constraint.pointwise:
            return weights
        self._pressure_means.remove_transposed(by_change := weights.copy())
        return weights - by_change + self._source.recovery.transposed(by_change, self.weights)

    @cached_property
    def _pressure_means(self) -> Means:
        V, source = self._conditions.space, self._source
        if (Q := self._constraint.pressure_space(V)) == self.space:
            return self.means
        weights = fd.assemble(GaussPoints().integral(V, fd.TestFunction(Q), 1, self._conditions.metric)).dat.data_ro
        return Means(self.comm, source.parts.indicators(Q, source.closed), weights)
