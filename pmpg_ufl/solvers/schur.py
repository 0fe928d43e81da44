"""Preconditioners for the Schur complement C A⁻¹ Cᵀ, built on L = C M_L⁻¹ Cᵀ."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse import csgraph

from .algebra import local_matrix, own_block, submatrix_rows, vector
from .kkt import KKTSystem
from .moments import Moments
from .preconditioners import Preconditioner


class LumpedMass(Preconditioner):
    """For a time step: σ L⁻¹ + ν W⁻¹ (Cahouet and Chabard), with W the rows' weights.

    Plain multigrid fails on L, which has two families of slow modes. So L⁻¹ is a sum: each cell's own block, and
    multigrid on continuous Q1 for the smooth pressures. Multigrid on the mixed moments adds the chequered ones.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        L = pc.getOperators()[1]
        kkt: KKTSystem = L.getAttr("system")()
        problem, rows = kkt.problem, kkt.rows
        self._corrections: list[tuple[PETSc.Mat, Callable, float, PETSc.Vec, PETSc.Vec]] = []
        inertia = kkt.sigma * kkt.node_mass / kkt.stiffness
        nu = fd.assemble(problem.constraint.integral(problem.space, fd.TestFunction(rows.space), problem.nu))
        viscous = nu.dat.data_ro.ravel() / rows.weights**2 * kkt.row_size**2 / kkt.stiffness
        local = scipy.sparse.diags_array(viscous)
        if rows.moments is None:
            self._correct(pc, "lumped_", local_matrix(kkt.comm, scipy.sparse.eye_array(len(viscous))), L, inertia)
        else:
            local = local + 0.8 * inertia * _inverse_cell_blocks(L, rows.moments)
            linear = fd.TrialFunction(fd.FunctionSpace(problem.mesh, "Q", 1))
            smooth = fd.assemble(fd.interpolate(linear, rows.space), mat_type="aij").petscmat
            self._correct(pc, "lumped_", smooth.transpose(PETSc.Mat()), L.ptap(smooth), inertia)
            self._correct(pc, "mixed_", *_mixed_problem(kkt, rows.moments), 1.0)
        self._local = local_matrix(kkt.comm, -local)

    def _correct(self, pc: PETSc.PC, prefix: str, restriction: PETSc.Mat, matrix: PETSc.Mat, weight: float) -> None:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.inner.pop(prefix, None)
        self._corrections.append((restriction, self.inverse(pc, prefix, matrix), weight, *matrix.createVecs()))

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._local.mult(r, x)
        for restriction, solve, weight, coarse, correction in self._corrections:
            restriction.mult(r, coarse)
            solve(coarse, correction)
            correction.scale(-weight)
            restriction.multTransposeAdd(correction, x, x)


def _inverse_cell_blocks(L: PETSc.Mat, moments: Moments) -> scipy.sparse.csr_array:
    i, j = np.broadcast_arrays(moments.cells[:, :, None], moments.cells[:, None, :])
    blocks = own_block(L)[i.ravel(), j.ravel()].reshape(i.shape)
    return moments.in_cells(np.linalg.inv(blocks), np.arange(len(blocks)))


def _mixed_problem(kkt: KKTSystem, moments: Moments) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The restriction Z to the mixed moments, signed so that their slow modes are smooth, and Z C D⁻¹ Cᵀ Zᵀ."""
    enforced = np.flatnonzero(np.repeat(kkt.rows.reasons == 0, moments.mixed.sum()))
    restriction = submatrix_rows(local_matrix(kkt.comm, moments.of_every_cell(moments.mixed)), enforced)
    rows = restriction.matMult(kkt.C)
    rows.diagonalScale(R=vector(kkt.comm, kkt.A.getDiagonal().array_r ** -0.5))
    matrix = rows.matMult(rows.transpose(PETSc.Mat()))
    signs = _signs(own_block(matrix))
    if kkt.comm.size > 1:
        ranks = matrix.ptap(local_matrix(kkt.comm, scipy.sparse.csr_array(signs[:, None])))
        _, columns, values = ranks.getValuesCSR()
        coupling = kkt.comm.allgather(np.bincount(columns, values, kkt.comm.size))
        signs *= _signs(scipy.sparse.csr_array(np.array(coupling)))[kkt.comm.rank]
    flip = vector(kkt.comm, signs)
    matrix.diagonalScale(flip, flip)
    restriction.diagonalScale(L=flip)
    return restriction, matrix


def _signs(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """±1 for each row, such that the couplings along a tree of the strongest ones become negative."""
    size = matrix.shape[0]
    if not size:
        return np.ones(0)
    tree = csgraph.minimum_spanning_tree(-abs(scipy.sparse.triu(matrix, 1))).tocoo()
    i, j = tree.row, tree.col
    flip = size * (matrix[i, j] > 0) if len(i) else i
    # Two copies of the graph, one for each sign, in which a flip crosses over.
    links = np.ones(2 * len(i)), (np.r_[i, i + size], np.r_[j + flip, j + size - flip])
    labels = csgraph.connected_components(scipy.sparse.csr_array(links, shape=(2 * size,) * 2), directed=False)[1]
    return np.where(labels[:size] < labels[size:], 1.0, -1.0)


class Commutator(Preconditioner):
    """For a steady Jacobian A: L⁻¹ (C M_L⁻¹ A M_L⁻¹ Cᵀ) L⁻¹, Elman's least-squares commutator."""

    def setUp(self, pc: PETSc.PC) -> None:
        L = pc.getOperators()[1]
        kkt: KKTSystem = L.getAttr("system")()
        if not self.inner:
            self._solve = self.inverse(pc, "lumped_", L)
        self._blocks = kkt.A, kkt.C, kkt.Ct, kkt.inverse_mass
        self._work = *kkt.A.createVecs(), L.createVecLeft()

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        (A, C, Ct, inverse_mass), (u, v, q) = self._blocks, self._work
        self._solve(r, x)
        Ct.mult(x, u)
        u.pointwiseMult(u, inverse_mass)
        A.mult(u, v)
        v.pointwiseMult(v, inverse_mass)
        C.mult(v, q)
        self._solve(q, x)
        x.scale(-1.0)
