"""Flows with known answers, and helpers that several test files share."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import pmpg_ufl as pm

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT.parent / "shared" / "samples"
# A child must not take itself for a part of this process's MPI job.
CHILD_ENV = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("OMPI_", "PMIX_", "ORTE_", "OPAL_")) or name.startswith("OMPI_ALLOW")
} | {
    "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


def sample(name):
    if not SAMPLES.exists():
        pytest.skip("the third-party files of ../shared/samples are absent")
    return SAMPLES / name


PATIENCE = float(os.environ.get("PMPG_TEST_TIMEOUT", 600))


def in_new_process(code, ranks=1, cwd=None):
    """Run `code` and return the `result` that it leaves, which must be the same on every rank."""
    script = "import firedrake as fd, numpy as np, pmpg_ufl as pm, json, flows\n" + textwrap.dedent(code)
    script += "\nresults = fd.COMM_WORLD.gather(json.dumps(result, default=lambda x: x.tolist()))"
    script += "\nif results: print(json.dumps(results))"
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, "-c", script],
        # A rank that yields loses its turn to another test at every message, so only those without a core do.
        env=CHILD_ENV | {"OMPI_MCA_mpi_yield_when_idle": str(int(ranks > os.cpu_count()))},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    results = json.loads(done.stdout.splitlines()[-1])
    assert [json.loads(text) for text in results] == [json.loads(results[0])] * ranks
    return json.loads(results[0])


def velocity(mesh, degree=2):
    V = fd.VectorFunctionSpace(mesh, "Q", degree)
    return V, fd.Function(V)


def square(n, shake=0.0, size=1.0, seed=0):
    """A grid whose inner vertices are moved by up to `shake` cells, in the same way for any partition."""
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
    x = mesh.coordinates.dat.data
    moves = np.zeros((n + 1, n + 1, 2))
    moves[1:-1, 1:-1] = np.random.default_rng(seed).uniform(-1, 1, (n - 1, n - 1, 2))
    x[:] = size * (x + shake / n * moves[tuple(np.rint(x * n).astype(int).T)])
    return mesh


def cavity(n=16, reynolds=100, shake=0.0, size=1.0, speed=1.0, seed=0, degree=2, **options):
    V, u = velocity(square(n, shake, size, seed), degree)
    bcs = [fd.DirichletBC(V, fd.Constant((speed, 0)), 4), fd.DirichletBC(V, 0, (1, 2, 3))]
    return pm.FlowProblem(u, speed * size / reynolds, bcs, **options)


def centreline(u, size=1.0):
    return pm.probe(u, [(0.5 * size, y * size) for y in np.linspace(0, 1, 201)])[:, 0]


def poiseuille(ny=4, **options):
    """The paper's channel: 5 by 1, mean speed 1, nu = 0.1. Returns the problem and the exact velocity."""
    V, u = velocity(fd.RectangleMesh(5 * ny, ny, 5, 1, quadrilateral=True))
    y = fd.SpatialCoordinate(V.mesh())[1]
    exact = fd.as_vector([6 * y * (1 - y), 0])
    return pm.FlowProblem(u, 0.1, [fd.DirichletBC(V, exact, 1), fd.DirichletBC(V, 0, (3, 4))], **options), exact


def kovasznay(mesh, degree=2, **options):
    """Re = 40. Returns the problem, and the exact velocity and pressure."""
    V, u = velocity(mesh, degree)
    x, y = fd.SpatialCoordinate(mesh)
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)
    decay, k = fd.exp(rate * x), 2 * np.pi
    exact = fd.as_vector([1 - decay * fd.cos(k * y), rate / k * decay * fd.sin(k * y)])
    return pm.FlowProblem(u, 1 / 40, [fd.DirichletBC(V, exact, "on_boundary")], **options), exact, -(decay**2) / 2


def kovasznay_mesh(n):
    return pm.polygon_mesh([(-0.5, -0.5), (1.5, -0.5), (1.5, 1.5), (-0.5, 1.5)], ["edge"] * 4, 2 / n)


def kovasznay_grid(n):
    return fd.RectangleMesh(n, n, 1, 0.7, originX=-0.5, originY=-0.5, quadrilateral=True)


def pulsing(mesh, nu=0.05, **options):
    """A forced flow that lies in Q2 at all times, so that only the time scheme errs. Returns problem, u and p."""
    V, u = velocity(mesh)
    t = fd.Constant(0.0)
    time = fd.variable(t)
    x, y = fd.SpatialCoordinate(mesh)
    exact = fd.cos(3 * time) * fd.as_vector([x * x, -2 * x * y]) + fd.sin(2 * time + 1) * fd.as_vector([y * y, x])
    p = fd.cos(time) * (x - y)
    force = fd.diff(exact, time) + fd.dot(fd.grad(exact), exact) - nu * fd.div(fd.grad(exact)) + fd.grad(p)
    u.interpolate(exact)
    return pm.FlowProblem(u, nu, [fd.DirichletBC(V, exact, "on_boundary")], force, t, **options), exact, p


def error(field, exact, up_to_constant=False):
    dx = fd.dx(domain=field.function_space().mesh(), degree=13)
    difference = field - exact
    if up_to_constant:
        difference -= fd.Constant(fd.assemble(difference * dx) / fd.assemble(fd.Constant(1) * dx))
    return np.sqrt(fd.assemble(fd.inner(difference, difference) * dx))


def measure(mesh, where=None):
    rule = fd.dx if where is None else fd.ds if where == "on_boundary" else fd.ds(pm.boundary(mesh, where))
    return fd.assemble(fd.Constant(1) * rule(domain=mesh, degree=10))


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def steady(problem, *args, **options):
    solver = pm.SteadySolver(problem, *args, **options)
    solver.solve()
    return solver


def annulus(n, degree=2):
    """Radii 1/2 and 1, with the markers 1 (inner) and 2 (outer), curved from straight cells."""

    def draw(gmsh):
        geo = gmsh.model.geo
        centre = geo.addPoint(0, 0, 0)
        rings = [[geo.addPoint(r * x, r * y, 0) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))] for r in (0.5, 1)]
        arcs = [[geo.addCircleArc(ring[i], centre, ring[(i + 1) % 4]) for i in range(4)] for ring in rings]
        spokes = [geo.addLine(a, b) for a, b in zip(*rings, strict=True)]
        for i in range(4):
            loop = geo.addCurveLoop([spokes[i], arcs[1][i], -spokes[(i + 1) % 4], -arcs[0][i]])
            geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([loop]))
        for curve in spokes + arcs[0] + arcs[1]:
            geo.mesh.setTransfiniteCurve(curve, (n if curve in spokes else 2 * n) + 1)
        geo.synchronize()
        for tag, name in ((1, "inner"), (2, "outer")):
            gmsh.model.addPhysicalGroup(1, arcs[tag - 1], tag, name)

    return pm.curve_mesh(
        pm.generate_mesh(draw), {"inner": pm.Circle((0, 0), 0.5), "outer": pm.Circle((0, 0), 1)}, degree
    )


def couette(mesh, degree=2, **options):
    """The inner wall of `annulus` turns at a rate of 1, and nu = 0.1. Its torque is -4 pi nu / 3."""
    V, u = velocity(mesh, degree)
    x, y = fd.SpatialCoordinate(mesh)
    turn = fd.as_vector([-y, x])
    problem = pm.FlowProblem(u, 0.1, [fd.DirichletBC(V, turn, 1), fd.DirichletBC(V, 0, 2)], **options)
    return problem, (1 / (x * x + y * y) - 1) / 3 * turn


def dfg(near, degree, speed):
    """The channel of Schäfer and Turek (1996), with this mean inflow."""
    mesh = pm.polygon_mesh(
        [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)],
        ["wall", "outlet", "wall", "inlet"],
        lambda x, y: near * min(20 * np.hypot(x - 0.2, y - 0.2), 6),
        holes={"cylinder": pm.Circle((0.2, 0.2), 0.05)},
        degree=degree,
    )
    V, u = velocity(mesh, degree)
    y = fd.SpatialCoordinate(mesh)[1]
    inflow = fd.DirichletBC(V, (fd.Constant(speed) * 6 * y * (0.41 - y) / 0.41**2, 0), pm.boundary(mesh, "inlet"))
    return pm.FlowProblem(u, 1e-3, [inflow, fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"]))])


def gusty(mesh=None, **options):
    """A stepper for a channel whose inflow and body force change in time."""
    if mesh is None:
        mesh = pm.polygon_mesh(
            [(0, 0), (2, 0), (2, 1), (0, 1)], ["wall", "out", "wall", "in"], 0.3, {"post": pm.Circle((0.7, 0.45), 0.2)}
        )
    V, u = velocity(mesh, options.pop("degree", 2))
    t, y = fd.Constant(0.0), fd.SpatialCoordinate(mesh)[1]
    bcs = [
        fd.DirichletBC(V, ((1 + fd.sin(5 * t)) * y * (1 - y), 0), pm.boundary(mesh, "in")),
        fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "post"])),
    ]
    problem = pm.FlowProblem(u, 0.02, bcs, (0, fd.cos(3 * t) * y), t, options.pop("constraint", None))
    return pm.TimeStepper(problem, **({"dt": 0.02} | options))


def fingerprint(solver):
    points = [(0.31, 0.23), (1.23, 0.57), (1.81, 0.83)]
    fields = pm.probe(solver.problem.u, points).ravel(), pm.probe(solver.pressure(), points)
    return np.concatenate([[solver.time], *fields, solver.force("post")])


def advanced(solver, steps):
    for _ in range(steps):
        solver.advance()
    return solver


def with_sheet(mesh, inside):
    """The mesh with the marker 9 on the facets whose middle `inside(x, y, ...)` picks."""
    element = ("Q", 2) if mesh.geometric_dimension == 3 else ("HDiv Trace", 0)
    flag = fd.conditional(inside(*fd.SpatialCoordinate(mesh)), 1, 0)
    return fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, *element)).interpolate(flag)], [9])
