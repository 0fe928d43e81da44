"""The tape sees every input of a run, however and whenever it changes, or else the call refuses."""

from importlib import import_module

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm

adjoint = import_module("firedrake.adjoint")
pytestmark = pytest.mark.usefixtures("tape")


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def stream(mesh, push=0.0, dt=0.1, order=2, **options):
    """A uniform flow, whose speed grows at the rate `push`."""
    V, u = flows.velocity(mesh)
    problem = pm.FlowProblem(u, 1.0, fd.DirichletBC(V.sub(1), 0, (3, 4)), (push, 0), **options)
    return pm.TimeStepper(problem, dt, order), u


def slope(J, control):
    control = control if isinstance(control, adjoint.Control) else adjoint.Control(control)
    return adjoint.ReducedFunctional(J, control).derivative().dat.data_ro


@pytest.mark.parametrize("order", [1, 2, 3])
def test_automatic_steps_keep_their_sizes(order):
    def run(values, sizes=None):
        V, u = flows.velocity(mesh)
        t, x, (speed, nu) = fd.Constant(0.0), fd.SpatialCoordinate(mesh)[0], values
        lid = fd.as_vector([speed * (1 + 20 * fd.max_value(t - 0.1, 0)) * 16 * (x * (1 - x)) ** 2, 0])
        bcs = [fd.DirichletBC(V, lid, 4), fd.DirichletBC(V, 0, (1, 2, 3))]
        stepper, taken = pm.TimeStepper(pm.FlowProblem(u, nu, bcs, t=t), order=order), []
        if sizes is None:
            stepper.run(0.3 if order == 1 else 0.15, lambda _: taken.append(stepper.last_step))
        for stepper.dt in sizes or ():
            stepper.advance()
        return fd.assemble(fd.dot(u, u) * fd.dx) + stepper.force(4)[0], taken, stepper.statistics.rejected_steps

    mesh = flows.square(3)
    J, sizes, rejected = run(controls := [real(mesh, 1.0), real(mesh, 0.05)])
    adjoint.pause_annotation()
    assert len(set(sizes)) > 1 and (rejected > 0 or order == 1) and run(controls)[1] == pytest.approx(sizes)
    functional, moved = (
        adjoint.ReducedFunctional(J, list(map(adjoint.Control, controls))),
        [real(mesh, 1.2), real(mesh, 0.04)],
    )
    assert functional(moved) == pytest.approx(run(moved, sizes)[0], rel=1e-8)
    rate = adjoint.taylor_test(functional, controls, [real(mesh, 0.5), real(mesh, 0.03)])
    print("order", order, rate)
    assert rate > 1.9


@pytest.mark.parametrize("clock", [lambda mesh: real(mesh, 0.0), lambda mesh: fd.Constant(0.0)], ids=["R", "Constant"])
def test_the_users_forms_see_the_time_of_their_step(clock):
    push, t, total = real(mesh := flows.square(3), 1.0), clock(mesh), 0
    stepper, u = stream(mesh, push, t=t)
    u.project(fd.as_vector([t * push, 0]))
    for _ in range(4):
        stepper.advance()
        total += fd.assemble(t * u[0] * fd.dx) + fd.assemble(
            fd.Function(u.function_space()).interpolate(t * u)[0] * fd.dx
        )
    adjoint.pause_annotation()
    stepper.advance()
    assert slope(total, push) == pytest.approx(0.6)
    assert adjoint.ReducedFunctional(total, adjoint.Control(push))(real(mesh, 2.0)) == pytest.approx(1.2)
    assert float(t) == pytest.approx(0.5)


def test_a_firedrake_solver_that_holds_a_constant_clock_is_refused():
    stepper, u = stream(mesh := flows.square(3), t=(t := fd.Constant(0.0)))
    heat = fd.Function(fd.FunctionSpace(mesh, "Q", 1))
    residual = (heat - t * u[0]) * fd.TestFunction(heat.function_space()) * fd.dx
    fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, heat)).solve()
    with pytest.raises(pm.InputError, match="Make t a Function"):
        stepper.advance()


@pytest.mark.parametrize("between", ["cleared", "kept", "cleared, then untaped steps"])
@pytest.mark.parametrize("order", [1, 3])
def test_each_window_has_its_own_start(tape, order, between):
    stepper, u = stream(flows.square(3), 1.0, order=order)
    faster = fd.Function(u.function_space()).assign(fd.Constant((2, 0)))
    for _ in range(2):
        adjoint.continue_annotation()
        control, start = adjoint.Control(u), stepper.time
        stepper.run(start + 0.3)
        J = fd.assemble(u[0] ** 2 * fd.dx)
        adjoint.pause_annotation()
        assert slope(J, control)[:, 0].sum() == pytest.approx(2 * (start + 0.3))
        assert (functional := adjoint.ReducedFunctional(J, control))(faster) == pytest.approx(2.3**2)
        if between == "kept":
            functional(fd.Function(u.function_space()).assign(fd.Constant((start, 0))))
        else:
            tape.clear_tape()
        if "untaped" in between:
            flows.advanced(stepper, 2)


@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_data_that_change_behind_the_tapes_back(kind):
    push, mesh = real(mesh := flows.square(3), 1.0), mesh
    gain = fd.Constant(1.0) if kind == "Constant" else real(mesh, 1.0)
    stepper, u = stream(mesh, gain * push, order=1)
    for value in (1, 2, 3):
        gain.dat.data[:] = value
        stepper.advance()
    J = fd.assemble(u[0] * fd.dx)
    assert slope(J, push) == pytest.approx(0.6)
    assert adjoint.ReducedFunctional(J, adjoint.Control(push))(real(mesh, 2.0)) == pytest.approx(1.2)


def test_a_control_that_is_changed_between_two_tapes(tape):
    V, u = flows.velocity(mesh := flows.square(3))
    solver = pm.SteadySolver(pm.FlowProblem(u, nu := real(mesh, 0.5), fd.DirichletBC(V, 0, (3, 4)), (1, 0)))

    def gradient(value):
        with adjoint.stop_annotating():
            nu.assign(value)
        control = adjoint.Control(nu)
        solver.solve()
        return slope(fd.assemble(u[0] * fd.dx), control)

    for value in (0.5, 0.25):
        tape.clear_tape()
        assert gradient(value) == pytest.approx(-1 / 12 / value**2)
    with pytest.raises(pm.InputError, match="while the tape was paused"):
        gradient(1.0)


def test_terms_that_are_replaced_after_taping_leave_the_tape_as_it_was():
    stepper, u = stream(mesh := flows.square(3), push := real(mesh, 1.0))
    stepper.run(0.2)
    stepper.problem.body_force = fd.as_vector([3 * push, 0])
    stepper.run(0.3)
    assert slope(fd.assemble(u[0] * fd.dx), push) == pytest.approx(0.5)


@pytest.mark.parametrize("steady", [True, False])
def test_a_vector_on_r_as_a_control(steady):
    V, u = flows.velocity(mesh := flows.square(3))
    wind, gravity = (fd.Function(fd.VectorFunctionSpace(mesh, "R", 0)) for _ in range(2))
    wind.dat.data[:] = 1.0, 0.5
    problem = pm.FlowProblem(u, 1.0, fd.DirichletBC(V, wind, "on_boundary"), gravity)
    solver = flows.steady(problem) if steady else flows.advanced(pm.TimeStepper(problem, 1e7, 1), 2)
    J = fd.assemble((u[0] + 3 * u[1]) * fd.dx) + (solver.force("on_boundary") * [2, 5]).sum()
    assert np.ravel([slope(J, wind), slope(J, gravity)]) == pytest.approx([1, 3, 2, 5], abs=1e-6)


@pytest.mark.slow
def test_a_fluids_parameter_and_an_eddy_constant_as_controls():
    V, u = flows.velocity(mesh := flows.square(3))
    controls = [real(mesh, 0.4), real(mesh, 0.8)]
    fluid, eddies = pm.Carreau(controls[0] / 2, 1.0, 0.5), pm.Smagorinsky(controls[1])
    flows.steady(pm.FlowProblem(u, fluid, fd.DirichletBC(V, 0, (3, 4)), (1, 0), eddy_viscosity=eddies))
    J = fd.assemble(u[0] * fd.dx)
    adjoint.pause_annotation()
    for control in controls:
        assert (
            adjoint.taylor_test(adjoint.ReducedFunctional(J, adjoint.Control(control)), control, real(mesh, 0.3)) > 1.9
        )


def test_inputs_that_have_no_derivative_are_refused_as_controls():
    mesh, number = flows.square(3), adjoint.AdjFloat(1.0)
    dt, t, centre = real(mesh, 0.1), real(mesh, 0.0), real(mesh, 0.5)
    controls = {"time step": dt, "the time": t, "centre": centre, "plain number": number}
    controls = {message: adjoint.Control(item) for message, item in controls.items()}
    stepper, _ = stream(mesh, 2 * number, dt, t=t)
    J = stepper.advance().torque(3, (centre, 0)) + 1
    for message, control in controls.items():
        with pytest.raises(pm.InputError, match=f"no derivative by.*{message}"):
            adjoint.ReducedFunctional(J, control).derivative()


def test_a_result_from_a_cleared_tape_is_refused(tape):
    solver = flows.steady(flows.cavity(2))
    tape.clear_tape()
    with pytest.raises(pm.InputError, match="not on the tape"):
        solver.pressure()
