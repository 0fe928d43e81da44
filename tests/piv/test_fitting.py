"""Outliers, the cleaned velocity, axisymmetry, and mistakes that the data betray."""

import warnings

import numpy as np
import pytest
import scipy.special
import vectors
from piv.test_force import swaying
from scipy.ndimage import uniform_filter
from vectors import spoiled

import pmpg_ufl as pm

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*smooth field misses [12]%")
AXIS = np.arange(72) - 35.3


def jet(width, angle):
    def flow(x, y, t):
        speed = np.cosh((y * np.cos(angle) - x * np.sin(angle)) / width) ** -2
        return speed * np.cos(angle), speed * np.sin(angle)

    return flow


SHARP = {"core": vectors.oseen(2, 0, 2 / 0.64), "jet": jet(1.5, 0), "oblique jet": jet(2, 0.5)}


@pytest.mark.parametrize("name", SHARP)
@pytest.mark.parametrize("noise", ["none", "white", "where it flows", "correlated", "rounding"])
def test_sharp_features_in_a_quiet_field_are_kept_and_followed(name, noise):
    exact, rng = vectors.dataset(SHARP[name], AXIS, AXIS, [0, 1]), np.random.default_rng(0)
    data, speed = exact.copy(deep=True), np.hypot(exact.u, exact.v).values
    for part in (data.u.values, data.v.values):
        draw = rng.standard_normal(part.shape)
        part += {
            "none": 0,
            "white": 0.005 * draw,
            "where it flows": (0.0005 + 0.02 * speed) * draw,
            "correlated": 0.02 * uniform_filter(draw, (1, 4, 4)),
            "rounding": part.round(3) - part + 1e-9,
        }[noise]
    clean = pm.clean_piv(data)
    assert clean.dropped.mean() < 1e-3 and np.hypot(clean.u - exact.u, clean.v - exact.v).max() < (
        0.02 if noise == "none" else 0.06
    )


@pytest.mark.parametrize("name", [*SHARP, "scattered"])
def test_wild_vectors_are_dropped_and_gaps_filled(name):
    rng = np.random.default_rng(0)
    if name == "scattered":
        exact = vectors.scattered(vectors.vortices, *rng.uniform(0, 5, (2, 3000)))
    else:
        exact = vectors.dataset(SHARP[name], AXIS, AXIS, [0, 1])
    exact = exact.sortby(["y", "x"])
    data, chance = exact.copy(deep=True), rng.random(exact.u.shape)
    wild, missing = chance < 0.05, chance > 0.97
    for part in (data.u.values, data.v.values):
        part += 0.005 * rng.standard_normal(part.shape)
        part[wild], part[missing] = rng.uniform(-1, 1, wild.sum()), np.nan
    before, clean = data.copy(deep=True), pm.clean_piv(data)
    assert clean.dropped.values[wild].mean() > 0.96 and clean.dropped.values[~wild].mean() < 2e-3
    assert (clean.filled == (clean.dropped | missing)).all() and data.identical(before)
    assert (clean.u - SHARP.get(name, vectors.vortices)(clean.x, clean.y, 0)[0]).std() < 0.005


@pytest.mark.parametrize(("width", "count"), [(5, 5), (14, 1)])
def test_clusters_of_gaps_that_come_and_go_are_bridged(width, count):
    exact, rng = vectors.vortex_series(20, 64, 0.05), np.random.default_rng(0)
    data = spoiled(exact, 0.01, 0)
    for index, frame in enumerate(data.u.values):
        for j, i in rng.integers([3 + 28 * (index % 2), 3], [31 + 28 * (index % 2) - width, 61 - width], (count, 2)):
            frame[j : j + width, i : i + width] = np.nan
    result = pm.estimate_viscosity(data)
    assert abs(result.nu - 0.05) < 3 * result.std < 0.003
    assert (pm.clean_piv(data).u - exact.u).where(data.u.isnull()).std() < 0.015


def test_a_body_that_moves_is_kept_out_of_the_balance():
    def passing(x, y, t):
        """Its potential flow, added to a uniform stream, holds no viscosity. The vectors inside it are missing."""
        u, v = swaying(x - 0.4 * t + 2, y, np.pi / 2)
        return np.where(np.hypot(x - 0.4 * t + 2, y) > 1, u + 0.4, np.nan), v

    data = vectors.dataset(passing, np.linspace(-7, 7, 70), np.linspace(-5, 5, 50), np.arange(11.0))
    assert "cannot determine" in said(data)
    assert pm.clean_piv(data).filled.sum() > 0.5 * data.u.isnull().sum()


def test_the_clean_velocity_has_no_divergence_and_keeps_holes_and_w():
    data = spoiled(vectors.kovasznay_grid(121, 97), 0.02, 0)
    data = data.assign(w=0.01 * data.u).where(np.hypot(data.x - 0.4, data.y) > 0.1)
    clean = pm.clean_piv(data)
    raw, fitted = (
        float((own.u.differentiate("x") + own.v.differentiate("y"))[:, 2:-2, 2:-2].std()) for own in (data, clean)
    )
    assert fitted < 0.03 * raw and (clean.u.isnull() == data.u.isnull()).all()
    assert clean.w.equals(data.w.where(~clean.dropped))


@pytest.mark.parametrize("speed", [0, 1])
def test_fields_without_any_structure(speed):
    data = vectors.dataset(lambda x, y, t: (speed, 0), AXIS[:9], AXIS[:12], [0, 1, 2]).assign_attrs(format="own")
    assert pm.clean_piv(data).u.values == pytest.approx(speed, abs=1e-6)
    assert abs(pm.estimate_pressure(data, 0.1)).max() < 1e-6


@pytest.mark.parametrize(("turn", "y"), [(0, (-1, 1)), (0, (0, 1)), (0, (0.2, 1)), (90, (-1, 0.6)), (25, (-1, 1))])
def test_the_landau_jet_about_any_axis(turn, y):
    along = np.exp(1j * np.radians(turn))

    def turned(x, y):
        own = (x + 1j * y) / along + 2.5
        axial, radial, p = vectors.landau_jet(own.real, own.imag)
        return ((axial + 1j * radial) * along).real, ((axial + 1j * radial) * along).imag, p

    data = vectors.dataset(lambda x, y, t: turned(x, y)[:2], np.linspace(-1, 1, 50), np.linspace(*y, 48))
    axis = {0: "y=0", 90: "x = 0"}.get(turn, [(0, 0), (along.real, along.imag)])
    assert pm.estimate_viscosity(data, axis=axis).nu == pytest.approx(0.05, rel=1e-3)
    noisy = pm.estimate_viscosity(spoiled(data, 0.01, 0), axis=axis)
    assert abs(noisy.nu - 0.05) < 3 * noisy.std < 0.005
    exact = turned(*np.meshgrid(data.x, data.y))[2]
    assert (pm.estimate_pressure(data, 0.05, axis=axis)[0] - exact).std() < 0.005 * exact.std()


def test_a_decaying_flow_with_swirl_and_a_fluid_about_an_axis():
    def rings(x, y, t):
        """A Beltrami flow with nu = 0.02, whose pressure is −|u|²/2."""
        first, decay = scipy.special.j1(2 * y), np.exp(-0.1 * t)
        return decay * np.array(
            [2 * scipy.special.j0(2 * y) * np.sin(x), -first * np.cos(x), 5**0.5 * first * np.sin(x)]
        )

    grid = np.linspace(0, 5, 40), np.linspace(-2, 2, 40), 0.2 * np.arange(7)
    data = vectors.dataset(lambda *at: rings(*at)[:2], *grid).assign(
        w=vectors.dataset(lambda *at: rings(*at)[1:], *grid).v
    )
    assert pm.estimate_viscosity(data, axis="y=0").nu == pytest.approx(0.02, rel=2e-3)
    fluid = pm.estimate_viscosity(data, axis="y=0", fluid="power-law")
    assert fluid.parameters == pytest.approx({"K": 0.02, "n": 1}, rel=0.01)
    exact = -(data.u**2 + data.v**2 + data.w**2) / 2
    assert (pm.estimate_pressure(data, fluid.fluid, axis="y=0") - exact).std(("x", "y")).max() < 0.002 * exact.std()


def said(data, **options):
    with warnings.catch_warnings(record=True) as caught, pytest.raises(pm.UndeterminedError) as refusal:
        warnings.simplefilter("always")
        pm.estimate_viscosity(data, **options)
    return " ".join([*(str(item.message) for item in caught), str(refusal.value)])


@pytest.mark.parametrize("noise", [0, 0.03])
def test_mistakes_are_named(noise):
    steady, series = spoiled(vectors.kovasznay_grid(), noise, 0), spoiled(vectors.vortex_series(), noise, 0)
    for message, data in [
        ("v has the wrong sign", steady.assign(v=-steady.v)),
        ("v has the wrong sign", series.assign(v=-series.v)),
        ("components='v,u'", steady.assign(u=steady.v, v=steady.u)),
        ("components='v,u'", steady.rename(x="y", y="x")),
        ("components='v,-u'", steady.assign(u=-steady.v, v=steady.u)),
        ("different units", steady.assign_coords(y=10 * steady.y)),
        ("both u and v had the wrong sign", -steady),
        ("reverse order", series.isel(t=slice(None, None, -1)).assign_coords(t=series.t.values)),
        ("in place of 150", series.assign_coords(t=1000 * series.t)),
        ("in place of 0.075", series.assign_coords(t=series.t / 2)),
        ("lengths 1e+03 times", 1000 * series),
    ]:
        assert message in said(data), message


def test_a_missing_or_wrong_axis_is_named():
    data = vectors.dataset(
        lambda x, y, t: vectors.landau_jet(x, y - 0.2)[:2], np.linspace(1, 3, 40), np.linspace(-1, 1, 40)
    )
    for axis in (None, "y=0"):
        with pytest.warns(UserWarning, match=r"axis='y=0\.(2|1[789])"):
            pm.clean_piv(data, axis=axis)


def test_an_absurd_viscosity_points_at_the_units():
    data = vectors.kovasznay_grid()
    data = data.assign_coords(x=1000 * data.x, y=1000 * data.y)
    for name, unit in {"x": "m", "y": "m", "u": "m/s", "v": "m/s"}.items():
        data[name].attrs["units"] = unit
    with pytest.warns(UserWarning, match="No common fluid"):
        pm.estimate_viscosity(data)
