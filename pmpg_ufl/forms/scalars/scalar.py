"""A scalar and its conditions, as the user states them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ...elements.cells import is_continuous, is_nodal
from ...meshes.markers import Boundary
from ...support.errors import InputError, finite
from ...support.fields import as_field, is_uniform


@dataclass(frozen=True)
class Influx:
    """A given diffusive flux of a scalar into the fluid: κ ∂T/∂n = `value`, with n the outward normal.

    Parameters
    ----------
    value
        What enters through each unit of area in unit time. It may depend on the scalars, as radiation does.
    boundary
        A name, a marker, a list of them, or "on_boundary".

    Examples
    --------
    >>> pm.Influx(heat_flux / (density * heat_capacity), "plate")
    """

    value: Any
    boundary: Boundary

    def influx(self, T: fd.Function) -> Any:
        return as_field("The influx", self.value, (), T.function_space().mesh())


@dataclass(frozen=True)
class Robin:
    """Exchange with the surroundings: κ ∂T/∂n = `coefficient` (`ambient` − T), with n the outward normal.

    Parameters
    ----------
    coefficient
        The transfer coefficient, which is a speed. For heat it is h over the density and the heat capacity.
    ambient
        The scalar's value in the surroundings.
    boundary
        A name, a marker, a list of them, or "on_boundary".

    Examples
    --------
    >>> pm.Robin(0.01, 293.0, "window")
    """

    coefficient: Any
    ambient: Any
    boundary: Boundary

    def influx(self, T: fd.Function) -> Any:
        mesh = T.function_space().mesh()
        coefficient = as_field("The Robin coefficient", self.coefficient, (), mesh)
        if is_uniform(coefficient) and finite("The Robin coefficient", coefficient) < 0:
            raise InputError("The Robin coefficient must not be negative: the influx is coefficient × (ambient − T).")
        return coefficient * (as_field("The ambient value", self.ambient, (), mesh) - T)


class Scalar:
    """A temperature or a concentration that the flow carries: ∂T/∂t + u·∇T = div(κ ∇T) + s.

    The problem's force, viscosity and terms may depend on `T`, and so may the data of any of its scalars. Each
    parameter is an attribute, and all but `T` may be assigned later.

    Parameters
    ----------
    T
        A `Function` on continuous Lagrange elements of any degree. It holds the start, and the result.
    diffusivity
        κ: a number, a `Constant` or an expression. Time steps allow zero.
    bcs
        `DirichletBC`s on the space of `T`, `Influx` and `Robin`. Nothing diffuses through a boundary that has none.
    source
        s, which is added to `T` in unit time.
    stabilisation
        Whether to damp overshoots at fronts that the mesh does not resolve. By default it is the problem's own.

    Raises
    ------
    InputError
        If the space or the data cannot be used.

    Examples
    --------
    >>> heat = pm.Scalar(T, diffusivity=0.01, bcs=[DirichletBC(Q, 1, 1), DirichletBC(Q, 0, 2)])
    >>> problem = pm.FlowProblem(u, 0.01, walls, body_force=as_vector([0, T]), scalars=[heat])
    """

    def __init__(
        self, T: fd.Function, diffusivity: Any, bcs: Any = None, source: Any = None, stabilisation: bool | None = None
    ) -> None:
        cure = "Use Function(FunctionSpace(mesh, 'CG', 2))."
        if not isinstance(T, fd.Function):
            raise InputError(f"A scalar's T must be a Function, not a {type(T).__name__}. {cure}")
        Q = T.function_space()
        if len(Q) > 1 or Q.index is not None or Q.component is not None or T.ufl_shape:
            raise InputError(f"A scalar's T needs a scalar space of its own, with one pm.Scalar for each. {cure}")
        if not is_continuous(Q) or not is_nodal(Q):
            raise InputError(f"A scalar's T needs continuous Lagrange elements, not {Q.ufl_element()}. {cure}")
        self._T, self.diffusivity, self.bcs, self.source, self.stabilisation = (
            T,
            diffusivity,
            bcs,
            source,
            stabilisation,
        )
        self._mesh = Q.mesh()
        self.parts()

    @property
    def T(self) -> fd.Function:
        """The scalar's field."""
        return self._T

    @T.setter
    def T(self, other: Any) -> None:
        if other is not self._T:
            raise InputError("A scalar keeps its T. Call scalar.T.assign(...), or make a new Scalar.")

    def __repr__(self) -> str:
        return f"<Scalar {self.T.name()!r}>"

    def parts(self) -> list[Any]:
        """All that may be replaced, once numbers have become `Constant`s."""
        mesh = self._mesh
        if not isinstance(self.diffusivity, ufl.core.expr.Expr):
            self.diffusivity = as_field("The diffusivity", self.diffusivity, (), mesh)
        if not (self.source is None or isinstance(self.source, ufl.core.expr.Expr)):
            self.source = as_field("The source", self.source, (), mesh)
        if not isinstance(self.bcs, (list, tuple)):
            self.bcs = [] if self.bcs is None else list(self.bcs) if isinstance(self.bcs, Iterable) else [self.bcs]
        for bc in self.bcs:
            if not isinstance(bc, (fd.DirichletBC, Influx, Robin)):
                raise InputError(f"A scalar's bcs takes DirichletBC, pm.Influx and pm.Robin, not {bc!r}.")
        if self.stabilisation not in (None, True, False):
            raise InputError(f"stabilisation must be True or False, not {self.stabilisation!r}.")
        return [self, self.diffusivity, self.source, self.stabilisation, *self.bcs]


def listed_scalars(scalars: Any) -> list[Scalar]:
    """One scalar, several or none, as a checked list."""
    is_several = isinstance(scalars, (list, Iterable)) and not isinstance(scalars, ufl.core.expr.Expr)
    found = [] if scalars is None else list(scalars) if is_several else [scalars]
    for scalar in found:
        if not isinstance(scalar, Scalar):
            raise InputError(f"scalars takes pm.Scalar(T, diffusivity, bcs), not a {type(scalar).__name__}.")
    if len(found) > 1 and len({id(scalar.T) for scalar in found}) < len(found):
        raise InputError("Two of the scalars have the same Function T.")
    return found


def scalar_names(scalars: list[Scalar]) -> list[str]:
    """For files and tables: each `Function`'s own name, or else "scalar0", "scalar1" and so on."""
    given = [scalar.T.name() for scalar in scalars]
    return [
        f"scalar{index}" if re.fullmatch(r"function_\d+", name) or given.count(name) > 1 else name
        for index, name in enumerate(given)
    ]


def field_of(item: Any) -> Any:
    """A scalar's `T`. Anything else stays as it is."""
    return item.T if isinstance(item, Scalar) else item
