"""The part of the complex plane in which a flow's own scales say that it may be unstable."""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..forms.formulation import Formulation
from ..forms.strong import cell_integrals
from ..support.parallel import gathered, spread_of, top_speed


class Reach(NamedTuple):
    """The highest growth `rate`, which is also a typical size of an eigenvalue, and the highest `frequency`."""

    rate: float
    frequency: float


def _shear_rate(flow: Formulation) -> float:
    """Half of the dissipation takes place below it, so that a singular corner does not count."""
    gradient = flow.metric.grad(flow.u)
    squares, volumes = (
        gathered(flow.comm, cell_integrals(flow, f).dat.data_ro) for f in (fd.inner(gradient, gradient), 1)
    )
    order = np.argsort(squares / volumes)
    middle = order[np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2)]
    return math.sqrt(squares[middle] / volumes[middle])


def reach_of(flow: Formulation, wavenumber: float) -> Reach:
    """A shear layer's waves grow at up to a fifth of its shear rate, and swing at up to about half of it."""
    shear, u = _shear_rate(flow), flow.u.dat.data_ro
    diffusion = max(flow.viscosity_range(shear or 1.0)[0], 0) * (math.pi / flow.width) ** 2
    others = flow.buoyancy_frequency() + diffusion
    # A stream that carries a weak layer along raises its frequency, and so does a swirl.
    difference = max(spread_of(flow.comm, component) for component in u.T)
    sweep = min(max(top_speed(flow.comm, u) / (difference or math.inf), 1), 10) * max(
        abs(wavenumber) * flow.has_swirl, 1
    )
    return Reach(shear / 4 + others, shear * sweep + others)
