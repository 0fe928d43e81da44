"""Traction along a wall, and where the flow leaves it or returns."""

import itertools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from ..boundaries.axis import on_axis
from ..elements.cells import cell_nodes, over_faces
from ..elements.reference import facet_nodes, reference_nodes, shape_functions
from ..elements.spaces import broken_space, on_nodes_of
from ..meshes.chains import boundary_chains
from ..meshes.markers import Boundary, Markers, has_inner_facets, markers, nodes_on, on_facets
from ..solvers.result import Result, result_of
from ..support.errors import InputError, positive
from ..support.internals import add_up_halos
from ..support.taping import untapeable
from .surfaces import SurfaceTraction, Wall


@dataclass(frozen=True)
class WallTraction:
    """The traction along a wall in two dimensions, at the wall's nodes, from `wall_traction`.

    Each piece of the wall runs from its leftmost end, or else from its lowest. A closed one starts at its leftmost
    point and runs clockwise. A wall inside the mesh is followed along both faces, first with the fluid on the left.

    Attributes
    ----------
    points, tangents : numpy.ndarray
        The position of each node, and the direction of the wall there.
    s : numpy.ndarray
        The distance along the wall.
    traction : numpy.ndarray
        The force of the fluid on each unit of the wall's length, divided by the density.
    weights : numpy.ndarray
        The length that each node stands for, or in an axisymmetric flow the area of its ring.
    separation : numpy.ndarray
        The points at which the shear changes its sign and the flow beside the wall converges, one in each row.
    reattachment : numpy.ndarray
        The points at which it changes its sign and that flow diverges. A stagnation point is one too.
    """

    points: np.ndarray
    s: np.ndarray
    tangents: np.ndarray
    traction: np.ndarray
    weights: np.ndarray
    separation: np.ndarray
    reattachment: np.ndarray

    def __repr__(self) -> str:
        turns = f"{len(self.separation)} point(s) of separation and {len(self.reattachment)} of reattachment"
        return f"<WallTraction at {len(self.points):,} nodes, with {turns}>"

    @property
    def shear(self) -> np.ndarray:
        """The component of the traction along the wall."""
        return (self.traction[:, :2] * self.tangents).sum(axis=1)

    def skin_friction(self, speed: float = 1.0) -> np.ndarray:
        """Return the skin friction coefficient 2 τ / U², where τ is the `shear`.

        Parameters
        ----------
        speed
            The reference speed U.

        Returns
        -------
        numpy.ndarray
        """
        return 2 * self.shear / positive("speed", speed) ** 2


@untapeable
def wall_traction(solver: Any, boundary: Boundary, method: str = "multipliers") -> WallTraction | SurfaceTraction:
    """Compute the force that the fluid exerts on each unit of a wall's area, divided by the density.

    Parameters
    ----------
    solver
        A solver that has solved, or its result.
    boundary
        The wall.
    method
        "multipliers" takes the traction from the reactions of the boundary condition, which is the more accurate way.
        "stress" differentiates the velocity.

    Returns
    -------
    WallTraction or SurfaceTraction
        The first follows a line in 2D. The second covers a surface in 3D, and can `write` itself for ParaView.

    Raises
    ------
    InputError
        If nothing has been solved yet, or the boundary or the method is unknown.

    Examples
    --------
    >>> floor = pm.wall_traction(solver, 3)
    >>> print(f"{floor.skin_friction(speed=1).mean():.3f}")
    1.200
    """
    result = result_of(solver)
    if method not in ("multipliers", "stress"):
        raise InputError(f"method must be 'multipliers' or 'stress', not {method!r}.")
    with result.reinstated():
        where = markers(result.flow.mesh, boundary)
        if result.flow.mesh.geometric_dimension == 2:
            return _along_wall(result, where, method)
        return Wall.of(result, where).traction(result, method == "multipliers")


def _face_integrals(result: Result, where: Markers) -> np.ndarray:
    """At each cell's nodes, the integrals over its own facets of the stress's force and of the area.

    Those of the plain length and of the normal follow.
    """
    flow, V, mesh = result.flow, result.flow.space, result.flow.mesh
    broken, n = broken_space(mesh, flow.degree, (flow.dim + 4,)), fd.FacetNormal(mesh)
    push, area = flow.traction(result.pressure()), flow.metric.weight(mesh)
    density = on_facets(mesh, where) * fd.dot(fd.as_vector([*(area * push), area, 1, *n]), fd.TestFunction(broken))
    form = over_faces(mesh, density, flow.dx.metadata()["quadrature_degree"], has_inner_facets(mesh, where))
    # A polynomial of this degree that agrees with each shape function along the cell's edges.
    on_edges = np.unique(facet_nodes(V))
    polynomials = np.zeros((cell_nodes(V).shape[1], cell_nodes(broken).shape[1]))
    polynomials[on_edges] = np.linalg.pinv(shape_functions(broken, reference_nodes(V)[on_edges])[0])
    return polynomials @ fd.assemble(form).dat.data_ro[cell_nodes(broken)]


def _node_columns(result: Result, where: Markers, integrals: np.ndarray, method: str) -> np.ndarray:
    """At each cell's nodes, the traction that the stress misses, and two flags.

    They tell whether another wall stands on this one, and whether the node lies on the axis.
    """
    V, dim = result.flow.space, result.flow.dim
    at_axis = on_axis(V) if result.flow.metric.axisymmetric else np.zeros(cell_nodes(V).shape)
    missed, on_baffle = np.zeros((V.node_set.total_size, dim)), np.zeros(V.node_set.total_size)
    if method == "multipliers":
        # The two faces of an inner wall share their multipliers, so only the stress tells them apart.
        sums = fd.Function(on_nodes_of(V, (dim + 1,)))
        np.add.at(sums.dat.data_with_halos, cell_nodes(V), integrals[..., : dim + 1])
        add_up_halos(sums)
        nodes, forces = nodes_on(V, where), result.nodal_forces(where).dat.data_ro_with_halos
        stress, lengths = np.hsplit(sums.dat.data_ro_with_halos[nodes], [dim])
        missed[nodes] = (forces[nodes] - stress) / np.where(lengths, lengths, 1)
    for marker in (wall for wall in result.flow.conditions.inner_walls if wall not in where):
        on_baffle[nodes_on(V, (marker,))] = 1
    return np.dstack([np.column_stack([missed, on_baffle])[cell_nodes(V)], at_axis])


def _along_wall(result: Result, where: Markers, method: str) -> WallTraction:
    flow, integrals = result.flow, _face_integrals(result, where)
    pieces, start = [], 0.0
    for line in boundary_chains(flow.space, where, _node_columns(result, where, integrals, method), integrals):
        points, missed, flags, force, sizes, normal = np.hsplit(line, np.cumsum([2, flow.dim, 2, flow.dim, 2]))
        (on_baffle, at_axis), (weights, lengths), steps = flags.T > 0, sizes.T, np.diff(points, axis=0)
        # A node on the axis has no area, so its force says nothing of the traction.
        areas = np.where(at_axis, np.inf, weights)
        traction = force / areas[:, None] + missed * ~at_axis[:, None]
        s = start + np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))]
        # At the tip of a baffle the normals cancel.
        at_tip = np.linalg.norm(normal, axis=1) < 0.1 * lengths
        tangents = normal[:, ::-1] * [-1, 1] * ~at_tip[:, None]
        tangents *= np.sign((tangents[:-1] * steps).sum())
        tangents[at_tip] = np.r_[steps[:1], steps][at_tip]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        closed = np.allclose(line[0], line[-1], rtol=1e-12, atol=1e-12 * abs(line).max())
        # At a corner of the wall, or the foot of a baffle, the traction jumps, and the shear has no direction.
        smooth = ~(at_tip | on_baffle | at_axis)
        # An end's load is split with another wall's, and its error would spread along the ripple's pattern.
        smooth[[0, -1]] &= closed
        smooth[1:-1] &= (tangents[:-2] * tangents[2:]).sum(axis=1) > np.cos(np.radians(50))
        if method == "multipliers":
            traction = _without_ripple(s, traction, areas, smooth, closed, flow.degree)
        _fill_poles(s, traction, at_axis)
        turns = _sign_changes(s, points, traction[:, :2], tangents, smooth)
        pieces.append([array[: -1 if closed else None] for array in (points, s, tangents, traction, weights)] + turns)
        start = s[-1]
    return WallTraction(*map(np.concatenate, zip(*pieces, strict=True)))


def _fill_poles(s: np.ndarray, traction: np.ndarray, at_axis: np.ndarray) -> None:
    """Where a wall meets the axis the traction lies along that, and is an even function of the distance."""
    for pole, way in itertools.product(np.flatnonzero(at_axis), (1, -1)):
        beside = pole + way * np.array([1, 2])
        if 0 <= beside[1] < len(s) and not at_axis[beside].any():
            near, far = (s[beside] - s[pole]) ** 2
            traction[pole, 0] = traction[beside, 0] @ [far, -near] / (far - near)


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
    patterns = patterns @ scipy.sparse.diags_array(np.nan_to_num(weights[1::degree][: patterns.shape[1]], posinf=0))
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
