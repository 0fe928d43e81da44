"""Points and Lagrange shape functions on the unit square or cube."""

import itertools
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.polynomial import legendre

from ..support.internals import node_lines
from ..support.sparse import for_each_component, global_matrix, scatter_blocks
from .cells import cell_nodes, global_numbers


def lattice(line: Any, dim: int) -> np.ndarray:
    return np.array(list(itertools.product(line, repeat=dim)), dtype=float)


def gauss_rule(count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights."""
    points, weights = legendre.leggauss(count)
    return lattice((points + 1) / 2, dim), lattice(weights / 2, dim).prod(axis=1)


def reference_nodes(V: Any) -> np.ndarray:
    """Where the nodes of a Lagrange space lie, in the order of its cell map."""
    return np.array(list(itertools.product(*node_lines(V))))


def node_grid(V: Any) -> np.ndarray:
    """A cell's local node numbers, with one array axis for each reference axis."""
    lines = node_lines(V)
    return np.arange(np.prod([len(line) for line in lines])).reshape([len(line) for line in lines])[
        np.ix_(*map(np.argsort, lines))
    ]


def lagrange(nodes: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials (node, point) on these nodes of a line, or a derivative of them."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return legendre.legval(2 * points - 1, legendre.legder(coefficients, derivative, scl=2))


def tabulate(lines: list[np.ndarray], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape functions (node, point) and their reference gradients (node, point, axis)."""

    def product(derived: int | None) -> np.ndarray:
        factors = [lagrange(line, points[:, axis], int(axis == derived)) for axis, line in enumerate(lines)]
        return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), len(points)), factors)

    return product(None), np.stack([product(axis) for axis in range(len(lines))], axis=-1)


def hats(space: Any, nodes: np.ndarray, dim: int = 1) -> PETSc.Mat:
    """The values of continuous Q1 at these owned nodes of a Lagrange space, for each of `dim` components."""
    linear, cells = fd.FunctionSpace(space.mesh(), "Q", 1), cell_nodes(space)
    places = np.empty(space.node_set.total_size, int)
    places[cells.ravel()] = np.arange(cells.size)
    cell, local = np.divmod(places[nodes], cells.shape[1])
    values = tabulate(node_lines(linear), reference_nodes(space))[0].T[local, None]
    columns, shape = global_numbers(linear)[cell_nodes(linear)[cell]], (len(nodes), linear.dim())
    scalar = scatter_blocks(values * (abs(values) > 1e-14), np.arange(len(nodes))[:, None], columns, shape)
    scalar.eliminate_zeros()
    matrix = global_matrix(space.comm, scalar, linear.node_set.size)
    return matrix if dim == 1 else for_each_component(matrix, dim)
