"""A new mesh for given cell sizes, and the flow carried over to it."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import degree_of, is_continuous, is_nodal
from ..elements.shapes import shape_of
from ..elements.spaces import check_cells
from ..forms.problem import FlowProblem
from ..meshes.building.bisect import Bisection
from ..meshes.building.gather import check_plain
from ..meshes.building.generate import drawn_mesh
from ..meshes.building.outline import Outline
from ..meshes.formats.model import representatives
from ..meshes.geometry import cell_map, cell_volumes, node_positions, point_tree
from ..meshes.probes import Probe
from ..solvers.stepper import TimeStepper
from ..support.errors import InputError
from ..support.parallel import gathered
from ..support.taping import untapeable
from .sizes import cell_values

Geometry = Callable[[Any], Any]
#: How fast the size may change with distance. Quadrilaterals come out badly shaped beyond it.
GRADATION = 0.45
#: For each kind of cell: Gmsh's name for a view of it, the order of its corners, and Gmsh's size for a unit volume.
_VIEWS = {
    "triangles": ("ST", [0, 1, 2], 2 / 3**0.25),
    "quadrilaterals": ("SQ", [0, 2, 3, 1], 1.0),
    "tetrahedra": ("SS", [0, 1, 2, 3], 1.68),
}


class SizeField:
    """Cell sizes, averaged onto the vertices of the whole mesh, on every rank."""

    def __init__(self, sizes: fd.Function) -> None:
        values, self.mesh = cell_values("The sizes", sizes), sizes.function_space().mesh()
        check_cells(self.mesh)
        self._shape = shape = shape_of(self.mesh)
        if shape.dim == 3 and not shape.is_simplex:
            raise InputError("Only plane meshes and tetrahedra can be remeshed.")
        if not (values := gathered(self.mesh.comm, values)).all():
            raise InputError("The cell sizes must be positive.")
        self._corners = corners = gathered(self.mesh.comm, cell_map(self.mesh, shape.corners)[0])
        self._volumes = gathered(self.mesh.comm, cell_volumes(self.mesh))
        self._edges = np.linalg.norm(np.diff(corners[:, shape.edges], axis=2)[:, :, 0], axis=2)
        points = corners.reshape(-1, shape.dim)
        same = point_tree(points).query_pairs(1e-5 * self._edges.min(), output_type="ndarray")
        vertices = np.unique(representatives(len(points), same), return_inverse=True)[1]
        self._vertices = vertices.reshape(corners.shape[:2])
        # The harmonic mean keeps a singular point's small cells small.
        self._sizes = np.bincount(vertices) / np.bincount(vertices, 1 / values.repeat(len(shape.corners)))

    def _graded(self, scale: float) -> np.ndarray:
        sizes, ends = scale * self._sizes, np.moveaxis(self._vertices[:, self._shape.edges], 2, 0)
        while True:
            before = sizes.copy()
            for near, far in ends, ends[::-1]:
                np.minimum.at(sizes, near, sizes[far] + GRADATION * self._edges)
            if (sizes == before).all():
                return sizes[self._vertices]

    def cells(self, scale: float) -> float:
        """About how many cells a mesh would have, with every size times `scale`."""
        return float(self._volumes @ self._graded(scale).mean(axis=1) ** -self._shape.dim)

    def scale_for(self, cells: float) -> float:
        scale = 1.0
        for _ in range(6):
            scale *= (self.cells(scale) / cells) ** (1 / self._shape.dim)
        return scale

    def mesh_of(self, geometry: Geometry | Bisection, degree: int, scale: float = 1.0) -> fd.MeshGeometry:
        shape, sizes = self._shape, self._graded(scale)
        if isinstance(geometry, Bisection):
            centres, volumes = point_tree(self._corners.mean(axis=1)), sizes.mean(axis=1) ** shape.dim
            return geometry.refined(lambda points: volumes[centres.query(points)[1]])
        unit = geometry.unit if isinstance(geometry, Outline) else 1.0
        kind, order, side = _VIEWS[shape.plural]
        coordinates = np.pad(self._corners[:, order], ((0, 0), (0, 0), (0, 3 - shape.dim)))
        rows = np.hstack([*np.moveaxis(coordinates, 2, 0), side * sizes[:, order]]) / unit

        def draw(gmsh: Any) -> None:
            geometry(gmsh)
            gmsh.model.geo.synchronize()
            gmsh.model.occ.synchronize()
            view = gmsh.view.add("pmpg_ufl")
            gmsh.view.addListData(view, kind, len(rows), rows.ravel())
            field = gmsh.model.mesh.field.add("PostView")
            gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
            gmsh.model.mesh.field.setAsBackgroundMesh(field)
            gmsh.model.mesh.removeConstraints()
            for name in ("MeshSizeExtendFromBoundary", "MeshSizeFromPoints"):
                gmsh.option.setNumber(f"Mesh.{name}", 0)
            gmsh.option.setNumber("Mesh.Smoothing", 5)

        return drawn_mesh(draw, None, degree, self.mesh.comm, not shape.is_simplex, unit)


def geometry_of(mesh: fd.MeshGeometry) -> Outline | Bisection:
    """What new meshes of the same domain are made from: its outline, if that tells all, or else the mesh itself."""
    check_plain(mesh, "Remeshing")
    try:
        return Outline(mesh)
    except InputError:
        if not shape_of(mesh).is_simplex:
            raise
        return Bisection(mesh)


def remesh(sizes: fd.Function, geometry: Geometry | None = None) -> fd.MeshGeometry:
    """Make a new mesh whose cells have the given sizes.

    Parameters
    ----------
    sizes
        A `Function` with one value in each cell of the old mesh. A size is the square root of an area, or the cube root
        of a volume.
    geometry
        A function that draws the domain with Gmsh. Without it, the outline of the old mesh is used. Tetrahedra are then
        bisected, so no cell grows, and so are triangles with inner walls, several regions or separate parts.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If a size is not positive, or the mesh is periodic or has hexahedra.

    Examples
    --------
    >>> finer = pm.remesh(Function(FunctionSpace(mesh, "DQ", 0)).assign(0.15))
    >>> finer.num_cells() > mesh.num_cells()
    True
    """
    field = SizeField(sizes)
    return field.mesh_of(geometry or geometry_of(field.mesh), degree_of(field.mesh.coordinates))


@untapeable
def interpolate_across(source: fd.Function, target: fd.Function) -> None:
    """Interpolate a field onto another mesh of the same domain, even if their curved walls differ a little.

    Parameters
    ----------
    source
        The field on the old mesh.
    target
        The field to fill. It must have continuous Lagrange elements and the same shape.

    Raises
    ------
    InputError
        If the target's space does not fit, or its mesh reaches far outside the source's.

    Examples
    --------
    >>> other = Function(pm.velocity_space(RectangleMesh(5, 3, 2, 1, quadrilateral=True)))
    >>> pm.interpolate_across(u, other)
    >>> print(f"{pm.probe(other, (1, 0.5))[0]:.3f}")
    1.500
    """
    V = target.function_space()
    if not is_continuous(V) or not is_nodal(V) or source.ufl_shape != target.ufl_shape:
        raise InputError("The target must be on a continuous Lagrange space of the source's shape.")
    mine = node_positions(V)[: V.node_set.size]
    values = Probe(source.function_space().mesh(), gathered(V.comm, mine), tolerance=0.5)(source)
    first = V.comm.exscan(len(mine)) or 0
    target.dat.data_wo[:] = values[first : first + len(mine)]


@untapeable
def transfer(old: FlowProblem, new: FlowProblem) -> None:
    """Carry a flow over to a problem on another mesh.

    Parameters
    ----------
    old
        The problem whose velocity, scalars and time are read.
    new
        The problem that gets them. Its velocity is then projected onto its own constraints.

    Raises
    ------
    InputError
        If the two problems have different numbers of scalars.

    Examples
    --------
    >>> W = pm.velocity_space(RectangleMesh(5, 3, 2, 1, quadrilateral=True))
    >>> new = pm.FlowProblem(Function(W), nu, DirichletBC(W, 0, (3, 4)))
    >>> pm.transfer(problem, new)
    >>> print(f"{pm.probe(new.u, (1, 0.5))[0]:.3f}")
    1.500
    """
    interpolate_across(old.u, new.u)
    sources, targets = (problem.formulation().scalars.fields for problem in (old, new))
    if len(sources) != len(targets):
        raise InputError(f"The new problem has {len(targets)} scalars, and the old one {len(sources)}.")
    for source, target in zip(sources, targets, strict=True):
        interpolate_across(source, target)
    new.t.assign(float(old.t))
    TimeStepper(new).impose_constraints()
