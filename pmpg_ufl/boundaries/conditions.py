"""Conditions that stand beside `DirichletBC`s in a problem's `bcs`."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ..meshes.markers import Boundary
from ..support.errors import InputError
from ..support.fields import as_field


@dataclass(frozen=True)
class Slip:
    """No flow through the wall and no shear along it.

    Where the wall turns by more than `corner_angle` degrees at a node, both normals are held.
    """

    boundary: Boundary
    corner_angle: float = 40.0


@dataclass(frozen=True)
class Inflow:
    """A flow rate through a flat inlet, along its normal. The discrete flux is exact.

    Parameters
    ----------
    boundary
        The inlet. Where it meets a `DirichletBC` that gives the normal speed, its own speed is zero, and it wins.
    flow_rate
        The volume that enters in unit time: a number, a `Constant`, or UFL in `t` such as a `Series` gives.
    profile
        "developed" is that of steady flow in a long duct of this section, and "womersley" that of periodic flow.
        "plug" is uniform.
    period
        For "womersley", unless the flow rate is a periodic `Series`.

    Examples
    --------
    >>> pm.Inflow("inlet", flow_rate=1e-6 * (1 + sin(2 * pi * t)), profile="womersley", period=1.0)
    """

    boundary: Boundary
    flow_rate: Any
    profile: str = "developed"
    period: Any = None

    def __post_init__(self) -> None:
        if self.profile not in ("developed", "plug", "womersley"):
            raise InputError(f"profile must be 'developed', 'plug' or 'womersley', not {self.profile!r}.")
        if self.period is not None and self.profile != "womersley":
            raise InputError("A period belongs to profile='womersley'.")


class Load:
    """A boundary on which the traction g is given."""

    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Traction(Load):
    """g = `value`: the force on the fluid for each unit of area, over the density."""

    value: Any
    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        return self.value


@dataclass(frozen=True)
class Pressure(Load):
    """g = −p n, with p = `value` the pressure over the density."""

    value: Any
    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        return -as_field("The pressure", self.value, (), u.function_space().mesh()) * n


@dataclass(frozen=True)
class Outflow(Load):
    """g = ½ min(u·n, 0) u: free outflow that lets no kinetic energy in where the flow comes back."""

    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        return 0.5 * fd.min_value(fd.dot(u, n), 0) * u
