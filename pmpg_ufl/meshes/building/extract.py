"""From Gmsh's current model to arrays of cells of one kind.

Run as a script, it converts one file. It imports nothing of the package or of Firedrake, so that this starts fast.
The corners of quadrilaterals and hexahedra are in lexicographic order: the last reference axis varies fastest.
"""

import collections
import itertools
import json
import sys
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
PLURALS = {"Tetrahedron": "tetrahedra", "Hexahedron": "hexahedra"}
CORNER_ORDER = {"Line": [0, 1], "Quadrilateral": [0, 3, 1, 2], "Hexahedron": [0, 4, 3, 7, 1, 5, 2, 6]}
SIMPLICES = "Line", "Triangle", "Tetrahedron"
#: The facets of the other cells, each with Gmsh's corners in order round it.
FACETS = {
    "Quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "Hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
    "Prism": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "Pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}


class Refusal(Exception):
    """The model is no mesh that we can use."""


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


def _simplices(family: str, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each simplex that some elements are cut into: its element, and its corners among that one's.

    Each quadrilateral is cut through its lowest-numbered corner, so that neighbours agree. A solid's lowest corner is
    then joined to the triangles that it does not touch.
    """
    elements, apex = np.arange(len(corners)), corners.argmin(axis=1)
    if family in SIMPLICES:
        return elements, np.broadcast_to(np.arange(corners.shape[1]), corners.shape)
    found = []
    for facet in map(np.array, FACETS[family]):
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
    """The elements of one Gmsh type, each with one of its groups, cut into `pieces`."""

    def __init__(self, gmsh: Any, kind: int, tags: np.ndarray, nodes: np.ndarray) -> None:
        name, self.dim, self.degree, count, local, self._corners = gmsh.model.mesh.getElementProperties(kind)
        self.family, self.kind, self._gmsh = name.split()[0], kind, gmsh
        self.tags, self.nodes, self._local = tags, nodes.reshape(-1, count), np.reshape(local, (count, -1))

    def simplices(self, degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corners, the tags and the curved nodes of the simplices that they are cut into."""
        owners, local = _simplices(self.family, self.nodes[:, : self._corners])
        weights, corners = barycentric(degree, self.dim), self.nodes[owners[:, None], local]
        shapes, patterns = weights @ points[corners], local @ self._corners ** np.arange(self.dim + 1)
        for pattern in np.unique(patterns) if self.degree > 1 else ():
            alike = np.flatnonzero(patterns == pattern)
            shapes[alike] = self._mapped(weights @ self._local[local[alike[0]]]) @ points[self.nodes[owners[alike]]]
        return corners, self.tags[owners], shapes

    def _mapped(self, places: np.ndarray) -> np.ndarray:
        """The weights (place, node) of the element's own map."""
        places = np.pad(places.reshape(-1, self.dim), ((0, 0), (0, 3 - self.dim)))
        basis = self._gmsh.model.mesh.getBasisFunctions(self.kind, places.ravel(), "Lagrange")[1]
        return basis.reshape(-1, self.nodes.shape[1])

    def corner_keys(self, split: bool, width: int) -> np.ndarray:
        """Each piece's corners, named by the sorted nodes whose mean they are."""
        pieces = _pieces(self.family, self.dim, split)
        keys = np.full((len(self.nodes), len(pieces), 2**self.dim, width), -1)
        for i, piece in enumerate(pieces):
            for j, parents in enumerate(piece):
                keys[:, i, j, : len(parents)] = np.sort(self.nodes[:, parents], axis=1)
        return keys.reshape(-1, width)

    def shapes(self, split: bool, degree: int, points: np.ndarray) -> np.ndarray:
        """Each piece's Gauss–Lobatto nodes, on the element's own curved map."""
        pieces = _pieces(self.family, self.dim, split)
        corners = np.array([[self._local[parents].mean(axis=0) for parents in piece] for piece in pieces])
        weights = multilinear(degree, self.dim)
        return (self._mapped(weights @ corners) @ points[self.nodes]).reshape(-1, len(weights), 3)


def _elements(gmsh: Any, dim: int, node_tags: np.ndarray, tagged_entities: bool) -> list[_Elements]:
    found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for _, entity in gmsh.model.getEntities(dim):
        groups = (
            [entity] if tagged_entities else [abs(tag) for tag in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        )
        for kind, numbers, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            for group in groups or [-1]:
                found.setdefault(kind, []).append((np.full(len(numbers), group), np.searchsorted(node_tags, nodes)))
    return [_Elements(gmsh, kind, *map(np.concatenate, zip(*parts, strict=True))) for kind, parts in found.items()]


def extract(gmsh: Any, to_quads: bool, tagged_entities: bool = False) -> Arrays:
    """Cells and facets as corner numbers, each with a group's tag or −1; the cells' `shapes`; the groups' names."""
    dim = next((d for d in (3, 2) if len(gmsh.model.mesh.getElementTypes(d))), 0)
    if not dim:
        raise Refusal(
            "it has no surface or volume cells. Gmsh saves only what is in a physical group once there is one, "
            "so put the fluid into a Physical Surface or Physical Volume too."
        )
    node_tags, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(node_tags)
    node_tags, points = node_tags[order], points.reshape(-1, 3)[order]
    cells, facets = (_elements(gmsh, d, node_tags, tagged_entities) for d in (dim, dim - 1))

    counts = collections.Counter[str]()
    for block in cells:
        counts[block.family] += len(np.unique(np.sort(block.nodes), axis=0)) if len(cells) > 1 else len(block.nodes)
    listing = " and ".join(f"{n} {PLURALS.get(family, family.lower() + 's')}" for family, n in counts.items())
    is_split, degree = bool(counts.keys() - CORNER_ORDER.keys()), max(block.degree for block in cells)
    if not is_split or to_quads:
        if counts.keys() & {"Prism", "Pyramid"}:
            raise Refusal(f"it has {listing}, which cannot be split into hexahedra. Leave to_quads out.")
        arrays = _as_boxes(cells, facets, points, is_split, degree)
    else:
        arrays = _as_simplices(cells, facets, points, degree)
        if counts.keys() - SIMPLICES:
            note = (
                f"{listing} became {len(arrays['cells'])} {'triangles' if dim == 2 else 'tetrahedra'}, with no new "
                "vertex: each four-sided cell or face is cut along the diagonal through its lowest-numbered corner."
            )
            arrays["note"] = np.array(note)
    tags = np.unique(arrays["facet_tags"][arrays["facet_tags"] >= 0]).tolist()
    # The MED format pads names with blanks.
    names = {tag: gmsh.model.getPhysicalName(dim - 1, tag).strip() for tag in tags}
    named = json.dumps({tag: name for tag, name in names.items() if name})
    return arrays | {"dim": np.array(dim), "names": np.array(named)}


def _as_simplices(cells: list[_Elements], facets: list[_Elements], points: np.ndarray, degree: int) -> Arrays:
    dim = cells[0].dim
    corners, tags, shapes = map(np.concatenate, zip(*(block.simplices(degree, points) for block in cells), strict=True))
    found = [(np.empty((0, dim), int), np.empty(0, int)), *(block.simplices(1, points)[:2] for block in facets)]
    sides, side_tags = map(np.concatenate, zip(*found, strict=True))
    return {
        "cells": corners,
        "cell_tags": tags,
        "shapes": shapes,
        "facets": sides,
        "facet_tags": side_tags,
        "facet_places": points[sides].mean(axis=1),
    }


def _as_boxes(cells: list[_Elements], facets: list[_Elements], points: np.ndarray, split: bool, degree: int) -> Arrays:
    dim = cells[0].dim
    if not split and any(block.family not in CORNER_ORDER for block in facets):
        raise Refusal("it has tagged triangles, which are no cell's face.")
    keys = [block.corner_keys(split, 2**dim if split else 1) for block in cells + facets]
    numbers = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].ravel()
    boundary = sum(len(key) for key in keys[: len(cells)])
    tags = [
        np.repeat(block.tags, len(key) // len(block.tags) // 2**block.dim)
        for block, key in zip(cells + facets, keys, strict=True)
    ]
    facet_keys = np.concatenate([np.empty((0, keys[0].shape[1]), int), *keys[len(cells) :]])[:, 0]
    facet_tags = np.concatenate([np.empty(0, int), *tags[len(cells) :]])
    return {
        "cells": numbers[:boundary].reshape(-1, 2**dim),
        "cell_tags": np.concatenate(tags[: len(cells)]),
        "shapes": np.concatenate([block.shapes(split, degree, points) for block in cells]),
        "facets": numbers[boundary:].reshape(-1, 2 ** (dim - 1)),
        "facet_tags": facet_tags,
        "facet_places": points[facet_keys].reshape(-1, 2 ** (dim - 1), 3).mean(axis=1),
    }


def _convert(source: str, target: str, *flags: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # MSH 2 tags each element. Gmsh would merge the tags of one entity's elements, and drop tag 0.
    gmsh.option.setNumber("Mesh.SwitchElementTags", "msh2" in flags)
    try:
        gmsh.merge(source)
        result = extract(gmsh, "to_quads" in flags, tagged_entities="msh2" in flags)
    except Refusal as error:
        result = {"refusal": np.array(str(error))}
    except Exception as error:
        result = {"refusal": np.array(f"it is damaged. Gmsh says: {str(error).replace(source, 'the file')}")}
    np.savez(target, allow_pickle=False, **result)


if __name__ == "__main__":
    _convert(*sys.argv[1:])
