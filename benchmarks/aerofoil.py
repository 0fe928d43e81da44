"""A NACA 0012 at Re = 1000 and 10°, started at once: `aerofoil.py [OPTIONS]`. Prints one line of JSON."""

import json
import sys
import time
from typing import Any

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

import pmpg_ufl as pm

END, ANGLE = 2.0, np.radians(10)


def outline(count: int) -> np.ndarray:
    """Points on the upper side, from the nose to the closed trailing edge."""
    x = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    return np.column_stack([x, 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)])


def aerofoil(scale: float = 1.0) -> fd.MeshGeometry:
    """Cells of 0.003 chords at the nose and the tail, times `scale`."""
    surface = KDTree(outline(400))

    def draw(gmsh: Any) -> None:
        geo = gmsh.model.geo
        nose, tail = geo.addPoint(0, 0, 0), geo.addPoint(1, 0, 0)
        sides = [[geo.addPoint(x, sign * y, 0) for x, y in outline(100)[1:-1]] for sign in (1, -1)]
        wall = [geo.addSpline([nose, *sides[0], tail]), geo.addSpline([tail, *sides[1][::-1], nose])]
        box = [geo.addPoint(x, y, 0) for x, y in ((-5, -5), (10, -5), (10, 5), (-5, 5))]
        far = [geo.addLine(a, b) for a, b in zip(box, box[1:] + box[:1], strict=True)]
        geo.addPlaneSurface([geo.addCurveLoop(far), geo.addCurveLoop(wall)])
        geo.synchronize()
        for name, curves in {"wall": wall, "far": [far[0], *far[2:]], "outlet": far[1:2]}.items():
            gmsh.model.addPhysicalGroup(1, curves, name=name)

    def size(x: float, y: float) -> float:
        ends = 0.003 + 0.2 * min(np.hypot(x, y), np.hypot(x - 1, y))
        return scale * min(ends, 0.015 + 0.19 * surface.query([x, abs(y)])[0])

    return pm.generate_mesh(draw, size, degree=2)


def problem(mesh: fd.MeshGeometry) -> pm.FlowProblem:
    V, stream = fd.VectorFunctionSpace(mesh, "Q", 2), fd.Constant((np.cos(ANGLE), np.sin(ANGLE)))
    bcs = [fd.DirichletBC(V, stream, pm.boundary(mesh, "far")), fd.DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
    return pm.FlowProblem(fd.Function(V).assign(stream), 1e-3, bcs)


def solve(options: dict[str, Any] | None = None, scale: float = 1.0) -> dict[str, Any]:
    mesh = aerofoil(scale)
    start = time.perf_counter()
    solver = pm.TimeStepper(problem(mesh), **options or {})
    solver.run(END, progress=False)
    x, y = 2 * solver.force("wall")
    forces = {"drag": x * np.cos(ANGLE) + y * np.sin(ANGLE), "lift": y * np.cos(ANGLE) - x * np.sin(ANGLE)}
    counts = {"cells": mesh.num_cells(), "steps": solver.statistics.steps, "matrices": solver.statistics.factorisations}
    return {"seconds": time.perf_counter() - start} | counts | forces


if __name__ == "__main__":
    print(json.dumps(solve(*map(json.loads, sys.argv[1:]))))
