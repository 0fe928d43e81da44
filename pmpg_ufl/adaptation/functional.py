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
    """J, which tends to ½ ∫ |∇p|² dx."""
    with _solution(solver) as (flow, acceleration):
        return _sum(_by_cell(flow, acceleration))


@untapeable
def functional_density(solver: FlowSolver | Result) -> fd.Function:
    """J_e / A_e in each cell. It tends to ½ |∇p|², not to zero."""
    with _solution(solver) as (flow, acceleration):
        density = _by_cell(flow, acceleration)
        density.dat.data[:] /= cell_integrals(flow, 1).dat.data_ro
    density.rename("functional_density")
    return density


@dataclass(frozen=True)
class Gap:
    """J − J_exact = `cross` + `quadratic`, with δR = R − R_exact. The last two hold the same by cell."""

    #: ∫ R_exact·δR
    cross: float
    #: ½ ∫ |δR|²
    quadratic: float
    cross_by_cell: fd.Function
    quadratic_by_cell: fd.Function

    @property
    def total(self) -> float:
        return self.cross + self.quadratic


@untapeable
def functional_gap(solver: FlowSolver | Result, exact: Any, exact_acceleration: Any = None) -> Gap:
    """How far J is from that of the `exact` velocity, a UFL expression. An unsteady one needs its acceleration too."""
    if not solver.steady and exact_acceleration is None:
        raise InputError("An unsteady flow's functional needs exact_acceleration too; give 0 if the flow is steady.")
    with _solution(solver) as (flow, acceleration):
        shape, mesh = (flow.dim,), flow.mesh
        rate = None if exact_acceleration is None else as_field("exact_acceleration", exact_acceleration, shape, mesh)
        true = ufl.replace(strong_residual(flow, rate), {flow.u: as_field("The exact velocity", exact, shape, mesh)})
        error = strong_residual(flow, acceleration) - true
        cross, quadratic = cell_integrals(flow, fd.inner(true, error)), cell_integrals(flow, fd.inner(error, error) / 2)
    return Gap(_sum(cross), _sum(quadratic), cross, quadratic)
