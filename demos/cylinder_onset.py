"""The onset of vortex shedding

At which Reynolds number does the wake of a cylinder become unstable, and what does that mode look like?

`pm.find_onset` varies the viscosity until the leading eigenvalue of the steady flow crosses the imaginary axis. The
script then draws the neutral mode, and the region in which a small obstacle would change its eigenvalue most. It needs
SLEPc. The domain is that of StabFem (Fabre et al. 2018).
"""

import matplotlib.pyplot as plt
from firedrake import *

import pmpg_ufl as pm

mesh = pm.polygon_mesh(
    [(-40, -40), (80, -40), (80, 40), (-40, 40)],
    ["open", "open", "open", "inlet"],
    size=lambda x, y: 0.15 + 0.25 * abs(y) + (0.04 * x if x > 0 else -0.2 * x),
    holes={"cylinder": pm.Circle((0, 0), 0.5)},
    degree=3,
)
V, nu = pm.velocity_space(mesh, 3), Constant(1 / 50)
bcs = [DirichletBC(V, (1, 0), pm.boundary(mesh, "inlet")), DirichletBC(V, 0, pm.boundary(mesh, "cylinder"))]
solver = pm.SteadySolver(pm.FlowProblem(Function(V), nu, bcs, stress="symmetric"))

onset = pm.find_onset(solver, nu, near=0.7j)
PETSc.Sys.Print(
    f"The wake turns unstable at Re = {1 / onset.value:.2f}, at an angular frequency of {onset.frequency:.4f}."
)

figure, axes = plt.subplot_mosaic("AA;BC", figsize=(10, 6), layout="constrained")
pm.plot_mode(onset.mode, 1, axes["A"], "cross-stream velocity").set(xlim=(-3, 40), ylim=(-5, 5), title="The mode")
pm.plot_field(onset.spectrum.sensitivity(), axes["B"], cmap="Oranges")
axes["B"].set(xlim=(-1.5, 6), ylim=(-2, 2), title="Where a small force moves its eigenvalue most")
pm.plot_spectrum(onset.spectrum, axes["C"])
pm.save_figure(figure, "results/cylinder_onset.png")
