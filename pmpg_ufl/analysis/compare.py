"""One flow, solved with point rows and with Taylor–Hood."""

import time
from collections.abc import Sequence
from itertools import product
from typing import Any

import firedrake as fd

from ..forms.constraints import GaussPoints, TaylorHood
from ..forms.problem import FlowProblem
from ..meshes.markers import all_markers, boundary_names, markers
from ..solvers.steady import SteadySolver
from ..solvers.stepper import TimeStepper
from ..support.errors import InputError
from ..support.fields import as_field
from ..support.io.printing import Table
from ..support.taping import untapeable
from .fields import divergence_norm, l2_norm, mass_imbalance


class Comparison(Table):
    """A `Table` with the columns "PMPG" and "Taylor-Hood", from `compare`.

    Attributes
    ----------
    velocities, pressures : dict
        The `Function` of each method, under the name of its column.
    scalars : dict
        The list of each method's scalar fields.
    """

    def __init__(self, comm: Any) -> None:
        super().__init__(["", "PMPG", "Taylor-Hood"], comm=comm)
        self.velocities: dict[str, fd.Function] = {}
        self.pressures: dict[str, fd.Function] = {}
        self.scalars: dict[str, list[fd.Function]] = {}


@untapeable
def compare(
    problem: FlowProblem,
    exact: Any = None,
    forces: Sequence[str | int] | None = None,
    t_end: float | None = None,
    **solver_options: Any,
) -> Comparison:
    """Solve a problem both with point constraints and with Taylor–Hood elements, and tabulate the two.

    Both start from the present `u`, and the problem is left as it was. The times leave out the compilation of the
    forms.

    Parameters
    ----------
    problem
        The flow.
    exact
        The exact velocity in UFL, if it is known. The table then has the L2 error.
    forces
        The boundaries whose forces, and fluxes of any scalars, are listed. By default all of them are.
    t_end
        The time to run to. Without it the flow is steady.
    **solver_options
        These are passed to the `SteadySolver` or the `TimeStepper`.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        If the mesh moves.
    SolverError
        If one of the solves fails.

    Examples
    --------
    >>> both = pm.compare(problem, exact=parabola)
    >>> both["L2 error", "PMPG"] < 1e-10 and both["L2 error", "Taylor-Hood"] < 1e-10
    True
    """
    if not isinstance(problem, FlowProblem):
        raise InputError(f"compare takes a pm.FlowProblem, not a {type(problem).__name__}.")
    problem.require_still("compare")
    u, mesh, table = problem.u, problem.mesh, Comparison(problem.mesh.comm)
    exact = None if exact is None else as_field("The exact velocity", exact, (problem.dim,), mesh)
    if forces is None:
        forces = [boundary_names(mesh).get(marker, marker) for marker in all_markers(mesh)]
    boundaries = {name: markers(mesh, name) for name in ([forces] if isinstance(forces, (str, int)) else forces)}
    scalars, t_start = problem.formulation().scalars, float(problem.t)
    starts = [(field, field.copy(deepcopy=True)) for field in (u, *scalars.fields)]
    own = problem.formulation().constraint
    constraints = own if own.pointwise else GaussPoints(), TaylorHood()
    columns = []
    for method, constraint in zip(table.columns[1:], constraints, strict=True):
        try:
            solver: Any = (SteadySolver if t_end is None else TimeStepper)(
                problem.with_constraint(constraint), **solver_options
            )
            solver.compile()
            clock = time.perf_counter()
            solver.solve() if t_end is None else solver.run(t_end)
            figures = {"unknowns": solver.unknowns, "time (s)": max(mesh.comm.allgather(time.perf_counter() - clock))}
            if exact is not None:
                figures["L2 error"] = l2_norm(u - exact, u)
            figures |= {"L2 norm of div u": divergence_norm(u), "worst cell mass imbalance": mass_imbalance(u)}
            figures |= {f"force on {name}": solver.force(where) for name, where in boundaries.items()}
            for scalar, (name, where) in product(scalars, boundaries.items()):
                figures[f"flux of {scalar.name} through {name}"] = solver.flux(scalar.T, where)
            columns.append(figures)
            table.scalars[method] = [solver.result.scalar(field) for field in scalars.fields]
            table.velocities[method], table.pressures[method] = u.copy(deepcopy=True), solver.pressure()
        finally:
            for field, start in starts:
                field.assign(start)
            problem.t.assign(t_start)
    table.rows = [[name, value, columns[1][name]] for name, value in columns[0].items()]
    ours, theirs = table.velocities.values()
    table.rows.insert(2, ["L2 difference of velocities", *[l2_norm(ours - theirs, u)] * 2])
    return table
