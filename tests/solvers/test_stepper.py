import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


@pytest.mark.parametrize(("ny", "order"), [(4, 1), (8, 1), (16, 1), (4, 2), (4, 3)])
def test_poiseuille_from_rest(ny, order):
    problem, exact = flows.poiseuille(ny)
    solver = pm.TimeStepper(problem, order=order)
    solver.run_to_steady(1e-12)
    assert flows.error(problem.u, exact) < 1e-11
    # The shear is 0.6 and the pressure 1.2 (5 - x).
    assert solver.force(3) == pytest.approx([3, -15], abs=1e-9)
    assert solver.force(4) == pytest.approx([3, 15], abs=1e-9)
    assert solver.force(1) == pytest.approx([-6, 0], abs=1e-9)
    assert solver.force(2) == pytest.approx([0, 0], abs=1e-9)


def test_order_one_is_the_papers_step():
    problem, inflow = flows.poiseuille(4)
    V, mesh, dt = problem.space, problem.mesh, 0.02
    W = V * fd.FunctionSpace(mesh, "DQ", 1)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    old, new = fd.Function(V), fd.Function(W)
    F = (fd.inner(u - old + dt * fd.dot(fd.grad(old), old), v) + 0.1 * dt * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx(
        degree=5
    )
    F -= dt * (p * fd.div(v) + q * fd.div(u)) * fd.dx
    bcs = [fd.DirichletBC(W.sub(0), inflow, 1), fd.DirichletBC(W.sub(0), 0, (3, 4))]
    solver = pm.TimeStepper(problem, dt, order=1)
    for _ in range(3):
        fd.solve(fd.lhs(F) == fd.rhs(F), new, bcs=bcs)
        old.assign(new.sub(0))
        solver.advance()
        assert flows.error(problem.u, old) < 1e-10
        assert flows.error(solver.pressure(smooth=False), new.sub(1)) < 1e-8


def test_the_papers_step_rule():
    problem = flows.cavity(8)
    solver = pm.TimeStepper(problem, order=1)
    solver.advance()
    assert solver.dt == pytest.approx(0.25 / 8) and solver.cfl_number() == pytest.approx(0.25)
    for speed, dt, factorisations in ((1.05, 0.25 / 8, 1), (1.25, 0.25 / 8 / 1.25, 2)):
        problem.bcs[0].set_value(fd.Constant((speed, 0)))
        solver.advance()
        solver.advance()
        assert solver.dt == pytest.approx(dt) and solver.statistics.factorisations == factorisations
    capped = pm.TimeStepper(flows.cavity(8), order=1, dt_max=0.01)
    capped.advance()
    assert capped.dt == 0.01


@pytest.mark.parametrize("pattern", [[1], [1, 2], [1, 1.7, 0.6, 0.7]], ids=str)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_time_order_with_moving_data(order, pattern):
    counts, errors, pressures = [32, 64, 128], [], []
    for count in counts:
        problem, exact, p = flows.pulsing(flows.square(3))
        dt = fd.Constant(1.0)
        solver = pm.TimeStepper(problem, dt, order)
        for size in np.resize(pattern, count):
            dt.assign(0.4 * size / np.mean(pattern) / count)
            solver.advance()
        assert float(problem.t) == pytest.approx(0.4)
        errors.append(flows.error(problem.u, exact))
        pressures.append(flows.error(solver.pressure(), p, up_to_constant=True))
    assert -flows.slope(counts, errors) > order - 0.1
    assert -flows.slope(counts, pressures) > order - 0.1


@pytest.mark.parametrize("order", [2, 3])
def test_the_first_step_has_the_full_order(order):
    steps, errors, pressures = [0.02, 0.01, 0.005], [], []
    for dt in steps:
        problem, exact, p = flows.pulsing(flows.square(3))
        solver = pm.TimeStepper(problem, dt, order)
        solver.advance()
        errors.append(flows.error(problem.u, exact))
        pressures.append(flows.error(solver.pressure(), p, up_to_constant=True))
    assert flows.slope(steps, errors) > order + 0.8
    assert flows.slope(steps, pressures) > order - 0.1


def test_an_impulsive_start_keeps_the_order():
    ends = []
    for count in (20, 40, 80, 640):
        problem, _ = flows.poiseuille(2)
        pm.TimeStepper(problem, 0.2 / count, order=3).run(0.2)
        ends.append(problem.u.dat.data_ro.copy())
    assert flows.slope([4, 2, 1], [np.abs(end - ends[-1]).max() for end in ends[:-1]]) > 2.8


@pytest.mark.parametrize(("order", "dt"), [(1, 0.03), (1, 0.1), (2, 0.04), (3, None)])
def test_the_steady_state_does_not_depend_on_the_step(order, dt):
    marched, solved = flows.cavity(6, 20), flows.cavity(6, 20)
    stepper = pm.TimeStepper(marched, dt, order)
    stepper.run_to_steady(1e-11)
    solver = flows.steady(solved)
    assert marched.u.dat.data_ro == pytest.approx(solved.u.dat.data_ro, abs=1e-10)
    assert stepper.force(4) == pytest.approx(solver.force(4), abs=1e-9)


@pytest.mark.parametrize("dt", [None, 0.03, 0.0999999])
def test_runs_end_exactly(dt):
    problem, exact, _ = flows.pulsing(flows.square(3))
    solver = pm.TimeStepper(problem, dt, order=3)
    for end in (1e-7, 0.1, 0.1, 0.2 + 1e-9, 0.3):
        solver.run(end)
        assert float(problem.t) == end
    assert flows.error(problem.u, exact) < 2e-3


def test_even_runs_keep_one_factorisation():
    solver = pm.TimeStepper(flows.cavity(4), 0.01, order=1)
    for end in np.arange(1, 8) * 0.1:
        solver.run(end)
    assert (solver.statistics.steps, solver.statistics.factorisations) == (70, 1)


@pytest.mark.parametrize("order", [2, 3])
def test_automatic_steps_resolve_a_slow_oscillating_flow(order):
    """The CFL condition alone would allow steps longer than the period."""
    V, u = flows.velocity(fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True))
    t = fd.Constant(0.0)
    solver = pm.TimeStepper(pm.FlowProblem(u, 1e-4, body_force=(1e-3 * fd.sin(5 * t), 0), t=t), order=order)
    solver.run(3.0)
    assert u.dat.data_ro[:, 0] == pytest.approx(2e-4 * (1 - np.cos(15)), rel=0.02)


def test_automatic_steps_pass_a_jump_in_time():
    V, u = flows.velocity(fd.RectangleMesh(6, 3, 2, 1, quadrilateral=True))
    t, y = fd.Constant(0.0), fd.SpatialCoordinate(V.mesh())[1]
    exact = fd.as_vector([4 * y * (1 - y), 0])
    bcs = [fd.DirichletBC(V, fd.conditional(t > 0.5, 1, 0) * exact, 1), fd.DirichletBC(V, 0, (3, 4))]
    pm.TimeStepper(pm.FlowProblem(u, 0.2, bcs, t=t)).run(4.0)
    assert flows.error(u, exact) < 1e-6


def test_a_viscosity_that_changes_in_time():
    V, u = flows.velocity(fd.PeriodicUnitSquareMesh(3, 12, quadrilateral=True), 3)
    t, y = fd.Constant(0.0), fd.SpatialCoordinate(V.mesh())[1]
    wave = fd.as_vector([fd.sin(2 * np.pi * y), 0])
    u.interpolate(wave)
    pm.TimeStepper(pm.FlowProblem(u, 0.01 + 0.1 * t, t=t), 0.01, order=3).run(0.5)
    assert flows.error(u, wave * np.exp(-4 * np.pi**2 * 0.0175)) < 2e-5


def test_changing_u_starts_the_history_afresh():
    used, fresh = flows.cavity(4), flows.cavity(4)
    solver = pm.TimeStepper(used, 0.02)
    solver.run(0.1)
    used.u.assign(0)
    solver.run(0.2)
    pm.TimeStepper(fresh, 0.02).run(0.1)
    assert used.u.dat.data_ro == pytest.approx(fresh.u.dat.data_ro, abs=1e-10)


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_blow_up_leaves_the_last_good_state(order, preset):
    problem = flows.cavity(8, 1e4)
    solver, seen = pm.TimeStepper(problem, 0.5, order, preset), []
    with pytest.raises(pm.SolverError, match=r"t = \d.*CFL number of \d") as caught:
        solver.run(500, callback=lambda s: seen.append((s.time, problem.u.dat.data_ro.copy())))
    assert isinstance(caught.value, fd.ConvergenceError)
    assert float(problem.t) == seen[-1][0] and (problem.u.dat.data_ro == seen[-1][1]).all()
    assert np.abs(problem.u.dat.data_ro).max() < 5


def test_a_force_that_turns_nan_stops_the_run():
    t = fd.Constant(0.0)
    problem = flows.cavity(4, body_force=(fd.sqrt(0.105 - t), 0), t=t)
    with pytest.raises(pm.SolverError, match=r"t = 0\.1,"):
        pm.TimeStepper(problem, 0.01).run(1)
    assert np.isfinite(problem.u.dat.data_ro).all()


def test_an_unsteady_flow_is_not_called_steady():
    problem, _, _ = flows.pulsing(flows.square(2))
    with pytest.raises(pm.SolverError, match="no steady state after 50 steps"):
        pm.TimeStepper(problem, 0.01).run_to_steady(max_steps=50)
