"""The paper's measures of error (§5), all built on J = ½ ∫ |R|² dx."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ..forms.formulation import Formulation
from ..forms.strong import cell_integrals, strong_residual
from ..solvers.base import FlowSolver
from ..solvers.result import Result, result_of
from ..support.errors import InputError
from ..support.fields import as_field
from ..support.parallel import total
from ..support.taping import untapeable


def _sum(values: fd.Function) -> float:
    return float(total(values.comm, values.dat.data_ro.sum()))


@contextmanager
def _solution(solver: FlowSolver | Result) -> Iterator[tuple[Formulation, fd.Function | None]]:
    """The equations and the acceleration of a result. Before its first solve, a steady solver has its guess."""
    if isinstance(solver, FlowSolver) and solver.steady and not solver.has_solution:
        yield solver.problem.formulation(), None
        return
    with (result := result_of(solver)).reinstated():
        yield result.flow, result.acceleration()


def _by_cell(flow: Formulation, acceleration: fd.Function | None) -> fd.Function:
    residual = strong_residual(flow, acceleration)
    return cell_integrals(flow, fd.inner(residual, residual) / 2)


@untapeable
def functional_value(solver: FlowSolver | Result) -> float:
    """Return the value J of the paper's functional, which tends to ½ ∫ |∇p|² dx as the mesh is refined.

    Parameters
    ----------
    solver
        A solver that has solved, or its result.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If nothing has been solved yet.

    Examples
    --------
    >>> print(f"{pm.functional_value(solver):.2f}")
    1.44
    """
    with _solution(solver) as (flow, acceleration):
        return _sum(_by_cell(flow, acceleration))


@untapeable
def functional_density(solver: FlowSolver | Result) -> fd.Function:
    """Return the paper's error indicator, which is the functional of each cell divided by the cell's area.

    It tends to ½ |∇p|² and not to zero, so `solver.error_indicator()` is the better measure of the error.

    Parameters
    ----------
    solver
        A solver that has solved, or its result.

    Returns
    -------
    firedrake.Function
        One value in each cell.

    Raises
    ------
    InputError
        If nothing has been solved yet.

    Examples
    --------
    >>> density = pm.functional_density(solver)
    >>> print(f"{density.dat.data_ro.max():.2f}")
    0.72
    """
    with _solution(solver) as (flow, acceleration):
        density = _by_cell(flow, acceleration)
        density.dat.data[:] /= cell_integrals(flow, 1).dat.data_ro
    density.rename("functional_density")
    return density


@dataclass(frozen=True)
class Gap:
    """The difference between the computed and the exact functional, from `functional_gap`.

    Below, R is the residual of the momentum equation without the pressure, and δR is its error.

    Attributes
    ----------
    cross : float
        The term ∫ R·δR dx, with the exact R.
    quadratic : float
        The term ½ ∫ |δR|² dx.
    cross_by_cell, quadratic_by_cell : firedrake.Function
        The same two terms in each cell.
    """

    cross: float
    quadratic: float
    cross_by_cell: fd.Function
    quadratic_by_cell: fd.Function

    def __repr__(self) -> str:
        return f"<Gap: {self.total:.4g}, of which {self.cross:.4g} is the cross term>"

    @property
    def total(self) -> float:
        """The sum of the two terms."""
        return self.cross + self.quadratic


@untapeable
def functional_gap(solver: FlowSolver | Result, exact: Any, exact_acceleration: Any = None) -> Gap:
    """Measure how far the functional of the computed flow is from that of the exact one.

    Parameters
    ----------
    solver
        A solver that has solved, or its result.
    exact
        The exact velocity, as a UFL expression.
    exact_acceleration
        Its derivative in time, which an unsteady flow needs.

    Returns
    -------
    Gap

    Raises
    ------
    InputError
        If nothing has been solved yet, or if an unsteady flow has no `exact_acceleration`.

    Examples
    --------
    >>> abs(pm.functional_gap(solver, parabola).total) < 1e-8
    True
    """
    if not solver.steady and exact_acceleration is None:
        raise InputError(
            "The gap of an unsteady flow needs exact_acceleration too. Give 0 if the exact flow is steady."
        )
    with _solution(solver) as (flow, acceleration):
        shape, mesh = (flow.dim,), flow.mesh
        rate = None if exact_acceleration is None else as_field("exact_acceleration", exact_acceleration, shape, mesh)
        true = ufl.replace(strong_residual(flow, rate), {flow.u: as_field("The exact velocity", exact, shape, mesh)})
        error = strong_residual(flow, acceleration) - true
        cross, quadratic = cell_integrals(flow, fd.inner(true, error)), cell_integrals(flow, fd.inner(error, error) / 2)
    return Gap(_sum(cross), _sum(quadratic), cross, quadratic)
