"""The measurements that need Firedrake: `cases.py NAME ARGUMENT...`. Each prints one line of JSON."""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import peers
from dfg import inflow
from firedrake.petsc import PETSc
from measure import medians, megabytes, peak_arithmetic, read_bandwidth

import pmpg_ufl as pm

sys.path.insert(0, str(Path(__file__).parents[1] / "demos/gallery"))
from published import BOTELLA  # noqa: E402


def channel(size: float) -> pm.FlowProblem:
    """The DFG channel at Re = 100, with its steady state at Re = 20 scaled up as the start."""
    corners, sides = [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)], ["wall", "outlet", "wall", "inlet"]
    mesh = pm.polygon_mesh(corners, sides, size, {"cylinder": pm.Circle((0.2, 0.2), 0.05)})
    V = fd.VectorFunctionSpace(mesh, "Q", 2)
    bcs = [
        fd.DirichletBC(V, inflow(mesh), pm.boundary(mesh, "inlet")),
        fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"])),
    ]
    problem = pm.FlowProblem(fd.Function(V), 5e-3, bcs)
    pm.SteadySolver(problem).solve()
    problem.nu.assign(1e-3)
    return problem


def _cavity(n: int, nu: float, graded: bool = False) -> pm.FlowProblem:
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
    if graded:
        x = mesh.coordinates.dat.data
        x -= 0.1 * np.sin(2 * np.pi * x)
    V = fd.VectorFunctionSpace(mesh, "Q", 2)
    return pm.FlowProblem(fd.Function(V), nu, [fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3))])


def step(size: float) -> dict[str, Any]:
    problem = channel(size)
    solver = pm.TimeStepper(problem)
    for _ in range(60):
        solver.advance()
    dt = solver.last_step
    pc = solver.ksp.pc.getPythonContext().inner["augmented_"]
    b, x = pc.getOperators()[0].createVecs()
    calls = {
        "ours": solver.advance,
        "taylor_hood": peers.taylor_hood_step(problem, dt),
        "superlu": peers.superlu_step(problem, dt),
        "sweeps": lambda: pc.apply(b, x),
    }
    figures = {"cells": problem.mesh.num_cells(), "factor_bytes": pc.getPythonContext().bytes}
    return medians(calls, repeats=7, batch=5) | figures | {"bandwidth": read_bandwidth()}


def open_cylinder() -> dict[str, Any]:
    """The paper's mesh and start. Substeps are timed over ten units of time, and the other ways by the step."""
    mesh = pm.polygon_mesh(
        [(-15, -15), (25, -15), (25, 15), (-15, 15)],
        ["far", "outlet", "far", "far"],
        lambda x, y: min(0.075 + 0.0172 * (np.hypot(x, y) - 0.5), 0.3),
        {"cylinder": pm.Circle((0, 0), 0.5)},
    )
    V = fd.VectorFunctionSpace(mesh, "Q", 2)
    bcs = [fd.DirichletBC(V, (1, 0), pm.boundary(mesh, "far")), fd.DirichletBC(V, 0, pm.boundary(mesh, "cylinder"))]
    problem = pm.FlowProblem(fd.Function(V).assign(fd.Constant((1, 0))), 0.01, bcs)
    figures: dict[str, Any] = {"cells": mesh.num_cells()}
    solver = pm.TimeStepper(problem, substep=True)
    solver.run(3.0)
    start = time.perf_counter()
    solver.run(13.0)
    figures |= {"substep": (time.perf_counter() - start) / 10, "substep_dt": solver.dt, "megabytes": megabytes("VmHWM")}
    figures["substep_drag"], developed = 2 * solver.force("cylinder")[0], problem.u.copy(deepcopy=True)
    for name, order in (("plain", 2), ("paper", 1)):
        solver = pm.TimeStepper(problem, order=order)
        for _ in range(20):
            solver.advance()
        figures |= {f"{name}_dt": solver.dt, f"{name}_drag": 2 * solver.force("cylinder")[0]}
        advance = solver.advance if order > 1 else peers.superlu_step(problem, solver.dt)
        figures[name] = medians({"": advance}, 15)[""] / solver.dt
        problem.u.assign(developed)
    return figures


def steady(ours: int, theirs: int) -> dict[str, Any]:
    """Each on its own coarsest graded grid, from the problem's definition to its solution."""
    y, u, x, v = BOTELLA.T
    fields = {}

    def solve_ours() -> None:
        fields["ours"] = (problem := _cavity(ours, 1e-3, graded=True)).u
        pm.SteadySolver(problem).solve()

    def solve_theirs() -> None:
        fields["taylor_hood"] = peers.taylor_hood_newton(_cavity(theirs, 1e-3, graded=True), [1 / 400, 1 / 1000])

    figures = medians({"ours": solve_ours, "taylor_hood": solve_theirs}, repeats=7)
    for name, field in fields.items():
        offsets = pm.probe(field, [(0.5, at) for at in y])[:, 0] - u, pm.probe(field, [(at, 0.5) for at in x])[:, 1] - v
        figures[f"{name}_error"] = np.abs(offsets).max()
    return figures


def _cube(n: int) -> pm.FlowProblem:
    V = fd.VectorFunctionSpace(fd.UnitCubeMesh(n, n, n, hexahedral=True), "Q", 2)
    bcs = [fd.DirichletBC(V, (1, 0, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3, 5, 6))]
    return pm.FlowProblem(fd.Function(V), 1e-3, bcs)


def in_run(dim: int, n: int, steps: int, preset: str | None = None) -> dict[str, Any]:
    """A step of the lid-driven square or cube at Re = 1000, as the mean over a run's second half but for its last."""
    problem, marks = _cavity(n, 1e-3) if dim == 2 else _cube(n), []
    solver = pm.TimeStepper(problem, 0.1 / n, solver_parameters=preset)
    solver.run(
        0.1 / n * steps, lambda _: marks.append((time.perf_counter(), solver.statistics.linear_iterations)), False
    )
    seconds, iterations = np.diff(marks[steps // 2 : -1], axis=0).mean(axis=0)
    figures = {"seconds": seconds, "iterations": iterations, "megabytes": megabytes("VmHWM")}
    return figures | {"unknowns": solver.unknowns, "energy": fd.assemble(problem.u**2 * fd.dx) / 2}


def messages(n: int) -> dict[str, Any]:
    """What a step inside a run of the cube sends, as the mean over five steps and the most over the ranks."""
    PETSc.Log.begin()
    solver, stage, reductions = pm.TimeStepper(_cube(n), 0.1 / n), PETSc.Log.Stage("steps"), []

    def count(frame: Any, event: str, _: Any) -> None:
        if event == "call" and {"Allreduce", "allreduce"} & set(frame.f_code.co_names):
            reductions.append(frame.f_code.co_name)

    def watch(_: Any) -> None:
        if solver.statistics.steps == 8:
            solver.statistics.linear_iterations = 0
            stage.push()
            whole.begin()
            sys.setprofile(count)
        elif solver.statistics.steps == 13:
            sys.setprofile(None)
            whole.end()
            stage.pop()
            figures["iterations"] = solver.statistics.linear_iterations

    figures, whole = {}, PETSc.Log.Event("whole")
    solver.run(0.1 / n * 14, watch, False)
    sent = whole.getPerfInfo(stage.id)
    halos = sum(PETSc.Log.Event(event).getPerfInfo(stage.id)["count"] for event in ("SFBcastBegin", "SFReduceBegin"))
    figures |= {"halos": halos, "sent": sent["numMessages"]}
    figures |= {"reductions": sent["numReductions"] + len(reductions), "bytes": sent["messageLength"]}
    most = {name: max(solver.comm.allgather(value)) / 5 for name, value in figures.items()}
    return most | {"unknowns": solver.unknowns}


def operator(n: int) -> dict[str, Any]:
    """The velocity block of a step on hexahedra: its kernel, and the plain one."""
    from pmpg_ufl.kernels.assembly import Action
    from pmpg_ufl.support.internals import kept_assembly, parallel_loops

    u = (problem := _cube(n)).u
    v, w = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
    form = (fd.Constant(1.0) * fd.inner(v, w) + problem.nu * fd.inner(fd.grad(v), fd.grad(w))) * problem.dx
    times = medians({"seconds": Action(form).of_input, "plain": kept_assembly(fd.action(form, u))}, 21)
    kernel = parallel_loops(fd.action(form, u), diagonal=False)[1][0][1].local_kernel
    # The vector is read, the result zeroed, read and written, and the coordinates and both maps are read.
    moved = 4 * u.dat.data_ro.nbytes + problem.mesh.coordinates.dat.data_ro.nbytes + 4 * 35 * n**3
    work = {"unknowns": problem.space.dim(), "flops": kernel.num_flops * n**3, "bytes": moved}
    return times | work | {"peak": peak_arithmetic(), "bandwidth": read_bandwidth()}


def memory() -> dict[str, Any]:
    """Automatic steps under a lid that keeps changing, so that the matrix is factored again and again."""
    problem = _cavity(12, 1e-2)
    problem.bcs[0].set_value(fd.as_vector([1.5 + fd.sin(problem.t), 0]))
    solver, sizes = pm.TimeStepper(problem), []
    for steps in (1000, 10_000):
        for _ in range(steps):
            solver.advance()
            solver.force(4)
        sizes.append(megabytes())
    return {"before": sizes[0], "after": sizes[1], "factorisations": solver.statistics.factorisations}


def first_result() -> dict[str, Any]:
    solver = pm.TimeStepper(_cavity(16, 1e-2))
    solver.advance()
    return {"drag": solver.force(4)[0]}


def piv(frames: int, task: str = "viscosity") -> dict[str, Any]:
    """Drifting Taylor–Green vortices with 1% noise and 3% gaps, read from one file."""
    x, t = np.linspace(0, 12, 128), 0.02 * np.arange(frames)
    u, v = velocity = np.random.default_rng(0).standard_normal((2, frames, 128, 128), np.float32)
    velocity *= 0.01
    for n, now in enumerate(t):
        X, Y, decay = x - 0.6 * now, x[:, None], np.exp(-0.04 * now)
        u[n] += 0.6 + decay * np.sin(X) * np.cos(Y)
        v[n] -= decay * np.cos(X) * np.sin(Y)
        u[n, np.random.default_rng(n).random(X.shape * 2) < 0.03] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/series.npz", x=x, y=x, t=t, u=u, v=v)
        del u, v, velocity
        start = time.perf_counter()
        data = pm.read_piv(f"{folder}/series.npz")
        if task == "viscosity":
            error = abs(pm.estimate_viscosity(data).nu / 0.02 - 1)
        else:
            p = pm.estimate_pressure(data, 0.02)[0]
            exact = (np.cos(2 * p.x) + np.cos(2 * p.y)) / 4
            error = float((p - exact).std() / exact.std())
    return {"seconds": time.perf_counter() - start, "megabytes": megabytes("VmHWM"), "error": error}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(result))
