"""Fluent's text format. It lists faces and the two cells of each, from which meshio builds no cells."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...support.errors import Refusal
from ...support.io.text import decode, numbers
from .model import CORNERS, FACET_FAMILIES, SIDES, Model, positions_of

_NODES, _CELLS, _FACES, _PERIODIC = 10, 12, 13, 18
_INTERIOR = 2
_SECTION = re.compile(r"\(\s*(\d+)\s*\(([^()]*)\)\s*\(?([^()]*)")
_FAMILIES = dict(enumerate(["Triangle", "Tetrahedron", "Quadrilateral", "Hexahedron", "Pyramid", "Prism"], start=1))


def read_fluent(path: Path, join: bool) -> Model:
    text = decode(path.read_bytes())
    zones: dict[int, list[tuple[list[int], str]]] = {_NODES: [], _CELLS: [], _FACES: [], _PERIODIC: []}
    totals, names = {}, {}
    for index, header, body in _sections(text):
        if index in (39, 45):
            # Unlike all others, these numbers are decimal.
            names[int(header[0])] = header[2]
        elif index in (58, 59):
            raise Refusal("it has hanging nodes, from Fluent's adaption. Export the mesh as it was before that.")
        elif index in zones:
            values = [int(word, 16) for word in header]
            if index != _PERIODIC and not values[0] and not body.strip():
                totals[index] = values[2] - values[1] + 1
            else:
                zones[index].append((values, body))
    for index, what in (_NODES, "nodes"), (_CELLS, "cells"), (_FACES, "faces"):
        found = sum(last - first + 1 for (_, first, last, *_), _ in zones[index])
        if max(found, totals.get(index, 0)) > len(text) or (index != _CELLS and found < totals.get(index, 0)):
            raise Refusal(f"it is damaged or truncated: it announces {totals.get(index, found):,} {what}.")
    if not zones[_NODES]:
        raise Refusal("it is truncated: it has no nodes.")

    node_numbers = np.concatenate([np.arange(first, last + 1) for (_, first, last, *_), _ in zones[_NODES]])
    model = Model(np.concatenate([numbers(body).reshape(head[2] - head[1] + 1, -1) for head, body in zones[_NODES]]))
    if not zones[_FACES]:
        # As meshio writes it, with the nodes of each cell.
        for (zone, first, last, _, kind, *_), body in zones[_CELLS]:
            if not body.strip():
                raise Refusal("it is truncated: it has no faces.")
            nodes = positions_of(_hexadecimal(body).reshape(last - first + 1, -1), node_numbers, "node")
            model.add(_FAMILIES[kind], nodes, zone)
        return model

    faces, neighbours = map(np.concatenate, zip(*(_faces(*zone) for zone in zones[_FACES]), strict=True))
    faces[faces >= 0] = positions_of(faces[faces >= 0], node_numbers, "node")
    if not 0 <= neighbours.min() <= neighbours.max() <= 2 * len(faces):
        raise Refusal(f"it is damaged: a face refers to cell {abs(neighbours).max()}, which it cannot have.")
    cell_tags = np.full(max(neighbours.max(), totals.get(_CELLS, 0)) + 1, -1)
    for (zone, first, last, *_), _ in zones[_CELLS]:
        cell_tags[first : last + 1] = zone
    _add_cells(model, faces, neighbours, cell_tags)

    heads = np.array([head[:4] for head, _ in zones[_FACES]])
    tags, kinds = np.repeat(heads[:, [0, 3]], heads[:, 2] - heads[:, 1] + 1, axis=0).T
    for size, family in FACET_FAMILIES.items():
        chosen = ((faces >= 0).sum(axis=1) == size) & (kinds != _INTERIOR)
        model.add(family, faces[chosen, :size], tags[chosen])
    model.names = {(model.dim - 1, zone): name for zone, name in names.items()}
    if names and (unnamed := set(tags[kinds != _INTERIOR].tolist()) - names.keys()):
        raise Refusal(f"it is truncated: its list of zones lacks zone {min(unnamed)}.")
    face_numbers = np.concatenate([np.arange(first, last + 1) for _, first, last, _ in heads])
    for _, body in zones[_PERIODIC] if join else ():
        pairs = faces[positions_of(_hexadecimal(body).reshape(-1, 2), face_numbers, "face")]
        # Along a direction that no grid has, the nodes of a face and of its shifted image come in one order.
        heights = np.append(model.points @ np.sqrt([1, 0.31, 0.137])[: model.points.shape[1]], np.inf)
        pairs = np.take_along_axis(pairs, heights[pairs].argsort(), axis=2).swapaxes(1, 2).reshape(-1, 2)
        model.links.append(pairs[(pairs >= 0).all(axis=1)])
    return model


def _sections(text: str) -> Iterator[tuple[int, list[str], str]]:
    """The index, the words of the header and the body of each outermost bracket that has a header."""
    depth = start = 0
    for found in re.finditer(r'"[^"\n]*"|[()]', text):
        if found[0] == "(":
            depth, start = depth + 1, start if depth else found.start()
        elif found[0] == ")" and not (depth := depth - 1) and (parts := _SECTION.match(text, start, found.end())):
            yield int(parts[1]), parts[2].split(), parts[3]
    if depth:
        raise Refusal("it is truncated or damaged: its brackets do not close.")


def _hexadecimal(body: str) -> np.ndarray:
    return np.fromiter((int(word, 16) for line in io.StringIO(body) for word in line.split()), np.int64)


def _faces(head: list[int], body: str) -> tuple[np.ndarray, np.ndarray]:
    """Each face's nodes, filled up to four with −1, and its two cells, of which 0 is the outside."""
    values, count, size = _hexadecimal(body), head[2] - head[1] + 1, head[4]
    if size in FACET_FAMILIES:
        starts, sizes, end = np.arange(count) * (size + 2), np.full(count, size), count * (size + 2)
    else:
        # Each face starts with its number of nodes.
        starts, end = np.empty(count, int), 0
        for face in range(count):
            starts[face], end = end + 1, end + 3 + abs(values.item(min(end, len(values) - 1)))
        sizes = values.take(starts - 1, mode="clip")
    if end != len(values):
        raise Refusal(f"it is damaged or truncated: zone {head[0]} does not have the {count} faces that it announces.")
    if sizes.max() > 4:
        raise Refusal("it has polyhedral cells. Export the mesh as it was before their conversion.")
    nodes = np.where(np.arange(4) < sizes[:, None], values[starts[:, None] + np.arange(4)], -1)
    return nodes, values[(starts + sizes)[:, None] + [0, 1]]


def _add_cells(model: Model, faces: np.ndarray, neighbours: np.ndarray, tags: np.ndarray) -> None:
    """Take one face of each cell as its base, and follow the edges that leave it."""
    cells, owned = neighbours[neighbours > 0], np.nonzero(neighbours > 0)[0]
    sizes = (faces >= 0).sum(axis=1)[owned]
    owned = owned[np.lexsort((sizes, cells))]
    counts, corners = np.bincount(cells, minlength=len(tags)), np.bincount(cells, sizes, len(tags))
    starts, left = np.cumsum(counts) - counts, np.arange(len(tags)) > 0
    for family in _FAMILIES.values():
        sides = sorted(map(len, SIDES[family]))
        alike = np.flatnonzero((counts == len(sides)) & (corners == sum(sides)))
        own, left[alike] = faces[owned[starts[alike, None] + np.arange(len(sides))]], False
        base = own[:, -1, :4] if family == "Pyramid" else own[:, 0, : sides[0]]
        tops = np.full_like(base, -1)
        for side, size in enumerate(sides):
            in_base = own[:, side, :size, None] == base[:, None]
            for turn in 1, -1:
                cell, end, corner = np.nonzero(in_base & ~np.roll(in_base.any(axis=2), turn, axis=1)[..., None])
                tops[cell, corner] = own[cell, side, (end - turn) % size]
        nodes = np.column_stack([base, tops[:, ::-1] if family == "Quadrilateral" else tops])[:, : CORNERS[family]]
        model.add(family, nodes, tags[alike])
    if left.any():
        raise Refusal(
            f"cell {left.argmax()} has {counts[left.argmax()]} faces, which close no triangle, quadrilateral, "
            "tetrahedron, hexahedron, prism or pyramid. It is a polyhedron, or the file is truncated."
        )
