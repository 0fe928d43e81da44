"""Convergence on Kovasznay's exact flow, for the paper's five collocation schemes and Taylor–Hood (paper §3.2)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="no effect: the default has the paper's size")
parser.parse_args()

sizes = (4, 8, 16, 32)
methods = {name: pm.Collocation(name) for name in pm.SCHEMES} | {"Taylor-Hood": pm.TaylorHood()}
errors, leaks = ({name: [] for name in methods} for _ in range(2))
figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
for n in sizes:
    mesh = pm.polygon_mesh([(-0.5, -0.5), (1.5, -0.5), (1.5, 1.5), (-0.5, 1.5)], ["edge"] * 4, size=2 / n)
    V = VectorFunctionSpace(mesh, "Q", 2)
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
            pm.plot_mesh(mesh, axes[0, 0]).set_title("n = 16")
            pm.plot_streamlines(u, axes[0, 1], lines=30)

for title, figures, ax in (("L2 error", errors, axes[1, 0]), ("L2 norm of div u", leaks, axes[1, 1])):
    table = pm.Table(["scheme", *(f"n = {n}" for n in sizes), "order", ""])
    for name, values in figures.items():
        order = np.log2(values[-2] / values[-1])
        if np.isnan(order):
            table.add(name, *[None] * (len(sizes) + 1), "no solution: its rows contradict the boundary data")
            continue
        table.add(name, *values, order, "locks: loses order" if order < 2.8 and figures is errors else "")
        ax.loglog(2 / np.array(sizes), values, "o--" if name == "Taylor-Hood" else "o-", label=name)
    table.print(title)
    ax.set(xlabel="h", ylabel=title)
    ax.set_xticks(2 / np.array(sizes), [f"2/{n}" for n in sizes])
    ax.set_xticks([], minor=True)
    ax.legend()
pm.save_figure(figure, "results/kovasznay.png")
