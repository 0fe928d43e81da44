import firedrake as fd
import flows
import numpy as np
import pytest
from scipy.stats import spearmanr

import pmpg_ufl as pm


def cell_errors(u, exact):
    cell = fd.TestFunction(fd.FunctionSpace(u.function_space().mesh(), "DQ", 0))
    return np.sqrt(fd.assemble(fd.inner(u - exact, u - exact) * cell * fd.dx(degree=13)).dat.data_ro)


def judge(solvers_and_exacts):
    """The last mesh's rank correlation, the indicator's order less the error's, and the last ratio of the two."""
    pairs = [(s.error_indicator().dat.data_ro, cell_errors(s.problem.u, exact)) for s, exact in solvers_and_exacts]
    estimates, errors = np.array([[np.linalg.norm(values) for values in pair] for pair in pairs]).T
    return spearmanr(*pairs[-1]).statistic, flows.slope([2, 1], estimates / errors), estimates[-1] / errors[-1]


@pytest.mark.parametrize(("degree", "sizes"), [(2, (16, 32)), (3, (8, 16)), (4, (8, 16))])
def test_the_indicator_on_kovasznay(degree, sizes):
    problems = [flows.kovasznay(flows.kovasznay_mesh(n), degree) for n in sizes]
    correlation, drift, ratio = judge([(flows.steady(problem), exact) for problem, exact, _ in problems])
    assert correlation >= 0.9 and abs(drift) < 0.3 and 1 / 3 < ratio < 3


@pytest.mark.slow
def test_the_indicator_on_a_forced_flow_with_drag_in_curved_cells():
    def case(size):
        mesh = pm.polygon_mesh(
            [(-1, -1), (1, -1), (1, 1), (-1, 1)], ["edge"] * 4, size, {"hole": pm.Circle((0.2, 0), 0.3)}
        )
        V, u = flows.velocity(mesh)
        x, y = fd.SpatialCoordinate(mesh)
        psi, nu = fd.exp(-3 * ((x + 0.4) ** 2 + 2 * (y - 0.3) ** 2)), 0.2 + 0.1 * x
        exact = fd.as_vector([psi.dx(1), -psi.dx(0)])
        force = fd.dot(fd.grad(exact), exact) - fd.div(2 * nu * fd.sym(fd.grad(exact))) + 30 * exact + fd.grad(x * y)
        problem = pm.FlowProblem(u, nu, fd.DirichletBC(V, exact, "on_boundary"), force)
        problem.add_term("drag", lambda v: 15 * fd.inner(v, v) * problem.dx)
        return flows.steady(problem), exact

    correlation, drift, ratio = judge([case(0.12), case(0.06)])
    assert correlation >= 0.9 and abs(drift) < 0.3 and 1 / 3 < ratio < 3


def test_the_indicator_in_an_unsteady_run():
    def case(n):
        V, u = flows.velocity(flows.kovasznay_mesh(n))
        t, (x, y) = fd.Constant(0.0), fd.SpatialCoordinate(V.mesh())
        # Taylor's vortex, in a stream.
        age = 0.1 + 0.2 * t
        psi = 0.02 / age * fd.exp(-((x - 0.4 - t) ** 2 + (y - 0.5) ** 2) / age)
        exact = fd.as_vector([1 + psi.dx(1), -psi.dx(0)])
        problem = pm.FlowProblem(u.interpolate(exact), 0.05, fd.DirichletBC(V, exact, "on_boundary"), t=t)
        solver = pm.TimeStepper(problem, 0.002, 3)
        solver.run(0.1)
        return solver, exact

    correlation, drift, ratio = judge([case(16), case(32)])
    assert correlation >= 0.9 and abs(drift) < 0.3 and 1 / 3 < ratio < 3


def test_poiseuille_has_no_error_and_a_known_functional():
    problem, exact = flows.poiseuille()
    solver = flows.steady(problem)
    assert solver.error_indicator().dat.data_ro.max() < 1e-13
    assert pm.functional_value(solver) == pytest.approx(5 * 1.2**2 / 2)
    assert pm.functional_density(solver).dat.data_ro == pytest.approx(1.2**2 / 2)
    assert abs(pm.functional_gap(solver, exact).total) < 1e-10


def test_the_gap_adds_up():
    problem, exact, p = flows.kovasznay(flows.kovasznay_mesh(8))
    solver = flows.steady(problem)
    true = fd.assemble(fd.inner(fd.grad(p), fd.grad(p)) / 2 * fd.dx(degree=12))
    assert pm.functional_gap(solver, exact).total == pytest.approx(pm.functional_value(solver) - true, rel=1e-5)


@pytest.mark.parametrize("near", [0.03, 0.02, 0.013])
def test_the_error_bar_of_the_dfg_drag(near):
    estimate = pm.force_error(flows.steady(flows.dfg(near, 2, 0.2)), "cylinder")
    error = 5.57953523384 / 500 - estimate.value
    assert 1 / 3 < estimate.error_bar / abs(error) < 3 and abs(error - estimate.correction) < abs(error)


@pytest.mark.slow
@pytest.mark.parametrize("quadrilateral", [True, False])
def test_the_error_bar_of_a_wall_that_meets_the_inlet(quadrilateral):
    def developing(cells):
        mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
        V, (_, y) = pm.velocity_space(mesh), fd.SpatialCoordinate(mesh)
        bcs = [fd.DirichletBC(V, (fd.sin(fd.pi * y) ** 2, 0), 1), fd.DirichletBC(V, 0, (3, 4))]
        return flows.steady(pm.FlowProblem(fd.Function(V), 0.1, bcs))

    estimate = pm.force_error(developing(4), 3)
    error = developing(32).force(3)[0] - estimate.value
    assert 1 < estimate.error_bar / abs(error) < 3 and abs(error - estimate.correction) < abs(error) / 2


def test_forces_without_an_error_bar():
    with pytest.raises(pm.InputError, match="free constant"):
        pm.force_error(flows.steady(flows.cavity(4)), 3, (0, 1))
    with pytest.raises(pm.InputError, match="steady"):
        pm.force_error(flows.advanced(flows.gusty(), 1), "post")
