"""Measures of the error

Which quantity tells best in which cells the error lies?

Section 5 of the paper proposes the density of its functional as an error indicator. On Kovasznay's flow the true error
is known, so the script ranks the cells by each candidate and by that error. The density ranks them only moderately
well, and `error_indicator` much better. The script ends with one cycle of the paper's remeshing, on a step.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.colors import LogNorm
from scipy.stats import spearmanr

import pmpg_ufl as pm


def everywhere(by_cell: Function | Cofunction) -> np.ndarray:
    """Collect the values of the cells from all ranks."""
    return np.concatenate(COMM_WORLD.allgather(by_cell.dat.data_ro))


figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
table = pm.Table(["n", "L2 error", "estimate", "gap", "cross", "quadratic"])
ranks = pm.Table(["measure", "rank correlation with the error of the cells"])
for n in (4, 6, 8, 12, 16, 24, 32):
    mesh = pm.polygon_mesh([(-0.5, -0.5), (1.5, -0.5), (1.5, 1.5), (-0.5, 1.5)], ["edge"] * 4, size=2 / n)
    V = pm.velocity_space(mesh)
    u, (x, y) = Function(V), SpatialCoordinate(mesh)
    rate = 20 - sqrt(400 + 4 * pi**2)
    exact = as_vector([1 - exp(rate * x) * cos(2 * pi * y), rate / (2 * pi) * exp(rate * x) * sin(2 * pi * y)])
    solver = pm.SteadySolver(pm.FlowProblem(u, 1 / 40, DirichletBC(V, exact, "on_boundary")))
    solver.solve()
    gap, indicator = pm.functional_gap(solver, exact), everywhere(solver.error_indicator())
    cell = TestFunction(FunctionSpace(mesh, "DQ", 0))
    errors = np.sqrt(everywhere(assemble(inner(u - exact, u - exact) * cell * dx(degree=9))))
    table.add(n, np.linalg.norm(errors), np.linalg.norm(indicator), gap.total, gap.cross, gap.quadratic)
    if n == 16:
        quadratic = everywhere(gap.quadratic_by_cell)
        ranks.add("density", spearmanr(everywhere(pm.functional_density(solver)), errors).statistic)
        measures = {
            "gap of the cell": abs(everywhere(gap.cross_by_cell) + quadratic),
            "quadratic term": quadratic,
            "error_indicator": indicator,
        }
        for (name, values), ax in zip(measures.items(), axes[1], strict=True):
            ranks.add(name, correlation := spearmanr(values, errors).statistic)
            ax.loglog(errors, values, ".")
            ax.set(xlabel="L2 error of the cell", ylabel=name, title=f"n = 16, correlation {correlation:.3f}")

h = 2 / np.array(table.column("n"))
gap_order = np.polyfit(np.log(h[3:]), np.log(table.column("gap")[3:]), 1)[0]
table.print(f"Kovasznay. The gap falls like h^{gap_order:.2f}")
ranks.print()
for ax, names in zip(axes[0], (["L2 error", "estimate"], ["gap"], ["cross", "quadratic"]), strict=True):
    for name in names:
        values = np.array(table.column(name))
        (line,) = ax.loglog(h, abs(values), "o-", label=name)
        ax.plot(h[values < 0], -values[values < 0], "o", color=line.get_color(), markerfacecolor="white")
    ax.set(xlabel="h")
    ax.set_xticks([0.0625, 0.125, 0.25, 0.5], ["2/32", "2/16", "2/8", "2/4"])
    ax.legend()
axes[0, 1].plot(h, 2 * h**2, "k:")
axes[0, 1].set_title("dotted: h²; open symbols: negative")
for ax in axes.flat:
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
pm.save_figure(figure, "results/error_measures.png")


def solve_step(mesh: MeshGeometry) -> pm.SteadySolver:
    V = pm.velocity_space(mesh)
    y = SpatialCoordinate(mesh)[1]
    inflow = DirichletBC(V, (24 * (y - 0.5) * (1 - y), 0), pm.boundary(mesh, "inlet"))
    solver = pm.SteadySolver(pm.FlowProblem(Function(V), 0.005, [inflow, DirichletBC(V, 0, pm.boundary(mesh, "wall"))]))
    solver.solve()
    return solver


corners, sides = [(-2, 0.5), (0, 0.5), (0, 0), (15, 0), (15, 1), (-2, 1)], ["wall"] * 3 + ["outlet", "wall", "inlet"]
uniform = solve_step(pm.polygon_mesh(corners, sides, 0.15))
adapted = solve_step(pm.remesh(pm.equidistribute(pm.functional_density(uniform), h_min=0.1, h_max=0.4)))
cycle = pm.Table(["mesh of the step", "cells", "functional"])
meshes, axes = plt.subplots(3, figsize=(11, 5), layout="constrained")
fine = solve_step(pm.polygon_mesh(corners, sides, 0.1))
pm.plot_field(pm.functional_density(fine), axes[0], "density", norm=LogNorm(), shading="flat")
for name, solver, ax in (("uniform", uniform, axes[1]), ("adapted", adapted, axes[2])):
    cycle.add(name, FunctionSpace(solver.problem.mesh, "DQ", 0).dim(), pm.functional_value(solver))
    pm.plot_mesh(solver.problem.mesh, ax).get_legend().remove()
    ax.set_title(f"{name}: {cycle[name, 'cells']} cells")
cycle.print()
plt.setp(axes, xlim=(-2, 9))
pm.save_figure(meshes, "results/error_measures_step.png")
