import dataclasses

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def figures(source):
    fields = [source.pressure(), source.error_indicator(), source.nodal_forces(4), pm.functional_density(source)]
    walls = [pm.wall_traction(source, 4, method).traction for method in ("multipliers", "stress")]
    last = pm.force_error(source, 3).correction if source.steady else source.acceleration().dat.data_ro
    numbers = source.force(4), source.force(2), source.torque(4), pm.functional_gap(source, (1, 0), 0).total
    return np.concatenate([np.ravel(part) for part in (*(f.dat.data_ro for f in fields), *walls, last, *numbers)])


@pytest.mark.parametrize("steady", [True, False])
def test_nothing_that_is_done_afterwards_changes_a_result(steady):
    V, u = flows.velocity(mesh := flows.square(3))
    t, speed, outlet, x = fd.Constant(0.0), fd.Constant(1.0), fd.Constant(0.3), fd.SpatialCoordinate(mesh)[0]
    nu, force = fd.Constant(0.1), fd.Function(V).interpolate(fd.as_vector([x, x]))
    lid = fd.DirichletBC(V, fd.as_vector([4 * speed * x * (1 - x), 0]), 4)
    problem = pm.FlowProblem(u, nu, [lid, fd.DirichletBC(V, 0, (1, 3)), pm.Pressure(outlet + t, 2)], force, t)
    solver = pm.SteadySolver(problem) if steady else pm.TimeStepper(problem, 0.05)
    result = solver.solve() if steady else solver.run(0.2)
    expected, velocity = figures(solver), u.dat.data_ro.copy()

    for constant in (t, speed, outlet, nu):
        constant.assign(0.7)
    force.dat.data[:] = 2
    lid.set_value(fd.as_vector([x * (1 - x), 0]))
    flows.steady(problem)
    mesh.coordinates.dat.data[:] *= 2
    problem.nu, problem.bcs = 1 + x, problem.bcs[:2]
    present = [item.dat.data_ro.copy() for item in (u, t, nu, speed, force, mesh.coordinates)]
    assert figures(solver) == pytest.approx(expected, rel=1e-9, abs=1e-13)
    assert all(map(np.array_equal, present, (item.dat.data_ro for item in (u, t, nu, speed, force, mesh.coordinates))))

    assert (solver.solve() if steady else solver.advance()) is solver.result is not result
    assert figures(result) == pytest.approx(expected, rel=1e-9, abs=1e-13)
    assert (result.velocity().dat.data_ro == velocity).all()
    with result.reinstated():
        assert (float(speed), float(t), fd.assemble(1 * fd.dx(mesh))) == pytest.approx((1, result.time, 1))


def test_a_result_and_what_it_hands_out_are_apart():
    result = pm.SteadySolver(flows.cavity(3)).solve()
    drag, pressure, speed = result.force(4)[0], fd.norm(result.pressure()), fd.norm(result.velocity())
    result.force(4)[:] = 0
    result.pressure().assign(0), result.velocity().assign(0)
    assert (result.force(4)[0], fd.norm(result.pressure()), fd.norm(result.velocity())) == (drag, pressure, speed)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.steady = False


def test_an_earlier_result_on_a_moving_mesh():
    def stepper():
        V, u = flows.velocity(mesh := flows.square(3))
        t, (x, y) = fd.Constant(0.0), fd.SpatialCoordinate(mesh)
        bcs = [pm.Moving(fd.as_vector([0, t * x * y])), fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, 0, (1, 3))]
        return pm.TimeStepper(pm.FlowProblem(u, 0.1, bcs, t=t), 0.05)

    def loads(result):
        return [*result.force(4), result.torque(4), *result.error_indicator().dat.data_ro]

    solver = stepper()
    early = solver.run(0.1)
    expected, late = loads(early), loads(solver.run(0.4))
    assert loads(early) == pytest.approx(expected, abs=1e-14)
    assert late == pytest.approx(loads(stepper().run(0.4)), abs=1e-9)


def test_a_failed_solve_leaves_the_last_result():
    solver = flows.steady(problem := flows.cavity(4), {"snes_max_it": 6})
    result, force = solver.result, solver.force(4)
    problem.nu.assign(1e-8)
    with pytest.raises(pm.SolverError):
        solver.solve()
    assert solver.result is result and (solver.force(4) == force).all()


def test_a_checkpoint_never_mixes_a_new_velocity_with_old_forces(tmp_path):
    solver = flows.steady(problem := flows.cavity(3))
    problem.u.assign(0.5 * problem.u)
    solver.save(tmp_path / "a.h5")
    (other := pm.SteadySolver(flows.cavity(3))).restore(tmp_path / "a.h5")
    assert not other.has_solution and fd.norm(other.problem.u) == pytest.approx(fd.norm(problem.u))
