"""Flows on triangles and tetrahedra."""

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm
from pmpg_ufl.analysis.fields import l2_norm

SLOW = pytest.mark.slow


def triangles(n, shake=0.2):
    """The same for any partition."""
    mesh = fd.UnitSquareMesh(n, n)
    x, moves = mesh.coordinates.dat.data, np.zeros((n + 1, n + 1, 2))
    moves[1:-1, 1:-1] = np.random.default_rng(0).uniform(-shake / n, shake / n, (n - 1, n - 1, 2))
    x += moves[tuple(np.rint(x * n).astype(int).T)]
    return mesh


def space(mesh, degree=None, plain=False):
    return fd.VectorFunctionSpace(mesh, "CG", degree or 2) if plain else pm.velocity_space(mesh, degree)


def cavity(n, dim=2, nu=0.01, **options):
    V = pm.velocity_space(triangles(n) if dim == 2 else fd.UnitCubeMesh(n, n, n))
    bcs = [fd.DirichletBC(V, (1, 0, 0)[:dim], 4), fd.DirichletBC(V, 0, (1, 2, 3, 5, 6)[: 2 * dim - 1])]
    return pm.FlowProblem(fd.Function(V), nu, bcs, **options)


def kovasznay_error(n, degree, plain=False, **options):
    V, rate = space(triangles(n), degree, plain), 20 - np.sqrt(400 + 4 * np.pi**2)
    x, y = fd.SpatialCoordinate(V.mesh())
    decay, k = fd.exp(rate * x), 2 * np.pi
    exact = fd.as_vector([1 - decay * fd.cos(k * y), rate / k * decay * fd.sin(k * y)])
    flows.steady(problem := pm.FlowProblem(fd.Function(V), 1 / 40, fd.DirichletBC(V, exact, "on_boundary"), **options))
    assert plain or pm.divergence_norm(problem.u) < 1e-8
    return l2_norm(problem.u - exact, problem.u)


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=SLOW)])
def test_kovasznay_converges_at_the_full_order_with_no_divergence(degree):
    assert flows.slope([2, 1], [kovasznay_error(n, degree) for n in (16, 32)]) > degree + 0.85


def test_a_plain_space_takes_taylor_hood_and_otherwise_gets_both_ways_out():
    assert flows.slope([2, 1], [kovasznay_error(n, 2, True, constraint=pm.TaylorHood()) for n in (8, 16)]) > 2.85
    with pytest.raises(pm.InputError, match=r"velocity_space.*TaylorHood"):
        kovasznay_error(2, 2, plain=True)


def ethier_steinman(n, degree):
    V, t, (a, d) = space(fd.UnitCubeMesh(n, n, n), degree), fd.Constant(0.0), (np.pi / 4, np.pi / 2)
    x = fd.SpatialCoordinate(V.mesh())
    exact = (-a * fd.exp(-(d**2) * t)) * fd.as_vector(
        [
            fd.exp(a * x[i]) * fd.sin(a * x[j] + d * x[k]) + fd.exp(a * x[k]) * fd.cos(a * x[i] + d * x[j])
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
        ]
    )
    problem = pm.FlowProblem(fd.Function(V).interpolate(exact), 1.0, fd.DirichletBC(V, exact, "on_boundary"), t=t)
    pm.TimeStepper(problem, 0.002, 3).run(0.04)
    return l2_norm(problem.u - exact, problem.u), pm.divergence_norm(problem.u)


@SLOW
@pytest.mark.parametrize(("degree", "sizes"), [(2, (3, 6)), (3, (2, 4))])
def test_ethier_steinman_converges_at_the_full_order(degree, sizes):
    errors, divergences = np.transpose([ethier_steinman(n, degree) for n in sizes])
    assert flows.slope([2, 1], errors) > degree + 0.85 and (degree == 2 or divergences.max() < 1e-8)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=SLOW)])
@pytest.mark.parametrize("plain", [False, pytest.param(True, marks=SLOW)])
def test_a_gradient_force_leaves_the_fluid_at_rest_in_curved_cells(dim, plain):
    def ball(gmsh):
        gmsh.model.occ.addSphere(0, 0, 0, 1) if dim == 3 else gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim - 1, [1], 1)

    V = space(pm.generate_mesh(ball, 0.5, 2, quadrilateral=False), plain=plain)
    x = fd.SpatialCoordinate(V.mesh())
    force, constraint = fd.grad(1e3 * (x[0] ** 2 * x[1] + x[1] ** 2)), pm.TaylorHood() if plain else None
    solver = flows.steady(pm.FlowProblem(fd.Function(V), 0.01, fd.DirichletBC(V, 0, 1), force, constraint=constraint))
    assert abs(solver.problem.u.dat.data_ro).max() < 1e-7
    assert solver.force(1)[1] == pytest.approx(fd.assemble(force[1] * fd.dx(degree=8)))


def quartic_errors(n, diagonal, preset=None):
    V = space(fd.UnitSquareMesh(n, n, diagonal=diagonal), 4, plain=True)
    x, y = fd.SpatialCoordinate(V.mesh())
    exact, p = fd.as_vector([(psi := fd.sin(2 * x + 1) * fd.exp(y)).dx(1), -psi.dx(0)]), fd.cos(x + 2 * y)
    force = fd.dot(fd.grad(exact), exact) - fd.div(fd.grad(exact)) + fd.grad(p)
    solver = flows.steady(pm.FlowProblem(fd.Function(V), 1.0, fd.DirichletBC(V, exact, "on_boundary"), force), preset)
    assert len(solver.released) == (n * n if diagonal == "crossed" else 2)
    return flows.error(solver.problem.u, exact), flows.error(solver.pressure(smooth=False), p, True)


@pytest.mark.parametrize("diagonal", ["left", pytest.param("crossed", marks=SLOW)])
def test_plain_quartics_take_point_rows_despite_singular_vertices(diagonal):
    velocity, pressure = np.transpose([quartic_errors(n, diagonal) for n in (4, 8)])
    assert flows.slope([2, 1], velocity) > 4.85 and flows.slope([2, 1], pressure) > 2.85


def test_quartics_are_split_only_where_that_keeps_them_free_of_divergence():
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    meshes = pm.polygon_mesh(corners, ["edge"] * 4, 0.2, quadrilateral=False), fd.UnitSquareMesh(4, 4)
    assert [pm.velocity_space(mesh, 4).cell_node_map().arity for mesh in meshes] == [15, 31]
    V, (x, y) = pm.velocity_space(meshes[0], 4), fd.SpatialCoordinate(meshes[0])
    data = fd.DirichletBC(V, (fd.exp(x) * fd.cos(y), -fd.exp(x) * fd.sin(y)), "on_boundary")
    assert pm.divergence_norm(flows.steady(pm.FlowProblem(fd.Function(V), 1.0, data)).problem.u) < 1e-8


@SLOW
def test_plain_quartics_with_the_fieldsplit_on_two_ranks():
    code = "from elements.test_simplices import *\nresult = quartic_errors(4, 'crossed', 'fieldsplit')"
    assert flows.in_new_process(code, 2) == pytest.approx(quartic_errors(4, "crossed"), rel=1e-2)


def channel(dim=2, plain=False, **options):
    """Poiseuille flow, of which the upper half lies beyond a slip wall. Its sides slip too."""
    V = space(triangles(4) if dim == 2 else fd.UnitCubeMesh(2, 2, 2), plain=plain)
    y = fd.SpatialCoordinate(V.mesh())[1]
    exact = fd.as_vector([y * (2 - y), 0, 0][:dim])
    bcs = [pm.Pressure(0.2, 1), fd.DirichletBC(V, 0, 3), pm.Slip((4, 5, 6)[: 2 * dim - 3])]
    return pm.FlowProblem(fd.Function(V), 0.1, bcs, **options), exact


@pytest.mark.parametrize(
    ("dim", "plain"), [(2, False), *(pytest.param(*case, marks=SLOW) for case in [(2, True), (3, False), (3, True)])]
)
def test_loads_and_probes_of_poiseuille_flow_are_exact(dim, plain):
    problem, exact = channel(dim, plain, constraint=pm.TaylorHood() if plain else None)
    solver, point = flows.steady(problem), (0.37, 0.61, 0.2)[:dim]
    assert l2_norm(problem.u - exact, problem.u) < 1e-8
    assert solver.force(3) == pytest.approx([0.2, -0.1, 0][:dim], abs=1e-8)
    assert solver.flow_rate(2) == pytest.approx(2 / 3)
    assert pm.probe(problem.u, point)[0] == pytest.approx(0.61 * 1.39)
    assert pm.probe(solver.pressure(), point) == pytest.approx(0.2 * 0.63)
    assert solver.error_indicator().dat.data_ro.max() < 1e-8
    if dim == 2:
        assert pm.wall_traction(solver, 3).shear == pytest.approx(0.2, abs=1e-6)


def test_automatic_steps_reach_the_steady_state_and_resume_from_a_checkpoint(tmp_path):
    solver = pm.TimeStepper(cavity(5, nu=0.05))
    solver.run(0.5, checkpoint=tmp_path / "a.h5")
    V = pm.velocity_space(pm.read_mesh(tmp_path / "a.h5"))
    bcs = [fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3))]
    (resumed := pm.TimeStepper(pm.FlowProblem(fd.Function(V), 0.05, bcs))).restore(tmp_path / "a.h5")
    assert resumed.run(1).force(3) == pytest.approx(solver.run(1).force(3), rel=1e-8)
    solver.run_to_steady(1e-8)
    assert solver.force(3) == pytest.approx(flows.steady(cavity(5, nu=0.05)).force(3), rel=1e-5)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), *(pytest.param(*case, marks=SLOW) for case in [(2, 4), (3, 2)])])
def test_automatic_steps_are_stable(dim, degree):
    u = fd.Function(space(fd.PeriodicUnitSquareMesh(4, 4) if dim == 2 else fd.PeriodicUnitCubeMesh(3, 3, 3), degree))
    u.dat.data[:] = (stream := np.array([1, -1, 0.3][:dim])) + 1e-8 * np.random.default_rng(0).normal(size=u.dat.shape)
    flows.advanced(pm.TimeStepper(pm.FlowProblem(u, 1e-4)), 300)
    assert abs(u.dat.data_ro - stream).max() < 3e-8


def iterations(n, dim=2):
    solver = flows.advanced(pm.TimeStepper(cavity(n, dim, 1e-3), 0.02 / n, 1, "fieldsplit"), 2)
    before = solver.statistics.linear_iterations
    return flows.advanced(solver, 1).statistics.linear_iterations - before, solver.force(3)


@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 32)), pytest.param(3, (4, 10), marks=SLOW)])
def test_the_fieldsplit_agrees_with_the_factor_and_needs_no_more_iterations_on_a_finer_mesh(dim, sizes):
    (coarse, force), (fine, _) = (iterations(n, dim) for n in sizes)
    direct = flows.advanced(pm.TimeStepper(cavity(sizes[0], dim, 1e-3), 0.02 / sizes[0], 1, "direct"), 3)
    assert fine < 1.5 * coarse and force == pytest.approx(direct.force(3), rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(("dim", "n"), [(2, 12), pytest.param(3, 4, marks=SLOW)])
@pytest.mark.parametrize("dt", [1e-3, 1.0])
def test_the_fieldsplit_converges_where_viscosity_rules(dim, n, dt):
    ours, direct = (
        flows.advanced(pm.TimeStepper(cavity(n, dim, 1), dt, 1, way), 1) for way in ("fieldsplit", "direct")
    )
    assert ours.statistics.linear_iterations < 100 and ours.force(3) == pytest.approx(direct.force(3), abs=1e-5)


@SLOW
@pytest.mark.parametrize("dim", [2, 3])
def test_substeps_carry_a_wave_on_elements_with_bubbles(dim):
    mesh = fd.PeriodicUnitSquareMesh(10, 10) if dim == 2 else fd.PeriodicBoxMesh(10, 3, 3, 1, 0.3, 0.3)
    x, t = fd.SpatialCoordinate(mesh)[0], fd.Constant(0.0)
    exact = fd.as_vector([1, 0.2 * fd.sin(2 * np.pi * (x - t)) * fd.exp(-4e-4 * np.pi**2 * t), 0][:dim])
    u = fd.Function(fd.VectorFunctionSpace(mesh, "KMV", 2)).interpolate(exact)
    pm.TimeStepper(pm.FlowProblem(u, 1e-4, t=t), substep=True).run(3)
    assert l2_norm(u - exact, u) < 0.01 * l2_norm(exact[1], u)


@SLOW
def test_ranks_agree():
    code = "from elements.test_simplices import *\nresult = [*iterations(8)[1], *flows.steady(cavity(6)).force(3)]"
    alone = [*iterations(8)[1], *flows.steady(cavity(6)).force(3)]
    assert flows.in_new_process(code, 2) == pytest.approx(alone, rel=1e-5, abs=1e-8)


@SLOW
@pytest.mark.parametrize(
    "options",
    [{"nu": pm.Carreau(0.01, 0.01, 0.5)}, {"convection": "skew"}, {"stress": "symmetric"}, {"stabilisation": True}],
    ids=lambda options: next(iter(options)),
)
def test_other_forms_of_one_flow_agree(options):
    points, velocities = [(0.5, 0.3), (0.3, 0.7)], []
    for problem in cavity(12, **options), cavity(12):
        pm.TimeStepper(problem, 0.05, implicit=True).run(1)
        velocities.append(pm.probe(problem.u, points))
    assert velocities[0] == pytest.approx(velocities[1], abs=5e-3)


@SLOW
def test_a_moving_mesh_keeps_a_uniform_stream():
    V, t = space(triangles(4)), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(V.mesh())
    sway = pm.Moving(fd.as_vector([0.5 * fd.sin(4 * t) * x * (1 - x) * y * (1 - y), 0]))
    u = fd.Function(V).assign(stream := fd.Constant((1, 0.5)))
    pm.TimeStepper(pm.FlowProblem(u, 0.01, [sway, fd.DirichletBC(V, stream, "on_boundary")], t=t)).run(0.3)
    assert abs(u.dat.data_ro - (1, 0.5)).max() < 1e-9


@SLOW
def test_the_gradient_of_a_force_is_that_of_differences(tape):
    from firedrake.adjoint import Control, ReducedFunctional, taylor_test

    R = fd.FunctionSpace(mesh := triangles(4), "R", 0)
    V, nu = space(mesh), fd.Function(R, val=0.05)
    bcs = [fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3))]
    drag = flows.steady(pm.FlowProblem(fd.Function(V), nu, bcs)).force(3)[1]
    assert taylor_test(ReducedFunctional(drag**2, Control(nu)), nu, fd.Function(R, val=0.01)) > 1.9


@SLOW
def test_compare_pictures_and_vtk(tmp_path):
    table = pm.compare(problem := cavity(8))
    ours, theirs = next(row[1:] for row in table.rows if row[0] == "L2 norm of div u")
    assert ours < 1e-8 < 0.01 < theirs
    (solver := pm.TimeStepper(problem)).run(
        0.05, pm.VTKSeries(tmp_path / "a.pvd", ["velocity", "pressure", "vorticity"])
    )
    assert len(list((tmp_path / "a").glob("*.vtu"))) >= solver.statistics.steps
    shown = pm.plot_streamlines(problem.u).collections[0].get_array()
    assert shown.max() == pytest.approx(1, abs=0.2) and len(pm.plot_mesh(problem.mesh).collections) == 5


def dfg_problem(mesh):
    V, y = pm.velocity_space(mesh), fd.SpatialCoordinate(mesh)[1]
    inflow = fd.DirichletBC(V, (1.2 * y * (0.41 - y) / 0.41**2, 0), pm.boundary(mesh, "inlet"))
    return pm.FlowProblem(fd.Function(V), 1e-3, [inflow, fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"]))])


def dfg_mesh(near):
    return pm.polygon_mesh(
        [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)],
        ["wall", "outlet", "wall", "inlet"],
        lambda x, y: near * min(20 * np.hypot(x - 0.2, y - 0.2), 6),
        {"cylinder": pm.Circle((0.2, 0.2), 0.05)},
        quadrilateral=False,
    )


#: That of DFG 2D-1 (Schäfer and Turek, 1996), as a force.
DRAG = 5.57953523384 / 500


@SLOW
def test_the_drag_on_curved_triangles():
    assert (mesh := dfg_mesh(0.004)).ufl_cell().cellname == "triangle"
    assert flows.steady(dfg_problem(mesh)).force("cylinder")[0] == pytest.approx(DRAG, rel=5e-4)


@SLOW
def test_remeshing_keeps_triangles_and_their_size():
    mesh = dfg_mesh(0.01)
    new = pm.remesh(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.02))
    assert new.ufl_cell().cellname == "triangle" and new.num_cells() == pytest.approx(0.894 / 0.02**2, rel=0.15)
    assert fd.assemble(1 * fd.ds(pm.boundary(new, "cylinder"), domain=new)) == pytest.approx(0.1 * np.pi, rel=1e-3)


def test_what_needs_a_box_is_refused():
    with pytest.raises(pm.InputError, match="quadrilaterals"):
        cavity(2, constraint=pm.Collocation("cross"))
    with pytest.raises(pm.InputError, match="implicit=True"):
        pm.TimeStepper(cavity(2), substep=True)
    with pytest.raises(pm.InputError, match="degree 2"):
        pm.velocity_space(triangles(2), 1)


@SLOW
def test_the_stabilisation_damps_the_waves_inside_split_cells():
    u = fd.Function(V := space(triangles(10, 0)))
    x = fd.SpatialCoordinate(V.mesh())[0]
    bcs = [fd.DirichletBC(V, (1, 0.1 * fd.exp(2000 * (x - 1))), (1, 2)), fd.DirichletBC(V.sub(0), 1, (3, 4))]
    flows.steady(pm.FlowProblem(u, 5e-4, bcs, stabilisation=True))
    assert fd.assemble(fd.conditional(x < 0.5, u[1] ** 2, 0) * fd.dx) ** 0.5 < 5e-4
    assert flows.slope([2, 1], [kovasznay_error(n, 2, stabilisation=True) for n in (16, 32)]) > 2.85


def test_poiseuille_flow_stays_exact_on_thin_triangles():
    V = space(fd.RectangleMesh(4, 4, 400, 1))
    y = fd.SpatialCoordinate(V.mesh())[1]
    exact = fd.as_vector([y * (1 - y), 0])
    solver = flows.steady(pm.FlowProblem(fd.Function(V), 0.1, fd.DirichletBC(V, exact, (1, 3, 4))))
    assert not solver.released and flows.error(solver.problem.u, exact) < 1e-9


@pytest.mark.filterwarnings("ignore:.*no physical group")
@pytest.mark.parametrize("degree", [2, pytest.param(4, marks=SLOW)])
def test_probes_find_their_place_in_curved_triangles(degree):
    disk = pm.generate_mesh(lambda gmsh: gmsh.model.occ.addDisk(0, 0, 0, 1, 1), 0.8, degree, quadrilateral=False)
    radii, angles = np.random.default_rng(0).uniform((0, 0), (0.99, 7), (200, 2)).T
    points = (radii * [np.cos(angles), np.sin(angles)]).T
    place = fd.Function(space(disk, degree)).interpolate(fd.SpatialCoordinate(disk))
    assert pm.probe(place, points) == pytest.approx(points, abs=1e-9)


@SLOW
def test_the_drag_on_curved_tetrahedra(monkeypatch):
    monkeypatch.syspath_prepend(flows.ROOT / "benchmarks")
    from simplices import post

    assert post(2, 0.025)["error"] < 0.01
