"""Measurements on triangles and tetrahedra: `simplices.py CASE ARGUMENT…`. Prints one line of JSON."""

import json
import math
import sys
import time
from typing import Any

import firedrake as fd
import numpy as np

import pmpg_ufl as pm


def beltrami(degree: int, n: int) -> dict[str, Any]:
    """The flow of Ethier and Steinman (1994) on [−1, 1]³ with ν = 0.01, to t = 0.5, and its relative error."""
    mesh, t, (a, d) = fd.CubeMesh(n, n, n, 2), fd.Constant(0.0), (np.pi / 4, np.pi / 2)
    V, x = pm.velocity_space(mesh, degree), fd.SpatialCoordinate(mesh) - fd.Constant((1, 1, 1))
    exact = (-a * fd.exp(-0.01 * d**2 * t)) * fd.as_vector(
        [
            fd.exp(a * x[i]) * fd.sin(a * x[j] + d * x[k]) + fd.exp(a * x[k]) * fd.cos(a * x[i] + d * x[j])
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
        ]
    )
    u, start = fd.Function(V).interpolate(exact), time.perf_counter()
    pm.TimeStepper(pm.FlowProblem(u, 0.01, fd.DirichletBC(V, exact, "on_boundary"), t=t)).run(0.5, progress=False)
    seconds, dx = time.perf_counter() - start, fd.dx(degree=9)
    error = (fd.assemble((u - exact) ** 2 * dx) / fd.assemble(exact**2 * dx)) ** 0.5
    return {"seconds": seconds, "error": error, "cells": mesh.num_cells()}


def _channel(gmsh: Any) -> None:
    occ, groups = gmsh.model.occ, {}
    occ.cut([(3, occ.addBox(0, 0, 0, 2.5, 0.41, 0.41))], [(3, occ.addCylinder(0.5, 0.2, 0, 0, 0, 0.41, 0.05))])
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(2):
        name = {0: "inlet", 0.5: "cylinder", 2.5: "outlet"}.get(round(occ.getCenterOfMass(2, tag)[0], 6), "wall")
        groups.setdefault(name, []).append(tag)
    for name, tags in groups.items():
        gmsh.model.addPhysicalGroup(2, tags, name=name)


def post(degree: int, size: float) -> dict[str, Any]:
    """DFG 3D-1Z on curved cells of this size at the cylinder, and the error of its drag (Braack and Richter, 2006)."""
    mesh = pm.generate_mesh(_channel, lambda x, y, z: size * min(math.hypot(x - 0.5, y - 0.2) / 0.05, 4), 2)
    V, (_, y, z), start = pm.velocity_space(mesh, degree), fd.SpatialCoordinate(mesh), time.perf_counter()
    inflow = fd.DirichletBC(V, (7.2 * y * z * (0.41 - y) * (0.41 - z) / 0.41**4, 0, 0), pm.boundary(mesh, "inlet"))
    walls = fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"]))
    drag = pm.SteadySolver(pm.FlowProblem(fd.Function(V), 1e-3, [inflow, walls])).solve().force("cylinder")[0]
    error = abs(2 * drag / (0.2**2 * 0.1 * 0.41) / 6.18533 - 1)
    return {"seconds": time.perf_counter() - start, "error": error, "cells": mesh.num_cells()}


def iterations(dim: int, n: int) -> dict[str, Any]:
    """Those of a full solve, in the third step of the lid-driven square or cube at Re = 1000."""
    V = pm.velocity_space(mesh := fd.UnitSquareMesh(n, n) if dim == 2 else fd.UnitCubeMesh(n, n, n))
    bcs = [fd.DirichletBC(V, (1, 0, 0)[:dim], 4), fd.DirichletBC(V, 0, (1, 2, 3, 5, 6)[: 2 * dim - 1])]
    solver, counts = pm.TimeStepper(pm.FlowProblem(fd.Function(V), 1e-3, bcs), 0.02 / n, 1, "fieldsplit"), []
    for _ in range(3):
        solver.advance()
        counts.append(solver.statistics.linear_iterations)
    return {"iterations": counts[2] - counts[1], "cells": mesh.num_cells()}


if __name__ == "__main__":
    case, arguments = globals()[sys.argv[1]], list(map(json.loads, sys.argv[2:]))
    if case is not iterations:
        # This compiles the forms, and loads them.
        case(arguments[0], 2 if case is beltrami else 0.07)
    print(json.dumps(case(*arguments)))
