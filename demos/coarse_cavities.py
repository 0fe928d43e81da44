"""Cavities on coarse meshes

Does the method oscillate when the mesh is too coarse for the flow?

The paper reports that it does not. The script solves the cavity at a Reynolds number of 1000 on four coarse meshes,
with both kinds of constraint. It measures oscillation as the total variation along the two centrelines, less that of a
profile with only the turning points of the true flow. Both methods oscillate on the coarsest mesh, Taylor–Hood the
more.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm


def cavity(n: int) -> pm.FlowProblem:
    """The cells have the size 1 / n at the walls, and three times that at the centre."""

    def size(x: float, y: float) -> float:
        return 1 / n + (3 / n - 1 / n) * min(min(x, 1 - x, y, 1 - y) / 0.3, 1)

    mesh = pm.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], ["wall", "wall", "lid", "wall"], size)
    V = pm.velocity_space(mesh)
    bcs = [DirichletBC(V, (1, 0), pm.boundary(mesh, "lid")), DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
    return pm.FlowProblem(Function(V), 1 / 1000, bcs)


def oscillation(u: Function) -> float:
    along = np.linspace(0, 1, 801)
    across, up = pm.probe(u, [(0.5, y) for y in along])[:, 0], pm.probe(u, [(x, 0.5) for x in along])[:, 1]
    needed = (1 - 2 * across.min()) + 2 * (up.max() - up.min())
    return abs(round(abs(np.diff(across)).sum() + abs(np.diff(up)).sum() - needed, 6))


velocities = {n: pm.compare(cavity(n), forces=[]).velocities for n in (12, 16, 24, 32)}
table = pm.Table(
    ["n", "PMPG", "Taylor-Hood"], [(n, *map(oscillation, both.values())) for n, both in velocities.items()]
)
table.print("The oscillation along the centrelines")

figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
for method, (left, middle, right) in zip(("PMPG", "Taylor-Hood"), axes, strict=True):
    pm.plot_streamlines(velocities[12][method], left).set_title(f"{method}, n = 12")
    for n, both in velocities.items():
        pm.plot_profile(both[method], (0.5, 0), (0.5, 1), 0, middle, label=f"n = {n}", linewidth=1)
        pm.plot_profile(both[method], (0, 0.5), (1, 0.5), 1, right, linewidth=1)
    middle.set(xlabel="y", ylabel="u on x = 0.5")
    right.set(xlabel="x", ylabel="v on y = 0.5")
    middle.legend()
pm.save_figure(figure, "results/coarse_cavities.png")
