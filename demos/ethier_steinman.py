"""The exact unsteady flow of Ethier and Steinman (1994) in a cube, beside Taylor–Hood."""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

a, d, nu = pi / 4, pi / 2, 0.1
table = pm.Table(["n", "L2 error", "Taylor-Hood"])
for n in (2, 4, 6):
    mesh = UnitCubeMesh(n, n, n, hexahedral=True)
    V, t, X = VectorFunctionSpace(mesh, "Q", 2), Constant(0.0), SpatialCoordinate(mesh)
    turns = [(X[i], X[(i + 1) % 3], X[(i + 2) % 3]) for i in range(3)]
    shape = as_vector([exp(a * x) * sin(a * y + d * z) + exp(a * z) * cos(a * x + d * y) for x, y, z in turns])
    exact = -a * exp(-nu * d**2 * t) * shape
    problem = pm.FlowProblem(Function(V).interpolate(exact), nu, DirichletBC(V, exact, "on_boundary"), t=t)
    both = pm.compare(problem, exact, forces=[], t_end=0.1, dt=0.005, order=3)
    table.add(n, both["L2 error", "PMPG"], both["L2 error", "Taylor-Hood"])
order = -np.polyfit(np.log(table.column("n")), np.log(table.column("L2 error")), 1)[0]
table.print(f"The order is {order:.2f}")

figure, ax = plt.subplots(layout="constrained")
ax.loglog(table.column("n"), table.column("L2 error"), "o-", label="PMPG")
ax.loglog(table.column("n"), table.column("Taylor-Hood"), "x--", label="Taylor-Hood")
ax.set(xlabel="cells along an edge", ylabel="L2 error at t = 0.1")
ax.legend()
pm.save_figure(figure, "results/ethier_steinman.png")
