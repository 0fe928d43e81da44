"""The part of the pressure that is known beforehand: that of a gradient force, and the level of the given pressures.

The rows balance a gradient exactly only if its potential is one of their multipliers, which on curved cells even
g·x is not. So the solvers take ∇φ out of the force, and solve for the reduced pressure p − φ.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..boundaries.conditions import Pressure
from ..boundaries.motion import Motion
from ..boundaries.nodal import NodalConditions
from ..elements.cells import cell_nodes, degree_of
from ..elements.reference import facet_nodes
from ..elements.shapes import shape_of
from ..meshes.geometry import cell_map, diameter, node_positions, periodic_directions
from ..meshes.markers import markers, nodes_on, on_facets
from ..meshes.metric import in_plane, normal, resized
from ..support.derived import Computed, Inputs, Snapshot, derived
from ..support.errors import finite
from ..support.fields import as_field, is_uniform
from ..support.internals import writer
from ..support.parallel import gathered, total
from .potential import Potential, candidates
from .scalars.buoyancy import Buoyancy, summands_with


def split_uniform(expression: Any) -> tuple[Any, Any]:
    """The summands that are the same everywhere, and the others."""
    zero = ufl.zero(*expression.ufl_shape)
    if is_uniform(expression):
        return expression, zero
    if not isinstance(expression, (ufl.classes.Sum, ufl.classes.ListTensor)):
        return zero, expression
    join = sum if isinstance(expression, ufl.classes.Sum) else ufl.as_tensor
    uniform, others = zip(*map(split_uniform, expression.ufl_operands), strict=True)
    return join(uniform), join(others)


def _open_point(conditions: NodalConditions, given: Pressure | None) -> np.ndarray:
    """The first node of the boundary with this pressure, or else of the open boundary."""
    V, mesh = conditions.space, conditions.space.mesh()
    if given is None:
        nodes = np.unique(cell_nodes(V)[:, facet_nodes(V)][conditions.open_facets()])
    else:
        nodes = nodes_on(V, markers(mesh, given.boundary))
    return np.array(
        min(gathered(mesh.comm, node_positions(V)[nodes]).tolist(), default=[0.0] * mesh.geometric_dimension)
    )


class Hydrostatics:
    """`pressure` is φ, and `force` is the body force less ∇φ."""

    def __init__(
        self,
        u: fd.Function,
        conditions: NodalConditions,
        motion: Motion | None,
        body_force: Any,
        given: Pressure | None,
        scalars: list[fd.Function],
    ) -> None:
        self._space, self._mesh, self._motion = (V := conditions.space), (mesh := V.mesh()), motion
        dim, x = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
        self._metric, count = conditions.metric, V.value_size
        gravity, self.force = split_uniform(ufl.zero(count) if body_force is None else body_force)
        buoyant = summands_with(self.force, scalars)
        summands = [in_plane(part, mesh) for part in candidates(self.force, u) if not summands_with(part, scalars)]
        summands = [summand for summand in summands if not isinstance(summand, ufl.classes.Zero)]
        if count > dim:
            # A force round the axis has no potential.
            gravity, self.force = in_plane(gravity, mesh), self.force + ufl.as_vector([0, 0, gravity[2]])
        if (periodic := periodic_directions(mesh)).any():
            # Along a periodic direction a uniform force has no potential: it drives the flow.
            driving = fd.dot(fd.Constant(periodic), gravity)
            gravity, self.force = gravity - driving, self.force + resized(driving, count)
        self._origin, level, origin = fd.Constant(np.zeros(dim)), ufl.zero(), None
        if conditions.enclosed:
            # The pressure of a closed domain has zero mean, and so must φ.
            self._centre(None)
            if motion is not None:
                self._origin.computed = Computed([], lambda: self._centre(motion.shift))
        else:
            self._origin.assign(origin := _open_point(conditions, given))
        if given is not None:
            value = expand_derivatives(as_field("The pressure", given.value, (), mesh))
            level = split_uniform(ufl.replace(value, {x: self._origin}))[0]
        self.pressure = level + fd.dot(gravity, x - self._origin)
        self.potential = Potential(V, self._metric, summands, origin, motion is not None) if summands else None
        if self.potential is not None:
            # Not in place, since either may be the user's own Function.
            self.pressure = self.pressure + self.potential.field
            self.force = self.force + resized(self.potential.force, count)
        self._size, self.buoyancy = abs(level) + diameter(mesh) * fd.sqrt(fd.dot(gravity, gravity)), None
        if buoyant and periodic.trace() < dim - 0.5:
            rule = self._rule if conditions.enclosed else None
            self.buoyancy = Buoyancy(sum(buoyant), mesh, self._metric, self._origin, rule)
            self.pressure = self.pressure + self.buoyancy.pressure
            self.force = self.force - resized(self.buoyancy.gradient, count)
        self._inputs = Inputs(mesh.comm, self._size)
        #: 1 on the slip walls. Their nodal normals would turn a share of φ n into a force along the wall.
        self.slip = on_facets(mesh, conditions.slip_markers) if conditions.slip_markers else 0

    @classmethod
    def of(
        cls,
        u: fd.Function,
        conditions: NodalConditions,
        motion: Motion | None,
        body_force: Any,
        bcs: Any,
        scalars: list[fd.Function],
    ) -> "Hydrostatics | None":
        """None if nothing is known of the pressure."""
        pressures = [] if conditions.enclosed else [bc for bc in bcs if isinstance(bc, Pressure)]
        if body_force is None and not pressures:
            return None
        found = cls(u, conditions, motion, body_force, pressures[0] if pressures else None, scalars)
        return None if isinstance(found.pressure, ufl.classes.Zero) else found

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the weights of the rule that weights the multipliers, in all owned cells."""
        points, weights = shape_of(self._mesh).rule(
            max(degree_of(self._space), self._metric.mass_degree(self._space) // 2 + 1)
        )
        positions, jacobians = cell_map(self._mesh, points)
        volumes = abs(np.linalg.det(jacobians)) * weights * self._metric.weights(positions)
        return positions.reshape(-1, positions.shape[2]), volumes.ravel()

    @derived
    def _centre(self, shift: np.ndarray | None) -> None:
        """Put the origin at the centroid."""
        positions, volumes = self._rule()
        sums = total(self._mesh.comm, np.append(volumes @ positions, volumes.sum()))
        writer(self._origin)(sums[:-1] / sums[-1])

    def push(self, test: Any) -> Any:
        """φ n·`test`."""
        return self.pressure * fd.dot(normal(self._space), test)

    def size(self) -> float:
        """A bound on |φ| now."""
        others = (part.size() for part in (self.potential, self.buoyancy) if part is not None)
        return self._evaluated(self._inputs.snapshot()) + sum(others)

    @derived
    def _evaluated(self, values: Snapshot) -> float:
        return finite("The body force and the given pressure", self._size)
