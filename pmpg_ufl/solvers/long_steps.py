"""When a run with default options takes steps beyond the CFL limit, and when it goes back to plain ones.

Costs are counted in plain steps. No clock is read, so a run chooses alike each time, and after a checkpoint too.
"""

from collections.abc import Callable

from ..algebra.options import Options
from ..forms.formulation import Formulation
from ..stepping.control import Prospects
from ..stepping.state import RunState, StepSizeState
from ..stepping.substeps import refusal
from .result import Result

#: What a long step of each kind costs.
COSTS = {"implicit": 2.0, "substep": 2.5}
#: So many steps pass between two looks at the flow.
INTERVAL = 16
#: How many new matrices long steps may cost before they have paid for them.
LOAN = 8
#: In 2D and 3D, the steps times velocity components of a run that is worth compiling other forms for.
WORTH_COMPILING = {2: 1e7, 3: 1e8}
#: With more `Prospects.roughness` than this, substeps may blow up where plain steps do not.
ROUGH = 0.01


class LongSteps:
    """Decides on one step. `last` is the result before it, or None if it must be a plain step."""

    def __init__(
        self,
        flow: Formulation,
        options: Options,
        order: int,
        last: Result | None,
        prospects: Callable[[], Prospects],
    ) -> None:
        self._flow, self._options, self._order, self._last, self._prospects = flow, options, order, last, prospects

    def _kind(self) -> str:
        """The scheme that could take a long step now, if any."""
        flow, last = self._flow, self._last
        if last is None or self._order == 1 or flow.motion is not None or flow.stabilised or flow.scalars:
            return ""
        # Data that a callback sets lag by a step, and the control does not see that error.
        is_kept = [data.inputs.snapshot() is data.snapshot for data in last.boundary_data]
        if not all(is_kept) or flow.inputs.snapshot() is not last.values:
            return ""
        if self._order == 2 and self._options.may_factor_jacobian():
            return "implicit"
        # Substeps lump the mass, which costs Q2 more accuracy than their control can see.
        return "" if flow.degree == 2 or refusal(flow, self._order) else "substep"

    def _matrix_cost(self, kind: str) -> float:
        choice = self._options.choice
        return choice.matrix_cost if kind == "implicit" or self._options.preset != "fieldsplit" else 5

    def before(self, state: StepSizeState, remaining: float) -> StepSizeState:
        """`state` with the scheme of the next step in `long`."""
        if state.long and (state.long != self._kind() or state.credit < 0):
            return _ended(state)
        if not state.taken or state.steps % INTERVAL or state.steps < state.next_trial:
            return state
        if state.long:
            plain, _, roughness = self._prospects()
            is_over = state.limit < 0.8 * COSTS[state.long] * plain or (state.long == "substep" and roughness > ROUGH)
            return _ended(state._replace(plain=plain)) if is_over else state._replace(plain=plain)
        steps = state.steps + remaining / state.taken
        if steps * self._flow.space.dim() < WORTH_COMPILING[self._flow.mesh.geometric_dimension] or not (
            kind := self._kind()
        ):
            return state
        if steps < 3 * (loan := LOAN * self._matrix_cost(kind)):
            return state
        plain, accurate, roughness = self._prospects()
        if min(accurate, remaining / INTERVAL) < 1.5 * COSTS[kind] * plain or (kind == "substep" and roughness > ROUGH):
            return state
        return state._replace(long=kind, plain=plain, credit=loan, limit=accurate, defect=0.0)

    def after(self, start: RunState, end: RunState) -> StepSizeState:
        """The state at the `end` of a step, with what that step has saved or lost."""
        if not (state := end.step_size).long:
            return state
        old, new = (run.linearisation and run.linearisation.u for run in (start, end))
        is_new = state.taken != start.step_size.taken or new is not old
        matrix = self._matrix_cost(state.long)
        saved = state.taken / state.plain - COSTS[state.long] - is_new * matrix
        return state._replace(credit=min(state.credit + saved, LOAN * matrix))


def _ended(state: StepSizeState) -> StepSizeState:
    """Back at plain steps, for as many as the run has taken so far."""
    return state._replace(long="", nominal=0.0, limit=min(state.limit, state.plain), next_trial=2 * state.steps)
