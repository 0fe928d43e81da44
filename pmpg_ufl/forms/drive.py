"""A uniform force that holds the mean velocity along a periodic direction. It is the multiplier of that constraint."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..boundaries.nodal import NodalConditions
from ..meshes.geometry import periodic_directions
from ..support.derived import Computed, Inputs
from ..support.errors import InputError, finite
from ..support.fields import as_parameter, components, unit_vector
from ..support.internals import writer
from ..support.parallel import total


@dataclass(frozen=True, eq=False)
class FlowRate:
    """A body force that drives a periodic channel or pipe at an exact mean velocity.

    `solver.pressure_gradient()` returns the gradient that this takes.

    Parameters
    ----------
    mean_velocity
        The mean over the volume of the velocity along `direction`. It is a number, a `Constant` or UFL in `t`.
    direction
        A direction along which the mesh is periodic. Two components mean a direction in the x–y plane.
    other_force
        A further body force. `pm.FlowRate(1.0) + gravity` sets it too.

    Raises
    ------
    InputError
        If the velocity is no number, or the direction is zero.

    Examples
    --------
    >>> W = pm.velocity_space(PeriodicRectangleMesh(4, 4, 2, 1, direction="x", quadrilateral=True))
    >>> driven = pm.FlowProblem(Function(W), 0.1, DirichletBC(W, 0, "on_boundary"), body_force=pm.FlowRate(1.0))
    >>> print(f"{pm.SteadySolver(driven).solve().pressure_gradient():.3f}")
    -1.200
    """

    mean_velocity: Any
    direction: Any = (1, 0)
    #: The force that was added to it.
    other_force: Any = None
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        finite("The mean velocity", self.mean_velocity)
        if not any(self.numbers):
            raise InputError("The direction of a pm.FlowRate must not be zero.")

    @property
    def numbers(self) -> list[float]:
        """The direction's present components."""
        return [finite("direction", x) for x in components(self.direction)]

    def __add__(self, force: Any) -> "FlowRate":
        if isinstance(force, FlowRate):
            raise InputError("A problem takes one pm.FlowRate at most. For an oblique flow, give that one a direction.")
        force = force if isinstance(force, ufl.core.expr.Expr) else fd.as_vector(list(force))
        return replace(self, other_force=force if self.other_force is None else self.other_force + force)

    __radd__ = __add__


class Drive:
    """The forms hold the force `push` × `direction`. A solve finds what that lacks."""

    def __init__(self, given: FlowRate, conditions: NodalConditions, dx: ufl.Measure) -> None:
        self.given, self._conditions, self._dx = given, conditions, dx
        mesh, dim = conditions.space.mesh(), conditions.space.value_size
        self.direction = unit_vector("The direction of a pm.FlowRate", given.direction, dim)
        along = periodic_directions(mesh) @ self.direction[conditions.plane]
        if not np.allclose(np.pad(along, (0, dim - len(along))), self.direction, atol=1e-6):
            raise InputError(
                f"A pm.FlowRate needs a mesh that is periodic along {self.direction.tolist()}. To drive a flow "
                "through an inlet, use pm.Inflow."
            )
        self._unit, self.push = fd.Constant(self.direction), fd.Constant(0.0)
        # It is no datum of the user's, so the tape leaves it out.
        self.push.computed = Computed([], lambda: None)
        self.force, self.set_push = self.push * self._unit, writer(self.push)
        self.mean_velocity = as_parameter("The mean velocity", given.mean_velocity)
        self._inputs = Inputs(mesh.comm, self.mean_velocity)
        #: The load of a unit force at each owned node. Its product with a velocity is the integral that is held.
        self.load = fd.assemble(fd.dot(self._unit, fd.TestFunction(conditions.space)) * dx).dat.data_ro.copy()
        self._volume = self.integral(np.broadcast_to(self.direction, self.load.shape))

    def speed(self) -> float:
        """The mean velocity that is asked for now."""
        self._inputs.update()
        return finite("The mean velocity", self.mean_velocity)

    def target(self) -> float:
        """The integral that is asked for now."""
        return self.speed() * self._volume

    def target_form(self) -> ufl.Form:
        return self.mean_velocity * self._dx

    def integral(self, u: np.ndarray) -> float:
        return total(self._conditions.comm, float(np.vdot(self.load, u)))

    def balancing(self, residual: np.ndarray) -> float:
        """The size of the force that best cancels this residual at the free nodes."""
        free = self.load.copy()
        self._conditions.zero_constrained(free)
        return total(self._conditions.comm, float(np.vdot(free, residual))) / self.integral(free)
