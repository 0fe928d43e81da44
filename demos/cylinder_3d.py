"""A cylinder across a square duct: case 3D-1Z of Schäfer and Turek (1996), on half of the duct."""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

plane = pm.polygon_mesh(
    [(0, 0), (2.5, 0), (2.5, 0.41), (0, 0.41)],
    ["wall", "outlet", "wall", "inlet"],
    size=lambda x, y: min(0.018 + 0.35 * (np.hypot(x - 0.5, y - 0.2) - 0.05), 0.11 + 0.05 * max(x - 1, 0)),
    holes={"cylinder": pm.Circle((0.5, 0.2), 0.05)},
    degree=3,
)
mesh = ExtrudedMesh(plane, 3, layer_height=[0.025, 0.065, 0.115])
V = VectorFunctionSpace(mesh, "Q", 3)
u, (x, y, z) = Function(V), SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V.sub(2), 0, "top"),
    DirichletBC(V, as_vector([7.2 * y * z * (0.41 - y) * (0.41 - z) / 0.41**4, 0, 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder", "bottom"])),
]
solver = pm.SteadySolver(pm.FlowProblem(u, 1e-3, bcs))
solver.solve()

drag, lift, _ = solver.force("cylinder") * 2 / (0.2**2 * 0.1 * 0.205)
front, back = pm.probe(solver.pressure(), [(0.45, 0.2, 0.205), (0.55, 0.2, 0.205)])
# The converged forces are those of Braack and Richter (2006).
table = pm.Table(["", "computed", "converged", "interval of 1996"])
table.add("drag", drag, 6.18533, "6.05 to 6.25")
table.add("lift", lift, 0.009401, "0.008 to 0.010")
table.add("pressure drop", front - back, 0.1710, "0.165 to 0.175")
table.print(f"{solver.unknowns} unknowns")

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
for height in (0.205, 0.05):
    pm.plot_profile(u, (0.55, 0.2, height), (2.5, 0.2, height), 0, ax, label=f"z = {height}")
ax.set(xlabel="distance behind the cylinder", ylabel="u")
ax.legend()
pm.save_figure(figure, "results/cylinder_3d.png")
