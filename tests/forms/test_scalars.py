"""Scalars against exact solutions: their orders, their balance, their buoyancy and their stabilisation."""

import firedrake as fd
import flows
import heated
import numpy as np
import pytest
import revolved

import pmpg_ufl as pm

slow = pytest.mark.slow


def still(mesh, *scalars, **options):
    V = pm.velocity_space(mesh)
    walls = fd.DirichletBC(V, 0, pm.boundary(mesh, "on_boundary"))
    return pm.FlowProblem(fd.Function(V), 1.0, walls, scalars=scalars, **options)


def amount(T):
    return fd.assemble(T * fd.dx(degree=8))


@pytest.mark.parametrize(
    ("quadrilateral", "degree", "options"),
    [
        (True, 2, {}),
        (True, 3, {}),
        (False, 2, {}),
        (True, 2, {"constraint": pm.TaylorHood()}),
        (True, 2, {"stabilisation": True}),
        (True, 2, {"viscosity": lambda T: 0.2 * fd.exp(-T)}),
    ],
)
@slow
def test_a_buoyant_flow_converges_at_the_full_order(quadrilateral, degree, options):
    sizes, errors = [8, 16], []
    for n in sizes:
        mesh = flows.square(n, 0.15) if quadrilateral else fd.UnitSquareMesh(n, n)
        u, p, T = exact = heated.steady_fields(mesh)
        problem, heat = heated.manufactured(mesh, exact, degree, **options)
        solver = flows.steady(problem)
        flux = fd.assemble(0.04 * T.dx(0) * fd.ds(1, domain=mesh, degree=12))
        errors.append([flows.error(problem.u, u), flows.error(heat.T, T), flows.error(solver.pressure(), p, True)])
        assert solver.flux(heat, 1) == pytest.approx(flux, rel=0.1 / n**2)
        assert solver.statistics.newton_iterations <= 5
    assert (-flows.slope(sizes, errors) > np.array([1, 1, 0]) + degree - 0.25).all()


@pytest.mark.parametrize(
    ("order", "options", "viscosity"),
    [
        (1, {}, None),
        (2, {}, None),
        (3, {}, None),
        pytest.param(2, {"implicit": True}, None, marks=slow),
        pytest.param(3, {}, lambda T: 0.05 * (1 + T), marks=slow),
        pytest.param(2, {"implicit": True}, lambda T: 0.05 * (1 + T), marks=slow),
    ],
)
def test_the_order_in_time(order, options, viscosity):
    mesh, steps, errors = flows.square(3), [0.02, 0.01], []
    exact, t = heated.pulsing_fields(mesh)
    for dt in steps:
        t.ufl_operands[0].assign(0)
        more = {"viscosity": viscosity} if viscosity else {}
        problem, heat = heated.manufactured(mesh, exact, t=t, quadrature_degree=9, **more)
        pm.TimeStepper(problem, dt, order, **options).run(0.4)
        errors.append([flows.error(problem.u, exact[0]), flows.error(heat.T, exact[2])])
    assert (flows.slope(steps, errors) > order - 0.2).all()


@pytest.mark.parametrize(
    ("quadrilateral", "options"),
    [
        (True, {}),
        pytest.param(True, {"constraint": pm.TaylorHood()}, marks=slow),
        pytest.param(True, {"stabilisation": True}, marks=slow),
        pytest.param(False, {}, marks=slow),
    ],
)
def test_the_fluxes_balance_the_storage_and_the_source(quadrilateral, options):
    """On a coarse mesh, where div u is far from zero between the rows."""
    mesh = flows.square(5, 0.25) if quadrilateral else fd.UnitSquareMesh(5, 5)
    problem, heat = heated.cavity(mesh, 1e4, level=300, **options)
    Q, x = heat.T.function_space(), fd.SpatialCoordinate(mesh)[0]
    heat.bcs = [fd.DirichletBC(Q, 301, 1), fd.DirichletBC(Q, 300 + x, 3), pm.Robin(0.1, 299, 2), pm.Influx(0.02, 4)]
    heat.source = 0.01 * x
    solver = flows.steady(problem)
    assert sum(solver.flux(heat, side) for side in (1, 2, 3, 4)) == pytest.approx(0.005, abs=1e-11)
    assert solver.flux(heat, "on_boundary") == pytest.approx(0.005, abs=1e-11)
    assert solver.flux(heat, 4) == pytest.approx(-0.02, abs=1e-14)
    heat.source = 0.21 * x
    before, stepper = amount(heat.T), pm.TimeStepper(problem, 0.1, order=1)
    stepper.advance()
    assert (amount(heat.T) - before) / 0.1 + stepper.flux(heat, (1, 2, 3, 4)) == pytest.approx(0.105, abs=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 3}, pytest.param({"implicit": True}, marks=slow), pytest.param({"substep": True}, marks=slow)],
)
def test_a_closed_box_keeps_its_heat(options):
    problem, heat = heated.cavity(flows.square(6, 0.25), 1e4)
    heat.bcs, (x, y) = [], fd.SpatialCoordinate(problem.mesh)
    before = amount(heat.T.interpolate(fd.exp(-20 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))))
    pm.TimeStepper(problem, **options).run(3.0)
    assert abs(problem.u.dat.data_ro).max() > 0.03
    assert amount(heat.T) == pytest.approx(before, rel=1e-10)


@slow
def test_loose_solves_keep_the_heat_too():
    problem, heat = heated.cavity(flows.square(24, 0.2), 1e4)
    heat.bcs, (x, y) = [], fd.SpatialCoordinate(problem.mesh)
    before = amount(heat.T.interpolate(fd.exp(-20 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))))
    pm.TimeStepper(problem, solver_parameters="fieldsplit").run(1.0)
    assert pm.mass_imbalance(problem.u) < 1e-12 and amount(heat.T) == pytest.approx(before, rel=1e-12)


def test_what_the_flow_carries_out_closes_the_balance():
    problem = flows.poiseuille(3)[0]
    T = heated.field(problem.mesh)
    problem.scalars = heat = pm.Scalar(T, 0.05, [fd.DirichletBC(T.function_space(), 0, 1), pm.Influx(0.2, 3)])
    solver = flows.steady(problem)
    assert fd.assemble(T * problem.u[0] * fd.ds(2)) + solver.flux(heat, 1) == pytest.approx(1.0, abs=1e-10)
    assert solver.flux(heat, 2) == 0


def test_a_corner_between_two_given_values_is_split_by_the_gradient():
    T = heated.field(mesh := flows.square(3, 0.2))
    x, y = fd.SpatialCoordinate(mesh)
    heat = pm.Scalar(T, 2.0, fd.DirichletBC(T.function_space(), x * x - y * y + 3 * x, "on_boundary"))
    solver = flows.steady(still(mesh, heat))
    assert [solver.flux(heat, side) for side in (1, 2, 3, 4)] == pytest.approx([6, -10, 0, 4], abs=1e-10)


@slow
def test_scalars_that_react_with_each_other():
    """A decays into B at a rate far beyond the step's, and B is in other units."""
    mesh = flows.square(3, 0.2)
    A, B, x = heated.field(mesh).assign(1), heated.field(mesh, 1), fd.SpatialCoordinate(mesh)[0]
    first, second = pm.Scalar(A, 0.1, source=-2 * A), pm.Scalar(B, 0, source=2e-9 * A - 1e4 * B)
    pm.TimeStepper(problem := still(mesh, first, second), 0.01).run(0.5)
    assert A.dat.data_ro == pytest.approx(np.exp(-1), rel=1e-3)
    assert B.dat.data_ro * 1e13 == pytest.approx(2 * np.exp(-1), rel=2e-3)
    first.source, first.bcs = 2, fd.DirichletBC(A.function_space(), 0, (1, 2))
    second.diffusivity, second.source = 1.0, 1e-9 * (A - 10 * x * (1 - x)) - (B - 1e-9)
    flows.steady(problem)
    assert B.dat.data_ro * 1e9 == pytest.approx(1, rel=1e-9)


@slow
def test_radiation_and_a_diffusivity_that_follows_the_temperature():
    """With κ = T, T² is linear, and the flux is (T(0)² − T(1)²) / 2."""
    T = heated.field(mesh := flows.square(8), 3).assign(1)
    heat = pm.Scalar(T, T, [fd.DirichletBC(T.function_space(), 2, 1), pm.Influx(-1.5 * T**4, 2)])
    solver = flows.steady(problem := still(mesh, heat))
    assert solver.flux(heat, 2) == pytest.approx(1.5, rel=1e-6)
    T.assign(2)
    (stepper := pm.TimeStepper(problem)).run_to_steady(1e-8)
    assert stepper.flux(heat, 1) == pytest.approx(-1.5, rel=1e-6)


def test_a_scalar_without_a_given_value_keeps_its_mean():
    problem, heat = heated.cavity(flows.square(5, 0.25), 1e4, level=20)
    heat.bcs = [pm.Influx(0.01, 1), pm.Influx(-0.01, 2)]
    solver = flows.steady(problem)
    assert amount(heat.T) == pytest.approx(20, abs=1e-10)
    assert solver.statistics.newton_iterations < 15
    steady = heat.T.copy(deepcopy=True)
    pm.TimeStepper(problem, 0.2).run(1.0)
    assert fd.errornorm(steady, heat.T) < 1e-8
    heat.bcs, before = heat.bcs[:1], heat.T.dat.data_ro.copy()
    with pytest.raises(pm.InputError, match="no steady state.*0.01"):
        solver.solve()
    assert (heat.T.dat.data_ro == before).all()


@slow
def test_kelvin_and_seconds_give_the_same_flow():
    problem, heat = heated.cavity(flows.square(5, 0.25), 1e4)
    plain = flows.steady(problem)
    other, warm = heated.cavity(flows.square(5, 0.25, size=0.01), 1e4, level=300)
    speed, Q = (9.81 / 300 * 2e-2 * 0.01) ** 0.5, warm.T.function_space()
    other.nu, warm.diffusivity = (float(own) * speed * 0.01 for own in (problem.nu, heat.diffusivity))
    warm.bcs = [fd.DirichletBC(Q, 300.01, 1), fd.DirichletBC(Q, 299.99, 2)]
    other.body_force = fd.as_vector([0, -9.81 * (2 - warm.T / 300)])
    solver = flows.steady(other)
    assert other.u.dat.data_ro / speed == pytest.approx(problem.u.dat.data_ro, abs=1e-7)
    assert heated.nusselt(solver, warm) / 0.02 == pytest.approx(heated.nusselt(plain, heat), rel=1e-7)
    assert solver.force("on_boundary")[1] == pytest.approx(-9.81 * amount(2 - warm.T / 300), rel=1e-7)


@pytest.mark.parametrize("level", [0, 300])
def test_pure_conduction_is_a_steady_state(level):
    """Neither the velocity nor the reduced pressure then gives Newton's method a scale."""
    problem, heat = heated.cavity(flows.square(5), 1e3)
    heat.bcs = fd.DirichletBC(heat.T.function_space(), level - fd.SpatialCoordinate(problem.mesh)[1], (3, 4))
    solver = flows.steady(problem)
    heat.diffusivity = 0.02
    assert solver.solve().flux(heat, 4) == pytest.approx(0.02)
    assert abs(problem.u.dat.data_ro).max() < 1e-10 and solver.statistics.newton_iterations < 6


def test_a_stratified_fluid_stays_at_rest_on_skewed_cells():
    problem, heat = heated.cavity(flows.square(5, 0.25), 1e8)
    Q, y = heat.T.function_space(), fd.SpatialCoordinate(problem.mesh)[1]
    heat.bcs = [fd.DirichletBC(Q, 300, 3), fd.DirichletBC(Q, 304, 4)]
    solver = flows.steady(problem)
    assert abs(problem.u.dat.data_ro).max() < 1e-9
    exact = fd.Function(solver.pressure().function_space()).interpolate(300 * y + 2 * y**2 - 150 - 2 / 3)
    assert fd.errornorm(exact, solver.pressure()) < 1e-9
    (stepper := pm.TimeStepper(problem)).run(100.0)
    assert abs(problem.u.dat.data_ro).max() < 1e-9
    assert 0.1 < 2 * stepper.dt < 0.63


@slow
def test_automatic_steps_follow_an_internal_wave():
    """So low a wave crosses no cell. Its frequency is N / √2."""
    mesh, N = flows.square(6), 40.0
    V, T, (x, y) = pm.velocity_space(mesh), heated.field(mesh), fd.SpatialCoordinate(mesh)
    wave = 1e-5 * fd.cos(np.pi * x) * fd.sin(np.pi * y)
    heat = pm.Scalar(T.interpolate(y + wave), 0)
    walls = [fd.DirichletBC(V.sub(0), 0, (1, 2)), fd.DirichletBC(V.sub(1), 0, (3, 4))]
    problem = pm.FlowProblem(fd.Function(V), 1e-6, walls, fd.as_vector([0, N**2 * T]), scalars=heat)
    (stepper := pm.TimeStepper(problem)).run(5 * np.pi * 2**0.5 / N)
    assert flows.error(T, y - wave) < 0.06 * 0.5e-5
    assert stepper.statistics.steps < 400


@slow
def test_automatic_steps_follow_conduction_in_a_fluid_at_rest():
    T = heated.field(mesh := flows.square(6), 3)
    wave = fd.cos(2 * np.pi * fd.SpatialCoordinate(mesh)[0])
    pm.TimeStepper(still(mesh, pm.Scalar(T.interpolate(wave), 100.0))).run(5e-4)
    assert flows.error(T, wave * np.exp(-0.2 * np.pi**2)) < 3e-4


def test_a_scalar_that_blows_up_in_a_calm_flow_is_noticed():
    mesh = flows.square(8)
    x, y = fd.SpatialCoordinate(mesh)
    wind, start = fd.Constant((1, 0)), fd.sin(5 * x + y)
    problem, T = heated.carried(mesh, wind, 1e-4, start, [(0, 1)], stabilisation=False)
    with pytest.raises(pm.SolverError, match="blew up"):
        pm.TimeStepper(problem, 0.08).run(10.0)
    assert abs(T.dat.data_ro).max() < 10
    pm.TimeStepper(problem).run(float(problem.t) + 2)
    assert abs(T.dat.data_ro).max() < 10


@slow
@pytest.mark.parametrize("mesh", [lambda: flows.square(12, 0.25), lambda: fd.UnitSquareMesh(12, 12)])
def test_a_scalar_that_comes_back_through_an_outlet_stays_bounded(mesh):
    x, y = fd.SpatialCoordinate(mesh := mesh())
    wind = fd.as_vector([fd.sin(2 * np.pi * y) * x, (fd.cos(2 * np.pi * y) - 1) / (2 * np.pi)])
    V, T = pm.velocity_space(mesh), heated.field(mesh).interpolate(fd.sin(3 * x + 2 * y))
    bcs = [fd.DirichletBC(V, wind, (1, 3, 4)), fd.DirichletBC(V.sub(1), wind[1], 2)]
    force = fd.dot(fd.grad(wind), wind) - 0.1 * fd.div(fd.grad(wind))
    pm.TimeStepper(pm.FlowProblem(fd.Function(V).interpolate(wind), 0.1, bcs, force, scalars=pm.Scalar(T, 1e-4))).run(
        20
    )
    assert abs(T.dat.data_ro).max() < 2


@pytest.mark.parametrize("quadrilateral", [True, False])
@slow
def test_the_stabilisation_keeps_overshoots_under_five_percent(quadrilateral):
    """The cell Péclet number is 1,000."""
    mesh = flows.square(20, 0.25) if quadrilateral else fd.UnitSquareMesh(20, 20)
    wind, kappa = fd.Constant((1, 0)), 1 / 40_000
    problem, T = heated.carried(mesh, wind, kappa, fd.Constant(0), [(1, 1)])
    worst = []
    pm.TimeStepper(problem).run(0.5, lambda _: worst.append(abs(T.dat.data_ro - 0.5).max() - 0.5))
    assert max(*worst, heated.overshoot(T)) < 0.04
    assert pm.probe(T, [(0.35, 0.5), (0.5, 0.5), (0.65, 0.5)]) == pytest.approx([1, 0.5, 0], abs=0.06)
    (dye,), Q = problem.scalars, T.function_space()
    dye.bcs.append(fd.DirichletBC(Q, 0, 2))
    flows.steady(problem)
    assert heated.overshoot(T) < 0.04
    assert pm.probe(T, [(0.75, 0.5)]) == pytest.approx(1, abs=0.04)
    wind.assign((0.866, 0.5))
    dye.bcs = [fd.DirichletBC(Q, 1, 1), fd.DirichletBC(Q, 0, 3)]
    flows.steady(problem)
    assert abs(T.dat.data_ro - 0.5).max() < 0.54
    dye.stabilisation = False
    dye.bcs.append(fd.DirichletBC(Q, 0, 2))
    flows.steady(problem)
    assert heated.overshoot(T) > 0.5


@slow
def test_the_stabilisation_leaves_a_resolved_hump_its_height():
    x, y = fd.SpatialCoordinate(mesh := flows.square(32))
    hump = fd.exp(-100 * ((x - 0.5) ** 2 + (y - 0.7) ** 2))
    problem, T = heated.carried(mesh, fd.as_vector([0.5 - y, x - 0.5]), 0, hump, [(0, "on_boundary")])
    pm.TimeStepper(problem).run(2 * np.pi)
    assert flows.error(T, hump) < 0.01 * flows.error(T, 0)


@slow
@pytest.mark.parametrize("quadrilateral", [True, False])
def test_the_nusselt_number_of_a_heated_pipe(quadrilateral):
    """With a uniform flux it is 48 / 11, and the flux is that of the whole wall."""
    problem = revolved.pipe(quadrilateral)[0]
    T, (x, r) = heated.field(problem.mesh, 4), fd.SpatialCoordinate(problem.mesh)
    exact = 4 * x + 20 * (r**2 - r**4)
    bcs = [fd.DirichletBC(T.function_space(), exact, (1, 2)), pm.Influx(1.0, "wall")]
    problem.scalars = heat = pm.Scalar(T, 0.1, bcs)
    solver = flows.steady(problem)
    bulk = fd.assemble(T * problem.u[0] * r * fd.ds(2)) * 8
    assert 10 / (pm.probe(T, [(2, 0.5)])[0] - bulk) == pytest.approx(48 / 11, rel=1e-8)
    assert flows.error(T, exact) < 1e-8
    assert [solver.flux(heat, name) for name in ("wall", "inlet")] == pytest.approx([-2 * np.pi, 0.1 * np.pi])


@slow
def test_a_scalar_stays_in_place_while_the_mesh_moves():
    mesh, t = flows.square(4), fd.Constant(0.0)
    V, T, (x, y) = pm.velocity_space(mesh), heated.field(mesh), fd.SpatialCoordinate(mesh)
    shift = 0.1 * fd.sin(3 * t) * fd.sin(np.pi * x) * fd.sin(np.pi * y) * fd.Constant((1, 0.5))
    heat = pm.Scalar(T.interpolate(300 + y), 0.01, fd.DirichletBC(T.function_space(), 300 + y, (3, 4)))
    bcs = [fd.DirichletBC(V, 0, "on_boundary"), pm.Moving(shift, no_slip=False)]
    problem = pm.FlowProblem(fd.Function(V), 0.01, bcs, fd.as_vector([0, T]), t, scalars=heat)
    (stepper := pm.TimeStepper(problem, 0.01, 3)).run(0.5)
    assert flows.error(T, 300 + y) < 1e-6
    assert stepper.flux(heat, 3) == pytest.approx(0.01, rel=1e-6)


@slow
def test_a_heated_wire_inside_the_mesh():
    mesh = flows.with_sheet(flows.square(4), lambda x, y: abs(x - 0.5) < 1e-9)
    Q = (T := heated.field(mesh)).function_space()
    heat = pm.Scalar(T, 1.0, [fd.DirichletBC(Q, 0, (1, 2)), pm.Influx(4.0, 9)])
    solver = flows.steady(still(mesh, heat))
    assert (T.dat.data_ro.max(), solver.flux(heat, 9), solver.flux(heat, 1)) == pytest.approx((1, -4, 2))
    heat.bcs = [fd.DirichletBC(Q, 0, (1, 2)), fd.DirichletBC(Q, 1, 9)]
    solver.solve()
    assert (solver.flux(heat, 9), solver.flux(heat, "on_boundary")) == pytest.approx((-4, 4))


def test_refusals():
    problem, heat = heated.cavity(mesh := flows.square(5, 0.25), 1e4)
    T, Q, u = heat.T, heat.T.function_space(), problem.u

    def with_heat(*arguments, **options):
        return still(mesh, pm.Scalar(T, *arguments, **options))

    cases = {
        "must be a Function": lambda: pm.Scalar(1.0, 1.0),
        "scalar space of its own": lambda: pm.Scalar(u, 1.0),
        "continuous Lagrange": lambda: pm.Scalar(fd.Function(fd.FunctionSpace(mesh, "DQ", 1)), 1.0),
        "takes DirichletBC, pm.Influx": lambda: pm.Scalar(T, 1.0, pm.Slip(1)),
        "go to its pm.Scalar": lambda: pm.FlowProblem(u, 1.0, pm.Robin(1, 0, 1)),
        "scalars takes pm.Scalar": lambda: pm.FlowProblem(u, 1.0, scalars=T),
        "same Function": lambda: still(mesh, heat, pm.Scalar(T, 1.0)),
        "another mesh": lambda: still(flows.square(2), heat),
        "not negative": lambda: with_heat(-1.0),
        "must be a scalar": lambda: with_heat(1.0, source=u),
        "not on the space of its T": lambda: with_heat(1.0, problem.bcs),
        "has no boundary 7": lambda: with_heat(1.0, pm.Influx(1, 7)),
        "would have no effect": lambda: with_heat(1.0, [fd.DirichletBC(Q, 0, "on_boundary"), pm.Influx(1, 2)]),
        "must not be negative": lambda: with_heat(1.0, pm.Robin(-1, 0, 1)),
        "would lag behind": lambda: pm.FlowProblem(u, 1, fd.DirichletBC(problem.space, (T, 0), 1), scalars=heat),
        "positive diffusivity": lambda: flows.steady(with_heat(0.0)),
        "without diffusivity": lambda: pm.TimeStepper(with_heat(0.0), order=1).advance(),
        "keeps its T": lambda: setattr(heat, "T", fd.Function(Q)),
        "none of the problem's scalars": lambda: flows.steady(problem).flux("salt", 1),
        "holds NaN": lambda: (T.assign(np.nan), flows.steady(problem)),
    }
    for message, case in cases.items():
        with pytest.raises(pm.InputError, match=message):
            case()
            pytest.fail(message)
