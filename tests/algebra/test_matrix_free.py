import firedrake as fd
import flows
import numpy as np
import pytest
from scipy.optimize import brentq

import pmpg_ufl as pm


def stepped(problem, parameters, steps=3, dt=0.01, **options):
    return flows.advanced(pm.TimeStepper(problem, dt, solver_parameters=parameters, **options), steps)


def test_the_fieldsplit_holds_no_entries_and_kkt_has_those_of_the_last_step():
    free, direct = (stepped(flows.cavity(4, shake=0.2), preset) for preset in ("fieldsplit", "direct"))
    assert (free.preset, free.matrix_free, direct.matrix_free) == ("fieldsplit", True, False)
    nest = free.ksp.getOperators()[0]
    assert free.ksp.pc.getType() == "fieldsplit" and nest.getNestSubMatrix(0, 0).getType() == "python"
    free.problem.nu.assign(7.0)
    for block in (0, 0), (1, 0):
        assert free.kkt.getNestSubMatrix(*block)[:, :] == pytest.approx(direct.kkt.getNestSubMatrix(*block)[:, :])
    assert float(free.problem.nu) == 7


@pytest.mark.parametrize(
    "options", [{"mat_type": "nest"}, {"fieldsplit_0_pc_type": "lu"}, {"fieldsplit_1_pc_type": "lu"}], ids=str
)
def test_options_that_need_entries_get_them(options):
    solver = stepped(flows.cavity(4), {"preset": "fieldsplit"} | options)
    assert not solver.matrix_free
    assert solver.force(4) == pytest.approx(stepped(flows.cavity(4), "direct").force(4), rel=1e-7)


def test_so_do_edits_of_the_parameters_and_of_the_ksp():
    edited, adjusted = (pm.TimeStepper(flows.cavity(4), 0.01, solver_parameters="fieldsplit") for _ in range(2))
    edited.parameters["fieldsplit_0_pc_type"] = "lu"
    adjusted.ksp.pc.setType("lu")
    adjusted.ksp.pc.setFactorSolverType("mumps")
    for solver in edited, adjusted:
        assert flows.advanced(solver, 3).force(4) == pytest.approx(
            stepped(flows.cavity(4), "direct").force(4), rel=1e-7
        )
        assert not solver.matrix_free


def test_matfree_is_refused_where_a_matrix_is_factored():
    with pytest.raises(pm.InputError, match="mat_type"):
        pm.TimeStepper(flows.cavity(2), solver_parameters={"preset": "direct", "mat_type": "matfree"})
    with pytest.raises(pm.InputError, match="mat_type"):
        pm.SteadySolver(flows.cavity(2), {"mat_type": "matfree"})
    assert pm.TimeStepper(flows.cavity(2), solver_parameters={"mat_type": "matfree"}).matrix_free


def graded_channel(aspect, dim=2, curved=False):
    """Cells of this aspect ratio along both walls."""
    n = 16 if dim == 2 else 8
    mesh = (
        fd.RectangleMesh(2 * n, n, 2, 1, quadrilateral=True)
        if dim == 2
        else fd.BoxMesh(8, 8, 4, 1, 1, 0.5, hexahedral=True)
    )

    def graded(y, strength):
        return (1 + np.tanh(strength * (2 * y - 1)) / np.tanh(strength)) / 2

    if aspect > 1:
        y = mesh.coordinates.dat.data[:, 1]
        y[:] = graded(y, brentq(lambda strength: graded(1 / n, strength) * n * aspect - 1, 0.01, 20))
    if curved:
        x, y, *z = fd.SpatialCoordinate(mesh)
        bent = fd.as_vector([(1 + y) * fd.sin(x / 1.5), (1 + y) * fd.cos(x / 1.5) - 1, *z])
        mesh = fd.Mesh(flows.velocity(mesh)[1].interpolate(bent))
    V, u = flows.velocity(mesh)
    inflow = fd.as_vector([fd.sin(fd.pi * fd.SpatialCoordinate(mesh)[1]) ** 2] + [0] * (dim - 1))
    return pm.FlowProblem(u, 1e-3, [fd.DirichletBC(V, inflow, 1), fd.DirichletBC(V, 0, (3, 4, 5, 6)[: 2 * dim - 2])])


def iterations(*shape):
    solver = stepped(graded_channel(*shape), "fieldsplit", 1, 2e-3)
    before = solver.statistics.linear_iterations
    assert flows.advanced(solver, 2).force(3) == pytest.approx(
        stepped(graded_channel(*shape), "direct", 3, 2e-3).force(3), rel=1e-5, abs=1e-7
    )
    return solver.statistics.linear_iterations - before


@pytest.mark.parametrize(
    ("dim", "curved"),
    [(2, False), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, True), (3, False), (3, True)])],
)
def test_thin_cells_take_under_twice_the_iterations(dim, curved):
    assert max(iterations(aspect, dim, curved) for aspect in (8, 1000)) < 2 * iterations(1, dim, curved)


@pytest.mark.slow
def test_they_do_so_on_two_ranks():
    code = "from algebra.test_matrix_free import iterations\nresult = [iterations(1), iterations(1000)]"
    square, thin = flows.in_new_process(code, 2)
    assert thin < 2 * square


@pytest.mark.slow
def test_a_steady_solve_takes_thin_cells_too():
    forces = []
    for preset in "direct", "fieldsplit":
        (problem := graded_channel(1000)).nu.assign(0.05)
        forces.append(flows.steady(problem, preset).force(3))
    assert forces[1] == pytest.approx(forces[0], rel=1e-6)


def test_a_step_factors_its_thin_cells_as_a_symmetric_matrix():
    solver = stepped(graded_channel(1000), "fieldsplit", 1, 2e-3)
    for ksp in solver.ksp.pc.getFieldSplitSubKSP():
        assert ksp.pc.getPythonContext().inner["thin_"].getType() != "lu"


def creeping_iterations(n, **options):
    problem = flows.cavity(n, reynolds=0.1, shake=0.2, **options)
    problem.bcs = [problem.bcs[0], fd.DirichletBC(problem.space, 0, (1, 2)), pm.Slip(3)]
    force = stepped(problem, "direct", order=1).force(4)
    problem.u.assign(0)
    solver = stepped(problem, "fieldsplit", order=1)
    assert solver.force(4) == pytest.approx(force, rel=1e-6)
    return solver.statistics.linear_iterations


def test_where_viscosity_rules_a_finer_mesh_takes_no_more_iterations_and_no_matrix(monkeypatch):
    monkeypatch.delattr("pmpg_ufl.algebra.matrix_free.VelocityOperator.assembled")
    assert creeping_iterations(48) < 1.4 * creeping_iterations(12)


@pytest.mark.slow
def test_so_it_is_on_two_ranks_and_with_a_fluid():
    code = "from algebra.test_matrix_free import creeping_iterations\nresult = creeping_iterations(24)"
    assert flows.in_new_process(code, 2) < 1.4 * creeping_iterations(24)
    forces = []
    for preset in "direct", "fieldsplit":
        (problem := flows.cavity(12)).nu = pm.PowerLaw(1.0, 0.6)
        forces.append(stepped(problem, preset).force(4))
    assert forces[1] == pytest.approx(forces[0], rel=1e-5)


def with_screen():
    problem = flows.cavity(4)
    problem.add_term("screen", lambda v: 0.01 * fd.inner(fd.avg(v), fd.avg(v)) * fd.dS)
    return problem


def with_interpolation():
    problem = flows.cavity(4)
    problem.body_force = fd.interpolate(
        fd.as_vector([fd.SpatialCoordinate(problem.mesh)[1] * problem.u[0], 0]), problem.space
    )
    return problem


def with_drag():
    problem = flows.cavity(6, shake=0.2, stress="symmetric")
    x = fd.SpatialCoordinate(problem.mesh)[0]
    problem.add_term("drag", lambda v: fd.conditional(x > 0.5, 1e5, 0) * fd.inner(v, v) * problem.dx)
    return problem


def with_motion():
    V, u = flows.velocity(flows.annulus(2))
    body = pm.RigidBody("inner", mass=3.0, stiffness=10.0, force=(1.0, 0.0))
    return pm.FlowProblem(u, 0.1, [body, fd.DirichletBC(V, 0, pm.boundary(V.mesh(), "outer"))])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (with_screen, {}),
        (with_drag, {}),
        (lambda: flows.cavity(6), {"substep": True}),
        (with_interpolation, {}),
        (with_motion, {}),
        (lambda: flows.cavity(5, degree=4), {}),
    ],
)
@pytest.mark.slow
def test_it_works_with_added_terms_and_other_features(make, options):
    free, direct = (stepped(make(), preset, **options) for preset in ("fieldsplit", "direct"))
    assert free.problem.u.dat.data_ro == pytest.approx(direct.problem.u.dat.data_ro, abs=1e-7)
    assert free.matrix_free == (make is not with_screen)


@pytest.mark.slow
def test_loose_solves_are_accurate_in_thin_cells(monkeypatch):
    monkeypatch.setattr("pmpg_ufl.algebra.linear.WORTH_LOOSENING", 0)
    forces = []
    for preset, dt in ("fieldsplit", 2e-3), ("direct", 2e-3), ("direct", 1e-3):
        history = pm.History(forces=3)
        pm.TimeStepper(graded_channel(1000), dt, solver_parameters=preset).run(0.06, history)
        forces.append(history[3][round(0.05 / dt) - 1])
    assert np.linalg.norm(forces[0] - forces[1]) < 0.2 * np.linalg.norm(forces[1] - forces[2])
