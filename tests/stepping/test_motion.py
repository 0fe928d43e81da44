import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def wobble(mesh, t, size=0.08):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.Constant(size) * fd.sin(4 * t) * fd.as_vector([fd.sin(3 * y + x), fd.cos(2 * x) * y])


@pytest.mark.parametrize("where", [None, "on_boundary"])
def test_a_uniform_flow_stays_uniform(where):
    V, u = flows.velocity(mesh := flows.square(6, shake=0.2))
    t, stream = fd.Constant(0.0), fd.Constant((1, 0.5))
    bcs = [pm.Moving(wobble(mesh, t), where), fd.DirichletBC(V, stream, "on_boundary")]
    solver = pm.TimeStepper(pm.FlowProblem(u.assign(stream), 0.01, bcs, t=t), order=3)
    solver.run(0.4)
    assert abs(u.dat.data_ro - [1, 0.5]).max() < 1e-11
    assert abs(solver.problem.motion.shift).max() > 0.07


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_time_order_holds(order):
    """Stretching keeps the cells parallelograms, so the exact flow stays in Q2."""
    errors, counts = [], [10, 20, 40]
    for steps in counts:
        still, exact, _ = flows.pulsing(mesh := flows.square(3))
        x, y = fd.SpatialCoordinate(mesh)
        moving = pm.Moving(fd.as_vector([0.3 * fd.sin(3 * still.t) * x, 0.2 * still.t**2 * (x + y)]))
        problem = pm.FlowProblem(still.u, still.nu, [moving, *still.bcs], still.body_force, still.t)
        pm.TimeStepper(problem, 0.3 / steps, order).run(0.3)
        errors.append(flows.error(problem.u, exact))
    assert flows.slope(counts, errors) < -order + 0.2


def open_water():
    corners = [(-6, -5), (6, -5), (6, 5), (-6, 5)]
    size = lambda x, y: 0.2 + 0.3 * (np.hypot(x, y) - 0.5)  # noqa: E731
    mesh = pm.polygon_mesh(corners, ["far", "outlet", "far", "far"], size, {"body": pm.Circle((0, 0), 0.5)})
    return mesh, *flows.velocity(mesh), fd.Constant(0.0)


def test_a_towed_body_feels_the_drag_of_a_fixed_one():
    mesh, V, u, t = open_water()
    bcs = [fd.DirichletBC(V, (1, 0), pm.boundary(mesh, "far")), fd.DirichletBC(V, 0, pm.boundary(mesh, "body"))]
    (fixed := pm.TimeStepper(pm.FlowProblem(u.assign(fd.Constant((1, 0))), 0.05, bcs, t=t), 0.02)).run(1.0)
    # With the whole mesh, the two are the same flow; alone, the body draws nearer to the walls.
    for carried, tolerance in ((["far", "outlet"], 1e-7), ([], 0.01)):
        mesh, V, u, t = open_water()
        bcs = [pm.Moving((-t, 0), "body"), *(pm.Moving((-t, 0), name, no_slip=False) for name in carried)]
        bcs.append(fd.DirichletBC(V, 0, pm.boundary(mesh, "far")))
        (towed := pm.TimeStepper(pm.FlowProblem(u, 0.05, bcs, t=t), 0.02)).run(1.0)
        print(towed.force("body")[0] / fixed.force("body")[0] - 1, towed.statistics)
        assert towed.force("body")[0] == pytest.approx(fixed.force("body")[0], rel=tolerance)
        assert not carried or towed.statistics.factorisations == fixed.statistics.factorisations


def test_a_mesh_about_to_tangle_stops_at_the_last_good_state():
    V, u = flows.velocity(mesh := flows.annulus(3))
    t, seen = fd.Constant(0.0), []
    solver = pm.TimeStepper(pm.FlowProblem(u, 1, [pm.Moving((t, 0), "inner"), fd.DirichletBC(V, 0, 2)], t=t), 0.02)
    with pytest.raises(pm.SolverError, match="about to tangle"):
        solver.run(1, lambda _: seen.append([float(t), u.dat.data_ro.copy(), mesh.coordinates.dat.data_ro.copy()]))
    assert 0.2 < float(t) == seen[-1][0] < 0.5
    assert (u.dat.data_ro == seen[-1][1]).all() and (mesh.coordinates.dat.data_ro == seen[-1][2]).all()
    assert solver.max_divergence() < 1e-7


def sprung(mesh=None, nu=0.02, ratio=0.1, dt=0.02, order=2, **options):
    """A cylinder of radius 1/2 inside one of radius 1, with this ratio of its density to the fluid's."""
    V, u = flows.velocity(mesh or flows.annulus(4))
    mass = ratio * np.pi / 4
    options = {"stiffness": 5, "free": ("x", "y", "rotation"), "position": (0.1, 0, 0.3)} | options
    body = pm.RigidBody("inner", mass, inertia=mass / 8, centre=(0, 0), **options)
    return pm.TimeStepper(pm.FlowProblem(u, nu, [body, fd.DirichletBC(V, 0, 2)]), dt, order), body


@pytest.mark.parametrize("ratio", [0.1, 0])
def test_added_mass_inside_a_concentric_cylinder(ratio):
    # The fluid sticks to the walls, so the cells there must be thin.
    x = (mesh := flows.annulus(10)).coordinates.dat.data
    radius = np.linalg.norm(x, axis=1, keepdims=True)
    x *= 1 - 0.07 * np.sin(4 * np.pi * radius) / radius
    solver, body = sprung(mesh, 1e-7, ratio, 1e-3, free="x", stiffness=0, position=0, force=1)
    solver.run(0.005)
    added = 0.005 / body.velocity[0] - body.masses[0]
    print(added / (np.pi / 4 * 5 / 3))
    assert added == pytest.approx(np.pi / 4 * (1 + 0.25) / (1 - 0.25), rel=0.02)


def test_a_light_body_is_stable_and_its_energy_balances():
    solver, body = sprung(dt=0.01, order=3, damping=(0.1, 0, 0), stiffness=(5, 5, 0.05))
    u, dx, start, losses = solver.problem.u, solver.problem.dx, body.energy(), [0.0]
    friction = 2 * solver.problem.dissipation(u)
    solver.run(2, lambda _: losses.append(fd.assemble(friction) + body.damping @ body.velocity**2))
    left = body.energy() + fd.assemble(fd.dot(u, u) / 2 * dx)
    print(left / start, (left + np.trapezoid(losses, dx=0.01)) / start)
    assert left < 0.5 * start and left + np.trapezoid(losses, dx=0.01) == pytest.approx(start, rel=2e-3)


@pytest.mark.parametrize("order", [2, 3])
def test_a_body_keeps_the_time_order(order):
    places = []
    for steps in (16, 32, 64):
        solver, body = sprung(flows.annulus(2), dt=0.4 / steps, order=order, stiffness=(5, 5, 0.05))
        solver.run(0.4)
        places.append(body.position)
    assert np.log2(np.divide(*np.linalg.norm(np.diff(places, axis=0), axis=1))) > order - 0.3


def test_a_spinning_body_feels_couettes_torque():
    solver, body = sprung(nu=0.1, dt=0.1, free="rotation", stiffness=0, position=0, force=0.01, carries="outer")
    solver.run(5)
    assert body.velocity[0] == pytest.approx(0.01 / (0.4 * np.pi / 3), rel=2e-3)


def test_checkpoints_restore_the_motion_on_other_ranks(tmp_path):
    flows.advanced(sprung()[0], 5).save(tmp_path / "a.h5")
    straight, body = sprung()
    expected = [*flows.advanced(straight, 10).force("inner"), *body.state().ravel()]
    code = """
        from stepping.test_motion import sprung
        solver, body = sprung(pm.read_mesh("a.h5"))
        solver.restore("a.h5")
        result = [*flows.advanced(solver, 5).force("inner"), *body.state().ravel()]
    """
    assert flows.in_new_process(code, 2, tmp_path) == pytest.approx(expected, abs=1e-10)
    straight.restore(tmp_path / "a.h5")
    assert [*flows.advanced(straight, 5).force("inner"), *body.state().ravel()] == pytest.approx(expected, abs=1e-10)
    with pytest.raises(pm.InputError, match="moving boundary"):
        pm.TimeStepper(flows.couette(flows.annulus(4))[0]).restore(tmp_path / "a.h5")


def test_loads_on_a_solid_do_the_same_work():
    problem, _ = flows.poiseuille()
    solver = flows.steady(problem)
    for quadrilateral in (True, False):
        space = fd.VectorFunctionSpace(fd.RectangleMesh(7, 2, 5, 0, originY=-1, quadrilateral=quadrilateral), "CG", 2)
        x = fd.SpatialCoordinate(space.mesh())[0]
        work = fd.assemble(
            fd.action(solver.nodal_forces(3, space), fd.Function(space).interpolate(fd.as_vector([x, x])))
        )
        # The shear is 0.6, and the pressure 1.2 (5 − x).
        assert work == pytest.approx(0.6 * 12.5 - 25)
        V, u = flows.velocity(mesh := flows.poiseuille()[0].mesh)
        pm.FlowProblem(u, 1, pm.Moving(fd.Function(space).interpolate(fd.as_vector([0, x * (5 - x) / 50])), 3))
        assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(5 - 125 / 300, rel=1e-3)


def test_refusals():
    V, u = flows.velocity(flows.annulus(2))
    wall, moving, body = fd.DirichletBC(V, 0, 2), pm.Moving((0.01, 0), 1), pm.RigidBody(1, 1)
    for message, act in [
        ("substep", lambda: pm.TimeStepper(pm.FlowProblem(u, 1, [moving, wall]), substep=True)),
        ("slip wall", lambda: pm.FlowProblem(u, 1, [moving, pm.Slip(1)])),
        ("needs pm.TimeStepper", lambda: pm.SteadySolver(pm.FlowProblem(u, 1, [body, wall]))),
        (
            "another condition",
            lambda: pm.TimeStepper(pm.FlowProblem(u, 1, [body, fd.DirichletBC(V, 0, (1, 2))])).advance(),
        ),
        ("does not move", lambda: pm.compare(pm.FlowProblem(u, 1, [moving, wall]))),
        ("inertia", lambda: pm.RigidBody(1, 1, "rotation")),
        ("must not be negative", lambda: pm.RigidBody(1, -1)),
        ("one for each", lambda: pm.RigidBody(1, 1, stiffness=(1, 2, 3))),
        ("displacement must be", lambda: pm.FlowProblem(u, 1, pm.Moving(1.0, 1))),
    ]:
        with pytest.raises(pm.InputError, match=message):
            act()


@pytest.mark.parametrize("way", ["fieldsplit", "taylor-hood", "fluid"])
@pytest.mark.slow
def test_a_body_with_other_solvers_rows_and_fluids(way):
    results = []
    for other in (False, True):
        V, u = flows.velocity(flows.annulus(3))
        body = pm.RigidBody("inner", 0.1, stiffness=5, position=(0.1, 0))
        nu = pm.Carreau(0.05, 1e-3, 0.5) if other and way == "fluid" else 0.05
        rows = pm.TaylorHood() if other and way == "taylor-hood" else None
        problem = pm.FlowProblem(u, nu, [body, fd.DirichletBC(V, 0, 2)], constraint=rows, stress="symmetric")
        flows.advanced(
            pm.TimeStepper(problem, 0.04, solver_parameters=way if other and way == "fieldsplit" else None), 5
        )
        results.append(body.velocity[0])
    assert results[1] == pytest.approx(results[0], rel={"fieldsplit": 1e-7, "taylor-hood": 5e-3, "fluid": 1e-5}[way])


@pytest.mark.parametrize("way", ["constants", "attributes"])
def test_a_bodys_numbers_can_change(way):
    def start(**numbers):
        V, u = flows.velocity(flows.annulus(2))
        body = pm.RigidBody("inner", free=("y", "rotation"), **numbers)
        return body, pm.TimeStepper(pm.FlowProblem(u, 0.05, [body, fd.DirichletBC(V, 0, 2)]), 0.05)

    new = {"mass": 2, "inertia": 0.1, "stiffness": (20, 1), "damping": 1, "force": 0.3, "centre": (0.02, 0)}
    new |= {"position": (0.1, 0.2), "velocity": 0.1}
    old = {name: fd.Constant(np.multiply(value, 0.5)) for name, value in new.items()}
    body, solver = start(**old)
    solver.compile()
    for name, value in new.items():
        old[name].assign(np.array(value, float)) if way == "constants" else setattr(body, name, value)
    fresh, reference = start(**new)
    solver.run(0.2), reference.run(0.2)
    assert body.state() == pytest.approx(fresh.state(), abs=1e-10) and body.energy() == pytest.approx(fresh.energy())
    for name, value, message in (("mass", -1, "negative"), ("free", ["x", "y"], "cannot change")):
        setattr(body, name, value)
        with pytest.raises(pm.InputError, match=message):
            solver.advance()


@pytest.mark.parametrize("name", [lambda X: X[0], lambda X: X.sub(0)], ids=["index", "sub"])
def test_a_displacement_means_the_first_coordinates_by_any_name(name):
    V, u = flows.velocity(mesh := flows.square(3))
    t = fd.Constant(0.0)
    bcs = [pm.Moving(fd.as_vector([0.5 * t * name(mesh.coordinates), 0])), fd.DirichletBC(V, 0, (3, 4))]
    (solver := pm.TimeStepper(pm.FlowProblem(u, 1.0, bcs, t=t), 0.1)).run(1.0)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(1.5, abs=1e-12)
    mesh.coordinates.dat.data[:] += 1
    with pytest.raises(pm.InputError, match="mesh has moved"):
        solver.advance()


@pytest.mark.slow
def test_a_translation_renews_a_matrix_that_depends_on_the_position():
    def flux(in_present_coordinates):
        V, u = flows.velocity(mesh := flows.square(3))
        t, first = fd.Constant(0.0), mesh.coordinates.copy(deepcopy=True)
        x = fd.SpatialCoordinate(mesh)[0] if in_present_coordinates else first[0] + t
        bcs = [pm.Moving((t, 0)), fd.DirichletBC(V, 0, (3, 4))]
        pm.TimeStepper(pm.FlowProblem(u, 0.1 + x**2, bcs, (1, 0), t), 0.05).run(0.5)
        return fd.assemble(u[0] * fd.dx)

    assert flux(True) == pytest.approx(flux(False), abs=1e-9)
