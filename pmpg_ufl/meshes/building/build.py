"""From arrays of cells to a Firedrake mesh, with its markers, names and curvature."""

import itertools
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from scipy.sparse import csgraph

from ...elements.shapes import reference_shape, shape_of
from ...support.errors import InputError
from ...support.parallel import on_root
from ..geometry import node_positions, point_text, point_tree, refuse_tangled
from ..markers import name_boundaries
from .extract import Refusal, barycentric, multilinear

PLEX_ORDER = {2: [0, 2, 3, 1], 3: [0, 2, 6, 4, 1, 5, 7, 3]}


@dataclass
class _Shared:
    """What every rank needs. `straight` and `curved` are the two positions of each node that curvature moves."""

    dim: int
    degree: int
    names: dict[int, str]
    straight: np.ndarray
    curved: np.ndarray
    resolution: float
    notice: str
    notes: list[str]
    is_simplex: bool


class _Cells:
    """The checked cells and facets, on rank 0."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        cells, shapes = arrays["cells"], arrays["shapes"]
        self.dim = dim = int(arrays["dim"])
        self.shape = shape = reference_shape(is_simplex := cells.shape[1] == dim + 1, dim)
        degree = next(k for k in itertools.count(1) if len(shape.samples(k + 1)) == shapes.shape[1])
        if not np.isfinite(shapes).all():
            raise Refusal("some of its coordinates are NaN or infinite.")
        if dim == 2 and np.ptp(shapes[..., 2]) > 1e-9 * np.ptp(shapes, axis=(0, 1)).max():
            raise Refusal(
                "its surface cells do not lie in a plane z = constant. Rotate a plane mesh into the x–y plane; "
                "for a solid, put the volume into a physical group so that Gmsh saves it."
            )
        # MSH 2 repeats a cell for each of its groups.
        _, first, self.copy_of = np.unique(np.sort(cells), axis=0, return_index=True, return_inverse=True)
        self.cell_tags, shapes = arrays["cell_tags"], shapes[first, :, :dim]
        used, cells = np.unique(cells[first], return_inverse=True)
        cells = cells.reshape(len(first), -1)
        weights = (barycentric if is_simplex else multilinear)(degree, dim)
        corners = shapes[:, weights.argmax(axis=0)]
        self.vertices = np.empty((len(used), dim))
        self.vertices[cells] = corners

        lengths = np.min([np.linalg.norm(corners[:, a] - corners[:, b], axis=1) for a, b in shape.edges], axis=0)
        if not lengths.all():
            raise Refusal(
                f"it has a tangled cell, with an edge of no length, at {point_text(corners[lengths.argmin(), 0])}."
            )
        mirrored = np.linalg.det(np.linalg.pinv(shape.corners - shape.centre) @ (corners - corners[:, :1])) < 0
        mirror = [1, 0, *range(2, dim + 1)] if is_simplex else np.roll(np.arange(2**dim), 2 ** (dim - 1))
        self.cells = np.where(mirrored[:, None], cells[:, mirror], cells)

        straight = weights @ corners
        moved = np.linalg.norm(shapes - straight, axis=-1) > 1e-9 * lengths[:, None]
        names = {int(tag): name for tag, name in json.loads(str(arrays["names"])).items()}
        notice = self._find_facets(arrays, used, names)
        names = {tag: name for tag, name in names.items() if tag in self.facet_tags}
        notes = [str(arrays.get("note", "")), "" if arrays.get("is_slit") else self._unjoined(lengths.min())]
        degree = degree if moved.any() else 1
        self.shared = _Shared(
            dim, degree, names, straight[moved], shapes[moved], lengths.min(), notice, notes, is_simplex
        )

    def _unjoined(self, resolution: float) -> str:
        """Describe any parts that touch without sharing their vertices."""
        size, firsts = len(self.vertices), self.cells[:, :1].repeat(self.cells.shape[1], axis=1)
        links = scipy.sparse.coo_array((np.ones(firsts.size), (firsts.ravel(), self.cells.ravel())), shape=(size, size))
        count, parts = csgraph.connected_components(links, directed=False)
        if count == 1:
            return ""
        pairs = point_tree(self.vertices).query_pairs(1e-6 * resolution, output_type="ndarray")
        if not len(pairs := pairs[parts[pairs[:, 0]] != parts[pairs[:, 1]]]):
            return ""
        return (
            f"{count} separate parts touch but are not joined: they have duplicate vertices, one at "
            f"{point_text(self.vertices[pairs[0, 0]])}. No fluid will pass between them. To join them, use Gmsh's "
            "Coherence or BooleanFragments before meshing."
        )

    def _find_facets(self, arrays: dict[str, np.ndarray], used: np.ndarray, names: dict[int, str]) -> str:
        """Match the tagged facets to the cells' own, and describe any boundary that is left without a group."""
        dim, tags = self.dim, arrays["facet_tags"]
        sides = np.concatenate([self.cells[:, flags] for flags in self.shape.on_facets(self.shape.corners)])
        tagged = np.where(np.isin(arrays["facets"], used), np.searchsorted(used, arrays["facets"]), -1)
        facets, numbers = np.unique(np.sort(np.concatenate([sides, tagged])), axis=0, return_inverse=True)
        neighbours, numbers = np.bincount(numbers[: len(sides)], minlength=len(facets)), numbers[len(sides) :]
        if (neighbours > 2).any():
            raise Refusal(
                f"its cells overlap at {point_text(self.vertices[facets[neighbours.argmax()]].mean(axis=0))}."
            )

        # In MSH 2, tag 0 is both a boundary's number and what Gmsh writes for "no group".
        default = (tags == 0) & bool(arrays.get("zero_is_default")) & (0 not in names)
        keep = (tags >= 0) & ~(default & (neighbours[numbers] != 1))
        stray = keep & (neighbours[numbers] == 0)
        if stray.any():
            tag, place = int(tags[stray][0]), point_text(arrays["facet_places"][stray][0, :dim])
            kind = "line that is no cell's edge" if dim == 2 else "surface element that is no cell's face"
            raise Refusal(
                f"group {names.get(tag, tag)!r} has a {kind}, at {place}. Embed it in the domain, or untag it."
            )
        self.facets, self.facet_tags = facets[numbers[keep]], tags[keep]

        bare = neighbours == 1
        if not default[keep].all():
            bare[numbers[keep]] = False
        if not bare.any():
            return ""
        place = point_text(self.vertices[facets[bare][0]].mean(axis=0))
        return (
            f"{bare.sum()} of its {(neighbours == 1).sum()} boundary facets are in no physical group, one at {place}. "
            "They will be open (free outflow), unless a condition is set on 'on_boundary'."
        )

    def label(self, plex: fd.PETSc.DMPlex) -> None:
        first_vertex = plex.getDepthStratum(0)[0]
        for facet, tag in zip((self.facets + first_vertex).tolist(), self.facet_tags.tolist(), strict=True):
            plex.setLabelValue("Face Sets", plex.getFullJoin(facet)[0], tag)
        for tag in np.unique(self.cell_tags[self.cell_tags >= 0]):
            members = np.unique(self.copy_of[self.cell_tags == tag]).astype(fd.PETSc.IntType)
            plex.getLabel("Cell Sets").setStratumIS(tag, fd.PETSc.IS().createGeneral(members, comm=MPI.COMM_SELF))


def build_mesh(source: Callable[[], dict[str, np.ndarray]], title: str, comm: MPI.Comm) -> fd.MeshGeometry:
    """The mesh of the arrays that `source` gives on rank 0. `title` names it in messages."""
    local: list[_Cells] = []

    def prepare() -> _Shared:
        try:
            local.append(_Cells(source()))
        except Refusal as refusal:
            raise InputError(f"Cannot use {title}: {refusal}") from None
        return local[0].shared

    shared = on_root(comm, prepare)
    order = slice(None) if shared.is_simplex else PLEX_ORDER[shared.dim]
    cells, vertices = (local[0].cells[:, order], local[0].vertices) if local else (None, None)
    plex = plex_from_cell_list(shared.dim, cells, vertices, comm, name="firedrake_default_topology")
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    if local:
        local[0].label(plex)
    mesh = fd.Mesh(plex, comm=comm)
    name_boundaries(mesh, shared.names)
    if shared.degree > 1:
        variant = "equispaced" if shared.is_simplex and shared.degree > 2 else None
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", shared.degree, variant=variant))
        positions = node_positions(coordinates.function_space())[: len(coordinates.dat.data_ro)]
        distances, nearest = point_tree(shared.straight).query(positions, distance_upper_bound=1e-5 * shared.resolution)
        positions[np.isfinite(distances)] = shared.curved[nearest[np.isfinite(distances)]]
        coordinates.dat.data_wo[:] = positions
        mesh = fd.Mesh(coordinates)
    try:
        refuse_tangled(mesh, shape_of(mesh).samples(2 * shared.degree))
    except InputError as error:
        raise InputError(f"Cannot use {title}. {error}") from None
    mesh.topology.has_warned_of_untagged = bool(shared.notice)
    for note in filter(None, [*shared.notes, shared.notice]) if comm.rank == 0 else ():
        warnings.warn(f"In {title}, {note}", stacklevel=3)
    return mesh
