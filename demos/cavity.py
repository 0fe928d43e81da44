"""The lid-driven cavity

What steady flow does a sliding lid drive in a square box, and does Taylor–Hood find the same one?

The script solves the cavity at Reynolds numbers of 100, 400 and 1000, on unstructured quadrilaterals. `pm.compare`
solves each problem twice, once with the default point constraints and once with Taylor–Hood elements. The velocities
along the two centrelines are the usual measure of accuracy. This is the test of section 4.1 of the paper.
"""

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm


def cavity(reynolds: float, wall_size: float, centre_size: float) -> pm.FlowProblem:
    """The problem on a mesh whose cells grow from the walls to the centre."""

    def size(x: float, y: float) -> float:
        return wall_size + (centre_size - wall_size) * min(min(x, 1 - x, y, 1 - y) / 0.3, 1)

    mesh = pm.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], ["wall", "wall", "lid", "wall"], size)
    V = pm.velocity_space(mesh)
    # The later condition wins where two meet, so the corners of the lid are at rest.
    bcs = [DirichletBC(V, (1, 0), pm.boundary(mesh, "lid")), DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
    return pm.FlowProblem(Function(V), 1 / reynolds, bcs)


problems = {1000: cavity(1000, 1 / 48, 2 / 48), 400: cavity(400, 1 / 32, 1 / 32), 100: cavity(100, 1 / 32, 1 / 32)}
results = {reynolds: pm.compare(problem, forces=[]) for reynolds, problem in problems.items()}

figure, axes = plt.subplots(3, 3, figsize=(11, 9.5), layout="constrained")
for (reynolds, both), (left, middle, right) in zip(results.items(), axes, strict=True):
    both.print(f"Re = {reynolds}")
    pm.plot_streamlines(both.velocities["PMPG"], left).set_title(f"Re = {reynolds}")
    for (method, u), style in zip(both.velocities.items(), ("-", "--"), strict=True):
        pm.plot_profile(u, (0.5, 0), (0.5, 1), 0, middle, label=method, linestyle=style)
        pm.plot_profile(u, (0, 0.5), (1, 0.5), 1, right, linestyle=style)
    middle.set(xlabel="y", ylabel="u on x = 0.5")
    right.set(xlabel="x", ylabel="v on y = 0.5")
    middle.legend()
pm.save_figure(figure, "results/cavity.png")
