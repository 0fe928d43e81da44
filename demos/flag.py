"""An elastic flag

How far does a stream bend an elastic flag behind a cylinder?

This is case FSI1 of Turek and Hron (2006). The solid is plain Firedrake, on a mesh of its own. `nodal_forces` carries
the fluid's load to it, and `pm.Moving` carries its displacement back. The script repeats the two solves until they
agree. The displacement of the tip moves by a few percent with the size of the cells at its corners.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

ROOT = 0.2 + np.sqrt(0.05**2 - 0.01**2)


def outline(gmsh: Any, fluid: bool) -> None:
    geo = gmsh.model.geo
    centre, nose, top, bottom = (
        geo.addPoint(x, y, 0) for x, y in ((0.2, 0.2), (0.15, 0.2), (ROOT, 0.21), (ROOT, 0.19))
    )
    tips = [geo.addPoint(0.6, y, 0) for y in (0.19, 0.21)]
    flag = [geo.addLine(a, b) for a, b in zip([bottom, *tips], [*tips, top], strict=True)]
    if fluid:
        corners = [geo.addPoint(x, y, 0) for x, y in ((0, 0), (2.5, 0), (2.5, 0.41), (0, 0.41))]
        sides = [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
        arcs = [geo.addCircleArc(top, centre, nose), geo.addCircleArc(nose, centre, bottom)]
        geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(flag + arcs)])
        groups = {"flag": flag, "cylinder": arcs, "wall": sides[::2], "outlet": sides[1:2], "inlet": sides[3:]}
    else:
        groups = {"flag": flag, "root": [geo.addCircleArc(top, centre, bottom)]}
        geo.addPlaneSurface([geo.addCurveLoop(flag + groups["root"])])
    geo.synchronize()
    for tag, (name, curves) in enumerate(groups.items(), 1):
        gmsh.model.addPhysicalGroup(1, curves, tag, name)


def size(x: float, y: float) -> float:
    from_body = np.hypot(x - np.clip(x, 0.2, 0.6), y - 0.2)
    return min(0.0007 + 0.35 * np.hypot(x - 0.6, abs(y - 0.2) - 0.01), 0.01 + 0.2 * from_body, 0.08)


# The solid is a St Venant–Kirchhoff material in plane strain.
solid = pm.generate_mesh(
    lambda gmsh: outline(gmsh, fluid=False), lambda x, y: min(0.001 + 0.2 * (x - ROOT), 0.005), degree=2
)
W = VectorFunctionSpace(solid, "Q", 3)
d, load = Function(W), Cofunction(W.dual())
F = Identity(2) + grad(d)
strain = (F.T * F - Identity(2)) / 2
energy = (1e6 * tr(strain) ** 2 + 0.5e6 * inner(strain, strain)) * dx
clamp = DirichletBC(W, 0, pm.boundary(solid, "root"))
bend = NonlinearVariationalSolver(NonlinearVariationalProblem(derivative(energy, d) - load, d, clamp))

# The fluid's mesh follows `shape`.
mesh = pm.generate_mesh(lambda gmsh: outline(gmsh, fluid=True), size, degree=3)
V = pm.velocity_space(mesh, 3)
u, shape, y = Function(V), Function(W), SpatialCoordinate(mesh)[1]
bcs = [
    DirichletBC(V, as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"])),
    pm.Moving(shape, "flag"),
]
flow = pm.SteadySolver(pm.FlowProblem(u, 1e-3, bcs, stress="symmetric"))

# Solve the fluid and the solid in turn, with Aitken's relaxation. The fluid's density is 1000.
relaxation, previous = 0.5, None
for _ in range(20):
    flow.solve()
    load.assign(1000 * flow.nodal_forces("flag", W))
    bend.solve()
    gap = Function(W).assign(d - shape)
    if norm(gap) < 1e-5 * norm(d):
        break
    if previous is not None:
        relaxation *= float(assemble(dot(previous, previous - gap) * dx) / norm(previous - gap) ** 2)
    shape.assign(shape + relaxation * gap)
    previous = gap

drag, lift = 1000 * flow.force(["cylinder", "flag"])
tip = 1000 * pm.probe(d, (0.6, 0.2))
PETSc.Sys.Print(f"The drag is {drag:.3f} N/m and the lift is {lift:.4f} N/m. The tip moves by {tip.round(4)} mm.")

figure, ax = plt.subplots(figsize=(9, 3.8), layout="constrained")
pm.plot_streamlines(u, ax).set(xlim=(0, 1))
pm.save_figure(figure, "results/flag.png")
