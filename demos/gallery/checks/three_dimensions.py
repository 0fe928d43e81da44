"""Flows in three dimensions."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from ..published import BRACHET, WANG, WONG
from ..quantities import Quantity, near


def pipe(demo: SimpleNamespace) -> Iterator[Quantity]:
    yield near("Pressure drop", demo.drop, 32 * demo.nu * 7, "Exact", 0.005)
    yield near("Force on the wall", demo.drag, 8 * np.pi * demo.nu * 7, "Exact", 0.005)
    radii = np.linspace(0, 0.5, 11)
    demo.right.plot(radii, 2 - 8 * radii**2, "ko", fillstyle="none", label="exact")
    demo.right.legend()


def cube(demo: SimpleNamespace) -> Iterator[Quantity]:
    heights, source = WONG[:, 0], "Wong and Baker (2002)"
    for (reynolds, profile), published in zip(demo.profiles.items(), WONG.T[1:], strict=True):
        gap = abs(np.interp(heights, demo.heights, profile) - published).max()
        yield Quantity(f"Lowest u at Re = {reynolds}", profile.min(), published.min(), source, digits=4)
        yield Quantity(f"Largest difference in u at Re = {reynolds}", gap, 0, source, holds=gap < 0.02, digits=2)
        (circles,) = demo.right.plot(published, heights, "ko", fillstyle="none")
    circles.set_label(source)
    demo.right.legend()


def ethier_steinman(demo: SimpleNamespace) -> Iterator[Quantity]:
    yield Quantity("Order of the L2 error", demo.order, 3, "Theory", holds=demo.order > 2.8)
    _, ours, classical = demo.table.rows[-1]
    yield Quantity("L2 error on the finest mesh", ours, 0, "The exact flow", classical)


def taylor_green(demo: SimpleNamespace) -> Iterator[Quantity]:
    (t, rate, _), source = demo.runs[100], "Brachet et al. (1983)"
    gap = 100 * abs(np.interp(BRACHET[:, 0], t, rate) / BRACHET[:, 1] - 1).max()
    yield Quantity("Peak of the dissipation", rate.max(), BRACHET[:, 1].max(), source, digits=4)
    yield Quantity("Largest difference of the dissipation, in %", gap, 0, source, holds=gap < 3, digits=2)
    demo.right.plot(*BRACHET.T, "ko", fillstyle="none", label=source)
    if 1600 in demo.runs:
        (t, rate, _), source = demo.runs[1600], "Wang et al. (2013)"
        yield near("Peak of the dissipation at Re = 1600", rate.max(), 0.0128575, source, 0.15)
        yield near("Time of that peak", t[rate.argmax()], 8.97, source, 0.15)
        demo.right.plot(*WANG.T, "k^", fillstyle="none", label=source)
    demo.right.legend()


def cylinder_3d(demo: SimpleNamespace) -> Iterator[Quantity]:
    source, drop = "Braack and Richter (2006)", demo.front - demo.back
    yield near("Drag coefficient", demo.drag, 6.18533, source, 0.005)
    # The other two must lie in the intervals of Schäfer and Turek.
    yield Quantity("Lift coefficient", demo.lift, 0.009401, source, holds=0.008 < demo.lift < 0.010)
    yield Quantity(
        "Pressure drop", drop, 0.1710, "Later computations of the case", holds=0.165 < drop < 0.175, digits=4
    )
