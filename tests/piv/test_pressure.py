import flows
import numpy as np
import pytest
import vectors
from piv.experiments import box, cut
from vectors import spoiled

import pmpg_ufl as pm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def error(p, exact):
    """About its mean in each frame."""
    return (p - exact) - (p - exact).mean(("x", "y"))


def vortex_pressure(p):
    return np.exp(-0.2 * p.t) * (np.cos(2 * (p.x - 0.6 * p.t)) + np.cos(2 * (p.y - 0.2 * p.t))) / 4


def test_pressure_of_the_comsol_cavity():
    x, y, _, _, p = np.loadtxt(flows.sample("flows") / vectors.SAMPLES["cavity"], comments="%", encoding="utf-8").T
    inside, data = (np.minimum(x, y) > 0.1) & (np.maximum(x, y) < 0.9), vectors.sample("cavity")
    for given in (data, data.sel(x=slice(0.1, 0.9), y=slice(0.1, 0.9)), spoiled(data, 0.01, 0)):
        field = pm.estimate_pressure(given)[0]
        found = [
            float(field.sel(x=a, y=b, method="nearest")) for a, b in zip(x[inside][::5], y[inside][::5], strict=True)
        ]
        print(np.std(found - p[inside][::5]) / p[inside].std())
        assert np.std(found - p[inside][::5]) < 0.02 * p[inside].std()


def test_unsteady_pressure_on_a_grid_and_at_scattered_points():
    points = np.random.default_rng(0).uniform(0, 5, (2, 1500))
    for data in (vectors.vortex_series(7), vectors.scattered(vectors.vortices, *points, 0.15 * np.arange(7))):
        p = pm.estimate_pressure(data, 0.05, density=1000)
        exact = 250 * np.exp(-0.2 * p.t) * (np.cos(2 * (p.x - 0.6 * p.t)) + np.cos(2 * (p.y - 0.2 * p.t)))
        assert (p - exact).std(p.dims[1:]).max() < 0.002 * exact.std()


@pytest.mark.parametrize(
    ("frames", "dt", "noise", "most"),
    [(2, 0.1, 0, 0.08), (3, 0.15, 0, 0.01), (15, 0.05, 0.01, 0.05), (50, 0.02, 0.01, 0.05)],
)
def test_the_ends_are_as_good_as_the_middle_and_the_uncertainty_is_true(frames, dt, noise, most):
    p = pm.estimate_pressure(spoiled(vectors.vortex_series(frames, 40, dt), noise, 1), 0.05)
    off = error(p, exact := vortex_pressure(p))
    assert (off.std(("x", "y")) < most * exact.std(("x", "y"))).all()
    assert 0.4 < np.sqrt(((off / p.uncertainty) ** 2).mean()) < 1.6


def test_a_balance_that_fails_is_named():
    series = spoiled(vectors.vortex_series(9), 0.002, 0)
    for message, data, nu in [
        ("does not look steady", series.isel(t=[0]), 0.05),
        ("higher frame rate. mean=True", vectors.vortex_series(9, dt=4.5), 0.05),
        ("balances with dt = 0.15 in place of 1.5", series.assign_coords(t=10 * series.t), 0.05),
        ("balances with nu = 0.05, not 50", series, 50),
    ]:
        with pytest.warns(UserWarning, match=f"uncertain by.*{message}"):
            pm.estimate_pressure(data, nu)


def test_each_frame_is_fitted_once(monkeypatch):
    from pmpg_ufl.piv.fitting.fit import Fit

    fits, start = [], Fit.__init__
    monkeypatch.setattr(Fit, "__init__", lambda self, *arguments: fits.append(start(self, *arguments)))
    assert pm.estimate_pressure(vectors.vortex_series(5)).nu == pytest.approx(0.05, rel=0.002) and len(fits) == 1


def test_the_mean_of_shuffled_frames_of_the_sample_wake():
    wake = vectors.sample("wake")
    resolved = pm.estimate_pressure(wake, 0.01)
    shuffled = spoiled(wake, 0.02, 0).isel(t=np.random.default_rng(0).permutation(60))
    p = pm.estimate_pressure(shuffled, 0.01, mean=True)
    # 56 frames are one period. All 60 favour some phases.
    errors = [float(error(p, resolved[:count].mean("t")).std() / p.std()) for count in (56, 60)]
    print(errors)
    assert p.dims == ("y", "x") and errors[0] < 0.015 and errors[1] < 0.05


def test_the_mean_needs_no_times_and_holds_the_reynolds_stresses():
    def standing(x, y, t):
        """An exact flow without viscosity, whose mean velocity is zero."""
        sign = np.cos(np.pi * t)
        return sign * np.sin(x) * np.cos(y), -sign * np.cos(x) * np.sin(y)

    data = spoiled(vectors.dataset(standing, *[np.linspace(0, 5, 36)] * 2, np.arange(30.0)), 0.02, 0).drop_vars("t")
    p = pm.estimate_pressure(data, 0, mean=True)
    assert error(p, exact := (np.cos(2 * p.x) + np.cos(2 * p.y)) / 4).std() < 0.02 * exact.std()
    with pytest.raises(pm.InputError, match="give nu"):
        pm.estimate_pressure(data, mean=True)


def test_the_mean_holds_the_stresses_of_eddies_that_cross_the_plane():
    def eddies(x, y, t):
        """The plane z = 0 of a Beltrami flow, at random phases along z. The mean pressure is −|u|²/2."""
        along, k = np.random.default_rng(0).uniform(0, 2 * np.pi, len(t))[:, None, None], np.sqrt(2)
        return -np.sin(x) * np.cos(along), k * np.sin(x) * np.sin(along) + 0 * y

    p = pm.estimate_pressure(vectors.dataset(eddies, *[np.linspace(0, 5, 30)] * 2, np.arange(300.0)), 0, mean=True)
    exact = -(3 * np.sin(p.x) ** 2 + np.cos(p.x) ** 2) / 4
    assert error(p, exact).std() < 0.1 * exact.std()


def test_a_stated_window_restores_the_peaks():
    axis = 0.1 * np.arange(48)
    sharp, blurred = (cut(box(3, 0), axis, axis, 0, np.arange(7), width) for width in (0, 0.4))
    exact = pm.estimate_pressure(sharp, nu := box(3, 0)[0])
    plain, corrected = (
        error(pm.estimate_pressure(blurred, nu, interrogation_window=own), exact).std() for own in (None, "75%")
    )
    assert corrected < plain / 3


@pytest.mark.parametrize("axis", [None, "y=0.059"])
def test_the_measured_ring(axis):
    data = pm.read_piv(flows.sample("experiments/davis_ring.npz"), units=("m", "m/s"))
    with pytest.warns(UserWarning) as caught:
        p = pm.estimate_pressure(data, 1e-6, density=998, axis=axis)
    lowest = p.min(("x", "y"))
    print(lowest.values, float(p.max()), float(np.sqrt((p.uncertainty**2).mean())), *(item.message for item in caught))
    assert p.max() < 26 and (lowest > -47).all() and (lowest < -22).all()
    assert ("axis='y=0.05" in str(caught[0].message)) == (axis is None)
