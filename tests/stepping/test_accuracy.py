"""Loose solves inside a run, and automatic steps beyond the CFL limit."""

import firedrake as fd
import flows
import numpy as np
import pytest
from stepping.test_implicit import error_after

import pmpg_ufl as pm
from pmpg_ufl.meshes.resolution import Resolution


def vortices(n, nu=0.01, degree=2):
    mesh, t = fd.PeriodicSquareMesh(n, n, 2 * np.pi, quadrilateral=True), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh) - t * (stream := fd.Constant((0.9, 0.5)))
    exact = stream + fd.exp(-2 * nu * t) * fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
    return pm.FlowProblem(flows.velocity(mesh, degree)[1].interpolate(exact), nu, t=t), exact


def run(problem, t_end, dt, callback=None, parameters="fieldsplit", **options):
    (solver := pm.TimeStepper(problem, dt, solver_parameters=parameters, **options)).run(t_end, callback)
    return solver


def distance(a, b):
    return np.linalg.norm(a.problem.u.dat.data_ro - b.problem.u.dat.data_ro)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_loose_solves_add_little_to_the_time_error_and_the_last_one_is_exact(order):
    loose, tight, halved = (
        run(vortices(24)[0], 0.4, dt, parameters=preset, order=order, **options)
        for dt, preset, options in [
            (0.01, "fieldsplit", {}),
            (0.01, "fieldsplit", {"divergence_tolerance": 1e-10}),
            (0.005, "direct", {}),
        ]
    )
    assert loose.statistics.linear_iterations < 0.65 * tight.statistics.linear_iterations
    assert 0 < distance(loose, tight) < 0.1 * distance(tight, halved)
    assert loose.max_divergence() < 1e-10


@pytest.mark.parametrize(
    "options", [{"divergence_tolerance": 1e-10}, {"parameters": {"preset": "fieldsplit", "ksp_rtol": 1e-8}}], ids=str
)
def test_a_tolerance_that_was_given_holds_at_every_step(options):
    seen = []
    run(vortices(24)[0], 0.05, 0.01, lambda solver: seen.append(solver.max_divergence()), **options)
    assert max(seen) < 1e-10


def stiff_outlet():
    (V, u), t = flows.velocity(flows.square(24)), fd.Constant(0.0)
    push = pm.Pressure(1e5 * fd.sin(20 * t) ** 2, 1)
    return pm.FlowProblem(u, 0.1, [push, fd.DirichletBC(V, 0, (3, 4)), pm.Windkessel(2, 1e6)], t=t)


@pytest.mark.parametrize(
    "make",
    [stiff_outlet, pytest.param(lambda: flows.cavity(24, eddy_viscosity=pm.Smagorinsky()), marks=pytest.mark.slow)],
)
def test_they_serve_outlets_and_matrices_that_depend_on_the_velocity(make):
    loose, tight, halved = (
        run(make(), 0.06, *how) for how in [(2e-3,), (2e-3, None, "direct"), (1e-3, None, "direct")]
    )
    assert distance(loose, tight) < 0.2 * distance(tight, halved)


@pytest.mark.slow
def test_nothing_drifts_over_5000_steps():
    def lid():
        problem = flows.cavity(24, 400, shake=0.2)
        problem.bcs[0].set_value(fd.as_vector([1 + 0.5 * fd.sin(2 * problem.t), 0]))
        return problem

    records = {preset: [] for preset in ("fieldsplit", "direct")}
    for preset, record in records.items():

        def note(solver, record=record):
            record.append([solver.max_divergence(), *solver.problem.u.dat.data_ro.ravel()])

        run(lid(), 15.0, 0.003, pm.every(note, steps=50), preset)
    loose, tight = map(np.array, records.values())
    divergence, offset = loose[:-1, 0], abs(loose - tight)[:, 1:].max(axis=1)
    print(divergence[10:55].max(), divergence[55:].max(), offset[10:55].max(), offset[55:].max())
    assert divergence[55:].max() < 2 * divergence[10:55].max()
    assert offset[55:].max() < 2 * offset[10:55].max() < 1e-4


@pytest.mark.parametrize("degree", [2, 4])
def test_the_resolution_tells_the_error_of_interpolation(degree):
    problem, exact = vortices(8, degree=degree)
    lacking, spread = Resolution(problem.space)(problem.u.dat.data_ro)
    error = np.sqrt(fd.assemble((problem.u - exact) ** 2 * fd.dx(degree=14))) / (2 * np.pi)
    assert 0.4 < lacking / error < 2.5 and spread == pytest.approx(0.5**0.5)


def test_viscosity_lengthens_the_steps_in_a_few_small_cells():
    (error, solver), (least, limited) = (
        error_after(None, {"pinch": 0.95, "nu": 0.1}, cfl=cfl) for cfl in (None, 0.149)
    )
    assert solver.statistics.steps < limited.statistics.steps / 4 and solver.statistics.rejected_steps == 0
    assert error < 1.2 * least


def test_the_error_still_falls_with_the_mesh_where_viscosity_would_allow_any_step():
    errors = []
    for n in 16, 32:
        problem, exact = vortices(n, nu=1.0)
        run(problem, 1.0, None, parameters=None)
        errors.append(flows.error(problem.u, exact))
    assert flows.slope([2, 1], errors) > 2.7


@pytest.mark.slow
def test_default_automatic_steps_gain_an_order_unless_the_order_is_given():
    errors = {}
    for name, options in {"default": {}, "two": {"order": 2}, "three": {"order": 3}}.items():
        problem, exact = vortices(8, degree=6)
        run(problem, 1.0, None, parameters=None, **options)
        errors[name] = flows.error(problem.u, exact)
    assert errors["default"] < errors["two"] / 8 and errors["default"] < 5 * errors["three"]
