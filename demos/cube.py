"""The lid-driven cube at Re = 100 and 400, against Wong and Baker (2002). A plane of symmetry halves it."""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from references import WONG

import pmpg_ufl as pm

mesh = BoxMesh(10, 10, 4, 1, 1, 0.5, hexahedral=True)
mesh.coordinates.dat.data[:] -= 0.09 * np.sin(2 * pi * mesh.coordinates.dat.data)
V = VectorFunctionSpace(mesh, "Q", 2)
u, nu = Function(V), Constant(1.0)
bcs = [pm.Slip(6), DirichletBC(V, (1, 0, 0), 4), DirichletBC(V, 0, (1, 2, 3, 5))]
solver = pm.SteadySolver(pm.FlowProblem(u, nu, bcs))

table = pm.Table(["Re", "u off by", "lowest u", "Wong and Baker"])
figure, ax = plt.subplots(layout="constrained")
heights = np.linspace(0, 1, 201)
for reynolds, published in ((100, WONG[:, 1]), (400, WONG[:, 2])):
    nu.assign(1 / reynolds)
    solver.solve()
    profile = pm.probe(u, [(0.5, y, 0.5) for y in heights])[:, 0]
    table.add(reynolds, abs(np.interp(WONG[:, 0], heights, profile) - published).max(), profile.min(), published.min())
    ax.plot(profile, heights, label=f"Re = {reynolds}")
    ax.plot(published, WONG[:, 0], "ko", fillstyle="none")
table.print(f"{solver.unknowns} unknowns, {len(solver.released)} released cells")
ax.set(xlabel="u", ylabel="y", title="The centreline; circles are Wong and Baker's")
ax.legend()
pm.save_figure(figure, "results/cube.png")
