"""A rotating frame

Does a strong gradient force disturb the computed velocity?

In a plane flow the Coriolis force is a gradient, so a rotating frame should change the pressure and nothing else (John,
Linke, Merdon, Neilan and Rebholz, 2017). The script solves a flow over a step on the same triangles with two methods.
Taylor–Hood's velocity is divergence-free only on average, and the rotation distorts it. The default velocity on
triangles is divergence-free everywhere, and does not change.
"""

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

corners = [(0, 0), (2, 0), (2, 1), (4, 1), (4, 2), (0, 2)]
mesh = pm.polygon_mesh(corners, ["wall", "wall", "wall", "outlet", "wall", "inlet"], 0.12, quadrilateral=False)
rotation, rates = Constant(0.0), (10, 100, 1000)
methods = {
    "PMPG": (pm.velocity_space(mesh), pm.GaussPoints()),
    "Taylor-Hood": (VectorFunctionSpace(mesh, "CG", 2), pm.TaylorHood()),
}

table = pm.Table(["method", "norm of div u", *(f"change at rate {rate}" for rate in rates)])
figure, axes = plt.subplots(2, 2, figsize=(11, 5.6), layout="constrained")
for (name, (V, constraint)), (left, right) in zip(methods.items(), axes, strict=True):
    u = Function(V)
    bcs = [pm.Inflow("inlet", 1.0), pm.Inflow("outlet", -1.0), DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
    solver = pm.SteadySolver(pm.FlowProblem(u, 0.05, bcs, -2 * rotation * perp(u), constraint=constraint))
    rotation.assign(0)
    still = solver.solve().velocity()
    pm.plot_streamlines(still, left).set_title(f"{name}, no rotation")
    changes = []
    for rate in rates:
        rotation.assign(rate)
        solver.solve()
        changes.append(norm(u - still) / norm(still))
    pm.plot_streamlines(u, right).set_title(f"{name}, rate of rotation {rates[-1]}")
    table.add(name, pm.divergence_norm(u), *changes)
table.print("The velocity's relative change, which should be zero")
pm.save_figure(figure, "results/rotating_frame.png")
