"""An inflow from five probes

Can the profile at an inlet be recovered from a few velocities that were measured downstream?

The script makes its own measurements from a known profile. It then writes the unknown profile as a sum of four sine
waves, and minimises the misfit at the probes. `firedrake.adjoint` differentiates through the steady solve to give the
gradient.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, minimize, pause_annotation

import pmpg_ufl as pm

mesh = RectangleMesh(16, 10, 2, 1, quadrilateral=True)
V, R = pm.velocity_space(mesh), FunctionSpace(mesh, "R", 0)
u, y = Function(V), SpatialCoordinate(mesh)[1]
sensors = [(0.4, 0.15), (0.4, 0.5), (0.4, 0.85), (0.8, 0.3), (0.8, 0.7)]


def flow(profile: object) -> np.ndarray:
    """Solve the flow with this profile at the inlet, and return the velocities at the sensors."""
    bcs = [DirichletBC(V, as_vector([profile, 0]), 1), DirichletBC(V, 0, (3, 4))]
    pm.SteadySolver(pm.FlowProblem(u, 0.01, bcs)).solve()
    return pm.probe(u, sensors)


# The true profile is not a sum of the four waves that are sought.
truth = 6 * y * (1 - y) * (1 + 0.6 * sin(5 * y))
measured = flow(truth)

continue_annotation()
amplitudes = [Function(R, val=value) for value in (1.0, 0.0, 0.0, 0.0)]
guess = sum(a * sin((k + 1) * pi * y) for k, a in enumerate(amplitudes))
misfit = ((flow(guess) - measured) ** 2).sum()
pause_annotation()

scalars, heights = FunctionSpace(mesh, "Q", 2), np.linspace(0, 1, 101)
inlet = np.column_stack([0 * heights, heights])
profiles = {
    name: pm.probe(Function(scalars).interpolate(part), inlet)
    for name, part in (("true", truth), ("first guess", guess))
}
best = minimize(ReducedFunctional(misfit, [Control(a) for a in amplitudes]), tol=1e-9)
for a, value in zip(amplitudes, best, strict=True):
    a.assign(value)
profiles["recovered"] = pm.probe(Function(scalars).interpolate(guess), inlet)

PETSc.Sys.Print("The amplitudes of the four waves are", np.round([float(a) for a in amplitudes], 4))

figure, ax = plt.subplots(layout="constrained")
for (name, values), style in zip(profiles.items(), ("k", ":", "--"), strict=True):
    ax.plot(values, heights, style, label=name)
ax.set(xlabel="u at the inlet", ylabel="y")
ax.legend()
pm.save_figure(figure, "results/inflow.png")
