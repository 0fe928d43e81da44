"""A cylinder across a square duct: case 3D-1Z of Schäfer and Turek (1996), on half of the duct."""

from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm


def blocks(gmsh: Any) -> None:
    """A ring of cells round the cylinder, and a block before and behind it. The small lift needs a regular mesh."""
    geo = gmsh.model.geo
    columns = [[geo.addPoint(x, y, 0) for y in (0, 0.41)] for x in (0, 0.3, 0.7, 2.5)]
    uprights = [geo.addLine(*column) for column in columns]
    floor, roof = ([geo.addLine(a[side], b[side]) for a, b in pairwise(columns)] for side in (0, 1))
    corners, square = [columns[1][0], *columns[2], columns[1][1]], [floor[1], uprights[2], -roof[1], -uprights[1]]
    centre = geo.addPoint(0.5, 0.2, 0)
    rim = [geo.addPoint(0.5 + 0.05 * np.cos(a), 0.2 + 0.05 * np.sin(a), 0) for a in pi * np.array([-3, -1, 1, 3]) / 4]
    arcs = [geo.addCircleArc(a, centre, b) for a, b in pairwise([*rim, rim[0]])]
    spokes = [geo.addLine(a, b) for a, b in zip(rim, corners, strict=True)]
    loops = [[spokes[i], square[i], -spokes[(i + 1) % 4], -arcs[i]] for i in range(4)]
    for loop in loops + [[floor[i], uprights[i + 1], -roof[i], -uprights[i]] for i in (0, 2)]:
        geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(loop)]))
    spacings = [(uprights + arcs + [floor[1], roof[1]], 4, 1), (spokes, 4, 1.8), ([floor[0], roof[0]], 2, 1)]
    for curves, cells, growth in [*spacings, ([floor[2], roof[2]], 6, 1.4)]:
        for curve in curves:
            geo.mesh.setTransfiniteCurve(curve, cells + 1, coef=growth)
    geo.synchronize()
    groups = {"inlet": uprights[:1], "outlet": uprights[3:], "wall": floor + roof, "cylinder": arcs}
    for tag, (name, curves) in enumerate(groups.items(), 1):
        gmsh.model.addPhysicalGroup(1, curves, tag, name)


plane = pm.generate_mesh(blocks, degree=3)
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
