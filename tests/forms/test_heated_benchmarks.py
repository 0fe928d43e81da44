"""Flows with heat against published figures."""

import firedrake as fd
import flows
import heated
import numpy as np
import pytest

import pmpg_ufl as pm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_the_heated_cavity_from_rest(quadrilateral):
    """De Vahl Davis (1983), and from Ra = 1e6 on Le Quéré (1991)."""
    for rayleigh, published in (1e3, 1.118), (1e4, 2.243), (1e5, 4.519), (1e6, 8.825), (1e7, 16.523):
        problem, heat = heated.cavity(heated.graded(28, 28, quadrilateral=quadrilateral), rayleigh)
        assert heated.nusselt(flows.steady(problem), heat) == pytest.approx(published, rel=0.002)


def test_a_factorisation_that_fails_on_the_way_does_not_end_the_solve():
    """The first attempt at Ra = 1e8 goes so far astray that MUMPS runs out of room. The figure is Le Quéré's."""
    problem, heat = heated.cavity(heated.graded(40, 40), 1e8)
    assert heated.nusselt(flows.steady(problem), heat) == pytest.approx(30.225, rel=0.002)


def test_the_tall_cavity_oscillates():
    """Christon, Gresho and Sutton (2002). A start that breaks the symmetry may lead to another mode, of period 3.66."""
    problem, heat = heated.cavity(heated.graded(8, 32, 8.0, 0.6), 3.4e5, degree=4)
    (stepper := pm.TimeStepper(problem)).run(900.0)
    stepper.run(950.0, history := pm.History(probes={"a": (0.181, 7.37)}, fluxes=2))
    period = 1 / pm.strouhal_number(history.t, history["a_heat"])
    whole = history.t >= 950 - 14 * period
    nusselt = history["2_heat_flux"][whole].mean() / float(heat.diffusivity) / 8
    assert (period, nusselt) == pytest.approx((3.4115, 4.57946), rel=0.005)
    assert np.ptp(history["a_heat"]) == pytest.approx(0.04274, rel=0.05)


@pytest.mark.parametrize(("reynolds", "low", "high"), [(20, 2.4087, 2.5216), (40, 3.2, 3.2825)])
def test_a_heated_cylinder(reynolds, low, high):
    """The range is that of six studies, from Dennis, Hudson and Smith (1968) to Biswas and Sarkar (2009)."""
    mesh = pm.polygon_mesh(
        [(-50, -50), (80, -50), (80, 50), (-50, 50)],
        ["far", "outlet", "far", "far"],
        lambda x, y: 0.06 + 0.15 * max(np.hypot(x - np.clip(x, 0, 3), y) - 0.5, 0),
        holes={"cylinder": pm.Circle((0, 0), 0.5)},
    )
    V, T, (far, wall) = pm.velocity_space(mesh), heated.field(mesh), (pm.boundary(mesh, b) for b in ("far", "cylinder"))
    bcs = [fd.DirichletBC(T.function_space(), 0, far), fd.DirichletBC(T.function_space(), 1, wall)]
    heat = pm.Scalar(T, 1 / (0.7 * reynolds), bcs)
    bcs = [fd.DirichletBC(V, (1, 0), far), fd.DirichletBC(V, 0, wall)]
    solver = flows.steady(pm.FlowProblem(fd.Function(V), 1 / reynolds, bcs, scalars=heat))
    assert low < -solver.flux(heat, "cylinder") * 0.7 * reynolds / np.pi < high
