"""A cylinder in an open stream: steady at Re = 20 and 40, and shedding at Re = 100 (paper §4.3)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="the paper's 26,000 cells")
full = parser.parse_args().full


def size(x: float, y: float) -> float:
    distance = np.hypot(x, y) - 0.5
    if full:
        return min(0.075 + 0.0172 * distance, 0.3)
    from_wake = np.hypot(min(x, 0), max(abs(y) - 1.5, 0))
    return min(0.12 + 0.16 * distance, 0.3 + 0.03 * distance + 0.3 * from_wake)


mesh = pm.polygon_mesh(
    [(-15, -15), (25, -15), (25, 15), (-15, 15)],
    ["far", "outlet", "far", "far"],
    size,
    holes={"cylinder": pm.Circle((0, 0), 0.5)},
)
V = VectorFunctionSpace(mesh, "Q", 2)
u, nu, t = Function(V), Constant(1.0), Constant(0.0)
x, y = SpatialCoordinate(mesh)
# A brief turn of the cylinder starts the shedding.
spin = conditional(t < 4, 1.5 * sin(pi * t / 4) ** 2, 0)
bcs = [
    DirichletBC(V, (1, 0), pm.boundary(mesh, "far")),
    DirichletBC(V, spin * as_vector([-y, x]), pm.boundary(mesh, "cylinder")),
]
problem = pm.FlowProblem(u, nu, bcs, t=t)

table = pm.Table(["", "PMPG", "Taylor-Hood", "paper", "unbounded stream"])
figure, axes = plt.subplots(2, 2, figsize=(12, 5.6), layout="constrained")
style = {"label": "vorticity", "cmap": "RdBu_r", "vmin": -2, "vmax": 2}
# The last column is Dennis and Chang (1970) for the steady drag, and Park, Kwon and Choi (1998) at Re = 100.
for reynolds, paper, published in ((20, 2.13, 2.045), (40, 1.57, 1.522)):
    nu.assign(1 / reynolds)
    both = pm.compare(problem, forces="cylinder")
    drags = [2 * both["force on cylinder", method][0] for method in both.velocities]
    table.add(f"drag, Re = {reynolds}", *drags, paper, published)
    u.assign(both.velocities["PMPG"])
pm.plot_field(pm.vorticity(u), axes[0, 0], **style).set(title="Re = 40", xlim=(-2, 16), ylim=(-3, 3))

nu.assign(1 / 100)
results = []
# Taylor–Hood carries the developed wake on for three more cycles.
for constraint, t_end in ((pm.GaussPoints(), 70), (pm.TaylorHood(), 90)):
    history = pm.History(forces="cylinder")
    pm.TimeStepper(problem.with_constraint(constraint), order=3, substep=True).run(t_end, callback=history)
    results.append(pm.force_coefficients(history, "cylinder", speed=1, length=1, after=t_end - 19))
    if len(results) == 1:
        pm.plot_field(pm.vorticity(u), axes[1, 0], **style).set(title="Re = 100", xlim=(-2, 16), ylim=(-3, 3))
table.add("mean drag, Re = 100", *(result.mean_drag for result in results), 1.36, 1.33)
table.add("Strouhal number", *(result.strouhal for result in results), 0.168, 0.165)
table.add("lift amplitude", *(result.lift_amplitude for result in results), None, 0.332)
table.print(f"{FunctionSpace(mesh, 'DQ', 0).dim()} cells")

for result, name in zip(results, both.velocities, strict=True):
    axes[0, 1].plot(result.t, result.drag, label=name)
    axes[1, 1].plot(result.t, result.lift)
axes[0, 1].set(ylabel="drag", ylim=(1.1, 1.5))
axes[1, 1].set(xlabel="t", ylabel="lift", ylim=(-0.6, 0.6))
axes[0, 1].legend()
pm.save_figure(figure, "results/open_cylinder.png")
