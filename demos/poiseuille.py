"""Channel flow

Does a flow that starts from rest settle to the exact parabolic profile?

Fluid enters a channel with a parabolic profile and leaves through a free outlet. The exact solution is a quadratic, so
quadratic elements can represent it, and the error falls to round-off on any grid. The script takes the paper's own
first-order time steps until nothing changes, and reads the drag on the wall from the Lagrange multipliers. This is the
test of section 3.1 of the paper.
"""

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm


def channel(n: int) -> tuple:
    """Return the problem with n cells across the channel, and its exact velocity."""
    # Firedrake numbers the sides of a rectangle: 1 is the left, 2 the right, 3 the floor and 4 the roof.
    mesh = RectangleMesh(5 * n, n, 5, 1, quadrilateral=True)
    V = pm.velocity_space(mesh)
    x, y = SpatialCoordinate(mesh)
    parabola = as_vector([6 * y * (1 - y), 0])
    bcs = [DirichletBC(V, parabola, 1), DirichletBC(V, 0, (3, 4))]
    return pm.FlowProblem(Function(V), nu=0.1, bcs=bcs), parabola


table = pm.Table(["cells across", "steps", "L2 error", "drag on the floor"])
figure, axes = plt.subplot_mosaic("AA;BC", figsize=(9, 5.2), height_ratios=(2, 3), layout="constrained")
for n in (4, 8, 16):
    problem, parabola = channel(n)
    stepper = pm.TimeStepper(problem, order=1)
    changes = stepper.run_to_steady(1e-12)
    table.add(n, len(changes), errornorm(parabola, problem.u), stepper.force(3)[0])
    axes["C"].semilogy(changes, label=f"{5 * n} × {n} cells")
table.print()

pm.plot_field(problem.u, axes["A"], "speed")
pm.plot_profile(problem.u, (4.5, 0), (4.5, 1), 0, axes["B"], label="computed")
axes["B"].set(xlabel="y", ylabel="u", title="The profile at x = 4.5")
axes["C"].set(xlabel="step", ylabel="relative rate of change", title="The approach to the steady state")
axes["C"].legend()
pm.save_figure(figure, "results/poiseuille.png")
