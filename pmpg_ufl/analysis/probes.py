"""Values of a field at points."""

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..meshes.geometry import point_text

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
        self._mesh, self._tolerance = mesh, tolerance
        self._evaluator = fd.PointEvaluator(mesh, self.points.reshape(-1, dim), missing_points_behaviour="ignore")
        if self.points.size:
            outside = np.isnan(self._evaluate(mesh.coordinates)[:, 0])
            if outside.any():
                first = point_text(self.points.reshape(-1, dim)[outside][0])
                raise InputError(f"{outside.sum()} of the points lie outside the mesh, the first at {first}.")

    def _evaluate(self, field: fd.Function) -> np.ndarray:
        # The evaluator reads its tolerance from the mesh, which is the user's.
        theirs, self._mesh.tolerance = self._mesh.tolerance, self._tolerance
        try:
            return self._evaluator.evaluate(field)
        finally:
            self._mesh.tolerance = theirs

    def __call__(self, field: fd.Function) -> np.ndarray:
        if _mesh_of(field) is not self._mesh:
            raise InputError("The field is on another mesh than the probe.")
        shape = self.points.shape[:-1] + field.ufl_shape
        return self._evaluate(field).reshape(shape) if self.points.size else np.empty(shape)


def probe(field: fd.Function, points: Any, tolerance: float = TOLERANCE) -> np.ndarray:
    """The field at each point, the same on every rank. A point more than `tolerance` cells outside is an error."""
    return Probe(_mesh_of(field), points, tolerance)(field)


def _mesh_of(field: Any) -> fd.MeshGeometry:
    if not isinstance(field, fd.Function) or len(field.function_space()) > 1:
        raise InputError("Only a Function on a single space can be probed. Interpolate an expression first.")
    return field.function_space().mesh()
