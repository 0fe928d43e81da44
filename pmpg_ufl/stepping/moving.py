"""Steps on a moving mesh, with the bodies that the fluid drives."""

import numpy as np

from ..forms.formulation import Formulation
from ..meshes.geometry import node_positions
from ..meshes.markers import markers, nodes_on
from ..support.derived import derived, same_or_new
from ..support.errors import InputError, SolverError
from ..support.internals import writer
from ..support.parallel import anywhere, total
from .domain import Domain
from .minimiser import Minimiser, Minimises
from .operator import StepMatrix
from .state import Stage, State
from .weights import combine


class MovingDomain(Domain):
    """The scheme that gives the fluid's acceleration gives the mesh's velocity and the bodies' too.

    A body adds m |a|² / 2σ, its springs' and dampers' potentials and its load to the functional. Its few unknowns are
    eliminated through the fluid's response to each, so both are solved at once, with one factorisation.
    """

    def __init__(self, flow: Formulation) -> None:
        super().__init__(flow)
        assert flow.motion is not None
        self._motion, self._bodies, conditions = flow.motion, flow.motion.bodies, flow.conditions
        if not self._bodies:
            return
        self._rotates = any("rotation" in body.free for body in self._bodies)
        if flow.stress == "laplacian" and self._rotates:
            raise InputError("The torque on a body that rotates needs stress='symmetric'.")
        walls = [nodes_on(flow.space, markers(flow.mesh, body.boundary)) for body in self._bodies]
        self._slots = [np.flatnonzero(np.isin(conditions.nodes, wall)) for wall in walls]
        groups = [data.nodes for data in conditions.data] + ([conditions.slip.nodes] if conditions.slip else [])
        claims = sum(np.isin(nodes, wall).sum() for nodes in groups for wall in walls)
        if anywhere(flow.comm, claims > sum(map(len, self._slots))):
            raise InputError("A rigid body must not touch another wall, nor have another condition on its boundary.")
        self._set_wall = writer(flow.motion.body_velocity)
        self._last_modes: np.ndarray | None = None

    def read(self) -> State:
        motion = self._motion
        moving = motion.velocity.dat.data_ro.copy()
        return super().read()._replace(shift=motion.shift, mesh_velocity=moving, bodies=motion.get_bodies())

    def placed(self, state: State, time_scale: float | None) -> State:
        assert state.bodies is not None
        (position, velocity), h, shifts = state.bodies, 1e-5 * (time_scale or 0), []
        try:
            for later in (0, h, 2 * h) if h else (0,):
                self.flow.set_time(state.t + later)
                shifts.append(self._motion.target(position + later * velocity))
        finally:
            self.flow.set_time(state.t)
        slope = (2 * (shifts[1] - shifts[0]) - (shifts[2] - shifts[0]) / 2) / h if h else 0 * shifts[0]
        self.write(state := state._replace(shift=shifts[0], mesh_velocity=slope))
        return state

    def write(self, state: State) -> None:
        assert state.shift is not None and state.bodies is not None
        self._motion.place(state.shift)
        super().write(state)
        self._motion.set_velocity(state.mesh_velocity)
        self._motion.set_bodies(state.bodies)
        self._drive(state.bodies)

    def holds(self, state: State) -> bool:
        motion = self._motion
        same = np.array_equal(motion.get_bodies(), np.asarray(state.bodies))
        same = same and np.array_equal(motion.shift, np.asarray(state.shift))
        return super().holds(state) and not anywhere(self.flow.comm, not same)

    def around(self, minimiser: Minimiser) -> Minimises:
        return _Moved(self, minimiser)

    def _modes(self, position: np.ndarray) -> np.ndarray:
        """The velocity (unknown, constrained node, x) on the present mesh, for a unit value of each body's unknowns."""
        blocks, points = [], self._wall_points(self._motion.shift if self._rotates else None)
        for body, slots, own in zip(self._bodies, self._slots, self._motion.positions(position), strict=True):
            blocks.append(block := np.zeros((len(own), len(points), self.flow.dim)))
            block[:, slots] = body.modes(points[slots], own, self.flow.has_swirl)
        return np.concatenate(blocks)

    @derived
    def _wall_points(self, shift: np.ndarray | None) -> np.ndarray:
        """Only a rotation's velocity depends on them."""
        return node_positions(self.flow.space)[self.flow.conditions.nodes]

    def _drive(self, bodies: np.ndarray) -> None:
        """Give the bodies' walls their velocity."""
        if self._bodies:
            wall = np.zeros_like(self._velocity)
            wall[self.flow.conditions.nodes] = np.tensordot(bodies[1], self._modes(bodies[0]), 1)
            self._set_wall(wall)

    def minimise(self, minimiser: Minimiser, stage: Stage) -> State:
        """Move the mesh to the stage's time, and minimise there over the fluid's and the bodies' velocities."""
        motion, sigma, known, rate = self._motion, stage.sigma, stage.known, stage.rate
        if rate is None:
            return minimiser(stage)
        predicted, slope = known.of("bodies"), rate.of("bodies")
        # The mesh goes where the predicted velocity takes the bodies; the rest is of the scheme's order.
        bodies = np.array([predicted[0] + (predicted[1] - slope[0]) / sigma, predicted[1]])
        self.flow.set_time(stage.t)
        motion.place(shift := motion.target(bodies[0]))
        motion.set_velocity(velocity := rate.of("shift") + sigma * (shift - known.of("shift")))
        place, gain = bodies[0].copy(), np.zeros_like(bodies[1])
        for _ in range(50):
            self._drive(np.array([place, bodies[1]]))
            state = minimiser(stage)
            if not self._bodies:
                break
            state, change = self._coupled(minimiser.matrix, state, sigma, place, bodies, slope[1] + sigma * gain)
            bodies, gain = bodies + [change / sigma, change], gain + change
            # With a matrix from an earlier velocity, the response is approximate.
            settled = abs(change).max() <= 0.05 * abs(gain).max() + 1e-13 * abs(bodies[1]).max()
            if settled or not minimiser.operator.nonlinear:
                break
        else:
            raise SolverError(
                "The iteration between the bodies and this fluid did not converge within a step. Take a smaller dt."
            )
        return minimiser.operator.with_outlets(state)._replace(shift=shift, mesh_velocity=velocity, bodies=bodies)

    @derived
    def _responses(self, matrix: StepMatrix, modes: np.ndarray) -> list[State]:
        return [matrix.response(mode) for mode in modes]

    def _coupled(
        self,
        matrix: StepMatrix,
        state: State,
        sigma: float,
        place: np.ndarray,
        bodies: np.ndarray,
        acceleration: np.ndarray,
    ) -> tuple[State, np.ndarray]:
        """The stage with the bodies' velocities set free, and the change in those."""
        comm = self.flow.comm
        self._last_modes = modes = same_or_new(comm, self._last_modes, self._modes(place))
        states = [state, *self._responses(matrix, modes)]
        forces = total(comm, np.tensordot(modes, [np.asarray(part.reactions) for part in states], ((1, 2), (1, 2))))
        mass, damping, stiffness = np.concatenate([body.coefficients() for body in self._bodies], axis=1)
        loads = np.concatenate([body.loads() for body in self._bodies])
        imbalance = forces[:, 0] + loads - mass * acceleration - damping * bodies[1] - stiffness * bodies[0]
        change = np.linalg.solve(np.diag(sigma * mass + damping + stiffness / sigma) - forces[:, 1:], imbalance)
        u, p, reactions = (
            combine([1.0, *change], [getattr(part, name) for part in states]) for name in ("u", "p", "reactions")
        )
        return state._replace(u=u, p=p, reactions=reactions), change


class _Moved:
    def __init__(self, domain: MovingDomain, minimiser: Minimiser) -> None:
        self._domain, self._minimiser, self.is_feasible = domain, minimiser, minimiser.is_feasible

    def __call__(self, stage: Stage) -> State:
        return self._domain.minimise(self._minimiser, stage)
