"""The nodes and the shape functions of Lagrange elements, on the reference cell."""

import itertools
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.polynomial import legendre

from ..support.internals import node_lines
from ..support.sparse import Product, for_each_component, global_matrix, scatter_blocks
from .cells import cell_nodes, degree_of, full_degree, global_numbers, has_bubbles, is_split
from .shapes import lattice, shape_of


def reference_nodes(V: Any) -> np.ndarray:
    """Where the nodes of a Lagrange space lie, in the order of its cell map."""
    if shape_of(V.mesh()).is_simplex:
        return np.array([next(iter(node.get_point_dict())) for node in _simplex_element(V).dual_basis()])
    return np.array(list(itertools.product(*node_lines(V))))


def _simplex_element(V: Any) -> Any:
    element = V.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def nodes_at(V: Any, points: np.ndarray) -> np.ndarray:
    """The local nodes that lie at these reference points."""
    return np.linalg.norm(reference_nodes(V) - points[:, None], axis=2).argmin(axis=1)


def facet_nodes(V: Any) -> np.ndarray:
    """The local nodes (facet, node) of a cell's facets. Along an edge of a plane cell they are in order."""
    nodes = reference_nodes(V)
    order = np.lexsort(nodes.round(12).T[::-1])
    return np.array([order[flags] for flags in shape_of(V.mesh()).on_facets(nodes[order])])


def piecewise_rule(V: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`Shape.rule`, on each of the pieces in which the fields of `V` are polynomials."""
    shape = shape_of(V.mesh())
    points, weights = shape.rule(count)
    if not is_split(V):
        return points, weights
    pieces = [shape.corners[flags] - shape.centre for flags in shape.on_facets(shape.corners)]
    return np.vstack([shape.centre + points @ edges for edges in pieces]), np.tile(weights / len(pieces), len(pieces))


def node_grid(V: Any) -> np.ndarray:
    """A quadrilateral's or hexahedron's local node numbers, with one array axis for each reference axis."""
    lines = node_lines(V)
    return np.arange(np.prod([len(line) for line in lines])).reshape([len(line) for line in lines])[
        np.ix_(*map(np.argsort, lines))
    ]


def lagrange(nodes: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials (node, point) on these nodes of a line, or a derivative of them."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return legendre.legval(2 * points - 1, legendre.legder(coefficients, derivative, scl=2))


def tabulate(lines: list[np.ndarray], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`shape_functions` for the product of these lines of nodes."""

    def product(derived: int | None) -> np.ndarray:
        factors = [lagrange(line, points[:, axis], int(axis == derived)) for axis, line in enumerate(lines)]
        return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), len(points)), factors)

    return product(None), np.stack([product(axis) for axis in range(len(lines))], axis=-1)


def shape_functions(V: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their values (node, point) and reference gradients (node, point, axis)."""
    if not shape_of(V.mesh()).is_simplex:
        return tabulate(node_lines(V), points)
    element, dim = _simplex_element(V), points.shape[1]
    if not len(points):
        return np.empty((element.space_dimension(), 0)), np.empty((element.space_dimension(), 0, dim))
    table = element.tabulate(1, points)
    return table[(0,) * dim], np.stack([table[tuple(axis)] for axis in np.eye(dim, dtype=int)], axis=-1)


def highest_modes(V: Any) -> list[np.ndarray]:
    """The maps from a cell's values to its coefficients of the orthonormal polynomials of degree k − 1, and of k."""
    shape, degree = shape_of(V.mesh()), degree_of(V)
    points, weights = piecewise_rule(V, full_degree(V) + 1)
    powers = lattice(range(degree + 1), shape.dim).astype(int)
    orders = powers.sum(axis=1) if shape.is_simplex else powers.max(axis=1)
    powers, orders = powers[np.argsort(orders, kind="stable")], np.sort(orders)
    lines, roots = legendre.legvander(2 * points - 1, degree), np.sqrt(weights / weights.sum())[:, None]
    modes = np.linalg.qr(roots * lines[:, np.arange(shape.dim), powers[orders <= degree]].prod(axis=2))[0]
    to_modes = (shape_functions(V, points)[0] @ (roots * modes)).T
    return [to_modes[orders[orders <= degree] == order] for order in (degree - 1, degree)]


def hats(space: Any, nodes: np.ndarray, dim: int = 1) -> PETSc.Mat:
    """The values of the hat functions at these owned nodes of a Lagrange space, for each of `dim` components."""
    linear, cells = fd.FunctionSpace(space.mesh(), "CG", 1), cell_nodes(space)
    places = np.empty(space.node_set.total_size, int)
    places[cells.ravel()] = np.arange(cells.size)
    cell, local = np.divmod(places[nodes], cells.shape[1])
    values = shape_functions(linear, reference_nodes(space))[0].T[local, None]
    columns, shape = global_numbers(linear)[cell_nodes(linear)[cell]], (len(nodes), linear.dim())
    scalar = scatter_blocks(values * (abs(values) > 1e-14), np.arange(len(nodes))[:, None], columns, shape)
    scalar.eliminate_zeros()
    matrix = global_matrix(space.comm, scalar, linear.node_set.size)
    return matrix if dim == 1 else for_each_component(matrix, dim)


def with_vertex_shares(V: Any, integrals: np.ndarray) -> np.ndarray:
    """These `integrals` (owned node, ...) of shape functions over facets, as shares that no node lacks.

    On a tetrahedron's face those of Lagrange's vertex functions may vanish, so the vertices get their hat functions'.
    """
    if not shape_of(V.mesh()).is_simplex or V.mesh().geometric_dimension == 2 or has_bubbles(V):
        return integrals
    spread, result = hats(V, np.arange(V.node_set.size)), integrals.copy()
    at_vertex, collect, back = np.diff(spread.getValuesCSR()[0]) == 1, Product(spread, transpose=True), Product(spread)
    for column in result.reshape(len(result), np.prod(result.shape[1:], dtype=int)).T:
        column[at_vertex] = back(collect(column))[at_vertex]
    return result
