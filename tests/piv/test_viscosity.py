import warnings

import firedrake as fd
import flows
import numpy as np
import pytest
import vectors
from piv.experiments import box, cut, experiment
from vectors import spoiled

import pmpg_ufl as pm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXIS = np.linspace(1, 2, 31)


def ratios(data, nu, draws, **noise):
    results = [pm.estimate_viscosity(spoiled(data, seed=seed, **noise)) for seed in range(draws)]
    values, stds = np.array([(result.nu, result.std) for result in results]).T / nu
    return values, (abs(values - 1) < 2 * stds).sum()


@pytest.mark.parametrize("name", vectors.SAMPLES)
def test_published_flows_clean_and_with_gaps_and_outliers(name):
    data = vectors.sample(name)
    assert pm.estimate_viscosity(data).nu == pytest.approx(0.01, rel=0.005)
    for noise in (0, 0.01):
        result = pm.estimate_viscosity(spoiled(data, noise, 0, missing=0.1, outliers=0.01))
        assert result.nu == pytest.approx(0.01, rel=0.03)
        assert result.outliers == pytest.approx(0.01 * data.u.size, rel=0.4)


@pytest.mark.parametrize(
    "name", ["base", pytest.param("wake", marks=pytest.mark.slow), pytest.param("cavity", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("noise", "correlation", "bias"), [(0.01, 0, 0.01), (0.05, 0, 0.03), (0.02, 1.5, 0.03)])
def test_published_flows_with_noise(name, noise, correlation, bias):
    values, covered = ratios(vectors.sample(name), 0.01, 20, noise=noise, correlation=correlation)
    print(f"{name}, {noise}, {correlation}: {values.mean():.4f} ± {values.std():.4f}, covered {covered}")
    assert values.mean() == pytest.approx(1, abs=bias) and covered >= 17


def test_an_exact_flow_with_noise():
    values, covered = ratios(vectors.kovasznay_grid(), 1 / 40, 20, noise=0.05)
    assert values.mean() == pytest.approx(1, abs=0.02) and covered >= 17


def awkward(kind):
    rng, even = np.random.default_rng(1), np.linspace(0, 1, 44)
    if kind == "scattered":
        return vectors.scattered(vectors.kovasznay, rng.uniform(-0.5, 1, 3000), rng.uniform(-0.5, 0.7, 3000))
    if kind == "stretched":
        return vectors.dataset(vectors.kovasznay, 1.5 * even**1.6 - 0.5, 0.6 * np.cos(np.pi * even))
    if kind == "even":
        return vectors.kovasznay_grid(26, 18)
    if kind == "transposed":
        return vectors.kovasznay_grid().isel(t=0).transpose("x", "y")
    data = vectors.kovasznay_grid(61, 51)
    return data.where(np.hypot(data.x - 0.4, data.y) > 0.15, 0 if kind == "zeros" else np.nan)


@pytest.mark.parametrize("kind", ["scattered", "stretched", "even", "transposed", "hole", "zeros"])
def test_awkward_points(kind):
    assert pm.estimate_viscosity(awkward(kind)).nu == pytest.approx(1 / 40, rel=0.002)


@pytest.mark.parametrize(("frames", "window"), [(2, None), (3, None), (15, None), (15, 1), (15, 15)])
def test_series_of_any_length(frames, window):
    result = pm.estimate_viscosity(vectors.vortex_series(frames, dt=0.05), window=window)
    assert result.nu == pytest.approx(0.05, rel=0.002) and result.window == (window or result.window)


def test_uneven_times_and_an_empty_frame():
    data = vectors.vortex_series(16).drop_isel(t=[3, 9])
    data.u[6] = np.nan
    with pytest.warns(UserWarning, match="1 of the 14 frames"):
        assert pm.estimate_viscosity(data).nu == pytest.approx(0.05, rel=0.002)


def test_units_carry_through():
    data = vectors.vortex_series()
    data = data.assign_coords(t=1000 * data.t)
    for name, unit in {"x": "mm", "y": "mm", "u": "mm/s", "v": "mm/s", "t": "ms"}.items():
        data[name].attrs["units"] = unit
    result = pm.estimate_viscosity(data)
    assert (result.nu, result.units) == (pytest.approx(0.05e-6, rel=1e-3), "m²/s")


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "flow",
    [
        lambda x, y, t: (1, 0.5),
        lambda x, y, t: (-y, x),
        lambda x, y, t: ((y - 1) * (2 - y) + 1e-9, 0),
        lambda x, y, t: (1 - (x * x - y * y) / (x * x + y * y) ** 2, -2 * x * y / (x * x + y * y) ** 2),
        lambda x, y, t: np.random.default_rng(0).standard_normal((2, *x.shape)),
    ],
    ids=["uniform", "rotation", "poiseuille", "potential", "noise"],
)
def test_flows_that_hold_no_viscosity_are_refused(flow, noise):
    for times, method in (([0.0], "weak"), (np.arange(9.0), "weak"), ([0.0], "paper")):
        with warnings.catch_warnings(), pytest.raises(pm.InputError, match="cannot determine the viscosity"):
            warnings.simplefilter("ignore")
            pm.estimate_viscosity(spoiled(vectors.dataset(flow, AXIS, AXIS, times), noise, 3), method=method)


def warned(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            pm.estimate_viscosity(data, **options)
        except pm.InputError as error:
            assert "cannot determine" in str(error)
    return " ".join(str(item.message) for item in caught)


def test_warnings():
    data = vectors.kovasznay_grid()
    assert "not planar" in warned(data.assign(u=data.u + 0.2 * data.x))
    assert "not planar" in warned(spoiled(data.assign(v=data.v + 0.1 * np.sin(4 * data.y)), 0.01, 0))
    assert "not planar" in warned(data.assign(w=0.5 * data.u))
    assert "not resolved" in warned(vectors.dataset(vectors.kovasznay, np.linspace(-0.5, 1, 20), np.linspace(0, 6, 24)))
    assert "not resolved" in warned(vectors.vortex_series(6, dt=3.5))
    assert "does not look steady" in warned(vectors.vortex_series(1))
    assert "does not look steady" in warned(spoiled(vectors.vortex_series(1), 0.01, 0))


@pytest.mark.parametrize(
    ("name", "law", "expected"),
    [
        ("power-law", lambda rate: 0.05 * rate**-0.4, {"K": 0.05, "n": 0.6}),
        ("power-law", lambda rate: 0.01 * rate**0.4, {"K": 0.01, "n": 1.4}),
        ("carreau", lambda rate: 0.05 * (1 + (0.5 * rate) ** 2) ** -0.3, {"nu_0": 0.05, "time": 0.5, "n": 0.4}),
    ],
)
@pytest.mark.slow
def test_fluid_parameters(name, law, expected):
    data, force = vectors.manufactured(lambda x, y, rate: law(rate), 81)
    result = pm.estimate_viscosity(spoiled(data, 0.01, 0), fluid=name, body_force=force)
    print(result)
    assert result.parameters == pytest.approx(expected, rel=0.05)
    assert all(abs(result.parameters[key] - value) < 4 * result.parameter_std[key] for key, value in expected.items())
    exact = np.sin(2 * data.x.values) * data.y.values[:, None]
    assert (pm.estimate_pressure(data, result.fluid, body_force=force)[0] - exact).std() < 0.02 * exact.std()


def test_a_fluid_of_ones_own_with_one_parameter_held():
    data, force = vectors.manufactured(lambda x, y, rate: 0.02 + 0.004 * rate, 41)
    fluid = pm.Fluid(lambda rate, a, b: a * rate**2 / 2 + b * rate**3 / 3, a=0.02, b=0.001)
    result = pm.estimate_viscosity(data, fluid=fluid, parameters=["b"], body_force=force)
    assert result.parameters == pytest.approx({"b": 0.004}, rel=0.005) and float(fluid.b) == 0.001


def test_a_viscosity_field():
    def law(x, y, rate=None):
        return 0.02 * (1 + 0.6 * x + 0.3 * np.sin(3 * y))

    data, force = vectors.manufactured(law)
    result = pm.estimate_viscosity(spoiled(data, 0.01, 0), field=True, body_force=force)
    error = result.field / law(data.x, data.y) - 1
    print(float(np.sqrt((error**2).mean())), float(abs(error).max()), result)
    assert np.sqrt((error**2).mean()) < 0.05
    assert (abs(error) * result.field < 2 * result.field_std).mean() > 0.85


def scores(seeds):
    """The error of each result in its std, and how many refusals gave a bound under the truth."""
    found, wrong = [], 0
    for _, nu, data, options in map(experiment, seeds):
        try:
            with warnings.catch_warnings(action="ignore"):
                result = pm.estimate_viscosity(data, **options)
            found.append(abs(result.nu - nu) / result.std)
        except pm.UndeterminedError as error:
            wrong += error.bound < nu
    print(len(found), np.mean(np.less(found, 2)), np.median(found), max(found), wrong)
    return np.array(found), wrong


@pytest.mark.slow
@pytest.mark.parametrize(("count", "median"), [(20, 0.15), (400, 0.3)])
def test_the_error_bar_covers_varied_experiments(count, median):
    errors, wrong_bounds = scores(range(count))
    assert (errors < 2).mean() >= 0.9 and errors.max() < 5 and not wrong_bounds
    # Neither refusals nor wide bars are a way out.
    assert len(errors) > 0.6 * count and np.median(errors) > median


@pytest.mark.parametrize(("spacings", "stated"), [(2, "50%"), (3, 3 * 0.08)])
def test_a_stated_interrogation_window_is_corrected_for(spacings, stated):
    run, axis = box(3, 0), 0.08 * np.arange(56)
    data = cut(run, axis, axis, 0, np.arange(9), 0.08 * spacings)
    with warnings.catch_warnings(action="ignore"):
        plain = pm.estimate_viscosity(data)
    corrected = pm.estimate_viscosity(data, interrogation_window=stated)
    print(plain.nu / run[0], plain.std / run[0], corrected.nu / run[0], corrected.std / run[0])
    assert abs(plain.nu - run[0]) < 2 * plain.std and abs(corrected.nu - run[0]) < 2 * corrected.std
    assert corrected.std < plain.std / 3 and corrected.misfit <= plain.misfit / 3
    assert np.linalg.norm(list(plain.budget.values())) == pytest.approx(plain.std)


def test_a_small_core_in_still_water():
    axis = 1e-3 * (np.arange(80) - 39.2)
    result = pm.estimate_viscosity(vectors.dataset(vectors.oseen(0.003, 1e-6), axis, axis, 0.05 * np.arange(7)))
    assert result.nu == pytest.approx(1e-6, rel=0.005) and not result.dropped.any()


@pytest.mark.parametrize("frames", [2, 3, 5])
def test_frames_in_quick_succession_are_taken_as_steady(frames):
    grid = vectors.kovasznay_grid()
    result = pm.estimate_viscosity(
        spoiled(vectors.dataset(vectors.kovasznay, grid.x.values, grid.y.values, 0.002 * np.arange(frames)), 0.01, 0)
    )
    assert result.steady and abs(result.nu - 1 / 40) < 3 * result.std < 0.02 / 40


@pytest.mark.parametrize(
    ("name", "crop", "options"),
    [("ring", {}, {}), ("ring", {}, {"axis": "y=0.059"}), ("cylinder_crop", {"x": slice(0, 0.04)}, {})],
)
def test_real_experiments_give_a_bound_and_no_number(name, crop, options):
    data = pm.read_piv(flows.sample(f"experiments/davis_{name}.npz"), units=("m", "m/s")).sel(crop)
    with (
        pytest.warns(UserWarning, match="sources in the plane|balance is off"),
        pytest.raises(pm.UndeterminedError, match="nu <") as info,
    ):
        pm.estimate_viscosity(data, **options)
    assert 1e-6 < info.value.bound < 1e-3 and info.value.dropped.mean() < 1e-3


def test_the_papers_method():
    data = vectors.kovasznay_grid(62, 41)
    assert pm.estimate_viscosity(data, method="paper").nu == pytest.approx(1 / 40, rel=0.005)
    series = vectors.vortex_series(9, dt=0.05)
    assert pm.estimate_viscosity(series, method="paper", window=7, degree=4).nu == pytest.approx(0.05, rel=0.01)
    with pytest.warns(UserWarning, match="towards zero"):
        assert pm.estimate_viscosity(spoiled(data, 0.01, 0), method="paper").nu < 0.5 / 40


def test_bad_arguments():
    data = vectors.kovasznay_grid()
    for message, given, options in [
        ("xarray.Dataset", np.zeros((9, 9)), {}),
        ("no column for v", data.drop_vars("v"), {}),
        ("too few vectors", data.isel(x=slice(5)), {}),
        ("no time step", vectors.vortex_series(3).drop_vars("t"), {}),
        ("must increase", vectors.vortex_series(3).isel(t=[1, 0, 2]), {}),
        ("longer than", data, {"window": 3}),
        ("method must be", data, {"method": "best"}),
        ("fluid must be", data, {"fluid": "honey"}),
        ("whole grid", spoiled(data, 0, 0, missing=0.02), {"method": "paper"}),
        ("body_force must", data, {"body_force": lambda x: x}),
        ("axis must be", data, {"axis": "z=0"}),
        ("axis must be", data, {"axis": [(0, 0), (0, 0)]}),
        ("far outside", data, {"axis": "y=500"}),
        ("does not suit", data, {"interrogation_window": 32}),
        ("overlap must", data, {"interrogation_window": "100%"}),
        ("takes no axis", data, {"axis": "y=0", "method": "paper"}),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.estimate_viscosity(given, **options)
    with pytest.raises(pm.InputError, match="give nu"):
        pm.estimate_pressure(vectors.dataset(lambda x, y, t: (-y, x), AXIS, AXIS))


@pytest.mark.slow
def test_every_rank_gets_the_same_estimate():
    code = "import vectors\nresult = pm.estimate_viscosity(vectors.kovasznay_grid(), method='paper').nu"
    assert flows.in_new_process(code, 2) == pytest.approx(1 / 40, rel=0.01)


@pytest.mark.parametrize("kind", ["power-law", "field"])
@pytest.mark.slow
def test_a_computed_cavity_needs_no_body_force(kind):
    V, u = flows.velocity(mesh := flows.square(16), 3)
    x, axis = fd.SpatialCoordinate(mesh)[0], np.linspace(0.02, 0.98, 81)
    nu = pm.PowerLaw(0.01, 0.7) if kind == "power-law" else 0.006 * (1 + x)
    flows.steady(pm.FlowProblem(u, nu, [fd.DirichletBC(V, (4 * x * (1 - x), 0), 4), fd.DirichletBC(V, 0, (1, 2, 3))]))
    data = spoiled(
        vectors.dataset(lambda x, y, t: np.moveaxis(pm.probe(u, np.stack([x, y], -1)), -1, 0), axis, axis), 0.01, 0
    )
    if kind == "field":
        error = pm.estimate_viscosity(data, field=True).field / (0.006 * (1 + data.x)) - 1
        assert np.sqrt((error**2).mean()) < 0.05
    else:
        assert pm.estimate_viscosity(data, fluid=kind).parameters == pytest.approx({"K": 0.01, "n": 0.7}, rel=0.05)
