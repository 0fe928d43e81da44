import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


@pytest.mark.parametrize(("order", "substep"), [(1, False), (2, False), (3, False), (2, True), (3, True)])
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_automatic_steps_are_stable(degree, order, substep):
    """A diagonal stream is the worst case, and noise starts every wave that the mesh can hold."""
    V, u = flows.velocity(fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True), degree)
    u.dat.data[:] = 1 + 1e-8 * np.random.default_rng(0).normal(size=u.dat.data.shape)
    solver = pm.TimeStepper(pm.FlowProblem(u, 1e-2 if order == 1 else 1e-4), order=order, substep=substep)
    flows.advanced(solver, 300)
    assert np.abs(u.dat.data_ro - 1).max() < 3e-8
    assert solver.statistics.factorisations <= 6


@pytest.mark.parametrize("substep", [False, True])
@pytest.mark.parametrize("degree", [2, 4])
def test_automatic_steps_are_stable_on_skewed_cells(degree, substep):
    V, u = flows.velocity(flows.square(6, 0.35), degree)
    u.dat.data[:] = 1 + 1e-8 * np.random.default_rng(0).normal(size=u.dat.data.shape)
    problem = pm.FlowProblem(u, 1e-3, fd.DirichletBC(V, (1, 1), (1, 3)))
    flows.advanced(pm.TimeStepper(problem, order=3, substep=substep), 600)
    assert np.abs(u.dat.data_ro - 1).max() < 1e-8


@pytest.mark.parametrize("order", [2, 3])
def test_substeps_keep_the_order(order):
    steps, errors = [0.04, 0.02, 0.01], []
    for dt in steps:
        problem, exact, _ = flows.pulsing(flows.square(8))
        pm.TimeStepper(problem, dt, order, substep=True).run(1.6)
        errors.append(flows.error(problem.u, exact))
    assert flows.slope(steps, errors) > order - 0.25


def test_substeps_allow_steps_that_would_blow_up():
    def drift(**options):
        V, u = flows.velocity(fd.PeriodicRectangleMesh(16, 16, 2 * np.pi, 2 * np.pi, quadrilateral=True))
        t = fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(V.mesh()) - t * fd.Constant((1, 0.5))
        vortex = fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
        exact = fd.Constant((1, 0.5)) + 0.01 * fd.exp(-0.002 * t) * vortex
        solver = pm.TimeStepper(pm.FlowProblem(u.interpolate(exact), 1e-3, t=t), 0.5, 3, **options)
        solver.run(20)
        return solver, flows.error(u, exact) / flows.error(u, fd.Constant((1, 0.5)))

    solver, error = drift(substep=True)
    assert solver.cfl_number() > 1.9 and error < 0.03 and solver.statistics.factorisations <= 4
    A = solver.kkt.getNestSubMatrix(0, 0)
    assert A.isSymmetric(1e-13)
    with pytest.raises(pm.SolverError):
        drift()


def test_the_cell_cfl_number_lets_thin_wall_cells_be():
    steps = []
    for order in (1, 2):
        problem, exact = flows.poiseuille(4)
        mesh = problem.mesh
        mesh.coordinates.dat.data[:, 1] = 0.5 - 0.5 * np.cos(np.pi * mesh.coordinates.dat.data[:, 1] ** 2)
        problem = pm.FlowProblem(problem.u.interpolate(exact), 0.1, problem.bcs)
        steps.append(flows.advanced(pm.TimeStepper(problem, order=order), 3).dt)
    assert steps[1] > 10 * steps[0]


def test_new_numbers_compile_nothing(monkeypatch):
    def work(scale):
        problem = flows.cavity(3, 100 * scale, speed=scale, body_force=(0, scale))
        solver = pm.TimeStepper(problem, 0.01 * scale)
        solver.run(0.035)
        return solver.force(4), flows.steady(problem).force(3)

    work(1.0)
    monkeypatch.setattr(fd.tsfc_interface, "tsfc_compile_form", lambda *a, **k: pytest.fail("a form was compiled"))
    assert np.isfinite(work(np.random.default_rng().uniform(1.1, 2))).all()


def test_a_term_that_is_not_convex_is_reported():
    problem = flows.cavity(4)
    problem.add_term("push", lambda v: -1e4 * fd.inner(v, v) * fd.dx)
    with pytest.raises(pm.SolverError, match="convex"):
        pm.TimeStepper(problem, 0.01, order=1).advance()
