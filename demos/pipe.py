"""A round pipe

What pressure drop drives the flow through a round pipe?

This is the smallest flow in three dimensions with a curved wall. The script meshes a disc of radius 0.5 with curved
quadrilaterals, and extrudes it to a length of 7. You can also pass the path of your own mesh of such a pipe, along the
z axis and with the boundaries `Inlet` and `Wall`.
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mesh", nargs="?", help="a mesh file; by default the script makes the mesh")
path = parser.parse_args().mesh


def disc(gmsh: Any) -> None:
    gmsh.model.occ.addDisk(0, 0, 0, 0.5, 0.5)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1], 1, "Wall")


mesh = pm.read_mesh(path) if path else ExtrudedMesh(pm.generate_mesh(disc, 0.16, degree=2), 4, 7 / 4)
V = pm.velocity_space(mesh)
u, nu, (x, y, z) = Function(V), 0.05, SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([0, 0, 2 - 8 * (x**2 + y**2)]), pm.boundary(mesh, "Inlet" if path else "bottom")),
    DirichletBC(V, 0, pm.boundary(mesh, "Wall")),
]
solver = pm.SteadySolver(pm.FlowProblem(u, nu, bcs))
solver.solve()

inlet, outlet = pm.probe(solver.pressure(), [(0, 0, 0), (0, 0, 7)])
drop, drag = inlet - outlet, solver.force("Wall")[2]
PETSc.Sys.Print(f"The pressure drops by {drop:.4f}, and the force on the wall is {drag:.4f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
pm.plot_field(u, left, "speed", plane="z=5").set_title("The section at z = 5")
pm.plot_profile(u, (0, 0, 5), (0.499, 0, 5), 2, right, label="computed").set(xlabel="r", ylabel="axial velocity")
pm.save_figure(figure, "results/pipe.png")
