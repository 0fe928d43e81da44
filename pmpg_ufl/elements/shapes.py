"""The reference cells: the unit square or cube, and the triangle or tetrahedron in its corner."""

import itertools
from functools import cache

import FIAT
import firedrake as fd
import numpy as np
import ufl
from numpy.polynomial import legendre

from .cells import cell_name


def lattice(line: np.typing.ArrayLike, dim: int) -> np.ndarray:
    return np.array(list(itertools.product(np.asarray(line), repeat=dim)), dtype=float)


def gauss_rule(count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights."""
    points, weights = legendre.leggauss(count)
    return lattice((points + 1) / 2, dim), lattice(weights / 2, dim).prod(axis=1)


class Shape:
    """A point ξ lies inside if no entry of `normals` ξ exceeds that of `offsets`. There is one for each facet."""

    is_simplex: bool
    plural: str
    corners: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    #: The gradients of the reference coordinates that run from one side of the cell to the other.
    axes: np.ndarray
    #: The least degree of Lagrange elements that have a node in the middle of each facet.
    facet_degree = 2
    #: The ratio up to which the widths of a well-shaped cell differ, over that of a box.
    irregularity = 1

    def __init__(self, dim: int) -> None:
        self.dim, self.centre = dim, self.corners.mean(axis=0, keepdims=True)
        on_facets = self.on_facets(self.corners)
        self.facet_middles = on_facets @ self.corners / on_facets.sum(axis=1, keepdims=True)
        self.facet_corners = np.nonzero(on_facets)[1].reshape(len(on_facets), -1)
        #: The pairs of corners that an edge joins.
        self.edges = np.argwhere(np.triu(on_facets.T.astype(int) @ on_facets == dim - 1, 1))

    @property
    def even_axes(self) -> np.ndarray:
        """The `axes`, scaled so that they weigh as much as those of a box."""
        return self.axes * (self.dim / len(self.axes)) ** 0.5

    def on_facets(self, points: np.ndarray) -> np.ndarray:
        """Flags (facet, point)."""
        return abs(self.normals @ points.T - self.offsets[:, None]) < 1e-12

    def outside(self, points: np.ndarray) -> np.ndarray:
        """How far outside each point lies, in the cell's widths."""
        return np.maximum((points @ self.normals.T - self.offsets).max(axis=1), 0)

    def drawn_in(self, points: np.ndarray, share: float) -> np.ndarray:
        """The points at this share of their distance from the centre."""
        return self.centre + share * (points - self.centre)

    def samples(self, count: int) -> np.ndarray:
        """Evenly spaced points, with this many along an edge."""
        points = lattice(np.linspace(0, 1, count), self.dim)
        return points[self.outside(points) < 1e-12]

    def lagrange(self, nodes: np.ndarray, degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (node, point) and gradients (node, point, axis) of the Lagrange polynomials on these nodes."""
        powers, offsets = np.rint(degree * self.samples(degree + 1)).astype(int), points - self.centre
        inverse = np.linalg.inv(((nodes - self.centre)[:, None] ** powers).prod(axis=2))
        lines, axes = offsets[..., None] ** np.arange(degree + 1), np.arange(self.dim)

        def combined(powers: np.ndarray, factors: np.ndarray | int = 1) -> np.ndarray:
            return (factors * lines[:, axes, powers].prod(axis=2) @ inverse).T

        slopes = [combined(np.maximum(powers - (axes == axis), 0), powers[:, axis]) for axis in axes]
        return combined(powers), np.stack(slopes, axis=-1)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights that are as exact as this many Gauss points on a line."""
        raise NotImplementedError


class Box(Shape):
    """Its facets come axis by axis, the lower one first."""

    is_simplex = False

    def __init__(self, dim: int) -> None:
        self.plural = "quadrilaterals" if dim == 2 else "hexahedra"
        self.corners, self.axes = lattice((0, 1), dim), np.eye(dim)
        self.normals, self.offsets = np.kron(self.axes, [[-1], [1]]), np.tile([0.0, 1.0], dim)
        super().__init__(dim)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        return gauss_rule(count, self.dim)


class Simplex(Shape):
    """Each facet lies opposite the corner of its number."""

    is_simplex = True
    irregularity = 2

    def __init__(self, dim: int) -> None:
        self.plural, self.facet_degree = "triangles" if dim == 2 else "tetrahedra", dim
        self.corners, self.axes = np.eye(dim + 1, dim, -1), np.vstack([-np.ones(dim), np.eye(dim)])
        self.normals, self.offsets = -self.axes, np.eye(dim + 1)[0]
        super().__init__(dim)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        # The rules with fewer points may have negative weights.
        rule = FIAT.create_quadrature(FIAT.ufc_simplex(self.dim), 2 * count - 1, "canonical")
        return np.array(rule.get_points()), np.array(rule.get_weights())


@cache
def reference_shape(is_simplex: bool, dim: int) -> Shape:
    return Simplex(dim) if is_simplex else Box(dim)


def shape_of(mesh: fd.MeshGeometry) -> Shape:
    return reference_shape(cell_name(mesh) in ("triangle", "tetrahedron"), mesh.topological_dimension)


def inverse_widths(mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """The inverse Jacobian, or for a simplex its like that does not depend on which corner comes first."""
    shape, inverse = shape_of(mesh), ufl.JacobianInverse(mesh)
    return ufl.as_matrix(shape.even_axes.tolist()) * inverse if shape.is_simplex else inverse


def cell_edges(mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """The same for the Jacobian."""
    shape, jacobian = shape_of(mesh), ufl.Jacobian(mesh)
    edges = np.diff(shape.corners[shape.edges], axis=1)[:, 0] * (shape.dim / len(shape.edges)) ** 0.5
    return jacobian * ufl.as_matrix(edges.T.tolist()) if shape.is_simplex else jacobian
