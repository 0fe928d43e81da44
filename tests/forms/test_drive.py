"""Periodic channels and pipes that are driven at a given mean velocity."""

from importlib import import_module

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def channel(speed=1.0, nu=0.1, quadrilateral=True, wavy=0.0, force=None, cells=4, degree=None, mesh=None, **options):
    if mesh is None:
        mesh = fd.PeriodicRectangleMesh(4, cells, 2, 1, direction="x", quadrilateral=quadrilateral)
        x, y = mesh.coordinates.dat.data.T
        y += wavy * np.sin(np.pi * x) * (1 - y)
    V = pm.velocity_space(mesh, degree)
    drive = pm.FlowRate(speed) if force is None else force + pm.FlowRate(speed)
    return pm.FlowProblem(fd.Function(V), nu, fd.DirichletBC(V, 0, "on_boundary"), drive, **options)


def mean(problem):
    return fd.assemble(problem.u[0] * problem.dx) / flows.measure(problem.mesh)


@pytest.mark.parametrize("quadrilateral", [True, False])
@pytest.mark.parametrize(("path", "constraint"), [("direct", None), ("fieldsplit", None), ("direct", pm.TaylorHood())])
def test_poiseuille_flow_with_gravity_across_it(quadrilateral, path, constraint):
    problem = channel(
        speed := fd.Constant(1.0), 0.1, quadrilateral, force=fd.Constant((0, -9.0)), constraint=constraint
    )
    solver, y = pm.SteadySolver(problem, path), fd.SpatialCoordinate(problem.mesh)[1]
    first = solver.solve()
    speed.assign(-2)
    assert solver.solve().pressure_gradient() == pytest.approx(2.4) and first.pressure_gradient() == pytest.approx(-1.2)
    assert flows.error(problem.u, fd.as_vector([-12 * y * (1 - y), 0])) < 1e-8
    assert first.force("on_boundary") == pytest.approx([2.4, -18])
    assert np.linalg.norm(solver.error_indicator().dat.data_ro) < 1e-7


@pytest.mark.slow
def test_a_wavy_channel_equals_one_with_that_force():
    solver = flows.steady(problem := channel(nu=0.01, wavy=0.15))
    driven, drag = problem.u.copy(deepcopy=True), solver.force("on_boundary")
    assert (
        mean(problem) == pytest.approx(1, rel=1e-10) and pm.force_error(solver, "on_boundary").error_bar < 0.5 * drag[0]
    )
    assert pm.compare(problem, forces="on_boundary").velocities
    problem.body_force = (-solver.pressure_gradient(), 0)
    assert (
        solver.solve().force("on_boundary") == pytest.approx(drag, abs=1e-8) and flows.error(problem.u, driven) < 1e-8
    )


def test_a_power_law_fluid():
    solver = flows.steady(channel(nu=pm.PowerLaw(0.1, 0.6), cells=8, degree=3))
    assert solver.pressure_gradient() == pytest.approx(-0.2 * (2 * (2 + 1 / 0.6)) ** 0.6, rel=1e-3)


@pytest.mark.parametrize("options", [{"order": 2}, {"order": 3}, {"implicit": True}, {"substep": True}])
def test_a_pulsing_flow_rate_at_the_order_of_the_scheme(options):
    """Womersley's flow between plates, with a mean velocity of cos t."""
    k, errors = np.sqrt(1j / 0.1), []
    gain = 1 - np.tanh(k / 2) / (k / 2)
    for dt in (0.1, 0.05):
        t = fd.Constant(0.0)
        problem = channel(fd.cos(t), cells=6, degree=6, t=t)
        y = fd.Function(problem.space).interpolate(fd.SpatialCoordinate(problem.mesh)).dat.data_ro[:, 1]
        problem.u.dat.data[:, 0] = ((1 - np.cosh(k * (y - 0.5)) / np.cosh(k / 2)) / gain).real
        stepper = pm.TimeStepper(problem, dt, **options)
        errors.append(abs(stepper.run(2.0).pressure_gradient() + (1j * np.exp(2j) / gain).real))
        assert mean(problem) == pytest.approx(np.cos(2), abs=1e-12)
    assert errors[0] < 0.01 and np.log2(errors[0] / errors[1]) > options.get("order", 2) - 0.3


@pytest.mark.parametrize(
    ("nu", "path"), [(0.05, "direct"), (0.05, "fieldsplit"), (pm.Carreau(0.08, 1.0, 0.6), "direct")]
)
@pytest.mark.slow
def test_automatic_steps_from_rest_reach_the_steady_flow(nu, path):
    steady, problem = flows.steady(channel(nu=nu, wavy=0.1)), channel(nu=nu, wavy=0.1)
    stepper, means = pm.TimeStepper(problem, solver_parameters=path), []
    stepper.run(6.0, lambda _: means.append(mean(problem)))
    assert means == pytest.approx(np.ones(len(means)), rel=1e-10)
    assert stepper.pressure_gradient() == pytest.approx(steady.pressure_gradient(), rel=1e-4)
    assert stepper.force("on_boundary")[0] == pytest.approx(steady.force("on_boundary")[0], rel=1e-4)


@pytest.mark.slow
def test_a_square_duct_on_two_ranks():
    code = """
        mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(4, 4, quadrilateral=True), 3, periodic=True)
        V = pm.velocity_space(mesh, 3)
        problem = pm.FlowProblem(fd.Function(V), 1.0, fd.DirichletBC(V, 0, (1, 2, 3, 4)), pm.FlowRate(1, (0, 0, 2)))
        result = [pm.SteadySolver(problem).solve().pressure_gradient()]
        result.append(pm.TimeStepper(problem, 0.01).run(0.03).pressure_gradient())
    """
    odd = np.arange(1, 99, 2)
    exact = -12 / (1 - 192 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum())
    assert flows.in_new_process(code, 2) == pytest.approx([exact] * 2, rel=1e-3)


def test_a_restart_goes_on_as_if_unbroken(tmp_path):
    first = flows.advanced(pm.TimeStepper(channel(wavy=0.1), 0.02), 4)
    first.save(tmp_path / "a.h5")
    second = pm.TimeStepper(channel(mesh=first.problem.mesh), 0.02)
    second.restore(tmp_path / "a.h5")
    for _ in range(2):
        assert second.pressure_gradient() == pytest.approx(first.pressure_gradient(), rel=1e-10)
        first.advance(), second.advance()


@pytest.mark.parametrize("steady", [True, False])
def test_gradients_by_the_mean_velocity_the_viscosity_and_a_wall(steady):
    adjoint, mesh = import_module("firedrake.adjoint"), channel(wavy=0.1).mesh

    def reals(*values):
        return [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in values]

    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            speed, nu, belt = controls = reals(1.0, 0.05, 0.3)
            problem = channel(speed, nu, mesh=mesh)
            problem.bcs += (fd.DirichletBC(problem.space, fd.as_vector([belt, 0]), 4),)
            solver = flows.steady(problem) if steady else flows.advanced(pm.TimeStepper(problem, 0.02), 4)
            J = fd.assemble(fd.dot(problem.u, problem.u) * fd.dx) + solver.force(3)[0]
        finally:
            adjoint.pause_annotation()
        functional = adjoint.ReducedFunctional(J, list(map(adjoint.Control, controls)))
        assert adjoint.taylor_test(functional, controls, reals(0.5, 0.02, -0.4)) > 1.9


def test_refusals():
    closed = flows.cavity(2)
    closed.body_force = pm.FlowRate(1)
    blocked = channel(mesh=flows.with_sheet(channel().mesh, lambda x, y: abs(x - 1) < 1e-9))
    blocked.bcs += (fd.DirichletBC(blocked.space, 0, 9),)
    for message, call in [
        ("walls block", lambda: flows.steady(blocked)),
        ("walls block", lambda: pm.TimeStepper(blocked, 0.1).advance()),
        ("periodic along", closed.formulation),
        ("must not be zero", lambda: pm.FlowRate(1, (0, 0))),
        ("finite number", lambda: pm.FlowRate(fd.SpatialCoordinate(closed.mesh)[0])),
        ("takes one", lambda: pm.FlowRate(1) + pm.FlowRate(2)),
        ("body_force has none", lambda: flows.steady(flows.cavity(2)).pressure_gradient()),
    ]:
        with pytest.raises(pm.InputError, match=message):
            call()
