"""A flow's equations as they stand at one moment, which is all that a solver sees of a problem."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..boundaries.motion import Motion
from ..boundaries.nodal import NodalConditions
from ..boundaries.windkessel import Law, Outlets
from ..elements.cells import cell_count, cell_nodes, degree_of, scalar_space
from ..elements.spaces import broken_space
from ..meshes.geometry import cell_volumes, diameter
from ..meshes.markers import on_facets
from ..meshes.metric import Metric, applied, normal, plain, resized
from ..support.derived import Inputs, Snapshot, derived
from ..support.errors import InputError, positive
from ..support.fields import is_uniform
from ..support.internals import inputs, kept_assembly, sampler, writer
from ..support.parallel import largest, smallest, top_speed, total
from . import terms
from .constraints import Collocation, Constraint
from .drive import Drive
from .fluids import Fluid
from .hydrostatics import Hydrostatics
from .scalars.buoyancy import frequency_of
from .scalars.group import Scalars
from .scalars.scales import Scales
from .stabilisation import Damped, OpenLayer, stabilisation
from .terms import STEADY, Instant


@dataclass(frozen=True, eq=False)
class Formulation:
    """The UFL of a `FlowProblem`, with its functions called. Only the values of its `inputs` can change."""

    u: fd.Function
    t: Any
    #: The unknown in `potentials`, which stand beside the inertia term.
    v: fd.Function
    potentials: dict[str, ufl.Form]
    convection: Any
    body_force: Any
    drive: Drive | None
    hydrostatics: Hydrostatics | None
    nu: Any
    #: Added in quadrature to a fluid's shear rate. The steady solver lowers it to zero in stages.
    rate_floor: fd.Constant
    #: The viscosity and the viscous stress that `u` has, eddies included.
    viscosity: Any
    viscous_stress: Any
    stress: str
    #: Whether the convection is (u·∇)u, and whether a step's matrix is one scalar matrix for each component.
    advective: bool
    componentwise: bool
    dx: ufl.Measure
    ds: ufl.Measure
    constraint: Constraint
    conditions: NodalConditions
    #: The cells in which entering fluid is damped, and whether `stabilisation` acts everywhere.
    open_layer: OpenLayer | None
    stabilised: bool
    outlets: Outlets | None
    motion: Motion | None
    scalars: Scalars
    #: The velocity along the mesh's own axes, and against the mesh.
    wind: Any
    #: The coordinates that it was made for; with `motion`, the first ones.
    geometry: Snapshot

    @cached_property
    def space(self) -> Any:
        return self.u.function_space()

    @cached_property
    def mesh(self) -> fd.MeshGeometry:
        return self.space.mesh()

    @cached_property
    def comm(self) -> Any:
        return self.mesh.comm

    @cached_property
    def dim(self) -> int:
        """The number of the velocity's components."""
        return len(self.u)

    @cached_property
    def has_swirl(self) -> bool:
        return self.dim > self.mesh.geometric_dimension

    @property
    def metric(self) -> Metric:
        return self.conditions.metric

    @cached_property
    def degree(self) -> int:
        return degree_of(self.u)

    @property
    def nodal_dx(self) -> ufl.Measure:
        return self.dx(scheme="KMV", degree=self.degree)

    @cached_property
    def set_velocity(self) -> Callable[[Any], None]:
        return writer(self.u)

    @cached_property
    def _set_clock(self) -> Callable[[Any], None]:
        return writer(self.t)

    def set_time(self, t: float) -> None:
        """Set `t`, and what is computed from it."""
        self._set_clock(t)
        self.inputs.update()

    @cached_property
    def inputs(self) -> Inputs:
        """Everything beside `u` that a force or an indicator reads."""
        parts = [self.functional(self.u, Instant(self.u)), self.viscosity]
        if self.drive is not None:
            parts.append(self.drive.mean_velocity)
        if self.hydrostatics is not None:
            parts += self.hydrostatics.pressure, self.hydrostatics.force
        for scalar in self.scalars:
            parts += scalar.T, scalar.diffusivity, scalar.source, scalar.influx
        return Inputs(self.comm, self.t, self.mesh.coordinates, *parts, *self.scales.constants, without=self.u)

    @cached_property
    def is_coupled(self) -> bool:
        """Whether the flow depends on a scalar."""
        return bool(self.scalars) and bool(set(self.scalars.fields) & set(self.residual().coefficients()))

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.scalars.roughnesses, getattr(self.hydrostatics, "buoyancy", None), self.motion)

    @cached_property
    def buoyancy_frequency(self) -> Callable[[], float]:
        """A call that gives it for the present scalars."""
        return frequency_of(self.body_force, self.scalars.fields)

    @property
    def hydrostatic_pressure(self) -> Any:
        """What the multipliers lack of the pressure."""
        return ufl.zero() if self.hydrostatics is None else self.hydrostatics.pressure

    def hydrostatic_multipliers(self) -> Any:
        """The same as multipliers. Those of a `Collocation` are left as they are."""
        if self.hydrostatics is None or isinstance(self.constraint, Collocation):
            return 0.0
        return fd.Function(self.constraint.space(self.space)).interpolate(self.hydrostatics.pressure).dat.data_ro

    def whole_pressure(self, reduced: fd.Function) -> fd.Function:
        """A new field, or the same if nothing was taken out of it."""
        if self.hydrostatics is None:
            return reduced
        return fd.Function(reduced.function_space(), name="pressure").interpolate(reduced + self.hydrostatics.pressure)

    def _potentials(self, instant: Instant) -> list[ufl.Form]:
        potentials, known = list(self.potentials.values()), self.hydrostatics
        if instant.reduced and known is not None:
            potentials.append(-(1 - known.slip) * known.push(self.v) * self.ds)
        return potentials + self._damping(instant)

    @property
    def mesh_velocity(self) -> Any:
        """That of a moving mesh, with the velocity's components."""
        assert self.motion is not None
        return resized(self.motion.velocity, self.dim)

    def _damping(self, instant: Instant) -> list[ufl.Form]:
        at = Damped.at(instant, self.v, self.u, instant.rate, self.wind)
        forms = [stabilisation(at, self.dx, self.metric)] if self.stabilised else []
        if instant.backflow and self.open_layer is not None:
            dx = self.nodal_dx if instant.lumped else self.dx
            forms.append(self.open_layer.damping(at, self.viscosity, self.width, dx))
        return forms

    def entry_rate(self, u: np.ndarray) -> float:
        """How fast fluid enters through open boundaries, where the mesh does not resolve that."""
        if self.open_layer is None:
            return 0.0
        return self.open_layer.entry_rate(u, self._least_viscosity)

    def _least_viscosity(self) -> float:
        return 0.0 if isinstance(self.nu, Fluid) else self.viscosity_range()[0]

    def has_backflow(self, u: np.ndarray) -> bool:
        """Whether `Instant.backflow` may change the residual at this velocity."""
        return self.open_layer is not None and (self.motion is not None or self.entry_rate(u) > 0)

    def _inertia(self, change: Any, instant: Instant) -> ufl.Form:
        """(1 / 2σ) ∫ |a(v) + N − f|² dx, for v = u + `change`."""
        imbalance = [instant.sigma * change, instant.rate]
        if self.convection is not None:
            imbalance.append(instant.convection_weight * self.convection)
        if self.motion is not None:
            # The nodes see the acceleration of a point that moves with the mesh.
            imbalance.append(-terms.convection(self.u, self.mesh_velocity, self.metric))
        if self.body_force is not None:
            imbalance.append(-(self.hydrostatics.force if instant.reduced and self.hydrostatics else self.body_force))
        if self.drive is not None:
            imbalance.append(-self.drive.force)
        density = terms.inertia(sum(part for part in imbalance if part is not None), instant.sigma)
        return density * (self.nodal_dx if instant.lumped else self.dx)

    def functional(self, v: Any, instant: Instant = STEADY) -> ufl.Form:
        """The inertia term, plus the potentials."""
        potentials = (fd.replace(form, {self.v: v}) for form in self._potentials(instant))
        return sum(potentials, self._inertia(v - self.u, instant))

    def gradient(self, v: fd.Function, instant: Instant = STEADY) -> ufl.Form:
        """The functional's derivative at `v`."""
        return expand_derivatives(fd.derivative(self.functional(v, instant), v))

    def residual(self, instant: Instant = STEADY) -> ufl.Form:
        """The functional's gradient at v = u: the momentum balance without the constraint forces."""
        # UFL does not cancel u − u, which would cost the kernel 7%. So the inertia term takes v for the change.
        parts = [
            (self._inertia(self.v, instant), ufl.zero(self.dim)),
            *((f, self.u) for f in self._potentials(instant)),
        ]
        return sum(fd.replace(expand_derivatives(fd.derivative(form, self.v)), {self.v: at}) for form, at in parts)

    def hessian(self, instant: Instant) -> ufl.Form:
        """The functional's second derivative at v = u: the symmetric matrix of a time step."""
        return self._second_derivative(self.functional(self.v, instant))

    def stiffness(self) -> ufl.Form:
        """The same without the inertia term."""
        return self._second_derivative(sum(self.potentials.values()))

    def _second_derivative(self, form: ufl.Form) -> ufl.Form:
        return fd.replace(expand_derivatives(fd.derivative(fd.derivative(form, self.v), self.v)), {self.v: self.u})

    def wall_forces(self, test: Any, indicator: Any) -> ufl.Form:
        """What the terms on facets, tractions among them, take from the fluid where `indicator` is 1."""
        parts = []
        for potential in self.potentials.values():
            for integral in potential.integrals():
                if integral.integral_type() != "cell":
                    weight = indicator("+") if integral.integral_type().startswith("interior") else indicator
                    parts.append(integral.reconstruct(weight * integral.integrand()))
        if self.hydrostatics is not None and self.conditions.slip is not None:
            # The reactions of a slip wall are those of the reduced pressure.
            parts += (indicator * self.hydrostatics.slip * self.hydrostatics.push(self.v) * self.ds).integrals()
        gradient = expand_derivatives(fd.derivative(ufl.Form(parts), self.v, test)) if parts else ufl.Form([])
        return fd.replace(gradient, {self.v: self.u}) if parts else gradient

    def traction(self, pressure: Any) -> Any:
        """The force of the fluid on each unit of a wall's area, by its stress."""
        n = normal(self.space)
        return pressure * n - 2 * self.viscosity * applied(fd.sym(self.metric.grad(self.u)), n)

    def outlet_terms(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        """L and R, for which the outlets add Lᵀ R to the residual's derivative. R gives a mean speed."""
        assert self.outlets is not None
        sizes = total(self.comm, abs(self.outlets.areas).sum(axis=1, keepdims=True))
        return self._outlet_loads(self.outlets, self.conditions.shape) * law.slope[
            0, :, None
        ] * sizes, self.outlets.areas / sizes

    @derived
    def _outlet_loads(self, outlets: Outlets, shape: np.ndarray | None) -> np.ndarray:
        """The reduced residual's derivative by each outlet's pressure, one of which may be the pressure's level."""
        push, known, loads = fd.dot(fd.TestFunction(self.space), normal(self.space)), self.hydrostatics, []
        for circuit, where in zip(outlets.circuits, outlets.markers, strict=True):
            share = on_facets(self.mesh, where)
            if known is not None and any(item is circuit.load.value for item in inputs(known.pressure)):
                share -= 1 - known.slip
            loads.append(fd.assemble(share * push * self.ds).dat.data_ro.ravel())
        return np.array(loads)

    def node_masses(self, dx: ufl.Measure) -> np.ndarray:
        """The lumped mass of each owned node, once for each component."""
        return self.metric.lumped_masses(scalar_space(self.space), dx)[:, None].repeat(self.dim, axis=1)

    def cell_viscosities(self) -> np.ndarray:
        """The mean of `viscosity` in each owned cell."""
        if is_uniform(self.viscosity):
            return np.full(cell_count(self.mesh), positive("The viscosity nu", self.viscosity))
        return self._cell_viscosities()

    @cached_property
    def _cell_viscosities(self) -> Callable[[], np.ndarray]:
        constants, dx = broken_space(self.mesh), plain(self.dx)
        integrals, cells = kept_assembly(self.viscosity * fd.TestFunction(constants) * dx), cell_nodes(constants)
        return lambda: integrals()[cells[:, 0]] / cell_volumes(self.mesh)

    def at_rest(self) -> AbstractContextManager:
        """Within this, a moving mesh has its first coordinates."""
        return nullcontext() if self.motion is None else self.motion.at_rest()

    @cached_property
    @no_annotations
    def width(self) -> float:
        """The hydraulic diameter: a square's side, or twice a long channel's height."""
        with self.at_rest():
            volume, area = (
                total(self.comm, cell_volumes(self.mesh).sum()),
                fd.assemble(fd.Constant(1.0) * plain(self.ds)),
            )
            return float(
                min(2 * self.mesh.geometric_dimension * volume / area if area else np.inf, diameter(self.mesh))
            )

    def given_speed(self, values: np.ndarray) -> float:
        """The top speed of these boundary values, or the mean velocity that is held."""
        return max(top_speed(self.comm, values), 0.0 if self.drive is None else abs(self.drive.speed()))

    def check_velocity(self) -> None:
        if not np.isfinite(largest(self.comm, abs(self.u.dat.data_ro))):
            raise InputError("The starting velocity u holds NaN or infinite values.")
        self.scalars.check()

    def viscosity_range(self, rate: float = 1.0) -> tuple[float, float]:
        """The least and greatest ν now, which must be positive. For a `Fluid`, its ν at this shear rate."""
        return self._viscosity_range(self._nu_inputs.snapshot(), rate if isinstance(self.nu, Fluid) else None)

    @cached_property
    def _nu_inputs(self) -> Inputs:
        return Inputs(self.comm, self.nu.viscosity(1.0) if isinstance(self.nu, Fluid) else self.nu)

    @cached_property
    def _sample_viscosity(self) -> Callable[[], np.ndarray]:
        return sampler(self.nu, broken_space(self.mesh, self.degree, variant="spectral"))

    @derived
    @no_annotations
    def _viscosity_range(self, values: Snapshot, rate: float) -> tuple[float, float]:
        if isinstance(self.nu, Fluid):
            return (self.nu.viscosity_at(rate),) * 2
        if is_uniform(self.nu):
            return (positive("The viscosity nu", self.nu),) * 2
        at_points = self._sample_viscosity()
        low, high = smallest(self.comm, at_points), largest(self.comm, at_points)
        if not (np.isfinite(low) and np.isfinite(high)):
            raise InputError("The viscosity nu must be finite, but it is NaN or infinite in some cells.")
        if low <= 0:
            raise InputError(f"The viscosity nu must be positive everywhere, but it falls to {low:g}.")
        return low, high
