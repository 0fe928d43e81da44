"""Adaptive meshes

How many unknowns does an adapted mesh save?

The script seeks the reattachment length behind a step to 0.2%, and the drag of the cylinder of case 2D-1 of Schäfer and
Turek (1996) to 0.01%. It refines uniformly, by the density of the paper's functional, and by the default estimates of
`pm.adapt`. With `--full` it goes on to finer meshes.
"""

import argparse
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="finer meshes")
full = parser.parse_args().full


def step(mesh: MeshGeometry, degree: int = 2) -> pm.FlowProblem:
    V = pm.velocity_space(mesh, degree)
    y = SpatialCoordinate(mesh)[1]
    inflow = DirichletBC(V, (24 * (y - 0.5) * (1 - y), 0), pm.boundary(mesh, "inlet"))
    return pm.FlowProblem(Function(V), 0.005, [inflow, DirichletBC(V, 0, pm.boundary(mesh, ["wall", "floor"]))])


def step_mesh(size: object) -> MeshGeometry:
    corners = [(-2, 0.5), (0, 0.5), (0, 0), (15, 0), (15, 1), (-2, 1)]
    return pm.polygon_mesh(corners, ["wall", "wall", "floor", "outlet", "wall", "inlet"], size)


def reattachment(solver: pm.SteadySolver) -> float:
    return pm.wall_traction(solver, "floor").reattachment[-1, 0] / 0.5


def channel(mesh: MeshGeometry) -> pm.FlowProblem:
    V = pm.velocity_space(mesh)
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


def refine(build: Callable, make_mesh: Callable, size: float, measure: Callable, **options: str) -> tuple:
    """Return the unknowns and the measured values for each way of refining, and the last adapted mesh."""
    solvers = (solved(build(make_mesh(size / 2 ** (level / 2)))) for level in range(7 if full else 5))
    curves = {"uniform": np.array([(solver.unknowns, measure(solver)) for solver in solvers])}
    for way, chosen in (("density", {"indicator": "density"}), ("default", options)):
        result = pm.adapt(build, make_mesh(size), max_cells=4000 if full else 1500, values={"value": measure}, **chosen)
        curves[way] = np.column_stack([result.history.column("unknowns"), result.history.column("value")])
    result.history.print(f"The cycles for the {measure.__name__}")
    return curves, result.mesh


# The step's reference is a solution of degree 4, on a mesh that is graded into the corner. The drag is Nabh's (1998).
graded = step_mesh(lambda x, y: min(1e-3 + 0.45 * np.hypot(x, y - 0.5), 0.13 + 0.03 * abs(x)))
references = {"reattachment": reattachment(solved(step(graded, 4))), "drag": 5.57953523384}
studies = {
    "reattachment": refine(step, step_mesh, 0.25, reattachment),
    "drag": refine(channel, channel_mesh, 0.06, drag, force="cylinder"),
}

figure, axes = plt.subplots(2, 2, figsize=(12, 6.5), height_ratios=(1, 3), layout="constrained")
for name, (above, ax) in zip(("drag", "reattachment"), axes.T, strict=True):
    curves, mesh = studies[name]
    pm.plot_mesh(mesh, above).get_legend().remove()
    above.set_xlim((0, 2.2) if name == "drag" else (-1, 4))
    for way, curve in curves.items():
        ax.loglog(curve[:, 0], 100 * abs(curve[:, 1] / references[name] - 1), "o-", label=way)
    ax.set(xlabel="unknowns", ylabel=f"error of the {name} (%)")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xticks([5000, 10000, 20000, 50000], ["5,000", "10,000", "20,000", "50,000"])
    ax.legend()
pm.save_figure(figure, "results/adaptation.png")
