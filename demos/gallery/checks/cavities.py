"""The published centrelines of the lid-driven cavity, which several demos are compared with."""

import numpy as np
from firedrake import Function
from matplotlib.axes import Axes

import pmpg_ufl as pm

from ..published import CAVITY


def differences(u: Function, reynolds: int) -> tuple[float, float]:
    """The largest differences of u on the vertical centreline, and of v on the horizontal one."""
    _, heights, published_u, stations, published_v = CAVITY[reynolds]
    across, up = pm.probe(u, [(0.5, y) for y in heights])[:, 0], pm.probe(u, [(x, 0.5) for x in stations])[:, 1]
    return np.nanmax(abs(across - published_u)), np.nanmax(abs(up - published_v))


def draw(reynolds: int, vertical: Axes, horizontal: Axes) -> None:
    source, heights, published_u, stations, published_v = CAVITY[reynolds]
    vertical.plot(heights, published_u, "ko", fillstyle="none", label=source)
    horizontal.plot(stations, published_v, "ko", fillstyle="none")
    vertical.legend()
