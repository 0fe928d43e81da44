"""When does a layer that is heated from below begin to turn over, and how much heat do its rolls then carry?

The onset between rigid plates is at Ra = 1707.76 (Chandrasekhar 1961). The Nusselt numbers of rolls in air are those
of Clever and Busse (1974), J. Fluid Mech. 65, 625.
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
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 3), layout="constrained", width_ratios=(2, 3, 3))


def disturb(value: float, height: float) -> pm.TimeStepper:
    """A new run from a small bend in the profile of pure conduction."""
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
    left.semilogy(history.t, history["speed"], label=f"Ra = {value}")
left.set(xlabel="t", ylabel="L2 norm of u")
left.legend()
onset = np.interp(0, rates, values)

table = pm.Table(["Ra", "Nusselt number", "published"])
for value, published in (2500, 1.475), (5000, 2.116), (10000, 2.661):
    stepper = disturb(value, 0.05)
    stepper.run_to_steady(1e-5)
    table.add(value, stepper.flux(heat, 4) * wavenumber / (2 * pi), published)
table.print(f"The onset is at Ra = {onset:.1f}")

pm.plot_field(T, middle, "temperature", cmap="coolwarm").set_title("Ra = 10,000")
pm.plot_streamlines(u, right, lines=12)
pm.save_figure(figure, "results/rayleigh_benard.png")
