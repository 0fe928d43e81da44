"""DFG 2D-3 in plain Firedrake: `dfg3_firedrake.py DEGREE STEPS`. Prints one line of JSON.

Taylor–Hood with linearised Crank–Nicolson, factored at every step. Forces come from the momentum residual.
"""

import json
import sys

import firedrake as fd
import numpy as np
from dfg import END, channel, errors, inflow

import pmpg_ufl as pm

degree, steps = map(int, sys.argv[1:3])
mesh, dt = channel(degree), END / steps
W = fd.VectorFunctionSpace(mesh, "Q", degree) * fd.FunctionSpace(mesh, "Q", degree - 1)
new, old, older, t, step = fd.Function(W), fd.Function(W), fd.Function(W), fd.Constant(0.0), fd.Constant(dt)
(u, p), (v, q), before = fd.TrialFunctions(W), fd.TestFunctions(W), fd.split(old)[0]
middle, carrier = (u + before) / 2, 1.5 * before - 0.5 * fd.split(older)[0]
F = fd.inner((u - before) / step + fd.dot(fd.grad(middle), carrier), v) - p * fd.div(v) - q * fd.div(u)
F = (F + 1e-3 * fd.inner(fd.grad(middle), fd.grad(v))) * fd.dx(degree=2 * degree + 1)
bcs = [
    fd.DirichletBC(W.sub(0), fd.sin(fd.pi * t / 8) * inflow(mesh), pm.boundary(mesh, "inlet")),
    fd.DirichletBC(W.sub(0), 0, pm.boundary(mesh, ["wall", "cylinder"])),
]
solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), new, bcs))
residual = fd.action(fd.lhs(F), new) - fd.rhs(F)
on_cylinder = W.sub(0).boundary_nodes(pm.boundary(mesh, "cylinder"))

forces = np.zeros((steps, 2))
for n in range(steps):
    t.assign((n + 1) * dt)
    older.assign(old)
    old.assign(new)
    solver.solve()
    # Both peaks lie in this span.
    if 3.8 < float(t) < 6:
        forces[n] = -20 * fd.assemble(residual).sub(0).dat.data_ro[on_cylinder].sum(axis=0)
# The pressure belongs to the middle of a step.
front, back = pm.probe(
    fd.Function(W.sub(1).collapse()).interpolate(1.5 * new[2] - 0.5 * old[2]), [(0.15, 0.2), (0.25, 0.2)]
)
print(json.dumps({"unknowns": W.dim(), "steps": steps} | errors(*forces.max(axis=0), front - back)))
