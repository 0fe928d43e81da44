"""Non-Newtonian fluids

How does the velocity profile in a channel change when the viscosity depends on the shear rate?

A unit force drives five fluids along a periodic channel. Four are built in. The last is an Eyring fluid, which the
script defines by its dissipation potential in one line. The Bingham fluid moves as a plug wherever the stress is below
its yield stress.
"""

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

fluids = {
    "power law, n = 0.5": pm.PowerLaw(K=0.5, n=0.5),
    "power law, n = 1.6": pm.PowerLaw(K=0.5, n=1.6),
    "Carreau": pm.Carreau(nu_0=1, time=3, n=0.3, nu_inf=0.05),
    "Bingham": pm.Bingham(nu=0.3, yield_stress=0.4),
    "Eyring": pm.Fluid(lambda rate, a: a * cosh(rate), a=0.2),
}
mesh = PeriodicRectangleMesh(3, 40, 1, 2, direction="x", quadrilateral=True)
V = pm.velocity_space(mesh)

table, velocities = pm.Table(["", "top speed", "Newton iterations"]), {}
figure, ax = plt.subplots(layout="constrained")
for name, fluid in fluids.items():
    u = velocities[name] = Function(V)
    solver = pm.SteadySolver(pm.FlowProblem(u, fluid, DirichletBC(V, 0, "on_boundary"), body_force=(1, 0)))
    solver.solve()
    table.add(name, pm.probe(u, (0.5, 1))[0], solver.statistics.newton_iterations)
    pm.plot_profile(u, (0.5, 0), (0.5, 2), 0, ax, label=name)
table.print()
ax.set(xlabel="y", ylabel="u")
ax.legend()
pm.save_figure(figure, "results/fluids.png")
