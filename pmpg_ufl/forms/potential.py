"""The potential of a body force that is a gradient, or almost one, such as a stratified weight or a centrifugal force.

Any φ may be taken out of the pressure without changing the flow. This one is found by integrating the force in each
cell, on polynomials of a high degree, and joining the cells' constants through their vertices.
"""

from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms.analysis import extract_base_form_operators, extract_coefficients, extract_type

from ..elements.cells import cell_nodes, degree_of, global_numbers
from ..elements.reference import nodes_at, reference_nodes, shape_functions
from ..elements.shapes import shape_of
from ..elements.spaces import broken_space, orthogonal_space
from ..meshes.geometry import centre_jacobians, diameter, node_positions
from ..meshes.metric import Metric
from ..meshes.parts import Means, Parts, first_of_each
from ..support.cholesky import DefiniteSolver
from ..support.derived import Computed, Inputs, Snapshot, derived
from ..support.fields import function_of
from ..support.internals import kept_assembly, sampler, writer
from ..support.parallel import anywhere, largest_size, smallest, total
from ..support.sparse import Product, global_matrix, local_matrix, scatter_blocks, vector

# A force counts as a gradient if its curl is under the first share of its derivatives, and if its potential then leaves
# less than the second share of it. Taking a potential out of other forces would put one into the multipliers.
CURL, REMAINDER = 0.1, 0.3


def candidates(force: Any, u: fd.Function) -> list[Any]:
    """The summands of a force that are known beforehand, at any point."""
    if isinstance(force, ufl.classes.Sum):
        return [summand for operand in force.ufl_operands for summand in candidates(operand, u)]
    parts = [part for field in extract_coefficients(force) for part in field.subfunctions]
    of_cells = extract_type(force, ufl.classes.GeometricQuantity) - extract_type(force, ufl.SpatialCoordinate)
    unknown = of_cells or extract_base_form_operators(force) or any(_is_unknown(part, u) for part in parts)
    return [] if unknown or isinstance(force, ufl.classes.Zero) else [force]


def _is_unknown(field: fd.Function, u: fd.Function) -> bool:
    """Whether it changes with u in the course of a solve, or has values at quadrature points only."""
    shared = anywhere(u.comm, np.may_share_memory(field.dat.data_ro, u.dat.data_ro))
    return shared or field.ufl_element().family() == "Quadrature"


def _embedding(V: Any) -> PETSc.Mat:
    """The map from the nodes of `V` to those of each owned cell."""
    numbers = global_numbers(V)[cell_nodes(V)].reshape(-1, 1)
    rows = scatter_blocks(np.ones((1, 1)), np.arange(len(numbers))[:, None], numbers, (len(numbers), V.dim()))
    return global_matrix(V.comm, rows, V.node_set.size)


class _Integration:
    """The linear map from a force's `samples` along the cells' axes to its potential on `W`, up to a constant."""

    def __init__(self, W: Any, samples: Any) -> None:
        self._samples, dim = cell_nodes(samples), samples.value_size
        slopes = shape_functions(W, reference_nodes(samples))[1].reshape(W.finat_element.space_dimension(), -1)
        self._fit, linear = np.linalg.pinv(slopes, rcond=1e-10), fd.FunctionSpace(W.mesh(), "CG", 1)
        self._corners = nodes_at(W, reference_nodes(linear))
        nodes, vertices = _embedding(W), _embedding(linear)
        self._spread, self._collect = Product(nodes), Product(nodes, transpose=True)
        self._to_corners, self._to_vertices = Product(vertices), Product(vertices, transpose=True)
        self._shares = 1 / self._collect(np.ones(nodes.local_size[0]))

        self._centred = np.eye(count := len(self._corners)) - 1 / count
        slots = np.arange(size := vertices.local_size[0]).reshape(-1, count)
        matrix = local_matrix(W.comm, scatter_blocks(self._centred, slots, slots, (size, size))).ptap(vertices)
        pins = first_of_each(W.comm, Parts(W.mesh()).indicators(linear))
        matrix.setDiagonal(vector(W.comm, pins), PETSc.InsertMode.ADD_VALUES)
        self._solve = DefiniteSolver(matrix, dim, "gamg", "pmpg_potential_")

    def _joined(self, corners: np.ndarray) -> np.ndarray:
        """The values (cell, corner) of the continuous field whose differences in each cell come closest to these."""
        return self._to_corners(self._solve(self._to_vertices(corners))).reshape(corners.shape)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        local = samples[self._samples].reshape(-1, len(self._fit)) @ self._fit
        corners = local[:, self._corners]
        local += (self._joined(corners @ self._centred) - corners).mean(axis=1, keepdims=True)
        return self._shares * self._collect(local)

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        local = self._spread(self._shares * weights).reshape(-1, self._fit.shape[1]).copy()
        means = local.sum(axis=1, keepdims=True).repeat(len(self._corners), axis=1) / len(self._corners)
        local[:, self._corners] += self._joined(means) @ self._centred - means
        result = np.empty((self._samples.size, len(self._fit) // self._samples.shape[1]))
        result[self._samples.ravel()] = (local @ self._fit.T).reshape(result.shape)
        return result


class Potential:
    """`field` follows the `summands`, and is zero at the `origin`, or else on average.

    Adding `force` to the summands takes its gradient out of them.
    """

    def __init__(self, V: Any, metric: Metric, summands: list[Any], origin: np.ndarray | None, moving: bool) -> None:
        self._mesh, self._comm, self._degree, self._origin = (mesh := V.mesh()), V.comm, degree_of(V), origin
        self._metric, shape = metric, (mesh.geometric_dimension,)
        # From degree 2k on, a centrifugal force and a linear stratification are exact on curved cells.
        degree = max(2 * self._degree, 6)
        self.field, self._chosen = fd.Function(fd.FunctionSpace(mesh, "CG", degree)), fd.Constant([0] * len(summands))
        gradient = sum(self._chosen[i] * part for i, part in enumerate(summands))
        #: The summands that count as gradients, along the cells' axes, and the space on which they are sampled.
        self.expression, self.samples = fd.dot(gradient, ufl.Jacobian(mesh)), broken_space(mesh, degree, shape)
        # What φ misses is all but orthogonal to the velocities. The flow's own rule would not see that.
        space, self._weight = orthogonal_space(mesh, self._degree, shape)
        self.remainder, dx = fd.Function(space), fd.dx(domain=mesh, degree=2 * degree + 1)
        missed = metric.weight(mesh) * (gradient - fd.grad(self.field))
        self._moments = self._weight * fd.dot(missed, fd.TestFunction(space)) * dx
        self.force = self.remainder / metric.weight(mesh) - gradient

        self._coarse = broken_space(mesh, self._degree, (len(summands), *shape))
        self._sample_summands = sampler(fd.as_tensor([list(part) for part in summands]), self._coarse)
        self._inputs = Inputs(self._comm, *summands, *[mesh.coordinates] * moving)
        self._shape = Inputs(self._comm, *[mesh.coordinates] * moving)
        self.outputs = self._chosen, self.field, self.remainder
        for index, output in enumerate(self.outputs):
            output.computed = Computed(summands, partial(self._update, writer(output), index))

    def _update(self, write: Any, index: int) -> None:
        write(self._values(self._inputs.snapshot())[index])

    def size(self) -> float:
        return largest_size(self._comm, self.field.dat.data_ro)

    @cached_property
    def _integration(self) -> _Integration:
        return _Integration(self.field.function_space(), self.samples)

    @cached_property
    def _sample(self) -> Any:
        return sampler(self.expression, self.samples)

    @cached_property
    def _assemble_moments(self) -> Any:
        return kept_assembly(self._moments)

    @derived
    def _masses(self, shape: Snapshot) -> np.ndarray:
        space, dx = self.remainder.function_space(), fd.dx(degree=2 * self._degree + 1)
        mass = self._weight * fd.dot(fd.TrialFunction(space), fd.TestFunction(space)) * dx
        return fd.assemble(mass, diagonal=True).dat.data_ro.copy()

    @derived
    def _centres(self, shape: Snapshot) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the cells' centres: the coarse shape functions and their slopes, the inverse Jacobians, the volumes."""
        centre = shape_of(self._mesh).centre
        (values, slopes), jacobians = shape_functions(self._coarse, centre), centre_jacobians(self._mesh)
        table = np.column_stack([values / diameter(self._mesh), slopes[:, 0]])
        return table, np.linalg.inv(jacobians), abs(np.linalg.det(jacobians))

    def _gradients(self, shape: Snapshot) -> np.ndarray:
        """Which summands have next to no curl, each on its own or else all the others together."""
        table, inverses, volumes = self._centres(shape)
        count, dim = self._coarse.value_shape
        found = self._sample_summands().reshape(-1, count * dim)[cell_nodes(self._coarse)].swapaxes(1, 2) @ table
        found[..., 1:] = found[..., 1:] @ inverses
        found = found.reshape(-1, count, dim, dim + 1).swapaxes(0, 1) * np.sqrt(volumes)[:, None, None]
        curls = (found[..., 1:] - found[..., 1:].swapaxes(2, 3)).reshape(count, -1)
        found = found.reshape(count, -1)
        excess = total(self._comm, curls @ curls.T / 2 - CURL**2 * (found @ found.T))
        alone = excess.diagonal() < 0
        return alone | (excess[np.ix_(~alone, ~alone)].sum() < 0)

    @derived
    def _means(self, shape: Snapshot) -> Means:
        W = self.field.function_space()
        # The rule that weights the multipliers, whose mean is zero too.
        dx = self._metric.measure(fd.dx(degree=2 * self._degree - 1))
        weights = fd.assemble(fd.TestFunction(W) * dx).dat.data_ro.copy()
        pieces = Parts(self._mesh).indicators(W)
        if self._origin is not None:
            distances = np.linalg.norm(node_positions(W)[: len(weights)] - self._origin, axis=1)
            nearest = distances == smallest(self._comm, distances)
            weights = np.where(total(self._comm, pieces @ nearest) @ pieces > 0, nearest, weights)
        return Means(self._comm, pieces, weights)

    @derived
    def _values(self, sources: Snapshot) -> tuple[Any, Any, Any]:
        """Those of the `outputs`."""
        shape = self._shape.snapshot()
        if (chosen := self._gradients(shape)).any():
            writer(self._chosen)(chosen)
            write, masses = writer(self.field), self._masses(shape)
            write(0.0)
            whole = self._assemble_moments().copy()
            self._means(shape).remove(values := self._integration(self._sample()))
            write(values)
            left = self._assemble_moments()
            # Jumps between cells, and circulation round a hole or a periodic domain, show only now.
            if total(self._comm, ((left**2 - REMAINDER**2 * whole**2) / masses).sum()) < 0:
                return chosen, values, left / masses
        return 0.0, 0.0, 0.0

    @property
    def is_taken(self) -> bool:
        """Whether some summand counted as a gradient at the last update."""
        return bool(self._chosen.values().any())

    def tested(self, weights: np.ndarray) -> ufl.Form:
        """The sum of the `remainder`'s values with these weights, as a form in `field` and the summands."""
        masses = self._masses(self._shape.snapshot())
        return fd.action(self._moments, function_of(self.remainder.function_space(), weights / masses))

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """Weights of the samples of `expression`, for those of `field`."""
        self._means(self._shape.snapshot()).remove_transposed(weights := weights.copy())
        return self._integration.transposed(weights)
