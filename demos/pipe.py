"""Hagen–Poiseuille flow in a curved pipe of radius 1/2 and length 7."""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "mesh", nargs="?", help="such a pipe along z, with the groups Inlet and Wall; by default one is made"
)
path = parser.parse_args().mesh


def disc(gmsh: Any) -> None:
    gmsh.model.occ.addDisk(0, 0, 0, 0.5, 0.5)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1], 1, "Wall")


mesh = pm.read_mesh(path) if path else ExtrudedMesh(pm.generate_mesh(disc, 0.16, degree=2), 4, 7 / 4)
V = VectorFunctionSpace(mesh, "Q", 2)
u, nu, (x, y, z) = Function(V), 0.05, SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([0, 0, 2 - 8 * (x**2 + y**2)]), pm.boundary(mesh, "Inlet" if path else "bottom")),
    DirichletBC(V, 0, pm.boundary(mesh, "Wall")),
]
solver = pm.SteadySolver(pm.FlowProblem(u, nu, bcs))
solver.solve()

inlet, outlet = pm.probe(solver.pressure(), [(0, 0, 0), (0, 0, 7)])
table = pm.Table(["", "computed", "exact"])
table.add("pressure drop", inlet - outlet, 32 * nu * 7)
table.add("force on the wall", solver.force("Wall")[2], 8 * pi * nu * 7)
table.print()

figure, ax = plt.subplots(layout="constrained")
pm.plot_profile(u, (0, 0, 5), (0.499, 0, 5), 2, ax, label="computed")
radii = np.linspace(0, 0.5, 11)
ax.plot(radii, 2 - 8 * radii**2, "ko", fillstyle="none", label="exact")
ax.set(xlabel="r", ylabel="axial velocity")
ax.legend()
pm.save_figure(figure, "results/pipe.png")
