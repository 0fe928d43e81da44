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
    """A boundary condition for a wall without friction, or for a plane of symmetry.

    No fluid passes through the wall, and there is no shear along it. A `DirichletBC` wins where the two meet.

    Parameters
    ----------
    boundary
        The wall. A round one needs curved cells.
    corner_angle
        A node at which the wall turns by more than this many degrees is a corner, and the velocity along both normals
        is zero there.

    Raises
    ------
    InputError
        The problem raises it if the wall moves, or lies inside the mesh.

    Examples
    --------
    >>> problem.bcs = [DirichletBC(V, (1, 0), 1), pm.Slip("wall")]
    >>> result = solver.solve()
    >>> print(f"{pm.probe(u, (1, 0))[0]:.3f}")
    1.000
    """

    boundary: Boundary
    corner_angle: float = 40.0


@dataclass(frozen=True)
class Inflow:
    """A boundary condition that sends a given flow rate through a flat inlet, along its normal.

    Parameters
    ----------
    boundary
        The inlet. Its speed is zero where it meets a `DirichletBC` that sets the normal velocity.
    flow_rate
        The volume that enters in unit time. It is a number, a `Constant`, or UFL in `t` such as a `Series` gives. The
        profile is scaled so that the discrete flow rate is exact.
    profile
        "developed" is the profile of steady flow in a long duct of this section, and "womersley" is that of periodic
        flow. "plug" is uniform.
    period
        The period of a "womersley" profile. It is not needed if the flow rate is a periodic `Series`.

    Raises
    ------
    InputError
        If the profile is unknown. The problem raises it if the inlet is not flat, or moves.

    Examples
    --------
    >>> problem.bcs = [pm.Inflow("inlet", flow_rate=2.0), walls]
    >>> print(f"{solver.solve().flow_rate('outlet'):.3f}")
    2.000
    """

    boundary: Boundary
    flow_rate: Any
    profile: str = "developed"
    period: Any = None

    def __post_init__(self) -> None:
        if self.profile not in ("developed", "plug", "womersley"):
            raise InputError(f"profile must be 'developed', 'plug' or 'womersley', not {self.profile!r}.")
        if self.period is not None and self.profile != "womersley":
            raise InputError(
                "A period has an effect only with profile='womersley'. Leave it out, or choose that profile."
            )


class Load:
    """A boundary on which the traction g is given."""

    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Traction(Load):
    """A boundary condition that applies a given force to each unit of area.

    Parameters
    ----------
    value
        The force on the fluid, divided by the area and by the density. It is a vector of numbers, a `Constant` or UFL,
        and may depend on `t`.
    boundary
        The boundary that it acts on.

    Raises
    ------
    InputError
        The problem raises it if the value has the wrong shape, or the boundary is unknown.

    Examples
    --------
    >>> problem.bcs = [DirichletBC(V, 0, 3), pm.Traction((0.1, 0), 4)]
    >>> result = solver.solve()
    >>> print(f"{pm.probe(u, (1, 1))[0]:.3f}")
    1.000
    """

    value: Any
    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        return self.value


@dataclass(frozen=True)
class Pressure(Load):
    """A boundary condition that applies a pressure p, as the traction −p n.

    Parameters
    ----------
    value
        The pressure divided by the density. It is a number, a `Constant` or UFL, and may depend on `t`.
    boundary
        The open boundary that it acts on.

    Raises
    ------
    InputError
        The problem raises it if the value is no scalar, or the boundary is unknown or lies inside the mesh.

    Examples
    --------
    >>> problem.bcs = [pm.Pressure(2.4, "inlet"), walls]
    >>> print(f"{solver.solve().flow_rate('outlet'):.3f}")
    1.000
    """

    value: Any
    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        return -as_field("The pressure", self.value, (), u.function_space().mesh()) * n


@dataclass(frozen=True)
class Outflow(Load):
    """A boundary condition for an outlet through which some fluid flows back in.

    It applies the traction ½ min(u·n, 0) u, so that the backflow brings in no kinetic energy. Where the fluid leaves,
    it is the same as giving no condition.

    Parameters
    ----------
    boundary
        The outlet.

    Raises
    ------
    InputError
        The problem raises it if the boundary is unknown, or lies inside the mesh.

    Examples
    --------
    >>> problem.bcs = [inlet, walls, pm.Outflow("outlet")]
    >>> print(f"{solver.solve().flow_rate('outlet'):.3f}")
    1.000
    """

    boundary: Boundary

    def traction(self, u: fd.Function, n: ufl.FacetNormal) -> Any:
        return 0.5 * fd.min_value(fd.dot(u, n), 0) * u
