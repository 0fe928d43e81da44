"""Moving walls, bodies and solids."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from ..quantities import Quantity, near


def oscillating_cylinder(demo: SimpleNamespace) -> Iterator[Quantity]:
    source, drag, inertia = "Dütsch et al. (1998)", 2.09, 1.45
    yield near("Drag coefficient", demo.drag, drag, source, 0.03)
    yield near("Inertia coefficient", demo.inertia, inertia, source, 0.03)
    morison = -drag / 2 * demo.speed * abs(demo.speed) - inertia * np.pi / 4 * demo.acceleration
    demo.right.plot(demo.time, morison, "k--", label="Morison's equation with Dütsch's coefficients")
    demo.right.set_ylim(-2.6, 1.9)
    demo.right.legend(loc="lower center")


def vortex_induced_vibration(demo: SimpleNamespace) -> Iterator[Quantity]:
    ranges = {2: (0, 0.1), 4: (0.5, 0.62), 10: (0, 0.25)}
    for speed, amplitude in demo.table.rows:
        low, high = ranges.get(speed, (0, np.inf))
        yield Quantity(
            f"Amplitude in diameters at U / (f D) = {speed}", amplitude, holds=low < amplitude < high, digits=2
        )


def flag(demo: SimpleNamespace) -> Iterator[Quantity]:
    source = "Turek and Hron (2006)"
    yield near("Drag in N/m", demo.drag, 14.295, source, 0.01)
    yield near("Lift in N/m", demo.lift, 0.7638, source, 0.03)
    yield near("Displacement of the tip along x, in mm", demo.tip[0], 0.0227, source, 0.03)
    yield near("Displacement of the tip along y, in mm", demo.tip[1], 0.8209, source, 0.03)
