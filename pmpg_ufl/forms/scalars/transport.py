"""The functional of one scalar: the flow's own minimisation, without a constraint."""

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients

from ...boundaries.nodal import NodalConditions
from ...elements.cells import degree_of, full_degree, inner_surface, surface
from ...elements.shapes import shape_of
from ...elements.spaces import broken_space
from ...meshes.markers import on_facets
from ...support.derived import Inputs, Snapshot, derived
from ...support.errors import InputError, finite
from ...support.fields import as_field, is_uniform
from ...support.internals import sampler
from ...support.parallel import largest, smallest
from .. import terms
from ..stabilisation import Damped, OpenLayer
from ..terms import Instant
from .auxiliary import Auxiliary, Interpolant
from .conditions import ScalarConditions
from .roughness import Roughness
from .scalar import Scalar


class Carrier(NamedTuple):
    """What the scalars need of the flow. The `wind` is the velocity in the mesh's plane, and against the mesh."""

    u: fd.Function
    wind: Any
    conditions: NodalConditions
    moving: bool
    pointwise: bool
    stabilised: bool
    quadrature_degree: int | None


def _exact_degree(V: Any, Q: Any, axisymmetric: bool) -> int:
    """That of a rule which integrates the mass and div(u T) exactly, on curved cells too."""
    mesh = V.mesh()
    geometry, dim = degree_of(mesh.coordinates), mesh.geometric_dimension
    volume = (dim - 1) * (geometry - shape_of(mesh).is_simplex) + geometry * axisymmetric
    return max(full_degree(V) + full_degree(Q) - 1 + volume, 2 * full_degree(Q) + (geometry > 1 or axisymmetric))


class Transport:
    """A step minimises ∫ a(v)² / 2σ + (N − s) v dx + ½ ∫ κ |∇v|² dx − ∫ g v ds, where g is the influx.

    As for the flow, `T` stands for the known value, and a(v) = `rate` + σ (v − T).
    """

    def __init__(self, scalar: Scalar, name: str, carrier: Carrier, unknowns: list[fd.Function]) -> None:
        self.T, self.name, self._carrier, V = (T := scalar.T), name, carrier, carrier.u.function_space()
        self.space, self.mesh, self.metric = (Q := T.function_space()), (mesh := V.mesh()), carrier.conditions.metric
        if Q.mesh() is not mesh:
            raise InputError(f"The scalar {name!r} is on another mesh than the velocity.")
        self.diffusivity = as_field("The diffusivity", scalar.diffusivity, (), mesh)
        self.source = ufl.zero() if scalar.source is None else as_field("The source", scalar.source, (), mesh)
        self.conditions = ScalarConditions(scalar, unknowns, carrier.moving, self.metric)
        self.v, self.rate, self._change = fd.Function(Q), fd.Function(Q), fd.Function(Q)
        self.degree = carrier.quadrature_degree or _exact_degree(V, Q, self.metric.axisymmetric)
        self.dx = self.metric.measure(fd.dx(domain=mesh, degree=self.degree))
        self.interpolant = Interpolant(T, carrier.pointwise)
        is_stabilised = carrier.stabilised if scalar.stabilisation is None else scalar.stabilisation
        self.roughness = Roughness(T) if is_stabilised else None
        self.auxiliaries: list[Auxiliary] = [self.interpolant, *filter(None, [self.roughness])]
        self.open_layer = OpenLayer.of(carrier.conditions, self.conditions.all_markers)
        self._diffusivity_inputs = Inputs(mesh.comm, self.diffusivity)

    @property
    def nodal_dx(self) -> ufl.Measure:
        return self.dx(scheme="KMV", degree=degree_of(self.space))

    def convection(self) -> Any:
        """N = u·∇T + (T − ΠT) div u, where ΠT is the `interpolant`.

        div u vanishes only in its moments. The second term makes N conserve T, and is still zero if T is uniform.
        """
        T, carrier = self.T, self._carrier
        return fd.dot(carrier.wind, fd.grad(T)) + (T - self.interpolant.field) * self.metric.div(carrier.u)

    def on_boundary(self, density: Any) -> ufl.Form:
        """The integral over the boundary, and once over any tagged facets inside the mesh."""
        form = density * surface(self.mesh, self.degree)
        if self.conditions.has_inner_facets:
            form += fd.avg(density) * inner_surface(self.mesh, self.degree)
        return self.metric.weighted(form)

    @cached_property
    def influx(self) -> Any:
        """g, on all facets."""
        return sum((on_facets(self.mesh, where) * g for g, where in self.conditions.influxes), ufl.zero())

    def _sink(self, gain: Any, change: Any) -> Any:
        """Takes a gain that falls with T at the new time, to first order, so that it does not limit the step."""
        slope = expand_derivatives(fd.diff(gain, self.T)) if self.T in extract_coefficients(gain) else 0
        return 0 if slope == 0 else 0.5 * fd.max_value(-slope, 0) * change**2

    def _functional(self, v: Any, change: Any, instant: Instant) -> ufl.Form:
        """`change` stands for v − T."""
        gain = self.source - instant.convection_weight * self.convection()
        density = terms.laplacian_dissipation(fd.grad(v), self.diffusivity) + self._sink(self.source, change) - gain * v
        form = density * self.dx
        if instant.rate is not None:
            inertia = terms.inertia(self.rate + instant.sigma * change, instant.sigma)
            form += inertia * (self.nodal_dx if instant.lumped else self.dx)
        if self.conditions.influxes:
            form += self.on_boundary(self._sink(self.influx, change) - self.influx * v)
        return sum(self._damping(v, change, instant), form)

    def _damping(self, v: Any, change: Any, instant: Instant) -> list[ufl.Form]:
        forms: list[ufl.Form] = []
        at = Damped.at(instant, v, self.T, self.rate, self._carrier.wind)
        if (roughness := self.roughness) is not None:
            forms += self.metric.weighted(roughness.penalty(at)), roughness.diffusion(v, at.wind) * self.dx
            if instant.rate is not None:
                forms.append(roughness.inertia(self.rate + instant.sigma * change, instant.sigma) * self.dx)
        if instant.backflow and self.open_layer is not None:
            forms.append(self.open_layer.diffusion(v, at.wind, self.diffusivity) * self.dx)
        return forms

    def gradient(self, v: fd.Function, instant: Instant) -> ufl.Form:
        """The functional's derivative at `v`."""
        return expand_derivatives(fd.derivative(self._functional(v, v - self.T, instant), v))

    def residual(self, instant: Instant) -> ufl.Form:
        """The same at v = T, in a form that holds no T − T."""
        form, w = self._functional(self.v, self._change, instant), fd.TestFunction(self.space)
        slopes = expand_derivatives(fd.derivative(form, self.v, w) + fd.derivative(form, self._change, w))
        return fd.replace(slopes, {self.v: self.T, self._change: ufl.zero()})

    def hessian(self, instant: Instant) -> ufl.Form:
        """Its second derivative: the symmetric matrix of a time step."""
        return expand_derivatives(fd.derivative(self.gradient(self.v, instant), self.v))

    def has_backflow(self, u: np.ndarray) -> bool:
        """Whether `Instant.backflow` may change the residual at this velocity."""
        layer = self.open_layer
        return layer is not None and (self._carrier.moving or layer.entry_rate(u, self.least_diffusivity) > 0)

    def least_diffusivity(self) -> float:
        return self.diffusivity_range()[0]

    def diffusivity_range(self) -> tuple[float, float]:
        """The least and the greatest κ now."""
        return self._diffusivity_range(self._diffusivity_inputs.snapshot())

    @cached_property
    def _sample_diffusivity(self) -> Any:
        return sampler(self.diffusivity, broken_space(self.mesh, degree_of(self.space), variant="spectral"))

    @derived
    @no_annotations
    def _diffusivity_range(self, values: Snapshot) -> tuple[float, float]:
        what = f"The diffusivity of the scalar {self.name!r}"
        if is_uniform(self.diffusivity):
            low = high = finite(what, self.diffusivity)
        else:
            samples = self._sample_diffusivity()
            low, high = smallest(self.mesh.comm, samples), largest(self.mesh.comm, samples)
        if not 0 <= low <= high < np.inf:
            raise InputError(f"{what} must be finite and not negative, but it lies between {low:g} and {high:g}.")
        return low, high
