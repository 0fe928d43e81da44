"""Scalars together with the other features."""

import firedrake as fd
import flows
import heated
import numpy as np
import pytest

import pmpg_ufl as pm

slow = pytest.mark.slow
POINTS = [(0.21, 0.33), (0.77, 0.59)]


def cavity(**options):
    return heated.cavity(flows.square(5, 0.25), 1e4, **options)


def figures(solver):
    fields = solver.problem.u, solver.pressure(), *(scalar.T for scalar in solver.problem.scalars)
    probes = [pm.probe(field, POINTS).ravel() for field in fields]
    return np.concatenate([*probes, solver.force(1), [solver.flux("heat", 1), solver.time]])


@pytest.mark.parametrize(
    ("parameters", "constraint"),
    [
        ("fieldsplit", None),
        ({"pc_type": "lu"}, None),
        ({"scalar_pc_type": "ilu"}, None),
        pytest.param("fieldsplit", pm.TaylorHood(), marks=slow),
    ],
)
def test_every_way_to_solve_gives_the_same_flow(parameters, constraint):
    found = []
    for given in None, parameters:
        problem, heat = cavity(constraint=constraint)
        steady = flows.steady(problem, given)
        assert steady.statistics.newton_iterations < 12
        found.append(figures(steady))
        heat.source = 0.1
        found.append(figures(flows.advanced(pm.TimeStepper(problem, 0.1, solver_parameters=given), 3)))
    assert np.array(found[2:]) == pytest.approx(np.array(found[:2]), abs=1e-7)


def test_options_reach_the_scalars_solver():
    with pytest.raises(pm.SolverError, match="linear solve of a scalar"):
        pm.TimeStepper(cavity()[0], 0.1, solver_parameters={"scalar": {"pc_type": "none", "ksp_max_it": 1}}).advance()


@slow
@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_implicit_steps_far_longer_than_the_buoyancy_period(preset):
    problem, heat = heated.cavity(heated.graded(12, 12), 1e5)
    (stepper := pm.TimeStepper(problem, 0.5, implicit=True, solver_parameters=preset)).run(10.0)
    stepper.dt = 10.0
    stepper.run(400.0)
    assert heated.nusselt(stepper, heat) == pytest.approx(4.521, rel=1e-3)


@slow
def test_substeps_follow_plain_steps():
    found = []
    for options in {"dt": 0.01}, {"dt": 0.1, "substep": True}:
        (stepper := pm.TimeStepper(heated.cavity(heated.graded(8, 8), 1e4, degree=3)[0], **options)).run(5.0)
        found.append(figures(stepper))
    assert found[1] == pytest.approx(found[0], abs=5e-4)


@pytest.mark.parametrize("kind", ["plain", *(pytest.param(kind, marks=slow) for kind in ("implicit", "varying"))])
def test_a_restart_goes_on_as_the_run_does(tmp_path, kind):
    def stepper(order):
        problem, heat = cavity(level=300)
        x = fd.SpatialCoordinate(problem.mesh)[0]
        dye = pm.Scalar(heated.field(problem.mesh, name="dye").interpolate(x), 0.01, stabilisation=kind == "varying")
        problem.scalars = [heat, dye][::order]
        problem.nu = 0.01 * fd.exp(300 - heat.T) if kind == "varying" else problem.nu
        return pm.TimeStepper(problem, implicit=kind == "implicit")

    first, means = stepper(1), [pm.Average(), pm.Average()]
    first.run(1.0, means[0], checkpoint=tmp_path / "state.h5")
    second = stepper(1)
    second.restore(tmp_path / "state.h5")
    assert figures(second) == pytest.approx(figures(first), abs=1e-11)
    for solver, mean in zip((first, second), means, strict=True):
        solver.run(2.0, mean)
    assert figures(second) == pytest.approx(figures(first), abs=1e-8)
    assert second.statistics.steps == first.statistics.steps
    assert means[1]["heat"].dat.data_ro == pytest.approx(means[0][first.problem.scalars[0]].dat.data_ro, abs=1e-8)
    (swapped := stepper(-1)).restore(tmp_path / "state.h5")
    assert swapped.result.scalar("heat").dat.data_ro.min() > 299


def test_a_dye_may_join_a_flow_from_its_checkpoint(tmp_path):
    problem, heat = cavity()
    (stepper := pm.TimeStepper(problem, 0.1)).run(0.5, checkpoint=tmp_path / "state.h5")
    expected, (other, _) = heat.T.dat.data_ro.copy(), cavity()
    other.scalars.append(dye := pm.Scalar(heated.field(other.mesh, name="dye").assign(2), 0.01))
    with pytest.warns(UserWarning, match="no scalar 'dye', which keeps"):
        (later := pm.TimeStepper(other, 0.1)).restore(tmp_path / "state.h5")
    assert other.scalars[0].T.dat.data_ro == pytest.approx(expected)
    later.run(1.0, checkpoint=tmp_path / "state.h5")
    assert dye.T.dat.data_ro == pytest.approx(2)
    with pytest.warns(UserWarning, match="a scalar 'dye', which this problem lacks"):
        stepper.restore(tmp_path / "state.h5")
    assert heat.T.dat.data_ro == pytest.approx(other.scalars[0].T.dat.data_ro)


def test_a_solver_that_was_changed_behaves_as_a_new_one():
    problem, heat = cavity()
    stepper, Q = flows.advanced(pm.TimeStepper(problem, 0.1), 2), heat.T.function_space()
    edits = [
        lambda: heat.T.assign(0.5 * heat.T),
        lambda: setattr(heat, "diffusivity", 0.03),
        lambda: heat.bcs.append(fd.DirichletBC(Q, 1.0, 3)),
        lambda: problem.scalars.append(pm.Scalar(fd.Function(Q), 0.01)),
    ]
    for edit in edits:
        first, flux = stepper.result, stepper.flux(heat, 1)
        edit()
        assert first.flux(heat, 1) == flux
        starts = [(field, field.copy(deepcopy=True)) for field in (problem.u, heat.T)]
        t, found = stepper.time, figures(flows.advanced(stepper, 2))
        for field, start in starts:
            field.assign(start)
        problem.t.assign(t)
        assert figures(flows.advanced(pm.TimeStepper(problem, 0.1), 2)) == pytest.approx(found, abs=1e-12)
    heat.diffusivity.assign(0.06)
    stepper.dt = None
    stepper.run_to_steady(1e-9)
    assert stepper.flux(heat, 1) == pytest.approx(flows.steady(problem).flux(heat, 1), rel=1e-7)


def test_history_vtk_and_compare(tmp_path):
    problem, heat = cavity()
    table = pm.compare(problem, forces=[2])
    assert not heat.T.dat.data_ro.any()
    assert table.rows[-1][0] == "flux of heat through 2"
    assert np.array(table.rows[-1][1:]) / float(heat.diffusivity) == pytest.approx(2.243, rel=0.02)
    assert fd.errornorm(*(own for (own,) in table.scalars.values())) < 0.01
    history = pm.History(tmp_path / "history.csv", probes={"a": POINTS[0]}, fluxes=2)
    (stepper := pm.TimeStepper(problem, 0.1)).run(0.3, [history, pm.VTKSeries(tmp_path / "flow.pvd")])
    assert history["2_heat_flux"][-1] == stepper.flux(heat, 2)
    assert history["a_heat"][-1] == pytest.approx(pm.probe(heat.T, POINTS)[0])
    frame = max((tmp_path / "flow").glob("*.vtu")).read_bytes()
    assert b'Name="heat"' in frame


def taylor_order(functional, control, direction):
    adjoint = pytest.importorskip("firedrake.adjoint")
    return adjoint.taylor_test(adjoint.ReducedFunctional(functional, adjoint.Control(control)), control, direction)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("kind", ["plain", "passive", "varying"])
@slow
def test_gradients(tape, steady, kind):
    """The control is the wall's temperature and the source, and for time steps the start too."""
    problem, heat = cavity(stabilisation=kind == "varying")
    (x, y), T, Q = fd.SpatialCoordinate(problem.mesh), heat.T, heat.T.function_space()
    control = fd.Function(Q).interpolate(0.5 + 0.2 * x * y)
    heat.bcs, heat.source = [fd.DirichletBC(Q, control, (1, 3)), pm.Robin(0.1 * control, -1, 2)], 0.02 * control
    if kind == "passive":
        problem.body_force = fd.as_vector([0, x * control])
    elif kind == "varying":
        problem.nu, heat.diffusivity, heat.source = 0.01 * fd.exp(-T), 0.004 * (2 + T), heat.source - 0.1 * T**3
    if not steady:
        T.interpolate(control * (1 - x))
    solver = flows.steady(problem) if steady else flows.advanced(pm.TimeStepper(problem, 0.2), 4)
    functional = fd.assemble((T**2 + 10 * problem.u[0] ** 2 + solver.pressure() * x) * fd.dx)
    functional += 30 * solver.flux(heat, 1) + 10 * solver.flux(heat, 2) + solver.force(4)[0]
    with pytest.importorskip("pyadjoint").stop_annotating():
        direction = fd.Function(Q).interpolate(0.1 * fd.cos(3 * x + 2 * y))
    assert taylor_order(functional, control, direction) > 1.95


RUN = """
import heated
problem, heat = heated.cavity(flows.square(5, 0.25), 1e4, level=300)
heat.bcs.append(fd.DirichletBC(heat.T.function_space(), 300, 3))
bcs = [pm.Influx(0.01, 3), pm.Influx(-0.01, 4)]
dye = pm.Scalar(heated.field(problem.mesh).assign(1), 0.01, bcs, None, {stabilised})
problem.scalars.append(dye)
result = []
for preset in "direct", "fieldsplit":
    problem.u.assign(0)
    heat.source = None
    solvers = [flows.steady(problem, preset)]
    heat.source = 0.1
    solvers.append(flows.advanced(pm.TimeStepper(problem, solver_parameters=preset, implicit={stabilised}), 4))
    result += [[own.flux(heat, 1), *own.force(2), *pm.probe(own.result.scalar(dye), [(0.3, 0.4)])] for own in solvers]
solvers[1].save("state.h5")
"""


@pytest.mark.parametrize("stabilised", [False, True])
@slow
def test_on_three_ranks(tmp_path, stabilised):
    one, three = (flows.in_new_process(RUN.format(stabilised=stabilised), ranks, tmp_path) for ranks in (1, 3))
    assert np.array(three) == pytest.approx(np.array(one), rel=1e-6, abs=1e-7)
    problem, heat = cavity(level=300)
    heat.bcs.append(fd.DirichletBC(heat.T.function_space(), 300, 3))
    problem.scalars.append(pm.Scalar(heated.field(problem.mesh), 0.01, stabilisation=stabilised))
    (stepper := pm.TimeStepper(problem)).restore(tmp_path / "state.h5")
    assert stepper.flux(heat, 1) == pytest.approx(one[-1][0], rel=1e-6)


@slow
@pytest.mark.parametrize("cells", ["hexahedra", "extruded", "tetrahedra"])
def test_a_heated_cube(cells):
    """Tric, Labrosse and Betrouni (2000) have a Nusselt number of 2.0542 at Ra = 1e4."""
    if cells == "extruded":
        mesh = fd.ExtrudedMesh(flows.square(6), 6)
    else:
        mesh = fd.UnitCubeMesh(6, 6, 6, hexahedral=cells == "hexahedra")
    problem, heat = heated.cavity(mesh, 1e4)
    (stepper := pm.TimeStepper(problem, solver_parameters="fieldsplit")).run(40.0)
    reached = heated.nusselt(stepper, heat)
    assert heated.nusselt(flows.steady(problem, "fieldsplit"), heat) == pytest.approx(reached, rel=1e-3)
    assert reached == pytest.approx(2.0542, rel=0.01)


@slow
def test_with_a_flow_rate_and_a_windkessel():
    """Between a hot and a cold wall the buoyancy adds a cubic to Poiseuille's flow."""
    for periodic in True, False:
        mesh = fd.PeriodicUnitSquareMesh(3, 3, "x", quadrilateral=True) if periodic else flows.square(3)
        V, T, y = pm.velocity_space(mesh, 3), heated.field(mesh), fd.SpatialCoordinate(mesh)[1]
        exact, buoyancy = fd.as_vector([6 * y * (1 - y) + y * (1 - y) * (2 * y - 1), 0]), fd.as_vector([12 * T, 0])
        heat = pm.Scalar(T, 0.1, fd.DirichletBC(T.function_space(), y - 0.5, "on_boundary"))
        bcs = [fd.DirichletBC(V, exact, "on_boundary" if periodic else (1, 3, 4))]
        bcs += [] if periodic else [pm.Windkessel(2, resistance=5.0)]
        force = pm.FlowRate(1.0) + buoyancy if periodic else buoyancy
        solver = flows.steady(problem := pm.FlowProblem(fd.Function(V), 1.0, bcs, force, scalars=heat))
        assert solver.statistics.newton_iterations < 8
        for implicit in False, True:
            pm.TimeStepper(problem, 0.01, implicit=implicit).run(float(problem.t) + 0.05)
            assert flows.error(problem.u, exact) < 1e-8


@slow
def test_adaptation_and_the_error_of_a_force():
    def build(mesh):
        problem = heated.cavity(mesh, 1e4)[0]
        problem.bcs = [fd.DirichletBC(problem.space, 0, (1, 2, 3)), fd.DirichletBC(problem.space.sub(0), 0, 4)]
        return problem

    coarse, fine = (flows.steady(build(flows.square(n))) for n in (6, 32))
    error = pm.force_error(coarse, 1, (0, 1))
    assert error.correction == pytest.approx(fine.force(1)[1] - error.value, rel=0.3)
    adapted = pm.adapt(build, flows.square(6), max_cells=400, cycles=4)
    assert adapted.solver.flux("heat", 2) == pytest.approx(fine.flux("heat", 2), rel=5e-3)
