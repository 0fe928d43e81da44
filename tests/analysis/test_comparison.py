import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def plain_taylor_hood(mesh, inflow, dt=None, steps=1):
    W = fd.VectorFunctionSpace(mesh, "Q", 2) * fd.FunctionSpace(mesh, "Q", 1)
    w, old = fd.Function(W), fd.Function(W)
    (u, p), (v, q), before = fd.split(w), fd.TestFunctions(W), fd.split(old)[0]
    inertia = fd.dot(fd.grad(u), u) if dt is None else (u - before) / dt + fd.dot(fd.grad(before), before)
    F = (fd.inner(inertia, v) + 0.05 * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx(
        degree=5
    )
    bcs = [fd.DirichletBC(W.sub(0), inflow, 1), fd.DirichletBC(W.sub(0), 0, (3, 4))]
    for _ in range(steps):
        fd.solve(F == 0, w, bcs=bcs, solver_parameters={"snes_rtol": 1e-12})
        old.assign(w)
    return w.subfunctions


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
@pytest.mark.parametrize("dt", [None, 0.02])
def test_taylor_hood_is_plain_firedrakes(dt, preset):
    V, u = flows.velocity(flows.square(6, 0.2))
    inflow = fd.as_vector([fd.sin(np.pi * fd.SpatialCoordinate(V.mesh())[1]) ** 2, 0])
    bcs = [fd.DirichletBC(V, inflow, 1), fd.DirichletBC(V, 0, (3, 4))]
    problem = pm.FlowProblem(u, 0.05, bcs, constraint=pm.TaylorHood())
    solver = pm.SteadySolver(problem, preset) if dt is None else pm.TimeStepper(problem, dt, 1, preset)
    solver.solve() if dt is None else solver.run(3 * dt)
    velocity, pressure = plain_taylor_hood(V.mesh(), inflow, dt, 1 if dt is None else 3)
    assert flows.error(u, velocity) < 1e-9 and flows.error(solver.pressure(), pressure) < 1e-8
    assert solver.max_divergence() > 1e-3 and solver.released == []


def test_compare_reports_both_and_changes_nothing():
    problem, exact, _ = flows.kovasznay(flows.kovasznay_mesh(8))
    table = pm.compare(problem, exact)
    assert not problem.u.dat.data_ro.any()
    assert table["unknowns", "PMPG"] == problem.space.dim() + 4 * problem.mesh.num_cells()
    assert table["worst cell mass imbalance", "PMPG"] < 1e-13 < 1e-4 < table["worst cell mass imbalance", "Taylor-Hood"]
    assert table["L2 difference of velocities", "PMPG"] == pytest.approx(flows.error(*table.velocities.values()))
    flows.steady(problem)
    assert table["L2 error", "PMPG"] == pytest.approx(flows.error(problem.u, exact), rel=1e-3)
    assert all(word in str(table) for word in ("Taylor-Hood", "time", "div u", "force on edge"))


def test_compare_in_time():
    problem, exact, _ = flows.pulsing(flows.square(3))
    table = pm.compare(problem, exact, forces=[3], t_end=0.2, dt=0.01, order=3)
    assert float(problem.t) == 0 and max(table["L2 error", method] for method in table.velocities) < 1e-5
    assert table["force on 3", "PMPG"] == pytest.approx(table["force on 3", "Taylor-Hood"], abs=1e-3)


@pytest.mark.parametrize("points", ["diagonal", "cross", [(0.3, 0.4), (-0.6, 0.4), (0.1, -0.7)]], ids=str)
def test_collocation_holds_at_its_own_points(points):
    V, u = flows.velocity(flows.square(4, 0.2))
    mesh, constraint = V.mesh(), pm.Collocation(points)
    inflow = fd.as_vector([fd.sin(np.pi * fd.SpatialCoordinate(mesh)[1]) ** 2, 0])
    bcs = [fd.DirichletBC(V, inflow, 1), fd.DirichletBC(V, 0, (3, 4))]
    solver = pm.TimeStepper(pm.FlowProblem(u, 0.1, bcs, constraint=constraint), 0.01)
    solver.run(0.03)
    xi, eta = (constraint.points.T + 1) / 2
    cells = fd.Function(fd.VectorFunctionSpace(mesh, "DQ", 1, variant="equispaced")).interpolate(mesh.coordinates)
    bilinear = np.array([(1 - xi) * (1 - eta), (1 - xi) * eta, xi * (1 - eta), xi * eta]).T
    places = bilinear @ cells.dat.data_ro[cells.cell_node_map().values]
    nodes = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, places.reshape(-1, 2)), "DG", 0)
    assert np.abs(fd.assemble(fd.interpolate(fd.div(u), nodes)).dat.data_ro).max() < 1e-8
    assert solver.max_divergence() < 1e-9 < 1e-3 < pm.divergence_norm(u)


def test_collocation_gives_a_pressure_and_forces():
    problem, exact = flows.poiseuille(2, constraint=pm.Collocation("gauss+centre"))
    solver = flows.steady(problem)
    assert flows.error(problem.u, exact) < 1e-9
    assert solver.force(3)[0] + solver.force(4)[0] + solver.force(1)[0] == pytest.approx(0, abs=1e-7)


def test_too_many_points_have_no_solution():
    problem, _, _ = flows.kovasznay(flows.kovasznay_mesh(4), constraint=pm.Collocation("gauss3-centre"))
    with pytest.raises(pm.SolverError, match="no solution"):
        flows.steady(problem)
    with pytest.raises(pm.SolverError, match="contradict"):
        pm.TimeStepper(problem, 0.01).advance()


@pytest.mark.parametrize("points", ["gaus", [(0, 1.5)], [], [(0, 0), (0, 0)], [0.5, 0.5], [(np.nan, 0)]], ids=str)
def test_bad_points(points):
    with pytest.raises(pm.InputError, match="ollocation"):
        pm.Collocation(points)
