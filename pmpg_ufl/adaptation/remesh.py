"""A new mesh for given cell sizes, and the flow carried over to it."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import degree_of, is_continuous, is_nodal
from ..elements.shapes import shape_of
from ..forms.problem import FlowProblem
from ..meshes.building.generate import generate_mesh
from ..meshes.building.outline import Outline
from ..meshes.geometry import cell_map, node_positions, point_tree
from ..meshes.probes import Probe
from ..solvers.stepper import TimeStepper
from ..support.errors import InputError
from ..support.parallel import gathered
from ..support.taping import untapeable
from .sizes import cell_values

Geometry = Callable[[Any], Any]
#: How fast the size may change with distance. Quadrilaterals come out badly shaped beyond it.
GRADATION = 0.45


class SizeField:
    """Cell sizes, averaged onto the vertices of the whole mesh, on every rank."""

    def __init__(self, sizes: fd.Function) -> None:
        values, self.mesh = cell_values("The sizes", sizes), sizes.function_space().mesh()
        if (self.mesh.topological_dimension, self.mesh.geometric_dimension) != (2, 2) or self.mesh.extruded:
            raise InputError("Only plane meshes of triangles or quadrilaterals can be remeshed.")
        self._is_simplex = (shape := shape_of(self.mesh)).is_simplex
        round_it = shape.corners if shape.is_simplex else shape.corners[[0, 2, 3, 1]]
        values = gathered(self.mesh.comm, values)
        if not values.all():
            raise InputError("The sizes must be positive.")
        self._corners = gathered(self.mesh.comm, cell_map(self.mesh, round_it)[0])
        self._edges = np.linalg.norm(self._corners - np.roll(self._corners, 1, axis=1), axis=2)
        points = self._corners.reshape(-1, 2)
        same = point_tree(points).query_ball_point(points, 1e-6 * self._edges.min())
        self._vertices = np.unique([min(group) for group in same], return_inverse=True)[1].reshape(-1, len(round_it))
        # The harmonic mean keeps a singular point's small cells small.
        vertices = self._vertices.ravel()
        self._sizes = np.bincount(vertices) / np.bincount(vertices, 1 / values.repeat(len(round_it)))
        a, b = self._corners[:, 2] - self._corners[:, 0], self._corners[:, -1] - self._corners[:, 1]
        self._areas = abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2

    def _graded(self, scale: float) -> np.ndarray:
        sizes = scale * self._sizes
        while True:
            before = sizes.copy()
            np.minimum.at(sizes, self._vertices, sizes[np.roll(self._vertices, 1, axis=1)] + GRADATION * self._edges)
            np.minimum.at(sizes, np.roll(self._vertices, 1, axis=1), sizes[self._vertices] + GRADATION * self._edges)
            if (sizes == before).all():
                return sizes[self._vertices]

    def cells(self, scale: float) -> float:
        """About how many cells a mesh would have, with every size times `scale`."""
        return float(self._areas @ self._graded(scale).mean(axis=1) ** -2)

    def scale_for(self, cells: float) -> float:
        scale = 1.0
        for _ in range(6):
            scale *= (self.cells(scale) / cells) ** 0.5
        return scale

    def mesh_of(self, geometry: Geometry, degree: int, scale: float = 1.0) -> fd.MeshGeometry:
        x, y = np.moveaxis(self._corners, 2, 0)
        # A size is the root of a cell's area, and Gmsh wants the length of a side.
        side = 2 / 3**0.25 if self._is_simplex else 1
        rows = np.hstack([x, y, np.zeros_like(x), side * self._graded(scale)])

        def draw(gmsh: Any) -> None:
            geometry(gmsh)
            gmsh.model.geo.synchronize()
            gmsh.model.occ.synchronize()
            view = gmsh.view.add("pmpg_ufl")
            gmsh.view.addListData(view, "ST" if self._is_simplex else "SQ", len(rows), rows.ravel())
            field = gmsh.model.mesh.field.add("PostView")
            gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
            gmsh.model.mesh.field.setAsBackgroundMesh(field)
            gmsh.model.mesh.removeConstraints()
            for name in ("MeshSizeExtendFromBoundary", "MeshSizeFromPoints"):
                gmsh.option.setNumber(f"Mesh.{name}", 0)
            gmsh.option.setNumber("Mesh.Smoothing", 5)

        return generate_mesh(draw, degree=degree, comm=self.mesh.comm, quadrilateral=not self._is_simplex)


def remesh(sizes: fd.Function, geometry: Geometry | None = None) -> fd.MeshGeometry:
    """A mesh whose cells have these `sizes`, of the Gmsh `geometry` or else of the old mesh's outline."""
    field = SizeField(sizes)
    return field.mesh_of(geometry or Outline(field.mesh), degree_of(field.mesh.coordinates))


@untapeable
def interpolate_across(source: fd.Function, target: fd.Function) -> None:
    """Interpolate onto a continuous field on another mesh of the same domain, whose curved walls differ a little."""
    V = target.function_space()
    if not is_continuous(V) or not is_nodal(V) or source.ufl_shape != target.ufl_shape:
        raise InputError("The target must be on a continuous Lagrange space of the source's shape.")
    mine = node_positions(V)[: V.node_set.size]
    values = Probe(source.function_space().mesh(), gathered(V.comm, mine), tolerance=0.5)(source)
    first = V.comm.exscan(len(mine)) or 0
    target.dat.data_wo[:] = values[first : first + len(mine)]


@untapeable
def transfer(old: FlowProblem, new: FlowProblem) -> None:
    """Give `new` the time of `old`, and the velocity nearest to `old`'s that meets its own constraints."""
    interpolate_across(old.u, new.u)
    new.t.assign(float(old.t))
    TimeStepper(new, order=1).impose_constraints()
