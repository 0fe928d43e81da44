"""A flow: its unknown, data, conditions and functional."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..boundaries.conditions import Load, Slip
from ..boundaries.held import HeldNodes
from ..boundaries.motion import Motion
from ..boundaries.moving import Moving, RigidBody
from ..errors import InputError, count, finite, positive
from ..fields import as_field
from ..meshes.cells import cell_name, degree_of, family_of, surface
from ..meshes.geometry import refuse_tangled
from ..meshes.markers import EVERYWHERE, markers, on_facets
from ..meshes.reference import gauss_rule
from ..parallel import largest, smallest
from . import terms
from .constraints import Constraint, GaussPoints
from .eddies import Smagorinsky
from .fluids import Fluid, shear_rate

Term = Callable[[Any], ufl.Form]


@dataclass(frozen=True)
class Instant:
    """How a solver sees the acceleration: a(v) = rate + sigma (v − u). The default is a steady state."""

    rate: Any = None
    sigma: Any = 1.0
    convection_weight: Any = 1.0
    #: Whether the inertia term is integrated at the nodes, which makes the mass matrix diagonal.
    lumped: bool = False


STEADY = Instant()


class FlowProblem:
    """An incompressible flow of unit density, whose velocity is `u`.

    A step minimises `functional(v)` over the velocities v that meet the constraints. Wherever the functional
    holds `u` itself, it means the known velocity: extrapolated in a time step, and the solution in a steady state.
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
    ) -> None:
        self.u, self.space = u, _velocity_space(u)
        self.mesh = mesh = self.space.mesh()
        self.degree, self.dim = degree_of(self.space), mesh.geometric_dimension
        refuse_tangled(mesh, gauss_rule(self.degree + 1, self.dim)[0])
        if convection not in list(terms.CONVECTIONS):
            raise InputError(f"convection must be 'advective' or 'skew', not {convection!r}.")
        # The skew form conserves energy only if its cubic integrand is integrated exactly.
        degree = 3 * self.degree if convection == "skew" else 2 * self.degree + 1
        degree = degree if quadrature_degree is None else count("quadrature_degree", quadrature_degree)
        self.dx, self.ds = fd.dx(domain=mesh, degree=degree), surface(mesh, degree)
        self.nodal_dx = fd.dx(domain=mesh, scheme="KMV", degree=self.degree)

        self.t = _clock(t)
        self.nu, self.body_force, self.eddy_viscosity = nu, body_force, eddy_viscosity
        #: Added in quadrature to a fluid's shear rate. The steady solver lowers it to zero in stages.
        self.rate_floor = fd.Constant(0.0)
        self.check_fields()
        self.constraint = _constraint(constraint, self.space)

        self.bcs = _conditions(bcs)
        movers = self._of_kind((Moving, RigidBody))
        self.motion = Motion(self.space, self.t, movers) if movers else None
        walls = iter(self.motion.walls if self.motion else ())
        held = [next(walls) if isinstance(bc, (Moving, RigidBody)) else bc for bc in self.bcs]
        for wall in self._of_kind(Slip) if self.motion else ():
            if self.motion and (
                any(item.boundary is None for item in movers) or _overlap(mesh, wall.boundary, self.motion.moved)
            ):
                raise InputError("A slip wall cannot move. Leave it still, or hold one component with a DirichletBC.")
        self.held = HeldNodes(
            self.space, [bc for bc in held if isinstance(bc, fd.DirichletBC)], self._of_kind(Slip), bool(movers)
        )
        self.loads = [
            (as_field("The traction", load.traction(u, fd.FacetNormal(mesh)), (self.dim,), mesh), where)
            for load in self._of_kind(Load)
            for where in [markers(mesh, load.boundary)]
        ]
        if stress is None:
            varies = _varies_in_space(self.viscosity) or any(
                "rotation" in body.free for body in self._of_kind(RigidBody)
            )
            stress = "symmetric" if varies or (self.held.slip is not None and self.held.slip.curved) else "laplacian"
        if stress not in terms.DISSIPATIONS:
            raise InputError(f"stress must be 'laplacian' or 'symmetric', not {stress!r}.")
        self.stress = stress

        #: N as a function of the velocity. Replace it, or set it to None for Stokes flow.
        self.convection: Callable[..., Any] | None = terms.CONVECTIONS[convection]
        #: The potentials that stand beside the inertia term, by name. Each maps v to a 0-form.
        self.terms: dict[str, Term] = {"dissipation": self.dissipation}
        if self.loads:
            self.terms["traction"] = self.traction

    def with_constraint(self, constraint: Constraint) -> "FlowProblem":
        """The same flow, in the same `u` and `t`, with another kind of rows."""
        other = copy.copy(self)
        other.constraint = _constraint(constraint, self.space)
        return other

    def definition(self) -> tuple[Any, ...]:
        """The parts of the functional that a user may replace."""
        return self.nu, self.body_force, self.convection, self.stress, self.eddy_viscosity, *self.terms.values()

    def check_fields(self) -> None:
        """Turn `nu` and `body_force`, as they were last assigned, into checked UFL."""
        if not isinstance(self.nu, Fluid):
            self.nu = as_field("The viscosity nu", self.nu, (), self.mesh)
        if self.eddy_viscosity is not None:
            if isinstance(self.eddy_viscosity, (type, ufl.core.expr.Expr)) or not callable(self.eddy_viscosity):
                raise InputError("eddy_viscosity must be a function of the velocity, such as pm.Smagorinsky().")
            as_field("The eddy viscosity", self.eddy_viscosity(self.u), (), self.mesh)
        self.viscosity_range()
        if self.body_force is not None:
            self.body_force = as_field("body_force", self.body_force, (self.dim,), self.mesh)

    def require_still(self, what: str) -> None:
        if self.motion is not None:
            raise InputError(f"{what} needs a mesh that does not move.")

    def check_velocity(self) -> None:
        if not np.isfinite(largest(self.mesh.comm, abs(self.u.dat.data_ro))):
            raise InputError("The starting velocity u holds NaN or infinite values.")

    def _of_kind(self, kind: type | tuple[type, ...]) -> list[Any]:
        return [bc for bc in self.bcs if isinstance(bc, kind)]

    def dissipation(self, v: Any) -> ufl.Form:
        """D(v)."""
        return self._density(fd.grad(v)) * self.dx

    def _density(self, gradient: Any) -> Any:
        if isinstance(self.nu, Fluid):
            if self.stress != "symmetric":
                raise InputError("A fluid whose viscosity depends on the shear rate needs stress='symmetric'.")
            result = self.nu.dissipation(gradient, self.rate_floor)
        else:
            result = terms.DISSIPATIONS[self.stress](gradient, self.nu)
        if isinstance(self.eddy_viscosity, Smagorinsky):
            result += self.eddy_viscosity.dissipation(self.u, gradient)
        elif self.eddy_viscosity is not None:
            result += terms.symmetric_dissipation(gradient, self.eddy_viscosity(self.u))
        return result

    @property
    def viscosity(self) -> Any:
        """The viscosity that the flow `u` has, eddies included, in UFL."""
        nu = self.nu.viscosity(shear_rate(fd.grad(self.u), self.rate_floor)) if isinstance(self.nu, Fluid) else self.nu
        return nu if self.eddy_viscosity is None else nu + self.eddy_viscosity(self.u)

    def traction(self, v: Any) -> ufl.Form:
        """−∫ g·v ds."""
        if self.mesh.extruded:
            return sum(-on_facets(self.mesh, where) * fd.dot(g, v) * self.ds for g, where in self.loads)
        return sum(-fd.dot(g, v) * (self.ds if EVERYWHERE in where else self.ds(where)) for g, where in self.loads)

    def add_term(self, name: str, term: Term) -> None:
        """Add a potential, such as `lambda v: 0.5 * drag * inner(v, v) * dx`. Time steps treat it implicitly."""
        if name in self.terms:
            raise InputError(f"There is a term {name!r} already. To replace it, assign to problem.terms[{name!r}].")
        _potential(name, term, fd.Function(self.space))
        self.terms[name] = term

    def imbalance(self, v: Any, instant: Instant = STEADY) -> Any:
        """a(v) + N − f."""
        result = instant.sigma * (v - self.u)
        if instant.rate is not None:
            result += instant.rate
        if self.convection is not None:
            result += instant.convection_weight * self.convection(self.u)
        if self.motion is not None:
            # The nodes see the acceleration of a point that moves with the mesh.
            result -= terms.convection(self.u, self.motion.velocity)
        return result if self.body_force is None else result - self.body_force

    def functional(self, v: Any, instant: Instant = STEADY) -> ufl.Form:
        """(1 / 2σ) ∫ |a(v) + N − f|² dx, plus each of `terms`."""
        result = terms.inertia(self.imbalance(v, instant), instant.sigma) * (
            self.nodal_dx if instant.lumped else self.dx
        )
        return sum((_potential(name, term, v) for name, term in self.terms.items()), result)

    def gradient(self, v: fd.Function, instant: Instant = STEADY) -> ufl.Form:
        """The functional's derivative at `v`."""
        return expand_derivatives(fd.derivative(self.functional(v, instant), v))

    def residual(self, instant: Instant = STEADY) -> ufl.Form:
        """The functional's gradient at v = u: the momentum balance without the constraint forces."""
        v = fd.Function(self.space)
        return fd.replace(self.gradient(v, instant), {v: self.u})

    def hessian(self, instant: Instant) -> ufl.Form:
        """The functional's second derivative at v = u: the symmetric matrix of a time step."""
        return self._second_derivative(lambda v: self.functional(v, instant))

    def stiffness(self) -> ufl.Form:
        """The same without the inertia term."""
        return self._second_derivative(lambda v: sum(term(v) for term in self.terms.values()))

    def _second_derivative(self, functional: Term) -> ufl.Form:
        v = fd.Function(self.space)
        return fd.replace(expand_derivatives(fd.derivative(fd.derivative(functional(v), v), v)), {v: self.u})

    def scalar_space(self) -> Any:
        """The space of one velocity component, whose nodes are numbered as the velocity's are."""
        return fd.FunctionSpace(self.mesh, self.space.ufl_element().sub_elements[0])

    def node_masses(self, dx: Any) -> np.ndarray:
        """The integral of each owned node's shape function, once for each component."""
        return fd.assemble(fd.TestFunction(self.scalar_space()) * dx).dat.data_ro[:, None].repeat(self.dim, axis=1)

    @property
    def componentwise(self) -> bool:
        """Whether the matrix of a step is one scalar matrix, repeated for each component."""
        built_in = all(isinstance(getattr(term, "__self__", None), FlowProblem) for term in self.terms.values())
        return built_in and self.stress == "laplacian" and self.eddy_viscosity is None and self.held.slip is None

    def viscous_stress(self) -> Any:
        gradient = fd.variable(fd.grad(self.u))
        return fd.diff(self._density(gradient), gradient)

    @no_annotations
    def viscosity_range(self, rate: float = 1.0) -> tuple[float, float]:
        """The least and greatest ν now, which must be positive. For a `Fluid`, its ν at this shear rate."""
        if isinstance(self.nu, Fluid):
            return (self.nu.viscosity_at(rate),) * 2
        if isinstance(self.nu, fd.Constant):
            return (positive("The viscosity nu", self.nu),) * 2
        points = fd.FunctionSpace(self.mesh, "DQ", self.degree, variant="spectral")
        values = fd.Function(points).interpolate(self.nu).dat.data_ro
        low, high = smallest(self.mesh.comm, values), largest(self.mesh.comm, values)
        if not (np.isfinite(low) and np.isfinite(high)):
            raise InputError("The viscosity nu must be finite, but it is NaN or infinite in some cells.")
        if low <= 0:
            raise InputError(f"The viscosity nu must be positive everywhere, but it falls to {low:g}.")
        return low, high


def _velocity_space(u: Any) -> Any:
    cure = 'Use Function(VectorFunctionSpace(mesh, "Q", 2)).'
    if not isinstance(u, fd.Function):
        raise InputError(f"The velocity u must be a Function, not a {type(u).__name__}. {cure}")
    V = u.function_space()
    if len(V) > 1 or V.index is not None:
        raise InputError(f"The velocity must not be in a mixed space: no pressure space is needed. {cure}")
    mesh, element = V.mesh(), V.ufl_element()
    if mesh.variable_layers:
        raise InputError("An extruded mesh must have the same number of layers everywhere.")
    if (cell := cell_name(mesh)) not in ("quadrilateral", "hexahedron"):
        raise InputError(
            f"The mesh has {cell} cells; the method needs quadrilaterals or hexahedra. Pass quadrilateral=True to "
            "Firedrake's mesh, or read a file of triangles with pm.read_mesh(path, to_quads=True)."
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("The mesh is a surface in space. A plane mesh must have two coordinates.")
    if V.value_shape != (mesh.geometric_dimension,):
        found = "a scalar space" if V.value_shape == () else f"a space of shape {V.value_shape}"
        raise InputError(f"The velocity needs a vector space with one component for each axis, not {found}. {cure}")
    if family_of(V) != "Q" or element.variant() not in (None, "spectral", "equispaced"):
        raise InputError(f"The velocity needs continuous Lagrange elements, not {element}. {cure}")
    if degree_of(V) < 2:
        raise InputError(f"The velocity needs degree 2 or more; at degree 1 the constraints lock it. {cure}")
    return V


def _constraint(constraint: Any, V: Any) -> Constraint:
    if constraint is not None and not isinstance(constraint, Constraint):
        raise InputError(f"constraint must be an instance such as pm.TaylorHood(), not {constraint!r}.")
    return GaussPoints() if constraint is None else constraint.simplified(V)


def _clock(t: Any) -> Any:
    if t is None or isinstance(t, Real):
        return fd.Constant(finite("t", 0.0 if t is None else t))
    if not (isinstance(t, fd.Constant) or (isinstance(t, fd.Function) and t.ufl_element().family() == "Real")):
        raise InputError(f"t must be a Constant, which the solver advances, not {t}.")
    finite("t", t)
    return t


def _conditions(bcs: Any) -> tuple[Any, ...]:
    kinds = (fd.DirichletBC, Slip, Load, Moving, RigidBody)
    listed = () if bcs is None else tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in listed:
        if not isinstance(bc, kinds):
            raise InputError(
                f"bcs takes DirichletBC, pm.Slip, pm.Traction, pm.Pressure, pm.Outflow, pm.Moving and pm.RigidBody, "
                f"not {bc!r}."
            )
    return listed


def _overlap(mesh: fd.MeshGeometry, boundary: Any, others: list[Any]) -> bool:
    own = markers(mesh, boundary)
    return EVERYWHERE in (*own, *others) or bool(set(own) & set(others))


def _varies_in_space(expression: Any) -> bool:
    is_number = isinstance(expression, fd.Function) and expression.ufl_element().family() == "Real"
    return bool(extract_domains(expression)) and not is_number


def _potential(name: str, term: Term, v: Any) -> ufl.Form:
    form = term(v) if callable(term) and not isinstance(term, ufl.Form) else None
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError(
            f"The term {name!r} must be a function that maps v to an integral without test functions, "
            "such as lambda v: 0.5 * inner(v, v) * dx."
        )
    if isinstance(v, fd.Function) and v not in form.coefficients():
        raise InputError(f"The term {name!r} does not depend on its argument v, so it would have no effect.")
    return form
