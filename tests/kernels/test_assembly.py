import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm
from pmpg_ufl.kernels import assembly
from pmpg_ufl.kernels.assembly import Action, Assembly

MESHES = {
    "quadrilaterals": lambda: flows.square(5, 0.2),
    "periodic layers": lambda: fd.ExtrudedMesh(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True), 3, periodic=True),
}


def random_velocity(mesh):
    V, u = flows.velocity(mesh)
    u.dat.data[:] = np.random.default_rng(0).uniform(1, 2, u.dat.data.shape)
    return u, fd.TestFunction(V)


def assert_as_firedrake(form, report="cells at once"):
    ours, theirs = Assembly(form), fd.assemble(form).dat.data_ro
    assert report in ours.report
    for _ in range(2):
        assert ours() == pytest.approx(theirs, abs=1e-13 * abs(theirs).max())


@pytest.mark.parametrize("mesh", MESHES)
def test_a_form_and_its_action_are_firedrakes(mesh):
    u, v = random_velocity(MESHES[mesh]())
    form = fd.inner(u[0] * fd.TrialFunction(u.function_space()), v) * fd.dx(degree=5)
    matrix = fd.assemble(form, mat_type="aij").petscmat[:, :]
    assert Action(form)(u.dat.data_ro) == pytest.approx(matrix @ u.dat.data_ro.ravel(), rel=1e-11)
    assert Assembly(form, diagonal=True)().ravel() == pytest.approx(matrix.diagonal(), rel=1e-13)


def test_branches_and_functions_work_in_each_lane():
    (u, v), c = random_velocity(flows.square(5)), fd.Constant(0.7)
    real = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "R", 0), val=1.5)
    branch = fd.conditional(fd.And(u[0] > real, fd.Not(c > 1)), 1, u[1] ** c) * fd.sign(u[1] - 1.4)
    functions = fd.erf(u[0]) + fd.bessel_J(1, u[0]) + fd.atan2(u[0], c) + fd.exp(-u[1]) * fd.sqrt(abs(u[0] - 1.5))
    assert_as_firedrake(
        (branch * v[0] + fd.max_value(functions, 2.3) * fd.min_value(c, u[0] ** 3) * v[1]) * fd.dx(degree=4)
    )


def test_subdomains_and_facets_are_added_up():
    mesh = flows.square(5, 0.2)
    left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    u, v = random_velocity(
        fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(left)], [7])
    )
    assert_as_firedrake(fd.dot(u, v) * (fd.dx(7) + fd.ds(2)) + v[0] * fd.dx + fd.avg(v[1]) * fd.dS)


def test_a_component_of_a_function_is_read_as_it_is_now():
    u, v = random_velocity(flows.square(3))
    assert_as_firedrake(u.sub(1) * v[0] * fd.dx, "plain, because the form holds a component")


@pytest.mark.parametrize(
    ("name", "stand_in", "reason"),
    [("has_cxx_compiler", lambda comm: False, "no C++ compiler"), ("vectorised", lambda *_: "?", "cannot vectorise")],
)
def test_the_plain_kernel_runs_otherwise_and_the_statistics_say_so(monkeypatch, name, stand_in, reason):
    def solved():
        solver = flows.advanced(pm.TimeStepper(flows.cavity(4), 0.01, solver_parameters="fieldsplit"), 2)
        return solver.problem.u.dat.data_ro, solver.statistics.kernels

    fast, reports = solved()
    assert set(reports) == {"residual", "operator"} and all("cells at once" in text for text in reports.values())
    monkeypatch.setattr(assembly, name, stand_in)
    plain, reports = solved()
    assert plain == pytest.approx(fast, abs=1e-10)
    assert all(text.startswith("plain") and reason in text for text in reports.values())
