import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def thin_cells(first, wave, layers=30, columns=12):
    """Layers that grow from this thickness, along a floor that may be curved."""
    mesh = fd.UnitSquareMesh(columns, layers, quadrilateral=True)
    heights = np.r_[0, np.geomspace(first, 0.4, layers)]
    mesh.coordinates.dat.data[:, 1] = heights[np.rint(layers * mesh.coordinates.dat.data_ro[:, 1]).astype(int)]
    x, y = fd.SpatialCoordinate(mesh)
    return fd.Mesh(flows.velocity(mesh)[1].interpolate(fd.as_vector([x, 0.1 + y + wave * fd.sin(4 * x)])))


def wall_errors(mesh, constraint=None):
    """Of the pressure, the traction and the shear along the floor, and of the traction at its ends."""
    problem, u, p = flows.kovasznay(mesh, constraint=constraint)
    solver, dx = flows.steady(problem), problem.dx
    p -= fd.Constant(fd.assemble(p * dx) / fd.assemble(1 * dx))
    wall = pm.wall_traction(solver, 3)
    stress = fd.Function(fd.TensorFunctionSpace(mesh, "Q", 2)).interpolate(fd.sym(fd.grad(u)) / 20 - p * fd.Identity(2))
    misses = wall.traction - np.einsum("nij,nj->ni", pm.probe(stress, wall.points), wall.tangents[:, ::-1] * [-1, 1])
    pressure = np.sqrt(fd.assemble((solver.pressure() - p) ** 2 * problem.ds(3)))
    sizes, shears = np.linalg.norm(misses, axis=1), abs((misses * wall.tangents).sum(axis=1))
    return np.array([pressure, np.linalg.norm(sizes[1:-1]), np.linalg.norm(shears[1:-1]), sizes[[0, -1]].max()])


@pytest.mark.slow
@pytest.mark.parametrize(("first", "wave"), [(1e-3, 0.1), (8e-6, 0), (8e-6, 0.1)])
def test_the_loads_on_thin_cells_are_as_accurate_as_taylor_hoods(first, wave):
    mesh = thin_cells(first, wave)
    ours, theirs = wall_errors(mesh), wall_errors(mesh, pm.TaylorHood())
    assert (ours < [1.25, 1.25, 1.25, 2] * theirs).all()


def test_the_pressure_on_shaken_cells_is_continuous_and_as_accurate_as_taylor_hoods():
    problem, _, p = flows.kovasznay(flows.square(12, 0.25))
    ours, theirs = flows.steady(problem), flows.steady(problem.with_constraint(pm.TaylorHood()))
    smooth, raw, classical = (
        flows.error(q, p, True) for q in (ours.pressure(), ours.pressure(False), theirs.pressure())
    )
    assert smooth < 1.1 * classical < 0.5 * raw
    assert (
        fd.assemble(fd.jump(ours.pressure()) ** 2 * fd.dS) < 1e-25 and abs(fd.assemble(ours.pressure() * fd.dx)) < 1e-14
    )


def test_a_traction_across_a_tagged_line_makes_the_pressure_jump():
    mesh = flows.with_sheet(flows.square(4), lambda x, y: abs(x - 0.5) < 1e-6)
    (V, u), x = flows.velocity(mesh), fd.SpatialCoordinate(mesh)[0]
    solver = flows.steady(pm.FlowProblem(u, 1.0, [fd.DirichletBC(V, 0, "on_boundary"), pm.Traction((2, 0), 9)]))
    assert flows.error(solver.pressure(), fd.sign(x - 0.5)) < 1e-10


@pytest.mark.slow
def test_thin_hexahedra_on_two_ranks():
    code = """
        from rows.test_recovery import thin_cells
        V, u = flows.velocity(mesh := fd.ExtrudedMesh(thin_cells(1e-5, 0, 12, 6), 3))
        x, y, z = fd.SpatialCoordinate(mesh)
        exact = fd.as_vector([fd.sin(2 * x) * fd.cos(y + z), *[-fd.cos(2 * x) * fd.sin(y + z)] * 2])
        p = fd.cos(2 * x + z)
        force = fd.dot(fd.grad(exact), exact) + 6 * exact + fd.grad(p)
        bcs, result = fd.DirichletBC(V, exact, pm.boundary(mesh, "on_boundary")), []
        for constraint in None, pm.TaylorHood():
            miss = flows.steady(pm.FlowProblem(u, 1.0, bcs, force + 1e-30 * u, constraint=constraint)).pressure() - p
            miss -= fd.assemble(miss * fd.dx) / 0.4
            result.append(fd.assemble(miss**2 * fd.ds_v(3)) ** 0.5)
    """
    ours, theirs = flows.in_new_process(code, 2)
    assert ours < 1.25 * theirs


def lid_on_thin_cells(first, dim=2, constraint=None, preset="direct"):
    mesh = thin_cells(first, 0, *((24, 12) if dim == 2 else (12, 6)))
    V, u = flows.velocity(mesh if dim == 2 else fd.ExtrudedMesh(mesh, 3))
    walls = (1, 2, 4) if dim == 2 else (1, 2, 4, "top", "bottom")
    bcs = [fd.DirichletBC(V, fd.unit_vector(0, dim), 3), fd.DirichletBC(V, 0, walls)]
    return pm.SteadySolver(pm.FlowProblem(u, 0.05, bcs, constraint=constraint), preset)


def test_the_loads_on_a_lid_do_not_depend_on_how_thin_its_cells_are():
    results = [lid_on_thin_cells(first).solve() for first in (1e-3, 1e-5)]
    thick, thin = (np.r_[result.force(3)[0], result.force(1), result.torque(3)] for result in results)
    assert thin == pytest.approx(thick, rel=0.05)
    fine = fd.UnitSquareMesh(48, 24, quadrilateral=True)
    fine.coordinates.dat.data[:] = (1 - np.cos(np.pi * fine.coordinates.dat.data_ro)) * [0.5, 0.2]
    V, u = flows.velocity(fine)
    right = flows.steady(pm.FlowProblem(u, 0.05, [fd.DirichletBC(V, (1, 0), 3), fd.DirichletBC(V, 0, (1, 2, 4))]))
    walls = [
        pm.wall_traction(one, 3) for one in (right, results[1], lid_on_thin_cells(1e-5, 2, pm.TaylorHood()).solve())
    ]
    right, ours, theirs = (np.interp(np.linspace(0.25, 0.75, 13), wall.s, wall.shear) for wall in walls)
    assert abs(ours - right).max() < abs(theirs - right).max()


def test_multigrid_takes_the_same_releases():
    direct, iterative = (lid_on_thin_cells(4e-3, preset=preset).solve() for preset in ("direct", "fieldsplit"))
    assert iterative.force(1) == pytest.approx(direct.force(1), abs=1e-6)


@pytest.mark.slow
def test_the_pressure_in_one_long_layer_of_hexahedra():
    V, u = flows.velocity(mesh := fd.ExtrudedMesh(flows.square(4, 0.2), 1, 1000.0))
    z = fd.SpatialCoordinate(mesh)[2]
    bcs = [fd.DirichletBC(V, 0, (3, 4)), pm.Slip((1, 2)), pm.Pressure(1, "bottom")]
    assert flows.error(flows.steady(pm.FlowProblem(u, 1e-3, bcs)).pressure(), 1 - z / 1000) < 1e-5


def test_the_ends_of_thin_rows_stay_released_in_a_run_and_its_checkpoint(tmp_path):
    first, second = (pm.TimeStepper(lid_on_thin_cells(1e-4).problem, 0.01) for _ in range(2))
    flows.advanced(first, 3).save(tmp_path / "a.h5")
    second.restore(tmp_path / "a.h5")
    assert second.released == first.released and any("thin" in release.reason for release in first.released)
    assert second.advance().force(3) == pytest.approx(first.advance().force(3), abs=1e-9)


def test_thin_rows_beside_even_data_keep_all_their_constraints():
    (V, u), y = flows.velocity(mesh := thin_cells(1e-5, 0)), fd.SpatialCoordinate(mesh)[1]
    exact = fd.as_vector([1 - y * y, 0])
    solver = flows.steady(pm.FlowProblem(u, 1.0, fd.DirichletBC(V, exact, "on_boundary")))
    assert flows.error(u, exact) < 1e-10 and len(solver.released) == 1


@pytest.mark.slow
def test_thin_rows_are_found_alike_on_three_ranks():
    code = """
        from rows.test_recovery import lid_on_thin_cells
        result = [lid_on_thin_cells(1e-4, dim).solve().torque(3) for dim in (2, 3)]
        result = np.r_[tuple(result)].round(7)
    """
    assert flows.in_new_process(code, 3) == pytest.approx(flows.in_new_process(code), abs=1e-6)


@pytest.mark.slow
def test_thin_hexahedra_on_the_floor_of_a_cavity():
    V, u = flows.velocity(fd.ExtrudedMesh(thin_cells(1e-5, 0, 20, 6), 4))
    bcs = [fd.DirichletBC(V, (1, 0, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3, "top", "bottom"))]
    ours, theirs = (flows.steady(pm.FlowProblem(u, 0.05, bcs, constraint=c)).torque(3) for c in (None, pm.TaylorHood()))
    assert np.linalg.norm(ours - theirs) < 0.2 * np.linalg.norm(theirs)
