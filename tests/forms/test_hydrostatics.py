"""A gradient force, or a constant added to all pressures, moves nothing on any mesh."""

from importlib import import_module

import firedrake as fd
import flows
import numpy as np
import pytest
from ufl.algorithms import expand_derivatives

import pmpg_ufl as pm

adjoint = import_module("firedrake.adjoint")
G = 9.81


def tank(post="no-slip", gravity=(0, -G), lid=False, nu=1e-6, **options):
    mesh = pm.polygon_mesh(
        [(0, 0), (1, 0), (1, 1), (0, 1)], ["tank", "tank", "top", "tank"], 0.2, {"post": pm.Circle((0.5, 0.45), 0.2)}
    )
    V, u = flows.velocity(mesh)
    bcs = [fd.DirichletBC(V, 0, pm.boundary(mesh, "tank"))]
    bcs += [pm.Slip("post") if post == "slip" else fd.DirichletBC(V, 0, pm.boundary(mesh, "post"))]
    bcs += [fd.DirichletBC(V, 0, pm.boundary(mesh, "top")) if lid else pm.Pressure(101.325, "top")]
    return pm.FlowProblem(u, nu, bcs, gravity, **options)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize(("post", "lid"), [("no-slip", True), ("slip", True), ("no-slip", False)])
def test_water_stays_at_rest_and_buoys_a_post(post, lid, steady):
    problem = tank(post, lid=lid, nu=1e-3 if steady else 1e-6)
    result = pm.SteadySolver(problem).solve() if steady else pm.TimeStepper(problem, 0.01).run(0.2)
    displaced = 1 - fd.assemble(1 * problem.dx)
    assert abs(problem.u.dat.data_ro).max() < 1e-11 and displaced == pytest.approx(0.04 * np.pi, rel=1e-3)
    assert result.force("post") == pytest.approx([0, G * displaced], abs=1e-10)
    assert result.torque("post") == pytest.approx(0.5 * G * displaced, rel=1e-4)
    low, high = pm.probe(pressure := result.pressure(), [(0.02, 0.02), (0.98, 1)])
    assert low - high == pytest.approx(0.98 * G) and fd.norm(result.error_indicator()) < 1e-9
    assert (fd.assemble(pressure * fd.dx) if lid else high - 101.325) == pytest.approx(0, abs=1e-4)
    assert result.force("top")[1] == pytest.approx(high)


def test_a_fluid_at_rest_takes_the_same_steps_with_gravity_as_without():
    steps = []
    for gravity in (None, (0, -G)):
        for lid in (True, False):
            (solver := pm.TimeStepper(tank(gravity=gravity, lid=lid))).run(10)
            steps.append(solver.statistics.steps)
    assert len(set(steps)) == 1


@pytest.mark.parametrize("way", ["direct", "fieldsplit", "taylor-hood", "steady"])
def test_gravity_and_the_pressures_level_leave_a_flow_as_it_is(way):
    def flow(gravity, level):
        problem = flows.gusty().problem
        x, y = fd.SpatialCoordinate(problem.mesh)
        known = fd.Constant(level) + fd.Constant(gravity) * (0.3 * x - y)
        problem.bcs += (pm.Pressure(known, "out"),)
        problem.body_force = problem.body_force + fd.Constant(gravity) * fd.as_vector([0.3, -1])
        problem.constraint = pm.TaylorHood() if way == "taylor-hood" else None
        solver = (
            flows.steady(problem)
            if way == "steady"
            else pm.TimeStepper(problem, None, 2, way.replace("taylor-hood", "direct"))
        )
        result = solver.result if way == "steady" else solver.run(0.1)
        pressure = pm.probe(result.pressure(), (1.9, 0.5)) - level - gravity * 0.07
        return [*problem.u.dat.data_ro.ravel(), pressure, solver.statistics.steps]

    assert flow(G, 101325.0) == pytest.approx(flow(0, 0.0), abs=1e-8)


def test_only_the_part_along_a_periodic_direction_drives_a_flow():
    mesh = fd.PeriodicRectangleMesh(4, 4, 2, 1, direction="x", quadrilateral=True)
    x = mesh.coordinates.dat.data
    x[:, 1] += 0.1 * np.sin(np.pi * x[:, 0])
    V, u = flows.velocity(mesh)
    speeds = []
    for gravity in (0, G):
        solver = flows.steady(pm.FlowProblem(u, 0.1, fd.DirichletBC(V, 0, "on_boundary"), (1, -gravity)))
        speeds.append(u.dat.data_ro.copy())
        assert solver.force("on_boundary") == pytest.approx([2, -2 * gravity], abs=1e-2)
    assert speeds[1] == pytest.approx(speeds[0], abs=1e-11) and speeds[0].max() > 0.9


def test_the_mean_pressure_stays_zero_in_a_closed_box_that_moves():
    V, u = flows.velocity(flows.square(3))
    t = fd.Constant(0.0)
    problem = pm.FlowProblem(u, 0.1, pm.Moving((0, t), "on_boundary"), (0, -G), t)
    result = pm.TimeStepper(problem, 0.1).run(0.5)
    assert [fd.assemble(result.pressure() * fd.dx), result.force(3)[1]] == pytest.approx([0, -G / 2], abs=1e-8)


def test_a_checkpoint_holds_the_whole_pressure(tmp_path):
    solver = flows.advanced(pm.TimeStepper(tank(gravity=(1, -G), nu=0.01), 0.01), 3)
    solver.problem.body_force.assign((0, 0))
    solver.save(tmp_path / "a.h5")
    for gravity in ((1, -G), None):
        (other := pm.TimeStepper(tank(gravity=gravity, nu=0.01), 0.01)).restore(tmp_path / "a.h5")
        assert other.pressure(False).dat.data_ro == pytest.approx(solver.pressure(False).dat.data_ro, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
def test_gravity_as_a_control(tape, steady):
    problem = tank("slip", nu=0.1)
    gravity = fd.Function(fd.FunctionSpace(problem.mesh, "R", 0), val=2.0)
    problem.body_force = fd.as_vector([gravity, -(gravity**2)])
    result = pm.SteadySolver(problem).solve() if steady else pm.TimeStepper(problem, 0.05).run(0.1)
    J = 100 * fd.assemble(problem.u[0] * fd.dx) + pm.probe(result.pressure(), (0.1, 0.1)) + result.force("post")[1]
    J += result.force("tank")[0] + result.flow_rate("top")
    adjoint.pause_annotation()
    assert (
        adjoint.taylor_test(adjoint.ReducedFunctional(J, adjoint.Control(gravity)), gravity, fd.Function(gravity)) > 1.9
    )


def gradient_force(kind, mesh):
    """A force of a size near G, and its potential."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    potential = {
        "linear": -G * (y - y * y / 4),
        "layered": -G * (y - 0.05 * fd.ln(fd.cosh((y - 0.5) / 0.2))),
        "centrifugal": G * ((x - 0.3) ** 2 + y**2) / 2,
    }[kind]
    return expand_derivatives(fd.grad(potential)), potential


def stirred(kind, steady=False, constraint=None, **options):
    """The top speed over √(f L), and the relative error of the buoyancy."""
    problem = tank(nu=1e-4 if steady else 1e-6, constraint=constraint, **options)
    problem.body_force, potential = gradient_force(kind, problem.mesh)
    if not options.get("lid", True):
        problem.bcs = problem.bcs[:-1]
    result = pm.SteadySolver(problem).solve() if steady else pm.TimeStepper(problem, 0.02).run(2)
    push = potential * fd.FacetNormal(problem.mesh)
    buoyancy = [fd.assemble(part * fd.ds(pm.boundary(problem.mesh, "post"), degree=12)) for part in push]
    speed = max(problem.mesh.comm.allgather(abs(problem.u.dat.data_ro).max(initial=0)))
    return speed / G**0.5, np.linalg.norm(result.force("post") - buoyancy) / np.linalg.norm(buoyancy)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("linear", {"lid": False}),
        ("layered", {"lid": True}),
        ("layered", {"lid": True, "steady": True}),
        ("centrifugal", {"lid": True, "post": "slip"}),
        pytest.param(
            "centrifugal", {"lid": True, "steady": True, "constraint": pm.TaylorHood()}, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_stratified_and_spinning_water_stays_at_rest(kind, options):
    speed, error = stirred(kind, **options)
    assert speed < 1e-6 and error < 1e-4


@pytest.mark.slow
def test_stratified_water_on_two_ranks():
    speed, error = flows.in_new_process(
        "from forms.test_hydrostatics import *\nresult = stirred('layered', lid=True)", 2
    )
    assert speed < 1e-6 and error < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uniform", "linear", "layered"])
def test_water_under_an_open_top_in_warped_hexahedra(kind):
    x, y, z = fd.SpatialCoordinate(box := fd.UnitCubeMesh(3, 5, 3, hexahedral=True))
    bend = 0.05 * fd.sin(np.pi * y) * fd.as_vector([fd.sin(4 * z + y), fd.cos(3 * x + z), fd.sin(5 * x)])
    V, u = flows.velocity(mesh := fd.Mesh(flows.velocity(box)[1].interpolate(fd.as_vector([x, y, z]) + bend)))
    force = (0, -G, 0) if kind == "uniform" else gradient_force(kind, mesh)[0]
    pm.TimeStepper(pm.FlowProblem(u, 1e-6, fd.DirichletBC(V, 0, (1, 2, 3, 5, 6)), force), 0.05).run(1)
    assert abs(u.dat.data_ro).max() < (1e-6 * G**0.5 if kind == "layered" else 1e-11)


def test_the_potential_follows_a_field_and_the_time():
    t = fd.Constant(0.0)
    problem, y = (problem := tank(lid=True, t=t)), fd.SpatialCoordinate(problem.mesh)[1]
    density = fd.Function(fd.FunctionSpace(problem.mesh, "Q", 2))
    problem.body_force = density * fd.Constant((0, -G)) + t * gradient_force("centrifugal", problem.mesh)[0]
    solver = pm.TimeStepper(problem, 0.05)
    early = solver.run(0.5)
    density.interpolate(2 - y)
    late, area = solver.run(1), 1 - fd.assemble(1 * problem.dx)
    assert abs(problem.u.dat.data_ro).max() < 1e-11
    spin = -G * area * np.array([0.2, 0.45])
    assert early.force("post") == pytest.approx(spin / 2, rel=1e-4)
    assert late.force("post") == pytest.approx(spin + np.array([0, 1.55 * G * area]), rel=1e-4)


@pytest.mark.parametrize("kind", ["swirl", "fan", "periodic"])
def test_a_force_that_is_no_gradient_is_left_as_it_is(kind):
    mesh = fd.PeriodicUnitSquareMesh(4, 4, "x", quadrilateral=True) if kind == "periodic" else flows.square(4)
    (V, u), (x, y) = flows.velocity(mesh), fd.SpatialCoordinate(mesh)
    along = {"swirl": y, "fan": fd.conditional(y < 0.5, 1.0, 0.0), "periodic": 2 + fd.sin(2 * np.pi * x)}[kind]
    speeds = []
    # A summand that holds u is never taken out.
    for force in (fd.as_vector([along, 0]), fd.as_vector([along + 1e-30 * u[0], 0])):
        flows.steady(pm.FlowProblem(u, 1.0, fd.DirichletBC(V, 0, "on_boundary"), force))
        speeds.append(u.dat.data_ro.copy())
    assert speeds[0] == pytest.approx(speeds[1], abs=1e-12)


def test_a_force_that_holds_a_component_of_u_follows_it():
    u, speeds = flows.velocity(flows.square(3))[1], []
    for component in u[0], u.sub(0):
        u.assign(fd.Constant((1, 0)))
        flows.advanced(pm.TimeStepper(pm.FlowProblem(u, 0.1, pm.Slip((3, 4)), fd.as_vector([-component, 0])), 0.02), 10)
        speeds.append(pm.probe(u, (0.5, 0.5))[0])
    assert speeds == pytest.approx([np.exp(-0.2)] * 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
def test_a_stratification_as_a_control(tape, steady):
    with adjoint.stop_annotating():
        problem, (x, y) = (problem := tank("slip", nu=0.1)), fd.SpatialCoordinate(problem.mesh)
        Q = fd.FunctionSpace(problem.mesh, "Q", 2)
        density, change = (
            fd.Function(Q).interpolate(2 - y * y + 0.02 * x),
            fd.Function(Q).interpolate(fd.sin(9 * x * y)),
        )
    problem.body_force = density**2 * fd.as_vector([0, -1])
    result = pm.SteadySolver(problem).solve() if steady else pm.TimeStepper(problem, 0.05).run(0.1)
    J = 100 * fd.assemble(problem.u[0] * y * fd.dx) + pm.probe(result.pressure(), (0.1, 0.1)) + result.force("tank")[0]
    adjoint.pause_annotation()
    assert problem.formulation().hydrostatics.potential.is_taken
    change.assign(0.01 * change)
    assert adjoint.taylor_test(adjoint.ReducedFunctional(J, adjoint.Control(density)), density, change) > 1.9
