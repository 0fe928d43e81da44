"""The forces on a boundary as a block, which follows the solve that they belong to."""

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..rows.reactions import BoundaryLoad
from ..support.fields import function_of
from ..support.internals import writer
from .block import Fixed, FlowBlock, Sensitivity
from .solves import SolveBlock


class _LoadBlock(FlowBlock):
    def __init__(self, solve: SolveBlock, load: BoundaryLoad, more_fixed: Fixed) -> None:
        super().__init__(solve.data, solve.t, solve.get_outputs(), more_fixed)
        self._load = load

    def forward(self, fields: list[fd.Function]) -> tuple[fd.Function, ...]:
        (velocity, pressure, reactions), flow, load = fields, self.flow, self._load
        flow.set_velocity(velocity.dat.data_ro)
        forces = load(reactions.dat.data_ro[flow.conditions.nodes], lambda: pressure)
        return (function_of(flow.space, forces, nodes=load.nodes),)

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> Sensitivity:
        flow, load = self.flow, self._load
        flow.set_velocity(fields[0].dat.data_ro)
        if load.split is not None:
            writer(load.split.pressure)(fields[1].dat.data_ro)
        by_reactions, forms = load.transposed(adjoints[0][load.nodes])

        def by_field(index: int) -> fd.Cofunction | None:
            if index == 2:
                return function_of(flow.space.dual(), by_reactions, nodes=flow.conditions.nodes)
            if index == 0:
                return found.by_data(flow.u)
            return None if load.split is None else found.by_data(load.split.pressure)

        return (found := Sensitivity(by_field, forms, []))


def taped_forces(solve: SolveBlock, load: BoundaryLoad, forces: np.ndarray, more_fixed: Fixed) -> fd.Function:
    """These nodal `forces` of a taped solve, as a `Function` that the tape knows."""
    with stop_annotating():
        field = function_of(solve.flow.space, forces, nodes=load.nodes)
    _LoadBlock(solve, load, more_fixed).record((field,))
    return field
