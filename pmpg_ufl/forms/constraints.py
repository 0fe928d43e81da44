"""Ways to impose incompressibility. Each gives a multiplier space, and rows −∫ q div v on it."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

from ..elements.cells import degree_of, full_degree
from ..elements.shapes import gauss_rule, shape_of
from ..elements.spaces import on_pieces_of
from ..elements.traits import traits
from ..meshes.metric import CARTESIAN, Metric
from ..support.errors import InputError


class Constraint:
    #: Whether every row belongs to one cell and samples div v at a point.
    pointwise = True

    def simplified(self, V: Any) -> "Constraint":
        """The same rows in their plainest form."""
        return self

    def space(self, V: Any) -> Any:
        """The space of the multipliers."""
        raise NotImplementedError

    def rule(self, V: Any, least: int) -> ufl.Measure:
        """The rule that defines the rows. If it can, it has at least this degree."""
        raise NotImplementedError

    def integral(self, V: Any, q: Any, value: Any, metric: Metric = CARTESIAN) -> ufl.Form:
        """∫ q `value`, by that rule."""
        return q * value * metric.measure(self.rule(V, metric.mass_degree(V)))

    def pressure_space(self, V: Any) -> Any:
        return self.space(V)

    def pressure(self, V: Any, multipliers: fd.Function) -> fd.Function:
        return multipliers


@dataclass(frozen=True)
class GaussPoints(Constraint):
    """The default constraint, which sets the divergence to zero at the Gauss points of each cell.

    A quadrilateral of degree k has k × k such points, and a hexahedron k × k × k. On a triangle or a tetrahedron, or on
    each piece of a split one, the divergence is orthogonal to the polynomials of degree k − 1. Each cell conserves
    mass.

    Raises
    ------
    InputError
        The problem raises it if the velocity's space is not stable with it. Those of `velocity_space` all are.

    Examples
    --------
    >>> problem.constraint == pm.GaussPoints()
    True
    """

    def simplified(self, V: Any) -> Constraint:
        if (least := traits(V).stable_from) is None or degree_of(V) < least:
            raise InputError(
                f"On {shape_of(V.mesh()).plural}, the point constraints are not stable with this space of degree "
                f"{degree_of(V)}. Use Function(pm.velocity_space(mesh)), or keep the space and pass "
                "constraint=pm.TaylorHood()."
            )
        return self

    def space(self, V: Any) -> Any:
        return on_pieces_of(V, degree_of(V) - 1)

    def rule(self, V: Any, least: int) -> ufl.Measure:
        return fd.dx(domain=V.mesh(), degree=max(degree_of(V) + full_degree(V) - 1, least))


@dataclass(frozen=True)
class TaylorHood(Constraint):
    """The constraint of the classical mixed method, with a continuous pressure of one degree less than the velocity.

    It works with Lagrange elements of degree 2 or more on any cells. Mass is conserved in the whole domain, but not in
    each cell.

    Examples
    --------
    >>> classical = pm.SteadySolver(problem.with_constraint(pm.TaylorHood()))
    >>> print(f"{classical.solve().force('wall')[0]:.3f}")
    2.400
    """

    pointwise = False

    def space(self, V: Any) -> Any:
        return fd.FunctionSpace(V.mesh(), "CG", degree_of(V) - 1)

    def rule(self, V: Any, least: int) -> ufl.Measure:
        return fd.dx(domain=V.mesh(), degree=max(degree_of(V) + full_degree(V) + 1, least))


def _diagonal(s: float) -> list[tuple[float, float]]:
    return [(-s, -s), (-s, s), (s, -s), (s, s)]


def _axes(s: float) -> list[tuple[float, float]]:
    return [(-s, 0), (s, 0), (0, -s), (0, s)]


# The cross has the spacing that leaks least.
SCHEMES = {
    "gauss": _diagonal(3**-0.5),
    "diagonal": _diagonal(0.5),
    "cross": _axes(0.755),
    "gauss+centre": [*_diagonal(3**-0.5), (0, 0)],
    "gauss3-centre": _diagonal(0.6**0.5) + _axes(0.6**0.5),
}


def scheme_points(points: Any) -> np.ndarray:
    """The points of a named scheme, or the user's own, checked."""
    if isinstance(points, str):
        if points not in SCHEMES:
            raise InputError(f"There is no collocation scheme {points!r}. Choose from {list(SCHEMES)}, or give points.")
        points = SCHEMES[points]
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or not array.size or not (abs(array) <= 1).all():
        raise InputError("Collocation points must be a list of (ξ, η) pairs in the reference cell [−1, 1]².")
    if len(np.unique(array, axis=0)) < len(array):
        raise InputError("A collocation point is given twice.")
    return array


class Collocation(Constraint):
    """A constraint that sets the divergence to zero at points of your choice in each cell.

    It is for studies of the method, on quadrilaterals and hexahedra. Points other than the Gauss points do not conserve
    mass, and lose accuracy.

    Parameters
    ----------
    points
        The name of one of the paper's `SCHEMES`, or points in the reference cell [−1, 1]² or [−1, 1]³. Each stands for
        an equal share of its cell.

    Raises
    ------
    InputError
        If the name is unknown, or a point is repeated or lies outside the cell.

    Examples
    --------
    >>> problem.constraint = pm.Collocation("diagonal")
    >>> result = solver.solve()
    >>> print(solver.max_divergence() < 1e-9 < pm.divergence_norm(u))
    True
    """

    def __init__(self, points: Any) -> None:
        self.points = scheme_points(points)
        self.points.setflags(write=False)

    def __repr__(self) -> str:
        return f"Collocation({self.points.round(4).tolist()})"

    def simplified(self, V: Any) -> Constraint:
        if shape_of(V.mesh()).is_simplex:
            raise InputError("Collocation's points lie in a square or a cube, so it needs quadrilaterals or hexahedra.")
        if self.points.shape[1] != (dim := V.mesh().geometric_dimension):
            raise InputError(f"On this mesh each collocation point needs {dim} coordinates.")
        gauss = 2 * gauss_rule(degree_of(V), dim)[0] - 1
        if len(gauss) == len(self.points) and abs(gauss[:, None] - self.points).max(axis=2).min(axis=1).max() < 1e-12:
            return GaussPoints()
        return self

    def _rule(self, V: Any) -> QuadratureRule:
        cell, size = as_fiat_cell(V.mesh().ufl_cell()), len(self.points)
        rule = QuadratureRule(PointSet((self.points + 1) / 2), np.full(size, 1 / size), ref_el=cell)
        rule.ufl_signature = repr(rule)
        return rule

    def space(self, V: Any) -> Any:
        element = fd.FiniteElement("Quadrature", V.mesh().ufl_cell(), 0, quad_scheme=self._rule(V))
        return fd.FunctionSpace(V.mesh(), element)

    def rule(self, V: Any, least: int) -> ufl.Measure:
        return fd.dx(domain=V.mesh(), scheme=self._rule(V))

    def pressure_space(self, V: Any) -> Any:
        return GaussPoints().space(V)

    def pressure(self, V: Any, multipliers: fd.Function) -> fd.Function:
        """The polynomial in each cell that has the multipliers' moments."""
        Q = self.pressure_space(V)
        q = fd.TestFunction(Q)
        moments = fd.assemble(self.integral(V, multipliers, q)).dat.data_ro
        pressure = fd.Function(Q)
        pressure.dat.data_wo[:] = moments / fd.assemble(GaussPoints().integral(V, q, 1)).dat.data_ro
        return pressure
