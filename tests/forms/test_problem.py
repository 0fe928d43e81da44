import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def channel():
    V, u = flows.velocity(fd.RectangleMesh(4, 8, 2, 1, quadrilateral=True), 3)
    ends = [fd.DirichletBC(V.sub(1), 0, (1, 2))]
    return V, u, fd.SpatialCoordinate(V.mesh())[1], [*ends, fd.DirichletBC(V, 0, (3, 4))]


def test_the_functional_is_least_at_the_solution():
    problem = flows.cavity(4)
    flows.steady(problem)
    other = flows.cavity(4, 1)
    flows.steady(other)
    direction = fd.Function(problem.space, val=other.u.dat.data_ro - problem.u.dat.data_ro)
    step = fd.Constant(0)
    form = problem.functional(problem.u + step * direction)
    low, middle, high = (step.assign(size) is step and fd.assemble(form) for size in (-0.1, 0, 0.1))
    assert middle < low and low - middle == pytest.approx(high - middle, rel=1e-7)


@pytest.mark.parametrize("march", [False, True])
def test_an_added_drag_gives_brinkman_flow(march):
    V, u, y, bcs = channel()
    problem = pm.FlowProblem(u, 1.0, bcs, body_force=(16, 0))
    solver = pm.TimeStepper(problem, 0.1, order=1) if march else pm.SteadySolver(problem)
    (solver.advance if march else solver.solve)()
    problem.add_term("drag", lambda v: 8 * fd.inner(v, v) * fd.dx)
    (solver.run_to_steady if march else solver.solve)()
    assert flows.error(u, fd.as_vector([1 - fd.cosh(4 * (y - 0.5)) / np.cosh(2), 0])) < 2e-5


def test_a_viscosity_that_varies_in_space():
    V, u, y, bcs = channel()
    problem = pm.FlowProblem(u, 1 + y, [*bcs, fd.DirichletBC(V, (1, 0), 4)])
    solver = flows.steady(problem)
    assert problem.stress == "symmetric"
    assert flows.error(u, fd.as_vector([fd.ln(1 + y) / np.log(2), 0])) < 1e-6
    assert solver.force(3)[0] == pytest.approx(2 / np.log(2), rel=1e-5)


def test_one_component_makes_a_symmetry_plane():
    V, u = flows.velocity(fd.RectangleMesh(4, 2, 2, 1, quadrilateral=True))
    exact = fd.as_vector([1 - fd.SpatialCoordinate(V.mesh())[1] ** 2, 0])
    bcs = [fd.DirichletBC(V, exact, 1), fd.DirichletBC(V.sub(1), 0, 3), fd.DirichletBC(V, 0, 4)]
    solver = flows.steady(pm.FlowProblem(u, 0.5, bcs))
    assert flows.error(u, exact) < 1e-12
    assert solver.force(3) == pytest.approx([0, -2], abs=1e-10)


def test_dirichlet_data_in_a_function_are_read_again():
    V, u = flows.velocity(flows.square(2))
    data = fd.Function(V)
    solver = pm.SteadySolver(pm.FlowProblem(u, 1.0, fd.DirichletBC(V, data, 1)))
    for speed in (1, 3):
        data.dat.data[:] = speed, 0
        solver.solve()
        assert u.dat.data_ro == pytest.approx(data.dat.data_ro, abs=1e-10)


def test_forces_on_the_parts_add_up_to_the_whole():
    solver = flows.steady(flows.cavity(8, shake=0.1))
    assert sum(solver.force(side) for side in (1, 2, 3, 4)) == pytest.approx(solver.force("on_boundary"), abs=1e-12)


def test_probe_keeps_the_shape_of_the_points():
    mesh = flows.square(3, 0.2)
    x, y = fd.SpatialCoordinate(mesh)
    u = flows.velocity(mesh)[1].interpolate(fd.as_vector([x * y, x - y]))
    assert pm.probe(u, (0.3, 1.0)) == pytest.approx([0.3, -0.7])
    assert pm.probe(u, [[(0, 0), (0.5, 0.2)]]) == pytest.approx(np.array([[(0, 0), (0.1, 0.3)]]))
    assert pm.probe(u, np.empty((0, 2))).shape == (0, 2)


def test_probe_agrees_with_firedrake_on_curved_cells():
    V, u = flows.velocity(flows.annulus(1, 3), 3)
    u.dat.data[:] = (generator := np.random.default_rng(0)).normal(size=u.dat.data.shape)
    radii, angles = generator.uniform(0.501, 0.999, 200), generator.uniform(0, 7, 200)
    points = (radii * [np.cos(angles), np.sin(angles)]).T
    assert pm.probe(u, points) == pytest.approx(fd.PointEvaluator(V.mesh(), points).evaluate(u), abs=1e-9)
