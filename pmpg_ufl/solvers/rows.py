"""The divergence rows C, with dependent moments released."""

import itertools

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..forms.constraints import GaussPoints
from ..forms.problem import FlowProblem
from ..internals import kept_assembly, kept_matrix
from ..meshes.cells import cell_count
from ..meshes.geometry import cell_centres, skew, with_neighbours
from ..parallel import anywhere, largest, total
from .algebra import Product, local_matrix, squared, submatrix_rows, vector
from .moments import Moments
from .release import BoundaryLines, Release, anchor_cells, weakest_mode

JUMP, DEPENDENT = 1, 2
REASONS = {JUMP: "the boundary data jump", DEPENDENT: "the rows are dependent"}


class DivergenceRows:
    """`matrix @ u / weights` is −div u at the enforced points. `version` counts the changes to `matrix`."""

    def __init__(self, problem: FlowProblem) -> None:
        V, constraint = problem.space, problem.constraint
        self._held, self._mesh, self.comm = problem.held, problem.mesh, problem.mesh.comm
        self.space = constraint.space(V)
        q = fd.TestFunction(self.space)
        self._assemble = kept_matrix(constraint.integral(V, q, -fd.div(fd.TrialFunction(V))))
        self._assemble_weights = kept_assembly(constraint.integral(V, q, 1))
        self._all, self.weights = self._assemble(), self._assemble_weights().ravel().copy()
        self.volume = total(self.comm, self.weights.sum())
        #: Counts the changes to the entries of `matrix` alone.
        self.shape_version = 0
        self.free = np.ones((V.node_set.size, problem.dim))
        self.free[self._held.nodes] = ~self._held.fixed

        push = Product(self._all, transpose=True)(np.ones_like(self.weights)).reshape(self.free.shape).copy()
        self._held.drop_held(push)
        #: Whether a uniform pressure has no effect, as in a closed domain.
        self.floating = largest(self.comm, abs(push)) < 1e-9 * self._all.norm(PETSc.NormType.INFINITY)

        #: For each owned cell, 0 or the reason why it is released.
        self.reasons = np.zeros(cell_count(self._mesh), int)
        self.matrix, self.version = self._all, 0
        self._released = np.empty(0, int)
        self.moments = Moments(self.space) if isinstance(constraint, GaussPoints) else None
        if self.moments is not None:
            self._lines, self._checked = BoundaryLines(self._held), np.zeros_like(self._held.values)
            self._data_version = -1
            self.follow_data()
            if not self.version:
                self._release_dependent(self.moments)

    def follow_mesh(self) -> None:
        """Assemble the rows again, in place, on a mesh of a new shape."""
        self._assemble()
        self.weights[:] = self._assemble_weights().ravel()
        self.volume = total(self.comm, self.weights.sum())
        if self.matrix is not self._all:
            self._keep.matMult(self._all, self.matrix)
        self.shape_version += 1

    def release(self, reasons: np.ndarray) -> None:
        """Make `reasons` the set of released cells."""
        if not anywhere(self.comm, (reasons != self.reasons).any()):
            return
        assert self.moments is not None
        self.reasons, self._released = reasons, np.flatnonzero(reasons)
        keep = scipy.sparse.eye_array(len(self.weights)) - self.moments.in_cells(
            self.moments.mixed_part, self._released
        )
        self._keep = local_matrix(self.comm, keep)
        self.matrix = self._keep.matMult(self._all)
        self.version += 1

    def resume(self, reasons: np.ndarray) -> None:
        """Take over an earlier run's releases; the present data may still add to them."""
        if self.moments is not None:
            self.release(reasons)
            self._data_version, self._checked = -1, np.zeros_like(self._checked)
            self._release_dependent(self.moments)

    def _release_more(self, cells: np.ndarray) -> None:
        reasons = self.reasons.copy()
        reasons[cells] = np.where(reasons[cells] > 0, reasons[cells], DEPENDENT)
        self.release(reasons)

    def follow_data(self) -> None:
        """Release the cells at which the boundary data have come to jump."""
        if self.moments is None or self._data_version == self._held.version:
            return
        self._data_version, new, old = self._held.version, self._held.values, self._checked
        products = total(self.comm, np.array([np.vdot(new, new), np.vdot(old, old), np.vdot(new, old)]))
        only_scaled = products[2] ** 2 > (1 - 1e-13) * products[0] * products[1]
        if only_scaled:
            return
        self._checked, cells = new, self._lines.cells_at_jumps()
        if anywhere(self.comm, (self.reasons[cells] != JUMP).any()):
            # The singular pressure leaves some of the mode beside a jump, and only parallelograms ignore it.
            reasons = np.where(self.reasons == JUMP, JUMP, 0)
            reasons[with_neighbours(self._mesh, cells) if skew(self._mesh) > 0.01 else cells] = JUMP
            self.release(reasons)
            self._release_dependent(self.moments)

    def _release_dependent(self, moments: Moments) -> None:
        """Release cells while some mode is weaker than releasing one cell would leave it."""
        centres = cell_centres(self._mesh)
        # In the plane there is one such mode, and an open facet or a released cell already anchors it.
        if centres.shape[1] == 2 and (self._lines.has_open_facet or anywhere(self.comm, self.reasons.any())):
            return
        cells, dim = centres.shape
        if dim == 3:
            # Each layer of a block has its own modes; the cells along the block's edges anchor them all.
            self._release_more(np.flatnonzero(self._lines.in_corner))
        # Cell means are left out: they are independent but for the uniform pressure, which `floating` covers.
        # In 3D every layer that is still loose shows in the highest moment, which is cheap to search.
        chosen = slice(1 if dim == 2 else -1, None)
        count = len(moments.modes[chosen])
        rows = local_matrix(self.comm, moments.of_every_cell(chosen)).matMult(self._all)
        sizes = vector(self.comm, np.sqrt(Product(squared(rows))(self.free)))
        sizes.reciprocal()
        rows.diagonalScale(sizes, vector(self.comm, self.free))
        threshold = 0.01 / total(self.comm, cells) ** (2 - 2 / dim)
        for _ in range(64):
            active = np.flatnonzero(~((self.reasons > 0)[:, None] & moments.mixed[chosen]))
            mode = weakest_mode(submatrix_rows(rows, active), threshold, factored=dim == 3)
            if mode is None:
                return
            amplitude = np.sqrt(np.bincount(active // count, mode**2, cells))
            amplitude[self.reasons > 0] = 0
            self._release_more(anchor_cells(self._mesh, amplitude))

    def locks(self) -> scipy.sparse.csr_array:
        """The local block that holds the multipliers of released moments at zero."""
        if self.moments is None:
            return scipy.sparse.csr_array((len(self.weights),) * 2)
        return self.moments.in_cells(self.moments.lock, self._released)

    def unlock(self, p: np.ndarray) -> None:
        """Remove, in place, the multipliers of the released moments."""
        if self.moments is not None and len(self._released):
            self.moments.remove_mixed(p, self._released)

    def normalise(self, p: np.ndarray) -> None:
        """Remove, in place, the parts of the multipliers that no row determines."""
        self.unlock(p)
        if self.floating:
            p -= total(self.comm, self.weights @ p) / self.volume

    def smooth(self, p: np.ndarray) -> None:
        """Remove, in place, the chequered pattern that a jump in the data spreads through the multipliers."""
        if self.moments is not None and anywhere(self.comm, (self.reasons == JUMP).any()):
            self.moments.remove_mixed(p, slice(None))
            self.normalise(p)

    def smooth_transposed(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `normalise` followed by `smooth`."""
        weights = weights.copy()
        if self.floating:
            weights -= total(self.comm, weights.sum()) / self.volume * self.weights
        if self.moments is not None:
            nodes = self.moments.cells[
                slice(None) if anywhere(self.comm, (self.reasons == JUMP).any()) else self._released
            ]
            weights[nodes] -= weights[nodes] @ self.moments.mixed_part.T
        return weights

    def report(self) -> list[Release]:
        released = self.reasons > 0
        pairs = zip(cell_centres(self._mesh)[released].tolist(), self.reasons[released], strict=True)
        mine = [Release(tuple(centre), REASONS[reason]) for centre, reason in pairs]
        return sorted(itertools.chain(*self.comm.allgather(mine)), key=lambda release: release.centre)
