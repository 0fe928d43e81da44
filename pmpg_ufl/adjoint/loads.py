"""The forces on a boundary, and the pressure, as blocks that follow the solve which they belong to."""

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..rows.divergence import Rows
from ..rows.reactions import BoundaryLoad
from ..support.fields import function_of
from .block import Fixed, FlowBlock, Sensitivity
from .solves import SolveBlock


class _LoadBlock(FlowBlock):
    def __init__(self, solve: SolveBlock, load: BoundaryLoad, rows: Rows, more_fixed: Fixed) -> None:
        super().__init__(solve.data, solve.t, solve.get_outputs(), more_fixed)
        self._load, self._rows = load, rows

    def forward(self, fields: list[fd.Function]) -> tuple[fd.Function, ...]:
        (velocity, pressure, reactions), flow, load = fields, self.flow, self._load
        flow.set_velocity(velocity.dat.data_ro)
        forces = load(reactions.dat.data_ro[flow.conditions.nodes], lambda: pressure, self._rows)
        return (function_of(flow.space, forces, nodes=load.nodes),)

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> Sensitivity:
        flow, load = self.flow, self._load
        flow.set_velocity(fields[0].dat.data_ro)
        if load.split is not None:
            load.split.set_pressure(fields[1], self._rows)
        by_reactions, forms = load.transposed(adjoints[0][load.nodes])

        def by_field(index: int) -> fd.Cofunction | None:
            if index == 2:
                return function_of(flow.space.dual(), by_reactions, nodes=flow.conditions.nodes)
            if index == 0:
                return found.by_data(flow.u)
            return None if load.split is None else load.split.by_pressure(found.by_data, self._rows)

        return (found := Sensitivity(by_field, forms, []))


class _PressureBlock(FlowBlock):
    def __init__(self, solve: SolveBlock, smoothing: Rows | None) -> None:
        super().__init__(solve.data, solve.t, solve.get_outputs()[1:2], [])
        self._rows = smoothing

    def forward(self, fields: list[fd.Function]) -> tuple[fd.Function, ...]:
        reduced = fields[0] if self._rows is None else self._rows.smoothed(fields[0])
        return (fd.Function(self.flow.whole_pressure(reduced), name="pressure"),)

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> Sensitivity:
        space = fields[0].function_space()
        weights = adjoints[0] if self._rows is None else self._rows.smoothed_transposed(adjoints[0])
        found = Sensitivity(lambda _: function_of(space.dual(), weights), [], [])
        found.add_interpolation(self.flow.hydrostatic_pressure, space, adjoints[0])
        return found


def taped_pressure(solve: SolveBlock, smoothing: Rows | None) -> fd.Function:
    """The pressure of a taped solve, as a new `Function` that the tape knows."""
    block = _PressureBlock(solve, smoothing)
    with stop_annotating(), solve.data.lent(solve.t, [variable.saved_output for variable in solve.data.variables]):
        outputs = block.forward([solve.outputs[1]])
    block.record(outputs)
    return outputs[0]


def taped_forces(
    solve: SolveBlock, load: BoundaryLoad, rows: Rows, forces: np.ndarray, more_fixed: Fixed
) -> fd.Function:
    """These nodal `forces` of a taped solve, as a `Function` that the tape knows."""
    with stop_annotating():
        field = function_of(solve.flow.space, forces, nodes=load.nodes)
    _LoadBlock(solve, load, rows, more_fixed).record((field,))
    return field
