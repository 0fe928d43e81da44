"""Boundaries that move: as the user prescribes, or as the fluid pushes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..meshes.markers import Boundary
from ..support.errors import InputError, finite


@dataclass(frozen=True)
class Moving:
    """A boundary condition that moves a boundary as prescribed. The rest of the mesh follows it.

    Parameters
    ----------
    displacement
        The displacement from the initial mesh. It is UFL in `t` and in the coordinates, which here mean the initial
        ones. It may also be a `Function` on the mesh of a solid.
    boundary
        The boundary that moves. Without it, the displacement is that of every node of the mesh.
    no_slip
        Whether the fluid sticks to the boundary. Otherwise the boundary keeps its other conditions. A later condition
        in `bcs` wins in either case.

    Raises
    ------
    InputError
        The problem raises it if the mesh is periodic, or if a slip wall, an `Inflow` or a `Windkessel` would move.

    Examples
    --------
    >>> bump = pm.Moving((0, 0.1 * t * sin(pi * x / 2) ** 2), boundary=3)
    >>> result = pm.TimeStepper(pm.FlowProblem(u, nu, [inlet, walls, bump], t=t), dt=0.02).run(0.04)
    >>> print(f"{pm.probe(u, (1, 0.004))[1]:.3f}")
    0.100
    """

    displacement: Any
    boundary: Boundary | None = None
    no_slip: bool = True


def _present(name: str, items: list[Any]) -> np.ndarray:
    numbers = np.array([finite(name, item) for item in items])
    # A write into this copy would be lost.
    numbers.setflags(write=False)
    return numbers


class _ByDirection:
    """An attribute of a body that is kept as it was given, and read as one present number for each free direction."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, body: "RigidBody", value: Any) -> None:
        items, numbers = body._each(self._name, value), body._numbers(self._name, value)
        body.__dict__[self._name] = (
            items if any(isinstance(item, ufl.core.expr.Expr) for item in items) else numbers.copy()
        )

    def __get__(self, body: "RigidBody", owner: type) -> np.ndarray:
        if body is None:
            return self
        given = body.__dict__[self._name]
        return given if isinstance(given, np.ndarray) else body._numbers(self._name, given)


class RigidBody:
    """A boundary condition for a rigid body that the fluid moves, with optional springs and dampers.

    Masses and forces are divided by the fluid's density. Each number may be a `Constant`, and is an attribute that may
    be assigned between steps. It needs a `TimeStepper`.

    Parameters
    ----------
    boundary
        The body's surface, which must not touch another wall.
    mass
        The body's mass, which may be zero.
    free
        The directions in which it may move: any of "x", "y", "z" and "rotation".
    stiffness, damping
        The constants of the springs and the dampers: one value, or one for each free direction. The springs are at rest
        where the position is zero.
    force
        An outside force along the free directions, such as the weight less the buoyancy. It may be UFL in `t`.
    inertia, centre
        The moment of inertia and the centre of mass on the initial mesh, which "rotation" needs. The rotation is about
        z, or in an axisymmetric flow about the axis.
    position, velocity
        The initial state along the free directions. The solver updates both.
    carries
        Other boundaries that move with the body and keep their own conditions. If that is all of them, the mesh keeps
        its shape, and one factorisation serves the whole run.

    Raises
    ------
    InputError
        If a direction is unknown, a number is negative, or a rotation has no `inertia` or `centre`.

    Examples
    --------
    >>> corners = [(-2, -2), (2, -2), (2, 2), (-2, 2)]
    >>> tank = pm.polygon_mesh(corners, ["wall"] * 4, 0.5, holes={"ball": pm.Circle((0, 0), 0.5)})
    >>> W = pm.velocity_space(tank)
    >>> ball = pm.RigidBody("ball", mass=2.0, free="y", force=-1.0)
    >>> falling = pm.FlowProblem(Function(W), 0.1, [ball, DirichletBC(W, 0, pm.boundary(tank, "wall"))])
    >>> result = pm.TimeStepper(falling, dt=0.05).run(0.1)
    >>> print(ball.position[0] < 0)
    True
    """

    stiffness, damping, position, velocity = _ByDirection(), _ByDirection(), _ByDirection(), _ByDirection()

    def __init__(
        self,
        boundary: Boundary,
        mass: Any,
        free: str | Sequence[str] = ("x", "y"),
        stiffness: Any = 0.0,
        damping: Any = 0.0,
        force: Any = 0.0,
        inertia: Any = None,
        centre: Any = None,
        position: Any = 0.0,
        velocity: Any = 0.0,
        carries: Boundary | None = None,
    ) -> None:
        self.boundary, self.carries = boundary, carries
        self.free = [free] if isinstance(free, str) else list(free)
        if not self.free or len(set(self.free)) < len(self.free) or not set(self.free) <= {*"xyz", "rotation"}:
            raise InputError(f"free must name some of 'x', 'y', 'z' and 'rotation', not {free!r}.")
        if "rotation" in self.free and (inertia is None or centre is None):
            raise InputError("A body that is free to rotate needs its inertia, and its centre of mass.")
        self.mass, self.inertia, self.centre = mass, inertia, (0, 0) if centre is None else centre
        self.stiffness, self.damping, self.force = stiffness, damping, self._each("force", force)
        self.position, self.velocity = position, velocity
        self.coefficients()

    def __repr__(self) -> str:
        return f"<RigidBody {self.boundary!r}: free in {', '.join(self.free)}, at {self.position.round(6).tolist()}>"

    @property
    def centre(self) -> np.ndarray:
        """The centre of mass on the initial mesh."""
        return _present("centre", self._centre)

    @centre.setter
    def centre(self, point: Any) -> None:
        self._centre = list(point)
        if len(self.centre) not in (2, 3):
            raise InputError("centre must be a point with two or three coordinates.")

    @property
    def masses(self) -> np.ndarray:
        """The present mass or inertia along each free direction."""
        return self._numbers("mass or inertia", [self.inertia if way == "rotation" else self.mass for way in self.free])

    def coefficients(self) -> np.ndarray:
        """The present masses, above the damping, above the stiffness."""
        values = np.array([self.masses, self.damping, self.stiffness])
        if not values.min() >= 0:
            raise InputError("A body's mass, inertia, stiffness and damping must not be negative.")
        return values

    def layout(self) -> str:
        """Which boundaries move, and along which directions."""
        return repr((self.boundary, self.carries, list(self.free)))

    def _each(self, name: str, value: Any) -> list[Any]:
        listed = isinstance(value, (list, tuple, np.ndarray)) or len(getattr(value, "ufl_shape", "")) > 0
        values = list(value) if listed else [value] * len(self.free)
        if len(values) != len(self.free):
            raise InputError(f"{name} needs one value, or one for each of {self.free}.")
        return values

    def _numbers(self, name: str, value: Any) -> np.ndarray:
        return _present(name, self._each(name, value))

    def state(self) -> np.ndarray:
        """`position` above `velocity`, as they were last assigned."""
        return np.array([self.position, self.velocity])

    def energy(self) -> float:
        """Return the body's kinetic energy plus the energy in its springs, divided by the fluid's density.

        Returns
        -------
        float
        """
        return float(self.masses @ self.velocity**2 + self.stiffness @ self.position**2) / 2

    def loads(self) -> np.ndarray:
        """`force` at the present time."""
        return self._numbers("force", self.force)

    def _split(self, position: np.ndarray, dim: int) -> tuple[np.ndarray, float]:
        along = dict(zip(self.free, position, strict=True))
        return np.array([along.get(axis, 0.0) for axis in "xyz"[:dim]]), along.get("rotation", 0.0)

    def displacement(self, points: np.ndarray, position: np.ndarray, axisymmetric: bool = False) -> np.ndarray:
        """Of the body's points, from their first places. A body of revolution turns into itself."""
        shift, angle = self._split(position, points.shape[1])
        turn = (points[:, :2] - self.centre[:2]) @ [1, 1j] * np.expm1(1j * angle * (not axisymmetric))
        return shift + np.column_stack([turn.real, turn.imag, 0 * points[:, 2:]])

    def modes(self, points: np.ndarray, position: np.ndarray, swirl: bool = False) -> np.ndarray:
        """The velocity (direction, point, x) at these present places, for a unit speed along each free direction."""
        dim = points.shape[1]
        x, y = (points[:, :2] - self.centre[:2] - self._split(position, dim)[0][:2]).T
        turn = np.column_stack([-y, x, 0 * points[:, 2:]])
        if swirl:
            dim, points = 3, (turn := np.outer(points[:, 1], [0, 0, 1]))
        return np.array(
            [turn if name == "rotation" else 0 * points + np.eye(dim)["xyz".index(name)] for name in self.free]
        )
