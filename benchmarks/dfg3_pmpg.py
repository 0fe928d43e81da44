"""DFG 2D-3 with pmpg_ufl: `dfg3_pmpg.py DEGREE [NEAR FAR]`. Prints one line of JSON.

With two cell sizes it runs on triangles.
"""

import json
import sys

import firedrake as fd
from dfg import END, channel, errors, inflow, triangles

import pmpg_ufl as pm

degree, sizes = int(sys.argv[1]), list(map(float, sys.argv[2:4]))
mesh = triangles(degree, *sizes) if sizes else channel(degree)
V = pm.velocity_space(mesh, degree)
u, t = fd.Function(V), fd.Constant(0.0)
bcs = [
    fd.DirichletBC(V, fd.sin(fd.pi * t / 8) * inflow(mesh), pm.boundary(mesh, "inlet")),
    fd.DirichletBC(V, 0, pm.boundary(mesh, ["wall", "cylinder"])),
]
solver = pm.TimeStepper(pm.FlowProblem(u, 1e-3, bcs, t=t))
history = pm.History(forces="cylinder", steps=2)
solver.run(END, history)
forces = 20 * history["cylinder"].max(axis=0)
front, back = pm.probe(solver.pressure(), [(0.15, 0.2), (0.25, 0.2)])
figures = {"unknowns": solver.unknowns, "steps": solver.statistics.steps}
print(json.dumps(figures | errors(*forces, front - back)))
