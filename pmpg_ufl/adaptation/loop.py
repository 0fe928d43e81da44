"""Solve, estimate, remesh and transfer, until a tolerance or a budget of cells is met."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import cell_count, degree_of
from ..forms.problem import FlowProblem
from ..meshes.building.bisect import Bisection
from ..meshes.building.generate import Size, generate_mesh
from ..meshes.markers import Boundary
from ..solvers.base import FlowSolver
from ..solvers.running import listed_callbacks
from ..solvers.steady import SteadySolver
from ..solvers.stepper import TimeStepper
from ..support.errors import InputError, SolverError, count, finite, positive
from ..support.fields import function_of
from ..support.io.printing import Table
from ..support.parallel import largest, total
from ..support.taping import untapeable
from .functional import functional_density
from .goal import force_error
from .remesh import Geometry, SizeField, geometry_of, transfer
from .sizes import cell_sizes, equidistribute

#: The most that one cycle multiplies the number of cells by.
GROWTH = 1.7


@dataclass
class Adaptation:
    """The outcome of `adapt`.

    Attributes
    ----------
    solver : SteadySolver or TimeStepper
        The solver that holds the best solution.
    estimate : float
        The estimated error of that solution.
    history : Table
        One row for each cycle.
    converged : bool
        Whether the loop ended as asked, and not by a failure or short of its tolerance.
    message : str
        Why the loop ended.
    """

    solver: FlowSolver
    estimate: float
    history: Table
    converged: bool = False
    message: str = ""

    def __repr__(self) -> str:
        return f"<Adaptation: {len(self.history.rows)} cycle(s), {self.solver.unknowns:,} unknowns. {self.message}>"

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the best solution."""
        return self.solver.problem.mesh

    @property
    def u(self) -> fd.Function:
        """The velocity of the best solution."""
        return self.solver.problem.u


@dataclass(frozen=True)
class _Estimate:
    """The error is about `size`, falls like h to the power `order`, and a cell's share of it like h^`local_order`."""

    size: float
    indicator: fd.Function
    order: int
    local_order: float
    extra: tuple[float, ...] = ()


def _estimate(solver: FlowSolver, force: Boundary | None, direction: Any) -> _Estimate:
    degree, dim = solver.problem.degree, solver.problem.mesh.topological_dimension
    if force is not None:
        error = force_error(solver, force, direction)
        return _Estimate(error.error_bar, error.indicator, 2 * degree, 2 * degree + dim, (error.value,))
    indicator = solver.error_indicator()
    return _Estimate(
        math.sqrt(total(solver.comm, (indicator.dat.data_ro**2).sum())), indicator, degree + 1, degree + 1 + dim / 2
    )


def _sizes(solver: FlowSolver, estimate: _Estimate, by_density: bool) -> fd.Function:
    """Relative sizes that would give each cell the same share of the error."""
    if by_density:
        return equidistribute(functional_density(solver))
    shares = estimate.indicator.dat.data_ro
    ratios = np.maximum(shares / (largest(solver.comm, shares) or 1), 1e-30) ** (1 / estimate.local_order)
    # In terms of the ratio that would keep the number of cells.
    dim = solver.problem.mesh.topological_dimension
    ratios /= (total(solver.comm, (ratios**dim).sum()) / total(solver.comm, len(ratios))) ** (1 / dim)
    return function_of(
        estimate.indicator.function_space(), val=cell_sizes(solver.problem.mesh) / np.clip(ratios, 0.4, 4)
    )


def _cells(mesh: fd.MeshGeometry) -> int:
    return total(mesh.comm, cell_count(mesh))


def _next_mesh(
    field: SizeField, geometry: Geometry | Bisection, degree: int, target: float, budget: float
) -> fd.MeshGeometry:
    """Gmsh only roughly keeps to a size field, so a mesh that misses the count or is tangled is tried again."""
    aim, failure, best = target, InputError(f"No mesh of this domain has as few as {budget:g} cells."), None
    for _ in range(5):
        try:
            mesh = field.mesh_of(geometry, degree, field.scale_for(aim))
        except InputError as error:
            failure, aim = error, 1.06 * aim
            continue
        if (made := _cells(mesh)) <= budget:
            best = mesh
            if abs(made / target - 1) < 0.15:
                break
        aim *= target / made * (0.97 if made > budget else 1)
    if best is None:
        raise failure
    return best


@untapeable
def adapt(
    build: Callable[[fd.MeshGeometry], FlowProblem],
    domain: fd.MeshGeometry | Geometry,
    tolerance: float | None = None,
    max_cells: int | None = None,
    force: Boundary | None = None,
    direction: Any = (1, 0),
    size: Size | None = None,
    degree: int = 2,
    t_end: float | None = None,
    cycles: int = 15,
    indicator: str = "residual",
    values: Mapping[str, Callable[[Any], float]] | None = None,
    callback: Any = None,
    quadrilateral: bool | None = None,
    **solver_options: Any,
) -> Adaptation:
    """Solve, estimate the error and remesh, until the error is small enough or the cells are used up.

    Parameters
    ----------
    build
        A function that takes a mesh and returns the `FlowProblem` on it.
    domain
        The first mesh, or a function that draws a Gmsh geometry, as `generate_mesh` takes.
    tolerance
        The estimate at which to stop. It is the L2 error of the velocity, or the error bar of the `force`.
    max_cells
        The largest number of cells. Give this, `tolerance`, or both.
    force, direction
        A boundary and a vector. The mesh is then refined for that force, which needs a steady flow.
    size, degree, quadrilateral
        How a geometry is first meshed, as in `generate_mesh`.
    t_end
        The time to run to. Without it the flow is steady.
    cycles
        The largest number of steady solves. With `t_end`, the run is cut into this many equal spans, with a new mesh
        after each.
    indicator
        "residual" refines by `error_indicator`, and "density" by the paper's `functional_density`.
    values
        Further columns for the history, each a name with a function of the solver.
    callback
        A function of the solver, or a list of them. It is called after each time step or steady solve.
    **solver_options
        These are passed to the `SteadySolver` or the `TimeStepper`.

    Returns
    -------
    Adaptation
        If a later cycle fails, or the tolerance is out of reach, it holds the best solution so far, and there is a
        warning.

    Raises
    ------
    InputError
        If the arguments contradict each other, or the mesh is of a kind that cannot be remeshed.
    SolverError
        If the solve on the first mesh fails.

    Examples
    --------
    >>> def build(mesh):
    ...     V = pm.velocity_space(mesh)
    ...     bcs = [pm.Inflow("inlet", 1.0, "plug"), DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
    ...     return pm.FlowProblem(Function(V), 0.1, bcs)
    >>> adapted = pm.adapt(build, mesh, max_cells=80)
    >>> adapted.mesh.num_cells() <= 80
    True
    """
    if tolerance is None and max_cells is None:
        raise InputError("adapt needs a tolerance, max_cells, or both.")
    if indicator not in ("residual", "density"):
        raise InputError(f"indicator must be 'residual' or 'density', not {indicator!r}.")
    if force is not None and t_end is not None:
        raise InputError("Refining for a force needs a steady flow. Leave out t_end, or leave out force.")
    t_end, callbacks = None if t_end is None else finite("t_end", t_end), listed_callbacks(callback)
    aim = 0.0 if tolerance is None else positive("tolerance", tolerance)
    budget, cycles = math.inf if max_cells is None else count("max_cells", max_cells), count("cycles", cycles)
    geometry: Geometry | Bisection
    if isinstance(domain, fd.MeshGeometry):
        if quadrilateral is not None:
            raise InputError(
                "quadrilateral applies only when the domain is a geometry. A mesh keeps its kind of cells."
            )
        mesh, geometry, degree = domain, geometry_of(domain), degree_of(domain.coordinates)
    elif callable(domain):
        mesh, geometry = generate_mesh(domain, size, degree, quadrilateral=quadrilateral), domain
    else:
        raise InputError("domain must be a mesh, or a function that draws a Gmsh geometry. Read a file with read_mesh.")

    def problem_on(mesh: fd.MeshGeometry) -> FlowProblem:
        problem = build(mesh)
        if not isinstance(problem, FlowProblem) or problem.mesh is not mesh:
            raise InputError("build(mesh) must return a pm.FlowProblem on the mesh that it is given.")
        problem.require_still("adapt")
        return problem

    def solved(problem: FlowProblem, cycle: int) -> FlowSolver:
        if t_end is None:
            (steady := SteadySolver(problem, **solver_options)).solve()
            for call in callbacks:
                call(steady)
            return steady
        stepper = TimeStepper(problem, **solver_options)
        stepper.run(t_end - (t_end - t_start) * (cycles - 1 - cycle) / cycles, callbacks)
        return stepper

    problem, values = problem_on(mesh), dict(values or {})
    t_start = float(problem.t)
    columns = ["cycle", "cells", "unknowns", "t", "estimate", *["force"] * (force is not None), *values]
    history = Table(columns, comm=mesh.comm)
    solver, result, final = solved(problem, 0), None, False
    for cycle in range(cycles):
        estimate, cells = _estimate(solver, force, direction), _cells(solver.problem.mesh)
        figures = [value(solver) for value in values.values()]
        history.add(cycle, cells, solver.unknowns, solver.time, estimate.size, *estimate.extra, *figures)
        # A steady solution beats the last only if it is better, or is the first within the budget.
        if result is None or t_end is not None or estimate.size < result.estimate or _cells(result.mesh) > budget:
            result = Adaptation(solver, estimate.size, history)
        if cycle == cycles - 1 or (t_end is None and (final or (estimate.size <= aim and cells <= budget))):
            break
        needed = (1.25 * estimate.size / aim) ** (mesh.topological_dimension / estimate.order) if aim else math.inf
        target = min(cells * float(np.clip(needed, 1.15 if t_end is None else 0.6, GROWTH)), 0.95 * budget)
        final = target == 0.95 * budget and cells >= 0.8 * budget
        try:
            field = SizeField(_sizes(solver, estimate, indicator == "density"))
            problem = problem_on(_next_mesh(field, geometry, degree, target, budget))
            transfer(solver.problem, problem)
            solver = solved(problem, cycle + 1)
        except (InputError, SolverError) as error:
            result.solver.problem.t.assign(history.rows[-1][3])
            return _ended(result, False, f"Cycle {cycle + 1} failed: {error}")

    assert result is not None
    if _cells(result.mesh) > budget:
        return _ended(result, False, f"No mesh was within max_cells = {max_cells}.")
    if not aim:
        return _ended(
            result, True, f"The budget of {max_cells} cells is used." if final else f"{cycles} cycles are done."
        )
    if result.estimate <= aim:
        return _ended(result, True, f"The tolerance of {aim:g} is met.")
    limit = f"max_cells = {max_cells}" if final else f"{cycles} cycles"
    return _ended(result, False, f"The tolerance of {aim:g} was not reached within {limit}.")


def _ended(result: Adaptation, converged: bool, message: str) -> Adaptation:
    result.converged = converged
    result.message = (
        f"{message} The solution kept has {_cells(result.mesh)} cells and an estimate of {result.estimate:.3g}."
    )
    if not converged and result.mesh.comm.rank == 0:
        warnings.warn(result.message, stacklevel=3)
    return result
