"""From blocks of elements to cells of one kind.

The corners of quadrilaterals and hexahedra come out in lexicographic order: the last reference axis varies fastest.
"""

import collections
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...elements.shapes import Shape
from ...support.errors import Refusal
from ..formats.model import CORNERS, SIDES, Block, Model, distinct_rows, representatives
from ..geometry import point_text
from .session import new_model

PLURALS = {"Tetrahedron": "tetrahedra", "Hexahedron": "hexahedra"}
CORNER_ORDER = {"Line": [0, 1], "Quadrilateral": [0, 3, 1, 2], "Hexahedron": [0, 4, 3, 7, 1, 5, 2, 6]}
SIMPLICES = "Line", "Triangle", "Tetrahedron"


@dataclass
class Cells:
    """Cells and facets as the numbers of their corners, each listed once for each of its tags, or with −1.

    `shapes` are the positions (cell, node, x) of the nodes of `node_weights`. A vertex on a periodic seam has one
    number, and several positions. `facet_places` serve in messages. A mesh that `is_copy` of another gets no warnings.
    """

    corners: np.ndarray
    tags: np.ndarray
    shapes: np.ndarray
    facets: np.ndarray
    facet_tags: np.ndarray
    facet_places: np.ndarray = field(default_factory=lambda: np.empty(0))
    names: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    zero_is_default: bool = False
    is_periodic: bool = False
    is_copy: bool = False

    def vertices(self, weights: np.ndarray) -> np.ndarray:
        """The position of each corner by its number, given the `node_weights` of the `shapes`."""
        points = np.zeros((self.corners.max() + 1, self.shapes.shape[2]))
        points[self.corners] = self.shapes[:, weights.argmax(axis=0)]
        return points

    def originals(self) -> np.ndarray:
        """For each cell, the first place at which it is listed."""
        first, numbers = distinct_rows(np.sort(self.corners))
        return first[numbers]


def multilinear(degree: int, dim: int) -> np.ndarray:
    """The weights (node, corner) that give a cell's Gauss–Lobatto nodes from its corners."""
    inner = np.polynomial.legendre.Legendre.basis(degree).deriv().roots()
    line = (np.concatenate([[-1], inner, [1]]) + 1) / 2
    weights: np.ndarray = np.ones((1, 1))
    for _ in range(dim):
        weights = np.kron(weights, np.column_stack([1 - line, line]))
    return weights


def barycentric(degree: int, dim: int) -> np.ndarray:
    """The same for a simplex's equally spaced nodes."""
    steps = [row for row in itertools.product(range(degree + 1), repeat=dim + 1) if sum(row) == degree]
    return np.array(steps) / degree


def node_weights(shape: Shape, degree: int) -> np.ndarray:
    return (barycentric if shape.is_simplex else multilinear)(degree, shape.dim)


def _simplices(family: str, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each simplex that some elements are cut into: its element, and its corners among that one's.

    Each quadrilateral is cut through its lowest-numbered corner, so that neighbours agree. A solid's lowest corner is
    then joined to the triangles that it does not touch.
    """
    elements, apex = np.arange(len(corners)), corners.argmin(axis=1)
    if family in SIMPLICES:
        return elements, np.broadcast_to(np.arange(corners.shape[1]), corners.shape)
    found = []
    for facet in map(np.array, SIDES[family]):
        away = elements[~np.isin(apex, facet)]
        first = corners[away][:, facet].argmin(axis=1)[:, None]
        for steps in [[0, 1, 2], [0, 2, 3]] if len(facet) == 4 else [range(len(facet))]:
            found.append((away, np.column_stack([apex[away], facet[(first + steps) % len(facet)]])))
    owners, local = map(np.concatenate, zip(*found, strict=True))
    return owners, local


def _pieces(family: str, dim: int, split: bool) -> list[list[list[int]]]:
    """For each corner of each piece of an element: the element's corners whose mean it is."""
    choices = list(itertools.product((0, 1), repeat=dim))
    if family not in CORNER_ORDER:
        others = [[j for j in range(dim + 1) if j != i] for i in range(dim + 1)]
        return [[[i, *itertools.compress(others[i], bits)] for bits in choices] for i in range(dim + 1)]
    order, corners = CORNER_ORDER[family], range(2**dim)
    if not split:
        return [[[corner] for corner in order]]
    return [[[order[i ^ part] for part in corners if part & ~bits == 0] for bits in corners] for i in corners]


class _Elements:
    """A block with its reference element. `vertices` gives the number that each node has as a corner."""

    def __init__(self, gmsh: Any, block: Block, points: np.ndarray, vertices: np.ndarray) -> None:
        self._gmsh, self._points, self.corners = gmsh, points, vertices[block.corners]
        self.family, self.dim, self.tags, self.nodes = block.family, block.dim, block.tags, block.nodes
        self.kind = block.gmsh_type or self._richest_type()
        _, _, self.degree, count, local, _ = gmsh.model.mesh.getElementProperties(self.kind)
        self._local = np.reshape(local, (count, -1))
        if block.gmsh_type is None and self.nodes.shape[1] > CORNERS[self.family]:
            self.nodes = self.nodes[:, self._node_order()]

    def _type(self, degree: int, serendipity: bool = False) -> int:
        return self._gmsh.model.mesh.getElementType(
            self.family.replace("Quadrilateral", "Quadrangle"), degree, serendipity
        )

    def _richest_type(self) -> int:
        """The Gmsh type that has the most of these elements' nodes."""
        found = self._type(1)
        for degree, serendipity in (2, True), *((degree, False) for degree in range(2, 9)):
            if (
                self._size(found) == self.nodes.shape[1]
                or self._size(self._type(degree, serendipity)) > self.nodes.shape[1]
            ):
                break
            found = self._type(degree, serendipity)
        return found

    def _size(self, kind: int) -> int:
        return self._gmsh.model.mesh.getElementProperties(kind)[3]

    def _node_order(self) -> np.ndarray:
        """Formats order the nodes beyond the corners in many ways, so each is known by where it lies."""
        from scipy.optimize import linear_sum_assignment

        sample, count = self._points[self.nodes[:: 1 + len(self.nodes) // 200]], CORNERS[self.family]
        straight = self._mapped(self._local[count:], self._type(1)) @ sample[:, :count]
        distances = ((straight[:, :, None] - sample[:, None, count:]) ** 2).sum(axis=(0, 3))
        return np.r_[:count, count + linear_sum_assignment(np.nan_to_num(distances))[1]]

    def simplices(self, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corners, the tags and the curved nodes of the simplices that they are cut into."""
        owners, local = _simplices(self.family, self.corners)
        weights, points = barycentric(degree, self.dim), self._points
        shapes = weights @ points[self.nodes[owners[:, None], local]]
        patterns = local @ CORNERS[self.family] ** np.arange(self.dim + 1)
        for pattern in np.unique(patterns) if self.degree > 1 else ():
            alike = np.flatnonzero(patterns == pattern)
            places = weights @ self._local[local[alike[0]]]
            shapes[alike] = self._mapped(places, self.kind) @ points[self.nodes[owners[alike]]]
        return self.corners[owners[:, None], local], self.tags[owners], shapes

    def _mapped(self, places: np.ndarray, kind: int) -> np.ndarray:
        """The weights (place, node) of the map of a Gmsh type."""
        places = np.pad(places.reshape(-1, self.dim), ((0, 0), (0, 3 - self.dim)))
        basis = self._gmsh.model.mesh.getBasisFunctions(kind, places.ravel(), "Lagrange")[1]
        return basis.reshape(len(places), -1)

    def corner_keys(self, split: bool, width: int) -> np.ndarray:
        """Each piece's corners, named by the sorted nodes whose mean they are."""
        pieces = _pieces(self.family, self.dim, split)
        keys = np.full((len(self.nodes), len(pieces), 2**self.dim, width), -1)
        for i, piece in enumerate(pieces):
            for j, parents in enumerate(piece):
                keys[:, i, j, : len(parents)] = np.sort(self.corners[:, parents], axis=1)
        return keys.reshape(-1, width)

    def shapes(self, split: bool, degree: int) -> np.ndarray:
        """Each piece's Gauss–Lobatto nodes, on the element's own curved map."""
        pieces = _pieces(self.family, self.dim, split)
        corners = np.array([[self._local[parents].mean(axis=0) for parents in piece] for piece in pieces])
        weights = multilinear(degree, self.dim)
        return (self._mapped(weights @ corners, self.kind) @ self._points[self.nodes]).reshape(
            -1, len(weights), self._points.shape[1]
        )


def extract(model: Model, to_quads: bool) -> Cells:
    if (dim := model.dim) < 2:
        raise Refusal(
            "it has no surface or volume cells. Gmsh saves only what is in a physical group once there is one, "
            "so put the fluid into a Physical Surface or Physical Volume too."
        )
    blocks = model.of_dimension(dim)
    points, vertices = _in_plane(model.points, blocks), _joined(model)
    counts = collections.Counter[str]()
    for block in blocks:
        counts[block.family] += len(distinct_rows(np.sort(block.corners))[0])
    listing = " and ".join(f"{n} {PLURALS.get(family, family.lower() + 's')}" for family, n in counts.items())
    is_split = bool(counts.keys() - CORNER_ORDER.keys())
    with new_model() as gmsh:
        cells = [_Elements(gmsh, block, points, vertices) for block in blocks]
        sides = [Block(block.family, block.corners, block.tags) for block in model.of_dimension(dim - 1)]
        facets = [_Elements(gmsh, block, points, vertices) for block in sides]
        degree = max(block.degree for block in cells)
        if not is_split or to_quads:
            if counts.keys() & {"Prism", "Pyramid"}:
                raise Refusal(f"it has {listing}, which cannot be split into hexahedra. Leave to_quads out.")
            result = _as_boxes(cells, facets, is_split, degree)
        else:
            result = _as_simplices(cells, facets, degree)
            if counts.keys() - SIMPLICES:
                result.notes.append(
                    f"{listing} became {len(distinct_rows(np.sort(result.corners))[0])} "
                    f"{'triangles' if dim == 2 else 'tetrahedra'}, with no new vertex: each four-sided cell or face "
                    "is cut along the diagonal through its lowest-numbered corner."
                )
    result.names = {tag: name for (own, tag), name in model.names.items() if own == dim - 1 and name}
    result.notes += model.notes
    result.zero_is_default, result.is_periodic = model.zero_is_default, bool(model.links)
    return result


def _in_plane(points: np.ndarray, cells: list[Block]) -> np.ndarray:
    """The points, with as many coordinates as the cells have dimensions."""
    used, dim = np.zeros(len(points), bool), cells[0].dim
    for block in cells:
        used[block.nodes] = True
    if points.shape[1] < dim or not np.isfinite(points[used]).all():
        raise Refusal("some of its coordinates are missing, NaN or infinite.")
    extents = np.ptp(points[used], axis=0)
    if (extents[dim:] > 1e-9 * extents.max()).any():
        raise Refusal(
            "its surface cells do not lie in a plane z = constant. Rotate a plane mesh into the x–y plane; "
            "for a solid, save its volume cells too, which Gmsh does if they are in a physical group."
        )
    return np.ascontiguousarray(points[:, :dim], float)


def _joined(model: Model) -> np.ndarray:
    """For each node, the one that stands for it and for its periodic images."""
    for pairs in filter(len, model.links):
        first, second = model.points[pairs.T]
        shifts = second - first
        if np.ptp(shifts, axis=0).max() > 1e-5 * abs(shifts).max():
            raise Refusal(
                f"its periodicity is rotational: the side at {point_text(first.mean(axis=0)[: model.dim])} is a turned "
                "or mirrored image of its partner. Only sides that are shifted can be joined. Mesh the whole ring, or "
                "pass ignore_periodic=True to keep the sides as separate boundaries."
            )
    return representatives(len(model.points), np.concatenate([np.empty((0, 2), int), *model.links]))


def _as_simplices(cells: list[_Elements], facets: list[_Elements], degree: int) -> Cells:
    dim = cells[0].dim
    corners, tags, shapes = map(np.concatenate, zip(*(block.simplices(degree) for block in cells), strict=True))
    found = [(np.empty((0, dim), int), np.empty(0, int), np.empty((0, dim, dim))), *(b.simplices(1) for b in facets)]
    sides, side_tags, places = map(np.concatenate, zip(*found, strict=True))
    return Cells(corners, tags, shapes, sides, side_tags, places.mean(axis=1))


def _as_boxes(cells: list[_Elements], facets: list[_Elements], split: bool, degree: int) -> Cells:
    dim = cells[0].dim
    if not split and any(block.family not in CORNER_ORDER for block in facets):
        raise Refusal("it has tagged triangles, which are not faces of any cell.")
    keys = [block.corner_keys(split, 2**dim if split else 1) for block in cells + facets]
    numbers = distinct_rows(np.concatenate(keys))[1]
    boundary = sum(len(key) for key in keys[: len(cells)])
    tags = [
        np.repeat(block.tags, len(key) // len(block.tags) // 2**block.dim)
        for block, key in zip(cells + facets, keys, strict=True)
    ]
    return Cells(
        numbers[:boundary].reshape(-1, 2**dim),
        np.concatenate(tags[: len(cells)]),
        np.concatenate([block.shapes(split, degree) for block in cells]),
        numbers[boundary:].reshape(-1, 2 ** (dim - 1)),
        np.concatenate([np.empty(0, int), *tags[len(cells) :]]),
        np.concatenate([np.empty((0, dim)), *(block.shapes(split, 1).mean(axis=1) for block in facets)]),
    )
