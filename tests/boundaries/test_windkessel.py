import firedrake as fd
import flows
import numpy as np
import pytest
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation

import pmpg_ufl as pm

R, C, RD, PD = 30.0, 0.01, 50.0, 7.0


def channel(rate=1.0, nu=0.1, t=None, constraint=None, **outlet):
    """2 by 1, with a flow rate at side 1 and a three-element outlet at side 2."""
    V, u = flows.velocity(fd.RectangleMesh(4, 3, 2, 1, quadrilateral=True))
    bcs = [pm.Inflow(1, rate), fd.DirichletBC(V, 0, (3, 4)), pm.Windkessel(2, R, C, RD, PD, **outlet)]
    return pm.FlowProblem(u, nu, bcs, t=t, constraint=constraint)


def outlet_pressure(solver):
    return solver.force(2)[0]


def two_outlets(first, second, nu=0.1, dim=2):
    """Side 3 feeds a channel of length 2 whose ends are the outlets."""
    mesh = fd.RectangleMesh(6, 3, 2, 1, quadrilateral=True)
    V, u = flows.velocity(mesh if dim == 2 else fd.ExtrudedMesh(mesh, 1))
    walls = fd.DirichletBC(V, 0, 4)
    return pm.FlowProblem(
        u, nu, [pm.Inflow(3, 1.0, "plug"), walls, first, second, *[pm.Slip(("top", "bottom"))] * (dim - 2)]
    )


@pytest.mark.parametrize("constraint", [None, pm.TaylorHood()])
@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_a_resistance_far_above_the_channels_sets_no_limit(constraint, preset):
    V, u = flows.velocity(fd.RectangleMesh(4, 3, 2, 1, quadrilateral=True))
    bcs = [fd.DirichletBC(V, 0, (3, 4)), pm.Pressure(1e5, 1), pm.Windkessel(2, 1e5)]
    problem, exact = pm.FlowProblem(u, 1.0, bcs, constraint=constraint), 1e5 / (24 + 1e5)
    stepper = pm.TimeStepper(problem, 0.02, solver_parameters=preset)
    assert stepper.run(1.0).flow_rate(2) == pytest.approx(exact, rel=1e-7)
    u.assign(0)
    steady = pm.SteadySolver(problem, preset)
    assert steady.solve().flow_rate(2) == pytest.approx(exact, rel=1e-9)
    assert steady.statistics.newton_iterations < 6
    for solver in (stepper, steady):
        assert pm.probe(solver.pressure(), [(1, 0.5)]) == pytest.approx(1e5 - 12 * exact, abs=1e-3)
        assert solver.force((3, 4))[0] == pytest.approx(24 * exact, rel=1e-4)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"dt": 0.01, "substep": True}, {}], ids=str)
def test_the_capacitor_drains_with_the_time_constant_rc(options):
    stepper = pm.TimeStepper(channel(0.1, initial_pressure=100.0), **options)
    for t in (0.5, 1.0):
        stepper.run(t)
        assert outlet_pressure(stepper) == pytest.approx(PD + 0.1 * (R + RD) + 88 * np.exp(-t / (RD * C)), rel=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_capacitor_has_the_order_of_the_scheme(order):
    t, tau, errors = fd.Constant(0.0), RD * C, []
    problem = channel(0.1 * fd.sin(3 * t), t=t)
    charge = 0.1 * RD * (np.sin(3) - 3 * tau * (np.cos(3) - np.exp(-1 / tau))) / (1 + 9 * tau**2)
    for dt in (0.02, 0.01):
        problem.u.assign(0), t.assign(0)
        result = pm.TimeStepper(problem, dt, order).run(1.0)
        errors.append(outlet_pressure(result) - (PD + 0.1 * R * np.sin(3) + charge))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def split(dim=2, nu=0.1):
    problem = two_outlets(pm.Windkessel(1, 1e5), pm.Windkessel(2, 1e5, 1e-7, 2e5), nu, dim)
    rates = [pm.TimeStepper(problem, 0.02).run(0.5).flow_rate(1), pm.SteadySolver(problem).solve().flow_rate(1)]
    return [round(rate, 8) for rate in rates]


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_flow_splits_between_two_resistances(dim):
    assert split(dim) == pytest.approx([0.75, 0.75], rel=1e-4)


@pytest.mark.slow
def test_a_split_on_two_ranks():
    script = "from boundaries.test_windkessel import split\nresult = split()"
    assert flows.in_new_process(script, 2) == pytest.approx(split(), abs=2e-8)


@pytest.mark.slow
def test_a_fluid_meets_the_outlets_law():
    problem = two_outlets(pm.Windkessel(1, 10.0), pm.Windkessel(2, 30.0), pm.Carreau(0.2, 1.0, 0.5))
    for result in (pm.TimeStepper(problem, 0.02).run(0.2), pm.SteadySolver(problem).solve()):
        assert result.force(2)[0] == pytest.approx(30 * result.flow_rate(2), rel=0.02)
    given = [pm.Pressure(resistance * result.flow_rate(side), side) for side, resistance in ((1, 10), (2, 30))]
    problem.bcs = [*problem.bcs[:2], *given]
    assert pm.SteadySolver(problem).solve().flow_rate(1) == pytest.approx(result.flow_rate(1), rel=1e-7)


def test_a_high_resistance_does_not_stir_curved_cells():
    mesh = fd.RectangleMesh(4, 3, 2, 1, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    bent = fd.as_vector([x + 0.1 * fd.sin(3 * x) * fd.sin(5 * y), y + 0.1 * fd.sin(4 * x + 3 * y) * x * (2 - x)])
    V, u = flows.velocity(fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "Q", 2)).interpolate(bent)))
    resistance = fd.Constant(0.0)
    bcs = [fd.DirichletBC(V, (1, 0), 1), fd.DirichletBC(V, 0, (3, 4)), pm.Windkessel(2, resistance)]
    solver = pm.SteadySolver(pm.FlowProblem(u, 0.1, bcs))
    free = solver.solve().velocity()
    resistance.assign(1e4)
    assert flows.error(solver.solve().velocity(), free) < 1e-9


def test_the_capacitor_outlasts_an_edit_but_not_a_new_start():
    problem = channel(0.1, initial_pressure=100.0)
    stepper = pm.TimeStepper(problem, 0.01, 3)
    first = stepper.run(0.2)
    problem.nu = 0.2
    exact = PD + 0.1 * (R + RD) + 88 * np.exp(-0.4 / (RD * C))
    assert outlet_pressure(pm.TimeStepper(problem, 0.01, 3).run(0.4)) == pytest.approx(exact, rel=1e-5)
    problem.u.assign(0), problem.t.assign(0)
    assert outlet_pressure(stepper.run(0.2)) == pytest.approx(outlet_pressure(first), rel=1e-9)


def test_a_steady_state_is_a_start_in_balance():
    problem = channel()
    assert outlet_pressure(pm.SteadySolver(problem).solve()) == pytest.approx(PD + R + RD)
    assert outlet_pressure(pm.TimeStepper(problem).advance()) == pytest.approx(PD + R + RD)


def test_a_checkpoint_holds_the_capacitors(tmp_path):
    outlets, path = [pm.Windkessel(1, 1.0, 0.1, 2.0), pm.Windkessel(2, 3.0, 0.2, 1.0, 0.5)], tmp_path / "run.h5"
    whole, resumed = pm.TimeStepper(two_outlets(*outlets)), pm.TimeStepper(two_outlets(*outlets[::-1]))
    whole.run(0.1, checkpoint=path)
    resumed.restore(path)
    for t in (0.1, 0.2):
        results = [solver.run(t) for solver in (whole, resumed)]
        for figure in (lambda r: r.flow_rate(1), lambda r: r.force(4), lambda r: pm.probe(r.pressure(), [(0.9, 0.5)])):
            assert figure(results[1]) == pytest.approx(figure(results[0]), rel=1e-7)
    with pytest.raises(pm.InputError, match="Windkessel outlets have the markers"):
        pm.TimeStepper(two_outlets(outlets[0], pm.Pressure(0, 2))).restore(path)


@pytest.mark.slow
def test_a_body_and_an_outlet_are_solved_together():
    """A piston moves just as it does when the pressures that it raised are given."""

    def piston(outlet):
        body = pm.RigidBody(1, 0.1, free="x", stiffness=50, position=0.1)
        _, u = flows.velocity(fd.UnitSquareMesh(3, 3, quadrilateral=True))
        return pm.TimeStepper(pm.FlowProblem(u, 1.0, [body, outlet]), 0.02, 1), body

    pressure = fd.Constant(0.0)
    (coupled, body), (driven, twin) = piston(pm.Windkessel(2, 20.0)), piston(pm.Pressure(pressure, 2))
    for _ in range(5):
        pressure.assign(20 * coupled.advance().flow_rate(2))
        assert driven.advance().force(1) == pytest.approx(coupled.force(1), abs=1e-7)
    assert abs(float(pressure)) > 0.1 and body.velocity == pytest.approx(twin.velocity, rel=1e-8)


def test_the_adjoint_feels_the_resistances():
    """The adjoint of a force gives its change under a small body force."""
    problem = two_outlets(pm.Windkessel(1, 3.0), pm.Windkessel(2, 9.0))
    x, y = fd.SpatialCoordinate(problem.mesh)
    size, push = fd.Constant(0.0), fd.as_vector([y * (1 - y) ** 2, 0])
    problem.body_force = size * push
    solver, z = pm.SteadySolver(problem), fd.Function(problem.space)
    solver.solve()
    fd.DirichletBC(problem.space, (1, 0), 4).apply(z)
    solver.solve_adjoint(z)
    drags = []
    for value in (-1e-3, 1e-3):
        size.assign(value)
        drags.append(solver.solve().force(4)[0])
    assert (drags[1] - drags[0]) / 2e-3 == pytest.approx(fd.assemble(fd.dot(push, z) * fd.dx), rel=0.05)


def test_bad_outlets_are_refused():
    for arguments, message in [
        ((-1,), "resistance must not be negative"),
        ((1, 1), "needs a distal_resistance"),
        ((1, 0, 0, 0, 5), "needs a capacitance"),
        ((np.nan,), "resistance must be a finite number"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.Windkessel(2, *arguments)
    for second, message in [(pm.Windkessel((1, 2), 1), "share a facet"), (pm.Windkessel(4, 1), "Other conditions")]:
        with pytest.raises(pm.InputError, match=message):
            two_outlets(pm.Windkessel(1, 1), second)
    with pytest.raises(pm.InputError, match="newtonls"):
        pm.SteadySolver(channel(), {"snes_type": "newtontr"})
    solver = pm.SteadySolver(channel())
    continue_annotation()
    try:
        with pytest.raises(pm.InputError, match="Windkessel"):
            solver.solve()
    finally:
        pause_annotation()
        get_working_tape().clear_tape()
