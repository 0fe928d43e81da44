"""Layers of thin cells along walls."""

import firedrake as fd
import flows
import numpy as np
import pytest
from flows import measure

import pmpg_ufl as pm

CHANNEL = [(0, 0), (2, 0), (2, 1), (0, 1)], ["wall", "out", "wall", "in"]
HEIGHTS = np.array([0, 1, 3, 7, 15]) * 1e-3


def layers(walls):
    return pm.Layers(walls, 1e-3, 4, 2)


def vertices(mesh):
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro


def assert_levels(distances, tolerance=1e-6):
    near = distances[distances < 1.2 * HEIGHTS[-1]]
    misses = abs(near[:, None] - HEIGHTS)
    assert misses.min(axis=1).max() < tolerance and np.ptp(np.bincount(misses.argmin(axis=1), minlength=5)) == 0


def assert_same_domain(mesh, plain, rel=1e-12):
    wheres = [None, "on_boundary", *pm.boundary_names(plain).values()]
    assert [measure(mesh, where) for where in wheres] == pytest.approx([measure(plain, w) for w in wheres], rel=rel)
    assert mesh.ufl_cell() == plain.ufl_cell()


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_straight_and_round_walls(quadrilateral):
    holes = {"post": pm.Circle((0.7, 0.5), 0.15)}
    plain, mesh = (
        pm.polygon_mesh(*CHANNEL, 0.06, holes, quadrilateral=quadrilateral, layers=own)
        for own in (None, layers(["wall", "post"]))
    )
    assert_same_domain(mesh, plain)
    x, y = vertices(mesh).T
    assert_levels(np.minimum(y, 1 - y))
    assert_levels(np.hypot(x - 0.7, y - 0.5) - 0.15, 4e-4)


def pipe(gmsh):
    gmsh.model.occ.addCylinder(0, 0, 0, 1, 0, 0, 0.5)
    gmsh.model.occ.synchronize()
    for tag, name in enumerate(["wall", "out", "in"], start=1):
        gmsh.model.addPhysicalGroup(2, [tag], name=name)
    gmsh.model.addPhysicalGroup(3, [1], 5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_pipe_of_tetrahedra(degree):
    mesh = pm.generate_mesh(pipe, 0.15, degree, layers=layers("wall"))
    assert_same_domain(mesh, pm.generate_mesh(pipe, 0.15, degree))
    assert_levels(0.5 - np.hypot(*vertices(mesh).T[1:]), 3e-4)
    assert fd.assemble(1 * fd.dx(5, domain=mesh)) == pytest.approx(measure(mesh))


@pytest.mark.parametrize("hexahedral", [True, False])
@pytest.mark.slow
def test_corners_in_space_and_one_set_after_another(hexahedral):
    plain = fd.UnitCubeMesh(3, 3, 3, hexahedral=hexahedral)
    pm.name_boundaries(plain, {tag: f"side {tag}" for tag in range(1, 7)})
    assert_same_domain(mesh := pm.add_layers(plain, layers([1, 3, 5])), plain)
    assert_levels(vertices(mesh).min(axis=1), 3e-4)
    assert_same_domain(pm.add_layers(plain, [layers(1), pm.Layers(3, 0.01, 2)]), plain, 1e-9)


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_layers_continue_past_a_plates_edge_and_round_a_step(quadrilateral):
    corners = [(0, 1), (1, 1), (1, 0), (2, 0), (3, 0), (3, 2), (0, 2)]
    sides = ["top", "face", "floor", "beyond", "out", "lid", "in"]
    plain = pm.polygon_mesh(corners, sides, 0.2, quadrilateral=quadrilateral)
    assert_same_domain(mesh := pm.add_layers(plain, layers(["top", "floor"])), plain)
    x, y = vertices(mesh).T
    assert_levels(y[x > 2.1])
    assert_levels(x[(y > 0.1) & (y < 0.9)] - 1)


def test_what_cannot_have_layers_is_refused():
    mesh = pm.polygon_mesh(*CHANNEL, 0.25)
    for given, message in (pm.Layers("wall", 0.2), "do not fit.*1.81 thick"), (layers("floor"), "no boundary"):
        with pytest.raises(pm.InputError, match=message):
            pm.add_layers(mesh, given)
    with pytest.raises(pm.InputError, match="slit_mesh"):
        pm.add_layers(flows.with_sheet(flows.square(4), lambda x, y: abs(x - 0.5) < 1e-9), layers(9))
    with pytest.raises(pm.InputError, match="pm.Layers"):
        pm.polygon_mesh(*CHANNEL, 0.25, layers={"wall": 3})
    with pytest.raises(pm.InputError, match="first must be positive"):
        pm.Layers("wall", 0)


def suction_error(layers, quadrilateral=False, **options):
    """Of the wall shear under the asymptotic suction profile, which is 0.01 thick."""
    mesh = pm.polygon_mesh(
        CHANNEL[0], ["wall", "edge", "edge", "edge"], 0.2, quadrilateral=quadrilateral, layers=layers
    )
    V, y = pm.velocity_space(mesh), fd.SpatialCoordinate(mesh)[1]
    exact = fd.DirichletBC(V, fd.as_vector([1 - fd.exp(-100 * y), -0.1]), "on_boundary")
    flows.steady(problem := pm.FlowProblem(fd.Function(V), 1e-3, exact), **options)
    return abs(fd.assemble(problem.u[0].dx(1) * fd.ds(pm.boundary(mesh, "wall"))) / 200 - 1)


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_they_resolve_a_boundary_layer(quadrilateral):
    assert suction_error(pm.Layers("wall", 1e-3, 12), quadrilateral) < 2e-3


@pytest.mark.slow
def test_two_ranks_make_the_same_mesh():
    code = "from meshes.test_layers import *\nresult = suction_error(pm.Layers('wall', 1e-3, 12))"
    assert flows.in_new_process(code, 2) == pytest.approx(suction_error(pm.Layers("wall", 1e-3, 12)), rel=1e-5)
