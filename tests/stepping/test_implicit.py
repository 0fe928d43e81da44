import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm
from pmpg_ufl.stepping.weights import bdf


def carried_vortex(degree=2, pinch=0.0, n=8, nu=0.01):
    """Taylor–Green vortices in a stream. A `pinch` near 1 leaves one column of cells far thinner than the rest."""
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
    x = mesh.coordinates.dat.data[:, 0]
    x[np.isclose(x, 0.5)] += pinch / n
    (V, u), t = flows.velocity(mesh, degree), fd.Constant(0.0)
    X, Y = np.pi * (fd.SpatialCoordinate(mesh) - t * fd.Constant((1.0, 0.3)))
    swirl = fd.exp(-2 * np.pi**2 * nu * t) * fd.as_vector([fd.sin(X) * fd.cos(Y), -fd.cos(X) * fd.sin(Y)])
    exact = fd.Constant((1.0, 0.3)) + swirl
    return pm.FlowProblem(u.interpolate(exact), nu, fd.DirichletBC(V, exact, "on_boundary"), t=t), exact


def error_after(dt, mesh_options, **options):
    problem, exact = carried_vortex(**mesh_options)
    (solver := pm.TimeStepper(problem, dt, **options)).run(0.4)
    return flows.error(problem.u, exact), solver


def test_it_has_second_order_far_beyond_the_cfl_limit():
    (coarse, _), (fine, solver) = (error_after(dt, {"n": 16, "pinch": 0.99}, implicit=True) for dt in (0.04, 0.02))
    assert solver.cfl_number() > 40 and solver.max_divergence() < 1e-8
    assert flows.slope([2, 1], [coarse, fine]) > 1.8
    with pytest.raises(pm.SolverError):
        error_after(0.02, {"n": 16, "pinch": 0.99})


@pytest.mark.slow
def test_automatic_steps_ignore_tiny_cells_and_keep_the_accuracy():
    plain, explicit = error_after(None, {"pinch": 0.98, "nu": 1e-3})
    error, solver = error_after(None, {"pinch": 0.98, "nu": 1e-3}, implicit=True)
    assert error < 1.5 * plain and solver.statistics.steps < explicit.statistics.steps / 10
    assert solver.statistics.factorisations < solver.statistics.steps


def test_long_steps_reach_the_steady_state_and_its_force():
    solver = pm.TimeStepper(flows.cavity(8), 2.0, implicit=True)
    solver.run_to_steady(1e-9)
    assert solver.force(4) == pytest.approx(flows.steady(flows.cavity(8)).force(4), rel=1e-6)


def test_its_weights_amplify_no_wave():
    weights = bdf(2, (1.0, 1.0), 0.5)
    growths = [abs(np.roots([weights.beta + 1j * turn, *weights.history])).max() for turn in np.geomspace(1e-2, 1e3)]
    assert max(growths) <= 1


def after_some_steps(implicit=True, dt=0.004, **options):
    solver = pm.TimeStepper(flows.pulsing(flows.square(6, 0.2))[0], dt, implicit=implicit, **options)
    solver.run(0.04)
    return [*solver.problem.u.dat.data_ro.ravel(), *solver.force(3)]


@pytest.mark.slow
def test_it_agrees_with_explicit_steps_and_with_the_other_preset():
    found = after_some_steps()
    assert found == pytest.approx(after_some_steps(implicit=False), abs=2e-3)
    assert found == pytest.approx(after_some_steps(solver_parameters="fieldsplit"), abs=1e-6)


def test_a_restart_goes_on_as_the_run_would(tmp_path):
    first, second = (pm.TimeStepper(flows.cavity(6), 0.2, implicit=True) for _ in range(2))
    flows.advanced(first, 3).save(tmp_path / "a.h5")
    second.restore(tmp_path / "a.h5")
    assert flows.advanced(second, 3).force(4) == pytest.approx(flows.advanced(first, 3).force(4), rel=1e-9)


def cavity_force(**options):
    return flows.advanced(pm.TimeStepper(flows.cavity(6, **options), 0.2, implicit=True), 4).force(4)


@pytest.mark.slow
def test_ranks_agree():
    code = "from stepping.test_implicit import cavity_force\nresult = cavity_force()"
    assert flows.in_new_process(code, 2) == pytest.approx(cavity_force(), rel=1e-7)


def windkessel():
    V, u = flows.velocity(flows.square(4))
    y, t = fd.SpatialCoordinate(V.mesh())[1], fd.Constant(0.0)
    inflow = fd.DirichletBC(V, fd.as_vector([fd.sin(5 * t) ** 2 * y * (1 - y), 0]), 1)
    return pm.FlowProblem(u, 0.05, [inflow, fd.DirichletBC(V, 0, 3), pm.Slip(4), pm.Windkessel(2, 5, 0.1, 20)], t=t)


def cube():
    V, u = flows.velocity(fd.UnitCubeMesh(3, 3, 3, hexahedral=True))
    return pm.FlowProblem(u, 0.05, [fd.DirichletBC(V, (1, 0, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3, 5, 6))])


def on_springs():
    V, u = flows.velocity(flows.annulus(2))
    body = pm.RigidBody("inner", mass=3.0, stiffness=10.0, force=(1.0, 0.0))
    return pm.FlowProblem(u, 0.1, [body, fd.DirichletBC(V, 0, pm.boundary(V.mesh(), "outer"))])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "boundary"),
    [(windkessel, 3), (cube, 4), (on_springs, "inner"), (lambda: flows.cavity(6, constraint=pm.TaylorHood()), 4)],
)
def test_it_works_with_the_other_features(make, boundary):
    forces = [pm.TimeStepper(make(), 0.005, implicit=implicit).run(0.2).force(boundary) for implicit in (False, True)]
    assert forces[1] == pytest.approx(forces[0], abs=1e-3 * abs(forces[0]).max())


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 3}, {"substep": True}])
def test_other_schemes_are_refused(options):
    with pytest.raises(pm.InputError, match="BDF2"):
        pm.TimeStepper(flows.cavity(2), implicit=True, **options)
