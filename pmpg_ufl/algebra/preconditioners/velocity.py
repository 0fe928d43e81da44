"""Preconditioners for the velocity block."""

import weakref
from functools import partial
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...elements.reference import hats
from ...elements.shapes import inverse_widths
from ...forms.formulation import Formulation
from ...meshes.geometry import cell_centres, cell_volumes, cell_widths
from ...meshes.metric import in_plane
from ...support.derived import derived
from ...support.parallel import largest
from ...support.sparse import Product, local_matrix, scatter_blocks, vector, without_zeros
from ..kkt import KKTSystem
from ..matrices import velocity_matrix
from ..matrix_free import MatrixFreeKKT
from .base import Preconditioner
from .cellwise import CellwiseInverse
from .patch import ThinPatch


class Diffusion(Preconditioner):
    """For a time step. The cells' own inverses, or an incomplete factor of an assembled A.

    Where viscosity dominates, multigrid joins the first, and replaces the second.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        A = pc.getOperators()[1]
        kkt: KKTSystem = A.getAttr("system")()
        inertia = kkt.sigma * kkt.node_mass / kkt.stiffness / kkt.inverse_mass.array_r
        ratios, patch = kkt.flow.conditions.free.ravel() * kkt.diagonal / inertia, self._patch(kkt)
        if patch is not None:
            ratios[patch.dofs] = 0
        ratio = largest(kkt.comm, ratios)
        if isinstance(kkt, MatrixFreeKKT) and (ratio < 20 or patch is None):
            self._set_up_cellwise(kkt)
            if ratio >= 20:
                self._add_coarse_solve(pc, kkt)
            if ratio >= self._cellwise(kkt.flow, kkt.lumped).rough_from:
                self._iterate(kkt.A)
        else:
            # The coarse spaces outlast a small change of A.
            self._coarsened(self.reference(kkt.comm, kkt.diagonal, 0.1))
            solve = self._solve = self.inverse(pc, "local_" if ratio < 3 else "multigrid_", kkt.assembled().A)
            if A.getType() == "python":
                sizes = vector(kkt.comm, kkt.momentum_sizes)
                self._solve = lambda b, x: solve(b * sizes, x)
        if patch is not None:
            self._follow_by_patch(pc, kkt, patch)

    def _patch(self, kkt: KKTSystem) -> ThinPatch | None:
        return self.thin_patch(weakref.ref(kkt), kkt.rows)

    def _follow_by_patch(self, pc: PETSc.PC, kkt: KKTSystem, patch: ThinPatch) -> None:
        """Remove what the solve leaves in the thin cells."""
        on_patch = patch.velocity_solve(kkt.assembled().A, partial(self.factor, pc, "thin_"))
        first, product, sizes = self._solve, Product(kkt.A), kkt.momentum_sizes

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            first(b, x)
            x.array[patch.dofs] += on_patch(((b.array_r - product(x.array_r)) * sizes)[patch.dofs])

        self._solve = solve

    def _set_up_cellwise(self, kkt: KKTSystem) -> None:
        flow, inverse = kkt.flow, self._cellwise(kkt.flow, kkt.lumped)
        volumes, widths = self._boxes(flow, flow.conditions.shape)
        stiffnesses = (flow.cell_viscosities() * volumes)[:, None] / widths**2
        inverse.set_up(
            kkt.sigma * volumes / kkt.stiffness, stiffnesses / kkt.stiffness, kkt.diagonal, kkt.momentum_sizes
        )
        conditions, dofs = flow.conditions, flow.conditions.dofs

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            inverse(b.array_r, entries := x.array_w)
            entries[dofs] += conditions.constrained_part(b.array_r.take(dofs) - entries.take(dofs))

        self._solve = solve

    def _add_coarse_solve(self, pc: PETSc.PC, kkt: MatrixFreeKKT) -> None:
        """Multigrid on continuous Q1 takes the smooth errors, which viscosity spreads over many cells."""
        conditions, spread = kkt.flow.conditions, self._hats(kkt.flow)
        # A penalty stands for the boundary conditions, whatever directions they hold.
        sizes = (10 * kkt.momentum_sizes)[conditions.dofs][..., None]
        penalty = scatter_blocks(sizes * conditions.projectors, conditions.dofs, conditions.dofs, (kkt.size,) * 2)
        matrix = without_zeros(kkt.operator.coarse())
        matrix.scale(1 / kkt.stiffness)
        penalty.eliminate_zeros()
        matrix.axpy(1.0, local_matrix(kkt.comm, penalty).ptap(spread))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.inner.pop("multigrid_", None)
        on_coarse, in_cells = self.inverse(pc, "multigrid_", matrix), self._solve
        (fine, residual), (coarse, load) = kkt.A.createVecs(), matrix.createVecs()
        # The cells overshoot at their corners, and more so at a high degree.
        weight = min(0.6, 2.5 / kkt.flow.degree)

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            np.multiply(b.array_r, kkt.momentum_sizes, fine.array_w)
            conditions.zero_constrained(fine.array.reshape(kkt.shape))
            spread.multTranspose(fine, load)
            on_coarse(load, coarse)
            spread.mult(coarse, fine)
            conditions.zero_constrained(fine.array.reshape(kkt.shape))
            kkt.A.mult(fine, residual)
            residual.aypx(-1.0, b)
            in_cells(residual, x)
            x.aypx(weight, fine)

        self._solve = solve

    def _iterate(self, A: PETSc.Mat) -> None:
        """The fieldsplit magnifies the error of this solve, so a rough one is improved by a few Krylov iterations."""
        ksp = PETSc.KSP().create(A.comm)
        ksp.setType("fgmres")
        ksp.setOperators(A)
        ksp.setGMRESRestart(12)
        ksp.setTolerances(rtol=0.2, max_it=12)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(SimpleNamespace(apply=lambda _, b, x, solve=self._solve: solve(b, x)))
        self._solve = ksp.solve

    @derived
    def _hats(self, flow: Formulation) -> PETSc.Mat:
        return hats(flow.space, np.arange(flow.space.node_set.size), flow.dim)

    @derived
    def _cellwise(self, flow: Formulation, lumped: bool) -> CellwiseInverse:
        return CellwiseInverse(flow.space, lumped)

    @derived
    def _boxes(self, flow: Formulation, shape: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return cell_volumes(flow.mesh) * flow.metric.weights(cell_centres(flow.mesh)), cell_widths(flow.mesh)

    @derived
    def _coarsened(self, diagonal: np.ndarray) -> None:
        self.inner.clear()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(b, x)


class Transport(Diffusion):
    """For a Jacobian: multigrid on a matrix that it can smooth, with the wind frozen and diffusion along it."""

    def setUp(self, pc: PETSc.PC) -> None:
        A = pc.getOperators()[1]
        kkt: KKTSystem = A.getAttr("system")()
        if not self.inner:
            flow, self._weight, self._sigma = kkt.flow, fd.Constant(0.0), fd.Constant(0.0)
            v, w, wind = (
                fd.TrialFunction(flow.space),
                fd.TestFunction(flow.space),
                self._weight * in_plane(flow.u, flow.mesh),
            )
            # The frequency of convection, and that of diffusion, between neighbouring nodes.
            inverse = inverse_widths(flow.mesh) * flow.degree
            crossing = fd.sqrt(fd.dot(inverse * wind, inverse * wind) + 1e-60)
            delay = 0.4 / (self._sigma + crossing + 4 * flow.viscosity * fd.inner(inverse, inverse) / len(wind))
            form = fd.inner(fd.dot(fd.grad(v), wind), w + delay * fd.dot(fd.grad(w), wind)) * flow.dx
            form += flow.stiffness()
            if kkt.sigma:
                form += self._sigma * fd.inner(v, w) * flow.dx
            self._assemble = velocity_matrix(flow, form)
        self._weight.assign(kkt.convection)
        self._sigma.assign(kkt.sigma)
        matrix = kkt.constrained(self._assemble(), prune=False)
        A.setAttr("transport", matrix)
        self.inner.clear()
        self._solve = self.inverse(pc, "multigrid_", matrix)
        if (patch := self._patch(kkt)) is not None:
            self._follow_by_patch(pc, kkt, patch)
