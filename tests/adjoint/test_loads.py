from importlib import import_module

import firedrake as fd
import flows
import pytest

import pmpg_ufl as pm

adjoint = import_module("firedrake.adjoint")
pytestmark = pytest.mark.usefixtures("tape")


def loads(kind, values=None):
    """A sliding lid that meets a wall and a loaded outlet. Returns the force on each, a torque, and the controls."""
    with adjoint.stop_annotating():
        mesh = flows.square(3, 0.15) if values is None else values[0].function_space().mesh()
        if kind == "thin" and values is None:
            mesh.coordinates.dat.data[:, 1] = mesh.coordinates.dat.data_ro[:, 1].round(1) / 10
        controls = values or [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in (0.2, 1.0, 0.5)]
    (V, u), (x, y), (nu, speed, outlet) = flows.velocity(mesh), fd.SpatialCoordinate(mesh), controls
    bcs = [fd.DirichletBC(V, fd.as_vector([speed**2 * x * (2 - x), 0]), 4), fd.DirichletBC(V, 0, 1)]
    bcs += [pm.Slip(3) if kind == "slip" else fd.DirichletBC(V, 0, 3), pm.Pressure(outlet**2 * y, 2), pm.Outflow(2)]
    options = {"symmetric": {"stress": "symmetric"}, "taylor-hood": {"constraint": pm.TaylorHood()}}.get(kind, {})
    problem = pm.FlowProblem(u, nu, bcs, **options)
    solver = flows.advanced(pm.TimeStepper(problem, 0.05), 3) if kind == "steps" else flows.steady(problem)
    forces = [(solver.force(side) * [1, 0.7]).sum() for side in (4, 3, 2)]
    return [*forces, solver.torque([4, 1], (0.3, 0.2))], controls


def directions(controls):
    return [fd.Function(control).assign(0.3 * control) for control in controls]


@pytest.mark.parametrize(
    "kind",
    [
        "steady",
        "steps",
        "thin",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("symmetric", "slip", "taylor-hood")),
    ],
)
def test_forces_on_walls_that_meet_and_the_torque(kind):
    outputs, controls = loads(kind)
    adjoint.pause_annotation()
    assert outputs == pytest.approx(loads(kind, controls)[0], abs=1e-11)
    moved = [fd.Function(control).assign(1.1 * control) for control in controls]
    for output, expected in zip(outputs, loads(kind, moved)[0], strict=True):
        functional = adjoint.ReducedFunctional(output, list(map(adjoint.Control, controls)))
        assert functional(moved) == pytest.approx(expected, abs=1e-9)
        order = adjoint.taylor_test(functional, controls, directions(controls))
        assert order > 1.9


def test_a_force_belongs_to_the_data_of_its_solve():
    V, u = flows.velocity(mesh := flows.square(3))
    nu, other = (fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in (0.5, 2.0))
    control = adjoint.Control(nu)
    result = pm.SteadySolver(pm.FlowProblem(u, nu, [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V, (1, 0), 4)])).solve()
    nu.assign(other), u.assign(0.0)
    slopes = adjoint.ReducedFunctional(result.force(3)[0], [control, adjoint.Control(other)]).derivative()
    assert [slope.dat.data_ro[0] for slope in slopes] == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.slow
def test_the_torque_in_three_dimensions():
    V, u = flows.velocity(mesh := fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2))
    lid = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    bcs = [fd.DirichletBC(V, fd.as_vector([lid, 0, 0]), 4), fd.DirichletBC(V, 0, (3, "bottom"))]
    solver = flows.steady(pm.FlowProblem(u, 0.2, bcs))
    J = (solver.torque(3, (0.1, 0.2, 0.3)) * [1, 2, 3]).sum() ** 2
    adjoint.pause_annotation()
    assert pytest.approx((solver.torque(3, (0.1, 0.2, 0.3)) @ [1, 2, 3]) ** 2) == J
    assert adjoint.taylor_test(adjoint.ReducedFunctional(J, adjoint.Control(lid)), lid, fd.Function(lid)) > 1.9


@pytest.mark.slow
def test_loads_on_two_ranks():
    code = """
        from adjoint.test_loads import adjoint, loads
        adjoint.continue_annotation()
        outputs, controls = loads("steps")
        adjoint.pause_annotation()
        controls = list(map(adjoint.Control, controls))
        slopes = [slope for J in outputs for slope in adjoint.ReducedFunctional(J, controls).derivative()]
        result = [round(slope.dat.data_ro[0], 10) for slope in slopes]
    """
    assert flows.in_new_process(code, 2) == pytest.approx(flows.in_new_process(code), abs=1e-7)


@pytest.mark.slow
def test_the_pressures_of_sealed_parts():
    with adjoint.stop_annotating():
        mesh = flows.with_sheet(fd.RectangleMesh(4, 4, 20, 1, quadrilateral=True), lambda x, y: abs(y - 0.5) < 1e-6)
        speed = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    (V, u), (x, y) = flows.velocity(mesh), fd.SpatialCoordinate(mesh)
    through = fd.as_vector([fd.sin(2 * speed * y) * y, 0])
    bcs = [
        fd.DirichletBC(V, through, (1, 2)),
        fd.DirichletBC(V, 0, (3, 9)),
        fd.DirichletBC(V, fd.as_vector([speed**2, 0]), 4),
    ]
    solver = flows.steady(pm.FlowProblem(u, 0.2, bcs[::-1]))
    J = fd.assemble((solver.pressure() ** 2 + solver.pressure(smooth=False)) * x * y * fd.dx) + solver.torque(9)
    adjoint.pause_annotation()
    functional = adjoint.ReducedFunctional(J, adjoint.Control(speed))
    assert adjoint.taylor_test(functional, speed, fd.Function(speed).assign(0.1)) > 1.9
