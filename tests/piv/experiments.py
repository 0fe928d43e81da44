"""Seeded experiments with a known viscosity: varied flows, as a PIV system with varied faults would measure them.

The computed flows come from a spectral solver in a periodic box, which shares nothing with the package.
"""

from functools import cache

import numpy as np
import scipy.fft
import vectors
from scipy.ndimage import uniform_filter

STEP, SAVED = 0.04, 49


@cache
def box(seed, depth, friction=0.0, taylor_green=False):
    """ν, the wavenumbers, and the spectra over time of decaying eddies. `depth` is the share that varies along z."""
    rng = np.random.default_rng(seed)
    shape = (16, 40, 40) if depth else (1, 64, 64)
    nu, peak = np.exp(rng.uniform(np.log(0.012 if depth else 0.004), np.log(0.08))), rng.uniform(1.5, 3.5)
    k = np.array(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")[::-1])[..., : shape[2] // 2 + 1]
    k2, axes = (k**2).sum(axis=0), (1, 2, 3)
    kept = np.all([abs(part) < n / 3 for part, n in zip(k, shape[::-1], strict=True)], axis=0)

    def solenoidal(field):
        return kept * (field - k * (k * field).sum(axis=0) / np.maximum(k2, 1))

    def physical(field):
        return scipy.fft.irfftn(field, shape, axes, norm="forward")

    def rate(field):
        lamb = np.cross(physical(field), physical(1j * np.cross(k, field, axis=0)), axis=0)
        return solenoidal(scipy.fft.rfftn(lamb, axes=axes, norm="forward")) - (nu * k2 + friction) * field

    start = solenoidal(scipy.fft.rfftn(rng.standard_normal((3, *shape)), axes=axes)) * k2 * np.exp(-k2 / peak**2)
    flat = start * (k[2] == 0) * np.reshape([1, 1, 0], (3, 1, 1, 1))
    u = 0.6 * sum(share * part / physical(part).std() for share, part in ((1, flat), (depth, start - flat)) if share)
    u, spectra = u / np.hypot(1, depth), []
    if taylor_green:
        # It starts without any divergence in the planes, although a third of its friction acts across them.
        z, y, x = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in shape), indexing="ij")
        u = np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), 0 * x]) * np.cos(z) * rng.choice([1, 2])
        u = scipy.fft.rfftn(u, axes=axes, norm="forward")
    for _ in range(SAVED + 8):
        for step in (STEP,) if depth else (STEP / 2,) * 2:
            first = rate(u)
            second = rate(u + step / 2 * first)
            third = rate(u + step / 2 * second)
            u = u + step / 6 * (first + 2 * second + 2 * third + rate(u + step * third))
        spectra.append(u)
    return nu, k, np.array(spectra[8:])


def cut(run, x, y, z, frames, window=0.0, stream=0.0):
    """The plane z of a run, carried along x by a stream and averaged over a square window."""
    _, (kx, ky, kz), spectra = run
    plane = (spectra[frames, :2] * np.exp(1j * kz * z)).sum(axis=2) * (2 - (kx[0] == 0))
    plane *= np.sinc(kx[0] * window / (2 * np.pi)) * np.sinc(ky[0] * window / (2 * np.pi))
    plane *= np.exp(-1j * kx[0] * stream * STEP * frames[:, None, None, None])
    u, v = (np.exp(1j * np.outer(y, ky[0, :, 0])) @ plane @ np.exp(1j * np.outer(kx[0, 0], x))).real.swapaxes(0, 1)
    return vectors.dataset(lambda *_: (u + stream, v), x, y, STEP * frames)


def _computed(rng, run, counts, frames, overlap):
    size = rng.uniform(2.5, 2 * np.pi) / max(counts)
    skip = min(rng.choice([1, 2, 4, 8]), (SAVED - 1) // max(frames - 1, 1))
    x, y = (rng.uniform(0, 6) + size * np.arange(count) for count in counts)
    stream = rng.choice([0, 0, 1.5])
    return run[0], cut(run, x, y, rng.uniform(0, 6), skip * np.arange(frames), overlap * size, stream)


def _exact(rng, kind, counts, frames, overlap):
    nu, length, dt = (
        np.exp(rng.uniform(np.log(0.004), np.log(0.06))),
        rng.uniform(1, 2),
        rng.choice([0.002, 0.03, 0.1, 0.3]),
    )
    core, stream, tilt = rng.uniform(0.06, 0.3), rng.choice([0, 0.3]), rng.choice([0.03, 0.1, 0.4])

    def vortex(x, y, square):
        spin = core * (1 - np.exp(-(x * x + y * y) / square)) / (x * x + y * y)
        return -spin * y, spin * x

    def kovasznay(x, y, t):
        decay = 0.5 / nu - np.sqrt(0.25 / nu**2 + 4 * np.pi**2)
        return 1 - np.exp(decay * x) * np.cos(2 * np.pi * y), decay / (2 * np.pi) * np.exp(decay * x) * np.sin(
            2 * np.pi * y
        )

    def oseen(x, y, t):
        u, v = vortex(x - stream * (t - t.mean()), y, core**2 + 4 * nu * t)
        return u + stream, v

    def burgers(x, y, t):
        u, v = vortex(x, y, core**2)
        return u - 2 * nu / core**2 * x, v - 2 * nu / core**2 * y

    def oblique(x, y, t):
        u, v = oseen(x * np.cos(tilt), y, t)
        return u * np.cos(tilt), v

    def beltrami(x, y, t):
        """Two helical waves of one length, which make an exact flow. Both leave the plane."""
        angles, total = ((0.3, tilt), (1.9, -2 * tilt)), 0
        for turn, rise in angles:
            along = np.array([np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)])
            first, phase = np.array([-np.sin(turn), np.cos(turn), 0]), 6 * (along[0] * x + along[1] * y)
            total = (
                total
                + np.multiply.outer(first, np.cos(phase))
                - np.multiply.outer(np.cross(along, first), np.sin(phase))
            )
        return total[:2] * np.exp(-36 * nu * t)

    flow, size = locals()[kind], length / max(counts)
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def averaged(x, y, t):
        shifts = [
            (a * b / 4, overlap * size / 2 * np.array([s, r]))
            for s, a in zip(nodes, weights, strict=True)
            for r, b in zip(nodes, weights, strict=True)
        ]
        return sum(weight * np.array(flow(x + shift[0], y + shift[1], t)) for weight, shift in shifts)

    x, y = (size * (np.arange(count) - count / 2 + rng.uniform(0.1, 0.9)) for count in counts)
    return nu, vectors.dataset(averaged, x, y, dt * np.arange(frames))


KINDS = ["eddies", "3D", "kovasznay", "eddies", "3D", "oseen", "eddies", "3D", "friction", "other"]
KINDS += [*KINDS[:-2], "taylor-green", "other"]


def experiment(seed):
    """What it is, the true viscosity, the data, and the options of the estimate."""
    rng, kind = np.random.default_rng([7, seed]), KINDS[seed % len(KINDS)]
    counts, frames = (
        rng.integers(24, 65, 2),
        rng.choice([1, 2, 3, 5, 9, 13, 25], p=[0.08, 0.07, 0.1, 0.15, 0.2, 0.2, 0.2]),
    )
    window, noise = rng.choice([0, 0, 2, 4]), rng.choice([0, 0.001, 0.003, 0.01, 0.02, 0.05])
    if kind == "3D":
        depth = [0.01, 0.03, 0.1, 0.3, 1][(run := seed // 100 * 10 + rng.integers(10)) % 5]
        kind, (nu, data) = f"3D, {depth:g}", _computed(rng, box(run, depth), counts, frames, window)
    elif kind in ("eddies", "friction"):
        run = box(seed // 3, 0, rng.choice([0.03, 0.3]) if kind == "friction" else 0.0)
        nu, data = _computed(rng, run, counts, frames, window)
    elif kind == "taylor-green":
        nu, data = _computed(rng, box(seed // 50, 1, 0.0, True), counts, frames, window)
    else:
        kind = rng.choice(["burgers", "oblique", "beltrami"]) if kind == "other" else kind
        nu, data = _exact(rng, kind, counts, frames, window)
    speed = float(np.sqrt((data.u**2 + data.v**2).mean()))
    for part in (data.u.values, data.v.values):
        draw = uniform_filter(rng.standard_normal(part.shape), (1, window or 1, window or 1), mode="wrap")
        part += noise * speed * draw / draw.std()
    data = vectors.spoiled(data, 0, seed, rng.choice([0, 0.03, 0.1]), rng.choice([0, 0.01, 0.05]))
    stated = {"interrogation_window": f"{100 - 100 / window}%"} if window and rng.random() < 0.6 else {}
    return f"{kind}: {frames} of {counts}, noise {noise}, window {window}", nu, data, stated
