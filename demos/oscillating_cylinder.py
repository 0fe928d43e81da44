"""An oscillating cylinder

What force does still fluid exert on a cylinder that is shaken to and fro?

The Reynolds number is 100 and the Keulegan–Carpenter number is 5, as in Dütsch et al. (1998). `pm.Moving` prescribes
the motion, and the mesh follows it. The flow is symmetric, so only its upper half is meshed. The force is summarised by
the drag and inertia coefficients of Morison's equation. With `--full` the mesh is finer and the run is longer.
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="a finer mesh and a longer run")
full = parser.parse_args().full

size, periods, steps = (0.06, 6, 600) if full else (0.1, 4, 300)


def half_plane(gmsh: Any) -> None:
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(-25, 0, 0, 50, 25))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
    occ.synchronize()
    boxes = (-0.6, -0.1, -1, 0.6, 0.6, 1), (-26, -0.1, -1, 26, 0.1, 1)
    cylinder, axis = ([tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim=1)] for box in boxes)
    far = [tag for _, tag in gmsh.model.getEntities(1) if tag not in cylinder + axis]
    for tag, (name, curves) in enumerate({"cylinder": cylinder, "axis": axis, "far": far}.items(), 1):
        gmsh.model.addPhysicalGroup(1, curves, tag, name)


mesh = pm.generate_mesh(half_plane, lambda x, y: size * (1 + 2.5 * (np.hypot(x, y) - 0.5)), degree=2)
V = pm.velocity_space(mesh)
u, t, omega = Function(V), Constant(0.0), 2 * pi / 5
x, y = SpatialCoordinate(mesh)
# The mesh follows the cylinder, less and less so towards the far walls.
fade = cos(pi / 2 * max_value(0, (abs(x) - 2) / 23)) ** 2 * cos(pi * y / 50) ** 2
swing = as_vector([-sin(omega * t) / omega, 0])
bcs = [
    pm.Moving(fade * swing, "axis", no_slip=False),
    DirichletBC(V.sub(1), 0, pm.boundary(mesh, "axis")),
    pm.Moving(swing, "cylinder"),
    DirichletBC(V, 0, pm.boundary(mesh, "far")),
]
history = pm.History(forces="cylinder")
pm.TimeStepper(pm.FlowProblem(u, 0.01, bcs, t=t), dt=5 / steps, order=3).run(5 * periods, history)

# Morison's coefficients, as Fourier averages over the last period.
time, force = history.t[-steps:], 2 * history["cylinder_x"][-steps:]
speed, acceleration = -np.cos(omega * time), omega * np.sin(omega * time)
drag = -2 * (force @ speed) / (abs(speed) ** 3).sum()
inertia = -4 / pi * (force @ acceleration) / (acceleration @ acceleration)
PETSc.Sys.Print(f"Morison's drag coefficient is {drag:.3f}, and the inertia coefficient is {inertia:.3f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
pm.plot_field(pm.vorticity(u), left, "vorticity", cmap="RdBu_r", vmin=-5, vmax=5).set(xlim=(-3, 3), ylim=(0, 2.5))
right.plot(time, force, label="computed")
right.set(xlabel="t", ylabel="force along x")
pm.save_figure(figure, "results/oscillating_cylinder.png")
