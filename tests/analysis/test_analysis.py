import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm
from pmpg_ufl import leakage


@pytest.mark.parametrize("method", ["multipliers", "stress"])
def test_wall_traction_of_poiseuille_flow(method):
    solver = flows.steady(flows.poiseuille()[0])
    wall = pm.wall_traction(solver, [3, 4], method)
    assert wall.skin_friction() == pytest.approx(1.2, abs=1e-9) and wall.weights.sum() == pytest.approx(10)
    assert wall.traction[:41, 1] == pytest.approx(-1.2 * (5 - wall.s[:41]), abs=1e-9)
    assert len(wall.separation) == len(wall.reattachment) == 0


def test_wall_shear_on_a_grid_is_smooth_despite_the_lid():
    solver = flows.steady(flows.cavity(32))
    ours, stress = (pm.wall_traction(solver, 3, method) for method in ("multipliers", "stress"))
    assert np.abs(ours.shear - stress.shear).max() < 0.02 * np.abs(stress.shear).max()
    assert flows.steady(flows.cavity(16)).force(3) == pytest.approx(solver.force(3), abs=5e-5)


def test_separation_from_a_cylinder():
    mesh = pm.polygon_mesh(
        [(-20, -20), (30, -20), (30, 20), (-20, 20)],
        ["far", "outlet", "far", "far"],
        lambda x, y: 0.15 * np.hypot(x, y),
        holes={"cylinder": pm.Circle((0, 0), 0.5)},
    )
    V, u = flows.velocity(mesh)
    solver = flows.steady(pm.FlowProblem(u, 1 / 40, [fd.DirichletBC(V, (1, 0), 1), fd.DirichletBC(V, 0, 3)]))
    wall = pm.wall_traction(solver, "cylinder")
    # Dennis and Chang (1970): 53.8 degrees from the rear.
    assert np.degrees(np.arctan2(*wall.separation.T[::-1])) == pytest.approx([53.8, -53.8], abs=0.5)
    assert np.sort(wall.reattachment[:, 0]) == pytest.approx([-0.5, 0.5], abs=1e-3)
    assert wall.weights @ wall.traction == pytest.approx(solver.force("cylinder"))


def test_vorticity_and_stream_function():
    V, u = flows.velocity(flows.square(8, 0.2), 3)
    x, y = fd.SpatialCoordinate(V.mesh())
    psi = fd.sin(2 * x) * fd.sin(y)
    u.interpolate(fd.as_vector([psi.dx(1), -psi.dx(0)]))
    assert flows.error(pm.stream_function(u), psi) < 1e-5
    assert flows.error(pm.vorticity(u), 5 * psi) < 1e-3
    with pytest.warns(UserWarning, match="no stream function"):
        pm.stream_function(source())


def source():
    V, u = flows.velocity(flows.annulus(2))
    x = fd.SpatialCoordinate(V.mesh())
    return u.interpolate(x / fd.dot(x, x))


def test_strouhal_number_from_uneven_rippled_samples():
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, 1500))
    lift = 5 + np.tanh(t) * np.sin(2 * np.pi * 0.37 * t) + 0.2 * np.sin(2 * np.pi * 3.33 * t)
    assert pm.strouhal_number(t, lift, speed=2, length=0.5, after=4) == pytest.approx(0.37 / 4, rel=1e-3)
    for signal in (np.ones_like(t), np.exp(-t), np.random.default_rng(1).normal(size=t.size)):
        with pytest.raises(pm.InputError, match="regular cycles"):
            pm.strouhal_number(t, signal)


def test_force_coefficients_of_a_shaken_box():
    V, u = flows.velocity(flows.square(2))
    t = fd.Constant(0.0)
    force = (3 + fd.cos(4 * np.pi * t), 0.5 + fd.sin(2 * np.pi * t))
    history = pm.History(forces="on_boundary")
    pm.TimeStepper(pm.FlowProblem(u, 1.0, fd.DirichletBC(V, 0, "on_boundary"), force, t), 0.02).run(3.6, history)
    c = pm.force_coefficients(history, "on_boundary", speed=2, length=0.5, after=0.3)
    figures = c.mean_drag, c.max_drag, c.mean_lift, c.max_lift, c.lift_amplitude, c.strouhal
    assert figures == pytest.approx((3, 4, 0.5, 1.5, 1, 0.25), abs=1e-4)


def test_leakage_has_the_papers_closed_forms():
    eigenvalues = np.linalg.eigvalsh(leakage.divergence_mass())
    assert (eigenvalues > 1e-12).sum() == 8 and eigenvalues.sum() == pytest.approx(16)
    assert leakage.bound() == pytest.approx(34 / 5 - 209**0.5 / 15 - 409**0.5 / 5)
    assert leakage.trace("gauss") == pytest.approx(1124 / 585)
    assert leakage.trace("diagonal") == pytest.approx(18746 / 10431)
    assert leakage.optimum() == pytest.approx(0.4959, abs=5e-5)
    assert leakage.operator("cross").shape == (14, 14)


def test_only_gauss_points_leave_a_residual_orthogonal_to_q1():
    corners = [(0, 0), (2, 0.3), (1.7, 1.9), (-0.2, 1.2)]
    assert leakage.bilinear_moments("gauss", corners).max() < 1e-13
    assert leakage.bilinear_moments("diagonal", corners)[0] > 1e-2
    with pytest.raises(pm.InputError, match="convex"):
        leakage.trace("gauss", [(0, 0), (1, 1), (1, 0), (0, 1)])
