"""Vortex shedding behind a cylinder in a channel: case 2D-2 of Schäfer and Turek (1996), at Re = 100."""

import argparse
from math import hypot

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a higher degree and a longer run")
full = parser.parse_args().full

degree, t_end = (5, 8.0) if full else (4, 6.5)
cylinder = pm.Circle((0.2, 0.2), 0.05)
mesh = pm.polygon_mesh(
    [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)],
    ["wall", "outlet", "wall", "inlet"],
    size=lambda x, y: min(0.018 + 0.35 * (hypot(x - 0.2, y - 0.2) - 0.05), 0.04 + 0.05 * x + 0.2 * abs(y - 0.2)),
    holes={"cylinder": cylinder},
    degree=degree,
)

V = VectorFunctionSpace(mesh, "Q", degree)
u = Function(V)
x, y = SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([6 * y * (0.41 - y) / 0.41**2, 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"])),
]
solver = pm.TimeStepper(pm.FlowProblem(u, nu=1e-3, bcs=bcs), order=3, substep=True)
history = pm.History("results/cylinder.csv", forces="cylinder")
solver.run(t_end, callback=history)

forces = pm.force_coefficients(history, "cylinder", speed=1.0, length=0.1, after=t_end - 1.1)
table = pm.Table(["", "computed", "published", "difference"])
# The converged values of the FeatFlow benchmark.
for name, value, published in [
    ("maximum drag", forces.max_drag, 3.22739),
    ("maximum lift", forces.max_lift, 0.98658),
    ("Strouhal number", forces.strouhal, 0.30184),
]:
    table.add(name, value, published, f"{value / published - 1:+.2%}")
table.print(f"Q{degree}, {solver.unknowns} unknowns, {solver.statistics.steps} steps. Picture: results/cylinder.png")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 3.9), layout="constrained")
pm.plot_field(pm.vorticity(u), top, "vorticity", cmap="RdBu_r", vmin=-30, vmax=30)
bottom.plot(forces.t, forces.drag, label="drag")
bottom.plot(forces.t, forces.lift, label="lift")
bottom.set(xlabel="t", ylabel="coefficient", xlim=(0, t_end), ylim=(-1.5, 4))
bottom.legend(loc="center left", ncols=2)
pm.save_figure(figure, "results/cylinder.png")
