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
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def sample(name):
    if not SAMPLES.exists():
        pytest.skip("the third-party files of ../shared/samples are absent")
    return SAMPLES / name


def in_new_process(code, ranks=1, cwd=None):
    """Run `code` and return the `result` that it leaves, which must be the same on every rank."""
    script = "import firedrake as fd, numpy as np, pmpg_ufl as pm, json, flows\n" + textwrap.dedent(code)
    script += "\nresults = fd.COMM_WORLD.gather(json.dumps(result, default=lambda x: x.tolist()))"
    script += "\nif results: print(json.dumps(results))"
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, "-c", script], env=CHILD_ENV, cwd=cwd, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]
    results = json.loads(done.stdout.splitlines()[-1])
    assert len(results) == ranks and len(set(results)) == 1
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


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def steady(problem, *args, **options):
    solver = pm.SteadySolver(problem, *args, **options)
    solver.solve()
    return solver
