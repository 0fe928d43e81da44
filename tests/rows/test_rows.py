import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def cells_with_divergence(u):
    """Plain Firedrake: how many cells have div u at a Gauss point, and the worst mass balance."""
    mesh = u.function_space().mesh()
    points = fd.Function(fd.FunctionSpace(mesh, "DQ", 1, variant="spectral")).interpolate(fd.div(u))
    balance = fd.assemble(fd.div(u) * fd.TestFunction(fd.FunctionSpace(mesh, "DQ", 0)) * fd.dx)
    return (np.abs(points.dat.data_ro).reshape(-1, 4).max(axis=1) > 1e-9).sum(), np.abs(balance.dat.data_ro).max()


def test_only_the_lid_corners_are_released():
    problem = flows.cavity(8)
    solver = flows.steady(problem)
    assert np.array([r.centre for r in solver.released]) == pytest.approx(np.array([[1, 15], [15, 15]]) / 16)
    assert all("jump" in r.reason for r in solver.released)
    count, balance = cells_with_divergence(problem.u)
    assert count == 2 and balance < 1e-13


def test_an_unstructured_mesh_with_smooth_data_keeps_every_row():
    problem, _, _ = flows.kovasznay(flows.kovasznay_mesh(8))
    assert flows.steady(problem).released == []
    assert cells_with_divergence(problem.u)[0] == 0


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("shake", [0, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1])
def test_smooth_data_on_almost_cartesian_grids(shake, degree):
    problem, exact, p = flows.kovasznay(flows.square(8, shake, 0.7), degree)
    solver = flows.steady(problem)
    assert flows.error(problem.u, exact) < 2 * flows.error(fd.Function(problem.space).interpolate(exact), exact)
    assert flows.error(solver.pressure(), p, up_to_constant=True) < 10 * flows.error(problem.u, exact)
    if shake < 1e-3:
        assert [r.reason for r in solver.released] == ["the rows are dependent"]


def test_a_jump_inside_one_expression():
    V, u = flows.velocity(flows.square(16))
    x, y = fd.SpatialCoordinate(V.mesh())
    lid = fd.conditional(fd.And(y > 1 - 1e-9, abs(x - 0.5) < 0.5 - 1e-9), 1, 0)
    flows.steady(pm.FlowProblem(u, 0.01, fd.DirichletBC(V, (lid, 0), "on_boundary")))
    assert flows.centreline(u).min() == pytest.approx(-0.2140, abs=0.0005)


def test_a_jump_that_appears_later():
    V, u = flows.velocity(flows.square(8, 1e-5))
    t = fd.Constant(0.0)
    bcs = [fd.DirichletBC(V, (fd.min_value(t, 1), 0), 4), fd.DirichletBC(V, 0, (1, 2, 3))]
    solver = pm.TimeStepper(pm.FlowProblem(u, 0.01, bcs, t=t), 0.05, order=1)
    solver.run(20)
    assert sum("jump" in r.reason for r in solver.released) == 2
    assert flows.centreline(u).min() == pytest.approx(-0.2140, abs=0.002)


def test_a_lid_that_wins_on_a_graded_grid_is_balanced():
    mesh = flows.square(16)
    mesh.coordinates.dat.data[:, 1] **= 1 + 0.2 * mesh.coordinates.dat.data[:, 0]
    V, u = flows.velocity(mesh)
    with pytest.warns(UserWarning, match="net inflow"):
        problem = pm.FlowProblem(u, 0.01, [fd.DirichletBC(V, 0, (1, 2, 3)), fd.DirichletBC(V, (1, 0), 4)])
    assert flows.steady(problem).max_divergence() < 1e-9
    assert pm.probe(u, (0, 1))[0] > 0.9


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_divergence_at_round_off_when_asked(preset):
    solver = pm.TimeStepper(flows.cavity(shake=0.1), 0.01, solver_parameters=preset, divergence_tolerance=0)
    solver.run(0.2, callback=lambda s: np.testing.assert_array_less(s.max_divergence(), 2e-13))
    assert solver.statistics.steps == 20


def test_very_stretched_cells():
    V, u = flows.velocity(fd.RectangleMesh(40, 4, 2000, 1, quadrilateral=True))
    y = fd.SpatialCoordinate(V.mesh())[1]
    exact = fd.as_vector([4 * y * (1 - y), 0])
    problem = pm.FlowProblem(u, 1.0, [fd.DirichletBC(V, exact, 1), fd.DirichletBC(V, 0, (3, 4))])
    solver = pm.TimeStepper(problem, 0.5, order=1)
    solver.run(20)
    assert flows.error(u, exact) < 1e-8
    assert solver.force(3)[0] == pytest.approx(8000, rel=1e-8)
