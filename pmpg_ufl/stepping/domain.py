"""Between a `State` and the user's own objects: `u`, `t`, any scalars, and the mesh and the bodies if they move."""

import math

from ..forms.formulation import Formulation
from ..support.errors import finite
from ..support.parallel import anywhere
from .minimiser import Minimiser, Minimises
from .state import State


class Domain:
    """On a mesh that stays still."""

    def __init__(self, flow: Formulation) -> None:
        self.flow, self._clock, self._velocity = flow, flow.t.dat.data_ro, flow.u.dat.data_ro

    def read(self) -> State:
        """The state that the user's objects hold."""
        self.flow.check_velocity()
        t, u, outlets = finite("t", self._clock[0]), self._velocity.copy(), self.flow.outlets
        state = State(t, u, outlets=None if outlets is None else outlets.start(t, u))
        scalars = self.flow.scalars
        return state._replace(scalars=scalars.read(), scales=self.flow.scales.values()) if scalars else state

    def placed(self, state: State, time_scale: float | None) -> State:
        """A first state, with the mesh where the conditions put it. Without a `time_scale` it stands still there."""
        return state

    def write(self, state: State) -> None:
        self.flow.set_time(state.t)
        self.flow.set_velocity(state.u)
        if state.scalars is not None and state.scales is not None:
            self.flow.scalars.write(state.scalars)
            self.flow.scales.set(state.scales)
        if self.flow.drive is not None:
            self.flow.drive.set_push(state.push)
        if (outlets := self.flow.outlets) is not None and state.outlets is not None:
            outlets.impose(state.outlets, state.t)
        elif outlets is not None:
            outlets.settle(state.u)

    def is_at_time(self, state: State) -> bool:
        return math.isclose(self._clock[0], state.t, rel_tol=1e-12)

    def holds(self, state: State) -> bool:
        """Whether the user has left a state as it was written."""
        same = self.is_at_time(state) and (self._velocity == state.u).all() and self.flow.scalars.holds(state.scalars)
        return not anywhere(self.flow.comm, not same)

    def around(self, minimiser: Minimiser) -> Minimises:
        """What the scheme calls in place of the minimiser."""
        return minimiser
