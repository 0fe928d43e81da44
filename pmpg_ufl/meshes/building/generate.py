"""Making meshes with Gmsh."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...support.errors import InputError, Refusal, count, positive
from ..formats.gmsh_model import dump
from ..formats.model import Model
from ..geometry import point_text
from .build import build_mesh
from .extract import Cells, extract
from .layers import Layers, add_layers, listed_layers
from .session import new_model

Size = float | Callable[..., float]
#: Gmsh makes no physical group with tag 0, so this tag stands for it.
ZERO_TAG = 2**30


@dataclass(frozen=True)
class Circle:
    """A circle, which is a hole for `polygon_mesh` and a true shape for `curve_mesh`.

    Called with an array of points, it returns the nearest points on the circle, or in three dimensions on the cylinder
    along z.

    Parameters
    ----------
    centre
        The coordinates x and y of its centre.
    radius
        Its radius.

    Examples
    --------
    >>> pm.Circle((0, 0), 1.0)(np.array([[3.0, 4.0]])).round(3).tolist()
    [[0.6, 0.8]]
    """

    centre: tuple[float, float]
    radius: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The nearest points on the circle, or in 3D on the cylinder along z."""
        offsets = points[:, :2] - self.centre
        nearest = self.centre + self.radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        return np.column_stack([nearest, points[:, 2:]])


def generate_mesh(
    geometry: Callable[[Any], Any],
    size: Size | None = None,
    degree: int = 1,
    comm: MPI.Comm = fd.COMM_WORLD,
    quadrilateral: bool | None = None,
    layers: Layers | Sequence[Layers] | None = None,
) -> fd.MeshGeometry:
    """Mesh a geometry that you draw with Gmsh's Python interface.

    Parameters
    ----------
    geometry
        A function that takes the module `gmsh`, and draws a plane surface or a solid with its physical groups.
    size
        The cell size, as a number or a function of the coordinates. Without it, the geometry's own sizes apply.
    degree
        The polynomial degree of the cells' sides. Above 1 they follow curved boundaries.
    comm
        The MPI ranks that share the mesh.
    quadrilateral
        A plane gets quadrilaterals, or triangles if this is false. A solid gets tetrahedra.
    layers
        `Layers` of thin cells along walls, as `add_layers` makes them.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If Gmsh cannot mesh the geometry.

    Examples
    --------
    >>> def disc(gmsh):
    ...     gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    ...     gmsh.model.occ.synchronize()
    ...     gmsh.model.addPhysicalGroup(1, [1], name="rim")
    >>> print(f"{assemble(1 * dx(pm.generate_mesh(disc, size=0.3, degree=2))):.2f}")
    3.14
    """
    if size is not None and not callable(size):
        size = positive("size", size)
    layers = listed_layers(layers)
    return add_layers(drawn_mesh(geometry, size, count("degree", degree), comm, quadrilateral), layers)


def drawn_mesh(
    geometry: Callable[[Any], Any],
    size: Size | None,
    degree: int,
    comm: MPI.Comm,
    quadrilateral: bool | None,
    unit: float = 1.0,
) -> fd.MeshGeometry:
    """The same, for a geometry and a size that are given in multiples of a `unit`."""

    def source() -> Cells:
        with new_model() as gmsh:
            geometry(gmsh)
            gmsh.model.geo.synchronize()
            gmsh.model.occ.synchronize()
            if (dim := gmsh.model.getDimension()) < 2:
                raise Refusal("generate_mesh needs a plane surface or a solid.")
            if dim == 3 and quadrilateral:
                raise Refusal("a solid gets tetrahedra. Leave quadrilateral out, or extrude a plane mesh.")
            _mesh(gmsh, size, to_quads := dim == 2 and (quadrilateral is None or bool(quadrilateral)))
            gmsh.model.mesh.setOrder(degree)
            if degree > 1 and not to_quads:
                _untangle(gmsh, dim)
            model = Model.from_gmsh(dump(gmsh))
        model.points *= unit
        for block in model.blocks:
            block.tags[block.tags == ZERO_TAG] = 0
        model.names = {(dim, tag % ZERO_TAG): name for (dim, tag), name in model.names.items()}
        return extract(model, to_quads)

    return build_mesh(source, "the geometry", comm, depth=2)


def _mesh(gmsh: Any, size: Size | None, to_quads: bool) -> None:
    errors: list[Exception] = []
    axes = gmsh.model.getDimension()

    def size_at(dim: int, tag: int, x: float, y: float, z: float, own: float) -> float:
        # An exception cannot cross Gmsh's C code.
        try:
            at = (x, y, z)[:axes]
            return 1e22 if errors else positive(f"The size at {point_text(at)}", size(*at) if callable(size) else size)
        except Exception as error:
            errors.append(error)
            return 1e22

    if size is not None:
        gmsh.model.mesh.setSizeCallback(size_at)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", not callable(size))
    low, high = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    if abs(low).max() > 100 * (high - low).max():
        # In map coordinates, round-off keeps Gmsh's integrals along curves from their usual precision.
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
    # The second algorithm leaves no triangle, but cannot mesh every outline. The last try is split into quadrilaterals.
    quadrilaterals = [gmsh.model.mesh.getElementType("Quadrangle", 1)]
    gmsh.option.setNumber("Mesh.RecombineAll", to_quads and gmsh.option.getNumber("Mesh.RecombineAll"))
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    for algorithm, coarsening in ((1, 1), (3, 1), (1, 2)):
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", algorithm)
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor * coarsening)
        gmsh.model.mesh.clear()
        try:
            gmsh.model.mesh.generate(axes)
        except Exception as error:
            if algorithm == 3:
                continue
            errors.append(Refusal(f"Gmsh cannot mesh it: {error}"))
        if errors:
            raise errors[0]
        if not to_quads or list(gmsh.model.mesh.getElementTypes(2)) == quadrilaterals:
            break
    if coarsening > 1 and list(gmsh.model.mesh.getElementTypes(2)) == quadrilaterals:
        gmsh.model.mesh.refine()


def _untangle(gmsh: Any, dim: int) -> None:
    """Coarse simplices on a curved wall may turn inside out, unless their inner edges bend too."""
    cells = np.concatenate([np.empty(0, np.uint64), *gmsh.model.mesh.getElements(dim)[1]])
    if gmsh.model.mesh.getElementQualities(cells, "minSJ").min(initial=1) < 0.02:
        # Whatever stays tangled is refused later, with its place.
        with suppress(Exception):
            gmsh.model.mesh.optimize("HighOrder")


def polygon_mesh(
    corners: Sequence[Sequence[float]],
    sides: Sequence[str],
    size: Size,
    holes: dict[str, Circle] | None = None,
    degree: int | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
    quadrilateral: bool = True,
    layers: Layers | Sequence[Layers] | None = None,
) -> fd.MeshGeometry:
    """Mesh a polygon with named sides and round holes.

    Parameters
    ----------
    corners
        The corners, in order round the polygon.
    sides
        The name of the side from each corner to the next. Sides with the same name form one boundary.
    size
        The cell size, as a number or a function of x and y.
    holes
        A `Circle` for each hole, under the name of its boundary.
    degree
        The polynomial degree of the cells' sides. By default it is 2 if there are holes, and 1 otherwise.
    comm
        The MPI ranks that share the mesh.
    quadrilateral
        Whether the cells are quadrilaterals. Otherwise they are triangles.
    layers
        `Layers` of thin cells along walls, as `add_layers` makes them.

    Returns
    -------
    firedrake.MeshGeometry

    Raises
    ------
    InputError
        If the names do not match the corners, a hole is not inside the polygon, or Gmsh cannot mesh it.

    Examples
    --------
    >>> corners, sides = [(0, 0), (2, 0), (2, 1), (0, 1)], ["wall", "outlet", "wall", "inlet"]
    >>> channel = pm.polygon_mesh(corners, sides, size=0.2, holes={"post": pm.Circle((0.5, 0.5), 0.2)})
    >>> sorted(pm.boundary_names(channel).values())
    ['inlet', 'outlet', 'post', 'wall']
    """
    from matplotlib.path import Path

    circles = holes or {}
    if len(corners) < 3 or len(sides) != len(corners):
        raise InputError(
            f"A polygon needs 3 corners or more, and a name for each side: got {len(corners)} and {len(sides)}."
        )
    for name, circle in circles.items():
        angles = np.linspace(0, 2 * np.pi, 360)
        rim = circle.centre + positive("radius", circle.radius) * np.column_stack([np.cos(angles), np.sin(angles)])
        others = [other for other in circles.values() if other is not circle]
        touches = any(math.dist(circle.centre, other.centre) <= circle.radius + other.radius for other in others)
        if touches or not Path(corners).contains_points(rim).all():
            raise InputError(f"The hole {name!r} must lie inside the polygon, clear of the other holes.")

    def geometry(gmsh: Any) -> None:
        gmsh.option.setNumber("Mesh.Smoothing", 5)
        geo = gmsh.model.geo
        groups: dict[str, list[int]] = {name: [] for name in [*sides, *circles]}
        points = [geo.addPoint(x, y, 0) for x, y in corners]
        lines = [geo.addLine(a, b) for a, b in zip(points, points[1:] + points[:1], strict=True)]
        loops = [geo.addCurveLoop(lines)]
        for name, line in zip(sides, lines, strict=True):
            groups[name].append(line)
        for name, circle in circles.items():
            (x, y), r = circle.centre, circle.radius
            centre, *rim = (
                geo.addPoint(x + r * i, y + r * j, 0) for i, j in ((0, 0), (1, 0), (0, 1), (-1, 0), (0, -1))
            )
            arcs = [geo.addCircleArc(a, centre, b) for a, b in zip(rim, rim[1:] + rim[:1], strict=True)]
            groups[name] += arcs
            loops.append(geo.addCurveLoop(arcs))
        geo.addPlaneSurface(loops)
        geo.synchronize()
        for tag, (name, curves) in enumerate(groups.items(), start=1):
            gmsh.model.addPhysicalGroup(1, curves, tag, name)

    degree = (2 if circles else 1) if degree is None else degree
    return generate_mesh(geometry, size, degree, comm, quadrilateral, layers)
