"""Channels, cavities, steps and cylinders."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

import pmpg_ufl as pm

from ..published import ARMALY, CAVITY, ERTURK
from ..quantities import Quantity, near
from . import cavities


def poiseuille(demo: SimpleNamespace) -> Iterator[Quantity]:
    error = max(demo.table.column("L2 error"))
    grids = demo.table.column("cells across")
    classical = max(pm.compare(*demo.channel(n), forces=[])["L2 error", "Taylor-Hood"] for n in grids)
    yield Quantity("Largest L2 error", error, 1e-13, "The paper", classical, max(error, classical) < 1e-11, digits=2)
    yield near("Drag on the floor", demo.table[16, "drag on the floor"], 3, "Exact", 1e-9)
    heights = np.linspace(0, 1, 11)
    demo.axes["B"].plot(heights, 6 * heights * (1 - heights), "ko", fillstyle="none", label="exact")
    demo.axes["B"].legend()


def cylinder(demo: SimpleNamespace) -> Iterator[Quantity]:
    source = "The FeatFlow benchmark"
    yield near("Peak drag coefficient", demo.forces.max_drag, 3.22739, source, 0.005)
    yield near("Peak lift coefficient", demo.forces.max_lift, 0.98658, source, 0.01)
    yield near("Strouhal number", demo.forces.strouhal, 0.30184, source, 0.005)


def cavity(demo: SimpleNamespace) -> Iterator[Quantity]:
    limits = {100: (0.01, 0.02), 400: (0.01, 0.02), 1000: (0.005, 0.005)}
    for (reynolds, both), axes in zip(demo.results.items(), demo.axes, strict=True):
        ours, classical = (cavities.differences(u, reynolds) for u in both.velocities.values())
        for name, value, other, limit in zip("uv", ours, classical, limits[reynolds], strict=True):
            title = f"Largest difference in {name} at Re = {reynolds}"
            yield Quantity(title, value, 0, CAVITY[reynolds][0], other, value < limit, digits=2)
        cavities.draw(reynolds, *axes[1:])


def gartling(demo: SimpleNamespace) -> Iterator[Quantity]:
    for name, published in zip(demo.table.columns[1:], (6.10, 4.85, 10.48), strict=True):
        ours, classical = demo.table["PMPG", name], demo.table["Taylor-Hood", name]
        yield near(name.capitalize(), ours, published, "Gartling (1990)", 0.01, taylor_hood=classical, both=True)


def step(demo: SimpleNamespace) -> Iterator[Quantity]:
    # Erturk's table has Re = 50, 100, 150 and 200 in the paper's terms, and a cubic through them gives the others.
    erturk = np.polynomial.Polynomial.fit(ERTURK[:, 0] / 2, ERTURK[:, 1], 3)
    for reynolds, classical, ours in demo.table.rows:
        source = "Erturk (2008)" if reynolds in (50, 100) else "A cubic through Erturk's values"
        title = f"Reattachment in step heights at Re = {reynolds}"
        yield near(title, ours, round(erturk(reynolds), 3), source, 0.02, taylor_hood=classical)
    weights, shear = demo.stress.weights, demo.stress.shear
    gap = 100 * np.sqrt(weights @ (demo.multipliers.shear - shear) ** 2 / (weights @ shear**2))
    yield Quantity(
        "Difference between the two skin frictions, in % of the L2 norm", gap, 0.5, "The paper", holds=gap < 1, digits=2
    )
    demo.axes["E"].plot(ERTURK[:3, 0] / 2, ERTURK[:3, 1], "ks", fillstyle="none", label="Erturk (2008), computed")
    demo.axes["E"].plot(ARMALY[:, 0] / 2, ARMALY[:, 1], "k^", label="Armaly et al. (1983), measured")
    demo.axes["E"].legend()


def open_cylinder(demo: SimpleNamespace) -> Iterator[Quantity]:
    steady, periodic = "Dennis and Chang (1970)", "Park, Kwon and Choi (1998)"
    published = (2.13, 2.045, steady), (1.57, 1.522, steady), (1.36, 1.33, periodic), (0.168, 0.165, periodic)
    *rows, lift = demo.table.rows
    for (name, ours, classical), (paper, unbounded, source) in zip(rows, published, strict=True):
        sources = f"The paper; without walls, {source} have {unbounded}"
        yield near(name[0].upper() + name[1:], ours, paper, sources, 0.02, taylor_hood=classical)
    yield Quantity("Amplitude of the lift", lift[1], 0.332, f"{periodic}, without walls", lift[2])
