from importlib import import_module

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm

adjoint = import_module("firedrake.adjoint")
pytestmark = pytest.mark.usefixtures("tape")


def experiment(kind, values=None):
    """A functional of the velocity, pressure, probes and a force, with its controls."""
    with adjoint.stop_annotating():
        mesh = flows.gusty().problem.mesh if values is None else values[0].function_space().mesh()
        V, u = flows.velocity(mesh)
        R, (x, y), t = fd.FunctionSpace(mesh, "R", 0), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
        inflow, force = (fd.Function(V).interpolate(fd.as_vector(part)) for part in ((4 * y * (1 - y), 0), (y, x * y)))
        controls = values or [fd.Function(R, val=0.05), fd.Function(R, val=1.0), inflow, force, fd.Function(V)]
    nu, gust, inflow, force, start = controls
    bcs = [
        fd.DirichletBC(V, (1 + gust**2 * fd.sin(5 * t + 1) / 4) * inflow, pm.boundary(mesh, "in")),
        fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "post"])),
    ]
    options = {"constraint": pm.TaylorHood()} if kind == "taylor-hood" else {}
    problem = pm.FlowProblem(u.assign(start), nu, bcs, force, t, **options)
    if isinstance(kind, int):
        solver = flows.advanced(pm.TimeStepper(problem, 0.02, kind), 4)
    else:
        solver = flows.steady(problem, "fieldsplit" if kind == "fieldsplit" else None)
    J = fd.assemble((fd.dot(u, u) + 0.01 * solver.pressure() ** 2) * problem.dx) + solver.force("post")[0] ** 2
    return J + (pm.probe(u, [(1.2, 0.6), (1.5, 0.3)]) ** 2).sum(), controls


def directions(controls):
    with adjoint.stop_annotating():
        x, y = fd.SpatialCoordinate(controls[0].function_space().mesh())
        wave = fd.as_vector([fd.sin(3 * y + x), x * y]) * y * (1 - y)
        return [
            fd.Function(c.function_space()).interpolate(wave) if c.ufl_shape else fd.Function(c).assign(0.3 * c)
            for c in controls
        ]


@pytest.mark.parametrize("kind", ["steady", "fieldsplit", "taylor-hood", 1, 2, 3])
def test_taylor_remainders_fall_at_second_order(kind):
    J, controls = experiment(kind)
    adjoint.pause_annotation()
    steps = directions(controls)
    for control, step in list(zip(controls, steps, strict=True))[: 5 if isinstance(kind, int) else 4]:
        assert adjoint.taylor_test(adjoint.ReducedFunctional(J, adjoint.Control(control)), control, step) > 1.9
    moved = [fd.Function(c).assign(c + 0.1 * step) for c, step in zip(controls, steps, strict=True)]
    replayed = adjoint.ReducedFunctional(J, list(map(adjoint.Control, controls)))(moved)
    assert replayed == pytest.approx(experiment(kind, moved)[0], rel=1e-7)


def test_a_closed_cavity_with_released_rows_and_a_fluid():
    V, u = flows.velocity(mesh := flows.square(6))
    lid = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    bcs = [fd.DirichletBC(V, fd.as_vector([lid, 0]), 4), fd.DirichletBC(V, 0, (1, 2, 3))]
    solver = flows.steady(pm.FlowProblem(u, pm.Carreau(0.05, 1, 0.5), bcs))
    J = pm.probe(solver.pressure(), (0.8, 0.8)) + pm.probe(u, (0.5, 0.4))[0]
    adjoint.pause_annotation()
    force = solver.force(3)
    assert adjoint.taylor_test(adjoint.ReducedFunctional(J, adjoint.Control(lid)), lid, fd.Function(lid)) > 1.9
    assert solver.force(3) == pytest.approx(force, abs=1e-14)


@pytest.mark.slow
def test_the_gradient_is_the_same_on_two_ranks():
    code = """
        from adjoint.test_gradients import adjoint, directions, experiment
        adjoint.continue_annotation()
        J, controls = experiment(2)
        adjoint.pause_annotation()
        slopes = adjoint.ReducedFunctional(J, list(map(adjoint.Control, controls))).derivative()
        result = [round(slope._ad_dot(step), 9) for slope, step in zip(slopes, directions(controls))]
    """
    assert flows.in_new_process(code, 2) == pytest.approx(flows.in_new_process(code), rel=1e-6)


def test_what_cannot_be_taped_raises():
    with adjoint.stop_annotating():
        untaped = flows.steady(flows.cavity(2))
    solver = flows.steady(problem := flows.cavity(4))
    moving = pm.FlowProblem(flows.cavity(2).u, 1, pm.Moving((0.1, 0), 1))
    history = pm.History(forces="on_boundary")
    history(solver)
    for act in [
        lambda: untaped.force(4),
        lambda: solver.nodal_forces(4),
        lambda: solver.error_indicator(),
        lambda: pm.wall_traction(solver, 3),
        lambda: pm.stream_function(problem.u),
        lambda: history.t,
        lambda: flows.steady(pm.FlowProblem(problem.u, 1, fd.DirichletBC(problem.space, problem.u, 1))),
        lambda: flows.steady(pm.FlowProblem(problem.u, 1, problem.bcs, (problem.u.sub(1), 0))),
        lambda: pm.TimeStepper(problem, 0.01, substep=True).advance(),
        lambda: pm.SteadySolver(moving).solve(),
    ]:
        with pytest.raises(pm.InputError, match="cannot tape"):
            act()
    J = fd.assemble(fd.dot(problem.u, problem.u) * problem.dx)
    adjoint.pause_annotation()
    for control, message in ((problem.nu, "Constant cannot be a control"), (problem.mesh, "coordinates")):
        with pytest.raises(pm.InputError, match=message):
            adjoint.ReducedFunctional(J, adjoint.Control(control)).derivative()
    assert np.isfinite(J)
