"""Where to look for eigenvalues: round one shift, or along the imaginary axis until the flow's reach is covered."""

import math
from typing import Any, NamedTuple

import numpy as np

from .operators import Linearisation
from .shifts import ROUGH, Disc, Shift

MAX_SURVEYS = 40


class Found(NamedTuple):
    """The eigenvalue with this `place` in its `disc`."""

    disc: Disc
    place: int

    @property
    def eigenvalue(self) -> complex:
        return complex(self.disc.eigenvalues[self.place])


def distinct(system: Linearisation, discs: list[Disc], resolved: bool = True) -> list[Found]:
    """Each eigenvalue once, of the `resolved` modes or of the others. Of a conjugate pair, that on the shift's side."""
    found: list[Found] = []
    for disc in discs:
        earlier = [item.eigenvalue for item in found]
        for index, value in enumerate(disc.eigenvalues):
            slack = 1e-6 * (abs(value) + system.reach.rate)
            is_twin = system.A_imag is None and value.imag * (-1 if disc.shift.imag < 0 else 1) < -slack
            if earlier and abs(earlier[nearest := int(np.argmin(np.abs(np.array(earlier) - value)))] - value) < slack:
                # A double eigenvalue is matched twice.
                earlier.pop(nearest)
            elif not is_twin and disc.is_resolved[index] == resolved:
                found.append(Found(disc, index))
    return found


def _band(disc: Disc) -> tuple[float, float]:
    """The frequencies at which it reaches the imaginary axis, and as far to the other side."""
    half = math.sqrt(max(disc.radius**2 - disc.shift.real**2, 0))
    return disc.shift.imag - half, disc.shift.imag + half


def _first_gap(discs: list[Disc], low: float) -> tuple[float, float]:
    """The lowest range of frequencies from `low` on that no disc covers."""
    for start, end in sorted(_band(disc) for disc in discs if disc.radius > disc.shift.real):
        if start > low:
            return low, start
        low = max(low, end)
    return low, math.inf


class Search:
    """Rough `surveys` from the right show where the leading eigenvalues lie, and `exact` discs then find those.

    Stable eigenvalues often crowd beside the axis, so that the ones nearest to a point on it may all be stable. From
    the right, the most unstable ones are the nearest.
    """

    def __init__(self, system: Linearisation, count: int, parameters: dict[str, Any]) -> None:
        self._system, self._count, self._parameters, self._growth = system, count, parameters, system.reach.rate
        self.surveys: list[Disc] = []
        self.exact: list[Disc] = []
        self._leads: list[Found] = []
        #: Whether some lead that may be unstable could not be found exactly.
        self.is_in_doubt = False

    def around(self, near: complex, count: int) -> None:
        """Find at least `count` distinct eigenvalues nearest to a point, if there are so many."""
        # A shift that hits an eigenvalue would drown all the others.
        shift, wanted = Shift(self._system, near + 1e-3 * self._growth, self._parameters), count
        for _ in range(4):
            if len(distinct(self._system, [disc := shift.nearest(wanted)])) >= count or not disc.radius:
                break
            wanted *= 2
        self.exact.append(disc)

    def survey(self, frequency: float) -> None:
        """Look from half of the reach's growth, until the disc gets to the imaginary axis."""
        offset, wanted, tolerance = self._growth / 2, 3, ROUGH
        shift = Shift(self._system, complex(offset, frequency), self._parameters, rough=True)
        for _ in range(5):
            # Unstable modes may use up a disc, and a rough eigenvalue may lie on the wrong side.
            if not 0 < (disc := shift.nearest(wanted, tolerance=tolerance, restarts=12)).radius <= offset:
                break
            wanted, tolerance = 2 * wanted, tolerance / 5
        self.surveys.append(disc._replace(vectors=np.empty(0)))
        self._leads += distinct(self._system, self.surveys[-1:])

    def scan(self) -> tuple[float, float]:
        """Survey along the imaginary axis, and return the range of frequencies that is covered without a gap."""
        top, step = self._system.reach.frequency, self._growth / 4
        bottom = 0.0 if self._system.A_imag is None else -top
        self.survey(0.0)
        for _ in range(MAX_SURVEYS):
            low, high = _first_gap(self.surveys, bottom)
            if low >= top:
                break
            step = max(0.4 * float(np.ptp(_band(self.surveys[-1]))), step / 2)
            self.survey(low + min(step, (min(high, top) - low) / 2))
        # A source or an added term may drive a growth that the scales know nothing of, and that stands out from afar.
        far = Shift(self._system, 30 * self._growth, self._parameters, rough=True).nearest(1, False, ROUGH, 1)
        self._leads += [lead for lead in distinct(self._system, [far]) if lead.eigenvalue.real > self._growth]
        return bottom, _first_gap(self.surveys, bottom)[0]

    def follow_leads(self, stable: int) -> None:
        """Find exactly each lead that may be among the most unstable. At most so many of them are `stable` ones."""
        for lead in sorted(self._leads, key=lambda lead: -lead.eigenvalue.real):
            value, slack = lead.eigenvalue, 3 * ROUGH * abs(lead.eigenvalue - lead.disc.shift)
            known = np.array([item.eigenvalue for item in distinct(self._system, self.exact)])
            is_inside = any(abs(value - disc.shift) < disc.radius for disc in self.exact)
            if is_inside or (abs(known - value) < slack).any():
                continue
            last = np.sort(known.real)[-self._count] if len(known) >= self._count else -math.inf
            # A lead that may be unstable is passed over only for modes that surely grow faster.
            if value.real + slack < last and last > 0:
                return
            if value.real < -slack and (value.real < last + slack or (stable := stable - 1) < 0):
                return
            is_real = self._system.A_imag is None and abs(value.imag) < 1e-6 * self._growth
            # An unstable mode stands alone, and its neighbours would be slow to converge from there.
            lacking = max(self._count - len(known), 1) if value.real < slack else 1
            self.around(value.real if is_real else value, lacking)
            self.is_in_doubt |= value.real > -slack and not len(self.exact[-1].eigenvalues)

    def fill(self) -> None:
        """Find more eigenvalues round the last ones, if there are too few."""
        if len(distinct(self._system, self.exact)) < self._count:
            self.around((self.exact[-1].shift if self.exact else 0j) - 0.05 * self._growth, self._count)
