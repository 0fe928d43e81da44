import firedrake as fd
import flows
import numpy as np
import pytest
import revolved

import pmpg_ufl as pm

WALL_FORCE = 8 * np.pi * 0.1 * 2


@pytest.mark.parametrize(
    ("quadrilateral", "constraint", "preset"),
    [(True, None, "direct"), (True, None, "fieldsplit"), (True, pm.TaylorHood(), None), (False, None, None)],
)
def test_hagen_poiseuille(quadrilateral, constraint, preset):
    problem, exact = revolved.pipe(quadrilateral, constraint=constraint)
    solver = flows.steady(problem, preset)
    assert flows.error(problem.u, exact) < 1e-8
    assert solver.force("wall") == pytest.approx([WALL_FORCE, 0], abs=1e-7)
    assert solver.force("inlet") == pytest.approx([-WALL_FORCE, 0], abs=1e-7)
    assert solver.flow_rate("outlet") == pytest.approx(np.pi / 4)
    assert pm.probe(solver.pressure(), [(0, 0.2)]) == pytest.approx(32 * 0.1 * 2)
    assert solver.torque("wall") == 0


def test_what_is_derived_from_a_pipe_flow():
    problem, _ = revolved.pipe()
    solver, u, point = flows.steady(problem), problem.u, [(1.0, 0.25)]
    wall = pm.wall_traction(solver, "wall")
    assert wall.shear == pytest.approx(0.1 * 8)
    assert wall.weights @ wall.traction[:, 0] == pytest.approx(WALL_FORCE)
    assert pm.wall_traction(solver, "inlet").traction[:, 0] == pytest.approx(-6.4)
    assert 2 * np.pi * pm.probe(pm.stream_function(u), [(1, 0.5)]) == pytest.approx(np.pi / 4, rel=1e-3)
    assert pm.probe(pm.vorticity(solver.result.velocity()), point) == pytest.approx(4)
    assert np.linalg.norm(solver.error_indicator().dat.data_ro) < 1e-10
    assert pm.functional_value(solver) == pytest.approx(3.2**2 / 2 * np.pi / 2)
    assert fd.assemble(1 * problem.dx) == pytest.approx(np.pi / 2)
    assert fd.assemble(1 * problem.ds(4, degree=2)) == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("quadrilateral", [True, False])
@pytest.mark.slow
def test_a_swirling_flow_converges_at_the_full_order(quadrilateral):
    errors = []
    for n in 4, 8, 16:
        problem, exact, pressure = revolved.manufactured(
            flows.square(n, 0.15) if quadrilateral else fd.UnitSquareMesh(n, n)
        )
        solver = flows.steady(problem)
        errors.append((flows.error(problem.u, exact), flows.error(solver.pressure(), pressure, True)))
    velocity, pressure = flows.slope([4, 2, 1], errors)
    assert velocity > 2.9 and pressure > 1.9
    assert pm.mass_imbalance(problem.u) < 1e-12


@pytest.mark.parametrize(
    ("order", "options"), [(2, {}), (3, {"solver_parameters": "fieldsplit"}), (2, {"implicit": True})]
)
@pytest.mark.slow
def test_the_order_in_time(order, options):
    errors = []
    for dt in 0.01, 0.005:
        problem, exact = revolved.pulsing(flows.square(3))
        stepper = pm.TimeStepper(problem, dt, order, divergence_tolerance=1e-11, **options)
        stepper.run(0.3)
        errors.append(flows.error(problem.u, exact))
    assert flows.slope([2, 1], errors) > order - 0.2


@pytest.mark.slow
@pytest.mark.parametrize("stress", ["laplacian", "symmetric"])
def test_the_torque_on_a_turning_sphere(stress):
    solver = flows.steady(revolved.turning_sphere(revolved.shell(4, 12), stress=stress))
    torque = -8e-3 * np.pi * 8 / 7
    assert solver.torque(1) == pytest.approx(torque, rel=1e-4)
    assert solver.torque(2, (5, 0)) == pytest.approx(-torque, rel=1e-4)
    assert pm.mass_imbalance(solver.problem.u) < 1e-15
    wall = pm.wall_traction(solver, 1)
    assert wall.traction[:, 2] == pytest.approx(-3e-3 * 8 / 7 * wall.points[:, 1], abs=1e-5)


def settling(mesh, outer, **options):
    """A sphere that moves slowly inside another, of twice its radius."""
    V = pm.velocity_space(mesh)
    outer = pm.Slip(2) if outer == "slip" else fd.DirichletBC(V, 0, 2)
    problem = pm.FlowProblem(fd.Function(V), 1.0, [fd.DirichletBC(V, (1, 0), 1), outer], axisymmetric=True, **options)
    problem.convection = None
    return problem


# Happel and Brenner (1965), sections 4-22 and 8-4, for a ratio of the radii of 1/2.
FACTORS = {
    "wall": (1 - 1 / 32) / (1 - 9 / 8 + 5 / 16 - 9 / 128 + 1 / 64),
    "slip": (1 + 1 / 48) / (1 - 3 / 4 + 3 / 64 - 1 / 64),
}


@pytest.mark.parametrize(("outer", "quadrilateral"), [("wall", True), ("slip", True), ("slip", False)])
@pytest.mark.slow
def test_the_drag_of_a_sphere_in_another(outer, quadrilateral):
    solver = flows.steady(settling(revolved.shell(6, 16, quadrilateral=quadrilateral), outer))
    drag = -6 * np.pi * FACTORS[outer]
    assert solver.force(1) == pytest.approx([drag, 0], rel=1e-3)
    assert abs(solver.flow_rate(2)) < 1e-6


@pytest.mark.slow
def test_the_error_bar_of_a_drag():
    solver = flows.steady(settling(revolved.shell(2, 6, degree=4), "wall"))
    found = pm.force_error(solver, 1)
    error = -6 * np.pi * FACTORS["wall"] - found.value
    assert found.correction == pytest.approx(error, rel=0.1)
    with pytest.raises(pm.InputError, match="along the axis"):
        pm.force_error(solver, 1, (0, 1))


@pytest.mark.slow
def test_a_slip_wall_does_not_brake_a_swirl():
    mesh = fd.RectangleMesh(3, 3, 1, 1, quadrilateral=True)
    V, r = pm.velocity_space(mesh, swirl=True), fd.SpatialCoordinate(mesh)[1]
    problem = pm.FlowProblem(fd.Function(V), 1.0, pm.Slip("on_boundary"), axisymmetric=True)
    with pytest.raises(pm.InputError, match="undetermined"):
        flows.steady(problem)
    problem.bcs += (fd.DirichletBC(V, (0, 0, 0.01 * r), 1),)
    flows.steady(problem)
    assert flows.error(problem.u, fd.as_vector([0, 0, 0.01 * r])) < 1e-7
    assert pm.probe(pm.vorticity(problem.u), [(0.5, 0.5)])[0] == pytest.approx([0.02, 0, 0], abs=1e-5)
    assert pm.probe(pm.q_criterion(problem.u), [(0.5, 0.5)]) == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.slow
def test_gravity_lifts_a_sphere_and_moves_nothing():
    mesh = revolved.shell(3, 12)
    V, r = pm.velocity_space(mesh, swirl=True), fd.SpatialCoordinate(mesh)[1]
    force = fd.as_vector([-9.81, 0, 0]) + fd.as_vector([0, 4 * r, 0])
    problem = pm.FlowProblem(fd.Function(V), 1e-3, fd.DirichletBC(V, 0, "on_boundary"), force, axisymmetric=True)
    solver = flows.steady(problem)
    assert abs(problem.u.dat.data_ro).max() < 1e-9
    assert solver.force(1) == pytest.approx([9.81 * 4 / 3 * np.pi, 0, 0], rel=1e-4)
    assert abs(fd.assemble(solver.pressure() * problem.dx) / fd.assemble(1 * problem.dx)) < 1e-3


@pytest.mark.slow
def test_a_driven_pipe():
    mesh = fd.PeriodicRectangleMesh(3, 3, 1, 0.5, direction="x", quadrilateral=True)
    V = pm.velocity_space(mesh)
    problem = pm.FlowProblem(
        fd.Function(V), 0.1, fd.DirichletBC(V, 0, "on_boundary"), pm.FlowRate(1.0), axisymmetric=True
    )
    assert flows.steady(problem).pressure_gradient() == pytest.approx(-3.2)


@pytest.mark.slow
def test_a_windkessel_and_a_pulsing_inflow():
    from scipy.special import jv

    problem, _ = revolved.pipe(degree=4)
    rate = fd.cos(2 * np.pi * problem.t)
    problem.bcs = [problem.bcs[0], pm.Inflow("inlet", rate, "womersley", 1.0), pm.Windkessel("outlet", 7.0)]
    result = pm.TimeStepper(problem, 0.01).run(0.02)
    k = 0.5 * np.sqrt(-2j * np.pi / 0.1)
    centre = (1 - 1 / jv(0, k)) / (1 - 2 * jv(1, k) / (k * jv(0, k))) / (np.pi / 4) * np.exp(0.04j * np.pi)
    assert pm.probe(problem.u, [(0, 0)])[0, 0] == pytest.approx(centre.real, rel=1e-4)
    assert result.force("outlet")[0] == pytest.approx(7 * np.cos(0.04 * np.pi) * np.pi / 4)


@pytest.mark.slow
def test_a_power_law_fluid_in_a_pipe():
    mesh = fd.PeriodicRectangleMesh(3, 12, 1, 1, direction="x", quadrilateral=True)
    V = pm.velocity_space(mesh)
    problem = pm.FlowProblem(
        fd.Function(V), pm.PowerLaw(1.0, 0.5), fd.DirichletBC(V, 0, "on_boundary"), (2, 0), axisymmetric=True
    )
    flows.steady(problem)
    assert pm.probe(problem.u, [(0.5, 0)])[0, 0] == pytest.approx(1 / 3, rel=1e-4)


@pytest.mark.slow
def test_an_added_term_is_revolved_once():
    found = []
    for is_plain in True, False:
        problem, _ = revolved.pipe()
        problem.bcs = [pm.Slip("wall"), problem.bcs[1]]
        problem.add_term("drag", lambda v, dx=fd.dx if is_plain else problem.dx: 1.5 * fd.inner(v, v) * dx)
        found.append(flows.steady(problem).force("inlet")[0])
    assert found == pytest.approx([-3 * np.pi / 2] * 2)
    r = fd.SpatialCoordinate(problem.mesh)[1]
    with pytest.warns(UserWarning, match="adds 2πy"):
        problem.add_term("twice", lambda v: r * fd.inner(v, v) / 2 * fd.dx)


def test_a_condition_on_the_axis_changes_nothing():
    problem, exact = revolved.pipe()
    problem.bcs += fd.DirichletBC(problem.space.sub(1), 0, 3), pm.Slip("axis")
    assert flows.error(flows.steady(problem).problem.u, exact) < 1e-9
    problem.bcs = (*problem.bcs[:2], fd.DirichletBC(problem.space, 0, 3))
    with pytest.warns(UserWarning, match="left out along the axis"):
        assert flows.error(flows.steady(problem).problem.u, exact) < 1e-9


def test_noise_in_the_axis_does_no_harm():
    problem, exact = revolved.pipe()
    x = problem.mesh.coordinates.dat.data
    x[:, 1] += 1e-9 * np.cos(20 * x[:, 0]) * (x[:, 1] == 0)
    assert flows.steady(problem).force("wall")[0] == pytest.approx(WALL_FORCE, rel=1e-6)


@pytest.mark.slow
def test_a_sphere_that_is_pushed_has_its_added_mass():
    mesh = revolved.shell(32, 12)
    V = pm.velocity_space(mesh)
    body = pm.RigidBody(1, mass=2.0, free="x", force=1.0)
    problem = pm.FlowProblem(fd.Function(V), 1e-7, [body, pm.Slip(2)], axisymmetric=True)
    pm.TimeStepper(problem, 0.05).run(0.5)
    added = 2 / 3 * np.pi * (8 + 2) / (8 - 1)
    assert body.velocity[0] == pytest.approx(0.5 / (2 + added), rel=0.02)
    on_axis = abs(mesh.coordinates.dat.data_ro[:, 1]) < 1e-12
    assert on_axis.sum() == 130


@pytest.mark.slow
def test_a_free_sphere_spins_up_to_its_torque():
    mesh = revolved.shell(4, 8)
    V = pm.velocity_space(mesh, swirl=True)
    body = pm.RigidBody(1, 1.0, "rotation", force=1e-2, inertia=0.1, centre=(0, 0))
    problem = pm.FlowProblem(fd.Function(V), 1.0, [body, fd.DirichletBC(V, 0, 2)], axisymmetric=True)
    pm.TimeStepper(problem, 0.1).run(2.0)
    assert body.velocity[0] == pytest.approx(1e-2 / (8 * np.pi * 8 / 7), rel=1e-3)


@pytest.mark.slow
def test_automatic_steps_follow_a_pure_swirl():
    mesh = fd.RectangleMesh(6, 6, 1, 1, quadrilateral=True)
    V, (x, r) = pm.velocity_space(mesh, swirl=True), fd.SpatialCoordinate(mesh)
    u = fd.Function(V).interpolate(fd.as_vector([0, 0, 10 * r * (1 + 1e-6 * fd.cos(np.pi * x))]))
    problem = pm.FlowProblem(u, 1e-6, pm.Slip("on_boundary"), axisymmetric=True)
    pm.TimeStepper(problem).run(5.0)
    assert abs(u.dat.data_ro[:, :2]).max() < 1e-2


@pytest.mark.slow
def test_output_and_checkpoints(tmp_path):
    problem = revolved.can(4, 100, stabilisation=True, eddy_viscosity=pm.Smagorinsky())
    stepper, mean = pm.TimeStepper(problem, 0.05), pm.Average(walls=4)
    history, series = (
        pm.History(forces=2, probes={"p": (1.5, 0.5)}),
        pm.VTKSeries(tmp_path / "u.pvd", ["velocity", "vorticity"]),
    )
    stepper.run(0.3, [history, series, mean], checkpoint=tmp_path / "run.h5")
    assert history["p"][-1] == pytest.approx(pm.probe(problem.u, [(1.5, 0.5)])[0])
    first = stepper.run(0.5).torque(2)
    stepper.restore(tmp_path / "run.h5")
    assert stepper.run(0.5).torque(2) == pytest.approx(first, rel=1e-9)
    assert mean.wall_shear.shear.shape == (17, 3)
    mean.wall_shear.write(tmp_path / "wall.vtu")
    pm.plot_streamlines(problem.u)


def test_a_plane_checkpoint_is_refused(tmp_path):
    problem, _ = revolved.pipe()
    plane = pm.FlowProblem(fd.Function(problem.space), 0.1, problem.bcs[:1])
    pm.TimeStepper(plane).save(tmp_path / "plane.h5")
    with pytest.raises(pm.InputError, match="one of the two is axisymmetric"):
        pm.TimeStepper(problem).restore(tmp_path / "plane.h5")
    with pytest.raises(pm.InputError, match="both plane and axisymmetric"):
        pm.divergence_norm(fd.Function(problem.space))


@pytest.mark.slow
def test_compare():
    problem, exact = revolved.pipe()
    rows = {name: values for name, *values in pm.compare(problem, exact).rows}
    assert max(rows["L2 error"] + rows["L2 norm of div u"]) < 1e-9
    assert np.array(rows["force on wall"])[:, 0] == pytest.approx(WALL_FORCE)


@pytest.mark.slow
def test_gradients(tape):
    from firedrake.adjoint import Control, compute_derivative

    problem = revolved.turning_sphere(revolved.shell(4, 12))
    problem.nu = fd.Function(fd.FunctionSpace(problem.mesh, "R", 0), val=2.0)
    torque = flows.steady(problem).torque(1)
    assert compute_derivative(torque, Control(problem.nu)).dat.data_ro[0] == pytest.approx(torque / 2, rel=1e-5)


@pytest.mark.slow
def test_on_three_ranks():
    code = """
        import revolved
        solver = flows.steady(revolved.can(4, 100))
        stepper = pm.TimeStepper(revolved.can(4, 100), 0.05, solver_parameters="fieldsplit")
        result = [solver.torque(2), solver.force(1)[0], stepper.run(0.2).torque(2)]
        result.append(pm.wall_traction(solver, 1).shear[3])
    """
    solver = flows.steady(revolved.can(4, 100))
    torque = pm.TimeStepper(revolved.can(4, 100), 0.05).run(0.2).torque(2)
    serial = [solver.torque(2), solver.force(1)[0], torque, pm.wall_traction(solver, 1).shear[3]]
    assert flows.in_new_process(code, 3) == pytest.approx(serial, rel=1e-6)


def test_refusals():
    def problem(mesh, swirl=False, bcs=(), **options):
        return pm.FlowProblem(
            fd.Function(pm.velocity_space(mesh, swirl=swirl)), 1.0, bcs, **({"axisymmetric": True} | options)
        )

    square = flows.square(2)
    cases = {
        "crosses the axis": lambda: problem(fd.RectangleMesh(2, 2, 1, 1, originY=-0.01, quadrilateral=True)),
        "needs a plane mesh": lambda: problem(fd.UnitCubeMesh(1, 1, 1, hexahedral=True)),
        "needs axisymmetric=True": lambda: problem(square, True, axisymmetric=False),
        "along x only": lambda: problem(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True)),
        "True or False": lambda: problem(square, axisymmetric="x"),
        "lies on the axis": lambda: problem(square, bcs=pm.Inflow(3, 1.0)),
        "free only along 'x'": lambda: problem(revolved.shell(2, 4), bcs=pm.RigidBody(1, 1.0)),
        "off the axis": lambda: problem(square, bcs=pm.Moving((0, 0.1), 1)),
        "no mass at the nodes on the axis": lambda: pm.TimeStepper(problem(square), substep=True),
        "must have y = 0": lambda: flows.steady(revolved.pipe()[0]).torque("wall", (0, 1)),
    }
    for message, case in cases.items():
        with pytest.raises(pm.InputError, match=message):
            case()
