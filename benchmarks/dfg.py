"""The channel with a cylinder of Schäfer and Turek (1996), and the reference values of its case 2D-3."""

import itertools
import math
import os
from typing import Any

import firedrake as fd

import pmpg_ufl as pm

END = float(os.environ.get("DFG_END", 8))
# V. John (2004), Int. J. Numer. Meth. Fluids 44, 777.
REFERENCE = {"drag_max": 2.950921575, "lift_max": 0.47795, "pressure_drop": -0.1116}


def channel(degree: int) -> fd.MeshGeometry:
    """A block mesh of 80 cells, to be refined by raising the degree. Two rings join the cylinder to a square."""

    def draw(gmsh: Any) -> None:
        geo = gmsh.model.geo
        xs, ys = [0, 0.1, 0.3, 2.2], [0, 0.1, 0.3, 0.41]
        grid = {(i, j): geo.addPoint(x, y, 0) for i, x in enumerate(xs) for j, y in enumerate(ys)}

        def curve(tag: int, cells: int, ratio: float = 1.0) -> int:
            geo.mesh.setTransfiniteCurve(tag, cells + 1, "Progression", ratio)
            return tag

        def block(*curves: int) -> None:
            geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(curves, reorient=True)]))

        along, across = [(1, 1), (3, 1), (9, 1.25)], [1, 3, 1]
        flat = {(i, j): curve(geo.addLine(grid[i, j], grid[i + 1, j]), *along[i]) for i in range(3) for j in range(4)}
        tall = {(i, j): curve(geo.addLine(grid[i, j], grid[i, j + 1]), across[j]) for i in range(4) for j in range(3)}
        for i, j in itertools.product(range(3), repeat=2):
            if (i, j) != (1, 1):
                block(flat[i, j], tall[i + 1, j], flat[i, j + 1], tall[i, j])
        corners, centre, arm = [(1, 1), (2, 1), (2, 2), (1, 2)], geo.addPoint(0.2, 0.2, 0), 0.05 / 2**0.5
        rim = [geo.addPoint(0.2 + arm * (2 * i - 3), 0.2 + arm * (2 * j - 3), 0) for i, j in corners]
        spokes = [curve(geo.addLine(a, grid[b]), 2, 2) for a, b in zip(rim, corners, strict=True)]
        arcs = [curve(geo.addCircleArc(rim[k], centre, rim[(k + 1) % 4]), 3) for k in range(4)]
        for k, edge in enumerate([flat[1, 1], tall[2, 1], flat[1, 2], tall[1, 1]]):
            block(spokes[k], edge, spokes[(k + 1) % 4], arcs[k])
        geo.synchronize()
        walls = [flat[i, j] for i in range(3) for j in (0, 3)]
        for name, curves in {
            "inlet": [tall[0, j] for j in range(3)],
            "outlet": [tall[3, j] for j in range(3)],
            "wall": walls,
            "cylinder": arcs,
        }.items():
            gmsh.model.addPhysicalGroup(1, curves, name=name)

    return pm.generate_mesh(draw, degree=degree)


def triangles(degree: int, near: float, far: float) -> fd.MeshGeometry:
    """Curved triangles of these sizes at the cylinder and in its wake. They double towards the outlet."""

    def size(x: float, y: float) -> float:
        return min(near + 0.5 * (math.hypot(x - 0.2, y - 0.2) - 0.05), far * max(x / 1.1, 1))

    corners, sides = [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)], ["wall", "outlet", "wall", "inlet"]
    return pm.polygon_mesh(corners, sides, size, {"cylinder": pm.Circle((0.2, 0.2), 0.05)}, degree, quadrilateral=False)


def inflow(mesh: fd.MeshGeometry) -> Any:
    y = fd.SpatialCoordinate(mesh)[1]
    return fd.as_vector([6 * y * (0.41 - y) / 0.41**2, 0])


def errors(*values: float) -> dict[str, float]:
    return {
        f"{name}_error": abs(value / exact - 1) for (name, exact), value in zip(REFERENCE.items(), values, strict=True)
    }
