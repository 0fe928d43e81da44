"""Layers of thin cells along walls. The mesh is pushed off the wall, and the gap is filled with them."""

import dataclasses
from collections.abc import Iterable

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...elements.cells import degree_of, global_numbers
from ...elements.shapes import Shape, reference_shape, shape_of
from ...support import errors
from ...support.errors import InputError, positive
from ...support.parallel import gathered
from ..formats.model import distinct_rows
from ..geometry import facet_normals, point_text, point_tree
from ..markers import EVERYWHERE, Boundary, Markers, all_markers, has_inner_facets, markers
from ..parts import facets_on
from .build import build_mesh
from .curve import spread
from .extract import Cells, node_weights
from .gather import check_plain, gather_cells


@dataclasses.dataclass(frozen=True)
class Layers:
    """Layers of thin cells along walls, for `polygon_mesh`, `generate_mesh` and `add_layers`.

    Parameters
    ----------
    walls
        The boundary along which the layers lie.
    first
        The thickness of the layer at the wall.
    count
        The number of layers.
    growth
        The ratio of each layer's thickness to that of the one before.

    Raises
    ------
    InputError
        If a number is not positive.

    Examples
    --------
    >>> pm.Layers("wall", first=0.01, count=3, growth=2).heights().round(3).tolist()
    [0.0, 0.01, 0.03, 0.07]
    """

    walls: Boundary
    first: float
    count: int = 5
    growth: float = 1.3

    def __post_init__(self) -> None:
        self.heights()

    def heights(self) -> np.ndarray:
        """Return the distances from the wall at which the layers start and end.

        Returns
        -------
        numpy.ndarray
        """
        ratios = positive("growth", self.growth) ** np.arange(errors.count("count", self.count))
        return positive("first", self.first) * np.r_[0, np.cumsum(ratios)]


def listed_layers(layers: Layers | Iterable[Layers] | None) -> list[Layers]:
    found = [] if layers is None else list(layers) if isinstance(layers, Iterable) else [layers]
    if not all(isinstance(item, Layers) for item in found):
        raise InputError('layers must be one or several pm.Layers, as in pm.Layers("wall", first=1e-3, count=5).')
    return found


@no_annotations
def add_layers(mesh: fd.MeshGeometry, layers: Layers | Iterable[Layers] | None) -> fd.MeshGeometry:
    """Return a copy of a mesh with layers of thin cells along some of its walls.

    The layers end on a boundary that meets the wall at between 30° and 150°, as an inlet does. They continue along any
    other, such as the line of symmetry ahead of a plate.

    Parameters
    ----------
    mesh
        The mesh. The copy keeps its outline, its markers and their names, its regions and its kind of cells.
    layers
        One `Layers`, or several, which are added in turn.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If the layers do not fit, or a wall lies inside the mesh.

    Examples
    --------
    >>> pm.add_layers(mesh, pm.Layers("wall", first=0.01, count=3)).num_cells()
    80
    """
    for item in listed_layers(layers):
        check_plain(mesh, "add_layers")
        if has_inner_facets(mesh, walls := markers(mesh, item.walls)):
            raise InputError(f"{item.walls!r} lies inside the mesh. Open it with slit_mesh before adding layers.")
        cells = _Wall(mesh, walls).layered(item.heights())
        try:
            mesh = build_mesh(cells, "the layered mesh", mesh.comm)
        except InputError as error:
            raise InputError(
                f"The layers on {item.walls!r} do not fit: they are {item.heights()[-1]:.3g} thick together. Make "
                f"them thinner or fewer. {error}"
            ) from None
    return mesh


def _stairs(shape: Shape, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each piece of a facet or ridge of `width` corners, swept by one layer: its corners' origins and levels.

    The corners of a simplex must be in one order for the whole mesh, so that neighbours are cut alike.
    """
    if not shape.is_simplex:
        return [np.divmod(np.arange(2 * width), 2)]
    return [(np.r_[: j + 1, j:width], np.repeat([0, 1], [j + 1, width - j])) for j in range(width)]


class _Wall:
    """The facets that get layers, on every rank."""

    def __init__(self, mesh: fd.MeshGeometry, walls: Markers) -> None:
        self._mesh, self._shape, self._cells = mesh, (shape := shape_of(mesh)), gather_cells(mesh)
        self._weights = node_weights(shape, degree_of(mesh.coordinates))
        self._normals = gathered(mesh.comm, facet_normals(mesh))
        self._corners = self._cells.corners[: len(self._normals)]
        self._points = self._cells.vertices(self._weights)
        # Unlike the vertices' numbers, this order does not depend on the partition.
        self._ranks = np.argsort(np.argsort(self._points @ np.sqrt([1, 0.31, 0.137])[: shape.dim]))
        self._ridges = reference_shape(shape.is_simplex, shape.dim - 1).facet_corners
        self._outer = self._on((EVERYWHERE,))
        while (stuck := self._cannot_end(flags := self._on(walls))).any():
            if not (more := [tag for tag in all_markers(mesh) if (self._on((tag,)) & stuck).any()]):
                place = self._points[self._corners[:, shape.facet_corners][stuck][0]].mean(axis=0)
                raise InputError(f"The layers must continue along the boundary at {point_text(place)}, so name it.")
            walls = (*walls, *more)
        self._walls, self._flags = walls, flags

    def _on(self, where: Markers) -> np.ndarray:
        return gathered(self._mesh.comm, facets_on(self._mesh, where))

    def _shared_ridges(self, facets: np.ndarray, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each ridge that the `facets` share with the `wall`: the facet, its corners and the wall's facet."""
        ours, theirs = (part[:, self._ridges].reshape(-1, self._ridges.shape[1]) for part in (facets, wall))
        first, numbers = distinct_rows(np.sort(np.concatenate([theirs, ours])))
        partners = first[numbers[len(theirs) :]]
        shared = np.flatnonzero(partners < len(theirs))
        return shared // len(self._ridges), ours[shared], partners[shared] // len(self._ridges)

    def _cannot_end(self, flags: np.ndarray) -> np.ndarray:
        """Flags the facets beside the wall that do not rise from it into the fluid."""
        facets, others = self._corners[:, self._shape.facet_corners], self._outer & ~flags
        sides, ridges, partners = self._shared_ridges(facets[others], facets[flags])
        normals, inward = self._normals[others][sides], -self._normals[flags][partners]
        rising = inward - normals * (inward * normals).sum(axis=1, keepdims=True)
        away = self._points[facets[others][sides]].mean(axis=1) - self._points[ridges].mean(axis=1)
        bad = (np.linalg.norm(rising, axis=1) < 0.499) | ((rising * away).sum(axis=1) <= 0)
        stuck = np.zeros_like(flags)
        stuck[tuple(np.argwhere(others)[sides[bad]].T)] = True
        return stuck

    def _directions(self, vertices: np.ndarray) -> np.ndarray:
        """The moves of these vertices that take the wall's facets inwards by 1, and keep others in their planes."""
        facets, dim = self._corners[:, self._shape.facet_corners], self._shape.dim

        def mean(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Those of n and of n ⊗ n, over the flagged facets at each vertex."""
            normals = np.column_stack([self._normals[flags], np.ones(flags.sum())])
            sums = np.zeros((len(self._points), dim + 1, dim + 1))
            np.add.at(sums, facets[flags], (normals[:, :, None] * normals[:, None])[:, None])
            sums = sums[vertices] / np.maximum(sums[vertices, dim:, dim:], 1)
            return sums[:, dim, :dim], sums[:, :dim, :dim]

        normal, square = mean(self._flags)
        others = (self._outer | self._on(tuple(all_markers(self._mesh)))) & ~self._flags
        sizes, axes = np.linalg.eigh(mean(others)[1])
        # Facets that differ by less than about 20° are one smooth side.
        held = (axes * (sizes > 0.03)[:, None]) @ axes.swapaxes(1, 2)
        unit = normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-9)
        # The second term settles the sliding along a smooth wall, which its facets leave open.
        along = np.eye(dim) - unit[:, :, None] * unit[:, None]
        free = np.eye(dim) - held
        matrices = free @ (square + 1e-2 * along) @ free + held + 1e-12 * np.eye(dim)
        moves = -np.linalg.solve(matrices, free @ normal[..., None])[..., 0]
        # At a sharp edge, the mitre would be a long spike.
        return moves / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / 2, 1)

    def layered(self, heights: np.ndarray) -> Cells:
        cells, shape, comm = self._cells, self._shape, self._mesh.comm
        wall = self._corners[:, shape.facet_corners][self._flags]
        vertices, moves = np.unique(wall), np.zeros_like(self._points)
        moves[vertices] = heights[-1] * self._directions(vertices)
        V = fd.VectorFunctionSpace(self._mesh, "CG", 1)
        inner = gathered(comm, spread(V, moves[global_numbers(V)[: V.node_set.size]], self._walls))

        # The pushed mesh keeps its vertices' numbers, so they are those of the last level.
        levels = np.tile(np.arange(len(moves)), (len(heights), 1))
        levels[:-1, vertices] = len(moves) + np.arange((len(heights) - 1) * len(vertices)).reshape(len(heights) - 1, -1)
        parts = [(cells.corners, cells.tags, cells.shapes + self._weights @ inner[cells.corners])]
        owners, sides = np.nonzero(self._flags[cells.originals()])
        local = shape.facet_corners[sides]
        if shape.is_simplex:
            local = np.take_along_axis(local, self._ranks[cells.corners[owners[:, None], local]].argsort(), axis=1)
        nodes = point_tree(self._weights @ shape.corners)
        for origins, steps in _stairs(shape, local.shape[1]):
            feet = cells.shapes[owners[:, None], nodes.query(self._weights @ shape.corners[local[:, origins]])[1]]
            below = cells.corners[owners[:, None], local[:, origins]]
            for layer in range(len(heights) - 1):
                lifts = moves[below] * (heights[layer + steps] / heights[-1])[:, None]
                parts.append((levels[layer + steps, below], cells.tags[owners], feet + self._weights @ lifts))
        corners, tags, shapes = map(np.concatenate, zip(*parts, strict=True))

        first, numbers = distinct_rows(np.sort(np.concatenate([wall, cells.facets])))
        on_wall = first[numbers[len(wall) :]] < len(wall)
        groups = [(np.where(on_wall[:, None], levels[0, cells.facets], cells.facets), cells.facet_tags)]
        beside, ridges, _ = self._shared_ridges(cells.facets[~on_wall], wall)
        ridges = np.take_along_axis(ridges, self._ranks[ridges].argsort(), axis=1)
        for origins, steps in _stairs(shape, ridges.shape[1]):
            for layer in range(len(heights) - 1):
                groups.append((levels[layer + steps, ridges[:, origins]], cells.facet_tags[~on_wall][beside]))
        facets, facet_tags = map(np.concatenate, zip(*groups, strict=True))
        return dataclasses.replace(
            cells, corners=corners, tags=tags, shapes=shapes, facets=facets, facet_tags=facet_tags
        )
