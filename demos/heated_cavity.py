"""A heated cavity

How much heat does air carry across a cavity with one hot side and one cold side?

The temperature is a `pm.Scalar`, and its buoyancy is the body force. The steady solver finds the velocity and the
temperature together, from rest, at Rayleigh numbers up to ten million. The heat flux comes from the Lagrange
multipliers of the wall's temperature. With `--full` the mesh is finer.
"""

import argparse

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a finer mesh")
full = parser.parse_args().full

n = 48 if full else 28
mesh = UnitSquareMesh(n, n, quadrilateral=True)
# Move the nodes towards the walls, where the boundary layers are.
mesh.coordinates.interpolate(as_vector([s - 0.7 * sin(2 * pi * s) / (2 * pi) for s in SpatialCoordinate(mesh)]))
V, Q = pm.velocity_space(mesh), FunctionSpace(mesh, "CG", 2)
u, T, rayleigh, prandtl = Function(V), Function(Q), Constant(1.0), 0.71

# The diffusivity is 1 in these units, so the flux through a side is the Nusselt number.
heat = pm.Scalar(T, diffusivity=1.0, bcs=[DirichletBC(Q, 1, 1), DirichletBC(Q, 0, 2)])
buoyancy = as_vector([0, rayleigh * prandtl * T])
problem = pm.FlowProblem(u, prandtl, DirichletBC(V, 0, "on_boundary"), buoyancy, scalars=[heat])
solvers = pm.SteadySolver(problem.with_constraint(pm.TaylorHood())), pm.SteadySolver(problem)

table = pm.Table(["Ra", "Taylor-Hood", "PMPG"])
for value in (1e3, 1e4, 1e5, 1e6, 1e7):
    rayleigh.assign(value)
    numbers = []
    for solver in solvers:
        u.assign(0)
        numbers.append(solver.solve().flux(heat, 2))
    table.add(value, *numbers)
table.print("The Nusselt number")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
pm.plot_field(T, left, "temperature", cmap="coolwarm").set_title("Ra = 10,000,000")
pm.plot_streamlines(u, right)
pm.save_figure(figure, "results/heated_cavity.png")
