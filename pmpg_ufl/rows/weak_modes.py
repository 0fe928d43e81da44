"""Finding combinations of rows that vanish, or almost do, and the cells that anchor them."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..elements.cells import cell_nodes
from ..elements.reference import reference_nodes
from ..elements.shapes import lattice
from ..meshes.geometry import cell_centres, cell_map
from ..support.cholesky import factorisation
from ..support.parallel import gathered, largest
from ..support.sparse import local_matrix, scatter_blocks, without_zeros


def weakest_mode(rows: PETSc.Mat, threshold: float) -> np.ndarray | None:
    """The combination of these unit rows that comes closest to vanishing, if its square is under `threshold`."""
    if not rows.size[0]:
        return None
    columns = rows.transpose(PETSc.Mat())
    gram = rows.matMult(columns)
    gram.shift(max(1e-3 * threshold, 1e-14))
    ksp = PETSc.KSP().create(rows.comm)
    ksp.setOperators(gram)
    options = {"ksp_type": "preonly"} | factorisation(True, rows.comm.size == 1)
    manager = OptionsManager(options, "pmpg_release_")
    manager.set_from_options(ksp)
    mode, source = gram.createVecs()
    mode.array_w[:] = np.random.default_rng(rows.comm.rank).standard_normal(mode.local_size)
    for _ in range(2):
        mode.normalize()
        mode.copy(source)
        with manager.inserted_options():
            ksp.solve(source, mode)
    return mode.array_r.copy() if mode.dot(source) < threshold * mode.dot(mode) else None


def signs_along_edges(rows: PETSc.Mat, V: Any) -> PETSc.Mat:
    """The signs with which hexahedra's rows see the velocity along their edges, whatever the cells' shapes."""
    nodes, places, tangents = cell_nodes(V), reference_nodes(V), np.zeros((V.node_set.total_size, 3))
    inner = abs(places - 0.5) < 0.499
    on_edges = np.flatnonzero(inner.sum(axis=1) == 1)
    jacobians = cell_map(V.mesh(), places[on_edges])[1]
    along = np.einsum("cpxa,pa->cpx", jacobians, inner[on_edges])
    tangents[nodes[:, on_edges]] = along / np.linalg.norm(along, axis=2, keepdims=True)
    numbers = np.arange(size := V.node_set.size)[:, None]
    blocks = scatter_blocks(tangents[:size, :, None], 3 * numbers + np.arange(3), numbers, (3 * size, size))
    signs = rows.matMult(local_matrix(V.comm, blocks))
    starts, columns, values = signs.getValuesCSR()
    largest_in_row = np.maximum.reduceat(abs(values), starts[:-1]).repeat(np.diff(starts)) if len(values) else 0
    values = np.sign(values) * (abs(values) > 1e-9 * largest_in_row)
    return without_zeros(PETSc.Mat().createAIJ(signs.getSizes(), csr=(starts, columns, values), comm=signs.comm))


def anchor_cells(mesh: fd.MeshGeometry, amplitude: np.ndarray) -> np.ndarray:
    """One outermost cell among those where a mode is strong, the same for any partition.

    In 3D, the cells on the three axes through it, which cross all the layers of a grid.
    """
    comm, centres = mesh.comm, cell_centres(mesh)
    # In 3D each loose layer has an amplitude of its own, by chance.
    strong = amplitude > (0.1 if centres.shape[1] == 2 else 1e-3) * largest(comm, amplitude)
    score = np.where(strong, -centres @ np.pi ** -np.arange(centres.shape[1]), -np.inf)
    first = score == largest(comm, score)
    if centres.shape[1] == 2:
        return np.flatnonzero(first)
    corners, anchor = cell_map(mesh, lattice((0, 1), 3))[0], gathered(comm, centres[first])[0]
    return np.flatnonzero(((corners.min(axis=1) < anchor) & (anchor < corners.max(axis=1))).sum(axis=1) >= 2)
