"""DFG 2D-3 in plain Firedrake: `dfg3_kept_factor.py DEGREE NEAR FAR STEPS`. Prints one line of JSON.

Taylor–Hood on curved triangles, with BDF3, extrapolated convection and one Cholesky factor. It calls its assembler and
its solver directly. Forces come from the momentum residual.
"""

import json
import sys

import firedrake as fd
import numpy as np
from dfg import END, errors, inflow, triangles
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

import pmpg_ufl as pm

degree, steps = int(sys.argv[1]), int(sys.argv[4])
mesh, dt = triangles(degree, *map(float, sys.argv[2:4])), END / steps
V, Q = fd.VectorFunctionSpace(mesh, "CG", degree), fd.FunctionSpace(mesh, "CG", degree - 1)
W, dx, size = V * Q, fd.dx(degree=2 * degree + 1), V.dim()
(u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
stokes = 1e-3 * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
whole = fd.assemble((fd.Constant(11 / 6 / dt) * fd.inner(u, v) + stokes) * dx, mat_type="aij").petscmat


def spread(value: object, name: str) -> PETSc.Vec:
    """A vector of all unknowns, with this velocity on one boundary."""
    fd.DirichletBC(V, value, pm.boundary(mesh, name)).apply(field := fd.Function(V))
    (vector := whole.createVecRight()).array[:size] = field.dat.data_ro.ravel()
    return vector


profile, directions = spread(inflow(mesh), "inlet"), [spread(unit, "cylinder") for unit in ((1, 0), (0, 1))]
lifted, reactions = whole * profile, [whole * direction for direction in directions]
nodes = fd.DirichletBC(V, 0, pm.boundary(mesh, ["inlet", "wall", "cylinder"])).nodes
held = (2 * nodes[:, None] + [0, 1]).ravel().astype(PETSc.IntType)
whole.zeroRowsColumns(held)
whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
factor = PETSc.PC().create()
factor.setOperators(whole)
factor.setType("cholesky")
factor.setFactorSolverType("mumps")

history, wind, w = fd.Function(V), fd.Function(V), fd.TestFunction(V)
assembler = get_assembler(fd.inner(history - fd.dot(fd.grad(wind), wind), w) * dx)
load, (new, right), past = assembler.allocate(), whole.createVecs(), np.zeros((3, *wind.dat.shape))
forces = np.zeros((steps, 2))
for n in range(steps):
    history.dat.data_wo[:] = np.tensordot([3 / dt, -1.5 / dt, 1 / 3 / dt], past, 1)
    wind.dat.data_wo[:] = np.tensordot([3, -3, 1], past, 1)
    right.array[:size], right.array[size:] = assembler.assemble(tensor=load).dat.data_ro.ravel(), 0
    forces[n] = [right.dot(direction) for direction in directions]
    right.axpy(-(strength := np.sin(np.pi * (n + 1) * dt / 8)), lifted)
    right.array[held] = strength * profile.array_r[held]
    factor.apply(right, new)
    forces[n] -= [new.dot(reaction) for reaction in reactions]
    if not abs(forces[n, 0]) < 5:
        sys.exit(f"unstable at t = {(n + 1) * dt:.3f}: take more steps")
    past[1:], past[0] = past[:-1].copy(), new.array_r[:size].reshape(-1, 2)
front, back = pm.probe(fd.Function(Q, val=new.array_r[size:]), [(0.15, 0.2), (0.25, 0.2)])
print(json.dumps({"unknowns": W.dim(), "steps": steps} | errors(*20 * forces.max(axis=0), front - back)))
