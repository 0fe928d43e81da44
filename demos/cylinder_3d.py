"""A cylinder across a duct

What are the drag and the lift of a cylinder that spans a square duct?

This is case 3D-1Z of Schäfer and Turek (1996), at a Reynolds number of 20. The script draws a block-structured plane
mesh with Gmsh's Python interface, and extrudes it over half of the duct, up to the plane of symmetry. The velocity and
the curved cells are of degree 3.
"""

from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm


def blocks(gmsh: Any) -> None:
    """Draw a ring of cells round the cylinder, and a block on either side. The small lift needs a regular mesh."""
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
V = pm.velocity_space(mesh, 3)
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
PETSc.Sys.Print(f"The coefficients of drag and lift are {drag:.4f} and {lift:.5f}.")
PETSc.Sys.Print(f"The pressure drops by {front - back:.4f} across the cylinder.")

figure, (top, ax) = plt.subplots(2, figsize=(9, 4.6), layout="constrained")
pm.plot_field(u, top, "speed", plane="z=0.2").set_title("The plane z = 0.2")
for height in (0.205, 0.05):
    pm.plot_profile(u, (0.55, 0.2, height), (2.5, 0.2, height), 0, ax, label=f"z = {height}")
ax.set(xlabel="distance behind the cylinder", ylabel="u")
ax.legend()
pm.save_figure(figure, "results/cylinder_3d.png")
