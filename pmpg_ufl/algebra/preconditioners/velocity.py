"""Preconditioners for the velocity block."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...forms import terms
from ...support.derived import derived
from ...support.parallel import largest
from ..kkt import KKTSystem
from ..matrices import velocity_matrix
from .base import Preconditioner


class Diffusion(Preconditioner):
    """For a time step: multigrid, unless the mass dominates in every cell and an incomplete factor does as well."""

    def setUp(self, pc: PETSc.PC) -> None:
        A = pc.getOperators()[1]
        kkt: KKTSystem = A.getAttr("system")()
        inertia = kkt.sigma * kkt.node_mass / kkt.stiffness / kkt.inverse_mass.array_r
        ratio = largest(kkt.comm, kkt.flow.conditions.free.ravel() * A.getDiagonal().array_r / inertia)
        # The coarse spaces outlast a small change of A.
        self._coarsened(self.reference(kkt.comm, A.getDiagonal().array_r, 0.1))
        self._solve = self.inverse(pc, "local_" if ratio < 3 else "multigrid_", A)

    @derived
    def _coarsened(self, diagonal: np.ndarray) -> None:
        self.inner.clear()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(b, x)


class Transport(Diffusion):
    """For a steady Jacobian: multigrid on a matrix that it can smooth, with the wind frozen and diffusion along it."""

    def setUp(self, pc: PETSc.PC) -> None:
        A = pc.getOperators()[1]
        kkt: KKTSystem = A.getAttr("system")()
        if not self.inner:
            flow, self._weight = kkt.flow, fd.Constant(0.0)
            v, w, wind = fd.TrialFunction(flow.space), fd.TestFunction(flow.space), self._weight * flow.u
            # The frequency of convection, and that of diffusion, between neighbouring nodes.
            inverse = ufl.JacobianInverse(flow.mesh) * flow.degree
            crossing = fd.sqrt(fd.dot(inverse * wind, inverse * wind) + 1e-60)
            delay = 0.4 / (crossing + 4 * flow.viscosity * fd.inner(inverse, inverse) / flow.dim)
            form = fd.inner(terms.convection(v, wind), w + delay * terms.convection(w, wind)) * flow.dx
            form += flow.stiffness()
            self._assemble = velocity_matrix(flow, form)
        self._weight.assign(kkt.convection)
        matrix = kkt.constrained(self._assemble(), prune=False)
        A.setAttr("transport", matrix)
        self.inner.clear()
        self._solve = self.inverse(pc, "multigrid_", matrix)
