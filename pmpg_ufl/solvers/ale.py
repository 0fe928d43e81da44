"""Steps on a moving mesh, with the bodies that the fluid drives."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, SolverError
from ..forms.problem import FlowProblem
from ..internals import writer
from ..meshes.geometry import node_positions
from ..meshes.markers import markers, nodes_on
from ..parallel import anywhere, total
from .schemes import combine
from .state import Blend, State
from .step import Minimiser


class MovingMesh:
    """Wraps a `Minimiser`. The scheme that gives the fluid's acceleration gives the mesh's velocity and the bodies'.

    A body adds m |a|² / 2σ, its springs' and dampers' potentials and its load to the functional. Its few unknowns are
    eliminated through the fluid's response to each, so both are solved at once, with one factorisation.
    """

    def __init__(self, problem: FlowProblem, minimise: Minimiser) -> None:
        assert problem.motion is not None
        self._problem, self._motion, self._minimise = problem, problem.motion, minimise
        self._bodies, held, self._set_time = problem.motion.bodies, problem.held, writer(problem.t)
        self._responses: tuple[object, list[State]] = None, []
        if not self._bodies:
            return
        if problem.stress == "laplacian" and any("rotation" in body.free for body in self._bodies):
            raise InputError("The torque on a body that rotates needs stress='symmetric'.")
        walls = [nodes_on(problem.space, markers(problem.mesh, body.boundary)) for body in self._bodies]
        self._slots = [np.flatnonzero(np.isin(held.nodes, wall)) for wall in walls]
        conditions = [data.nodes for data in held.data] + ([held.slip.nodes] if held.slip else [])
        if anywhere(
            held.comm,
            sum(np.isin(nodes, wall).sum() for nodes in conditions for wall in walls) > sum(map(len, self._slots)),
        ):
            raise InputError("A rigid body must not touch another wall, nor have another condition on its boundary.")
        with problem.motion.at_rest():
            self._first = node_positions(problem.space)[held.nodes]
        self._set_wall = writer(problem.motion.body_velocity)
        self._mass, self._stiffness, self._damping = (
            np.concatenate([getattr(body, name) for body in self._bodies])
            for name in ("masses", "stiffness", "damping")
        )

    def _modes(self, position: np.ndarray) -> np.ndarray:
        """The velocity (unknown, held node, x) for a unit value of each of the bodies' unknowns."""
        blocks = []
        for body, slots, own in zip(self._bodies, self._slots, self._motion.positions(position), strict=True):
            blocks.append(block := np.zeros((len(own), *self._first.shape)))
            block[:, slots] = body.modes(self._first[slots] + body.displacement(self._first[slots], own), own)
        return np.concatenate(blocks)

    def _drive(self, bodies: np.ndarray) -> None:
        if self._bodies:
            wall = np.zeros_like(self._problem.u.dat.data_ro)
            wall[self._problem.held.nodes] = np.tensordot(bodies[1], self._modes(bodies[0]), 1)
            self._set_wall(wall)

    def show(self, state: State) -> None:
        """Put the mesh and the bodies where a state has them."""
        assert state.shift is not None and state.bodies is not None
        self._motion.place(state.shift)
        self._motion.set_velocity(state.mesh_velocity)
        self._motion.set_bodies(state.bodies)
        self._drive(state.bodies)

    def begin(self, state: State, time_scale: float) -> State:
        """`state`, with the motion that the conditions give at its time."""
        bodies, h, shifts = self._motion.get_bodies(), 1e-5 * time_scale, []
        try:
            for later in (0, h, 2 * h):
                self._set_time(state.t + later)
                shifts.append(self._motion.target(bodies[0] + later * bodies[1]))
        finally:
            self._set_time(state.t)
        velocity = (2 * (shifts[1] - shifts[0]) - (shifts[2] - shifts[0]) / 2) / h
        self.show(state := replace(state, shift=shifts[0], mesh_velocity=velocity, bodies=bodies))
        return state

    def __call__(self, t: float, sigma: float, known: Blend, rate: Blend | None, p: np.ndarray | None) -> State:
        if rate is None:
            return replace(known.states[0], u=self._minimise(t, sigma, known, None, p).u)
        motion, predicted, slope = self._motion, known.of("bodies"), rate.of("bodies")
        # The mesh goes where the predicted velocity takes the bodies; the rest is of the scheme's order.
        bodies = np.array([predicted[0] + (predicted[1] - slope[0]) / sigma, predicted[1]])
        self._set_time(t)
        motion.place(shift := motion.target(bodies[0]))
        motion.set_velocity(velocity := rate.of("shift") + sigma * (shift - known.of("shift")))
        place, gain = bodies[0].copy(), np.zeros_like(bodies[1])
        for _ in range(50):
            self._drive(np.array([place, bodies[1]]))
            state = self._minimise(t, sigma, known, rate, p)
            if not self._bodies:
                break
            state, change = self._coupled(state, sigma, place, bodies, slope[1] + sigma * gain)
            bodies, gain = bodies + [change / sigma, change], gain + change
            # With a matrix from an earlier velocity, the response is approximate.
            if (
                self._minimise.anchor is None
                or abs(change).max() <= 0.05 * abs(gain).max() + 1e-13 * abs(bodies[1]).max()
            ):
                break
        else:
            raise SolverError("The bodies and this fluid did not settle within a step. Take a smaller dt.")
        return replace(state, shift=shift, mesh_velocity=velocity, bodies=bodies)

    def _coupled(
        self, state: State, sigma: float, place: np.ndarray, bodies: np.ndarray, acceleration: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """The step with the bodies' velocities set free, and the change in those."""
        modes, comm = self._modes(place), self._motion.comm
        key = self._minimise.factorisation, modes.tobytes()
        if anywhere(comm, key != self._responses[0]):
            self._responses = key, [self._minimise.response(mode) for mode in modes]
        states = [state, *self._responses[1]]
        forces = total(comm, np.tensordot(modes, [np.asarray(part.reactions) for part in states], ((1, 2), (1, 2))))
        loads = np.concatenate([body.loads() for body in self._bodies])
        imbalance = (
            forces[:, 0] + loads - self._mass * acceleration - self._damping * bodies[1] - self._stiffness * bodies[0]
        )
        own = np.diag(sigma * self._mass + self._damping + self._stiffness / sigma)
        change = np.linalg.solve(own - forces[:, 1:], imbalance)
        parts = {
            name: combine([1.0, *change], [getattr(part, name) for part in states]) for name in ("u", "p", "reactions")
        }
        return State(state.t, parts["u"], p=parts["p"], reactions=parts["reactions"]), change
