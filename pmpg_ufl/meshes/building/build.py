"""From arrays of cells to a Firedrake mesh, with its markers, names and curvature."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from ...support.errors import InputError
from ...support.parallel import on_root
from ..geometry import node_positions, point_text, point_tree, refuse_tangled
from ..markers import name_boundaries
from ..reference import lattice
from .extract import Refusal, multilinear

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


class _Cells:
    """The checked cells and facets, on rank 0."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        cells, shapes = arrays["cells"], arrays["shapes"]
        self.dim = dim = round(np.log2(cells.shape[1]))
        degree = round(shapes.shape[1] ** (1 / dim)) - 1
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
        weights = multilinear(degree, dim)
        corners = shapes[:, weights.argmax(axis=0)]
        self.vertices = np.empty((len(used), dim))
        self.vertices[cells] = corners

        grid = corners.reshape(-1, *(2,) * dim, dim)
        edges = np.stack([np.diff(grid, axis=a + 1).reshape(len(grid), -1, dim) for a in range(dim)], axis=1)
        lengths = np.linalg.norm(edges, axis=-1).min(axis=(1, 2))
        if not lengths.all():
            raise Refusal(
                f"it has a tangled cell, with an edge of no length, at {point_text(corners[lengths.argmin(), 0])}."
            )
        mirrored = np.linalg.det(edges.mean(axis=2)) < 0
        self.cells = np.where(mirrored[:, None], np.roll(cells, 2 ** (dim - 1), axis=1), cells)

        straight = weights @ corners
        moved = np.linalg.norm(shapes - straight, axis=-1) > 1e-9 * lengths[:, None]
        names = {int(tag): name for tag, name in json.loads(str(arrays["names"])).items()}
        notice = self._find_facets(arrays, used, names)
        names = {tag: name for tag, name in names.items() if tag in self.facet_tags}
        self.shared = _Shared(
            dim, degree if moved.any() else 1, names, straight[moved], shapes[moved], lengths.min(), notice
        )

    def _find_facets(self, arrays: dict[str, np.ndarray], used: np.ndarray, names: dict[int, str]) -> str:
        """Match the tagged facets to the cells' own, and describe any boundary that is left without a group."""
        dim, tags = self.dim, arrays["facet_tags"]
        grid = self.cells.reshape(-1, *(2,) * dim)
        sides = np.concatenate([grid.take(s, axis=a + 1).reshape(len(grid), -1) for a in range(dim) for s in (0, 1)])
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
    cells, vertices = (local[0].cells[:, PLEX_ORDER[shared.dim]], local[0].vertices) if local else (None, None)
    plex = plex_from_cell_list(shared.dim, cells, vertices, comm, name="firedrake_default_topology")
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    if local:
        local[0].label(plex)
    mesh = fd.Mesh(plex, comm=comm)
    name_boundaries(mesh, shared.names)
    if shared.degree > 1:
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "Q", shared.degree))
        positions = node_positions(coordinates.function_space())[: len(coordinates.dat.data_ro)]
        distances, nearest = point_tree(shared.straight).query(positions, distance_upper_bound=1e-5 * shared.resolution)
        positions[np.isfinite(distances)] = shared.curved[nearest[np.isfinite(distances)]]
        coordinates.dat.data_wo[:] = positions
        mesh = fd.Mesh(coordinates)
    try:
        refuse_tangled(mesh, lattice(np.linspace(0, 1, 2 * shared.degree), shared.dim))
    except InputError as error:
        raise InputError(f"Cannot use {title}. {error}") from None
    mesh.topology.has_warned_of_untagged = bool(shared.notice)
    if shared.notice and comm.rank == 0:
        warnings.warn(f"In {title}, {shared.notice}", stacklevel=3)
    return mesh
