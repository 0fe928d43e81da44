"""Ways to impose incompressibility. Each gives a multiplier space, and rows −∫ q div v on it."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl


class Constraint:
    #: Whether every row belongs to one cell and samples div v at a point.
    pointwise = True

    def space(self, V: Any) -> Any:
        """The space of the multipliers."""
        raise NotImplementedError

    def integral(self, V: Any, q: Any, value: Any) -> ufl.Form:
        """∫ q `value`, by the rule that defines the rows."""
        raise NotImplementedError

    def pressure_space(self, V: Any) -> Any:
        return self.space(V)

    def pressure(self, V: Any, multipliers: fd.Function) -> fd.Function:
        return multipliers


@dataclass(frozen=True)
class GaussPoints(Constraint):
    """div v = 0 at the k×k Gauss points of each Q_k cell: the default."""

    def space(self, V: Any) -> Any:
        return fd.FunctionSpace(V.mesh(), "DQ", V.ufl_element().degree() - 1, variant="spectral")

    def integral(self, V: Any, q: Any, value: Any) -> ufl.Form:
        return q * value * fd.dx(domain=V.mesh(), degree=2 * V.ufl_element().degree() - 1)


@dataclass(frozen=True)
class TaylorHood(Constraint):
    """The classical mixed method: div v is orthogonal to continuous Q_(k−1)."""

    pointwise = False

    def space(self, V: Any) -> Any:
        return fd.FunctionSpace(V.mesh(), "Q", V.ufl_element().degree() - 1)

    def integral(self, V: Any, q: Any, value: Any) -> ufl.Form:
        return q * value * fd.dx(domain=V.mesh(), degree=2 * V.ufl_element().degree() + 1)
