"""Remeshing and adapting triangles and tetrahedra."""

import firedrake as fd
import flows
import numpy as np
import pytest
from flows import measure
from meshes.test_layers import assert_same_domain, pipe

import pmpg_ufl as pm

pytestmark = pytest.mark.filterwarnings("ignore:.*to balance it")


def sizes(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)


def quality(mesh):
    """The least volume over the cube of the diameter."""
    return sizes(mesh, fd.CellVolume(mesh) / fd.CellDiameter(mesh) ** 3).dat.data_ro.min()


@pytest.mark.parametrize("degree", [1, 2])
def test_bisection_keeps_the_domain_and_follows_the_sizes(degree):
    mesh = pm.generate_mesh(pipe, 0.3, degree)
    size = 0.03 + 0.1 * fd.SpatialCoordinate(mesh)[0]
    assert_same_domain(new := pm.remesh(sizes(mesh, size)), mesh, 1e-9)
    assert new.num_cells() == pytest.approx(fd.assemble(size**-3 * fd.dx), rel=0.35)
    assert fd.assemble(1 * fd.dx(5, domain=new)) == pytest.approx(measure(mesh))
    assert degree > 1 or quality(new) > quality(mesh) / 4


def test_a_geometry_lets_tetrahedra_grow_too():
    mesh = pm.generate_mesh(pipe, 0.07)
    assert pm.remesh(sizes(mesh, fd.Constant(0.07)), pipe).num_cells() == pytest.approx(np.pi / 4 / 0.07**3, rel=0.15)


def test_triangles_with_an_inner_wall_keep_it():
    mesh = flows.with_sheet(fd.UnitSquareMesh(4, 4), lambda x, y: fd.And(abs(x - 0.5) < 1e-9, y < 0.5))
    new = pm.remesh(sizes(mesh, fd.Constant(0.05)))
    assert new.num_cells() == 512 and fd.assemble(1 * fd.dS(9, domain=new)) == pytest.approx(0.5)


def vortex(mesh):
    """A forced flow in the unit square or cube, most of which lies within 0.15 of one point."""
    V, x = pm.velocity_space(mesh), fd.SpatialCoordinate(mesh)
    bump = 0.1 * fd.exp(-50 * sum((own - 0.35) ** 2 for own in x))
    exact = fd.as_vector([bump.dx(1), -bump.dx(0), 0][: len(x)])
    force = fd.dot(fd.grad(exact), exact) - fd.div(fd.grad(exact))
    return pm.FlowProblem(fd.Function(V), 1.0, fd.DirichletBC(V, exact, "on_boundary"), force), exact


def error(solver):
    return flows.error(solver.problem.u, vortex(solver.problem.mesh)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "first", "last"),
    [(fd.UnitSquareMesh, 6, 20), (fd.UnitCubeMesh, 4, 8)],
)
def test_adapting_beats_a_uniform_mesh(grid, first, last):
    dim = 2 if grid is fd.UnitSquareMesh else 3
    uniform = flows.steady(vortex(grid(*[last] * dim))[0])
    result = pm.adapt(lambda mesh: vortex(mesh)[0], grid(*[first] * dim), max_cells=uniform.problem.mesh.num_cells())
    assert result.converged and error(result.solver) < error(uniform) / 3
    assert 1 / 3 < result.estimate / error(result.solver) < 3


def square(gmsh):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4])


def test_a_geometry_can_be_adapted_with_triangles():
    result = pm.adapt(lambda mesh: vortex(mesh)[0], square, 1e-3, size=0.2, degree=1, quadrilateral=False)
    assert result.mesh.ufl_cell().cellname == "triangle" and error(result.solver) < 2e-3


def duct(mesh):
    V, (_, y, z) = pm.velocity_space(mesh), fd.SpatialCoordinate(mesh)
    bcs = [fd.DirichletBC(V, (16 * y * (1 - y) * z * (1 - z), 0, 0), 1), fd.DirichletBC(V, 0, (3, 4, 5, 6))]
    return pm.FlowProblem(fd.Function(V), 0.1, bcs)


@pytest.mark.slow
def test_a_force_and_a_run_are_adapted_on_tetrahedra_on_two_ranks():
    code = """
        from adaptation.test_on_simplices import *
        steady = pm.adapt(duct, fd.UnitCubeMesh(2, 2, 2), max_cells=200, force=3)
        run = pm.adapt(duct, fd.UnitCubeMesh(2, 2, 2), max_cells=200, t_end=0.1, cycles=3)
        result = [steady.converged, run.converged, *map(run.solver.flow_rate, (2, 1)), steady.history.rows]
    """
    *converged, outflow, inflow, rows = flows.in_new_process(code, 2)
    assert all(converged) and outflow == pytest.approx(-inflow, rel=1e-8) and rows[-1][4] < rows[0][4]
    # So few cells hold the quartic profile to 1% only.
    assert outflow == pytest.approx(4 / 9, rel=1e-2)
