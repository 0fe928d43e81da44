import firedrake as fd
import flows
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import pmpg_ufl as pm

RATES = np.r_[0, np.geomspace(1e-9, 1e3, 20000)]
# Each fluid, its shear stress as a function of the rate, and the tolerance.
FLUIDS = {
    "thinning": (lambda: pm.PowerLaw(0.5, 0.5), 0.5 * RATES**0.5, 1e-3),
    "thickening": (lambda: pm.PowerLaw(0.5, 1.6), 0.5 * RATES**1.6, 1e-3),
    "carreau": (lambda: pm.Carreau(1, 3, 0.3, 0.05), RATES * (0.05 + 0.95 * (1 + 9 * RATES**2) ** -0.35), 1e-3),
    "bingham": (lambda: pm.Bingham(0.3, 0.4), 0.3 * RATES + 0.4 * (RATES > 0), 1e-2),
    "own": (lambda: pm.Fluid(lambda rate, a: a * fd.cosh(rate), a=0.2), 0.2 * np.sinh(np.minimum(RATES, 99)), 1e-3),
}


def channel(fluid):
    """Periodic, between y = 0 and 2, and driven by a unit force: the shear stress is 1 − y."""
    V, u = flows.velocity(fd.PeriodicRectangleMesh(3, 40, 1, 2, direction="x", quadrilateral=True))
    return pm.FlowProblem(u, fluid, fd.DirichletBC(V, 0, "on_boundary"), (1, 0))


def profile_error(u, stresses):
    y = np.linspace(0, 1, 2001)
    exact = cumulative_trapezoid(np.interp(1 - y, stresses, RATES), y, initial=0)[::20]
    return abs(pm.probe(u, [(0.4, at) for at in y[::20]])[:, 0] - exact).max() / exact.max()


@pytest.mark.parametrize("name", FLUIDS)
def test_channel_profiles_steady_and_marched(name):
    make, stresses, tolerance = FLUIDS[name]
    problem = channel(make())
    solver = flows.steady(problem)
    print(name, profile_error(problem.u, stresses), solver.statistics)
    assert profile_error(problem.u, stresses) < tolerance
    assert solver.force("on_boundary") == pytest.approx([2, 0], abs=1e-6)
    problem.u.assign(0)
    stepper = pm.TimeStepper(problem, dt_max=0.1)
    stepper.run_to_steady(1e-5, max_steps=3000)
    print(stepper.statistics)
    assert profile_error(problem.u, stresses) < tolerance


@pytest.mark.parametrize(
    "fluid", [lambda: pm.PowerLaw(0.02, 0.4), lambda: pm.Bingham(0.05, 0.2)], ids=["power", "bingham"]
)
@pytest.mark.slow
def test_a_cavity_from_rest_dissipates_the_lids_work(fluid):
    problem = flows.cavity(12)
    problem = pm.FlowProblem(problem.u, fluid(), problem.bcs, convection="skew")
    solver = flows.steady(problem)
    print(solver.statistics)
    work = -fd.assemble(fd.action(solver.nodal_forces("on_boundary"), problem.u))
    strain = fd.sym(fd.grad(problem.u))
    assert work == pytest.approx(fd.assemble(2 * problem.viscosity * fd.inner(strain, strain) * problem.dx), rel=1e-6)
    steady = problem.u.copy(deepcopy=True)
    problem.u.assign(0)
    stepper = pm.TimeStepper(problem)
    stepper.run_to_steady(1e-3, max_steps=1500)
    print(stepper.statistics)
    assert flows.error(problem.u, steady) < 2e-3


@pytest.mark.parametrize("order", [2, 3])
def test_a_fluid_keeps_the_time_order_and_its_factorisation(order):
    def run(steps):
        problem = channel(pm.Carreau(0.3, 3, 0.4))
        problem.body_force = (fd.sin(3 * problem.t) ** 3, 0)
        solver = pm.TimeStepper(problem, 1 / steps, order)
        solver.run(1.0)
        assert solver.statistics.factorisations < 15
        return pm.probe(problem.u, [(0.5, 0.3), (0.5, 1)])

    fine, counts = run(1600), [100, 200, 400]
    assert flows.slope(counts, [abs(run(steps) - fine).max() for steps in counts]) < -order + 0.25


def test_a_fluids_run_restarts_exactly(tmp_path):
    def stepper():
        return pm.TimeStepper(channel(pm.PowerLaw(0.5, 0.5)), 0.02)

    flows.advanced(stepper(), 5).save(tmp_path / "a.h5")
    resumed = stepper()
    resumed.restore(tmp_path / "a.h5")
    ours, straight = (flows.advanced(*pair).problem.u.dat.data_ro for pair in ((resumed, 5), (stepper(), 10)))
    assert ours == pytest.approx(straight, abs=1e-10)


def test_parameters_can_change_and_bad_ones_are_refused():
    problem = channel(fluid := pm.PowerLaw(0.5, 0.7))
    solver = flows.steady(problem)
    fluid.n = 1
    solver.solve()
    assert pm.probe(problem.u, (0.5, 1))[0] == pytest.approx(1)
    for message, make in [
        ("n must be positive", lambda: pm.PowerLaw(1, 0)),
        ("nu_inf", lambda: pm.Carreau(1, 1, 0.5, 2)),
        ("potential must", lambda: pm.Fluid(lambda: 1)),
        ("must be positive", lambda: channel(pm.Fluid(lambda rate: -(rate**2)))),
        ("symmetric", lambda: flows.steady(pm.FlowProblem(problem.u, fluid, problem.bcs, stress="laplacian"))),
        ("function of the velocity", lambda: flows.cavity(2, eddy_viscosity=pm.Smagorinsky)),
        ("three dimensions", lambda: flows.cavity(2, eddy_viscosity=pm.WALE())),
        ("convection must", lambda: flows.cavity(2, convection="upwind")),
    ]:
        with pytest.raises(pm.InputError, match=message):
            make()


def test_smagorinskys_channel_and_its_kept_factorisation():
    problem = channel(0.01)
    problem = pm.FlowProblem(problem.u, 0.3, problem.bcs, (1, 0), eddy_viscosity=pm.Smagorinsky(4))
    solver = pm.TimeStepper(problem, 0.05)
    solver.run_to_steady(1e-5, max_steps=2000)
    assert profile_error(problem.u, 0.3 * RATES + 16 * (0.05 / 3) / 4 * RATES**2) < 1e-3
    assert solver.statistics.factorisations < 0.05 * solver.statistics.steps and solver.kkt.getNestSubMatrix(
        0, 0
    ).isSymmetric(1e-12)


def test_wale_vanishes_in_shear_and_not_in_rotation():
    V, u = flows.velocity(fd.UnitCubeMesh(2, 2, 2, hexahedral=True))
    x, y, _ = fd.SpatialCoordinate(V.mesh())
    for field, expected in (((y, 0, 0), 0), ((-y, x, 0), (0.325 / 4) ** 2 * (2 / 3) ** 0.25)):
        assert fd.assemble(pm.WALE()(u.interpolate(fd.as_vector(field))) * fd.dx(degree=1)) == pytest.approx(
            expected, abs=1e-12
        )


def test_skew_convection_does_no_work():
    V, u = flows.velocity(flows.square(4, shake=0.2))
    u.dat.data[:] = np.random.default_rng(0).standard_normal(u.dat.data.shape)
    fd.DirichletBC(V, 0, "on_boundary").apply(u)
    plain, skew = (pm.FlowProblem(u, 1, convection=name) for name in ("advective", "skew"))
    works = [abs(fd.assemble(fd.dot(problem.convection(u), u) * problem.dx)) for problem in (skew, plain)]
    assert works[0] < 1e-13 and works[1] > 1e-2
