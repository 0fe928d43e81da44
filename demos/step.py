"""The backward-facing step

How does the bubble behind a step grow with the Reynolds number?

The viscosity is a `Constant`, so one solver serves five Reynolds numbers, and each solve starts from the one before.
The script also compares two ways to find the skin friction, from the Lagrange multipliers and from the stress, and then
follows the flow in time from rest. The Reynolds number is based on the height of the inlet, as in section 4.2 of the
paper; Erturk's and Armaly's are twice as large. With `--full` the mesh is as fine as the paper's.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="the paper's finer mesh")
full = parser.parse_args().full

size, height = 0.09 if full else 0.13, 0.5
mesh = pm.polygon_mesh(
    [(-2, 0.5), (0, 0.5), (0, 0), (15, 0), (15, 1), (-2, 1)],
    ["wall", "wall", "floor", "outlet", "wall", "inlet"],
    size=lambda x, y: size * min(0.2 + 0.6 * np.hypot(x, y - 0.5), 0.6 + 0.08 * abs(x), 1.2),
)
V = pm.velocity_space(mesh)
u, nu = Function(V), Constant(1.0)
x, y = SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([24 * (y - 0.5) * (1 - y), 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["wall", "floor"])),
]
problem = pm.FlowProblem(u, nu, bcs)
solver, taylor_hood = pm.SteadySolver(problem), pm.SteadySolver(problem.with_constraint(pm.TaylorHood()))

table, results = pm.Table(["Re", "Taylor-Hood", "PMPG"]), {}
for reynolds in (34, 50, 75, 100, 141):
    nu.assign(height / reynolds)
    both = taylor_hood.solve(), solver.solve()
    table.add(reynolds, *(pm.wall_traction(result, "floor").reattachment[-1, 0] / height for result in both))
    results[reynolds] = solver.result
table.print("The reattachment length, in step heights")

figure, axes = plt.subplot_mosaic("AA;BB;CC;DE", figsize=(11, 7.5), height_ratios=(1, 1, 1, 3), layout="constrained")
pm.plot_streamlines(u, axes["A"]).set(title="The steady flow at Re = 141", xlim=(-1, 9))

# A result keeps its own values, so the flow at Re = 100 can still be examined.
multipliers, stress = (pm.wall_traction(results[100], "floor", method) for method in ("multipliers", "stress"))
axes["D"].plot(stress.s / height, stress.skin_friction(), "k", label="from the stress")
axes["D"].plot(multipliers.s[::4] / height, multipliers.skin_friction()[::4], ".", label="from the multipliers")
axes["D"].set(xlabel="x, in step heights", ylabel="skin friction at Re = 100")
axes["D"].legend()
axes["E"].plot(table.column("Re"), table.column("PMPG"), "o-", label="PMPG")
axes["E"].plot(table.column("Re"), table.column("Taylor-Hood"), "x", label="Taylor-Hood")
axes["E"].set(xlabel="Re", ylabel="reattachment length, in step heights")
axes["E"].legend()

u.assign(0)
stepper = pm.TimeStepper(problem, substep=True)
for t, ax in ((4, axes["B"]), (7, axes["C"])):
    stepper.run(t)
    pm.plot_streamlines(u, ax).set(title=f"The same flow from rest, at t = {t}", xlim=(-1, 9))
pm.save_figure(figure, "results/step.png")
