"""How much heat does air carry across a cavity with a hot and a cold side? Each steady state is found from rest.

The references are de Vahl Davis (1983), Int. J. Numer. Meth. Fluids 3, 249, and from Ra = 1e6 on Le Quéré (1991),
Computers & Fluids 20, 29.
"""

import argparse

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a finer mesh")
n = 48 if parser.parse_args().full else 28

mesh = UnitSquareMesh(n, n, quadrilateral=True)
mesh.coordinates.interpolate(as_vector([s - 0.7 * sin(2 * pi * s) / (2 * pi) for s in SpatialCoordinate(mesh)]))
V, Q = pm.velocity_space(mesh), FunctionSpace(mesh, "CG", 2)
u, T, rayleigh, prandtl = Function(V), Function(Q), Constant(1.0), 0.71

# The diffusivity is 1 in these units, so the flux through a side is the Nusselt number.
heat = pm.Scalar(T, diffusivity=1.0, bcs=[DirichletBC(Q, 1, 1), DirichletBC(Q, 0, 2)])
buoyancy = as_vector([0, rayleigh * prandtl * T])
problem = pm.FlowProblem(u, prandtl, DirichletBC(V, 0, "on_boundary"), buoyancy, scalars=[heat])
solvers = pm.SteadySolver(problem.with_constraint(pm.TaylorHood())), pm.SteadySolver(problem)

table = pm.Table(["Ra", "Taylor-Hood", "PMPG", "published"])
for value, published in (1e3, 1.118), (1e4, 2.243), (1e5, 4.519), (1e6, 8.825), (1e7, 16.523):
    rayleigh.assign(value)
    numbers = []
    for solver in solvers:
        u.assign(0)
        numbers.append(solver.solve().flux(heat, 2))
    table.add(f"{value:.0e}", *numbers, published)
table.print("The Nusselt number")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
pm.plot_field(T, left, "temperature", cmap="coolwarm").set_title("Ra = 1e7")
pm.plot_streamlines(u, right)
pm.save_figure(figure, "results/heated_cavity.png")
