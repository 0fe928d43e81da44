"""Between points of the fluid's boundary and a solid's own mesh, which may be of any cells."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import VertexOnlyMeshMissingPointsError

from ..elements.cells import cell_name
from ..elements.spaces import FLOW_CELLS
from ..support.errors import InputError
from ..support.fields import function_of
from .probes import Probe

# In cell widths: the two meshes may approximate a curved wall differently.
GAP = 0.05


class _AnyCells:
    """A `Probe` for cells that no flow is solved on, such as prisms."""

    def __init__(self, mesh: fd.MeshGeometry, points: np.ndarray) -> None:
        try:
            cloud = fd.VertexOnlyMesh(mesh, points, tolerance=GAP, missing_points_behaviour="error")
        except VertexOnlyMeshMissingPointsError:
            raise InputError("Some of the boundary's points lie outside the solid's mesh.") from None
        self._found, self._listed = (fd.VectorFunctionSpace(part, "DG", 0) for part in (cloud, cloud.input_ordering))
        self._comm = mesh.comm

    def __call__(self, field: fd.Function) -> np.ndarray:
        values = fd.Function(self._listed).interpolate(fd.Function(self._found).interpolate(field))
        return self._comm.bcast(values.dat.data_ro)

    def spread(self, loads: np.ndarray, V: Any) -> fd.Cofunction:
        listed = function_of(self._listed.dual(), loads if self._comm.rank == 0 else loads[:0])
        return fd.assemble(
            fd.interpolate(fd.TestFunction(V), fd.assemble(fd.interpolate(fd.TestFunction(self._found), listed)))
        )


def point_map(mesh: fd.MeshGeometry, points: np.ndarray) -> Probe | _AnyCells:
    """Evaluates the solid's fields at the points, and spreads loads from them."""
    return Probe(mesh, points, GAP) if cell_name(mesh) in FLOW_CELLS else _AnyCells(mesh, points)
