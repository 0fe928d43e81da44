"""A scalar's minimisation in one stage, which reads the known velocity and so does not wait for the flow's."""

from collections.abc import Callable
from functools import cache, cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...algebra.matrix_free import boundary_products
from ...algebra.scalars.solver import ScalarSolver
from ...algebra.system import System
from ...forms.scalars.transport import Transport
from ...forms.terms import Instant
from ...kernels.assembly import repeated
from ...support.derived import Inputs, Snapshot, derived
from ...support.internals import kept_matrix
from ...support.parallel import largest, total
from ...support.sparse import Product

#: Where the diagonal is so many times the mass's own, the matrix needs multigrid.
STIFF = 30


class ScalarStage:
    """`instants` are those without backflow and with it."""

    def __init__(self, system: System, scalar: Transport, instants: tuple[Instant, ...]) -> None:
        self._system, self.scalar, self._instants, self.instant = system, scalar, instants, instants[0]
        self._residuals = cache(lambda at: system.statistics.compiled(scalar.name, scalar.residual(at)))
        self._hessians = cache(lambda at: (Inputs(scalar.mesh.comm, form := scalar.hessian(at)), kept_matrix(form)))
        #: That for which the kind of solver was chosen, and that of the last matrix.
        self._sigma = self._last_sigma = 0.0

    def prepare(self, u: np.ndarray, sigma: float) -> None:
        """Make `matrix` and `solver` those of the stage that the forms hold, whose known velocity is `u`."""
        self.instant = self._instants[self.scalar.has_backflow(u)]
        self._set_matrix(
            self.instant, self._hessians(self.instant)[0].snapshot(), self._system.flow.conditions.shape, sigma
        )

    @derived
    def _set_matrix(self, instant: Instant, coefficients: Snapshot, shape: np.ndarray | None, sigma: float) -> None:
        nodes, comm = self.scalar.conditions.nodes, self.scalar.mesh.comm
        self.scalar.diffusivity_range()
        PETSc.garbage_cleanup(comm)
        self.matrix = self._hessians(instant)[1]()
        if abs(np.log(sigma / (self._sigma or 1e-300))) > 2:
            self.solver, self._sigma = (
                ScalarSolver(self._system, self.matrix, nodes, True, lambda: self._is_stiff(sigma)),
                sigma,
            )
        else:
            self.solver.update(self.matrix, is_close=sigma == self._last_sigma)
        self._last_sigma = sigma
        self._at_boundary, self._from_boundary = boundary_products(self.matrix, nodes[:, None], True)
        self._free = np.ones(self.matrix.local_size[0])
        self._free[nodes] = 0
        self._sums = self._free * Product(self.matrix)(self._free)
        self._whole = total(comm, self._sums.sum())

    def _is_stiff(self, sigma: float) -> bool:
        Q = self.scalar.space
        masses = fd.assemble(fd.TestFunction(Q) * fd.TrialFunction(Q) * self.scalar.dx, diagonal=True).dat.data_ro
        return largest(Q.comm, self.matrix.getDiagonal().array_r / masses) > STIFF * sigma

    def gradient(self) -> np.ndarray:
        return self._residuals(self.instant)()

    @cached_property
    def _divergences(self) -> Callable[[], np.ndarray]:
        scalar, flow = self.scalar, self._system.flow
        test = fd.TestFunction(scalar.interpolant.field.function_space())
        return repeated(flow.metric.div(flow.u) * test * scalar.dx)

    def _leak(self) -> float:
        """What the convection loses of the scalar, through the divergence that the known velocity has left."""
        values, divergences = self.scalar.interpolant.field.dat.data_ro, self._divergences()
        sums = np.array([values @ divergences, values.sum(), len(values), divergences.sum()])
        leak, whole, count, net = total(self.scalar.mesh.comm, sums)
        # A uniform scalar must stay as it is, even if the flow in and out do not quite match.
        return leak - whole / count * net

    def minimum(self, known: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The new values, and what leaves the fluid at each given node."""
        nodes, values = self.scalar.conditions.nodes, self.scalar.conditions.values()
        gradient = self.gradient()
        source = self._from_boundary(values - known.take(nodes))
        source += gradient
        step = self.solver(source, share)
        is_loose = self._system.method.is_matrix_free
        if (is_loose or not self.solver.is_exact) and self._whole:
            # The scalar is conserved to round-off, however loosely it and the flow are solved for.
            left = total(self.scalar.mesh.comm, self._free @ source - self._sums @ step)
            step += self._free * ((left + (self._leak() if is_loose else 0)) / self._whole)
        new = np.subtract(known, step, step)
        new[nodes] = values
        return new, -(self._at_boundary(new, known) + gradient[nodes])
