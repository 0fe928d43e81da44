"""Refining triangles and tetrahedra by bisecting their longest edges, which keeps the shape of any mesh."""

import dataclasses
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...elements.cells import degree_of
from ...elements.shapes import shape_of
from ...support.parallel import gathered
from ..geometry import cell_volumes
from .build import build_mesh
from .extract import Cells, node_weights
from .gather import gather_cells

#: An edge is known by its lower vertex times this, plus its higher one.
_SPAN = 2**31


class Bisection:
    """Makes finer meshes from a first one, with its markers, regions and curved cells."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._first, self._shape, self._comm = gather_cells(mesh), shape_of(mesh), mesh.comm
        self._degree, self._volumes = degree_of(mesh.coordinates), gathered(mesh.comm, cell_volumes(mesh))
        self._weights = node_weights(self._shape, self._degree)

    def refined(self, volume_at: Callable[[np.ndarray], np.ndarray]) -> fd.MeshGeometry:
        """The mesh whose cells have about the volumes that a function of their centres gives, or less."""
        return build_mesh(lambda: self._cells(volume_at), "the refined mesh", self._comm)

    def _cells(self, volume_at: Callable[[np.ndarray], np.ndarray]) -> Cells:
        first, count = self._first, len(self._volumes)
        corners, roots, facets, facet_tags = first.corners[:count], np.arange(count), first.facets, first.facet_tags
        points = first.vertices(self._weights)
        whole = _volumes(points[corners])
        while True:
            volumes = self._volumes[roots] * _volumes(points[corners]) / whole[roots]
            # Halving gives a volume between 0.71 and 1.41 times the one that is wanted.
            if not (large := volumes > 2**0.5 * volume_at(points[corners].mean(axis=1))).any():
                break
            keys, ranks = _edges_to_cut(corners, points, large)
            (corners, parents), (facets, sides) = (_cut(part, keys, ranks, len(points)) for part in (corners, facets))
            roots, facet_tags = roots[parents], facet_tags[sides]
            points = np.vstack([points, (points[keys // _SPAN] + points[keys % _SPAN]) / 2])

        shapes = self._weights @ points[corners]
        if self._degree > 1:
            frames = points[first.corners[roots]]
            places = (shapes - frames[:, :1]) @ np.linalg.inv(frames[:, 1:] - frames[:, :1])
            values = self._shape.lagrange(
                self._weights @ self._shape.corners, self._degree, places.reshape(-1, self._shape.dim)
            )[0]
            shapes = values.T.reshape(*places.shape[:2], -1) @ first.shapes[roots]
        listed = [np.arange(len(roots))]
        originals, regions = first.originals(), np.unique(first.tags[count:])
        listed += [np.flatnonzero(np.isin(roots, originals[first.tags == tag])) for tag in regions]
        tags, cells = np.repeat([-1, *regions], list(map(len, listed))), np.concatenate(listed)
        return dataclasses.replace(
            first, corners=corners[cells], tags=tags, shapes=shapes[cells], facets=facets, facet_tags=facet_tags
        )


def _volumes(corners: np.ndarray) -> np.ndarray:
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _edge_keys(simplices: np.ndarray) -> np.ndarray:
    a, b = (simplices[:, ends] for ends in np.triu_indices(simplices.shape[1], 1))
    return np.minimum(a, b) * _SPAN + np.maximum(a, b)


def _edges_to_cut(cells: np.ndarray, points: np.ndarray, large: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their sorted keys, and their ranks by length. A cell that has any of them has its longest one among them."""
    keys, edges = np.unique(_edge_keys(cells), return_inverse=True)
    lengths = np.linalg.norm(points[keys // _SPAN] - points[keys % _SPAN], axis=1)
    ranks = np.argsort(np.argsort(lengths.astype(np.float32), kind="stable"))
    longest, chosen = edges[np.arange(len(cells)), ranks[edges].argmax(axis=1)], np.zeros(len(keys), bool)
    while not chosen[longest[large]].all():
        chosen[longest[large]] = True
        large = chosen[edges].sum(axis=1) > 0
    return keys[chosen], ranks[chosen]


def _cut(simplices: np.ndarray, keys: np.ndarray, ranks: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The pieces and their parents. The edges' middles are numbered from `first`.

    Each simplex is cut at its edges from the longest down, so two neighbours cut their common facet alike.
    """
    parents, ends, done = np.arange(len(simplices)), np.array(np.triu_indices(simplices.shape[1], 1)), []
    while True:
        own = _edge_keys(simplices)
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        order = np.where(keys[places] == own, ranks[places], -1)
        rows = np.flatnonzero(order.max(axis=1) >= 0)
        done.append((np.delete(simplices, rows, axis=0), np.delete(parents, rows)))
        if not len(rows):
            pieces, parents = map(np.concatenate, zip(*done, strict=True))
            return pieces, parents
        edges, halves = order[rows].argmax(axis=1), np.stack([simplices[rows]] * 2)
        for half, end in zip(halves, ends, strict=True):
            half[np.arange(len(rows)), end[edges]] = first + places[rows, edges]
        simplices, parents = np.concatenate(halves), np.tile(parents[rows], 2)
