"""A cylinder in an open stream

What is the drag of a cylinder before and after its wake begins to shed vortices?

The flow is steady at Reynolds numbers of 20 and 40, and periodic at 100. The domain is that of section 4.3 of the
paper. The cylinder blocks 3% of its width, which raises the drag a little above the published values for an unbounded
stream. With `--full` the mesh has the paper's 26,000 cells.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="the paper's 26,000 cells")
full = parser.parse_args().full


def size(x: float, y: float) -> float:
    distance = np.hypot(x, y) - 0.5
    if full:
        return min(0.075 + 0.0172 * distance, 0.3)
    from_wake = np.hypot(min(x, 0), max(abs(y) - 1.5, 0))
    return min(0.12 + 0.16 * distance, 0.3 + 0.03 * distance + 0.3 * from_wake)


mesh = pm.polygon_mesh(
    [(-15, -15), (25, -15), (25, 15), (-15, 15)],
    ["far", "outlet", "far", "far"],
    size,
    holes={"cylinder": pm.Circle((0, 0), 0.5)},
)
V = pm.velocity_space(mesh)
u, nu, t = Function(V), Constant(1.0), Constant(0.0)
x, y = SpatialCoordinate(mesh)
# A brief turn of the cylinder starts the shedding.
spin = conditional(t < 4, 1.5 * sin(pi * t / 4) ** 2, 0)
bcs = [
    DirichletBC(V, (1, 0), pm.boundary(mesh, "far")),
    DirichletBC(V, spin * as_vector([-y, x]), pm.boundary(mesh, "cylinder")),
]
problem = pm.FlowProblem(u, nu, bcs, t=t)

table, vorticities = pm.Table(["", "PMPG", "Taylor-Hood"]), {}
for reynolds in (20, 40):
    nu.assign(1 / reynolds)
    both = pm.compare(problem, forces="cylinder")
    table.add(f"drag at Re = {reynolds}", *(2 * both["force on cylinder", method][0] for method in both.velocities))
    u.assign(both.velocities["PMPG"])
vorticities[40] = pm.vorticity(u)

# Taylor–Hood continues the developed wake for three more cycles.
nu.assign(1 / 100)
forces = {}
for method, constraint, t_end in (("PMPG", pm.GaussPoints(), 70), ("Taylor-Hood", pm.TaylorHood(), 90)):
    history = pm.History(forces="cylinder")
    pm.TimeStepper(problem.with_constraint(constraint), order=3, substep=True).run(t_end, callback=history)
    forces[method] = pm.force_coefficients(history, "cylinder", speed=1, length=1, after=t_end - 19)
    vorticities.setdefault(100, pm.vorticity(u))
table.add("mean drag at Re = 100", *(force.mean_drag for force in forces.values()))
table.add("Strouhal number", *(force.strouhal for force in forces.values()))
table.add("amplitude of the lift", *(force.lift_amplitude for force in forces.values()))
table.print()

figure, axes = plt.subplots(2, 2, figsize=(12, 5.6), layout="constrained")
for reynolds, ax in zip((100, 40), axes[:, 0], strict=True):
    pm.plot_field(vorticities[reynolds], ax, "vorticity", cmap="RdBu_r", vmin=-2, vmax=2)
    ax.set(title=f"Re = {reynolds}", xlim=(-2, 16), ylim=(-3, 3))
for method, force in forces.items():
    axes[0, 1].plot(force.t, force.drag, label=method)
    axes[1, 1].plot(force.t, force.lift)
axes[0, 1].set(ylabel="drag coefficient", ylim=(1.1, 1.5))
axes[1, 1].set(xlabel="t", ylabel="lift coefficient", ylim=(-0.6, 0.6))
axes[0, 1].legend()
pm.save_figure(figure, "results/open_cylinder.png")
