from importlib import import_module

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def channel(size=0.2, length=1.0, holes=None):
    return pm.polygon_mesh([(0, 0), (length, 0), (length, 1), (0, 1)], ["wall", "outlet", "wall", "inlet"], size, holes)


def driven(mesh, pressure, degree=2, **options):
    V, u = flows.velocity(mesh, degree)
    bcs = [fd.DirichletBC(V, 0, pm.boundary(mesh, "wall")), pm.Pressure(pressure, "inlet")]
    bcs += [fd.DirichletBC(V.sub(2), 0, ("top", "bottom")) for _ in range(len(u) - 2)]
    return pm.FlowProblem(u, 1e-3, bcs, **options)


def disturbed_poiseuille(dim=2, degree=2, constraint=None, **options):
    """How far Poiseuille's flow at Re = 1000 is from itself, some time after it was shaken."""
    mesh = channel() if dim == 2 else fd.ExtrudedMesh(channel(), 2)
    problem, (x, y, *_) = driven(mesh, 0.012, degree, constraint=constraint), fd.SpatialCoordinate(mesh)
    exact, along = fd.as_vector([6 * y * (1 - y), 0, 0][:dim]), fd.unit_vector(0, dim)
    problem.u.interpolate(exact + 0.02 * fd.sin(2 * np.pi * y) * fd.sin(3 * x) * along)
    pm.TimeStepper(problem, **options).run(10, progress=False)
    return flows.error(problem.u, exact)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"substep": True},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in (
                {"order": 1},
                {"order": 3},
                {"degree": 3},
                {"dim": 3},
                {"constraint": pm.TaylorHood()},
                {"solver_parameters": "fieldsplit"},
            )
        ),
    ],
    ids=str,
)
def test_an_inlet_that_a_pressure_drives_is_stable(options):
    assert disturbed_poiseuille(**options) < 0.012


@pytest.mark.slow
def test_a_pressure_inlet_on_two_ranks():
    code = "from forms.test_stabilisation import disturbed_poiseuille\nresult = disturbed_poiseuille()"
    assert flows.in_new_process(code, 2) == pytest.approx(disturbed_poiseuille(), rel=1e-4)


def test_developed_flow_and_a_slanted_stream_pass_undisturbed():
    problem, y = driven(mesh := channel(), 0.012), fd.SpatialCoordinate(mesh)[1]
    problem.u.interpolate(exact := fd.as_vector([6 * y * (1 - y), 0]))
    flows.advanced(pm.TimeStepper(problem), 20)
    assert flows.error(problem.u, exact) < 1e-10
    flows.steady(problem)
    assert flows.error(problem.u, exact) < 1e-10
    problem.bcs = [pm.Pressure(0, "on_boundary")]
    problem.u.interpolate(stream := fd.Constant((1, 0.5)))
    flows.advanced(pm.TimeStepper(problem), 20)
    assert flows.error(problem.u, stream) < 1e-10


def test_an_oscillating_pressure_gives_womersleys_flow_rate():
    t = fd.Constant(0.0)
    solver = pm.TimeStepper(driven(channel(0.12), fd.cos(t), t=t), dt_max=0.02)
    solver.run(5, progress=False)
    rates = 1e-3 * (k := np.pi * np.arange(1, 2000, 2)) ** 2
    exact = (8 / k**2 * (rates * (np.cos(5) - np.exp(-5 * rates)) + np.sin(5)) / (1 + rates**2)).sum()
    assert solver.flow_rate("outlet") == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("outlet", [[], pytest.param([pm.Windkessel("outlet", 0.1)], marks=pytest.mark.slow)])
def test_vortices_leave_through_an_outlet_close_behind_a_body(outlet):
    V, u = flows.velocity(mesh := channel(0.08, 1.3, {"post": pm.Circle((0.5, 0.48), 0.12)}))
    bcs = [pm.Inflow("inlet", 1.0), fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "post"])), *outlet]
    solver, (speeds, backflow) = pm.TimeStepper(pm.FlowProblem(u, 2.4e-4, bcs)), ([], [])
    nodes = V.boundary_nodes(pm.boundary(mesh, "outlet"))
    while solver.advance().time < 6:
        speeds.append(abs(u.dat.data_ro).max()), backflow.append(-u.dat.data_ro[nodes, 0].min())
    assert max(speeds) < 4 and max(backflow) > 0.3


@pytest.mark.parametrize("as_term", [False, True])
def test_a_traction_that_is_given_in_full_is_not_damped(as_term):
    (V, u), y = flows.velocity(mesh := flows.square(3)), fd.SpatialCoordinate(mesh)[1]
    exact, nu = fd.as_vector([1 + y, 0.5]), 1e-3
    traction = nu * fd.grad(exact) * fd.FacetNormal(mesh)
    bcs = [fd.DirichletBC(V, exact, (2, 3, 4)), *[pm.Traction(traction, 1)] * (not as_term)]
    problem = pm.FlowProblem(u, nu, bcs, fd.grad(exact) * exact)
    if as_term:
        problem.add_term("load", lambda v: -fd.dot(traction, v) * fd.ds(1))
    u.interpolate(exact)
    flows.advanced(pm.TimeStepper(problem, 0.01), 3)
    assert flows.error(u, exact) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("steady", [False, True])
def test_gradients_pass_through_the_damping(tape, steady):
    adjoint = import_module("firedrake.adjoint")
    with adjoint.stop_annotating():
        (V, u), y = flows.velocity(mesh := flows.square(3, 0.2)), fd.SpatialCoordinate(mesh)[1]
        speed = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    bcs = [fd.DirichletBC(V, fd.as_vector([speed * y * (1 - y) * (4 + y), 0]), 2), fd.DirichletBC(V, 0, (3, 4))]
    problem = pm.FlowProblem(u, 0.02, bcs, stabilisation=True)
    solver = flows.steady(problem) if steady else flows.advanced(pm.TimeStepper(problem, 0.02), 4)
    J = fd.assemble(u[1] ** 2 * fd.dx) + solver.force(3)[0]
    adjoint.pause_annotation()
    assert problem.formulation().has_backflow(u.dat.data_ro)
    functional = adjoint.ReducedFunctional(J, adjoint.Control(speed))
    # The cap on the damping has kinks, across which a Taylor test shows no clean order.
    slope = functional.derivative().dat.data_ro[0]
    above, below = (functional(fd.Function(speed).assign(1 + h)) for h in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_the_stabilisation_keeps_the_order():
    errors = []
    for n in (8, 16):
        problem, exact, _ = flows.kovasznay(flows.square(n, 0.2), stabilisation=True)
        errors.append(flows.error(flows.steady(problem).problem.u, exact))
    assert flows.slope([1 / 8, 1 / 16], errors) > 2.85


def outflow_layer(stabilisation, dim=2, degree=2, steady=True, **options):
    """The wiggles upstream of a layer far thinner than a cell, where the exact cross-flow is zero."""
    V, u = flows.velocity(flows.square(10) if dim == 2 else fd.ExtrudedMesh(flows.square(10), 2), degree)
    x = fd.SpatialCoordinate(V.mesh())[0]
    exact = fd.as_vector([1, 0.1 * fd.exp(2000 * (x - 1)), 0][:dim])
    bcs = [fd.DirichletBC(V, exact, (1, 2)), *[fd.DirichletBC(V.sub(0), 1, (3, 4))]]
    bcs += [fd.DirichletBC(V.sub(2), 0, ("top", "bottom")) for _ in range(dim - 2)]
    problem = pm.FlowProblem(u, 5e-4, bcs, stabilisation=stabilisation)
    flows.steady(problem, **options) if steady else pm.TimeStepper(problem, **options).run(3, progress=False)
    return np.sqrt(fd.assemble(fd.conditional(x < 0.5, u[1] ** 2, 0) * fd.dx))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"steady": False},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in (
                {"solver_parameters": "fieldsplit"},
                {"steady": False, "dim": 3, "order": 3},
                {"steady": False, "degree": 4},
            )
        ),
    ],
    ids=str,
)
def test_the_stabilisation_damps_wiggles(options):
    assert outflow_layer(True, **options) < 1e-4


def test_those_wiggles_are_there_without_it():
    with pytest.raises(pm.SolverError, match="stabilisation=True"):
        outflow_layer(False, steady=False)


def test_the_stabilisation_is_a_flag_that_may_be_changed():
    problem = flows.cavity(6, 400)
    plain = (solver := flows.steady(problem)).force(4)
    problem.stabilisation = True
    assert solver.solve().force(4) == pytest.approx(flows.steady(flows.cavity(6, 400, stabilisation=True)).force(4))
    assert solver.force(4) != pytest.approx(plain, rel=1e-3)
    with pytest.raises(pm.InputError, match="True or False"):
        flows.cavity(2, stabilisation="supg")
