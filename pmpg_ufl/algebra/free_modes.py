"""Rigid motions that nothing in a steady problem resists."""

import numpy as np

from ..forms.formulation import Formulation
from ..meshes.geometry import diameter, node_positions, periodic_directions
from ..meshes.parts import Parts
from ..support.parallel import total

# A curved wall's normals at the nodes are not quite those of the circle that it stands for.
SLACK = 1e-3


def _null_vectors(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    _, sizes, vectors = np.linalg.svd(matrix)
    return vectors[sizes <= tolerance]


def allowed_motions(flow: Formulation) -> np.ndarray:
    """The rigid motions (motion, owned node, axis), of about unit speed, that meet the conditions on the velocity."""
    comm, dim, conditions = flow.comm, flow.dim, flow.conditions
    x = node_positions(flow.space)[: flow.space.node_set.size]
    radii = x[:, 1] / diameter(flow.mesh)
    x = (x - total(comm, x.sum(axis=0)) / total(comm, len(x))) / diameter(flow.mesh)
    modes = [axis + 0 * x for axis in np.eye(x.shape[1])]
    # A rotation must leave the periodic directions as they are.
    sizes, axes = np.linalg.eigh(periodic_directions(flow.mesh))
    plain = axes.T[sizes < 0.5]
    modes += [np.outer(x @ a, b) - np.outer(x @ b, a) for i, a in enumerate(plain) for b in plain[:i]]
    if flow.metric.axisymmetric:
        modes = [np.eye(dim)[0] + 0 * x[:, :1]] + [np.outer(radii, [0, 0, 1])] * flow.has_swirl
    # Each piece of the mesh may move on its own.
    basis = np.array([piece[:, None] * mode for piece in Parts(flow.mesh).indicators(flow.space) for mode in modes])
    # Orthonormal, so that a slender domain's spin about its own axis counts as much as any other motion.
    gram = total(comm, np.tensordot(basis, basis, ((1, 2), (1, 2)))) / total(comm, len(x))
    basis = np.tensordot(np.linalg.inv(np.linalg.cholesky(gram)), basis, 1)
    held = np.array([conditions.constrained_part(mode[conditions.nodes]).ravel() for mode in basis])
    # A wall may be a little off, but a single node that a DirichletBC holds is meant.
    fixed = basis[:, conditions.nodes][:, conditions.fixed]
    squares = total(comm, held @ held.T) / max(total(comm, len(conditions.nodes)), 1) + total(comm, fixed @ fixed.T)
    return np.tensordot(_null_vectors(squares, SLACK**2), basis, 1)


def is_unresisted(flow: Formulation, motions: np.ndarray, responses: np.ndarray, stiffness: float) -> bool:
    """Whether a sum of `motions` meets no force. A matrix of the trace `stiffness` gave the `responses`."""
    work = total(flow.comm, motions.reshape(responses.shape) @ responses.T)
    return len(_null_vectors(work, 1e-13 * stiffness)) > 0
