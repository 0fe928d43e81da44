"""The error of a force, from the residual weighted with an adjoint solution."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..boundaries.dirichlet import DirichletData
from ..elements.cells import full_degree
from ..elements.spaces import broken_space, next_degree
from ..forms.constraints import GaussPoints
from ..forms.fluids import Fluid
from ..forms.formulation import Formulation
from ..forms.problem import FlowProblem
from ..forms.scalars.scalar import Influx, Scalar
from ..forms.scalars.transport import Transport
from ..forms.strong import cell_norms, pressure_residual
from ..meshes.markers import Boundary, markers, nodes_on
from ..solvers.base import FlowSolver
from ..solvers.result import Result, result_of
from ..solvers.steady import SteadySolver
from ..support.errors import InputError
from ..support.fields import function_of, unit_vector
from ..support.taping import untapeable


@dataclass(frozen=True)
class ForceError:
    """A force with the estimate of its error, from `force_error`.

    Attributes
    ----------
    value : float
        The computed force along the direction.
    correction : float
        The estimated error with its sign, so that `value + correction` is the better figure.
    indicator : firedrake.Function
        Each cell's share of the error, without its sign.
    """

    value: float
    correction: float
    indicator: fd.Function

    def __repr__(self) -> str:
        return f"<ForceError: {self.value:.6g} ± {self.error_bar:.2g}, with a correction of {self.correction:+.2g}>"

    @property
    def error_bar(self) -> float:
        # The margin covers the error that the richer space itself has.
        """The uncertainty of `value`, which is 1.5 times the size of the correction."""
        return 1.5 * abs(self.correction)


def _enriched(result: Result) -> FlowProblem:
    """The same flow and velocity, one degree higher."""
    flow = result.flow
    V = next_degree(flow.space)
    u, evaluations = fd.Function(V).interpolate(flow.u), iter(result.boundary_data)
    carried = list(flow.scalars) if flow.is_coupled else []
    fields = {own.T: fd.Function(fd.FunctionSpace(flow.mesh, "CG", full_degree(own.space) + 1)) for own in carried}

    def lifted(expression: Any) -> Any:
        return None if expression is None else ufl.replace(expression, fields | {flow.u: u})

    def condition(space: Any, data: DirichletData) -> fd.DirichletBC:
        component, value = data.space.component, next(evaluations).expression
        value = fd.Constant(1) * value if isinstance(value, fd.Function) else value
        return fd.DirichletBC(space if component is None else space.sub(component), value, data.sub_domain)

    def scalar(own: Transport) -> Scalar:
        T = fields[own.T].interpolate(own.T)
        given: list[Any] = [condition(T.function_space(), data) for data in own.conditions.data]
        given += [Influx(lifted(g), where) for g, where in own.conditions.influxes]
        return Scalar(T, lifted(own.diffusivity), given, lifted(own.source), own.roughness is not None)

    bcs = [*flow.conditions.slip_walls, *(condition(V, data) for data in flow.conditions.data)]
    nu = flow.nu if isinstance(flow.nu, Fluid) else lifted(flow.nu)
    force = lifted(flow.body_force)
    force = force if flow.drive is None else replace(flow.drive.given, other_force=force)
    rich = FlowProblem(
        u,
        nu,
        bcs,
        force,
        flow.t,
        stress=flow.stress,
        stabilisation=flow.stabilised,
        axisymmetric=flow.metric.axisymmetric,
        scalars=list(map(scalar, carried)),
    )
    rich.convection = None if flow.convection is None else lambda _: lifted(flow.convection)

    def raised(integral: ufl.Integral) -> ufl.Integral:
        """The problem's own rule suits its degree, so the richer one takes its own."""
        is_default = integral.metadata().items() >= flow.dx.metadata().items()
        return integral.reconstruct(metadata=integral.metadata() | rich.dx.metadata()) if is_default else integral

    def term(potential: ufl.Form) -> Any:
        return lambda v: ufl.replace(
            ufl.Form(list(map(raised, potential.integrals()))), fields | {flow.u: u, flow.v: v}
        )

    rich.terms = {name: term(potential) for name, potential in flow.potentials.items()}
    return rich


@untapeable
def force_error(solver: FlowSolver | Result, boundary: Boundary, direction: Any = (1, 0)) -> ForceError:
    """Estimate the error of a steady force, by a dual-weighted residual.

    It costs one solve with elements of the next degree. The mesh's own shape is taken as the true geometry.

    Parameters
    ----------
    solver
        A steady solver that has solved, or its result.
    boundary
        The boundary on which the force acts.
    direction
        The vector along which the force is measured.

    Returns
    -------
    ForceError

    Raises
    ------
    InputError
        If the flow is unsteady, the mesh moves, or the force depends on the free constant of the pressure.

    Examples
    --------
    >>> drag = pm.force_error(solver, "wall", direction=(1, 0))
    >>> print(f"{drag.value:.4f} ± {drag.error_bar:.4f}")
    2.4000 ± 0.0000
    """
    if not solver.steady:
        raise InputError("An error bar for a force needs a steady solution. Solve with pm.SteadySolver.")
    result = result_of(solver)
    if result.flow.motion is not None:
        raise InputError("force_error needs a mesh that does not move.")
    unit = unit_vector("direction", direction, result.flow.dim)
    if result.flow.metric.axisymmetric and unit[1:].any():
        raise InputError("The force on a body of revolution lies along the axis, so direction must be (1, 0).")
    with result.reinstated():
        return _weighted_residual(result, boundary, unit)


def _weighted_residual(result: Result, boundary: Boundary, unit: np.ndarray) -> ForceError:
    flow, value, pressure = result.flow, float(result.force(boundary) @ unit), result.pressure(smooth=False)
    # The force is minus the residual, tested with any field that equals `unit` on that boundary.
    marked, where = fd.Function(flow.space), markers(flow.mesh, boundary)
    marked.dat.data_with_halos[nodes_on(flow.space, where)] = unit
    rich = (problem := _enriched(result)).formulation()
    conditions, z = rich.conditions, fd.Function(rich.space).interpolate(marked)
    rich.u.dat.data[conditions.nodes] += conditions.mismatch(rich.u.dat.data_ro, conditions.values())
    q = (solver := SteadySolver(problem)).solve_adjoint(z)
    div = flow.metric.div

    def tested(equations: Formulation, test: fd.Function) -> float:
        return fd.assemble(fd.action(equations.residual(), test) - pressure * div(test) * equations.dx)

    if result.loads[where].split is None and not flow.is_coupled:
        correction = tested(flow, marked) - tested(rich, z) + fd.assemble(q * div(rich.u) * rich.dx)
    else:
        # The residual sees neither how the reactions at shared nodes are split nor the error of any scalars.
        solver.solve()
        correction = solver.force(boundary) @ unit - value
    coarse_z = fd.Function(flow.space).interpolate(z)
    coarse_q = fd.Function(GaussPoints().space(flow.space)).interpolate(q)
    shares = cell_norms(flow, pressure_residual(flow, pressure)) * cell_norms(flow, z - coarse_z)
    shares += cell_norms(flow, div(flow.u)) * cell_norms(flow, q - coarse_q)
    return ForceError(value, float(correction), function_of(broken_space(flow.mesh), val=shares))
