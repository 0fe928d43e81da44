"""Conditions that stand beside `DirichletBC`s in a problem's `bcs`."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ..meshes.markers import Boundary
from ..support.fields import as_field


@dataclass(frozen=True)
class Slip:
    """No flow through the wall and no shear along it.

    Where the wall turns by more than `corner_angle` degrees at a node, both normals are held.
    """

    boundary: Boundary
    corner_angle: float = 40.0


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
