"""The lid-driven cube

How does the cavity flow change when the box has side walls?

The script solves the steady flow in a cube at Reynolds numbers of 100 and 400. The flow is symmetric about the middle
plane, so half of the cube is meshed, and `pm.Slip` is the condition on that plane.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

mesh = BoxMesh(10, 10, 4, 1, 1, 0.5, hexahedral=True)
# Move the nodes towards the walls.
mesh.coordinates.dat.data[:] -= 0.09 * np.sin(2 * pi * mesh.coordinates.dat.data)
V = pm.velocity_space(mesh)
u, nu = Function(V), Constant(1.0)
bcs = [pm.Slip(6), DirichletBC(V, (1, 0, 0), 4), DirichletBC(V, 0, (1, 2, 3, 5))]
solver = pm.SteadySolver(pm.FlowProblem(u, nu, bcs))

heights, profiles = np.linspace(0, 1, 201), {}
for reynolds in (100, 400):
    nu.assign(1 / reynolds)
    solver.solve()
    profiles[reynolds] = pm.probe(u, [(0.5, y, 0.5) for y in heights])[:, 0]
pm.Table(["Re", "lowest u on the centreline"], [(key, profile.min()) for key, profile in profiles.items()]).print()

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
pm.plot_field(u, left, "speed", plane="z=0.499", vmax=0.6).set_title("The plane of symmetry at Re = 400")
for reynolds, profile in profiles.items():
    right.plot(profile, heights, label=f"Re = {reynolds}")
right.set(xlabel="u", ylabel="y", title="The vertical centreline")
right.legend()
pm.save_figure(figure, "results/cube.png")
