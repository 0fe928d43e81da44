"""Values of a field at points."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..fields import function_of
from ..internals import add_up_halos
from ..parallel import total
from ..taping import linear_values
from ..watch import Watch
from .cells import cell_name, family_of
from .geometry import point_text
from .locate import locate

# In cell widths: room for round-off, and for the gap between a curved cell and the true wall.
TOLERANCE = 1e-3


class Probe:
    """Evaluates fields at fixed points, which are located once. The points must be the same on every rank."""

    def __init__(self, mesh: fd.MeshGeometry, points: Any, tolerance: float = TOLERANCE) -> None:
        dim = mesh.geometric_dimension
        try:
            self.points = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The points must be an array of numbers, with {dim} for each point.") from None
        if self.points.shape[-1:] != (dim,) or not np.isfinite(self.points).all():
            raise InputError(f"Each point needs {dim} finite coordinates; the array has shape {self.points.shape}.")
        if any(not np.array_equal(other, self.points) for other in mesh.comm.allgather(self.points)):
            raise InputError("The points differ between ranks. Give the same ones on every rank.")
        if cell_name(mesh) not in ("quadrilateral", "hexahedron") or dim != mesh.topological_dimension:
            raise InputError("Probes need quadrilaterals or hexahedra. On other cells use Firedrake's PointEvaluator.")
        self._mesh, self._tolerance = mesh, tolerance
        self._coordinates = Watch(mesh.comm, mesh.coordinates)
        self._follow_mesh()

    def _follow_mesh(self) -> None:
        if not self._coordinates.changed():
            return
        comm, points = self._mesh.comm, self.points.reshape(-1, self.points.shape[-1])
        hits, nearest = locate(self._mesh, points, self._tolerance), np.full(len(points), np.inf)
        np.minimum.at(nearest, hits.points, hits.outside)
        comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        if (lost := np.isinf(nearest)).any():
            self._coordinates.forget()
            raise InputError(
                f"{lost.sum()} of the points lie outside the mesh, the first at {point_text(points[lost][0])}."
            )
        self._hits = hits.only(hits.outside <= nearest[hits.points] + 1e-9)
        self._counts = total(comm, np.bincount(self._hits.points, minlength=len(points)))
        self._weights: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, field: fd.Function) -> np.ndarray:
        """The field's values. Between cells, a discontinuous field gives their mean."""
        if _mesh_of(field) is not self._mesh:
            raise InputError("The field is on another mesh than the probe.")
        return linear_values(field, self._evaluate, lambda weights: self.spread(weights, field.function_space()))

    def _shapes(self, V: Any) -> tuple[np.ndarray, np.ndarray]:
        self._follow_mesh()
        if V not in self._weights:
            if family_of(V) not in ("Q", "DQ") or V.ufl_element().variant() not in (
                None,
                "spectral",
                "equispaced",
            ):
                raise InputError("Only fields on Q or DQ spaces can be probed. Interpolate this one first.")
            self._weights[V] = self._hits.weights(V)
        return self._weights[V]

    def spread(self, loads: np.ndarray, V: Any) -> fd.Cofunction:
        """The load on `V` of these point loads, one for each point: the transpose of probing."""
        (nodes, weights), sums = self._shapes(V), fd.Function(V)
        shares = (loads.reshape(len(self._counts), -1) / self._counts[:, None])[self._hits.points]
        np.add.at(sums.dat.data_with_halos.reshape(-1, V.value_size), nodes, weights[..., None] * shares[:, None])
        add_up_halos(sums)
        return function_of(V.dual(), sums.dat.data_ro)

    def _evaluate(self, field: fd.Function) -> np.ndarray:
        nodes, weights = self._shapes(V := field.function_space())
        sums = np.zeros((len(self._counts), V.value_size))
        values = field.dat.data_ro_with_halos.reshape(-1, V.value_size)[nodes]
        np.add.at(sums, self._hits.points, np.einsum("hn,hnc->hc", weights, values))
        return (total(V.comm, sums) / self._counts[:, None]).reshape(self.points.shape[:-1] + field.ufl_shape)


def probe(field: fd.Function, points: Any, tolerance: float = TOLERANCE) -> np.ndarray:
    """The field at each point, the same on every rank. A point more than `tolerance` cells outside is an error."""
    return Probe(_mesh_of(field), points, tolerance)(field)


def _mesh_of(field: Any) -> fd.MeshGeometry:
    if not isinstance(field, fd.Function) or len(field.function_space()) > 1:
        raise InputError("Only a Function on a single space can be probed. Interpolate an expression first.")
    return field.function_space().mesh()
