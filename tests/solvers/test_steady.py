import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


@pytest.mark.parametrize("make_mesh", [flows.kovasznay_mesh, flows.kovasznay_grid])
def test_kovasznay_orders(make_mesh):
    sizes, velocity, pressure = [], [], []
    for n in (8, 16, 32):
        problem, exact, p = flows.kovasznay(make_mesh(n))
        solver = flows.steady(problem)
        assert solver.max_divergence() < 1e-9
        sizes.append(problem.mesh.num_cells() ** -0.5)
        velocity.append(flows.error(problem.u, exact))
        pressure.append(flows.error(solver.pressure(), p, up_to_constant=True))
    assert flows.slope(sizes, velocity) >= 2.9
    assert flows.slope(sizes, pressure) >= 1.8


@pytest.mark.parametrize("shake", [0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1])
def test_cavity_on_almost_cartesian_grids(shake):
    lines = []
    for preset in ("direct", "fieldsplit"):
        problem = flows.cavity(shake=shake)
        assert flows.steady(problem, preset).max_divergence() < 1e-9
        lines.append(flows.centreline(problem.u))
    assert lines[0].min() == pytest.approx(-0.2140, abs=0.002)
    assert lines[0] == pytest.approx(lines[1], abs=1e-8)


def test_cavity_at_re_1000_from_rest():
    problem = flows.cavity(32, 1000)
    solver = flows.steady(problem)
    assert flows.centreline(problem.u).min() == pytest.approx(-0.38857, abs=0.005)  # Botella and Peyret (1998)
    assert solver.continuation[-1] == 1 and len(solver.continuation) > 2


def test_cavity_pressure_on_a_grid_has_no_chequered_pattern():
    solver = flows.steady(flows.cavity(48, 1000))
    # Botella and Peyret (1998), at cell corners, where the pattern would be strongest.
    values = pm.probe(solver.pressure(), [(0.5, 0.5), (0.5, 0), (0.5, 0.0625), (0.5, 1), (0.0625, 0.5)])
    assert values[1:] - values[0] == pytest.approx([0.110591, 0.109200, 0.052987, 0.088445], abs=0.002)


def test_drag_on_a_third_party_mesh():
    mesh = pm.read_mesh(flows.sample("meshes/lethe_cylinder_structured.msh"))
    V, u = flows.velocity(mesh)
    bcs = [fd.DirichletBC(V, (1, 0), pm.boundary(mesh, [1, 2])), fd.DirichletBC(V, 0, pm.boundary(mesh, 0))]
    solver = flows.steady(pm.FlowProblem(u, 0.05, bcs))
    assert 2 * solver.force(0)[0] == pytest.approx(2.22134, rel=5e-4)
    assert solver.released == []


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
@pytest.mark.parametrize(("size", "speed"), [(1e-6, 1e-3), (1e3, 20.0), (1e-6, 1e-6)])
def test_units_do_not_matter(size, speed, preset):
    answers = []
    for L, U in ((1.0, 1.0), (size, speed)):
        problem = flows.cavity(8, size=L, speed=U, shake=0.05)
        stepper = pm.TimeStepper(problem, solver_parameters=preset)
        stepper.run(0.3 * L / U)
        early = flows.centreline(problem.u, L) / U
        assert stepper.max_divergence() < 1e-9 * U / L
        solver = flows.steady(problem, preset)
        assert solver.max_divergence() < 1e-9 * U / L
        answers.append([*early, *flows.centreline(problem.u, L) / U, *solver.force(4) / (U**2 * L)])
    assert answers[0] == pytest.approx(answers[1], abs=1e-8)


def test_solving_again_follows_a_new_viscosity():
    problem, fresh = flows.cavity(8, 10), flows.cavity(8, 100)
    solver = flows.steady(problem)
    solver.solve()
    problem.nu.assign(0.01)
    solver.solve()
    flows.steady(fresh)
    assert problem.u.dat.data_ro == pytest.approx(fresh.u.dat.data_ro, abs=1e-10)


def test_a_failed_solve_keeps_the_guess():
    problem = flows.cavity(4, 1e7)
    problem.u.assign(fd.Constant((0.25, 0)))
    with pytest.raises(pm.SolverError, match="continuation stalled"):
        flows.steady(problem, {"snes_max_it": 4})
    assert (problem.u.dat.data_ro == (0.25, 0)).all()


def test_a_closed_box_at_rest_carries_its_weight():
    V, u = flows.velocity(flows.square(4, 0.2))
    solver = flows.steady(pm.FlowProblem(u, 1e-3, fd.DirichletBC(V, 0, "on_boundary"), body_force=(0, -2)))
    assert np.abs(u.dat.data_ro).max() < 1e-11
    assert solver.force("on_boundary") == pytest.approx([0, -2], abs=1e-10)
    assert solver.force(3) == pytest.approx([0, -1], abs=1e-10)


@pytest.mark.slow
def test_beltrami_flow_on_hexahedra():
    errors = []
    for n in (2, 4):
        V, u = flows.velocity(fd.UnitCubeMesh(n, n, n, hexahedral=True))
        x, y, z = fd.SpatialCoordinate(V.mesh())
        exact = fd.as_vector(
            [fd.sin(2 * z) + fd.cos(2 * y), fd.sin(2 * x) + fd.cos(2 * z), fd.sin(2 * y) + fd.cos(2 * x)]
        )
        solver = flows.steady(pm.FlowProblem(u, 0.5, fd.DirichletBC(V, exact, "on_boundary"), body_force=2 * exact))
        assert solver.max_divergence() < 1e-9
        errors.append(flows.error(u, exact))
    assert flows.slope([2, 1], errors) > 2.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"stabilisation": True}, {"stabilisation": True, "constraint": pm.TaylorHood()}], ids=str
)
def test_a_flat_plate_settles_in_pseudo_time(options):
    grid = fd.RectangleMesh(50, 24, 50, 24, quadrilateral=True)
    x = fd.SpatialCoordinate(grid)[0]
    trace = fd.FunctionSpace(grid, "HDiv Trace", 0)
    flags = [fd.assemble(fd.conditional(part, 1, 0) * fd.TestFunction(trace) * fd.ds(3)) for part in (x < 18, x > 18)]
    mesh = fd.RelabeledMesh(grid, [fd.Function(trace, val=flag.dat.data_ro.round()) for flag in flags], [5, 6])
    i, j = mesh.coordinates.dat.data.T
    along = np.where(i < 18, -0.25 * (1.5 ** (18 - i) - 1) / (1.5**18 - 1), (1.25 ** (i - 18) - 1) / (1.25**32 - 1))
    mesh.coordinates.dat.data[:] = np.column_stack([along, 0.1 * (1.35**j - 1) / (1.35**24 - 1)])
    V, u = flows.velocity(mesh)
    bcs = [fd.DirichletBC(V, (1, 0), 1), pm.Slip(5), fd.DirichletBC(V, 0, 6)]
    solver = flows.steady(pm.FlowProblem(u, 1e-6, bcs, **options))
    wall = pm.wall_traction(solver, 6)
    middle = abs((x := wall.points[:, 0]) - 0.5) < 0.3
    assert wall.skin_friction()[middle] == pytest.approx(0.664 / np.sqrt(1e6 * x[middle]), rel=0.02)
    assert solver.continuation[-2] < 0.1


@pytest.mark.slow
def test_a_free_rigid_motion_is_undetermined_but_keeps_its_momentum_in_time():
    V, u = flows.velocity(mesh := flows.annulus(3))
    x, y = fd.SpatialCoordinate(mesh)
    spin = fd.as_vector([-y, x])
    problem = pm.FlowProblem(u, 0.1, pm.Slip((1, 2)), body_force=spin)
    with pytest.raises(pm.InputError, match="undetermined"):
        flows.steady(problem)
    pm.TimeStepper(problem, 0.02).run(0.2)
    assert fd.assemble(fd.dot(u, spin) * fd.dx) == pytest.approx(0.2 * fd.norm(spin) ** 2, rel=1e-4)
    problem.add_term("drag", lambda v: fd.inner(v, v) * fd.dx)
    flows.steady(problem)
    assert flows.error(u, spin / 2) < 1e-3


def test_a_channel_with_slip_walls_needs_something_to_resist_its_flow():
    V, u = flows.velocity(flows.square(3))
    problem = pm.FlowProblem(u, 0.1, [pm.Slip((3, 4)), pm.Pressure(1, 1)])
    with pytest.raises(pm.InputError, match="undetermined"):
        flows.steady(problem)
    assert not u.dat.data_ro.any()
    problem.body_force = -2 * u
    assert flows.steady(problem).flow_rate(2) == pytest.approx(0.5)


@pytest.mark.slow
def test_free_motions_on_two_ranks():
    script = """
        from solvers import test_steady
        result = test_steady.test_a_channel_with_slip_walls_needs_something_to_resist_its_flow() is None
    """
    assert flows.in_new_process(script, 2)
