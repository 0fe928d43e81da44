"""The steady cavity at Re = 5000 from rest, and a shear layer at Re = 100,000 on a grid far too coarse for it."""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from references import GHIA_5000

import pmpg_ufl as pm

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
mesh = UnitSquareMesh(40, 40, quadrilateral=True)
mesh.coordinates.dat.data[:] -= 0.12 * np.sin(2 * pi * mesh.coordinates.dat.data)
V = VectorFunctionSpace(mesh, "Q", 2)
u = Function(V)
pm.SteadySolver(pm.FlowProblem(u, 1 / 5000, [DirichletBC(V, (1, 0), 4), DirichletBC(V, 0, (1, 2, 3))])).solve()
y, u_ghia, x, v_ghia = GHIA_5000.T
off = max(
    abs(pm.probe(u, [(0.5, at) for at in y])[:, 0] - u_ghia).max(),
    abs(pm.probe(u, [(at, 0.5) for at in x])[:, 1] - v_ghia).max(),
)
PETSc.Sys.Print(f"The cavity's centrelines are within {off:.4f} of Ghia's")
pm.plot_streamlines(u, axes[0]).set_title("Re = 5000")

mesh = PeriodicUnitSquareMesh(24, 24, quadrilateral=True)
V, (x, y) = VectorFunctionSpace(mesh, "Q", 2), SpatialCoordinate(mesh)
table = pm.Table(["", "energy left at t = 3", "largest gain in a step"])
for name, model in (("Smagorinsky", pm.Smagorinsky(0.15)), ("no model", None)):
    u = Function(V).interpolate(as_vector([tanh(30 * (0.25 - abs(y - 0.5))), 0.05 * sin(2 * pi * x)]))
    solver = pm.TimeStepper(pm.FlowProblem(u, 1e-5, convection="skew", eddy_viscosity=model), order=3)
    history = pm.History(values={"energy": lambda solver: norm(solver.problem.u) ** 2 / 2})
    solver.run(1.2, history)
    if model:
        pm.plot_field(pm.vorticity(u), axes[1], "vorticity", cmap="RdBu_r", vmin=-30, vmax=30).set_title(
            f"{name}, t = 1.2"
        )
    solver.run(3, history)
    energy = history["energy"] / history["energy"][0]
    table.add(name, energy[-1], np.diff(energy).max())
    axes[2].plot(history.t, energy, label=name)
table.print("The shear layer, with the skew form of convection")
axes[2].set(xlabel="t", ylabel="energy over its first value")
axes[2].legend()
pm.save_figure(figure, "results/high_reynolds.png")
