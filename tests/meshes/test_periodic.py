"""Periodic sides in files."""

import firedrake as fd
import flows
import mesh_files as files
import numpy as np
import pytest

import pmpg_ufl as pm


def assert_joined(mesh):
    walls = 4 * (mesh.geometric_dimension - 1)
    assert [flows.measure(mesh, where) for where in (None, "on_boundary", "walls")] == pytest.approx([2, walls, walls])


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_every_version_joins_its_sides(tmp_path, version, binary):
    # Version 2 saves no pairs for sides that are in no group.
    sides = "bare" if version > 3 else True
    assert_joined(pm.read_mesh(files.box(tmp_path / "a.msh", "triangle", sides, MshFileVersion=version, Binary=binary)))


@pytest.mark.parametrize(("kind", "to_quads"), [("quad", False), ("tetra", False), ("triangle", True), ("tetra", True)])
def test_every_kind_of_cell(tmp_path, kind, to_quads):
    path = files.box(tmp_path / "a.msh", kind, True)
    assert_joined(pm.read_mesh(path, to_quads))
    assert flows.measure(pm.read_mesh(path, to_quads, ignore_periodic=True), "inlet") == pytest.approx(1)


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_fluents_shadow_faces(tmp_path, kind):
    source = files.as_meshio(files.box(tmp_path / "a.msh", kind, True))
    assert_joined(pm.read_mesh(files.fluent(tmp_path / "b.msh", source, periodic=True)))


def poiseuille_error(path):
    V = pm.velocity_space(mesh := pm.read_mesh(path))
    wall, y = fd.DirichletBC(V, 0, pm.boundary(mesh, "walls")), fd.SpatialCoordinate(mesh)[1]
    flows.steady(problem := pm.FlowProblem(fd.Function(V), 0.5, wall, fd.Constant((1, 0))))
    return flows.error(problem.u, fd.as_vector([y * (1 - y), 0]))


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_a_force_drives_poiseuille_flow(tmp_path, kind):
    assert poiseuille_error(files.box(tmp_path / "a.msh", kind, True)) < 1e-9


def array_of_cylinders(model):
    """One period in both directions, with the solid share 0.1."""
    model.occ.cut([(2, model.occ.addRectangle(0, 0, 0, 1, 1))], [(2, model.occ.addDisk(0.5, 0.5, 0, *[RADIUS] * 2))])
    model.occ.synchronize()
    curves = {tuple(np.round(model.occ.getCenterOfMass(1, tag)[:2], 6)): tag for _, tag in model.getEntities(1)}
    model.mesh.setPeriodic(1, [curves[1, 0.5]], [curves[0, 0.5]], (np.eye(4) + np.eye(4, k=3)).ravel())
    model.mesh.setPeriodic(1, [curves[0.5, 1]], [curves[0.5, 0]], (np.eye(4) + np.diag([0, 1], 2)).ravel())
    model.addPhysicalGroup(1, [curves[0.5, 0.5]], name="cylinder")
    model.addPhysicalGroup(2, [1])


RADIUS = (0.1 / np.pi) ** 0.5


def drag_in_array(path):
    V = pm.velocity_space(mesh := pm.read_mesh(path))
    wall = fd.DirichletBC(V, 0, pm.boundary(mesh, "cylinder"))
    flows.steady(problem := pm.FlowProblem(fd.Function(V), 1.0, wall, fd.Constant((1e-3, 0))))
    return 1e-3 / fd.assemble(problem.u[0] * fd.dx)


@pytest.mark.parametrize(("recombine", "order"), [(0, 2), pytest.param(1, 3, marks=pytest.mark.slow)])
def test_curved_cells_with_two_periods_give_the_published_drag(tmp_path, recombine, order):
    """Sangani and Acrivos (1982) give F / (mu U) = 24.83."""
    options = {"ElementOrder": order, "MeshSizeMax": 0.05, "RecombineAll": recombine, "RecombinationAlgorithm": 3}
    path = files.with_gmsh(tmp_path / "a.msh", array_of_cylinders, **options)
    assert drag_in_array(path) == pytest.approx(24.83, rel=2e-3)


@pytest.mark.slow
def test_on_two_ranks_and_through_a_checkpoint(tmp_path):
    path = files.with_gmsh(tmp_path / "a.msh", array_of_cylinders, ElementOrder=2, MeshSizeMax=0.1)
    with fd.CheckpointFile(str(tmp_path / "a.h5"), "w") as file:
        file.save_mesh(pm.read_mesh(path))
    code = "from meshes.test_periodic import *\nresult = [drag_in_array('a.msh'), drag_in_array('a.h5')]"
    assert flows.in_new_process(code, 2, tmp_path) == pytest.approx([drag_in_array(path)] * 2, rel=1e-8)


def test_a_rotation_is_refused_as_such(tmp_path):
    def sector(model):
        geo = model.geo
        centre, a, b, c, d = (geo.addPoint(x, y, 0, 0.3) for x, y in ((0, 0), (1, 0), (2, 0), (0, 2), (0, 1)))
        curves = [geo.addLine(a, b), geo.addCircleArc(b, centre, c), -geo.addLine(d, c), geo.addCircleArc(d, centre, a)]
        geo.addPlaneSurface([geo.addCurveLoop(curves)])
        geo.synchronize()
        model.mesh.setPeriodic(1, [3], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])

    with pytest.raises(pm.InputError, match="rotational.*ignore_periodic"):
        pm.read_mesh(files.with_gmsh(tmp_path / "a.msh", sector))
