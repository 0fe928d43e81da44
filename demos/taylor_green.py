"""The Taylor–Green vortex

How fast does a three-dimensional vortex lose its energy as it breaks down?

The script follows the vortex at a Reynolds number of 100 on 8 × 8 × 8 cells. The faces of the box are planes of
symmetry, so they are slip walls. With `--full` it also runs a large-eddy simulation at a Reynolds number of 1600, with
the WALE model on 16 × 16 × 16 cells.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="Re = 1600 too")
full = parser.parse_args().full


def dissipation(n: int, reynolds: float, dt: float, t_end: float, model: pm.WALE | None = None) -> tuple:
    """Return the times, the rate at which the mean kinetic energy falls, and the last velocity."""
    mesh = BoxMesh(n, n, n, pi, pi, pi, hexahedral=True)
    x, y, z = SpatialCoordinate(mesh)
    u = Function(pm.velocity_space(mesh))
    u.interpolate(as_vector([sin(x) * cos(y) * cos(z), -cos(x) * sin(y) * cos(z), 0]))
    problem = pm.FlowProblem(u, 1 / reynolds, pm.Slip("on_boundary"), convection="skew", eddy_viscosity=model)
    history = pm.History(values={"energy": lambda _: assemble(dot(u, u) * problem.dx) / (2 * pi**3)}, steps=2)
    pm.TimeStepper(problem, dt, order=3).run(t_end, history)
    return history.t, -np.gradient(history["energy"], history.t, edge_order=2), u


runs = {100: dissipation(8, 100, dt=0.04, t_end=10)}
if full:
    runs[1600] = dissipation(16, 1600, dt=0.025, t_end=11, model=pm.WALE())

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
for reynolds, (t, rate, _) in runs.items():
    PETSc.Sys.Print(f"At Re = {reynolds} the dissipation peaks at {rate.max():.5f}, at t = {t[rate.argmax()]:.2f}.")
    right.plot(t, rate, label=f"Re = {reynolds}")
pm.plot_field(runs[100][2], left, "speed", plane="x=0.01").set_title("A face of the box at t = 10")
right.set(xlabel="t", ylabel="dissipation")
right.legend()
pm.save_figure(figure, "results/taylor_green.png")
