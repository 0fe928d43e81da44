"""Preconditioners for the Schur complement C A⁻¹ Cᵀ, built on L = C M_L⁻¹ Cᵀ."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse import csgraph

from ...elements.cells import cell_nodes
from ...elements.reference import hats, reference_nodes
from ...forms.constraints import TaylorHood
from ...forms.formulation import Formulation
from ...meshes.metric import in_plane
from ...rows.divergence import Rows
from ...rows.moments import Moments
from ...rows.operators import PointRows
from ...support.derived import derived
from ...support.fields import function_of
from ...support.internals import kept_assembly, kept_matrix
from ...support.sparse import (
    Product,
    local_matrix,
    own_block,
    submatrix_rows,
    vector,
    without_zeros,
)
from ..kkt import KKTSystem
from .base import Preconditioner
from .patch import ThinPatch

#: The weight of the cells' blocks and of the mixed moments in a step, since their corrections overlap.
OVERLAP = 0.45


class LumpedMass(Preconditioner):
    """For a time step: σ L⁻¹ + ν W⁻¹ (Cahouet and Chabard), with W the rows' weights.

    Plain multigrid fails on L, which has two families of slow modes. So L⁻¹ is a sum: each cell's own block, and
    multigrid on continuous Q1 for the smooth pressures. The mixed moments add the chequered ones. For a Jacobian,
    convection of the smooth pressures joins σ (Kay, Loghin and Wathen). Thin cells have a `ThinPatch` for their blocks.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        kkt: KKTSystem = pc.getOperators()[1].getAttr("system")()
        flow, rows = kkt.flow, kkt.rows
        self._corrections: list[tuple[PETSc.Mat, PETSc.Mat, Callable, float, PETSc.Vec, PETSc.Vec]] = []
        inertia = kkt.sigma * kkt.node_mass / kkt.stiffness
        nu = self._viscosity(flow, rows.space)().ravel()
        self._viscous = nu / rows.weights**2 * kkt.row_size**2 / kkt.stiffness
        self._blocks, system = None, weakref.ref(kkt)
        self._patch, self._rows = self.thin_patch(system, rows), rows
        self._sizes, self._residual = kkt.row_sizes, vector(kkt.comm, rows.weights)
        if rows.moments is None:
            smooth, L = local_matrix(kkt.comm, scipy.sparse.eye_array(len(rows.weights))), kkt.lumped_schur
            space = rows.space if isinstance(flow.constraint, TaylorHood) else None
        else:
            weights = 1 / (kkt.diagonal if kkt.sigma else _transport(kkt).getDiagonal().array_r)
            if kkt.sigma:
                self._blocks, self._share = self._mass_blocks(system, rows), OVERLAP * inertia
            else:
                self._blocks, self._share, self._viscous = _inverse_cell_blocks(kkt, weights), 1.0, 0 * nu
            space = fd.FunctionSpace(flow.mesh, "CG", 1)
            smooth, L = self._smooth_problem(system, rows)
            # These problems need not be exact, so they outlast a small change of A.
            weights = self.reference(kkt.comm, weights, 0.1)
            for prefix, restriction, matrix, weight in self._mixed_problems(system, rows, weights):
                self._correct(pc, prefix, restriction, restriction, matrix, weight * (OVERLAP if kkt.sigma else 1))
        if self._patch is not None:
            self._on_patch = self._patch.schur_solve(kkt.assembled(), partial(self.factor, pc, "thin_"))
            self._corner = kkt.nest.getNestSubMatrix(1, 1)
        if space is not None and kkt.convection:
            carried = _carried(kkt, space)
            carried.shift(kkt.sigma)
            self._correct(pc, "lumped_", carried.matMult(smooth), smooth, L, kkt.node_mass / kkt.stiffness)
        elif kkt.sigma:
            self._correct(pc, "lumped_", smooth, smooth, L, inertia)

    @derived
    def _viscosity(self, flow: Formulation, space: Any) -> Callable[[], np.ndarray]:
        return kept_assembly(flow.constraint.integral(flow.space, fd.TestFunction(space), flow.viscosity, flow.metric))

    @derived
    def _mass_blocks(self, system: Callable[[], Any], rows: Rows) -> PETSc.Mat:
        return _inverse_cell_blocks(system(), system().inverse_mass.array_r)

    @derived
    def _laplacian(self, flow: Formulation) -> Callable[[], PETSc.Mat]:
        linear = fd.FunctionSpace(flow.mesh, "CG", 1)
        p, q = fd.TrialFunction(linear), fd.TestFunction(linear)
        return kept_matrix(fd.dot(fd.grad(p), fd.grad(q)) * flow.dx(degree=3))

    @derived
    def _smooth_problem(self, system: Callable[[], Any], rows: Rows) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The restriction to the smooth pressures, and L on those."""
        kkt, spread = system(), hats(rows.space, np.arange(len(rows.weights)))
        smooth = spread.transpose(PETSc.Mat())
        L = self._laplacian(kkt.flow)().duplicate(copy=True)
        L.scale(kkt.node_mass / kkt.row_size**2)
        # The rows of L add up to zero, except where the fluid may leave.
        sums = kkt.divergence(kkt.inverse_mass.array_r * kkt.gradient(np.ones_like(rows.weights))) / kkt.row_size**2
        L.setDiagonal(vector(kkt.comm, Product(smooth)(sums).clip(0)), PETSc.InsertMode.ADD_VALUES)
        L.axpy(-1.0, kkt.schur_layout.ptap(spread))
        return smooth, L

    @derived
    def _mixed_problems(self, system: Callable[[], Any], rows: Rows, weights: np.ndarray) -> list[tuple[Any, ...]]:
        assert rows.moments is not None
        return [
            (prefix, *_mixed_problem(system(), rows.moments, chosen, weights * seen), weight)
            for prefix, chosen, seen, weight in _families(system(), rows.moments, self._patch)
        ]

    def _correct(
        self, pc: PETSc.PC, prefix: str, down: PETSc.Mat, up: PETSc.Mat, matrix: PETSc.Mat, weight: float
    ) -> None:
        """Add `weight` × `up`ᵀ `matrix`⁻¹ `down`."""
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if prefix in self.inner and self.inner[prefix].getOperators()[0] != matrix:
            del self.inner[prefix]
        if matrix.size[0]:
            self._corrections.append((down, up, self.inverse(pc, prefix, matrix), weight, *matrix.createVecs()))

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, x: PETSc.Vec) -> None:
        r = self._residual
        np.multiply(given.array_r, self._sizes, r.array_w)
        if self._blocks is None:
            x.set(0.0)
        else:
            self._blocks.mult(r, x)
            x.scale(-self._share)
        x.array[:] -= self._viscous * r.array_r
        if self._patch is not None:
            x.array[self._patch.rows] = -self._on_patch(r.array_r[self._patch.rows])
        for down, up, solve, weight, coarse, correction in self._corrections:
            down.mult(r, coarse)
            solve(coarse, correction)
            correction.scale(-weight)
            up.multTransposeAdd(correction, x, x)
        if self._patch is not None:
            # The patch does not see the released moments, which the corner of the KKT matrix alone holds.
            self._rows.remove_released(x.array)
            self._corner.multAdd(given, x, x)


def _transport(kkt: KKTSystem) -> PETSc.Mat:
    """The matrix that `Transport` has built, or else A."""
    return kkt.A.getAttr("transport") or kkt.A


def _carried(kkt: KKTSystem, space: Any) -> PETSc.Mat:
    """N M_L⁻¹, with N the convection of a continuous pressure, and a Robin condition where the flow enters."""
    flow, p, q = kkt.flow, fd.TrialFunction(space), fd.TestFunction(space)
    wind = fd.Constant(kkt.convection) * in_plane(flow.u, flow.mesh)
    entering = fd.min_value(fd.dot(wind, fd.FacetNormal(flow.mesh)), 0)
    matrix = fd.assemble(fd.dot(wind, fd.grad(p)) * q * flow.dx - entering * p * q * flow.ds, mat_type="aij").petscmat
    matrix.diagonalScale(R=vector(kkt.comm, 1 / flow.metric.lumped_masses(space, flow.dx)))
    return matrix


def _gram(rows: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
    """`rows` diag(`weights`) `rows`ᵀ. The rows are overwritten."""
    rows.diagonalScale(R=vector(rows.comm.tompi4py(), np.sqrt(abs(weights))))
    rows = without_zeros(rows)
    return rows.matMult(rows.transpose(PETSc.Mat()))


def _inverse_cell_blocks(kkt: KKTSystem, weights: np.ndarray) -> PETSc.Mat:
    """Of C diag(`weights`) Cᵀ, without forming the rest of it."""
    rows, conditions, V = kkt.rows, kkt.flow.conditions, kkt.flow.space
    assert rows.moments is not None and isinstance(rows.unreleased, PointRows)
    weights = abs(weights).reshape(kkt.shape) / kkt.row_size**2
    weights[conditions.nodes] *= np.einsum("nii->ni", np.eye(V.value_size) - conditions.projectors).clip(0)
    roots, nodes = function_of(V, np.sqrt(weights)).dat.data_ro_with_halos, cell_nodes(V)
    blocks = np.empty((len(nodes), *rows.moments.modes.shape))
    for cells, parts in rows.unreleased.blocks():
        parts = (parts * roots[nodes[cells]][:, None]).reshape(*parts.shape[:2], nodes.shape[1] * V.value_size)
        blocks[cells] = parts @ parts.swapaxes(1, 2)
    if len(cells := rows.released.cells):
        enforced = np.eye(blocks.shape[1]) - rows.released.parts
        blocks[cells] = enforced @ blocks[cells] @ enforced.swapaxes(1, 2)
    if len(blocks):
        i, j = np.broadcast_arrays(rows.moments.cells[:, :, None], rows.moments.cells[:, None, :])
        blocks -= own_block(kkt.schur_layout)[i.ravel(), j.ravel()].reshape(i.shape)
    return local_matrix(kkt.comm, rows.moments.in_cells(np.linalg.inv(blocks), np.arange(len(blocks))))


def _families(kkt: KKTSystem, moments: Moments, patch: ThinPatch | None) -> list[tuple[str, np.ndarray, Any, float]]:
    """The mixed moments that are solved together: their options' prefix, the velocities that they see, a weight."""
    V = kkt.flow.space
    if not moments.mixed.any():
        return []
    if V.mesh().geometric_dimension == 2:
        return [("mixed_", moments.mixed, 1.0, 1.0)]
    # Seen from the faces alone, ξη obeys a plain Laplacian in each layer of cells. Its own operator defeats multigrid.
    on_faces = np.zeros(V.node_set.total_size, bool)
    on_faces[cell_nodes(V)] = (abs(reference_nodes(V) - 0.5) < 0.499).sum(axis=1) >= 2
    seen = on_faces[: V.node_set.size].repeat(3)
    if patch is not None:
        # In thin cells the edges weigh far more than the faces.
        seen[patch.dofs] = True
    highest = np.arange(len(moments.mixed)) == len(moments.mixed) - 1
    # In a step ξηζ is the slowest to converge.
    weights = (0.25, 0.75) if kkt.sigma and patch is None else (0.5, 0.5)
    return [("mixed_", moments.mixed & ~highest, seen, weights[0]), ("highest_", highest, 1.0, weights[1])]


def _mixed_problem(
    kkt: KKTSystem, moments: Moments, chosen: np.ndarray, weights: np.ndarray
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The restriction Z to these moments, signed so that their slow modes are smooth, and Z C diag(`weights`) Cᵀ Zᵀ."""
    assert isinstance(kkt.rows.unreleased, PointRows)
    enforced = np.flatnonzero(np.repeat(kkt.rows.released.reasons == 0, chosen.sum()))
    restriction = submatrix_rows(local_matrix(kkt.comm, moments.of_every_cell(chosen)), enforced)
    matrix = _gram(submatrix_rows(kkt.on_free(kkt.rows.unreleased.combined(moments.modes[chosen])), enforced), weights)
    matrix.setDiagonal(vector(kkt.comm, (1 + 1e-10) * matrix.getDiagonal().array_r))
    signs = _signs(own_block(matrix))
    if kkt.comm.size > 1:
        signs = _signs_across_ranks(matrix, signs)
    flip = vector(kkt.comm, signs)
    matrix.diagonalScale(flip, flip)
    restriction.diagonalScale(L=flip)
    return restriction, matrix


def _signs_across_ranks(matrix: PETSc.Mat, signs: np.ndarray) -> np.ndarray:
    """Flip each rank's strongly connected pieces, such as the layers of a block, to suit their neighbours."""
    comm, block = matrix.comm.tompi4py(), abs(own_block(matrix))
    scale = scipy.sparse.diags_array(block.diagonal() ** -0.5)
    count, piece = csgraph.connected_components(scale @ block @ scale > 0.1) if len(signs) else (0, np.zeros(0, int))
    # Small pieces have no slow modes. They count as one, so that what is gathered does not grow with the mesh.
    count, piece = min(count, 200), np.minimum(np.argsort(np.argsort(-np.bincount(piece), kind="stable"))[piece], 199)
    pieces = scipy.sparse.csr_array((signs, (np.arange(len(signs)), piece)), shape=(len(signs), count))
    coupling = matrix.ptap(local_matrix(comm, pieces))
    mine = scipy.sparse.csr_array(coupling.getValuesCSR()[::-1], shape=(count, coupling.size[1]))
    return signs * _signs(scipy.sparse.vstack(comm.allgather(mine), format="csr"))[coupling.owner_range[0] + piece]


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
