"""`grad`, `div` and the measures: Cartesian ones, or those of a plane mesh that is revolved round the x axis."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_unique_domain

from ..elements.cells import degree_of
from ..elements.traits import traits
from ..support.errors import InputError
from ..support.parallel import total
from .geometry import cell_volumes

#: In an integral's metadata: that its integrand holds the factor 2πr.
_REVOLVED = "revolved"


def resized(vector: Any, count: int) -> Any:
    """The first `count` components of a UFL vector, with zeros for any that it lacks."""
    if len(vector) == count:
        return vector
    return ufl.as_vector([vector[i] if i < len(vector) else 0 for i in range(count)])


def in_plane(vector: Any, mesh: fd.MeshGeometry) -> Any:
    """A vector without its swirl."""
    return resized(vector, mesh.geometric_dimension)


def applied(tensor: Any, vector: Any) -> Any:
    """`tensor`·`vector`, with as many components as the vector has."""
    return resized(fd.dot(tensor, resized(vector, tensor.ufl_shape[1])), len(vector))


def normal(V: Any) -> Any:
    """The outward normal, with a component for each of the velocity's."""
    return resized(fd.FacetNormal(V.mesh()), V.value_size)


class Metric:
    """That of Cartesian coordinates."""

    axisymmetric = False

    def weight(self, mesh: fd.MeshGeometry) -> Any:
        """The volume that a unit of the mesh's own stands for."""
        return 1

    def weights(self, points: np.ndarray) -> Any:
        """The same at these points."""
        return 1.0

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """The form with that weight in each integral that lacks it."""
        return form

    def measure(self, rule: ufl.Measure) -> ufl.Measure:
        """A measure that brings the weight with it."""
        return rule

    def grad(self, v: Any) -> Any:
        return fd.grad(v)

    def div(self, v: Any) -> Any:
        return fd.div(v)

    def curl(self, v: Any) -> Any:
        """A scalar if the flow is plane."""
        return fd.curl(v)

    def lumped_masses(self, S: Any, dx: ufl.Measure) -> np.ndarray:
        """A positive mass for each owned node of a scalar space."""
        shapes = fd.TestFunction(S)
        if traits(S).can_lump:
            return fd.assemble(shapes * dx).dat.data_ro
        # The row sums are not all positive there, so the diagonal is scaled to the whole mass.
        masses = fd.assemble(shapes * fd.TrialFunction(S) * dx, diagonal=True).dat.data_ro
        return masses * np.divide(*total(S.comm, np.array([cell_volumes(S.mesh()).sum(), masses.sum()])))

    def mass_degree(self, V: Any) -> int:
        """The least degree of a rule with which the rows add up to the flux out of a cell."""
        return 0


class Axisymmetric(Metric):
    """x is the axis and y the radius. Vectors are (axial, radial) or (axial, radial, swirl), and tensors are 3×3."""

    axisymmetric = True

    def radius(self, mesh: fd.MeshGeometry) -> Any:
        # Facets on the axis have no area, but their integrands must stay finite.
        return fd.max_value(fd.SpatialCoordinate(mesh)[1], 1e-30)

    def weight(self, mesh: fd.MeshGeometry) -> Any:
        return 2 * np.pi * self.radius(mesh)

    def weights(self, points: np.ndarray) -> Any:
        return 2 * np.pi * points[..., 1]

    def weighted(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form([part if _is_revolved(part) else self._revolved(part) for part in form.integrals()])

    def _revolved(self, part: ufl.Integral) -> ufl.Integral:
        integrand = self.weight(part.ufl_domain()) * part.integrand()
        return part.reconstruct(integrand, metadata=part.metadata() | {_REVOLVED: 1})

    def measure(self, rule: ufl.Measure) -> ufl.Measure:
        return _RevolvedMeasure(rule)

    def grad(self, v: Any) -> Any:
        slopes, r = fd.grad(v), self.radius(extract_unique_domain(v))
        swirl, turning = ([slopes[2, 0], slopes[2, 1]], v[2] / r) if len(v) == 3 else ([0, 0], 0)
        rows = [slopes[0, 0], slopes[0, 1], 0], [slopes[1, 0], slopes[1, 1], -turning], [*swirl, v[1] / r]
        return fd.as_matrix(rows)

    def div(self, v: Any) -> Any:
        return fd.tr(self.grad(v))

    def curl(self, v: Any) -> Any:
        g = self.grad(v)
        parts = g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]
        return fd.as_vector(parts) if len(v) == 3 else parts[2]

    def lumped_masses(self, S: Any, dx: ufl.Measure) -> np.ndarray:
        """A node on the axis has no mass of its own, so each gets the mean radius of its shape function's square."""
        square = fd.TestFunction(S) * fd.TrialFunction(S)
        revolved, flat = (fd.assemble(square * rule, diagonal=True).dat.data_ro for rule in (dx, plain(dx)))
        return super().lumped_masses(S, plain(dx)) * revolved / flat

    def mass_degree(self, V: Any) -> int:
        return degree_of(V) + 2 * degree_of(V.mesh().coordinates) - 1


CARTESIAN, AXISYMMETRIC = Metric(), Axisymmetric()


def _is_revolved(integral: ufl.Integral) -> bool:
    return _REVOLVED in integral.metadata()


def has_own_radius(integral: ufl.Integral) -> bool:
    """Whether it has a plain measure, and y as a factor of its whole integrand."""
    factors, y = [integral.integrand()], fd.SpatialCoordinate(integral.ufl_domain())[1]
    for factor in factors:
        if isinstance(factor, ufl.classes.Product):
            factors += factor.ufl_operands
        elif isinstance(factor, ufl.classes.Division):
            factors.append(factor.ufl_operands[0])
    return not _is_revolved(integral) and any(ufl.exprequals.expr_equals(factor, y) for factor in factors)


def plain(measure: Any) -> Any:
    """A measure without any weight."""
    return ufl.Measure.reconstruct(measure) if isinstance(measure, _RevolvedMeasure) else measure


class _RevolvedMeasure(ufl.Measure):
    def __init__(self, rule: ufl.Measure) -> None:
        parts = rule.ufl_domain(), rule.subdomain_id(), rule.metadata(), rule.subdomain_data()
        super().__init__(rule.integral_type(), *parts)

    def reconstruct(self, *args: Any, **kwargs: Any) -> ufl.Measure:
        return _RevolvedMeasure(super().reconstruct(*args, **kwargs))

    def __rmul__(self, integrand: Any) -> Any:
        form = plain(self).__rmul__(integrand)
        return AXISYMMETRIC.weighted(form) if isinstance(form, ufl.Form) else form


def remember(u: fd.Function, metric: Metric) -> None:
    """Note that a problem reads this velocity, and so its mesh, in this way."""
    topology = u.function_space().mesh().topology
    u.metric, topology.metrics = metric, getattr(topology, "metrics", frozenset()) | {metric}


def metric_of(u: fd.Function, axisymmetric: bool | None) -> Metric:
    """As the user says, or else that of the problem which has this velocity or its mesh."""
    mesh = u.function_space().mesh()
    has_swirl = len(u) > mesh.geometric_dimension
    if axisymmetric is None:
        found = {u.metric} if hasattr(u, "metric") else getattr(mesh.topology, "metrics", ())
        if len(found) > 1 and not has_swirl:
            raise InputError("This mesh has both plane and axisymmetric flows. Pass axisymmetric=True or False.")
        axisymmetric = has_swirl or AXISYMMETRIC in found
    if axisymmetric and mesh.geometric_dimension != 2:
        raise InputError("An axisymmetric flow needs a plane mesh, in which x is the axis and y the radius.")
    if has_swirl and not axisymmetric:
        raise InputError("On a plane mesh a third component is the swirl, which needs axisymmetric=True.")
    return AXISYMMETRIC if axisymmetric else CARTESIAN
