import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def slanted_channel(angle):
    """2 by 1, turned about the origin. Returns the space, u, the axis and the distance from side 3."""
    mesh = fd.RectangleMesh(6, 3, 2, 1, quadrilateral=True)
    axes = np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ axes
    return *flows.velocity(mesh), axes, fd.dot(fd.SpatialCoordinate(mesh), fd.Constant(axes[1]))


def test_a_pressure_difference_drives_a_channel():
    V, u, axes, y = slanted_channel(0.4)
    solver = flows.steady(pm.FlowProblem(u, 0.5, [pm.Pressure(11, 1), pm.Pressure(3, 2), fd.DirichletBC(V, 0, (3, 4))]))
    assert flows.error(u, 4 * y * (1 - y) * fd.Constant(axes[0])) < 1e-11
    assert axes @ solver.force(3) == pytest.approx([4, -14], abs=1e-9)
    assert axes @ solver.force(1) == pytest.approx([-11, 0], abs=1e-9)


def test_a_traction_shears_a_periodic_layer():
    mesh = fd.PeriodicRectangleMesh(4, 3, 2, 1, direction="x", quadrilateral=True)
    V, u = flows.velocity(mesh)
    t = fd.Constant(0.0)
    floor, roof = mesh.exterior_facets.unique_markers[-2:]
    bcs = [fd.DirichletBC(V, 0, floor), pm.Traction((3 * fd.min_value(t, 1), -1), roof)]
    solver = pm.TimeStepper(pm.FlowProblem(u, 1.5, bcs, t=t))
    solver.run_to_steady()
    assert flows.error(u, fd.as_vector([2 * fd.SpatialCoordinate(mesh)[1], 0])) < 1e-9
    assert solver.force(floor) == pytest.approx([6, -2], abs=1e-8)


def test_the_symmetric_stress_with_its_own_traction():
    V, u, _, y = slanted_channel(0)
    exact = fd.as_vector([4 * y * (1 - y), 0])
    bcs = [fd.DirichletBC(V, exact, 1), fd.DirichletBC(V, 0, (3, 4)), pm.Traction((0, 0.5 * (4 - 8 * y)), 2)]
    solver = flows.steady(pm.FlowProblem(u, 0.5, bcs, stress="symmetric"))
    assert flows.error(u, exact) < 1e-11
    assert solver.force(3) == pytest.approx([4, -8], abs=1e-9)


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
@pytest.mark.parametrize("angle", [0, 0.6])
def test_slip_on_a_slanted_wall(angle, preset):
    V, u, axes, y = slanted_channel(angle)
    exact = (1 - y * y) * fd.Constant(axes[0])
    problem = pm.FlowProblem(u, 0.5, [fd.DirichletBC(V, exact, 1), pm.Slip(3), fd.DirichletBC(V, 0, 4)])
    solver = pm.TimeStepper(problem, solver_parameters=preset)
    solver.run_to_steady(1e-11)
    assert flows.error(u, exact) < 1e-10
    assert axes @ solver.force(3) == pytest.approx([0, -2], abs=1e-9)


def test_slip_on_a_curved_wall_lets_the_fluid_turn_rigidly():
    errors = []
    for n in (2, 4):
        V, u = flows.velocity(flows.annulus(n))
        x, y = fd.SpatialCoordinate(V.mesh())
        turn = fd.as_vector([-y, x])
        solver = flows.steady(pm.FlowProblem(u, 0.1, [fd.DirichletBC(V, turn, 1), pm.Slip("outer")]))
        errors.append(flows.error(u, turn))
    assert errors[1] < 1e-4 and flows.slope([2, 1], errors) > 2.8
    assert abs(solver.torque("inner")) < 1e-6 and solver.max_divergence() < 1e-9


def test_a_vortex_decays_in_a_box_of_slip_walls():
    V, u = flows.velocity(flows.square(8, 0.1), 3)
    x, y = np.pi * fd.SpatialCoordinate(V.mesh())[0], np.pi * fd.SpatialCoordinate(V.mesh())[1]
    vortex = fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
    u.interpolate(vortex)
    pm.TimeStepper(pm.FlowProblem(u, 0.05, pm.Slip("on_boundary")), 0.01, order=3).run(0.5)
    assert flows.error(u, vortex * np.exp(-0.05 * np.pi**2)) < 3e-5
    assert pm.probe(u, (1, 1)) == pytest.approx([0, 0], abs=1e-12) and pm.mass_imbalance(u) < 1e-12


def test_a_vortex_drifts_through_a_periodic_box():
    V, u = flows.velocity(fd.PeriodicRectangleMesh(8, 8, 2 * np.pi, 2 * np.pi, quadrilateral=True), 3)
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(V.mesh()) - t * fd.Constant((1, 0.5))
    exact = fd.Constant((1, 0.5)) + fd.exp(-0.2 * t) * fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
    u.interpolate(exact)
    pm.TimeStepper(pm.FlowProblem(u, 0.1, t=t), order=3).run(2.0)
    assert flows.error(u, exact) < 2e-3


@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
def test_taylor_couette_torque(stress):
    problem, _ = flows.couette(flows.annulus(4), stress=stress)
    solver = flows.steady(problem)
    assert solver.torque("inner") == pytest.approx(-0.4 * np.pi / 3, rel=1e-3)
    assert solver.torque("outer", centre=(5, -2)) == pytest.approx(0.4 * np.pi / 3, rel=1e-3)
    assert pm.wall_traction(solver, "inner").shear == pytest.approx(0.8 / 3, rel=0.02)


def test_outflow_in_reverse_adds_the_dynamic_pressure():
    V, u, _, _ = slanted_channel(0)
    solver = flows.steady(pm.FlowProblem(u, 0.1, [fd.DirichletBC(V, (-2, 0), 1), pm.Slip([3, 4]), pm.Outflow(2)]))
    assert flows.error(u, fd.Constant((-2, 0))) < 1e-10
    assert solver.pressure().dat.data_ro == pytest.approx(-2, abs=1e-9)


def test_outflow_survives_vortices_that_flow_back_in():
    def energies(outlet):
        V, u = flows.velocity(flows.square(12))
        x, y = fd.SpatialCoordinate(V.mesh())
        psi = fd.exp(-((x - 0.9) ** 2 + (y - 0.5) ** 2) / 0.04)
        u.interpolate(0.3 * fd.as_vector([psi.dx(1), -psi.dx(0)]))
        history = pm.History(values={"energy": lambda s: fd.norm(u) ** 2}, steps=20)
        pm.TimeStepper(pm.FlowProblem(u, 1e-3, [fd.DirichletBC(V, 0, (1, 3, 4)), *outlet]), 0.002).run(2, history)
        return history["energy"]

    assert (np.diff(energies([pm.Outflow(2)])) < 0).all()
    assert max(free := energies([])) < 2 * free[0]
    with pytest.raises(pm.SolverError):
        energies([pm.Traction((0, 0), 2)])
