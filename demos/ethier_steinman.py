"""An exact flow in three dimensions

How fast does the error of an unsteady flow fall as the hexahedra are refined?

Ethier and Steinman (1994) give an exact solution in which all three components of the velocity vary in space and time.
`pm.compare` runs it with both kinds of constraint, and measures the error at t = 0.1. Quadratic elements should
converge at the third order.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

a, d, nu = pi / 4, pi / 2, 0.1
table = pm.Table(["n", "L2 error", "Taylor-Hood"])
for n in (2, 4, 6):
    mesh = UnitCubeMesh(n, n, n, hexahedral=True)
    V, t, X = pm.velocity_space(mesh), Constant(0.0), SpatialCoordinate(mesh)
    turns = [(X[i], X[(i + 1) % 3], X[(i + 2) % 3]) for i in range(3)]
    shape = as_vector([exp(a * x) * sin(a * y + d * z) + exp(a * z) * cos(a * x + d * y) for x, y, z in turns])
    exact = -a * exp(-nu * d**2 * t) * shape
    problem = pm.FlowProblem(Function(V).interpolate(exact), nu, DirichletBC(V, exact, "on_boundary"), t=t)
    both = pm.compare(problem, exact, forces=[], t_end=0.1, dt=0.005, order=3)
    table.add(n, both["L2 error", "PMPG"], both["L2 error", "Taylor-Hood"])
order = -np.polyfit(np.log(table.column("n")), np.log(table.column("L2 error")), 1)[0]
table.print(f"The order is {order:.2f}")

figure, (left, ax) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
pm.plot_field(both.velocities["PMPG"], left, "speed", plane="z=0.5").set_title("The plane z = 0.5")
ax.loglog(table.column("n"), table.column("L2 error"), "o-", label="PMPG")
ax.loglog(table.column("n"), table.column("Taylor-Hood"), "x--", label="Taylor-Hood")
ax.set(xlabel="cells along an edge", ylabel="L2 error at t = 0.1")
ax.set_xticks([2, 3, 4, 6], ["2", "3", "4", "6"])
ax.legend()
pm.save_figure(figure, "results/ethier_steinman.png")
