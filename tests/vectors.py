"""Velocity fields as a PIV system would give them."""

import flows
import numpy as np
import xarray as xr

import pmpg_ufl as pm

SAMPLES = {
    "wake": "nek5000_cylinder_wake_re100.npz",
    "base": "nek5000_cylinder_base_flow_re100.csv",
    "cavity": "comsol_cavity_re100.dat",
}


def sample(name):
    return pm.read_piv(flows.sample("flows") / SAMPLES[name])


def dataset(flow, x, y, t=(0.0,)):
    """`flow(x, y, t)` on a grid."""
    T, Y, X = np.meshgrid(t, y, x, indexing="ij")
    u, v = (part + 0 * X for part in flow(X, Y, T))
    return xr.Dataset({"u": (("t", "y", "x"), u), "v": (("t", "y", "x"), v)}, {"t": np.array(t), "y": y, "x": x})


def scattered(flow, x, y, t=(0.0,)):
    u, v = (part + 0 * x + 0 * np.array(t)[:, None] for part in flow(x, y, np.array(t)[:, None]))
    return xr.Dataset(
        {"u": (("t", "point"), u), "v": (("t", "point"), v)}, {"t": np.array(t), "x": ("point", x), "y": ("point", y)}
    )


def kovasznay(x, y, t):
    """nu = 1/40."""
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)
    return 1 - np.exp(rate * x) * np.cos(2 * np.pi * y), rate / (2 * np.pi) * np.exp(rate * x) * np.sin(2 * np.pi * y)


def kovasznay_grid(nx=41, ny=31):
    return dataset(kovasznay, np.linspace(-0.5, 1, nx), np.linspace(-0.5, 0.7, ny))


def vortices(x, y, t):
    """Taylor and Green's, drifting with a stream; nu = 0.05."""
    x, y, decay = x - 0.6 * t, y - 0.2 * t, np.exp(-0.1 * t)
    return 0.6 + decay * np.sin(x) * np.cos(y), 0.2 - decay * np.cos(x) * np.sin(y)


def oseen(core, nu, strength=1e-4):
    def flow(x, y, t):
        spin = strength * -np.expm1(-(x * x + y * y) / (core**2 + 4 * nu * t)) / (x * x + y * y)
        return -spin * y, spin * x

    return flow


def vortex_series(frames=15, n=32, dt=0.15):
    return dataset(vortices, np.linspace(0, 6, n), np.linspace(0, 5, n - 2), dt * np.arange(frames))


def spoiled(data, noise, seed, missing=0.0, outliers=0.0, correlation=0.0):
    """With noise as a share of the rms speed, correlated over so many points, with gaps and with wild vectors."""
    from scipy.ndimage import gaussian_filter

    rng, speed = np.random.default_rng(seed), float(np.sqrt((data.u**2 + data.v**2).mean()))
    data, chance = data.copy(deep=True), rng.random(data.u.shape)
    for part in (data.u.values, data.v.values):
        draw = rng.standard_normal(part.shape)
        if correlation:
            draw = gaussian_filter(draw, (0, correlation, correlation), mode="wrap")
        part += noise * speed * draw / draw.std()
        part[chance < outliers] = 3 * speed * rng.uniform(-1, 1, (chance < outliers).sum())
        part[chance > 1 - missing] = np.nan
    return data


def _slope(f, axis, h=1e-3):
    step = h * np.eye(2)[axis]
    return lambda x, y: (f(x + step[0], y + step[1]) - f(x - step[0], y - step[1])) / (2 * h)


def manufactured(viscosity, n=61):
    """A steady flow on the unit square, and the body force that drives it with `viscosity(x, y, rate)`.

    Its pressure is sin(2x) y. All derivatives are finite differences, which share nothing with the package.
    """

    def psi(x, y):
        return np.sin(np.pi * x) * np.sin(np.pi * y) / np.pi + 0.05 * np.sin(7 * x + 1) * np.cos(5 * y) + 0.2 * y**2

    velocity = [_slope(psi, 1), lambda x, y: -_slope(psi, 0)(x, y)]

    def gradient(x, y):
        return np.array([[_slope(part, axis)(x, y) for axis in range(2)] for part in velocity])

    def stress(x, y):
        strain = gradient(x, y) + gradient(x, y).swapaxes(0, 1)
        return viscosity(x, y, np.sqrt((strain**2).sum(axis=(0, 1)) / 2)) * strain

    def force(x, y, t):
        inertia = sum(gradient(x, y)[:, j] * velocity[j](x, y) for j in range(2))
        friction = sum(_slope(stress, j)(x, y)[:, j] for j in range(2))
        return inertia - friction + np.array([2 * np.cos(2 * x) * y, np.sin(2 * x)])

    axis = np.linspace(0, 1, n)
    return dataset(lambda x, y, t: [part(x, y) for part in velocity], axis, axis), force


def landau_jet(s, r, nu=0.05, a=1.05):
    """The axial and radial velocity and the pressure of the exact jet from a point force at the origin."""
    radius = np.hypot(s, r)
    cos, sin = s / radius, r / radius
    outward, polar = 2 * nu / radius * ((a * a - 1) / (a - cos) ** 2 - 1), -2 * nu / radius * sin / (a - cos)
    return (
        outward * cos - polar * sin,
        outward * sin + polar * cos,
        4 * nu**2 * (a * cos - 1) / (radius * (a - cos)) ** 2,
    )


def wake():
    """Forty frames behind a cylinder at a Reynolds number of 100, with the solver's force on it."""
    stepper, (x, y) = (
        pm.TimeStepper(flows.dfg(0.016, 3, 1.0)),
        (np.linspace(0.04, 0.6, 113), np.linspace(0.01, 0.4, 79)),
    )
    points = np.stack(np.meshgrid(x, y), axis=-1)
    outside, t = np.linalg.norm(points - 0.2, axis=-1) > 0.0501, 4 + 0.01 * np.arange(40)
    probe, values, forces = pm.Probe(stepper.problem.mesh, points[outside]), np.full((40, 79, 113, 2), np.nan), []
    for frame, now in zip(values, t, strict=True):
        stepper.run(now)
        frame[outside] = probe(stepper.problem.u)
        forces.append(stepper.force("cylinder"))
    return dataset(lambda *_: np.moveaxis(values, -1, 0), x, y, t), np.array(forces)
