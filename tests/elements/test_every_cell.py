"""The same features on each kind of cell. Tetrahedra and hexahedra take long to compile."""

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm

SLOW = pytest.mark.slow
CELLS = ["triangle", *(pytest.param(cell, marks=SLOW) for cell in ("quadrilateral", "tetrahedron", "hexahedron"))]
pytestmark = pytest.mark.parametrize("cell", CELLS)


def grid(cell, nx=4, ny=4):
    """[0, 2] × [0, 1], and in 3D a depth of 1."""
    if cell in ("triangle", "quadrilateral"):
        return fd.RectangleMesh(nx, ny, 2, 1, quadrilateral=cell == "quadrilateral")
    return fd.BoxMesh(nx, ny, 2, 2, 1, 1, hexahedral=cell == "hexahedron")


def channel(mesh, inlet=None, *others, nu=0.1, **options):
    """Plane flow between walls, with a flow rate of 1. In 3D its sides slip."""
    V, y = pm.velocity_space(mesh), fd.SpatialCoordinate(mesh)[1]
    exact = 6 * y * (1 - y) * fd.unit_vector(0, V.value_size)
    bcs = [inlet or fd.DirichletBC(V, exact, 1), fd.DirichletBC(V, 0, (3, 4)), *others]
    bcs += [pm.Slip((5, 6)) for _ in range(V.value_size - 2)]
    return pm.FlowProblem(fd.Function(V), nu, bcs, **options), exact


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_an_inflow_and_a_windkessel(cell, preset):
    problem, exact = channel(grid(cell), pm.Inflow(1, 1.0), pm.Windkessel(2, 3.0))
    solver, middle = flows.steady(problem, preset), (1, 0.5, 0.5)[: problem.dim]
    assert flows.error(problem.u, exact) < 1e-6 and pm.probe(solver.pressure(), middle) == pytest.approx(4.2, rel=1e-5)
    assert solver.force(3)[:2] == pytest.approx([1.2, -8.4], rel=1e-5)
    assert pm.TimeStepper(problem, 0.01, 2, preset).run(0.03).force(3)[:2] == pytest.approx([1.2, -8.4], rel=1e-4)


def test_a_traction_and_an_outflow(cell):
    mesh = grid(cell)
    problem, exact = channel(mesh, pm.Traction((2.4, 0, 0)[: mesh.geometric_dimension], 1), pm.Outflow(2))
    assert flows.steady(problem).flow_rate(2) == pytest.approx(1) and flows.error(problem.u, exact) < 1e-8


def test_a_power_law_fluid(cell):
    mesh = grid(cell, 2, 8)
    problem, _ = channel(mesh, pm.Pressure(2.0, 1), nu=pm.PowerLaw(0.1, 0.5))
    # The ends bear the shear of developed flow.
    problem.bcs += tuple(fd.DirichletBC(problem.space.sub(axis), 0, (1, 2)) for axis in range(1, problem.dim))
    assert flows.steady(problem).flow_rate(2) == pytest.approx(2 * 0.5**4 / 4 / 0.1**2, rel=2e-3)


def test_a_run_resumes_from_a_checkpoint_and_writes_vtk(cell, tmp_path):
    solver = pm.TimeStepper(channel(grid(cell))[0], 0.01)
    solver.run(0.03, pm.VTKSeries(tmp_path / "a.pvd", ["velocity", "pressure"]), checkpoint=tmp_path / "a.h5")
    (resumed := pm.TimeStepper(channel(pm.read_mesh(tmp_path / "a.h5"))[0], 0.01)).restore(tmp_path / "a.h5")
    assert resumed.run(0.06).force(3) == pytest.approx(solver.run(0.06).force(3), rel=1e-7, abs=1e-9)
    with pytest.warns(UserWarning, match="no physical group"):
        assert flows.measure(pm.read_mesh(next((tmp_path / "a").glob("*.vtu")))) == pytest.approx(2)


@SLOW
def test_a_piston_pushes_the_fluid_ahead_of_it(cell):
    V, t = pm.velocity_space(grid(cell)), fd.Constant(0.0)
    along, x = fd.unit_vector(0, V.value_size), fd.SpatialCoordinate(V.mesh())[0]
    bcs = [pm.Moving(0.1 * t**2 * (2 - x) * along), fd.DirichletBC(V, 0.4 * t * along, 1)]
    bcs += [fd.DirichletBC(V.sub(axis), 0, (2 * axis + 1, 2 * axis + 2)) for axis in range(1, V.value_size)]
    solver = pm.TimeStepper(pm.FlowProblem(fd.Function(V), 0.01, bcs, t=t), 0.05)
    # What is left of the fluid has a volume of 1.8, and an acceleration of 0.4.
    assert solver.run(1).force(1)[0] == pytest.approx(-0.72)


@SLOW
def test_the_gradient_of_a_flow_rate_by_the_viscosity(cell, tape):
    from firedrake.adjoint import Control, ReducedFunctional

    nu = fd.Function(fd.FunctionSpace(mesh := grid(cell), "R", 0), val=0.1)
    flows.steady(problem := channel(mesh, pm.Pressure(2.4, 1), nu=nu)[0])
    slope = ReducedFunctional(fd.assemble(problem.u[0] * fd.ds(2)), Control(nu)).derivative()
    assert slope.dat.data_ro[0] == pytest.approx(-10)


@SLOW
def test_compare_finds_the_same_exact_flow(cell):
    problem, exact = channel(grid(cell))
    table = pm.compare(problem, exact=exact)
    assert max(next(row[1:] for row in table.rows if row[0] == "L2 error")) < 1e-8


@pytest.mark.parametrize("slit", [False, True])
def test_a_wall_across_the_channel_bears_the_whole_pressure(cell, slit):
    plain = grid(cell)
    if cell == "tetrahedron":
        flag = fd.conditional(abs(fd.SpatialCoordinate(plain)[0] - 1) < 1e-9, 1, 0)
        mesh = fd.RelabeledMesh(plain, [fd.Function(fd.FunctionSpace(plain, "HDiv Trace", 0)).interpolate(flag)], [9])
    else:
        mesh = flows.with_sheet(plain, lambda x, *_: abs(x - 1) < 1e-9)
    mesh = pm.slit_mesh(mesh, 9) if slit else mesh
    problem, _ = channel(mesh, pm.Pressure(5.0, 1), fd.DirichletBC(pm.velocity_space(mesh), 0, 9))
    assert flows.steady(problem).force(9)[0] == pytest.approx(5) and abs(problem.u.dat.data_ro).max() < 1e-9


def plug_flow(cell, first, preset=None, constraint=None):
    """The loads on the floor behind a uniform inflow, but for the shear at its singular edge."""
    count = round(np.log2(0.1 / first))
    problem, _ = channel(pm.add_layers(grid(cell, 8), pm.Layers([3, 4], first, count, 2)), constraint=constraint)
    problem.bcs[0].set_value(fd.unit_vector(0, problem.dim))
    solver = flows.steady(problem, preset)
    return np.r_[solver.force(3)[1], pm.probe(solver.pressure(), [(x, 0, 0.5)[: problem.dim] for x in (0.6, 1.1)])]


def test_the_loads_behind_a_plug_do_not_depend_on_how_thin_the_layers_are(cell):
    assert plug_flow(cell, 1e-4) == pytest.approx(plug_flow(cell, 3e-3, constraint=pm.TaylorHood()), rel=0.1)


@SLOW
def test_layers_with_the_fieldsplit_on_two_ranks(cell):
    code = f"from elements.test_every_cell import *\nresult = plug_flow({cell!r}, 1e-3, 'fieldsplit')"
    assert flows.in_new_process(code, 2) == pytest.approx(plug_flow(cell, 1e-3), rel=1e-5)


def test_the_stabilisation_keeps_automatic_steps_stable(cell):
    if cell in ("triangle", "quadrilateral"):
        mesh = fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=cell == "quadrilateral")
    else:
        mesh = fd.PeriodicUnitCubeMesh(3, 3, 3, hexahedral=cell == "hexahedron")
    u = fd.Function(pm.velocity_space(mesh))
    u.dat.data[:] = (stream := [1, -0.6, 0.3][: len(u)]) + 1e-8 * np.random.default_rng(0).normal(size=u.dat.shape)
    flows.advanced(pm.TimeStepper(pm.FlowProblem(u, 1e-4, stabilisation=True), order=3), 200)
    assert abs(u.dat.data_ro - stream).max() < 3e-8
