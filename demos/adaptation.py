"""What adaptation saves: the step's reattachment length to 0.2%, and the DFG 2D-1 drag to 0.01%."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="go on to finer meshes")
full = parser.parse_args().full


def step(mesh: MeshGeometry, degree: int = 2) -> pm.FlowProblem:
    V = VectorFunctionSpace(mesh, "Q", degree)
    y = SpatialCoordinate(mesh)[1]
    inflow = DirichletBC(V, (24 * (y - 0.5) * (1 - y), 0), pm.boundary(mesh, "inlet"))
    return pm.FlowProblem(Function(V), 0.005, [inflow, DirichletBC(V, 0, pm.boundary(mesh, ["wall", "floor"]))])


def step_mesh(size: object) -> MeshGeometry:
    corners = [(-2, 0.5), (0, 0.5), (0, 0), (15, 0), (15, 1), (-2, 1)]
    return pm.polygon_mesh(corners, ["wall", "wall", "floor", "outlet", "wall", "inlet"], size)


def reattachment(solver: pm.SteadySolver) -> float:
    return pm.wall_traction(solver, "floor").reattachment[-1, 0] / 0.5


def channel(mesh: MeshGeometry) -> pm.FlowProblem:
    V = VectorFunctionSpace(mesh, "Q", 2)
    y = SpatialCoordinate(mesh)[1]
    inflow = DirichletBC(V, (1.2 * y * (0.41 - y) / 0.41**2, 0), pm.boundary(mesh, "inlet"))
    return pm.FlowProblem(Function(V), 1e-3, [inflow, DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"]))])


def channel_mesh(size: float) -> MeshGeometry:
    corners, sides = [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)], ["wall", "outlet", "wall", "inlet"]
    return pm.polygon_mesh(corners, sides, size, {"cylinder": pm.Circle((0.2, 0.2), 0.05)})


def drag(solver: pm.SteadySolver) -> float:
    return 500 * solver.force("cylinder")[0]


def solved(problem: pm.FlowProblem) -> pm.SteadySolver:
    solver = pm.SteadySolver(problem)
    solver.solve()
    return solver


# The step's reference is a Q4 solution on a mesh that is graded into the corner. The drag's is Nabh's (1998).
graded = step_mesh(lambda x, y: min(1e-3 + 0.45 * np.hypot(x, y - 0.5), 0.13 + 0.03 * abs(x)))
cases = {
    "step": (step, step_mesh, 0.25, reattachment, reattachment(solved(step(graded, 4))), 2e-3, {}),
    "drag": (channel, channel_mesh, 0.06, drag, 5.57953523384, 1e-4, {"force": "cylinder"}),
}
table = pm.Table(["unknowns from which on the target holds", "uniform", "density", "ours"])
figure, axes = plt.subplots(2, 2, figsize=(12, 6.5), height_ratios=(3, 1), layout="constrained")
curves = {}
for (name, (build, make_mesh, size, measure, reference, target, aim)), (ax, below) in zip(
    cases.items(), axes.T, strict=True
):
    solvers = (solved(build(make_mesh(size / 2 ** (level / 2)))) for level in range(7 if full else 5))
    curves[name] = {"uniform": np.array([(solver.unknowns, measure(solver)) for solver in solvers])}
    for label, options in (("density", {"indicator": "density"}), ("ours", aim)):
        result = pm.adapt(build, make_mesh(size), max_cells=4000 if full else 1500, values={name: measure}, **options)
        curves[name][label] = np.column_stack([result.history.column("unknowns"), result.history.column(name)])
    result.history.print(f"{name}: reference {reference:.6f}")
    needs = []
    for label, (unknowns, values) in ((label, curve.T) for label, curve in curves[name].items()):
        errors = abs(values / reference - 1)
        ax.loglog(unknowns, 100 * errors, "o-", label=label)
        holds = [count for i, count in enumerate(unknowns) if errors[i:].max() <= target]
        needs.append(int(holds[0]) if holds else f"over {unknowns[-1]:.0f}")
    table.add(f"{name} to {target:.2%}", *needs)
    ax.axhline(100 * target, color="k", linestyle=":")
    ax.set(xlabel="unknowns", ylabel="error (%)", title=name)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xticks([5000, 10000, 20000, 50000], ["5,000", "10,000", "20,000", "50,000"])
    ax.legend()
    pm.plot_mesh(result.mesh, below).get_legend().remove()
    below.set_xlim((-1, 4) if name == "step" else (0, 2.2))
table.print()
pm.save_figure(figure, "results/adaptation.png")
