"""Vortex breakdown

Where does the vortex in a can with a turning lid break down?

The flow is axisymmetric with swirl, so a plane mesh of half the section is enough. At a Reynolds number of 1854, two
bubbles of reversed flow stand on the axis. The can is that of Escudier (1984), Exp. Fluids 2, 189.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

# x is the axis and y the radius. The third component of the velocity is the swirl.
mesh = RectangleMesh(80, 40, 2, 1, quadrilateral=True)
pm.name_boundaries(mesh, {1: "bottom", 2: "lid", 4: "side"})
V, radius = pm.velocity_space(mesh, swirl=True), SpatialCoordinate(mesh)[1]
u = Function(V)
bcs = [
    DirichletBC(V, (0, 0, radius), pm.boundary(mesh, "lid")),
    DirichletBC(V, 0, pm.boundary(mesh, ["bottom", "side"])),
]
pm.SteadySolver(pm.FlowProblem(u, 1 / 1854, bcs, axisymmetric=True)).solve()

# A bubble ends where the speed along the axis changes its sign.
heights = np.linspace(0.02, 1.98, 2001)
speeds = pm.probe(u, np.column_stack([heights, 0 * heights]))[:, 0]
ends = heights[np.flatnonzero(speeds[:-1] * speeds[1:] < 0)]
PETSc.Sys.Print(f"The bubbles end at {ends.round(3)} radii from the bottom.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained", width_ratios=(3, 2))
pm.plot_streamlines(u, left).set(xlabel="height", ylabel="radius")
right.plot(heights, speeds, ends, 0 * ends, "o")
right.axhline(0, color="grey", linewidth=0.5)
right.set(xlabel="height", ylabel="speed along the axis")
pm.save_figure(figure, "results/vortex_breakdown.png")
