import firedrake as fd
import flows
import numpy as np
import pytest
from scipy.special import jn_zeros, jv

import pmpg_ufl as pm


def box(n, extruded, shake=0.0):
    base = fd.UnitSquareMesh(n, n, quadrilateral=True)
    mesh = fd.ExtrudedMesh(base, n) if extruded else fd.UnitCubeMesh(n, n, n, hexahedral=True)
    x = mesh.coordinates.dat.data
    moves = np.pad(np.random.default_rng(0).uniform(-1, 1, (n - 1,) * 3 + (3,)), [(1, 1)] * 3 + [(0, 0)])
    x += shake / n * moves[tuple(np.rint(x * n).astype(int).T)]
    return mesh


def ethier_steinman(mesh, **options):
    V, u = flows.velocity(mesh)
    t, X, a, d = fd.Constant(0.0), fd.SpatialCoordinate(mesh), np.pi / 4, np.pi / 2
    turns = [(X[i], X[(i + 1) % 3], X[(i + 2) % 3]) for i in range(3)]
    shape = [fd.exp(a * x) * fd.sin(a * y + d * z) + fd.exp(a * z) * fd.cos(a * x + d * y) for x, y, z in turns]
    exact = fd.as_vector(shape) * fd.exp(-0.1 * d * d * t) * -a
    u.interpolate(exact)
    return pm.FlowProblem(u, 0.1, fd.DirichletBC(V, exact, pm.boundary(mesh, "on_boundary")), t=t, **options), exact


def cube(mesh, reynolds=100):
    V, u = flows.velocity(mesh)
    walls = (1, 2, 3, "bottom", "top") if mesh.extruded else (1, 2, 3, 5, 6)
    return pm.FlowProblem(u, 1 / reynolds, [fd.DirichletBC(V, (1, 0, 0), 4), fd.DirichletBC(V, 0, walls)])


def lowest(u):
    return pm.probe(u, [(0.5, y, 0.5) for y in np.linspace(0.3, 0.6, 31)])[:, 0].min()


@pytest.mark.slow
@pytest.mark.parametrize(("extruded", "shake"), [(True, 0), (False, 0.15)])
def test_ethier_steinman_converges_at_third_order(extruded, shake):
    errors = []
    for n in (3, 6):
        problem, exact = ethier_steinman(box(n, extruded, shake))
        solver = pm.TimeStepper(problem, 0.005, 3)
        solver.run(0.05)
        pressure = flows.error(solver.pressure(), -fd.dot(exact, exact) / 2, True)
        errors.append((flows.error(problem.u, exact), np.linalg.norm(solver.error_indicator().dat.data_ro), pressure))
    orders = np.log2(np.divide(*errors))
    print(errors, orders)
    assert (orders > [2.8, 2.5, 1.7]).all() and errors[1][1] > 0.5 * errors[1][0]


@pytest.mark.parametrize("shake", [0, 1e-5, 1e-3, 1e-2, 0.1])
@pytest.mark.slow
def test_the_cube_does_not_depend_on_how_regular_its_grid_is(shake):
    solver = flows.steady(cube(box(8, True, shake)))
    print(shake, lowest(solver.problem.u), len(solver.released), solver.statistics)
    assert lowest(solver.problem.u) == pytest.approx(-0.2154, abs=0.008)
    assert pm.mass_imbalance(solver.problem.u) < 1e-9


@pytest.mark.slow
def test_an_extruded_mesh_gives_what_hexahedra_give(tmp_path):
    results = []
    for extruded in (True, False):
        V, u = flows.velocity(mesh := box(3, extruded))
        floor, roof = ("bottom", "top") if extruded else (5, 6)
        bcs = [pm.Pressure(2, 1), pm.Slip(roof), fd.DirichletBC(V, 0, (3, 4, floor))]
        solver = flows.advanced(pm.TimeStepper(problem := pm.FlowProblem(u, 0.1, bcs), substep=True), 3)
        solver.save(tmp_path / "a.h5")
        pm.VTKSeries(tmp_path / "a.pvd", ("velocity", "pressure", "vorticity"))(solver)
        assert pm.read_mesh(tmp_path / "a.h5").extruded == extruded and "vtu" in (tmp_path / "a.pvd").read_text()
        flows.advanced(solver, 2).restore(tmp_path / "a.h5")
        point, table = (0.3, 0.4, 0.8), pm.compare(problem, forces=[floor])
        figures = pm.probe(u, point), solver.force(floor), solver.torque(3), pm.probe(solver.pressure(), [point])
        results.append(np.concatenate([*figures, table[f"force on {floor}", "Taylor-Hood"], [solver.time]]))
        assert solver.force("on_boundary")[1] == pytest.approx(0, abs=1e-9) and mesh is problem.mesh
    assert results[0] == pytest.approx(results[1], abs=1e-8)


@pytest.mark.slow
def test_a_periodic_extrusion():
    V, u = flows.velocity(fd.ExtrudedMesh(fd.UnitSquareMesh(4, 4, quadrilateral=True), 3, periodic=True))
    solver = flows.steady(pm.FlowProblem(u, 1, fd.DirichletBC(V, 0, "on_boundary"), (0, 0, 1)))
    assert pm.probe(u, (0.5, 0.5, 0.99))[2] == pytest.approx(0.07367, rel=2e-3)
    assert solver.force("on_boundary") == pytest.approx([0, 0, 1], abs=1e-9)


@pytest.mark.slow
def test_hagen_poiseuille_in_a_curved_pipe():
    V, u = flows.velocity(mesh := pm.read_mesh(flows.sample("meshes/nek5000_pipe_hex27_binary.msh")))
    x, y, _ = fd.SpatialCoordinate(mesh)
    inflow = fd.DirichletBC(V, (0, 0, 2 - 8 * (x * x + y * y)), pm.boundary(mesh, "Inlet"))
    solver = flows.steady(pm.FlowProblem(u, 0.05, [inflow, fd.DirichletBC(V, 0, pm.boundary(mesh, "Wall"))]))
    p = solver.pressure()
    drop = fd.assemble(p * fd.ds(1) - p * fd.ds(2)) / fd.assemble(1 * fd.ds(1, domain=mesh))
    print(drop / (32 * 0.05 * 7), solver.statistics)
    assert drop == pytest.approx(32 * 0.05 * 7, rel=0.005)
    assert solver.force("Wall")[2] == pytest.approx(8 * np.pi * 0.05 * 7, rel=0.005)


@pytest.mark.slow
def test_every_layer_of_an_o_grid_is_released():
    """A can whose lid swirls as r (1 − r²), against the Stokes series."""

    def disc(gmsh):
        geo = gmsh.model.geo
        centre, axes = geo.addPoint(0, 0, 0), [(1, 0), (0, 1), (-1, 0), (0, -1)]
        core, rim = ([geo.addPoint(r * x, r * y, 0) for x, y in axes] for r in (0.55, 1))
        square = [geo.addLine(core[i], core[(i + 1) % 4]) for i in range(4)]
        arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
        spokes = [geo.addLine(a, b) for a, b in zip(core, rim, strict=True)]
        for curve in square + arcs + spokes:
            geo.mesh.setTransfiniteCurve(curve, 4 if curve in spokes else 5)
        for loop in [square] + [[spokes[i], arcs[i], -spokes[(i + 1) % 4], -square[i]] for i in range(4)]:
            geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(loop)]))
        geo.synchronize()
        gmsh.model.addPhysicalGroup(1, arcs, 1)

    V, u = flows.velocity(mesh := fd.ExtrudedMesh(pm.generate_mesh(disc, degree=2), 4))
    (x, y, _), k = fd.SpatialCoordinate(mesh), jn_zeros(1, 40)
    bcs = [fd.DirichletBC(V, (1 - x**2 - y**2) * fd.as_vector([-y, x, 0]), "top"), fd.DirichletBC(V, 0, (1, "bottom"))]
    flows.steady(pm.FlowProblem(u, 1.0, bcs))
    exact = (16 / (k**3 * jv(2, k)) * jv(1, k / 2) * np.sinh(k / 2) / np.sinh(k)).sum()
    assert pm.probe(u, (0.5, 0, 0.5))[1] == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_a_periodic_box_has_no_edges_to_release():
    V, u = flows.velocity(fd.PeriodicBoxMesh(4, 4, 4, 1, 1, 1, hexahedral=True))
    x, y, z = 2 * np.pi * fd.SpatialCoordinate(V.mesh())
    u.interpolate(exact := fd.as_vector([fd.sin(z) + fd.cos(y), fd.sin(x) + fd.cos(z), fd.sin(y) + fd.cos(x)]))
    solver = pm.TimeStepper(pm.FlowProblem(u, 0.01), 0.01, solver_parameters="fieldsplit")
    solver.run(0.05)
    assert len(solver.released) == 10 and solver.ksp.its < 40
    assert flows.error(u, exact * np.exp(-0.002 * np.pi**2)) < 0.04 * fd.norm(u)


@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.slow
def test_multigrid_agrees_with_the_factorisation_on_any_number_of_ranks(ranks):
    code = """
        from solvers.test_three_dimensions import box, cube
        result = []
        for preset in ("fieldsplit", "direct")[: 1 + (fd.COMM_WORLD.size == 1)]:
            solver = flows.steady(problem := cube(box(4, True, 0.1), 50), preset)
            result += [*pm.probe(problem.u, (0.3, 0.6, 0.4)), *solver.force(4)]
            problem.nu.assign(0.01)
            solver = flows.advanced(pm.TimeStepper(problem, 0.02, solver_parameters=preset), 2)
            result += [*pm.probe(problem.u, (0.3, 0.6, 0.4)), *solver.force(4)]
    """
    first, direct = np.reshape(flows.in_new_process(code), (2, -1))
    for other in (direct, flows.in_new_process(code, ranks)):
        assert other == pytest.approx(first, abs=1e-8)


def test_multigrid_is_the_default_when_a_factor_would_not_fit(monkeypatch):
    assert pm.SteadySolver(problem := cube(box(4, True))).ksp.pc.getType() == "python"
    monkeypatch.setattr(pm.algebra.options, "memory", lambda comm: 1e7)
    assert pm.SteadySolver(problem).ksp.pc.getType() == pm.TimeStepper(problem).ksp.pc.getType() == "fieldsplit"
