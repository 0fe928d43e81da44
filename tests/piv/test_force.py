import flows
import numpy as np
import pytest
import vectors
from vectors import spoiled

import pmpg_ufl as pm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def cylinder():
    """A computed flow with a body in view, whose force the balance must not mistake for friction."""
    solver = flows.steady(flows.dfg(0.008, 3, 0.2))
    x, y = np.linspace(0.05, 0.6, 78), np.linspace(0.02, 0.39, 53)
    points = np.stack(np.meshgrid(x, y), axis=-1)
    outside, values = np.linalg.norm(points - 0.2, axis=-1) > 0.0501, np.full((53, 78, 3), np.nan)
    values[outside] = np.c_[pm.probe(solver.problem.u, points[outside]), pm.probe(solver.pressure(), points[outside])]
    return vectors.dataset(lambda *_: (values[..., 0], values[..., 1]), x, y), values[..., 2], solver.force("cylinder")


def test_a_body_in_view(cylinder):
    data, pressure, force = cylinder
    assert pm.estimate_viscosity(data).nu == pytest.approx(1e-3, rel=0.005)
    assert pm.estimate_viscosity(spoiled(data, 0.01, 0)).nu == pytest.approx(1e-3, rel=0.02)
    found = pm.estimate_pressure(data)[0].values
    assert np.isnan(found).sum() == pytest.approx(np.isnan(pressure).sum(), abs=3)
    assert np.nanstd(found - pressure) < 0.02 * np.nanstd(pressure)
    for given, share in ((data, 0.005), (spoiled(data, 0.02, 0), 0.03)):
        found = pm.estimate_force(given, 1e-3)
        assert [found.fx.item(), found.fy.item()] == pytest.approx(force, abs=share * force[0])


@pytest.mark.slow
def test_a_wake_with_noise():
    data, forces = vectors.wake()
    noisy, drag = spoiled(data, 0.02, 0), forces[:, 0].mean()
    found = pm.estimate_force(noisy, 1e-3)
    errors = np.c_[found.fx, found.fy] - forces
    print(np.sqrt((errors**2).mean(axis=0)) / drag, abs(errors).max(axis=0) / drag)
    assert np.sqrt((errors**2).sum(axis=1).mean()) < 0.03 * drag
    assert 0.5 < np.std(errors / np.c_[found.fx_std, found.fy_std]) < 2
    mean = pm.estimate_force(noisy.isel(t=np.random.default_rng(0).permutation(40)), 1e-3, mean=True)
    assert mean.fx.item() == pytest.approx(drag, rel=0.01)


def around(radius, flow, x, y, t=(0.0,)):
    data = vectors.dataset(flow, x, y, t)
    return data.where(np.hypot(data.x, data.y) > radius)


def swaying(x, y, t):
    """Potential flow past the unit circle, in a stream of sin t along y. Its force is 2π cos t."""
    conjugate = -1j * np.sin(t) * (1 + 1 / (x + 1j * y) ** 2)
    return conjugate.real, -conjugate.imag


AXIS = np.linspace(-4, 4.2, 56)


def test_added_mass_on_a_grid_and_at_scattered_points():
    t, points = 0.3 + 0.15 * np.arange(9), np.random.default_rng(0).uniform(-4, 4, (2, 5000))
    for data in (around(1, swaying, AXIS, AXIS, t), vectors.scattered(swaying, *points[:, np.hypot(*points) > 1], t)):
        for name, unit in {"x": "m", "y": "m", "u": "m/s", "v": "m/s", "t": "s"}.items():
            data[name].attrs["units"] = unit
        found = pm.estimate_force(data, 0, density=2)
        assert found.fy.values == pytest.approx(4 * np.pi * np.cos(t), abs=0.06) and abs(found.fx).max() < 0.06
        assert found.fx.units == "N/m"


@pytest.mark.parametrize("y", [AXIS, np.linspace(0.07, 4, 30)], ids=["both sides", "one side"])
def test_the_drag_of_a_sphere(y):
    def stokes(x, y, t):
        r = np.hypot(x, y)
        along = 0.75 * x * (1 / r**5 - 1 / r**3)
        return 1e-3 * (1 - 0.75 / r - 0.25 / r**3 + x * along), 1e-3 * y * along

    found = pm.estimate_force(around(1, stokes, AXIS, y), 1.0, axis="y=0")
    assert (found.fx.item(), found.fy.item()) == pytest.approx((6e-3 * np.pi, 0), rel=0.01)


def test_the_body_must_be_found_and_surrounded():
    data = vectors.dataset(lambda x, y, t: (1 + 0.1 * y, 0), axis := np.linspace(-6, 6, 81), axis)
    two = data.where(np.hypot(abs(data.x) - 2.5, data.y) > 0.6)
    for message, given, body in [
        ("no hole", data, None),
        (r"holes around \(-2.[45]", two, None),
        ("in no hole", two, (0, 0)),
        ("must be a point", two, 3),
        ("edge of the window", data.where((abs(data.x) > 0.6) | (data.y > 0)), None),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.estimate_force(given, 0.1, body=body)
    assert abs(pm.estimate_force(two, 0.1, body=(2.5, 0)).fx) < 1e-4
