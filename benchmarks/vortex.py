"""An exact vortex flow that a stream carries through a periodic box: `vortex.py NAME ARGUMENT...`.

The clock runs from the velocity's first value to its last. Each way prints one line of JSON.
"""

import json
import sys
import time
from typing import Any

import firedrake as fd
import numpy as np
from projection import projection_step

import pmpg_ufl as pm

NU, END, STREAM = 0.01, 1.0, (0.9, 0.5, 0.3)


def exact(mesh: fd.MeshGeometry, t: fd.Constant) -> tuple[Any, Any]:
    """The velocity and pressure of Taylor–Green vortices in 2D, and of the ABC flow in 3D."""
    stream = fd.as_vector(STREAM[: mesh.geometric_dimension])
    x, y, *rest = fd.SpatialCoordinate(mesh) - t * stream
    if not rest:
        decay = fd.exp(-2 * NU * t)
        swirl = decay * fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
        return stream + swirl, decay**2 * (fd.cos(2 * x) + fd.cos(2 * y)) / 4
    z = rest[0]
    swirl = fd.exp(-NU * t) * fd.as_vector([fd.sin(z) + fd.cos(y), fd.sin(x) + fd.cos(z), fd.sin(y) + fd.cos(x)])
    return stream + swirl, -fd.dot(swirl, swirl) / 2


def _start(dim: int, n: int, degree: int) -> tuple[fd.Function, fd.Constant]:
    mesh = fd.PeriodicSquareMesh(n, n, 2 * np.pi, quadrilateral=True)
    if dim == 3:
        mesh = fd.ExtrudedMesh(mesh, n, 2 * np.pi / n, periodic=True)
    t = fd.Constant(0.0)
    return fd.Function(fd.VectorFunctionSpace(mesh, "Q", degree)).interpolate(exact(mesh, t)[0]), t


def _figures(u: fd.Function, t: fd.Constant, start: float) -> dict[str, Any]:
    seconds, V = time.perf_counter() - start, u.function_space()
    error, dx = u - exact(V.mesh(), t)[0], fd.dx(degree=2 * int(np.max(V.ufl_element().degree())) + 4)
    mean = fd.assemble(fd.dot(error, error) * dx) / (2 * np.pi) ** len(u)
    return {"seconds": seconds, "error": mean**0.5, "velocities": V.dim()}


def ours(dim: int, n: int, degree: int = 2, options: dict[str, Any] | None = None) -> dict[str, Any]:
    u, t = _start(dim, n, degree)
    start = time.perf_counter()
    solver = pm.TimeStepper(pm.FlowProblem(u, NU, t=t), **options or {})
    solver.run(END, progress=False)
    work = solver.statistics
    counts = {"steps": work.steps, "iterations": work.linear_iterations, "matrices": work.factorisations}
    return _figures(u, t, start) | counts | {"unknowns": solver.unknowns}


def projection(dim: int, n: int, steps: int, rtol: float, poisson: str) -> dict[str, Any]:
    """It is given its history and its first pressure, which are exact."""
    u, t = _start(dim, n, 2)
    velocity, pressure = exact(u.function_space().mesh(), t)
    past = []
    for age in (2, 1, 0):
        t.assign(-age * END / steps)
        past.insert(0, u.interpolate(velocity).dat.data_ro.copy())
    start = time.perf_counter()
    step = projection_step(u, NU, END / steps, past, pressure, rtol, poisson)
    for _ in range(steps):
        step()
    return _figures(u, t.assign(END), start)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(result))
