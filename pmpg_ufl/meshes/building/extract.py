"""From Gmsh's current model to arrays of quadrilaterals or hexahedra.

Run as a script, it converts one file. It imports nothing of the package or of Firedrake, so that this starts fast.
Corners are in lexicographic order throughout: the last reference axis varies fastest.
"""

import itertools
import json
import sys
from typing import Any

import numpy as np

PLURALS = {"Triangle": "triangles", "Tetrahedron": "tetrahedra", "Prism": "prisms", "Pyramid": "pyramids"}
CORNER_ORDER = {"Line": [0, 1], "Quadrilateral": [0, 3, 1, 2], "Hexahedron": [0, 4, 3, 7, 1, 5, 2, 6]}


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
        name, self.dim, self.degree, count, local, _ = gmsh.model.mesh.getElementProperties(kind)
        self.family, self.kind, self._gmsh = name.split()[0], kind, gmsh
        self.tags, self.nodes, self._local = tags, nodes.reshape(-1, count), np.reshape(local, (count, -1))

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
        places = np.pad(multilinear(degree, self.dim) @ corners, ((0, 0), (0, 0), (0, 3 - self.dim)))
        basis = self._gmsh.model.mesh.getBasisFunctions(self.kind, places.ravel(), "Lagrange")[1]
        return (basis.reshape(-1, self.nodes.shape[1]) @ points[self.nodes]).reshape(-1, places.shape[1], 3)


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


def extract(gmsh: Any, to_quads: bool, tagged_entities: bool = False) -> dict[str, np.ndarray]:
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

    foreign = [block for block in cells if block.family not in CORNER_ORDER]
    if foreign:
        listing = " and ".join(f"{len(block.nodes)} {PLURALS.get(block.family, block.family)}" for block in foreign)
        target = "quadrilaterals" if dim == 2 else "hexahedra"
        found = f"it has {listing}" + (f" mixed with {target}" if len(foreign) < len(cells) else "")
        if any(block.family not in ("Triangle", "Tetrahedron") for block in foreign):
            raise Refusal(f"{found}, which cannot be split. Mesh it with {target} alone.")
        if not to_quads:
            raise Refusal(f"{found}, but the method needs {target}. read_mesh(path, to_quads=True) splits every cell.")
    split = bool(foreign)
    if not split and any(block.family not in CORNER_ORDER for block in facets):
        raise Refusal("it has tagged triangles, which are no cell's face.")

    keys = [block.corner_keys(split, 2**dim if split else 1) for block in cells + facets]
    numbers = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].ravel()
    boundary = sum(len(key) for key in keys[: len(cells)])
    tags = [
        np.repeat(block.tags, len(key) // len(block.tags) // 2**block.dim)
        for block, key in zip(cells + facets, keys, strict=True)
    ]
    degree = max(block.degree for block in cells)
    facet_keys = np.concatenate([np.empty((0, keys[0].shape[1]), int), *keys[len(cells) :]])[:, 0]
    facet_tags = np.concatenate([np.empty(0, int), *tags[len(cells) :]])
    names = {int(tag): gmsh.model.getPhysicalName(dim - 1, int(tag)) for tag in np.unique(facet_tags) if tag >= 0}
    return {
        "cells": numbers[:boundary].reshape(-1, 2**dim),
        "cell_tags": np.concatenate(tags[: len(cells)]),
        "shapes": np.concatenate([block.shapes(split, degree, points) for block in cells]),
        "facets": numbers[boundary:].reshape(-1, 2 ** (dim - 1)),
        "facet_tags": facet_tags,
        "facet_places": points[facet_keys].reshape(-1, 2 ** (dim - 1), 3).mean(axis=1),
        "names": np.array(json.dumps({tag: name for tag, name in names.items() if name})),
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
