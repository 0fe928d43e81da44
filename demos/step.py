"""The backward-facing step at Re = 34 to 141, with reattachment and skin friction from the multipliers (paper §4.2)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from references import ARMALY, ERTURK

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="the paper's finer mesh, at every Reynolds number")
size = 0.09 if parser.parse_args().full else 0.13

mesh = pm.polygon_mesh(
    [(-2, 0.5), (0, 0.5), (0, 0), (15, 0), (15, 1), (-2, 1)],
    ["wall", "wall", "floor", "outlet", "wall", "inlet"],
    size=lambda x, y: size * min(0.2 + 0.6 * np.hypot(x, y - 0.5), 0.6 + 0.08 * abs(x), 1.2),
)
V = VectorFunctionSpace(mesh, "Q", 2)
u, nu = Function(V), Constant(1.0)
x, y = SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([24 * (y - 0.5) * (1 - y), 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["wall", "floor"])),
]
problem = pm.FlowProblem(u, nu, bcs)
solver, classical = pm.SteadySolver(problem), pm.SteadySolver(problem.with_constraint(pm.TaylorHood()))

# Erturk's and Armaly's Reynolds number is twice the paper's.
erturk = np.polynomial.Polynomial.fit(ERTURK[:, 0] / 2, ERTURK[:, 1], 3)
table = pm.Table(["Re", "reattachment / step", "Taylor-Hood", "Erturk", "difference"])
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for reynolds in (34, 50, 75, 100, 141):
    nu.assign(0.5 / reynolds)
    lengths = []
    for method in (classical, solver):
        method.solve()
        lengths.append(pm.wall_traction(method, "floor").reattachment[-1, 0] / 0.5)
    table.add(reynolds, lengths[1], lengths[0], erturk(reynolds), f"{lengths[1] / erturk(reynolds) - 1:+.2%}")
    if reynolds == 100:
        multipliers, stress = (pm.wall_traction(solver, "floor", method) for method in ("multipliers", "stress"))
        gap = multipliers.shear - stress.shear
        friction_gap = np.sqrt(stress.weights @ gap**2 / (stress.weights @ stress.shear**2))
        left.plot(stress.s / 0.5, stress.skin_friction(), "k", label="from the stress")
        left.plot(
            multipliers.s[::4] / 0.5, multipliers.skin_friction()[::4], "o", fillstyle="none", label="multipliers"
        )

table.print(f"{FunctionSpace(mesh, 'DQ', 0).dim()} cells. Erturk's table starts at Re = 50; a cubic gives the rest.")
PETSc.Sys.Print(f"Skin friction at Re = 100, multipliers against stress, in L2: {friction_gap:.2%} (paper: 0.5%)")
left.axhline(0, color="0.7", linewidth=0.5)
left.set(xlabel="x / step", ylabel="skin friction", title="Re = 100")
right.plot(table.column("Re"), table.column("reattachment / step"), "o-", label="PMPG")
right.plot(table.column("Re"), table.column("Taylor-Hood"), "x", label="Taylor-Hood")
right.plot(ERTURK[:3, 0] / 2, ERTURK[:3, 1], "ks", fillstyle="none", label="Erturk, computed")
right.plot(ARMALY[:, 0] / 2, ARMALY[:, 1], "k^", label="Armaly, measured")
right.set(xlabel="Re", ylabel="reattachment / step")
left.legend()
right.legend()
pm.save_figure(figure, "results/step.png")

# How the flow at Re = 141 develops from rest.
figure, axes = plt.subplots(4, figsize=(11, 6), layout="constrained")
pm.plot_mesh(mesh, axes[0]).get_legend().remove()
pm.plot_streamlines(u, axes[3]).set_title("steady")
u.assign(0)
stepper = pm.TimeStepper(problem, substep=True)
for t, ax in zip((4, 7), axes[1:3], strict=True):
    stepper.run(t)
    pm.plot_streamlines(u, ax).set_title(f"t = {t}")
plt.setp(axes, xlim=(-2, 10))
pm.save_figure(figure, "results/step_streamlines.png")
