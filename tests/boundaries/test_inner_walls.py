import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm
from pmpg_ufl.meshes.building.outline import Outline


def cavities(count):
    """Unit squares in a row under one lid, at Re = 50."""

    def draw(gmsh):
        geo = gmsh.model.geo
        points = np.array([[geo.addPoint(x, y, 0) for y in (0, 1)] for x in range(count + 1)]).tolist()
        posts = [geo.addLine(*pair) for pair in points]
        floor, lid = ([geo.addLine(points[i][j], points[i + 1][j]) for i in range(count)] for j in (0, 1))
        for line in posts + floor + lid:
            geo.mesh.setTransfiniteCurve(line, 9)
        for i in range(count):
            outline = geo.addCurveLoop([floor[i], posts[i + 1], -lid[i], -posts[i]])
            geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([outline]))
        geo.synchronize()
        for name, lines in (("lid", lid), ("floor", floor), ("posts", posts)):
            gmsh.model.addPhysicalGroup(1, lines, name=name)

    V, u = flows.velocity(mesh := pm.generate_mesh(draw))
    lid, walls = pm.boundary(mesh, "lid"), pm.boundary(mesh, ["floor", "posts"])
    return flows.steady(pm.FlowProblem(u, 0.02, [fd.DirichletBC(V, (1, 0), lid), fd.DirichletBC(V, 0, walls)]))


def check_twins():
    single, twins, points = cavities(1), cavities(2), np.random.default_rng(0).random((20, 2))
    for shift in (0, 1):
        found = pm.probe(twins.problem.u, points + np.array([shift, 0]))
        assert found == pytest.approx(pm.probe(single.problem.u, points), abs=1e-8)
    assert twins.force("floor")[0] == pytest.approx(2 * single.force("floor")[0], rel=0.02)
    return len(twins.released)


def test_two_cavities_under_one_lid_each_hold_the_flow_of_one():
    assert check_twins() == 4


@pytest.mark.slow
def test_twin_cavities_on_two_ranks():
    assert flows.in_new_process("from boundaries.test_inner_walls import check_twins\nresult = check_twins()", 2) == 4


def test_a_baffles_load_stays_out_of_the_floors_shear():
    def draw(gmsh):
        geo = gmsh.model.geo
        points = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (4, 0), (4, 1), (0, 1), (1, 0.4)]]
        lines = [geo.addLine(points[i], points[j]) for i, j in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 5)]]
        surface = geo.addPlaneSurface([geo.addCurveLoop(lines[:5])])
        geo.synchronize()
        gmsh.model.mesh.embed(1, lines[5:], 2, surface)
        for name, chosen in (("floor", lines[:2]), ("roof", lines[3:4]), ("inlet", lines[4:5]), ("baffle", lines[5:])):
            gmsh.model.addPhysicalGroup(1, chosen, name=name)
        gmsh.model.addPhysicalGroup(1, lines[2:3], name="outlet")

    V, u = flows.velocity(mesh := pm.generate_mesh(draw, size=0.1))
    walls = fd.DirichletBC(V, 0, pm.boundary(mesh, ["floor", "roof", "baffle"]))
    solver = flows.steady(pm.FlowProblem(u, 0.02, [pm.Inflow("inlet", 1.0), walls]))
    ours, stress = (pm.wall_traction(solver, "floor", method) for method in ("multipliers", "stress"))
    assert ours.reattachment == pytest.approx(stress.reattachment[-1:], abs=0.03)
    assert solver.force("floor")[0] == pytest.approx(stress.weights @ stress.traction[:, 0], abs=0.01)
    parts = solver.force("floor") + solver.force("baffle")
    assert parts == pytest.approx(solver.force(["floor", "baffle"]), abs=1e-10)


def test_taylor_hood_warns_that_it_leaks():
    problem = cavities(2).problem
    with pytest.warns(UserWarning, match="leaks"):
        pm.SteadySolver(problem.with_constraint(pm.TaylorHood()))


def two_channels(dim=2, slit=False):
    """A box, 2 long, with a sheet at y = 0.4."""
    grid = (
        fd.RectangleMesh(4, 5, 2, 1, quadrilateral=True) if dim == 2 else fd.BoxMesh(3, 5, 2, 2, 1, 1, hexahedral=True)
    )
    mesh = flows.with_sheet(grid, lambda x, y, *_: abs(y - 0.4) < 1e-6)
    return pm.slit_mesh(mesh, 9) if slit else mesh


def check_counterflow(dim=2, slit=False, preset="direct", constraint=None):
    """Poiseuille flow either way, each in a closed part of its own, under a force that the pressures balance."""
    (V, u), (x, y, *_) = flows.velocity(mesh := two_channels(dim, slit)), fd.SpatialCoordinate(mesh)
    exact = fd.as_vector([fd.conditional(y < 0.4, y * (0.4 - y), 2 * (y - 0.4) * (y - 1)), 0, 0][:dim])
    bcs = [
        fd.DirichletBC(V, exact, (1, 2, 3, 4, 9)),
        *[fd.DirichletBC(V.sub(dim - 1), 0, (5, 6)) for _ in range(dim - 2)],
    ]
    problem = pm.FlowProblem(u, 0.5, bcs, constraint=constraint)
    steady = pm.SteadySolver(problem, preset).solve()
    for result in steady, flows.advanced(pm.TimeStepper(problem, 0.01, solver_parameters=preset), 2).result:
        assert flows.error(result.velocity(), exact) < 1e-8
        assert flows.error(result.pressure(), fd.conditional(y < 0.4, 1 - x, 2 * x - 2)) < 1e-6
        assert result.force(9)[0] == pytest.approx(2 * (0.2 - 0.6), abs=1e-6)
        assert np.ravel(result.torque(9, [1, 0.4, 0.5][:dim]))[-1] == pytest.approx(-2, abs=1e-6)
    if dim == 2:
        wall = pm.wall_traction(steady, 9)
        assert wall.shear == pytest.approx(np.repeat([-0.6, 0.2], 9), abs=1e-6)
        assert wall.traction[:, 1] == pytest.approx(np.repeat([2, 1], 9) * (1 - wall.points[:, 0]), abs=1e-6)
    return True


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preset": "fieldsplit"},
        {"slit": True},
        {"slit": True, "constraint": pm.TaylorHood()},
        *[
            pytest.param({"dim": 3} | more, marks=pytest.mark.slow)
            for more in ({}, {"slit": True, "preset": "fieldsplit"})
        ],
    ],
    ids=str,
)
def test_sealed_parts_have_pressures_of_their_own(options):
    check_counterflow(**options)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["2, False, 'fieldsplit'", "2, True, 'direct', pm.TaylorHood()", "3, True"])
def test_sealed_parts_on_three_ranks(arguments):
    code = f"from boundaries.test_inner_walls import check_counterflow\nresult = check_counterflow({arguments})"
    assert flows.in_new_process(code, 3)


def test_a_closed_part_beside_an_open_one():
    """The upper part is a cavity on a grid, whose rows are dependent however open the lower part is."""

    def lid(mesh):
        x = fd.SpatialCoordinate(mesh)[0]
        return fd.as_vector([(x * (2 - x)) ** 2, 0])

    V, u = flows.velocity(alone := fd.RectangleMesh(4, 3, 2, 1, originY=0.4, quadrilateral=True))
    single = flows.steady(pm.FlowProblem(u, 0.1, [fd.DirichletBC(V, lid(alone), 4), fd.DirichletBC(V, 0, (1, 2, 3))]))
    mesh = flows.with_sheet(
        fd.RectangleMesh(4, 5, 2, 1, quadrilateral=True),
        lambda x, y: fd.Or(abs(y - 0.4) < 1e-6, fd.And(y > 0.4, abs(x - 1) > 0.99)),
    )
    V, u = flows.velocity(mesh)
    bcs = [fd.DirichletBC(V, lid(mesh), 4), fd.DirichletBC(V, 0, (3, 9)), pm.Pressure(0, 2), pm.Pressure(1, 1)]
    both, points = flows.steady(pm.FlowProblem(u, 0.1, bcs)), [(0.3, 0.5), (1.2, 0.9)]
    assert len(both.released) == len(single.released) == 1
    assert pm.probe(both.pressure(), points) == pytest.approx(pm.probe(single.pressure(), points), abs=1e-8)
    assert pm.probe(u, (1.1, 0.2))[0] == pytest.approx(0.1)


def test_each_closed_part_must_balance_its_own_data():
    (V, u), y = flows.velocity(mesh := two_channels()), fd.SpatialCoordinate(mesh)[1]
    through = [
        fd.as_vector([fd.conditional(side, 1.0, 0.0) / height, 0]) for side, height in ((y < 0.4, 0.4), (y > 0.4, 0.6))
    ]
    bcs = [fd.DirichletBC(V, through[0], 1), fd.DirichletBC(V, through[1], 2), fd.DirichletBC(V, 0, (3, 4, 9))]
    with pytest.raises(pm.InputError, match=r"part of the domain that holds \(0.25, 0.[15]\) is closed"):
        pm.FlowProblem(u, 1.0, bcs)


def plate(slit):
    """A free plate from x = 0.5 to 1.5, in a uniform stream."""
    grid = fd.RectangleMesh(16, 8, 2, 1, quadrilateral=True)
    mesh = flows.with_sheet(grid, lambda x, y: fd.And(abs(y - 0.375) < 1e-6, abs(x - 1) < 0.5))
    V, u = flows.velocity(pm.slit_mesh(mesh, 9) if slit else mesh)
    return V, u, fd.DirichletBC(V, (1, 0), (1, 3, 4))


def test_each_face_of_a_baffle_has_the_traction_that_it_has_on_a_slit_mesh():
    solvers = [flows.steady(pm.FlowProblem(u, 0.1, [far, fd.DirichletBC(V, 0, 9)])) for V, u, far in map(plate, (0, 1))]
    whole, slit = (pm.wall_traction(solver, 9) for solver in solvers)
    assert solvers[0].force(9) == pytest.approx(solvers[1].force(9), abs=1e-9)
    assert whole.points == pytest.approx(slit.points) and whole.s[-1] == pytest.approx(2 - 1 / 16)
    assert whole.weights @ whole.traction == pytest.approx(solvers[0].force(9), abs=1e-9)
    middle = abs(whole.points[:, 0] - 1) < 0.2
    assert whole.shear[middle] == pytest.approx(slit.shear[middle], rel=0.05)
    assert (whole.shear[middle][:7] > 0).all() and (whole.shear[middle][7:] < 0).all()


def test_the_faces_of_a_slit_slide_apart():
    (V, u), y = flows.velocity(mesh := two_channels(slit=True)), fd.SpatialCoordinate(mesh)[1]
    bcs = [fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, (-2, 0), 3), pm.Slip(9)]
    flows.steady(pm.FlowProblem(u, 0.1, bcs))
    assert flows.error(u, fd.as_vector([fd.conditional(y < 0.4, -2, 1), 0])) < 1e-9
    with pytest.raises(pm.InputError, match="undetermined"):
        flows.steady(pm.FlowProblem(u, 0.1, [bcs[0], pm.Slip((3, 9))]))


def test_a_slip_plate_along_a_stream_leaves_it_uniform():
    _, u, far = plate(slit=True)
    flows.steady(pm.FlowProblem(u, 0.1, [far, pm.Slip(9)]))
    assert flows.error(u, fd.as_vector([1, 0])) < 1e-9
    _, u, far = plate(slit=False)
    with pytest.raises(pm.InputError, match="slit_mesh"):
        pm.FlowProblem(u, 0.1, [far, pm.Slip(9)])


def test_a_slit_keeps_names_regions_and_curvature():
    def draw(gmsh):
        occ = gmsh.model.occ
        circles = [occ.addCircle(0, 0, 0, radius) for radius in (0.5, 1)]
        inner, outer = (occ.addCurveLoop([circle]) for circle in circles)
        surfaces = occ.addPlaneSurface([inner]), occ.addPlaneSurface([outer, inner])
        occ.synchronize()
        for tag, name in enumerate(("sleeve", "casing")):
            gmsh.model.addPhysicalGroup(1, [circles[tag]], name=name)
            gmsh.model.addPhysicalGroup(2, [surfaces[tag]], 7 + tag)

    mesh = pm.slit_mesh(pm.generate_mesh(draw, size=0.2, degree=3), "sleeve")
    measures = fd.ds(pm.boundary(mesh, "sleeve"), domain=mesh), fd.dx(7, domain=mesh), fd.dx(8, domain=mesh)
    assert [fd.assemble(1 * measure) / np.pi for measure in measures] == pytest.approx([2, 0.25, 0.75], rel=1e-4)
    with pytest.raises(pm.InputError, match="nothing to cut"):
        pm.slit_mesh(mesh, "casing")
    with pytest.raises(pm.InputError, match="too narrow"):
        pm.slit_mesh(flows.with_sheet(flows.square(3), lambda x, y: abs(x - 0.5) + abs(y - 1 / 3) < 0.01), 9)


def test_a_slit_mesh_goes_into_a_checkpoint_but_is_not_remeshed(tmp_path):
    def stepper(V):
        return pm.TimeStepper(pm.FlowProblem(fd.Function(V), 0.1, fd.DirichletBC(V, 0, 9), (1, 0.5)), 0.05)

    first = flows.advanced(stepper(plate(slit=True)[0]), 3)
    first.save(tmp_path / "a.h5")
    for mesh in plate(slit=True)[0].mesh(), pm.read_mesh(tmp_path / "a.h5"):
        (second := stepper(flows.velocity(mesh)[0])).restore(tmp_path / "a.h5")
        assert pm.wall_traction(second, 9).traction == pytest.approx(pm.wall_traction(first, 9).traction, abs=1e-10)
    with pytest.raises(pm.InputError, match="slit"):
        Outline(mesh)


@pytest.mark.slow
def test_inner_walls_thin_rows_and_gradient_forces_on_more_ranks_than_cells():
    code = """
        grid = fd.RectangleMesh(2, 2, 20, 1, quadrilateral=True)
        result = []
        for cut in (lambda mesh: mesh, lambda mesh: pm.slit_mesh(mesh, 9)):
            V, u = flows.velocity(mesh := cut(flows.with_sheet(grid, lambda x, y: abs(y - 0.5) < 1e-6)))
            bcs = [fd.DirichletBC(V, (1, 0), 3), fd.DirichletBC(V, 0, (1, 2, 9)), pm.Pressure(1, 4)]
            problem = pm.FlowProblem(u, 0.1, bcs, 1e-4 * fd.SpatialCoordinate(mesh), stabilisation=True)
            solver = flows.advanced(pm.TimeStepper(problem, 0.1), 2)
            result += [*solver.force(3), *pm.wall_traction(solver, 9).shear, pm.probe(solver.pressure(), (3, 0.2))]
    """
    assert flows.in_new_process(code, 5) == pytest.approx(flows.in_new_process(code), abs=1e-6)
