"""The paper's measures of error (§5), all built on J = ½ ∫ |R|² dx."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ..errors import InputError
from ..fields import as_field
from ..forms.strong import cell_integrals, strong_residual
from ..parallel import total
from ..solvers.base import FlowSolver
from ..taping import untapeable


def _sum(values: fd.Function) -> float:
    return float(total(values.comm, values.dat.data_ro.sum()))


def _by_cell(solver: FlowSolver) -> fd.Function:
    residual = strong_residual(solver.problem, solver.acceleration())
    return cell_integrals(solver.problem, fd.inner(residual, residual) / 2)


@untapeable
def functional_value(solver: FlowSolver) -> float:
    """J, which tends to ½ ∫ |∇p|² dx."""
    return _sum(_by_cell(solver))


@untapeable
def functional_density(solver: FlowSolver) -> fd.Function:
    """J_e / A_e in each cell. It tends to ½ |∇p|², not to zero."""
    density = _by_cell(solver)
    density.dat.data[:] /= cell_integrals(solver.problem, 1).dat.data_ro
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
def functional_gap(solver: FlowSolver, exact: Any, exact_acceleration: Any = None) -> Gap:
    """How far J is from that of the `exact` velocity, a UFL expression. An unsteady one needs its acceleration too."""
    problem = solver.problem
    shape, mesh = (problem.dim,), problem.mesh
    if not solver.steady and exact_acceleration is None:
        raise InputError("An unsteady flow's functional needs exact_acceleration too; give 0 if the flow is steady.")
    rate = None if exact_acceleration is None else as_field("exact_acceleration", exact_acceleration, shape, mesh)
    true = ufl.replace(strong_residual(problem, rate), {problem.u: as_field("The exact velocity", exact, shape, mesh)})
    error = strong_residual(problem, solver.acceleration()) - true
    cross, quadratic = (
        cell_integrals(problem, fd.inner(true, error)),
        cell_integrals(problem, fd.inner(error, error) / 2),
    )
    return Gap(_sum(cross), _sum(quadratic), cross, quadratic)
