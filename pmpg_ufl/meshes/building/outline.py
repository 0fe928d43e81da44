"""Drawing a plane mesh's boundary again as a Gmsh geometry, with its markers, corners and curves."""

import itertools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ...elements.cells import cell_nodes
from ...elements.reference import facet_nodes, lagrange, reference_nodes
from ...support.errors import InputError
from ...support.parallel import anywhere
from ..chains import boundary_chains
from ..geometry import point_tree
from ..markers import EVERYWHERE, all_markers, boundary_names, nodes_on, regions
from .generate import ZERO_TAG

# Curved edges meet at a slight angle even on a smooth wall. Between straight ones, every turn is a corner.
SMOOTH_TURN = np.radians(12)


@dataclass(frozen=True)
class _Piece:
    nodes: np.ndarray
    straight: bool
    markers: frozenset[int]


class Outline:
    """A `geometry` for `generate_mesh`. Its physical groups have the mesh's markers as their tags.

    It is drawn in multiples of `unit`, because OpenCASCADE takes points that are 1e-7 apart for one.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        element = mesh.coordinates.ufl_element()
        if mesh.geometric_dimension != 2:
            raise InputError("Only plane meshes and tetrahedra can be remeshed.")
        V = fd.FunctionSpace(mesh, "CG", max(element.degree(), 2))
        known, outer, self._names = all_markers(mesh), nodes_on(V, (EVERYWHERE,)), boundary_names(mesh)
        flags = np.zeros((V.node_set.total_size, len(known)))
        for column, marker in enumerate(known):
            flags[nodes_on(V, (marker,)), column] = 1
        self._regions = regions(mesh)
        if len(self._regions) > 1 or anywhere(mesh.comm, np.delete(flags, outer, axis=0).any()):
            raise InputError("This mesh has inner walls or several regions. To remesh it, give its Gmsh geometry.")
        line = reference_nodes(V)[facet_nodes(V)[2], 0]
        chains = sorted(boundary_chains(V, (EVERYWHERE,), flags[cell_nodes(V)]), key=lambda chain: -np.ptp(chain[:, 0]))
        points = np.concatenate([chain[:-1, :2] for chain in chains])
        if point_tree(points).query_pairs(1e-10 * np.ptp(points, axis=0).max()):
            raise InputError("This mesh is slit, or touches itself, so it cannot be drawn again from its outline.")
        self.unit = 1.0 if (extent := np.ptp(points, axis=0).max()) > 0.1 else 2.0 ** round(np.log2(extent))
        self._loops = [_pieces(chain / np.r_[[self.unit] * 2, [1] * len(known)], line, known) for chain in chains]
        from matplotlib.path import Path

        if not all(Path(chains[0][:, :2]).contains_point(tuple(chain[0, :2])) for chain in chains[1:]):
            raise InputError("This mesh has separate parts. To remesh it, give its Gmsh geometry.")

    def __call__(self, gmsh: Any) -> None:
        occ, loops = gmsh.model.occ, []
        groups: dict[int, list[int]] = {}
        for pieces in self._loops:
            starts = [occ.addPoint(*piece.nodes[0], 0) for piece in pieces]
            curves = [_draw(occ, *args) for args in zip(pieces, starts, starts[1:] + starts[:1], strict=True)]
            for piece, curve in zip(pieces, curves, strict=True):
                for marker in piece.markers:
                    groups.setdefault(marker, []).append(curve)
            loops.append(occ.addCurveLoop(curves))
        surface = occ.addPlaneSurface(loops)
        occ.synchronize()
        for marker, curves in groups.items():
            gmsh.model.addPhysicalGroup(1, curves, marker or ZERO_TAG, self._names.get(marker, ""))
        for region in self._regions:
            gmsh.model.addPhysicalGroup(2, [surface], region or ZERO_TAG)


def _draw(occ: Any, piece: _Piece, start: int, end: int) -> int:
    """A line, or the spline through the piece's nodes, which lie on the true curve."""
    from scipy.interpolate import make_interp_spline

    if piece.straight:
        return occ.addLine(start, end)
    s = np.r_[0, np.cumsum(np.linalg.norm(np.diff(piece.nodes, axis=0), axis=1))]
    spline = make_interp_spline(s / s[-1], piece.nodes, k=min(5, len(s) - 1))
    knots, multiplicities = np.unique(spline.t, return_counts=True)
    points = [start, *(occ.addPoint(*point, 0) for point in spline.c[1:-1]), end]
    curve = occ.addBSpline(points, degree=spline.k, knots=knots, multiplicities=multiplicities)
    occ.remove([(0, point) for point in points[1:-1]])
    return curve


def _pieces(chain: np.ndarray, line: np.ndarray, known: list[int]) -> list[_Piece]:
    """A closed chain of edges, cut at its corners and wherever its markers change."""
    degree = len(line) - 1
    edges = chain[np.arange(0, len(chain) - 1, degree)[:, None] + np.arange(degree + 1)]
    points = edges[..., 0] + 1j * edges[..., 1]
    points, round_off = points - points[:, :1], 1e-14 * abs(points).max() / abs(points[:, -1] - points[:, 0])
    straight = abs((points / points[:, -1:]).imag).max(axis=1) < 1e-8 + round_off
    markers = [frozenset(itertools.compress(known, edge[1, 2:])) for edge in edges]
    entering, leaving = (points @ lagrange(line, np.array([0.0, 1.0]), 1)).T
    turns = abs(np.angle(entering / np.roll(leaving, 1)))
    cuts = [
        e
        for e in range(len(edges))
        if markers[e] != markers[e - 1]
        or straight[e] != straight[e - 1]
        or turns[e] > (1e-7 + 10 * round_off.max() if straight[e] else SMOOTH_TURN)
    ]
    # Gmsh needs two ends to a curve.
    if len(cuts) < 2:
        first = cuts[0] if cuts else 0
        cuts = [first, first + len(edges) // 2]
    pieces = []
    for start, stop in itertools.pairwise([*cuts, cuts[0] + len(edges)]):
        nodes = chain[np.arange(start * degree, stop * degree + 1) % (len(chain) - 1), :2]
        pieces.append(_Piece(nodes, bool(straight[start % len(edges)]), markers[start % len(edges)]))
    return pieces
