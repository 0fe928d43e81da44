"""Runge–Kutta steps of w_t + c·∇w = 0, with a lumped mass.

No boundary condition acts here: at an inlet, the cell's own polynomial stands for the fluid to come.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from scipy.linalg.blas import daxpy

from ..forms import terms
from ..forms.formulation import Formulation
from ..kernels.assembly import Assembly
from ..support.internals import writer


class Advection:
    def __init__(self, flow: Formulation) -> None:
        advected, wind = fd.Function(flow.space), fd.Function(flow.space)
        self._set_advected, self.set_wind = writer(advected), writer(wind)
        # The nodal rule is cheaper, but its aliasing spoils the accuracy that a higher degree is chosen for.
        rule = flow.nodal_dx if flow.degree == 2 else flow.dx
        self.assembly = Assembly(fd.dot(terms.convection(advected, wind), fd.TestFunction(flow.space)) * rule)
        self._inverse_mass = -1 / flow.node_masses(flow.nodal_dx)

    def slope(self, w: np.ndarray) -> np.ndarray:
        """−c·∇w with the wind that was set last. The next call overwrites it."""
        self._set_advected(w)
        slope = self.assembly()
        return np.multiply(slope, self._inverse_mass, slope)

    def step(self, w: np.ndarray, t: float, h: float, wind: Callable[[float], np.ndarray]) -> None:
        """One classical step, in place. The wind at `t` must be set, and that at its end is left."""
        start, trial, total = w.copy(), w, w.reshape(-1)
        for stage, (ahead, weight) in enumerate(((h / 2, h / 6), (h / 2, h / 3), (h, h / 3), (0.0, h / 6))):
            if stage % 2:
                self.set_wind(wind(t + (h if stage == 3 else h / 2)))
            trial = self.slope(trial)
            if total.size:
                daxpy(trial.reshape(-1), total, total.size, weight)
            if ahead:
                trial *= ahead
                trial += start
