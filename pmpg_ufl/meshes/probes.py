"""Values of a field at points."""

import copy
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..elements.cells import is_lagrange, is_nodal
from ..elements.spaces import as_nodal, check_cells
from ..support.derived import Inputs, Snapshot, derived
from ..support.errors import InputError, finite
from ..support.fields import components, function_of
from ..support.internals import add_up_halos
from ..support.parallel import together, total
from ..support.taping import linear_values
from .geometry import point_text
from .locate import Hits, locate

# In cell widths: room for round-off, and for the gap between a curved cell and the true wall.
TOLERANCE = 1e-3


class Probe:
    """A set of points at which fields can be evaluated again and again.

    Call it with a `Function` to get the values, as `probe` returns them. The points are located again only when they or
    the mesh have moved.

    Parameters
    ----------
    mesh
        The mesh of the fields.
    points
        An array whose last axis holds the coordinates. It must be the same on every rank, and may hold `Constant`s.
    tolerance
        How far outside the mesh a point may lie, in cell widths.

    Raises
    ------
    InputError
        If a point lies further outside the mesh, or has the wrong number of coordinates.

    Examples
    --------
    >>> sensors = pm.Probe(mesh, [(1, 0.25), (1, 0.5)])
    >>> sensors(u)[:, 0].round(3).tolist()
    [1.125, 1.5]
    """

    def __init__(self, mesh: fd.MeshGeometry, points: Any, tolerance: Any = TOLERANCE) -> None:
        check_cells(mesh)
        self._mesh, self._tolerance, self._coordinates = mesh, tolerance, Inputs(mesh.comm, mesh.coordinates)
        self.points = points
        self._located()

    def __repr__(self) -> str:
        return f"<Probe at {self.points[..., 0].size} point(s)>"

    @property
    def points(self) -> np.ndarray:
        """The present coordinates of the points. Assign to it to move them."""
        return self._numbers(self._given, *[finite("A point's coordinate", x) for x in self._symbols])

    @points.setter
    def points(self, given: Any) -> None:
        parts = [] if isinstance(given, np.ndarray) and given.dtype != object else components(given)
        self._symbols = [x for x in parts if isinstance(x, ufl.core.expr.Expr)]
        self._given = given if self._symbols else copy.deepcopy(given)

    @derived
    def _numbers(self, given: Any, *symbols: float) -> np.ndarray:
        dim = self._mesh.geometric_dimension
        try:
            points = np.array(_evaluated(given) if symbols else given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The points must be an array of numbers, with {dim} for each point.") from None
        if points.shape[-1:] != (dim,) or not np.isfinite(points).all():
            raise InputError(f"Each point needs {dim} finite coordinates; the array has shape {points.shape}.")
        points.setflags(write=False)
        return points

    def _located(self) -> tuple[Hits, np.ndarray, dict]:
        points = together(self._mesh.comm, lambda: self.points)
        return self._locate(points, self._coordinates.snapshot(), finite("tolerance", self._tolerance))

    @derived
    def _locate(self, listed: np.ndarray, coordinates: Snapshot, tolerance: float) -> tuple[Hits, np.ndarray, dict]:
        """The cells that hold the points, how many hold each, and a place for each space's `_Sampling`."""
        comm, points = self._mesh.comm, listed.reshape(-1, listed.shape[-1])
        if any(not np.array_equal(other, listed) for other in comm.allgather(listed)):
            raise InputError("The points differ between ranks. Give the same ones on every rank.")
        hits, nearest = locate(self._mesh, points, tolerance), np.full(len(points), np.inf)
        np.minimum.at(nearest, hits.points, hits.outside)
        comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        if (lost := np.isinf(nearest)).any():
            raise InputError(
                f"{lost.sum()} of the points lie outside the mesh, the first at {point_text(points[lost][0])}."
            )
        hits = hits.only(hits.outside <= nearest[hits.points] + 1e-9)
        return hits, total(comm, np.bincount(hits.points, minlength=len(points))), {}

    def __call__(self, field: fd.Function) -> np.ndarray:
        """The field's values. Between cells, a discontinuous field gives their mean."""
        if _mesh_of(field) is not self._mesh:
            raise InputError("The field is on another mesh than the probe.")
        # The tape keeps this sampling, so a replay does not depend on where the mesh has gone since.
        field = as_nodal(field) if is_lagrange(field) else field
        sampling = self._sampling(field.function_space())
        return linear_values(field, sampling.evaluate, sampling.spread)

    def spread(self, loads: np.ndarray, V: Any) -> fd.Cofunction:
        """The load on `V` of these point loads, one for each point: the transpose of probing."""
        return self._sampling(V).spread(loads)

    def _sampling(self, V: Any) -> "_Sampling":
        hits, counts, samplings = self._located()
        if V not in samplings:
            if not is_nodal(V):
                raise InputError("Only fields on CG, DG, Q or DQ spaces can be probed. Interpolate this one first.")
            samplings[V] = _Sampling(V, hits, counts, self.points.shape[:-1])
        return samplings[V]


class _Sampling:
    """The linear map from the fields of one space to their values at located points."""

    def __init__(self, V: Any, hits: Hits, counts: np.ndarray, shape: tuple[int, ...]) -> None:
        self._space, self._points, self._counts, self._shape = V, hits.points, counts[:, None], shape
        self._nodes, self._weights = hits.weights(V)

    def evaluate(self, field: fd.Function) -> np.ndarray:
        V = self._space
        sums = np.zeros((len(self._counts), V.value_size))
        values = field.dat.data_ro_with_halos.reshape(-1, V.value_size)[self._nodes]
        np.add.at(sums, self._points, np.einsum("hn,hnc->hc", self._weights, values))
        return (total(V.comm, sums) / self._counts).reshape(self._shape + field.ufl_shape)

    def spread(self, loads: np.ndarray) -> fd.Cofunction:
        V, sums = self._space, fd.Function(self._space)
        shares = (loads.reshape(len(self._counts), -1) / self._counts)[self._points]
        entries = sums.dat.data_with_halos.reshape(-1, V.value_size)
        np.add.at(entries, self._nodes, self._weights[..., None] * shares[:, None])
        add_up_halos(sums)
        return function_of(V.dual(), sums.dat.data_ro)


def probe(field: fd.Function, points: Any, tolerance: float = TOLERANCE) -> np.ndarray:
    """Evaluate a field at points. For many evaluations at the same points, a `Probe` is faster.

    Parameters
    ----------
    field
        A `Function` on Lagrange elements. Between cells, a discontinuous one gives the mean of their values.
    points
        One point, or an array whose last axis holds the coordinates. It must be the same on every rank.
    tolerance
        How far outside the mesh a point may lie, in cell widths.

    Returns
    -------
    numpy.ndarray
        The value at each point, the same on every rank.

    Raises
    ------
    InputError
        If a point lies further outside the mesh, or the field is not such a `Function`.

    Examples
    --------
    >>> print(f"{pm.probe(u, (1, 0.5))[0]:.3f}")
    1.500
    """
    return Probe(_mesh_of(field), points, tolerance)(field)


def _evaluated(given: Any) -> Any:
    is_list = given.ufl_shape if isinstance(given, ufl.core.expr.Expr) else np.iterable(given)
    return [_evaluated(part) for part in given] if is_list else finite("A point's coordinate", given)


def _mesh_of(field: Any) -> fd.MeshGeometry:
    if not isinstance(field, fd.Function) or len(field.function_space()) > 1:
        raise InputError("Only a Function on a single space can be probed. Interpolate an expression first.")
    return field.function_space().mesh()
