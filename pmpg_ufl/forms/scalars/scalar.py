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
    """A boundary condition that gives the diffusive flux of a scalar into the fluid.

    Parameters
    ----------
    value
        The flux κ ∂T/∂n, where n is the outward normal. It is what enters through each unit of area in unit time, and
        it may depend on the scalars, as radiation does.
    boundary
        The boundary that it passes through.

    Raises
    ------
    InputError
        The problem raises it if the same boundary has a `DirichletBC` for the scalar too.

    Examples
    --------
    >>> Q = FunctionSpace(mesh, "CG", 2)
    >>> heat = pm.Scalar(Function(Q), 0.1, bcs=[DirichletBC(Q, 0, 1), pm.Influx(0.5, 3)])
    >>> problem.scalars = [heat]
    >>> print(f"{solver.solve().flux(heat, 3):.3f}")
    -1.000
    """

    value: Any
    boundary: Boundary

    def influx(self, T: fd.Function) -> Any:
        return as_field("The influx", self.value, (), T.function_space().mesh())


@dataclass(frozen=True)
class Robin:
    """A boundary condition by which a scalar is exchanged with the surroundings.

    The flux into the fluid is κ ∂T/∂n = coefficient × (ambient − T), where n is the outward normal.

    Parameters
    ----------
    coefficient
        The transfer coefficient, which is a speed. For heat it is h divided by the density and the heat capacity.
    ambient
        The scalar's value in the surroundings.
    boundary
        The boundary that it acts on.

    Raises
    ------
    InputError
        The problem raises it if the coefficient is negative, or the same boundary has a `DirichletBC` for the scalar
        too.

    Examples
    --------
    >>> T = Function(FunctionSpace(mesh, "CG", 2))
    >>> problem.scalars = [pm.Scalar(T, 0.1, bcs=pm.Robin(0.5, 293.0, "wall"))]
    >>> result = solver.solve()
    >>> print(f"{pm.probe(T, (1, 0.5)):.1f}")
    293.0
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
    """A temperature or a concentration that the flow carries, by ∂T/∂t + u·∇T = div(κ ∇T) + s.

    The problem's force, viscosity and terms may depend on `T`, and so may the data of any of its scalars. Each
    parameter is an attribute, and all but `T` may be assigned between solves.

    Parameters
    ----------
    T
        A `Function` on continuous Lagrange elements of any degree. It holds the initial values, and the solvers write
        their result into it.
    diffusivity
        The diffusivity κ, as a number, a `Constant` or UFL. It may be zero in time steps.
    bcs
        `DirichletBC`s on the space of `T`, and `Influx` and `Robin` conditions. Nothing diffuses through a boundary
        that has none.
    source
        The source s, which is added to `T` in unit time.
    stabilisation
        Whether to damp overshoots at fronts that the mesh does not resolve. By default it follows the problem.

    Raises
    ------
    InputError
        If the space or the data cannot be used.

    Examples
    --------
    >>> Q = FunctionSpace(mesh, "CG", 2)
    >>> heat = pm.Scalar(Function(Q), diffusivity=0.1, bcs=[DirichletBC(Q, 1, 3), DirichletBC(Q, 0, 4)])
    >>> problem.scalars = [heat]
    >>> print(f"{solver.solve().flux(heat, 4):.3f}")
    0.200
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
            raise InputError(
                "A scalar keeps its T, which cannot be replaced. Call scalar.T.assign(...), or make a new Scalar."
            )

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
