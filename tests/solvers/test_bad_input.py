import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


@pytest.fixture(scope="module")
def mesh():
    mesh = flows.square(2)
    pm.name_boundaries(mesh, {1: "inlet"})
    return mesh


def refused(message):
    return pytest.raises(pm.InputError, match=message)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (lambda m: fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2), "triangles.*velocity_space.*TaylorHood"),
        (lambda m: fd.FunctionSpace(m, "Q", 2), "scalar"),
        (lambda m: fd.VectorFunctionSpace(m, "Q", 1), "degree 2"),
        (lambda m: fd.VectorFunctionSpace(m, "DQ", 2), "continuous"),
        (lambda m: fd.VectorFunctionSpace(m, "Q", 2, dim=3), "component"),
        (lambda m: fd.VectorFunctionSpace(m, "Q", 2) * fd.FunctionSpace(m, "Q", 1), "mixed"),
        (lambda m: fd.VectorFunctionSpace(flows.square(4, shake=1.2), "Q", 2), "tangled"),
    ],
)
def test_spaces(mesh, space, message):
    with refused(message):
        pm.FlowProblem(fd.Function(space(mesh)), 1.0)


@pytest.mark.parametrize("nu", [0, -1.0, np.nan, np.inf, "0.1", None, (1, 2), 1j, fd.Constant(-1), fd.Constant(np.nan)])
def test_viscosity(mesh, nu):
    with refused("viscosity"):
        pm.FlowProblem(flows.velocity(mesh)[1], nu)


def test_viscosity_as_an_expression_or_changed_later(mesh):
    x = fd.SpatialCoordinate(mesh)[0]
    for nu in (x - 0.5, fd.sqrt(x - 0.5), 1 + fd.SpatialCoordinate(flows.square(2))[0]):
        with refused("viscosity"):
            pm.FlowProblem(flows.velocity(mesh)[1], nu)
    problem = flows.cavity(2)
    solvers = pm.SteadySolver(problem), pm.TimeStepper(problem, 0.1)
    problem.nu.assign(-1)
    for call in (solvers[0].solve, solvers[1].advance):
        with refused("viscosity"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt"),
        ({"dt": -0.1}, "dt"),
        ({"dt": np.nan}, "dt"),
        ({"dt": fd.Constant(0)}, "dt"),
        ({"order": 4}, "order"),
        ({"order": 1.5}, "order"),
        ({"cfl": 0}, "cfl"),
        ({"dt": 0.1, "cfl": 0.1}, "automatic"),
        ({"divergence_tolerance": -1}, "divergence_tolerance"),
        ({"solver_parameters": "lu"}, "direct.*fieldsplit"),
        ({"solver_parameters": {"pc_type": "nonsense"}}, "nonsense"),
    ],
)
def test_stepper_options(options, message):
    with refused(message):
        pm.TimeStepper(flows.cavity(2), **options)


def test_unknown_boundaries_list_the_real_ones(mesh):
    V, u = flows.velocity(mesh)
    listing = r"1 \('inlet'\), 2, 3, 4"
    for call in (
        lambda: pm.boundary(mesh, "inflow"),
        lambda: pm.boundary(mesh, 7),
        lambda: pm.FlowProblem(u, 1, [fd.DirichletBC(V, 0, (1, 9))]),
        lambda: pm.FlowProblem(u, 1, [pm.Slip("wall")]),
        lambda: pm.SteadySolver(pm.FlowProblem(u, 1)).force("wall"),
    ):
        with refused(listing):
            call()
    with refused("pm.boundary"):
        pm.FlowProblem(u, 1, [fd.DirichletBC(V, 0, "inlet")])


@pytest.mark.parametrize("points", [(1.01, 0.5), [(0.5, 0.5), (0.5, -0.02)], (np.nan, 0), (0.5,), "here"])
def test_probes(mesh, points):
    with refused("point"):
        pm.probe(flows.velocity(mesh)[1], points)


def test_net_inflow_gives_the_flux(mesh):
    V, u = flows.velocity(mesh)
    y, t = fd.SpatialCoordinate(mesh)[1], fd.Constant(1.0)
    bcs = [fd.DirichletBC(V, (t * y * (1 - y), 0), 1), fd.DirichletBC(V, 0, (2, 3, 4))]
    with refused("net inflow.*0.166667"):
        pm.FlowProblem(u, 1, bcs, t=t)
    t.assign(0)
    with refused("net inflow"):
        pm.TimeStepper(pm.FlowProblem(u, 1, bcs, t=t), 0.1).advance()
    assert float(t) == 0


def test_data_and_terms(mesh):
    V, u = flows.velocity(mesh)
    x = fd.SpatialCoordinate(mesh)[0]
    for options, message in [
        ({"body_force": 9.81}, "vector with 2"),
        ({"body_force": (0, np.nan)}, "finite"),
        ({"t": 2 * fd.Constant(0)}, "Constant"),
        ({"constraint": pm.TaylorHood}, "instance"),
        ({"stress": "full"}, "symmetric"),
        ({"bcs": [1]}, "DirichletBC"),
        ({"bcs": [fd.DirichletBC(flows.velocity(mesh, 3)[0], 0, 1)]}, "space"),
        ({"bcs": [fd.DirichletBC(V, (1 / x, 0), 1)]}, r"not finite at \(0, "),
    ]:
        with refused(message):
            pm.FlowProblem(u, 1, **options)
    problem = pm.FlowProblem(u, 1)
    for term in (fd.inner(u, u) * fd.dx, lambda v: fd.inner(v, fd.TestFunction(V)) * fd.dx, lambda v: u[0] * fd.dx):
        with refused("'drag'"):
            problem.add_term("drag", term)


def test_misuse_of_a_solver():
    problem = flows.cavity(2)
    solver = pm.TimeStepper(problem, 0.1)
    for call in (solver.pressure, lambda: solver.force(4)):
        with refused("no result yet"):
            call()
    solver.run(0.2)
    with refused("before the present"):
        solver.run(0.1)
    problem.u.dat.data[0] = np.nan
    with refused("NaN"):
        solver.advance()
    problem.mesh.coordinates.dat.data[:] *= 2
    with refused("mesh has moved"):
        solver.advance()
