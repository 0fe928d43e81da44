"""Traction along a wall, and where the flow leaves it or returns."""

import itertools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from ..meshes.chains import boundary_chains
from ..meshes.markers import Boundary, Markers, markers, nodes_on, on_facets
from ..solvers.result import Result, result_of
from ..support.errors import InputError, positive
from ..support.taping import untapeable


@dataclass(frozen=True)
class WallTraction:
    """The fluid's force on each unit of a wall's length, over the density, at the wall's nodes.

    Each piece of the wall runs from its leftmost end, or else from its lowest. A closed one starts at its leftmost
    point and runs clockwise.
    """

    points: np.ndarray
    #: The distance along the wall.
    s: np.ndarray
    tangents: np.ndarray
    traction: np.ndarray
    #: The length that each node stands for.
    weights: np.ndarray
    #: Where the shear changes sign with the flow beside the wall converging, one point a row.
    separation: np.ndarray
    #: Where it changes sign with that flow diverging, as at a stagnation point too.
    reattachment: np.ndarray

    @property
    def shear(self) -> np.ndarray:
        return (self.traction * self.tangents).sum(axis=1)

    def skin_friction(self, speed: float = 1.0) -> np.ndarray:
        """2 τ / U²."""
        return 2 * self.shear / positive("speed", speed) ** 2


@untapeable
def wall_traction(solver: Any, boundary: Boundary, method: str = "multipliers") -> WallTraction:
    """The traction along a boundary in 2D, from the `"multipliers"` or from the `"stress"` of the solution."""
    result = result_of(solver)
    if result.flow.dim != 2:
        raise InputError("wall_traction follows a line, so it is for 2D. In 3D use solver.nodal_forces.")
    if method not in ("multipliers", "stress"):
        raise InputError(f"method must be 'multipliers' or 'stress', not {method!r}.")
    with result.reinstated():
        return _along_wall(result, markers(result.flow.mesh, boundary), method)


def _along_wall(result: Result, where: Markers, method: str) -> WallTraction:
    flow, V, mesh = result.flow, result.flow.space, result.flow.mesh
    w, n, inside = fd.TestFunction(V), fd.FacetNormal(mesh), on_facets(mesh, where)
    if method == "multipliers":
        forces = result.nodal_forces(where)
    else:
        push = result.pressure() * n - 2 * flow.viscosity * fd.dot(fd.sym(fd.grad(flow.u)), n)
        forces = fd.assemble(inside * fd.dot(push, w) * flow.ds)
    lengths, normals = (fd.assemble(inside * form * flow.ds) for form in (w[0], fd.dot(n, w)))
    on_baffle = np.zeros(V.node_set.total_size)
    for marker in flow.conditions.inner_walls:
        on_baffle[nodes_on(V, (marker,))] = 1
    columns = np.column_stack([*(field.dat.data_ro_with_halos for field in (forces, lengths, normals)), on_baffle])

    pieces, start = [], 0.0
    for line in boundary_chains(V, nodes_on(V, where), columns):
        points, force, weights, normal = line[:, :2], line[:, 2:4], line[:, 4], line[:, 6:8]
        if not weights.all():
            raise InputError("wall_traction needs a wall on the outer boundary of the mesh.")
        steps = np.diff(points, axis=0)
        s = start + np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))]
        tangents = normal[:, ::-1] * [-1, 1] / np.linalg.norm(normal, axis=1, keepdims=True)
        tangents *= np.sign((tangents[:-1] * steps).sum())
        closed = np.allclose(line[0], line[-1], rtol=1e-12, atol=1e-12 * abs(line).max())
        # At a corner of the wall, or the foot of a baffle, the traction jumps, and the shear has no direction.
        smooth = line[:, 8] == 0
        smooth[1:-1] &= (tangents[:-2] * tangents[2:]).sum(axis=1) > np.cos(np.radians(50))
        traction = force / weights[:, None]
        if method == "multipliers":
            traction = _without_ripple(s, traction, weights, smooth, closed, flow.degree)
        turns = _sign_changes(s, points, traction, tangents, smooth)
        pieces.append([array[: -1 if closed else None] for array in (points, s, tangents, traction, weights)] + turns)
        start = s[-1]
    return WallTraction(*map(np.concatenate, zip(*pieces, strict=True)))


def _differences(s: np.ndarray, starts: np.ndarray, width: int, size: int) -> scipy.sparse.csr_array:
    """Unit rows of the divided difference over `width` nodes from each start; node numbers wrap at `size`."""
    nodes = starts[:, None] + np.arange(width)
    places = (s[nodes] - s[nodes[:, :1]]) / (s[nodes[:, -1:]] - s[nodes[:, :1]])
    weights = 1 / (places[:, :, None] - places[:, None, :] + np.eye(width)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    rows = np.arange(len(starts)).repeat(width)
    return scipy.sparse.csr_array((weights.ravel(), (rows, nodes.ravel() % size)), shape=(len(starts), size))


def _without_ripple(
    s: np.ndarray, traction: np.ndarray, weights: np.ndarray, smooth: np.ndarray, closed: bool, degree: int
) -> np.ndarray:
    """Take out the nodal pattern that the pressure's chequered mode leaves on each edge.

    The pattern has no net force or moment. Its size on each edge is the one that leaves the smoothest traction.
    """
    size, width = len(s) - closed, degree + 2
    patterns = (
        scipy.sparse.diags_array(1 / weights[:size])
        @ _differences(s, np.arange(0, len(s) - 1, degree), degree + 1, size).T
    )
    patterns = patterns @ scipy.sparse.diags_array(weights[1::degree][: patterns.shape[1]])
    along, clear = (np.r_[s, s[-1] - s[0] + s[1:width]], np.r_[smooth, smooth[1:width]]) if closed else (s, smooth)
    starts = np.array([i for i in range(size if closed else size - width + 1) if clear[i : i + width].all()], int)
    roughness = _differences(along, starts, width, size)
    effect = roughness @ patterns
    normal = effect.T @ effect + 1e-9 * scipy.sparse.eye_array(effect.shape[1])
    amounts = splu(normal.tocsc()).solve(effect.T @ (roughness @ traction[:size]))
    return (traction[:size] - patterns @ amounts)[np.arange(len(s)) % size]


def _sign_changes(
    s: np.ndarray, points: np.ndarray, traction: np.ndarray, tangents: np.ndarray, smooth: np.ndarray
) -> list[np.ndarray]:
    """Separation and reattachment points."""
    shear = (traction * tangents).sum(axis=1)
    usable = np.flatnonzero(smooth & (abs(shear) > 1e-9 * abs(traction).max())).tolist()
    found: tuple[list, list] = ([], [])
    for a, b in itertools.pairwise(usable):
        if shear[a] * shear[b] < 0 and smooth[a:b].all():
            near = [i for i in range(max(a - 1, 0), min(b + 2, len(s))) if smooth[i]]
            roots = CubicSpline(s[near], shear[near]).roots(extrapolate=False)
            root = roots[np.argmin(abs(roots - (s[a] + s[b]) / 2))]
            found[int(shear[a] < 0)].append(CubicSpline(s[near], points[near])(root))
    return [np.reshape(places, (-1, 2)) for places in found]
