"""The forces and the fluxes on a boundary, and the pressure, as blocks that follow the solve which they belong to."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, stop_annotating

from ..forms.scalars.fluxes import ScalarFlux
from ..rows.divergence import Rows
from ..rows.reactions import BoundaryLoad
from ..support.fields import function_of
from ..support.internals import writer
from .block import Fixed, FlowBlock, Sensitivity
from .solves import SolveBlock, unknowns_among


class _FollowingBlock(FlowBlock):
    """Its fields are all the outputs of a solve."""

    def __init__(self, solve: SolveBlock, more_fixed: Fixed) -> None:
        super().__init__(solve.data, solve.t, solve.get_outputs(), more_fixed)
        self.scales = solve.scales

    def _set_unknowns(self, fields: list[fd.Function]) -> None:
        for unknown, field in zip(self.data.unknowns, unknowns_among(fields), strict=True):
            writer(unknown)(field.dat.data_ro)

    def _by_unknown(self, found: Sensitivity, index: int) -> fd.Cofunction | None:
        """The derivative by a field, if that is the velocity or a scalar."""
        indices = unknowns_among(list(range(3 + 2 * len(self.flow.scalars))))
        return found.by_data(self.data.unknowns[indices.index(index)]) if index in indices else None


class _LoadBlock(_FollowingBlock):
    def __init__(self, solve: SolveBlock, load: BoundaryLoad, rows: Rows, more_fixed: Fixed) -> None:
        super().__init__(solve, more_fixed)
        self._load, self._rows = load, rows

    def forward(self, fields: list[fd.Function]) -> tuple[fd.Function, ...]:
        (pressure, reactions), flow, load = fields[1:3], self.flow, self._load
        self._set_unknowns(fields)
        forces = load(reactions.dat.data_ro[flow.conditions.nodes], lambda: pressure, self._rows)
        return (function_of(flow.space, forces, nodes=load.nodes),)

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> Sensitivity:
        flow, load = self.flow, self._load
        self._set_unknowns(fields)
        if load.split is not None:
            load.split.set_pressure(fields[1], self._rows)
        by_reactions, forms = load.transposed(adjoints[0][load.nodes])

        def by_field(index: int) -> fd.Cofunction | None:
            if index == 2:
                return function_of(flow.space.dual(), by_reactions, nodes=flow.conditions.nodes)
            if index != 1:
                return self._by_unknown(found, index)
            return None if load.split is None else load.split.by_pressure(found.by_data, self._rows)

        return (found := Sensitivity(by_field, forms, []))


class _FluxBlock(_FollowingBlock):
    def __init__(self, solve: SolveBlock, index: int, flux: ScalarFlux) -> None:
        super().__init__(solve, [])
        self._scalar, self._flux, self._slot = self.flow.scalars[index], flux, 3 + len(self.flow.scalars) + index

    def forward(self, fields: list[fd.Function]) -> tuple[AdjFloat]:
        self._set_unknowns(fields)
        return (AdjFloat(self._flux(fields[self._slot].dat.data_ro[self._scalar.conditions.nodes], None)),)

    def backward(self, fields: list[fd.Function], adjoints: list[Any]) -> Sensitivity:
        self._set_unknowns(fields)
        shares, scalar = adjoints[0] * self._flux.shares(None), self._scalar

        def by_field(index: int) -> fd.Cofunction | None:
            if index == self._slot:
                return function_of(scalar.space.dual(), shares, nodes=scalar.conditions.nodes)
            return self._by_unknown(found, index)

        return (found := Sensitivity(by_field, self._flux.forms(adjoints[0]), []))


class _PressureBlock(FlowBlock):
    def __init__(self, solve: SolveBlock, smoothing: Rows | None) -> None:
        super().__init__(solve.data, solve.t, solve.get_outputs()[1:2], [])
        self._rows, self.scales = smoothing, solve.scales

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
    values = [variable.saved_output for variable in solve.data.variables]
    with stop_annotating(), solve.data.lent(solve.t, values, solve.scales):
        outputs = block.forward([solve.outputs[1]])
    block.record(outputs)
    return outputs[0]


def taped_flux(solve: SolveBlock, index: int, flux: ScalarFlux, value: float) -> AdjFloat:
    """This `value` of one scalar's flux in a taped solve, as a number that the tape knows."""
    _FluxBlock(solve, index, flux).record((number := AdjFloat(value),))
    return number


def taped_forces(
    solve: SolveBlock, load: BoundaryLoad, rows: Rows, forces: np.ndarray, more_fixed: Fixed
) -> fd.Function:
    """These nodal `forces` of a taped solve, as a `Function` that the tape knows."""
    with stop_annotating():
        field = function_of(solve.flow.space, forces, nodes=load.nodes)
    _LoadBlock(solve, load, rows, more_fixed).record((field,))
    return field
