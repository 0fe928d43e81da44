"""Conditions as people write them."""

import warnings

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def split_channel():
    """2 by 1, with a line inside the mesh along its axis, and its inlet in two groups."""

    def draw(gmsh):
        geo = gmsh.model.geo
        points = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (2, 0), (2, 0.5), (2, 1), (0, 1), (0, 0.5)]]
        sides = [geo.addLine(points[i], points[(i + 1) % 6]) for i in range(6)]
        axis = geo.addLine(points[2], points[5])
        for loop in ([sides[0], sides[1], axis, sides[5]], [-axis, *sides[2:5]]):
            geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(loop)]))
        for line in (*sides, axis):
            geo.mesh.setTransfiniteCurve(line, 3)
        geo.synchronize()
        groups = {"wall": sides[::3], "inlet": sides[4:], "supply": sides[4:], "outlet": sides[1:3], "axis": [axis]}
        for name, curves in groups.items():
            gmsh.model.addPhysicalGroup(1, curves, name=name)

    V, u = flows.velocity(mesh := pm.generate_mesh(draw))
    return u, fd.DirichletBC(V, 0, pm.boundary(mesh, "wall"))


def test_a_facet_in_two_groups_is_loaded_once():
    u, walls = split_channel()
    solver = flows.steady(pm.FlowProblem(u, 1.0, [pm.Pressure(24, ["inlet", "supply"]), walls]))
    assert fd.assemble(u[0] * fd.dx) == pytest.approx(2) and solver.force("inlet")[0] == pytest.approx(-24)


def test_a_traction_on_a_line_inside_the_mesh():
    u, walls = split_channel()
    solver = flows.steady(pm.FlowProblem(u, 0.1, [pm.Traction((0.2, 0), "axis"), walls]))
    assert pm.probe(u, (1, 0.5))[0] == pytest.approx(0.5)
    assert [solver.force(name)[0] for name in ("wall", "axis")] == pytest.approx([0.4, -0.4])
    for condition in (pm.Pressure(1, "axis"), pm.Outflow("axis"), pm.Slip(["axis", "inlet"])):
        with pytest.raises(pm.InputError, match="inside the mesh"):
            pm.FlowProblem(u, 1, [condition, walls])


@pytest.mark.parametrize("closed", [False, True])
def test_a_force_includes_the_terms_on_its_wall(closed):
    V, u = flows.velocity(mesh := flows.square(3))
    y = fd.SpatialCoordinate(mesh)[1]
    ends = [fd.DirichletBC(V, ((1 - y) * (1 + 3 * y) / 6, 0), 1)] * closed
    problem = pm.FlowProblem(u, 1.0, [pm.Slip(3), fd.DirichletBC(V, 0, 4), *ends], (1, 0))
    problem.add_term("friction", lambda v: fd.inner(v, v) * problem.ds(3))
    solver = flows.steady(problem)
    assert [solver.force(side)[0] for side in (3, 4, 1)] == pytest.approx([1 / 3, 2 / 3, 0], abs=1e-9)


@pytest.mark.parametrize("degree", [2, 3])
def test_an_interpolation_as_the_boundary_value(degree):
    V, u = flows.velocity(mesh := flows.square(3))
    speed, y = fd.Constant(1.0), fd.SpatialCoordinate(mesh)[1]
    profile = fd.interpolate(fd.as_vector([speed * 4 * y * (1 - y), 0]), flows.velocity(mesh, degree)[0])
    inflow = fd.DirichletBC(V, profile, 1)
    solver = flows.steady(pm.FlowProblem(u, 1.0, [inflow, fd.DirichletBC(V, 0, (3, 4))]))
    speed.assign(3)
    solver.solve()
    assert pm.probe(u, (0.5, 0.5))[0] == pytest.approx(3)


def test_a_group_of_markers_inside_a_list_is_not_taken_for_a_corner():
    V, u = flows.velocity(mesh := flows.square(2))
    pm.name_boundaries(mesh, {1: "wall", 3: "wall"})
    for where in ([pm.boundary(mesh, "wall"), 2], [(3, 4), 2]):
        with pytest.raises(pm.InputError, match=r"pm.boundary\(mesh, \[names\]\)"):
            pm.FlowProblem(u, 1, fd.DirichletBC(V, 0, where))
    flows.steady(pm.FlowProblem(u, 1, fd.DirichletBC(V, 0, [(1, 3), 4]), (1, 0)))
    assert abs(pm.probe(u, (0, 0))).max() < 1e-14 and pm.probe(u, (1, 0))[0] > 0.1


def test_the_normal_in_dirichlet_data_is_explained():
    V, _ = flows.velocity(mesh := flows.square(2))
    with pytest.raises(pm.InputError, match="pm.Inflow"):
        fd.DirichletBC(V, -fd.FacetNormal(mesh), 1)


def test_a_uniform_viscosity_on_r_keeps_the_laplacian_stress():
    problem, exact = flows.poiseuille(2)
    problem.nu = 1 / fd.Function(fd.FunctionSpace(problem.mesh, "R", 0), val=10.0)
    flows.steady(problem)
    assert flows.error(problem.u, exact) < 1e-10


def test_symmetric_and_modal_fields_can_be_probed():
    x, y = fd.SpatialCoordinate(mesh := flows.square(2, 0.1))
    for options in ({"symmetry": True}, {"variant": "integral"}):
        stress = fd.Function(fd.TensorFunctionSpace(mesh, "DQ", 1, **options)).interpolate(
            fd.as_tensor([[x, 5], [5, y]])
        )
        assert pm.probe(stress, (0.1, 0.2)) == pytest.approx(np.array([[0.1, 5], [5, 0.2]]))


def test_an_untagged_wall_is_not_left_open_in_silence():
    (grid := fd.UnitSquareMesh(2, 2, quadrilateral=True)).topology_dm.clearLabelStratum("Face Sets", 4)
    V, u = flows.velocity(grid)
    walls = fd.DirichletBC(V, 0, (1, 3))
    with pytest.warns(UserWarning, match=r"2 boundary facets have no marker, one near \(0.25, 0.75\)"):
        pm.FlowProblem(u, 1.0, walls)
    with warnings.catch_warnings(action="error"):
        pm.FlowProblem(u, 1.0, [walls, pm.Pressure(0, "on_boundary")])
        pm.FlowProblem(u, 1.0, fd.DirichletBC(V, 0, "on_boundary"))
