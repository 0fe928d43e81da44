"""Checking a mesh's cells and matching its groups to their facets, on rank 0 and before Firedrake sees them."""

import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...elements.shapes import reference_shape
from ...support.errors import Refusal
from ..formats.model import distinct_rows, representatives
from ..geometry import are_folded, are_tangled, outward_normals, point_text, point_tree, tangle_text
from .extract import Cells, node_weights


@dataclass
class Shared:
    """What every rank needs.

    `curved` and `unwrapped` each pair some keys with the positions that they stand for: the straight places of the
    nodes that curvature moves, and the `corner_keys` of the corners that lie across a periodic seam.
    """

    dim: int
    degree: int
    names: dict[int, str]
    curved: tuple[np.ndarray, np.ndarray]
    unwrapped: tuple[np.ndarray, np.ndarray] | None
    resolution: float
    has_warned_of_untagged: bool
    notes: list[str]
    is_simplex: bool


def corner_keys(corners: np.ndarray) -> np.ndarray:
    """The position of each corner of each cell, together with that of the cell's centre."""
    return np.dstack([corners, np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)])


class Topology:
    """The checked cells and facets, on rank 0."""

    def __init__(self, given: Cells) -> None:
        self.dim = dim = given.shapes.shape[2]
        self.shape = shape = reference_shape(is_simplex := given.corners.shape[1] == dim + 1, dim)
        degree = next(k for k in itertools.count(1) if len(shape.samples(k + 1)) == given.shapes.shape[1])
        weights = node_weights(shape, degree)
        first, self.copy_of = distinct_rows(np.sort(given.corners))
        if given.is_periodic:
            self._check_seams(given.corners, given.shapes[:, weights.argmax(axis=0)])
        self.cell_tags, shapes = given.tags, given.shapes[first]
        used, cells = np.unique(given.corners[first], return_inverse=True)
        cells, corners = cells.astype(fd.PETSc.IntType), shapes[:, weights.argmax(axis=0)]
        self.vertices = np.empty((len(used), dim))
        self.vertices[cells] = corners

        lengths = np.min([np.linalg.norm(corners[:, a] - corners[:, b], axis=1) for a, b in shape.edges], axis=0)
        if not lengths.all():
            raise Refusal(
                f"it has a tangled cell, with an edge of no length, at {point_text(corners[lengths.argmin(), 0])}."
            )
        notice, facets = self._find_facets(given, used, cells)
        self._check_shapes(shapes, weights @ shape.corners, degree, facets)
        mirrored = np.linalg.det(np.linalg.pinv(shape.corners - shape.centre) @ (corners - corners[:, :1])) < 0
        mirror = [1, 0, *range(2, dim + 1)] if is_simplex else np.roll(np.arange(2**dim), 2 ** (dim - 1))
        self.cells = np.where(mirrored[:, None], cells[:, mirror], cells)

        straight, round_off = weights @ corners, 1e-14 * abs(self.vertices).max()
        moved = np.linalg.norm(shapes - straight, axis=-1) > 1e-9 * lengths[:, None] + round_off
        unwrapped = None
        if given.is_periodic:
            across = np.linalg.norm(self.vertices[cells] - corners, axis=-1) > 1e-3 * lengths[:, None]
            unwrapped = corner_keys(self.vertices[cells])[across], corners[across]
        names = {tag: name for tag, name in given.names.items() if tag in self.facet_tags}
        notes = [] if given.is_copy else [*given.notes, self._unjoined(lengths.min()), notice]
        degree, curved = degree if moved.any() else 1, (straight[moved], shapes[moved])
        self.shared = Shared(
            dim, degree, names, curved, unwrapped, lengths.min(), bool(notice and notes), notes, is_simplex
        )

    def _check_shapes(self, shapes: np.ndarray, nodes: np.ndarray, degree: int, facets: np.ndarray) -> None:
        shape = self.shape
        if not (bad := are_tangled(shapes, shape.lagrange(nodes, degree, shape.samples(2 * degree))[1])).any():
            sums = np.zeros((facets.max() + 1, self.dim))
            gradients = shape.lagrange(nodes, degree, shape.facet_middles)[1]
            np.add.at(sums, facets, outward_normals(shape, shapes, gradients))
            bad = are_folded(sums, facets)
        if bad.any():
            raise Refusal(f"it {tangle_text(shapes[bad].mean(axis=1))}")

    def _check_seams(self, cells: np.ndarray, corners: np.ndarray) -> None:
        """Two edges with the same ends must be one edge."""
        ends = cells[:, self.shape.edges].reshape(-1, 2)
        vectors = np.diff(corners[:, self.shape.edges], axis=2).reshape(-1, self.dim) * np.sign(np.diff(ends))
        first, numbers = distinct_rows(np.sort(ends))
        lengths = np.linalg.norm(vectors, axis=1)
        if (np.linalg.norm(vectors - vectors[first[numbers]], axis=1) >= 1e-3 * lengths).any():
            raise Refusal(
                "its periodic sides cannot be joined: they must be shifted images of each other, not rotational "
                "ones, with at least three cells between them. Pass ignore_periodic=True to keep them apart."
            )

    def _unjoined(self, resolution: float) -> str:
        """Describe any parts that touch without sharing their vertices."""
        firsts = self.cells[:, :1].repeat(self.cells.shape[1], axis=1)
        parts = representatives(len(self.vertices), np.column_stack([firsts.ravel(), self.cells.ravel()]))
        if not parts.any():
            return ""
        pairs = point_tree(self.vertices).query_pairs(1e-6 * resolution, output_type="ndarray")
        if not len(pairs := pairs[parts[pairs[:, 0]] != parts[pairs[:, 1]]]):
            return ""
        return (
            f"{len(np.unique(parts))} separate parts touch but are not joined: they have duplicate vertices, one at "
            f"{point_text(self.vertices[pairs[0, 0]])}. No fluid will pass between them. To join them, use Gmsh's "
            "Coherence or BooleanFragments before meshing."
        )

    def _find_facets(self, given: Cells, used: np.ndarray, cells: np.ndarray) -> tuple[str, np.ndarray]:
        """Match the tagged facets to the cells' own.

        Returns a description of any boundary that is left without a group, and the numbers of each cell's facets.
        """
        tags, names = given.facet_tags, given.names
        sides = [cells[:, corners] for corners in self.shape.facet_corners]
        tagged = np.where(np.isin(given.facets, used), np.searchsorted(used, given.facets), -1)
        (facets := np.concatenate([*sides, tagged], dtype=cells.dtype)).sort()
        first, numbers = distinct_rows(facets)
        facets, count = facets[first], len(numbers) - len(tagged)
        own, numbers = numbers[:count].reshape(len(sides), -1).T, numbers[count:]
        neighbours = np.bincount(own.ravel("K"), minlength=len(facets))
        if (neighbours > 2).any():
            raise Refusal(
                f"its cells overlap at {point_text(self.vertices[facets[neighbours.argmax()]].mean(axis=0))}."
            )

        # In MSH 2, tag 0 is both a boundary's number and what Gmsh writes for "no group".
        default = (tags == 0) & given.zero_is_default & (0 not in names)
        inner, counts = np.unique(tags[neighbours[numbers] == 2], return_counts=True)
        if given.zero_is_default and counts.max(initial=0) > max(0.75 * (neighbours == 2).sum(), 8):
            # FEniCS saves every facet, with any value that the user set at first.
            default |= tags == inner[counts.argmax()]
        keep = (tags >= 0) & ~(default & (neighbours[numbers] != 1))
        stray = keep & (neighbours[numbers] == 0)
        if stray.any():
            tag, place = int(tags[stray][0]), point_text(given.facet_places[stray][0])
            kind = "line that is no cell's edge" if self.dim == 2 else "surface element that is no cell's face"
            raise Refusal(
                f"group {names.get(tag, tag)!r} has a {kind}, at {place}. Embed it in the domain, or untag it."
            )
        self.facets, self.facet_tags = facets[numbers[keep]], tags[keep]

        bare = neighbours == 1
        if not default[keep].all():
            bare[numbers[keep]] = False
        heights = self.vertices[:, 1]
        # They may be the axis of an axisymmetric flow. Any other problem warns of them itself.
        if not bare.any() or (self.dim == 2 and abs(heights[facets[bare]]).max() <= 1e-9 * heights.max()):
            return "", own
        place = point_text(self.vertices[facets[bare][0]].mean(axis=0))
        return (
            f"{bare.sum()} of its {(neighbours == 1).sum()} boundary facets are in no physical group, one at {place}. "
            "They will be open (free outflow), unless a condition is set on 'on_boundary'."
        ), own

    def label(self, plex: fd.PETSc.DMPlex) -> None:
        first_vertex = plex.getDepthStratum(0)[0]
        for facet, tag in zip((self.facets + first_vertex).tolist(), self.facet_tags.tolist(), strict=True):
            plex.setLabelValue("Face Sets", plex.getFullJoin(facet)[0], tag)
        for tag in np.unique(self.cell_tags[self.cell_tags >= 0]):
            members = np.unique(self.copy_of[self.cell_tags == tag]).astype(fd.PETSc.IntType)
            plex.getLabel("Cell Sets").setStratumIS(tag, fd.PETSc.IS().createGeneral(members, comm=MPI.COMM_SELF))
