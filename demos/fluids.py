"""Channel flow of power-law, Carreau and Bingham fluids, and of one defined here, against the exact profiles."""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.integrate import cumulative_trapezoid

import pmpg_ufl as pm

rate = np.r_[0, np.geomspace(1e-9, 20, 20000)]
# Each fluid, with its shear stress at those rates.
fluids = {
    "power law, n = 0.5": (pm.PowerLaw(K=0.5, n=0.5), 0.5 * rate**0.5),
    "power law, n = 1.6": (pm.PowerLaw(K=0.5, n=1.6), 0.5 * rate**1.6),
    "Carreau": (pm.Carreau(nu_0=1, time=3, n=0.3, nu_inf=0.05), rate * (0.05 + 0.95 * (1 + 9 * rate**2) ** -0.35)),
    "Bingham": (pm.Bingham(nu=0.3, yield_stress=0.4), 0.3 * rate + 0.4 * (rate > 0)),
    "our own": (pm.Fluid(lambda rate, a: a * cosh(rate), a=0.2), 0.2 * np.sinh(rate)),
}

mesh = PeriodicRectangleMesh(3, 40, 1, 2, direction="x", quadrilateral=True)
V, y = VectorFunctionSpace(mesh, "Q", 2), np.linspace(0, 1, 2001)
table = pm.Table(["", "top speed", "profile off by", "Newton iterations"])
figure, ax = plt.subplots(layout="constrained")
for name, (fluid, stress) in fluids.items():
    u = Function(V)
    solver = pm.SteadySolver(pm.FlowProblem(u, fluid, DirichletBC(V, 0, "on_boundary"), body_force=(1, 0)))
    solver.solve()
    # Under a unit force the shear stress is 1 − y.
    exact = cumulative_trapezoid(np.interp(1 - y, stress, rate), y, initial=0)
    profile = pm.probe(u, np.column_stack([0.5 + 0 * y, y]))[:, 0]
    table.add(name, profile.max(), abs(profile - exact).max() / exact.max(), solver.statistics.newton_iterations)
    ax.plot(y, profile / exact.max(), label=name)
    ax.plot(y[::200], exact[::200] / exact.max(), "k.")
table.print()
ax.set(xlabel="distance from the wall", ylabel="u over its exact maximum", title="Dots are exact")
ax.legend()
pm.save_figure(figure, "results/fluids.png")
