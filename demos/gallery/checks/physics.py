"""Fluids, heat, swirl, outlets and high Reynolds numbers."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp

import pmpg_ufl as pm

from ..published import CAVITY
from ..quantities import Quantity, near
from . import cavities


def fluids(demo: SimpleNamespace) -> Iterator[Quantity]:
    rate, y = np.r_[0, np.geomspace(1e-9, 20, 20000)], np.linspace(0, 1, 2001)
    stresses = {
        "power law, n = 0.5": 0.5 * rate**0.5,
        "power law, n = 1.6": 0.5 * rate**1.6,
        "Carreau": rate * (0.05 + 0.95 * (1 + 9 * rate**2) ** -0.35),
        "Bingham": 0.3 * rate + 0.4 * (rate > 0),
        "Eyring": 0.2 * np.sinh(rate),
    }
    for name, stress in stresses.items():
        # Under a unit force the shear stress is 1 − y.
        exact = cumulative_trapezoid(np.interp(1 - y, stress, rate), y, initial=0)
        profile = pm.probe(demo.velocities[name], np.column_stack([0.5 + 0 * y, y]))[:, 0]
        error = 100 * abs(profile - exact).max() / exact.max()
        holds = error < (1 if name == "Bingham" else 0.1)
        yield Quantity(f"Largest error in %: {name}", error, 0, "The exact profile", holds=holds, digits=1)
        (dots,) = demo.ax.plot(y[::200], exact[::200], "k.")
    dots.set_label("exact")
    demo.ax.legend()


def heated_cavity(demo: SimpleNamespace) -> Iterator[Quantity]:
    for (rayleigh, classical, ours), value in zip(demo.table.rows, (1.118, 2.243, 4.519, 8.825, 16.523), strict=True):
        source = "de Vahl Davis (1983)" if rayleigh < 1e6 else "Le Quéré (1991)"
        title = f"Nusselt number at Ra = {rayleigh:,.0f}"
        yield near(title, ours, value, source, 0.002, taylor_hood=classical, both=True)


def rayleigh_benard(demo: SimpleNamespace) -> Iterator[Quantity]:
    yield near("Rayleigh number of the onset", demo.onset, 1707.76, "Chandrasekhar (1961)", 1e-3)
    for (rayleigh, ours), published in zip(demo.table.rows, (1.475, 2.116, 2.661), strict=True):
        yield near(f"Nusselt number at Ra = {rayleigh:,}", ours, published, "Clever and Busse (1974)", 5e-3)


def vortex_breakdown(demo: SimpleNamespace) -> Iterator[Quantity]:
    names = "Start of the first", "End of the first", "Start of the second", "End of the second"
    computed, measured = (0.420, 0.775, 0.955, 1.117), (0.42, 0.74, 1.04, 1.18)
    for name, ours, reference, experiment in zip(names, demo.ends, computed, measured, strict=True):
        source = f"Nek5000's example; Escudier measured {experiment}"
        yield near(f"{name} bubble, in radii", round(ours, 3), reference, source, absolute=0.02)


def bifurcation(demo: SimpleNamespace) -> Iterator[Quantity]:
    (R, C, R_d), times = np.array(list(demo.circuits.values())).T, demo.history.t

    def junction(time: float | np.ndarray, charges: np.ndarray) -> np.ndarray:
        return (np.interp(time, times, demo.inflow) + (1 / R) @ charges) / (1 / R).sum()

    def charging(time: float, charges: np.ndarray) -> np.ndarray:
        return ((junction(time, charges) - charges) / R - charges / R_d) / C

    charges = solve_ivp(charging, (0, 2 * demo.period), [demo.start] * 2, t_eval=times, max_step=0.005).y
    lumped, last, source = junction(times, charges), times > demo.period, "The circuits alone"
    yield near("Highest pressure in mmHg", demo.last_beat.max(), lumped[last].max() / demo.mmHg, source, 0.01)
    yield near("Lowest pressure in mmHg", demo.last_beat.min(), lumped[last].min() / demo.mmHg, source, 0.01)
    rates = demo.inflow, demo.history["upper_flow_rate"], (lumped - charges[0]) / R[0]
    whole, ours, circuit = (np.trapezoid(rate[last], times[last]) for rate in rates)
    yield near("Share of the upper branch", ours / whole, circuit / whole, source, 0.01)
    demo.axes["pressure"].plot(times, lumped / demo.mmHg, "--", label="the circuits alone")
    demo.axes["pressure"].set_ylim(70, 135)
    demo.axes["pressure"].legend(loc="upper right", ncols=2)


def high_reynolds(demo: SimpleNamespace) -> Iterator[Quantity]:
    gap = max(cavities.differences(demo.cavity, 5000))
    yield Quantity(
        "Largest difference on the cavity's centrelines", gap, 0, CAVITY[5000][0], holds=gap < 0.03, digits=2
    )
    for name, energy, gain in demo.table.rows:
        title = f"Share of the shear layer's energy that is left at t = 3, with {name}"
        yield Quantity(title, energy, "Under 1", "Viscosity only removes energy", holds=gain <= 0)
