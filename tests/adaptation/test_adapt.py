import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def sizes(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(expression)


def measures(mesh):
    lengths = [fd.assemble(1 * fd.ds(int(m), domain=mesh, degree=8)) for m in mesh.exterior_facets.unique_markers]
    return [fd.assemble(1 * fd.dx(domain=mesh, degree=8)), *lengths]


def kovasznay(mesh):
    return flows.kovasznay(mesh)[0]


def test_remeshing_keeps_names_corners_and_curves():
    mesh = flows.dfg(0.03, 2, 1).mesh
    x = fd.SpatialCoordinate(mesh)[0]
    new = pm.remesh(sizes(mesh, 0.015 + 0.05 * x))
    assert pm.boundary_names(new) == pm.boundary_names(mesh) and new.ufl_cell().cellname == "quadrilateral"
    assert measures(new) == pytest.approx([2.2 * 0.41 - np.pi * 0.05**2, 4.4, 0.41, 0.41, 0.1 * np.pi], rel=5e-5)
    assert new.num_cells() == pytest.approx(0.41 / 0.05 * (1 / 0.015 - 1 / 0.125), rel=0.25)


def test_remeshing_third_party_meshes():
    for name in ("lethe_cylinder_structured", "lethe_taylor_couette"):
        mesh = pm.read_mesh(flows.sample(f"meshes/{name}.msh"))
        new = pm.remesh(sizes(mesh, fd.sqrt(fd.CellVolume(mesh))))
        assert measures(new) == pytest.approx(measures(mesh), rel=1e-9)
        assert list(new.exterior_facets.unique_markers) == list(mesh.exterior_facets.unique_markers)


def test_equidistribution_is_the_papers_formula():
    mesh = flows.square(2)
    density = fd.Function(fd.FunctionSpace(mesh, "DQ", 0), val=np.array([0, 1, 16, 47.0]))
    assert pm.equidistribute(density, h_min=0.45, h_max=1.5).dat.data_ro == pytest.approx([1.5, 1, 0.5, 0.45])


def test_the_transferred_velocity_meets_the_constraints():
    old = flows.advanced(flows.gusty(), 10)
    new = flows.gusty(pm.remesh(sizes(old.problem.mesh, fd.Constant(0.12))))
    pm.transfer(old.problem, new.problem)
    points = [(0.3, 0.3), (1.4, 0.6)]
    assert new.time == old.time and new.max_divergence() < 1e-9
    assert pm.probe(new.problem.u, [(0, 0.5), (0.7, 0.65)]) == pytest.approx(
        np.array([[0.25 * (1 + np.sin(1)), 0], [0, 0]]), abs=2e-4
    )
    assert pm.probe(new.problem.u, points) == pytest.approx(pm.probe(old.problem.u, points), abs=0.02)


def test_a_tolerance_is_met_from_a_geometry():
    def square(gmsh):
        gmsh.model.occ.addRectangle(-0.5, -0.5, 0, 2, 2)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], name="edge")

    def error(solver):
        return flows.error(solver.problem.u, flows.kovasznay(solver.problem.mesh)[1])

    record = pm.History(values={"error": error})
    result = pm.adapt(kovasznay, square, tolerance=1e-3, size=0.3, degree=1, values={"error": error}, callback=record)
    assert record["error"] == pytest.approx(result.history.column("error"))
    assert result.converged and result.estimate <= 1e-3 and error(result.solver) < 2e-3
    assert result.history.column("cells")[-1] == result.mesh.num_cells() and pm.boundary(result.mesh, "edge")


@pytest.mark.slow
def test_a_force_is_met_within_its_bar():
    def build(mesh):
        V, u = flows.velocity(mesh)
        y = fd.SpatialCoordinate(mesh)[1]
        bcs = [fd.DirichletBC(V, (1.2 * y * (0.41 - y) / 0.41**2, 0), 3), fd.DirichletBC(V, 0, (1, 4))]
        return pm.FlowProblem(u, 1e-3, bcs)

    result = pm.adapt(build, flows.dfg(0.03, 2, 1).mesh, tolerance=2e-6, force="cylinder")
    assert result.converged and abs(result.solver.force("cylinder")[0] - 5.57953523384 / 500) < 2e-6


def test_an_unreachable_tolerance_keeps_the_best():
    with pytest.warns(UserWarning, match="not reached within max_cells = 150"):
        result = pm.adapt(kovasznay, flows.kovasznay_mesh(6), tolerance=1e-9, max_cells=150)
    assert not result.converged and max(result.history.column("cells")) <= 150
    assert result.estimate == min(result.history.column("estimate"))


def test_a_failed_remesh_keeps_the_best():
    calls = []

    def once(gmsh):
        if not calls:
            gmsh.model.occ.addRectangle(-0.5, -0.5, 0, 2, 2)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4])
        calls.append(1)

    with pytest.warns(UserWarning, match="Cycle 1 failed.*plane surface"):
        result = pm.adapt(kovasznay, once, tolerance=1e-9, size=0.25)
    assert flows.error(result.u, flows.kovasznay(result.mesh)[1]) < 0.05


def test_an_unsteady_run_goes_on():
    def vortex(mesh, t):
        x, y = fd.SpatialCoordinate(mesh)
        age = 0.005 + 0.01 * t
        psi = 1e-5 / age * fd.exp(-((x - 0.3 - t) ** 2 + (y - 0.5) ** 2) / (4 * age) * 4)
        return fd.as_vector([1 + 50 * psi.dx(1), -50 * psi.dx(0)])

    def build(mesh):
        V, u = flows.velocity(mesh)
        t = fd.Constant(0.0)
        return pm.FlowProblem(
            u.interpolate(vortex(mesh, t)), 0.0025, fd.DirichletBC(V, vortex(mesh, t), "on_boundary"), t=t
        )

    history = pm.History()
    result = pm.adapt(build, flows.square(20), max_cells=600, t_end=0.2, cycles=4, callback=history)
    assert result.history.column("t") == pytest.approx([0.05, 0.1, 0.15, 0.2]) and (np.diff(history.t) > 0).all()
    exact = vortex(result.mesh, fd.Constant(0.2))
    assert flows.error(result.u, exact) < 0.01 * flows.error(result.u, fd.Constant((1, 0)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (kovasznay, flows.square(2)), "tolerance, max_cells"),
        (lambda: (kovasznay, "mesh.msh", 1e-3), "read_mesh"),
        (lambda: (lambda mesh: flows.cavity(2), flows.square(2), 1e-3), "on the mesh"),
        (lambda: (kovasznay, fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True), 1e-3), "periodic"),
        (lambda: (kovasznay, fd.UnitCubeMesh(1, 1, 1, hexahedral=True), 1e-3), "plane"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(pm.InputError, match=message):
        pm.adapt(*arguments())
