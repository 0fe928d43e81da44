"""Rayleigh–Bénard convection

When does a layer that is heated from below begin to turn over, and how much heat do its rolls then carry?

The script first runs a small disturbance at two Rayleigh numbers. It dies out at one and grows at the other, and the
onset lies where the growth rate passes through zero. The script then runs three stronger flows of air until their rolls
are steady. `pm.find_onset` would find the onset without time steps.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

wavenumber, prandtl, rayleigh = 3.117, 0.71, Constant(1.0)
mesh = PeriodicRectangleMesh(24, 12, 2 * pi / wavenumber, 1, direction="x", quadrilateral=True)
V, Q, (x, y) = pm.velocity_space(mesh), FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
u, T = Function(V), Function(Q)
heat = pm.Scalar(T, diffusivity=1.0, bcs=DirichletBC(Q, 1 - y, "on_boundary"))
buoyancy = as_vector([0, rayleigh * prandtl * T])
problem = pm.FlowProblem(u, prandtl, DirichletBC(V, 0, "on_boundary"), buoyancy, scalars=[heat])
figure, axes = plt.subplot_mosaic("AC;BC", figsize=(11, 5), layout="constrained")


def disturb(value: float, height: float) -> pm.TimeStepper:
    """Start a new run from the profile of pure conduction, with a bend of this height."""
    rayleigh.assign(value)
    problem.t.assign(0)
    u.assign(0)
    T.interpolate(1 - y + height * cos(wavenumber * x) * sin(pi * y))
    return pm.TimeStepper(problem)


# The disturbance dies out just below the onset, and grows just above it.
values, rates = (1680, 1740), []
for value in values:
    history = pm.History(values={"speed": lambda _: norm(u)})
    disturb(value, 1e-5).run(2.0, history)
    late = history.t > 1
    rates.append(np.polyfit(history.t[late], np.log(history["speed"][late]), 1)[0])
    axes["C"].semilogy(history.t, history["speed"], label=f"Ra = {value}")
axes["C"].set(xlabel="t", ylabel="L2 norm of u")
axes["C"].legend()
onset = np.interp(0, rates, values)

table = pm.Table(["Ra", "Nusselt number"])
for value in (2500, 5000, 10000):
    stepper = disturb(value, 0.05)
    stepper.run_to_steady(1e-5)
    table.add(value, stepper.flux(heat, 4) * wavenumber / (2 * pi))
table.print(f"The onset is at Ra = {onset:.1f}")

pm.plot_field(T, axes["A"], "temperature", cmap="coolwarm").set_title("Ra = 10,000")
pm.plot_streamlines(u, axes["B"], lines=12)
pm.save_figure(figure, "results/rayleigh_benard.png")
