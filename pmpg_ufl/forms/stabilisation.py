"""Damping of the waves that the mesh does not resolve: where fluid enters an open boundary, and optionally everywhere.

Each term is linear in v, so it leaves a step's matrix as it is. It acts on the scheme's history rather than on the
extrapolated velocity, which makes it stable for steps four times as long, and it is capped where a step is longer yet.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_nodes, degree_of, inner_surfaces, is_split
from ..elements.reference import facet_nodes
from ..elements.shapes import cell_edges, inverse_widths, shape_of
from ..elements.spaces import broken_space
from ..elements.traits import traits
from ..meshes.geometry import centre_jacobians, facet_normals
from ..meshes.markers import Markers, all_markers, on_facets
from ..meshes.metric import Metric, resized
from ..meshes.parts import facets_on
from ..support.fields import function_of
from ..support.internals import add_up_halos
from ..support.parallel import anywhere, largest
from ..support.sparse import scatter_blocks
from .terms import Instant

#: Viscosity alone keeps inflow stable up to this cell Péclet number, so below it the conditions hold as they are given.
RESOLVED = 4


class Damped(NamedTuple):
    """The unknown `v`, the `velocity` that is damped, the `Formulation.wind`, and σ unless the flow is steady."""

    v: Any
    velocity: Any
    wind: Any
    sigma: Any

    @classmethod
    def at(cls, instant: Instant, v: Any, known: Any, rate: Any, wind: Any) -> "Damped":
        """A plain step damps its history, and any other solve its own solution."""
        if instant.rate is None or instant.implicit:
            return cls(v, known, instant.convection_weight * wind, None)
        return cls(v, known - rate / instant.sigma, wind, instant.sigma)

    def capped(self, rate: Any, stiffness: float = 1.0) -> Any:
        """At most the rate of crossing boxes at which the step has its default CFL number, over this `stiffness`."""
        cap = 0.1 * (2 / degree_of(self.v)) ** 1.3 / stiffness
        return rate if self.sigma is None else fd.min_value(rate, cap * self.sigma)

    @property
    def kinks(self) -> float:
        return traits(self.v.function_space()).kinks


def length(vector: Any) -> Any:
    # The smallest term keeps the derivative finite in a fluid at rest.
    return fd.sqrt(fd.dot(vector, vector) + 1e-60)


class OpenLayer:
    """The cells that touch an open boundary. Galerkin's method gives what enters there no data to follow."""

    def __init__(self, V: Any, facets: np.ndarray) -> None:
        self._mesh, self._comm, self._velocity = (mesh := V.mesh()), V.comm, fd.Function(V)
        sums, (cells, sides) = fd.Function(Q := fd.VectorFunctionSpace(mesh, "CG", 1)), np.nonzero(facets)
        vertices = cell_nodes(Q)[cells[:, None], facet_nodes(Q)[sides]]
        np.add.at(sums.dat.data_with_halos, vertices, facet_normals(mesh)[facets][:, None])
        add_up_halos(sums)
        normals = sums.dat.data_ro_with_halos[cell_nodes(Q)].sum(axis=1)
        cells = np.flatnonzero(lengths := np.linalg.norm(normals, axis=1))
        normals, constants = normals[cells] / lengths[cells, None], broken_space(mesh, 0, Q.value_shape)
        #: The outward normal in these cells, and zero in the others.
        self._normal = function_of(constants, normals, nodes=cell_nodes(constants)[cells, 0])
        jacobians = centre_jacobians(mesh)[cells]
        thinness = np.linalg.norm(shape_of(mesh).even_axes @ np.linalg.solve(jacobians, normals[..., None]), axis=1)
        nodes = cell_nodes(V)[cells]
        dofs = (nodes[..., None] * V.value_size + np.arange(Q.value_size)).reshape(-1, Q.value_size)
        blocks = (-normals * thinness).repeat(nodes.shape[1], axis=0)[:, None]
        # At each node of each of these cells: the inward speed over the cell's depth, and the square of that depth.
        self._rates = scatter_blocks(
            blocks, np.arange(nodes.size)[:, None], dofs, (nodes.size, V.node_set.total_size * V.value_size)
        )
        self._squares = thinness.repeat(nodes.shape[1]) ** -2.0

    @classmethod
    def of(cls, conditions: NodalConditions, loaded: Markers) -> "OpenLayer | None":
        """None if all of the boundary is held, or has one of the `loaded` markers."""
        mesh = conditions.space.mesh()
        facets = conditions.open_facets() & ~facets_on(mesh, loaded)
        return cls(conditions.space, facets) if anywhere(mesh.comm, facets.any()) else None

    def entry_rate(self, u: np.ndarray, nu: Callable[[], float]) -> float:
        """The cells that entering fluid crosses in unit time, at the nodes, beyond half of what ν takes care of."""
        if self._comm.size > 1:
            self._velocity.dat.data_wo[:] = u
            u = self._velocity.dat.data_ro_with_halos
        if largest(self._comm, rates := self._rates @ u.ravel()) <= 0:
            return 0.0
        return max(largest(self._comm, rates - RESOLVED / 2 * nu() / self._squares), 0.0)

    def damping(self, at: Damped, viscosity: Any, width: float, dx: ufl.Measure) -> ufl.Form:
        """Diffusion along the streamlines, and a drag on sheared flow along the boundary, in a domain of this width.

        Neither acts on developed flow, nor on a uniform stream at any angle. The weights are the least that keep
        Poiseuille and Womersley flow stable on irregular meshes, at cell Péclet numbers of some hundreds.
        """
        n, u, v, inverse = self._normal, at.velocity, at.v, inverse_widths(self._mesh)
        thinness = length(inverse * n)
        rate = at.capped(thinness * fd.max_value(-fd.dot(at.wind, n) - RESOLVED * viscosity * thinness, 0))
        stream = at.wind / length(inverse * at.wind)
        diffusion = 0.2 * (2 / degree_of(v)) ** 1.3 * fd.dot(fd.grad(u) * stream, fd.grad(v) * stream)
        shear = fd.Constant((30 * width) ** 2) * fd.inner(fd.grad(u), fd.grad(u))
        n = resized(n, len(u))
        drag = 2 * shear / (shear + length(at.wind) ** 2) * (fd.dot(u, v) - fd.dot(u, n) * fd.dot(v, n))
        return rate * (diffusion + drag) * dx

    def diffusion(self, v: Any, wind: Any, diffusivity: Any) -> Any:
        """The potential of a diffusion across the boundary, which gives a scalar that enters the value inside."""
        n = self._normal
        thinness = length(inverse_widths(self._mesh) * n)
        lacking = fd.max_value(-fd.dot(wind, n) / thinness - RESOLVED * diffusivity, 0)
        return 0.5 * lacking / degree_of(v) * fd.dot(fd.grad(v), n) ** 2


def stabilisation(at: Damped, dx: ufl.Measure, metric: Metric) -> ufl.Form:
    """Penalties that leave a smooth flow its order."""
    form = metric.weighted(_interior_penalty(at, dx.metadata()["quadrature_degree"])) + _grad_div(at, dx, metric)
    return form + _hyperviscosity(at, dx) if is_split(at.v) and degree_of(at.v) < 4 else form


def _hyperviscosity(at: Damped, dx: ufl.Measure) -> ufl.Form:
    """∫ c h^(2k−1) |u| ∂^k u·∂^k v dx along the streamlines, for the waves whose kinks lie inside split cells."""
    u, v, degree = at.velocity, at.v, degree_of(at.v)
    rate = length(inverse_widths(v.function_space().mesh()) * at.wind)
    for _ in range(degree):
        u, v = fd.grad(u), fd.grad(v)
    for _ in range(degree):
        u, v = (fd.dot(field, at.wind / rate) for field in (u, v))
    return 0.01 ** (degree - 1) * at.capped(rate, 6 * 100 ** (degree - 2) * at.kinks) * fd.dot(u, v) * dx


def _grad_div(at: Damped, dx: ufl.Measure, metric: Metric) -> ufl.Form:
    """∫ c h |u| div u div v dx. In thin cells, waves with a large divergence between the rows feed on the shear."""
    mesh = at.v.function_space().mesh()
    size, inverse = (fd.sqrt(fd.inner(J, J)) for J in (cell_edges(mesh), inverse_widths(mesh)))
    rate = at.capped(5 * length(at.wind) * size * inverse**2, at.kinks)
    return 0.1 * (2 / degree_of(at.v)) ** 2.7 * rate / inverse**2 * metric.div(at.velocity) * metric.div(at.v) * dx


def facet_depth(mesh: fd.MeshGeometry) -> Any:
    """That of the thinner cell behind an inner facet."""
    thinness = length(inverse_widths(mesh) * fd.FacetNormal(mesh))
    return 1 / fd.max_value(thinness("+"), thinness("-"))


def on_untagged(mesh: fd.MeshGeometry) -> Any:
    """1 on the inner facets that have no marker. A wall or a load on the others makes a true kink."""
    return 1 - on_facets(mesh, all_markers(mesh))("+")


def _interior_penalty(at: Damped, quadrature_degree: int) -> ufl.Form:
    """∫ c h² |u·n| [∂u/∂n]·[∂v/∂n] dS (Burman, Fernández and Hansbo 2006)."""
    mesh = at.v.function_space().mesh()
    n, h = fd.FacetNormal(mesh), facet_depth(mesh)
    weight = 0.01 * (2 / degree_of(at.v)) ** 3.5 * h**3 * at.capped(abs(fd.dot(at.wind, n)("+")) / h, at.kinks)
    weight *= on_untagged(mesh)
    kinks = fd.dot(fd.jump(fd.grad(at.velocity), n), fd.jump(fd.grad(at.v), n))
    return weight * kinks * inner_surfaces(mesh, quadrature_degree)
