"""High Reynolds numbers

What happens when the Reynolds number is high, or the mesh is far too coarse for it?

The first flow is the steady cavity at a Reynolds number of 5000, which the solver reaches from rest by continuation.
The second is a shear layer at a Reynolds number of 100,000 on only 24 × 24 cells. With the skew-symmetric form of the
convection its kinetic energy never grows, with or without an eddy viscosity.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

figure, axes = plt.subplot_mosaic("ABC", figsize=(13, 3.8), layout="constrained")

mesh = UnitSquareMesh(40, 40, quadrilateral=True)
mesh.coordinates.dat.data[:] -= 0.12 * np.sin(2 * pi * mesh.coordinates.dat.data)
V = pm.velocity_space(mesh)
cavity = Function(V)
pm.SteadySolver(pm.FlowProblem(cavity, 1 / 5000, [DirichletBC(V, (1, 0), 4), DirichletBC(V, 0, (1, 2, 3))])).solve()
pm.plot_streamlines(cavity, axes["A"]).set_title("The cavity at Re = 5000")

mesh = PeriodicUnitSquareMesh(24, 24, quadrilateral=True)
V, (x, y) = pm.velocity_space(mesh), SpatialCoordinate(mesh)
table = pm.Table(["", "energy left at t = 3", "largest gain in a step"])
for name, model in (("Smagorinsky", pm.Smagorinsky(0.15)), ("no model", None)):
    u = Function(V).interpolate(as_vector([tanh(30 * (0.25 - abs(y - 0.5))), 0.05 * sin(2 * pi * x)]))
    solver = pm.TimeStepper(pm.FlowProblem(u, 1e-5, convection="skew", eddy_viscosity=model), order=3)
    history = pm.History(values={"energy": lambda solver: norm(solver.problem.u) ** 2 / 2})
    solver.run(1.2, history)
    if model:
        pm.plot_field(pm.vorticity(u), axes["B"], "vorticity", cmap="RdBu_r", vmin=-30, vmax=30)
        axes["B"].set_title(f"The shear layer at t = 1.2, with {name}")
    solver.run(3, history)
    energy = history["energy"] / history["energy"][0]
    table.add(name, energy[-1], np.diff(energy).max())
    axes["C"].plot(history.t, energy, label=name)
table.print("The shear layer, with the skew form of convection")
axes["C"].set(xlabel="t", ylabel="energy over its first value")
axes["C"].legend()
pm.save_figure(figure, "results/high_reynolds.png")
