"""What Firedrake and FEniCS users run on large flows: incremental pressure correction on Q2/Q1, with kept matrices.

It is BDF3 with extrapolated convection, which costs no more than BDF2. One scalar matrix serves all components, and
every solve starts from an extrapolated guess.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc


def _solver(matrix: PETSc.Mat, pc: str, rtol: float) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly" if pc == "cholesky" else "cg")
    ksp.pc.setType(pc)
    ksp.rtol = rtol
    if pc == "cholesky":
        matrix.setValue(0, 0, 1.0, addv=True)
        matrix.assemble()
        ksp.pc.setFactorSolverType("cholmod")
    return ksp


def projection_step(
    u: fd.Function, nu: float, dt: float, past: list[np.ndarray], pressure: Any, rtol: float, poisson: str
) -> Callable[[], None]:
    """A call that advances `u` in a periodic box. `past` holds its values now and at the two steps before."""
    V = u.function_space()
    S, Q = (fd.FunctionSpace(V.mesh(), "Q", degree) for degree in (2, 1))
    a, b, r, q, v = fd.TrialFunction(S), fd.TestFunction(S), fd.TrialFunction(Q), fd.TestFunction(Q), fd.TestFunction(V)
    sigma, viscosity, dx = 11 / 6 / dt, fd.Constant(nu), fd.dx(degree=5)
    guess, rate, p = fd.Function(V), fd.Function(V), fd.Function(Q).interpolate(pressure)
    helmholtz = fd.assemble((fd.Constant(sigma) * a * b + viscosity * fd.dot(fd.grad(a), fd.grad(b))) * dx).petscmat
    laplacian = fd.assemble(fd.dot(fd.grad(r), fd.grad(q)) * fd.dx(degree=3)).petscmat
    if poisson != "cholesky":
        laplacian.setNullSpace(PETSc.NullSpace().create(constant=True, comm=laplacian.comm))
    divergence = fd.assemble(q * fd.div(fd.TrialFunction(V)) * fd.dx(degree=3), mat_type="aij").petscmat
    velocity_solver, pressure_solver = _solver(helmholtz, "jacobi", rtol), _solver(laplacian, poisson, rtol)
    form = fd.dot(rate + fd.grad(guess) * guess, v) + viscosity * fd.inner(fd.grad(guess), fd.grad(v)) - p * fd.div(v)
    assembler = get_assembler(form * dx)
    residual, inverse_mass = assembler.allocate(), 1 / fd.assemble(b * dx).dat.data_ro[:, None]
    (x, y), (w, source), (change, correction) = (matrix.createVecs() for matrix in (helmholtz, divergence, laplacian))

    def step() -> None:
        new = 3 * past[0] - 3 * past[1] + past[2]
        guess.dat.data_wo[:] = new
        rate.dat.data_wo[:] = (11 * new - 18 * past[0] + 9 * past[1] - 2 * past[2]) / (6 * dt)
        imbalance = assembler.assemble(tensor=residual).dat.data_ro
        for axis in range(V.value_size):
            y.array_w[:] = imbalance[:, axis]
            velocity_solver.solve(y, x)
            new[:, axis] -= x.array_r
        w.array_w[:] = new.ravel()
        divergence.mult(w, source)
        source.scale(-sigma)
        pressure_solver.solve(source - laplacian @ change, correction)
        change.axpy(1.0, correction)
        divergence.multTranspose(change, w)
        new += inverse_mass / sigma * w.array_r.reshape(new.shape)
        p.dat.data[:] += change.array_r
        past[:] = [new, *past[:2]]
        u.dat.data_wo[:] = new

    return step
