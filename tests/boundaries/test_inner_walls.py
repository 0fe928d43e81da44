import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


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
