"""Convergence on Kovasznay's flow

Does it matter at which points of a cell the divergence is set to zero?

The script solves an exact steady flow on finer and finer meshes, with the five sets of collocation points of section
3.2 of the paper and with Taylor–Hood. Only the Gauss points, which are the default, keep the third order. The set of
eight points has no solution, because its constraints contradict the boundary data.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

sizes = (4, 8, 16, 32)
methods = {name: pm.Collocation(name) for name in pm.SCHEMES} | {"Taylor-Hood": pm.TaylorHood()}
errors, leaks = ({name: [] for name in methods} for _ in range(2))
figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
for n in sizes:
    mesh = pm.polygon_mesh([(-0.5, -0.5), (1.5, -0.5), (1.5, 1.5), (-0.5, 1.5)], ["edge"] * 4, size=2 / n)
    V = pm.velocity_space(mesh)
    x, y = SpatialCoordinate(mesh)
    rate = 20 - sqrt(400 + 4 * pi**2)
    exact = as_vector([1 - exp(rate * x) * cos(2 * pi * y), rate / (2 * pi) * exp(rate * x) * sin(2 * pi * y)])
    for name, constraint in methods.items():
        u = Function(V)
        problem = pm.FlowProblem(u, nu=1 / 40, bcs=DirichletBC(V, exact, "on_boundary"), constraint=constraint)
        try:
            pm.SteadySolver(problem).solve()
        except pm.SolverError:
            errors[name].append(np.nan)
            leaks[name].append(np.nan)
            continue
        errors[name].append(sqrt(assemble(inner(u - exact, u - exact) * dx(degree=9))))
        leaks[name].append(pm.divergence_norm(u))
        if (name, n) == ("gauss", 16):
            pm.plot_streamlines(u, axes[0, 0], lines=30)
            pm.plot_mesh(mesh, axes[0, 1]).set_title("n = 16")

for title, figures, ax in (("L2 error", errors, axes[1, 0]), ("L2 norm of div u", leaks, axes[1, 1])):
    table = pm.Table(["scheme", *(f"n = {n}" for n in sizes), "order"])
    for name, values in figures.items():
        if np.isnan(values).all():
            table.add(name, "no solution", *[None] * len(sizes))
            continue
        table.add(name, *values, np.log2(values[-2] / values[-1]))
        ax.loglog(2 / np.array(sizes), values, "o--" if name == "Taylor-Hood" else "o-", label=name)
    table.print(title)
    ax.set(xlabel="h", ylabel=title)
    ax.set_xticks(2 / np.array(sizes), [f"2/{n}" for n in sizes])
    ax.set_xticks([], minor=True)
    ax.legend()
pm.save_figure(figure, "results/kovasznay.png")
