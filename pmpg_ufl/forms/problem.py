"""A flow as the user states it, and may change it: its unknown, data, conditions and terms."""

import copy
from collections.abc import Callable
from functools import partial
from numbers import Real
from types import MethodType
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import no_annotations

from ..boundaries.conditions import Load, Pressure
from ..boundaries.motion import REPLACED, Motion
from ..boundaries.nodal import NodalConditions
from ..elements.cells import degree_of, full_degree, inner_surface, is_continuous, is_nodal, surface
from ..elements.shapes import shape_of
from ..elements.spaces import check_cells, describe_space
from ..meshes.geometry import refuse_tangled
from ..meshes.markers import EVERYWHERE, boundary_of, has_inner_facets, markers, on_facets
from ..meshes.metric import Metric, has_own_radius, in_plane, metric_of, remember
from ..support.closures import captured
from ..support.derived import Inputs, Snapshot, derived, latest
from ..support.errors import InputError, count, finite, warn
from ..support.fields import as_field, in_words, is_uniform
from . import terms
from .constraints import Constraint, GaussPoints
from .drive import Drive, FlowRate
from .eddies import Smagorinsky
from .fluids import Fluid, shear_rate
from .formulation import Formulation
from .hydrostatics import Hydrostatics
from .scalars.group import Scalars
from .scalars.scalar import listed_scalars, scalar_names
from .scalars.transport import Carrier
from .sorting import LOADS, MOVERS, Sorter, listed, of_kind
from .stabilisation import OpenLayer
from .terms import STEADY, Instant

Term = Callable[[Any], ufl.Form]


class FlowProblem:
    """An incompressible flow, described by its velocity, its viscosity and its boundary conditions.

    The density is 1, so forces and pressures are divided by it. Each parameter is an attribute, and all but `u`, `t`,
    `quadrature_degree` and `axisymmetric` may be assigned between solves.

    Parameters
    ----------
    u
        A `Function` on `velocity_space(mesh)`, or on other continuous Lagrange elements. It holds the initial velocity,
        and the solvers write their result into it.
    nu
        The kinematic viscosity. It is a number, a `Constant`, a UFL expression or a `Fluid`.
    bcs
        Firedrake's `DirichletBC`s, and conditions such as `Inflow`, `Slip` and `Pressure`. A boundary that has none is
        a free outlet. Where two `DirichletBC`s meet, the later one wins.
    body_force
        The force on each unit of mass, or a `FlowRate`.
    t
        The `Constant`, or the `Function` on the space "R", that your data use as the time. A `TimeStepper` advances it.
    constraint
        How incompressibility is imposed: by `GaussPoints()`, which is the default, by `TaylorHood()`, or by a
        `Collocation`.
    stress
        The form of the viscous term, "laplacian" or "symmetric". They differ in what a traction means. The default is
        the first, unless the viscosity varies in space, a slip wall is curved or a body rotates.
    quadrature_degree
        The degree of the quadrature rules. For elements of degree k it is 2k + 1 by default, or 3k with the skew form
        of the convection.
    convection
        "advective" is (u·∇)u. "skew" adds ½ (div u) u, so that an under-resolved flow gains no energy. The attribute is
        a function from the velocity to that term, and assigning None to it gives Stokes flow.
    eddy_viscosity
        `Smagorinsky()`, `WALE()`, or your own function from the velocity to UFL.
    stabilisation
        Whether to damp the wiggles that appear where the mesh does not resolve the convection. The order of accuracy
        stays the same.
    axisymmetric
        Whether the mesh is the half plane y ≥ 0 of a body of revolution, whose axis is x. A third component of `u` is
        then the swirl. The axis needs no condition, and forces and flow rates are those of the whole body.
    scalars
        The `Scalar`s that the flow carries. The force, the viscosity and added terms may depend on their `Function`s.

    Attributes
    ----------
    terms : dict
        The parts of the functional other than the inertia, by name. Each is a function from v to an integral.
    dx, ds : ufl.Measure
        The measures of the cells and of the boundary, with the problem's quadrature and any factor 2πy.
    mesh : firedrake.MeshGeometry
        The velocity's mesh.

    Raises
    ------
    InputError
        If the space, the mesh or the data cannot be used.

    Notes
    -----
    A time step minimises `functional(v)` over the velocities v that meet the constraints. Wherever the functional holds
    `u` itself, it means the known velocity, which is extrapolated in a time step and is the solution in a steady state.

    Examples
    --------
    >>> lid = [DirichletBC(V, (1, 0), 4), DirichletBC(V, 0, (1, 2, 3))]
    >>> pm.FlowProblem(Function(V), nu=0.01, bcs=lid)
    <FlowProblem: degree 2 on quadrilaterals, 306 velocity unknowns, nu = 0.01, 2 condition(s), GaussPoints()>
    """

    @no_annotations
    def __init__(
        self,
        u: fd.Function,
        nu: Any,
        bcs: Any = None,
        body_force: Any = None,
        t: Any = None,
        constraint: Constraint | None = None,
        stress: str | None = None,
        quadrature_degree: int | None = None,
        convection: str = "advective",
        eddy_viscosity: Callable[[Any], Any] | None = None,
        stabilisation: bool = False,
        axisymmetric: bool = False,
        scalars: Any = None,
    ) -> None:
        self.space = _velocity_space(u)
        self._metric = metric_of(u, _flag("axisymmetric", axisymmetric))
        self._u, self._t, self.mesh = u, _clock(t), (mesh := self.space.mesh())
        self.degree, self.dim = degree_of(self.space), len(u)
        self._quadrature_degree = None if quadrature_degree is None else count("quadrature_degree", quadrature_degree)
        self._choose_convection(convection)
        self.nu, self.body_force, self.eddy_viscosity = nu, body_force, eddy_viscosity
        self.constraint, self.stabilisation = _constraint(constraint, self.space), stabilisation
        self.bcs, self._stress, self._rate_floor = listed(bcs), stress, fd.Constant(0.0)
        self.scalars = listed_scalars(scalars)
        #: The potentials that stand beside the inertia term, by name. Each maps v to a 0-form.
        self.terms: dict[str, Term] = {"dissipation": self.dissipation}

        self._coordinates = Inputs(mesh.comm, mesh.coordinates)
        self._untangled(self._coordinates.snapshot())
        movers = of_kind(self.bcs, MOVERS)
        self.motion = Motion(self.space, self.t, movers, self._metric) if movers else None
        self._sorter = Sorter(u, self.t, self.motion, self._metric)
        (flow := self.formulation()).conditions.values()
        flow.scalars.given_values()

    def __repr__(self) -> str:
        parts = [describe_space(self.space), f"nu = {in_words(self.nu)}", f"{len(listed(self.bcs))} condition(s)"]
        parts += ["axisymmetric"] * self.axisymmetric + ["a body force"] * (self.body_force is not None)
        parts += [f"the scalar {name!r}" for name in scalar_names(listed_scalars(self.scalars))]
        return f"<FlowProblem: {', '.join(parts)}, {self.constraint!r}>"

    @property
    def u(self) -> fd.Function:
        """The velocity."""
        return self._u

    @u.setter
    def u(self, other: Any) -> None:
        if other is not self._u:
            raise InputError(
                "A problem keeps its u, which cannot be replaced. Call problem.u.assign(...), or make a new "
                "FlowProblem."
            )

    @property
    def t(self) -> Any:
        """The time."""
        return self._t

    @t.setter
    def t(self, other: Any) -> None:
        if other is not self._t:
            raise InputError(
                "A problem keeps its t, because its data refer to that object. Call problem.t.assign(...)."
            )

    @property
    def axisymmetric(self) -> bool:
        """Whether the mesh is half of a section through a body of revolution."""
        return self._metric.axisymmetric

    def grad(self, v: Any) -> Any:
        """Return the gradient of a vector in the problem's own coordinates, for use in added terms.

        Parameters
        ----------
        v
            A vector in UFL.

        Returns
        -------
        ufl.core.expr.Expr
            In an axisymmetric flow it is the 3×3 gradient in cylindrical coordinates.
        """
        return self._metric.grad(v)

    def div(self, v: Any) -> Any:
        """Return the divergence of a vector, which is the trace of `grad`.

        Parameters
        ----------
        v
            A vector in UFL.

        Returns
        -------
        ufl.core.expr.Expr
        """
        return self._metric.div(v)

    @property
    def stress(self) -> str:
        """The form of the viscous term in use, "laplacian" or "symmetric"."""
        if self._stress is not None:
            return self._stress
        conditions = latest(self._sorter.conditions)
        curved = conditions is not None and conditions.slip is not None and conditions.slip.curved
        turns = self.motion is not None and any("rotation" in body.free for body in self.motion.bodies)
        return "symmetric" if not is_uniform(self.viscosity) or curved or turns else "laplacian"

    @stress.setter
    def stress(self, name: str | None) -> None:
        self._stress = name

    @property
    def viscosity(self) -> Any:
        """The viscosity at the present velocity, including any eddy viscosity, in UFL."""
        nu = (
            self.nu.viscosity(shear_rate(self.grad(self.u), self._rate_floor))
            if isinstance(self.nu, Fluid)
            else self.nu
        )
        return nu if self.eddy_viscosity is None else nu + self.eddy_viscosity(self.u)

    def dissipation(self, v: Any) -> ufl.Form:
        """Return the viscous dissipation, which is the entry "dissipation" of `terms`.

        Parameters
        ----------
        v
            The velocity that is varied.

        Returns
        -------
        ufl.Form
        """
        return self._density(self.grad(v)) * self.dx

    def _density(self, gradient: Any) -> Any:
        if self.stress not in list(terms.DISSIPATIONS):
            raise InputError(f"stress must be 'laplacian' or 'symmetric', not {self.stress!r}.")
        if isinstance(self.nu, Fluid):
            if self.stress != "symmetric":
                raise InputError("A fluid whose viscosity depends on the shear rate needs stress='symmetric'.")
            result = self.nu.dissipation(gradient, self._rate_floor)
        else:
            result = terms.DISSIPATIONS[self.stress](gradient, self.nu)
        if isinstance(self.eddy_viscosity, Smagorinsky):
            result += self.eddy_viscosity.dissipation(self.u, gradient)
        elif self.eddy_viscosity is not None:
            result += terms.symmetric_dissipation(gradient, self.eddy_viscosity(self.u))
        return result

    def traction(self, v: Any) -> ufl.Form:
        """Return −∫ g·v ds for the tractions g of the boundary conditions, which is the entry "traction" of `terms`.

        Parameters
        ----------
        v
            The velocity that is varied.

        Returns
        -------
        ufl.Form
        """
        mesh, work = self.mesh, []
        for g, where in self._sorter.tractions(*of_kind(listed(self.bcs), LOADS)):
            # Unlike a measure of several markers, this counts a facet in two groups once.
            density = -on_facets(mesh, where) * fd.dot(g, v)
            work.append(density * self.ds)
            if has_inner_facets(mesh, where):
                inside = inner_surface(mesh, self.dx.metadata()["quadrature_degree"])
                work.append(fd.avg(density) * self._metric.measure(inside))
        return sum(work)

    def add_term(self, name: str, term: Term) -> None:
        """Add a potential to the functional. The solvers differentiate it, and time steps treat it implicitly.

        Parameters
        ----------
        name
            Its key in `terms`, which must be new.
        term
            A function from the velocity v to an integral. In an axisymmetric flow each measure gets the factor 2πy.

        Raises
        ------
        InputError
            If the name is taken, or the function does not return an integral that depends on v.

        Examples
        --------
        >>> problem.add_term("porous", lambda v: 0.5 * 10 * inner(v, v) * dx)
        >>> print(pm.probe(solver.solve().velocity(), (1, 0.5))[0] < 1.5)
        True
        """
        if name in self.terms:
            raise InputError(f"There is a term {name!r} already. To replace it, assign to problem.terms[{name!r}].")
        _potential(name, term, fd.Function(self.space), self._metric)
        self.terms[name] = term

    def functional(self, v: Any, instant: Instant = STEADY) -> ufl.Form:
        """Return the functional that a time step minimises: (1 / 2σ) ∫ |a(v) + N − f|² dx, plus each of `terms`.

        Parameters
        ----------
        v
            The velocity that is varied.
        instant
            The time scheme's σ and acceleration, which the solvers supply. The default is a steady state.

        Returns
        -------
        ufl.Form
        """
        return self.formulation().functional(v, instant)

    def residual(self, instant: Instant = STEADY) -> ufl.Form:
        """Return the derivative of the functional at v = u, which is the momentum balance without the pressure.

        Parameters
        ----------
        instant
            As in `functional`.

        Returns
        -------
        ufl.Form
        """
        return self.formulation().residual(instant)

    def with_constraint(self, constraint: Constraint) -> "FlowProblem":
        """Return a copy of the problem that imposes incompressibility in another way.

        Parameters
        ----------
        constraint
            `GaussPoints()`, `TaylorHood()` or a `Collocation`.

        Returns
        -------
        FlowProblem
            It shares `u` and `t` with this one. Editing one of the two leaves the other as it is.
        """
        other = copy.copy(self)
        other.constraint = _constraint(constraint, self.space)
        return other

    def __copy__(self) -> "FlowProblem":
        other = object.__new__(type(self))
        vars(other).update(vars(self), bcs=listed(self.bcs), terms=dict(self.terms), _sorter=copy.copy(self._sorter))
        other.scalars = listed_scalars(self.scalars)
        for name, term in self.terms.items():
            if isinstance(term, MethodType) and term.__self__ is self:
                other.terms[name] = MethodType(term.__func__, other)
        return other

    def require_still(self, what: str) -> None:
        """Refuse to do `what` if the mesh moves."""
        if self.motion is not None:
            raise InputError(f"{what} needs a mesh that does not move.")

    def formulation(self) -> Formulation:
        """The problem as it stands. It is the same object until some part is replaced, or the mesh is moved by hand."""
        self._convert_numbers()
        bcs, loads, movers, angles, pulsatile = self._sorter.kinds(*self.bcs)
        if self.motion is not None:
            self.motion.check(movers)
        elif movers:
            raise InputError(REPLACED)
        geometry = latest(self._untangled) if self.motion else self._untangled(self._coordinates.snapshot())
        angles = [finite("corner_angle", angle) for angle in angles]
        conditions = self._sorter.conditions(geometry, self.nu if pulsatile else None, *bcs, *angles)
        tractions = self._with_traction(self._sorter.tractions(*loads))
        parts = [tractions, self.constraint, self._stress, self.dx, self.ds, self.body_force, *self.terms]
        functions = [self.convection, self.eddy_viscosity, *self.terms.values()]
        if isinstance(self.nu, Fluid):
            functions.append(self.nu.potential)
            parts += self.nu.parameters.values()
        parts += self.stabilisation, self.nu, getattr(self.eddy_viscosity, "constant", None), *functions
        if isinstance(self.body_force, FlowRate):
            parts += self.body_force.numbers
        for scalar in listed_scalars(self.scalars):
            parts += scalar.parts()
        for function in functions:
            parts += captured(function)
        return self._formulation(geometry, conditions, *parts)

    def _convert_numbers(self) -> None:
        """Turn what was assigned as a number or a name into what the attribute holds."""
        if not isinstance(self.nu, (Fluid, ufl.core.expr.Expr)):
            self.nu = as_field("The viscosity nu", self.nu, (), self.mesh)
        if not (self.body_force is None or isinstance(self.body_force, (ufl.core.expr.Expr, FlowRate))):
            self.body_force = as_field("body_force", self.body_force, (self.dim,), self.mesh)
        if not (self.convection is None or callable(self.convection)):
            self._choose_convection(self.convection)
        if not isinstance(self.bcs, (list, tuple)):
            self.bcs = listed(self.bcs)

    def _choose_convection(self, name: Any) -> None:
        if name not in list(terms.CONVECTIONS):
            raise InputError(f"convection must be 'advective' or 'skew', not {name!r}.")
        self.convection: Any = partial(terms.CONVECTIONS[name], metric=self._metric)
        # The skew form conserves energy only if its cubic integrand is integrated exactly.
        full = full_degree(self.space)
        degree = self._quadrature_degree or (3 * full if name == "skew" else max(2 * self.degree + 1, 2 * full - 1))
        self.dx, self.ds = map(
            self._metric.measure, (fd.dx(domain=self.mesh, degree=degree), surface(self.mesh, degree))
        )

    @derived
    def _untangled(self, coordinates: Snapshot) -> Snapshot:
        refuse_tangled(self.mesh, shape_of(self.mesh).rule(self.degree + 1)[0])
        return coordinates

    @derived
    def _with_traction(self, loads: list) -> list:
        """The term "traction" comes and goes with the loads."""
        if loads:
            self.terms.setdefault("traction", self.traction)
        elif self.terms.get("traction") == self.traction:
            del self.terms["traction"]
        return loads

    @derived
    @no_annotations
    def _formulation(self, geometry: Snapshot, conditions: NodalConditions, loads: list, *parts: Any) -> Formulation:
        u, v, mesh, eddies = self.u, fd.Function(self.space), self.mesh, self.eddy_viscosity
        remember(u, self._metric)
        if not isinstance(self.nu, Fluid):
            as_field("The viscosity nu", self.nu, (), mesh)
        force, drive = self.body_force, None
        if isinstance(force, FlowRate):
            force, drive = force.other_force, Drive(force, conditions, self.dx)
        if force is not None:
            as_field("body_force", force, (self.dim,), mesh)
        if eddies is not None:
            if isinstance(eddies, (type, ufl.core.expr.Expr)) or not callable(eddies):
                raise InputError("eddy_viscosity must be a function of the velocity, such as pm.Smagorinsky().")
            as_field("The eddy viscosity", eddies(u), (), mesh)
        built_in = {MethodType(FlowProblem.dissipation, self), MethodType(FlowProblem.traction, self)}
        plain = all(isinstance(term, MethodType) and term in built_in for term in self.terms.values())
        plain &= not self.axisymmetric
        gradient = fd.variable(self.grad(u))
        potentials = {name: _potential(name, term, v, self._metric) for name, term in self.terms.items()}
        # A traction that the user gave in full is left as it is.
        loaded = [markers(mesh, bc.boundary) for bc in of_kind(self.bcs, Load) if not isinstance(bc, Pressure)]
        loaded += [boundary_of(mesh, form) for name, form in potentials.items() if self.terms[name] != self.traction]
        constraint, wind = _constraint(self.constraint, self.space), in_plane(u, mesh)
        wind = wind if self.motion is None else wind - self.motion.velocity
        is_stabilised = _flag("stabilisation", self.stabilisation)
        carrier = Carrier(
            u, wind, conditions, self.motion is not None, constraint.pointwise, is_stabilised, self._quadrature_degree
        )
        scalars = Scalars(listed_scalars(self.scalars), carrier)
        flow = Formulation(
            u=u,
            t=self.t,
            v=v,
            potentials=potentials,
            convection=None if self.convection is None else self.convection(u),
            body_force=force,
            drive=drive,
            hydrostatics=Hydrostatics.of(
                u, conditions, self.motion, force, self._sorter.as_loads(self.bcs), scalars.fields
            ),
            nu=self.nu.frozen() if isinstance(self.nu, Fluid) else self.nu,
            rate_floor=self._rate_floor,
            viscosity=self.viscosity,
            viscous_stress=fd.diff(self._density(gradient), gradient),
            stress=self.stress,
            advective=getattr(self.convection, "func", None) is terms.convection,
            componentwise=plain and self.stress == "laplacian" and eddies is None and conditions.slip is None,
            dx=self.dx,
            ds=self.ds,
            constraint=constraint,
            conditions=conditions,
            open_layer=None if self.convection is None else OpenLayer.of(conditions, sum(loaded, ())),
            stabilised=is_stabilised and self.convection is not None,
            outlets=self._sorter.outlets(self.bcs, conditions),
            motion=self.motion,
            scalars=scalars,
            wind=wind,
            geometry=geometry,
        )
        flow.viscosity_range()
        scalars.diffusivity_range()
        self._sorter.warn_of_untagged(conditions, any(EVERYWHERE in where for _, where in loads))
        return flow


def _velocity_space(u: Any) -> Any:
    cure = "Use Function(pm.velocity_space(mesh))."
    if not isinstance(u, fd.Function):
        raise InputError(f"The velocity u must be a Function, not a {type(u).__name__}. {cure}")
    V = u.function_space()
    if len(V) > 1 or V.index is not None:
        raise InputError(f"The velocity must not be in a mixed space: no pressure space is needed. {cure}")
    mesh, element = V.mesh(), V.ufl_element()
    if mesh.variable_layers:
        raise InputError("An extruded mesh must have the same number of layers everywhere.")
    check_cells(mesh)
    if V.value_shape not in ((mesh.geometric_dimension,), (3,)):
        found = "a scalar space" if V.value_shape == () else f"a space of shape {V.value_shape}"
        raise InputError(f"The velocity needs a vector space with one component for each axis, not {found}. {cure}")
    if not is_continuous(V) or not is_nodal(V):
        raise InputError(f"The velocity needs continuous Lagrange elements, not {element}. {cure}")
    if degree_of(V) < 2:
        raise InputError(
            f"The velocity needs degree 2 or more, because at degree 1 the divergence constraints lock it. {cure}"
        )
    return V


def _constraint(constraint: Any, V: Any) -> Constraint:
    if constraint is not None and not isinstance(constraint, Constraint):
        raise InputError(f"constraint must be an instance such as pm.TaylorHood(), not {constraint!r}.")
    return (GaussPoints() if constraint is None else constraint).simplified(V)


def _clock(t: Any) -> Any:
    if t is None or isinstance(t, Real):
        return fd.Constant(finite("t", 0.0 if t is None else t))
    if not (isinstance(t, fd.Constant) or (isinstance(t, fd.Function) and t.ufl_element().family() == "Real")):
        raise InputError(f"t must be a Constant, which the solver advances, not {t}.")
    finite("t", t)
    return t


def _flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _potential(name: str, term: Term, v: Any, metric: Metric) -> ufl.Form:
    form = term(v) if callable(term) and not isinstance(term, ufl.Form) else None
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError(
            f"The term {name!r} must be a function that maps v to an integral without test functions, "
            "such as lambda v: 0.5 * inner(v, v) * dx."
        )
    if v not in form.coefficients():
        raise InputError(f"The term {name!r} does not depend on its argument v, so it would have no effect.")
    if metric.axisymmetric and any(map(has_own_radius, form.integrals())) and v.comm.rank == 0:
        warn(
            f"The term {name!r} has the factor y, and an axisymmetric problem adds 2πy to each measure itself. Leave "
            "the factor out, or if it is meant, integrate with problem.dx or problem.ds."
        )
    return metric.weighted(form)
