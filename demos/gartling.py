"""Separation behind a step

Where does the flow behind a step leave the walls, and where does it reattach?

At a Reynolds number of 800 there is one recirculation bubble on the floor and another on the roof. `pm.wall_traction`
finds the points at which the wall shear stress changes its sign. The set-up is that of Gartling (1990), Int. J. Numer.
Meth. Fluids 11, 953. With `--full` the mesh is finer.
"""

import argparse

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a finer mesh")
full = parser.parse_args().full

nx, ny = (300, 32) if full else (120, 20)
mesh = RectangleMesh(nx, ny, 1, 0.5, originY=-0.5, quadrilateral=True)
# Stretch the channel to a length of 30, with the longest cells at the outlet.
along = mesh.coordinates.dat.data[:, 0]
along[:] = 12 * along + 18 * along**4
pm.name_boundaries(mesh, {1: "inlet", 2: "outlet", 3: "floor", 4: "roof"})

V = pm.velocity_space(mesh)
u = Function(V)
x, y = SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([max_value(24 * y * (0.5 - y), 0), 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["floor", "roof"])),
]

table = pm.Table(["", "reattachment on the floor", "separation on the roof", "reattachment on the roof"])
for name, constraint in (("Taylor-Hood", pm.TaylorHood()), ("PMPG", pm.GaussPoints())):
    result = pm.SteadySolver(pm.FlowProblem(u, 1 / 800, bcs, constraint=constraint)).solve()
    floor, roof = pm.wall_traction(result, "floor"), pm.wall_traction(result, "roof")
    table.add(name, floor.reattachment[-1, 0], roof.separation[-1, 0], roof.reattachment[-1, 0])
table.print()

figure, (top, bottom) = plt.subplots(2, figsize=(11, 5), sharex=True, layout="constrained")
pm.plot_streamlines(u, top).set(xlim=(0, 13), aspect=2.5)
for name, wall in (("floor", floor), ("roof", roof)):
    bottom.plot(wall.s, wall.skin_friction(), label=name)
bottom.axhline(0, color="grey", linewidth=0.5)
bottom.set(xlabel="x", ylabel="skin friction")
bottom.legend()
pm.save_figure(figure, "results/gartling.png")
