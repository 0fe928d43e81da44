"""The error of a force, from the residual weighted with an adjoint solution."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError, finite
from ..fields import function_of
from ..forms.constraints import GaussPoints
from ..forms.problem import FlowProblem
from ..forms.strong import cell_norms, strong_residual
from ..internals import bc_expression
from ..meshes.markers import Boundary, markers, nodes_on
from ..solvers.base import FlowSolver
from ..solvers.steady import SteadySolver
from ..taping import untapeable


@dataclass(frozen=True)
class ForceError:
    """The force along a direction is `value` ± `error_bar`, and `value` + `correction` is the better estimate."""

    value: float
    correction: float
    #: Each cell's share of the error, without its sign, as a DQ0 function.
    indicator: fd.Function

    @property
    def error_bar(self) -> float:
        # The margin covers the error that the richer space itself has.
        return 1.5 * abs(self.correction)


def _enriched(problem: FlowProblem) -> FlowProblem:
    """The same flow and velocity, one degree higher."""
    V = fd.VectorFunctionSpace(problem.mesh, "Q", problem.degree + 1)
    u = fd.Function(V).interpolate(problem.u)

    def lifted(expression: Any) -> Any:
        return (
            ufl.replace(expression, {problem.u: u})
            if isinstance(expression, (ufl.Form, ufl.core.expr.Expr))
            else expression
        )

    bcs = []
    for bc in problem.bcs:
        if isinstance(bc, fd.DirichletBC):
            data, component = bc_expression(bc), bc.function_space().component
            data = fd.Constant(1) * data if isinstance(data, fd.Function) else data
            bc = fd.DirichletBC(V if component is None else V.sub(component), data, bc.sub_domain)
        bcs.append(bc)
    rich = FlowProblem(u, lifted(problem.nu), bcs, lifted(problem.body_force), problem.t, stress=problem.stress)
    rich.convection, rich.eddy_viscosity = problem.convection, problem.eddy_viscosity

    def lifted_term(name: str, term: Any) -> Any:
        is_built_in = isinstance(getattr(term, "__self__", None), FlowProblem)
        return getattr(rich, name) if is_built_in else lambda v: lifted(term(v))

    rich.terms = {name: lifted_term(name, term) for name, term in problem.terms.items()}
    return rich


@untapeable
def force_error(solver: FlowSolver, boundary: Boundary, direction: Any = (1, 0)) -> ForceError:
    """Estimate the error of a steady force, on this mesh's own geometry. It costs one solve of the next degree."""
    problem = solver.problem
    problem.require_still("force_error")
    if not solver.steady:
        raise InputError("An error bar for a force needs a steady solution.")
    unit = np.array([finite("direction", x) for x in np.ravel(direction)])
    if unit.shape != (problem.dim,) or not unit.any():
        raise InputError(f"direction must be a vector with {problem.dim} components, not all zero.")
    unit /= np.linalg.norm(unit)
    where, value, pressure = markers(problem.mesh, boundary), float(solver.force(boundary) @ unit), solver.pressure()

    # The force is minus the residual, tested with any field that equals `unit` on that boundary.
    marked = fd.Function(problem.space)
    marked.dat.data_with_halos[nodes_on(problem.space, where)] = unit
    rich = _enriched(problem)
    held, V = rich.held, rich.space
    z = fd.Function(V).interpolate(marked)
    rich.u.dat.data[held.nodes] += held.mismatch(rich.u.dat.data_ro)
    q = SteadySolver(rich).solve_adjoint(z)

    def tested(flow: FlowProblem, test: fd.Function) -> float:
        return fd.assemble(fd.action(flow.residual(), test) - pressure * fd.div(test) * flow.dx)

    correction = tested(problem, marked) - tested(rich, z) + fd.assemble(q * fd.div(rich.u) * rich.dx)
    coarse_z, coarse_q = (
        fd.Function(problem.space).interpolate(z),
        fd.Function(GaussPoints().space(problem.space)).interpolate(q),
    )
    momentum = strong_residual(problem) + fd.grad(pressure)
    shares = cell_norms(problem, momentum) * cell_norms(problem, z - coarse_z)
    shares += cell_norms(problem, fd.div(problem.u)) * cell_norms(problem, q - coarse_q)
    return ForceError(value, float(correction), function_of(fd.FunctionSpace(problem.mesh, "DQ", 0), val=shares))
