"""One time step, and one steady solve, done without pmpg_ufl's solvers."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from scipy.sparse.linalg import splu


def _mixed(problem: Any) -> tuple[fd.Function, list[fd.DirichletBC]]:
    W = problem.space * fd.FunctionSpace(problem.mesh, "Q", 1)
    state = fd.Function(W)
    state.sub(0).assign(problem.u)
    return state, [fd.DirichletBC(W.sub(0), bc.function_arg, bc.sub_domain) for bc in problem.bcs]


def taylor_hood_step(problem: Any, dt: float) -> Callable[[], None]:
    """Explicit convection, with the assembler and the MUMPS Cholesky factor kept."""
    state, bcs = _mixed(problem)
    W, old = state.function_space(), fd.split(state)[0]
    (u, p), (v, q), dx = fd.TrialFunctions(W), fd.TestFunctions(W), fd.dx(degree=5)
    stokes = (problem.nu * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * dx
    matrix = fd.assemble(fd.inner(u, v) / fd.Constant(dt) * dx + stokes, bcs=bcs, mat_type="aij").petscmat
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = PETSc.KSP().create(W.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    assembler = get_assembler(fd.inner(fd.dot(fd.grad(old), old), v) * dx + fd.action(stokes, state), bcs=bcs)
    residual, change = assembler.allocate(), matrix.createVecRight()

    def step() -> None:
        with assembler.assemble(tensor=residual).dat.vec_ro as b:
            ksp.solve(b, change)
        with state.dat.vec as x:
            x.axpy(-1, change)
        if not np.isfinite(change.norm()):
            raise RuntimeError("The Taylor–Hood step failed.")

    step()
    return step


def superlu_step(problem: Any, dt: float) -> Callable[[], None]:
    """The paper's step: point rows and boundary rows in one KKT matrix, with its SuperLU factor kept."""
    V, old = problem.space, problem.u.copy(deepcopy=True)
    u, v, dx, size = fd.TrialFunction(V), fd.TestFunction(V), fd.dx(degree=5), fd.Constant(dt)
    q = fd.TestFunction(fd.FunctionSpace(problem.mesh, "DQ", 1, variant="spectral"))
    forms = (
        (fd.inner(u, v) + problem.nu * size * fd.inner(fd.grad(u), fd.grad(v))) * dx,
        q * fd.div(u) * fd.dx(degree=3),
    )
    A, C = (scipy.sparse.csr_array(fd.assemble(form).petscmat.getValuesCSR()[::-1]) for form in forms)
    A.eliminate_zeros()
    held = (2 * np.unique(np.concatenate([bc.nodes for bc in problem.bcs]))[:, None] + [0, 1]).ravel()
    data = np.r_[np.zeros(C.shape[0]), old.dat.data_ro.ravel()[held]]
    C = scipy.sparse.vstack([C, scipy.sparse.eye_array(V.dim(), format="csr")[held]])
    factor = splu(scipy.sparse.block_array([[A, C.T], [C, None]], format="csc"))
    assembler = get_assembler(fd.inner(old - size * fd.dot(fd.grad(old), old), v) * dx)
    load = assembler.allocate()

    def step() -> None:
        right = np.r_[assembler.assemble(tensor=load).dat.data_ro.ravel(), data]
        old.dat.data[:] = factor.solve(right)[: V.dim()].reshape(-1, 2)

    step()
    return step


def taylor_hood_newton(problem: Any, viscosities: list[float]) -> fd.Function:
    """Newton with MUMPS, through these viscosities; all but the last are solved loosely."""
    state, bcs = _mixed(problem)
    (u, p), (v, q), nu = fd.split(state), fd.TestFunctions(state.function_space()), fd.Constant(1.0)
    F = fd.inner(fd.dot(fd.grad(u), u), v) + nu * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F * fd.dx(degree=5), state, bcs))
    for value in viscosities:
        nu.assign(value)
        solver.snes.setTolerances(rtol=1e-8 if value == viscosities[-1] else 1e-2)
        solver.solve()
    return state.sub(0)
