"""Outlets whose pressure follows their flow rate: P = R Q + P_c, with C dP_c/dt = Q − (P_c − P_d) / R_d."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..elements.cells import surface
from ..meshes.markers import Boundary, has_inner_facets, markers, on_facets
from ..support.derived import Inputs, Snapshot, derived
from ..support.errors import InputError, finite
from ..support.fields import as_parameter
from ..support.internals import writer
from ..support.parallel import total
from .conditions import Pressure
from .flux import Flux
from .nodal import NodalConditions

_PARAMETERS = ("resistance", "capacitance", "distal_resistance", "distal_pressure")


@dataclass(frozen=True)
class Windkessel:
    """A boundary condition for an outlet that stands for the vessels beyond it.

    The outlet's pressure is R Q + P, where Q is its flow rate and C dP/dt = Q − (P − P_d) / R_d. The law is implicit,
    so it does not limit the time step. Each parameter is a number, a `Constant` or UFL in `t`. Divide the pressures and
    the resistances by the density, and multiply the capacitance by it.

    Parameters
    ----------
    boundary
        The outlet.
    resistance
        The resistance R between the outlet and the capacitor. Alone, it gives the pressure R Q.
    capacitance, distal_resistance
        The capacitance C, and the resistance R_d through which the capacitor drains.
    distal_pressure
        The pressure P_d at the far end.
    initial_pressure
        The capacitor's pressure when a run starts. By default it is P_d + R_d Q, in balance with the first flow.

    Raises
    ------
    InputError
        If a number is negative, or a capacitance has no distal resistance. The problem raises it if the outlet moves.

    Examples
    --------
    >>> problem.bcs = [inlet, walls, pm.Windkessel("outlet", resistance=5.0)]
    >>> print(f"{pm.probe(solver.solve().pressure(), (2, 0.5)):.3f}")
    5.000
    """

    boundary: Boundary
    resistance: Any
    capacitance: Any = 0
    distal_resistance: Any = 0
    distal_pressure: Any = 0
    initial_pressure: Any = None

    def __post_init__(self) -> None:
        _values(self)
        if self.initial_pressure is not None:
            finite("initial_pressure", self.initial_pressure)
            if not finite("capacitance", self.capacitance):
                raise InputError(
                    "initial_pressure is the pressure of the capacitor, so the Windkessel needs a capacitance."
                )


def _values(outlet: Windkessel) -> list[float]:
    values = [finite(name, getattr(outlet, name)) for name in _PARAMETERS]
    for name, value in zip(_PARAMETERS[:3], values, strict=False):
        if value < 0:
            raise InputError(f"{name} must not be negative, but it is {value:g}.")
    if values[1] and not values[2]:
        raise InputError("A capacitance needs a distal_resistance, or it would drain at once and have no effect.")
    return values


class Circuit:
    """What a problem keeps of one outlet through its edits."""

    def __init__(self, boundary: Boundary) -> None:
        #: The outlet as the forms see it.
        self.load = Pressure(fd.Constant(0.0), boundary)
        self.set_pressure = writer(self.load.value)
        #: The time at which a run left the capacitor, and its pressure.
        self.charge: tuple[float, float] | None = None


class Law(NamedTuple):
    """At one instant the pressures are `offset` + `slope` Q: a row for the outlets, and one for their capacitors."""

    offset: np.ndarray
    slope: np.ndarray


class Outlets:
    """All the Windkessel outlets of a flow."""

    def __init__(self, conditions: NodalConditions, outlets: list[Windkessel], circuits: list[Circuit]) -> None:
        V, mesh = conditions.space, conditions.space.mesh()
        self._outlets, self.circuits, self.comm = outlets, circuits, mesh.comm
        self.markers = [markers(mesh, outlet.boundary) for outlet in outlets]
        claims = sum(on_facets(mesh, where) for where in self.markers)
        if len(outlets) > 1 and fd.assemble(fd.max_value(claims - 1, 0) * surface(mesh, 5)) > 0:
            raise InputError("Two Windkessel outlets share a facet. Give each part of the boundary one.")
        #: The outward area that each owned node stands for: (outlet, degree of freedom).
        self.areas = np.zeros((len(outlets), conditions.free.size))
        for outlet, where, areas in zip(outlets, self.markers, self.areas, strict=True):
            if has_inner_facets(mesh, where):
                raise InputError(f"The Windkessel outlet {outlet.boundary!r} must lie on the outer boundary.")
            flux, areas = Flux(V, conditions.metric, where), areas.reshape(conditions.free.shape)
            areas[flux.nodes] = flux.areas(None)
            conditions.zero_constrained(free := areas.copy())
            if not total(self.comm, abs(free).sum()) > 1e-9 * total(self.comm, abs(areas).sum()):
                raise InputError(
                    f"Other conditions give the flow through all of the Windkessel {outlet.boundary!r}. Remove them "
                    "from that outlet."
                )
        parameters = [as_parameter(name, getattr(outlet, name)) for outlet in outlets for name in _PARAMETERS]
        self.inputs = Inputs(self.comm, *parameters)

    @derived
    def _parameters(self, values: Snapshot) -> np.ndarray:
        return np.array([_values(outlet) for outlet in self._outlets]).T

    def parameters(self) -> np.ndarray:
        """R, C, R_d and P_d now, in rows with an entry for each outlet."""
        return self._parameters(self.inputs.snapshot())

    def law(self, sigma: float = 0.0, rate: Any = 0.0) -> Law:
        """The present law, for dP_c/dt = `rate` + `sigma` P_c. The default is a steady state."""
        self.inputs.update()
        resistance, capacitance, distal_resistance, distal_pressure = self.parameters()
        tau = distal_resistance * capacitance
        offset, slope = np.array([distal_pressure - tau * rate, distal_resistance]) / (1 + tau * sigma)
        return Law(np.array([offset, offset]), np.array([slope + resistance, slope]))

    def charges(self, pressures: np.ndarray) -> np.ndarray:
        """P_c − P_d, and zero where there is no capacitor."""
        _, capacitance, _, distal_pressure = self.parameters()
        return (pressures[1] - distal_pressure) * (capacitance > 0)

    def pressures(self, law: Law, u: np.ndarray) -> np.ndarray:
        """The two rows of pressures, for this velocity."""
        return law.offset + law.slope * total(self.comm, self.areas @ u.reshape(-1))

    def start(self, t: float, u: np.ndarray) -> np.ndarray:
        """The same at the start of a run. A capacitor keeps the pressure that an earlier one left at this time."""
        pressures = self.pressures(self.law(), u)
        for index, (outlet, circuit) in enumerate(zip(self._outlets, self.circuits, strict=True)):
            if circuit.charge is not None and math.isclose(circuit.charge[0], t, rel_tol=1e-12):
                pressures[:, index] += circuit.charge[1] - pressures[1, index]
            elif outlet.initial_pressure is not None:
                pressures[:, index] += finite("initial_pressure", outlet.initial_pressure) - pressures[1, index]
        return pressures

    def impose(self, pressures: np.ndarray, t: float | None = None) -> None:
        """Give the forms these pressures. With a time, the capacitors keep theirs for a later run."""
        for circuit, (outer, inner) in zip(self.circuits, pressures.T, strict=True):
            circuit.set_pressure(outer)
            if t is not None:
                circuit.charge = t, inner

    def follow(self, law: Law, u: np.ndarray) -> None:
        """Give the forms the pressures that this velocity raises."""
        self.impose(self.pressures(law, u))

    def settle(self, u: np.ndarray) -> None:
        """Give the forms the pressures of a steady flow, and forget any run."""
        self.follow(self.law(), u)
        for circuit in self.circuits:
            circuit.charge = None
