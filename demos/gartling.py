"""The step at Re = 800, with a second bubble on the roof: Gartling (1990), Int. J. Numer. Meth. Fluids 11, 953."""

import argparse

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a finer mesh")
nx, ny = (300, 32) if parser.parse_args().full else (120, 20)

mesh = RectangleMesh(nx, ny, 1, 0.5, originY=-0.5, quadrilateral=True)
along = mesh.coordinates.dat.data[:, 0]
along[:] = 12 * along + 18 * along**4
pm.name_boundaries(mesh, {1: "inlet", 2: "outlet", 3: "floor", 4: "roof"})
V = VectorFunctionSpace(mesh, "Q", 2)
u = Function(V)
x, y = SpatialCoordinate(mesh)
bcs = [
    DirichletBC(V, as_vector([max_value(24 * y * (0.5 - y), 0), 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, ["floor", "roof"])),
]

table = pm.Table(["", "floor reattachment", "roof separation", "roof reattachment"], [["Gartling", 6.10, 4.85, 10.48]])
for name, constraint in (("Taylor-Hood", pm.TaylorHood()), ("PMPG", pm.GaussPoints())):
    solver = pm.SteadySolver(pm.FlowProblem(u, 1 / 800, bcs, constraint=constraint))
    solver.solve()
    floor, roof = pm.wall_traction(solver, "floor"), pm.wall_traction(solver, "roof")
    table.add(name, floor.reattachment[-1, 0], roof.separation[-1, 0], roof.reattachment[-1, 0])
table.print()

figure, ax = plt.subplots(figsize=(12, 1.8), layout="constrained")
pm.plot_streamlines(u, ax).set_xlim(0, 13)
pm.save_figure(figure, "results/gartling.png")
