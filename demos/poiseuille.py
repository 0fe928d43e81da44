"""Channel flow from rest, whose steady state lies in Q2 and so is found to round-off (paper §3.1)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="no effect: the default has the paper's size")
parser.parse_args()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
table = pm.Table(["grid", "steps", "L2 error", "Taylor-Hood", "paper", "wall drag (exact: 3)"])
for ny in (4, 8, 16):
    mesh = RectangleMesh(5 * ny, ny, 5, 1, quadrilateral=True)
    V = VectorFunctionSpace(mesh, "Q", 2)
    u = Function(V)
    x, y = SpatialCoordinate(mesh)
    exact = as_vector([6 * y * (1 - y), 0])
    problem = pm.FlowProblem(u, nu=0.1, bcs=[DirichletBC(V, exact, 1), DirichletBC(V, 0, (3, 4))])
    classical = pm.compare(problem, exact, forces=[])["L2 error", "Taylor-Hood"]

    solver = pm.TimeStepper(problem, order=1)
    changes = solver.run_to_steady(1e-12)
    table.add(f"{5 * ny} x {ny}", len(changes), errornorm(exact, u), classical, "1e-13", f"{solver.force(3)[0]:.11f}")
    right.semilogy(changes, label=f"{5 * ny} × {ny}")
    if ny == 8:
        heights = np.linspace(0, 1, 100)
        left.plot(6 * heights * (1 - heights), heights, "k", label="exact")
        for station, marker in zip((0.5, 2.5, 4.5), "ox+", strict=True):
            heights = np.linspace(0, 1, 17)
            speeds = pm.probe(u, [(station, height) for height in heights])[:, 0]
            left.plot(speeds, heights, marker, fillstyle="none", label=f"x = {station}")

table.print()
left.set(xlabel="u", ylabel="y", title="Profiles on 40 × 8 cells")
right.set(xlabel="step", ylabel="relative rate of change", title="Approach to the steady state")
left.legend()
right.legend()
pm.save_figure(figure, "results/poiseuille.png")
