"""Adding physics in UFL: a cavity with a hot and a cold side, at Ra = 1e4 and Pr = 0.71.

The reference is de Vahl Davis (1983), Int. J. Numer. Meth. Fluids 3, 249.
"""

import argparse

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a finer mesh")
n = 48 if parser.parse_args().full else 16

rayleigh, prandtl = 1e4, 0.71
mesh = UnitSquareMesh(n, n, quadrilateral=True)
V, Q = VectorFunctionSpace(mesh, "Q", 2), FunctionSpace(mesh, "Q", 2)
u, T, T_old, dt = Function(V), Function(Q), Function(Q), Constant(0.016 / n)
x, y = SpatialCoordinate(mesh)

# The temperature has an ordinary Firedrake solver, which follows each step of the flow.
s = TestFunction(Q)
heat = ((T - T_old) / dt + dot(u, grad(T))) * s * dx + inner(grad(T), grad(s)) * dx
heat_problem = NonlinearVariationalProblem(heat, T, [DirichletBC(Q, 0.5, 1), DirichletBC(Q, -0.5, 2)])
heat_solver = NonlinearVariationalSolver(heat_problem, solver_parameters={"snes_type": "ksponly"})


def move_heat(solver: pm.TimeStepper) -> None:
    T_old.assign(T)
    heat_solver.solve()


table = pm.Table(["", "Nusselt number"], [["de Vahl Davis", 2.243]])
buoyancy = as_vector([0, rayleigh * prandtl * T])
for name, constraint in (("Taylor-Hood", pm.TaylorHood()), ("PMPG", pm.GaussPoints())):
    u.assign(0)
    T.interpolate(0.5 - x)
    problem = pm.FlowProblem(u, prandtl, DirichletBC(V, 0, "on_boundary"), buoyancy, constraint=constraint)
    pm.TimeStepper(problem, dt, order=1).run_to_steady(1e-6, callback=move_heat)
    table.add(name, assemble((u[0] * T - T.dx(0)) * dx))
table.print()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
pm.plot_field(T, left, "temperature", cmap="coolwarm")
pm.plot_streamlines(u, right)
pm.save_figure(figure, "results/heated_cavity.png")
