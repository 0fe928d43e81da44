"""What all of the package's blocks share: the problem's data as their inputs, and derivatives by those."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block, OverloadedType, get_working_tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives, extract_base_form_operators

from ..boundaries.dirichlet import DirichletData
from ..forms.constraints import Collocation
from ..forms.formulation import Formulation
from ..forms.potential import Potential
from ..support.derived import Inputs, with_sources
from ..support.errors import InputError
from ..support.fields import components, function_of
from ..support.internals import inputs, mark_written, writer
from ..support.parallel import anywhere, total
from ..support.taping import refuse_taping
from .variables import present_variable, values_of

#: Variables that must not depend on a control, each with what it stands for.
Fixed = list[tuple[BlockVariable, str]]


def fixed(what: str, *values: Any) -> Fixed:
    """The tape's variables in these numbers or expressions."""
    items = [item for value in values for item in (inputs(value) if isinstance(value, ufl.classes.Expr) else [value])]
    return [(item.block_variable, what) for item in items if isinstance(item, OverloadedType)]


def _entries(item: Any) -> Any:
    return item.dat.data_ro if isinstance(item, (fd.Function, fd.Cofunction)) else float(item)


class TapedData:
    """The `Function`s and `Constant`s of a problem, with the tape's variables for the values that they have now."""

    def __init__(self, flow: Formulation) -> None:
        if flow.motion is not None:
            refuse_taping("a moving mesh")
        if flow.outlets is not None:
            refuse_taping("a Windkessel outlet")
        if isinstance(flow.constraint, Collocation):
            refuse_taping("collocation at other points")
        self._conditions = flow.conditions.data + [data for scalar in flow.scalars for data in scalar.conditions.data]
        self.flow, self._expressions = flow, [data.expression for data in self._conditions]
        #: The user's `Function`s that a solve overwrites.
        self.unknowns = [flow.u, *flow.scalars.fields]
        at_boundary = [item for expression in self._expressions for item in inputs(expression)]
        own = {id(item) for item in (flow.u, flow.t, flow.rate_floor, flow.mesh.coordinates, *flow.scalars.fields)}
        found = {id(item): item for item in flow.inputs.items + with_sources(at_boundary) if id(item) not in own}
        self.potential = flow.hydrostatics.potential if flow.hydrostatics else None
        followed = set(map(id, self.potential.outputs)) if self.potential else set()
        computed = [
            item.computed for key, item in found.items() if getattr(item, "computed", None) and key not in followed
        ]
        self.items = [item for item in found.values() if not getattr(item, "computed", None)]
        self._all = list(found.values())
        arrays = [values for item in self.items for values in values_of(item)]
        aliased = any(np.may_share_memory(values, field.dat.data_ro) for values in arrays for field in self.unknowns)
        if anywhere(flow.comm, aliased or any(item is field for item in at_boundary for field in self.unknowns)):
            refuse_taping(
                "Dirichlet data that contain u itself or a scalar, or any data that contain u.sub(i) (give a copy, or "
                "u[i])"
            )

        if any(map(extract_base_form_operators, self._expressions)):
            refuse_taping("Dirichlet data that are interpolated onto another space (give a Function)")
        before = [item.block_variable for item in self.items]
        self.variables = [present_variable(flow.comm, item) for item in self.items]
        #: The variables that a change off the tape has cut off from this solve.
        self.outdated = [old for old, new in zip(before, self.variables, strict=True) if old is not new]
        numbers = [number for item in self.items for number in getattr(item, "made_from", ())]
        self.fixed = fixed("the time", flow.t) + fixed("a plain number; assign it to a Function on 'R'", *numbers)
        self.fixed += fixed("what a series or a Womersley profile reads", *(s for c in computed for s in c.sources))
        if flow.drive is not None:
            self.fixed += fixed("the direction of a pm.FlowRate", *components(flow.drive.given.direction))
        self.fixed += [(item.block_variable, "the mesh's coordinates") for item in (flow.mesh, flow.mesh.coordinates)]

    @contextmanager
    def lent(self, t: float, values: list[Any], scales: np.ndarray | None) -> Iterator[None]:
        """The compiled forms read the user's own objects, so those take the tape's values for each evaluation."""
        flow = self.flow
        if any(data.expression is not old for data, old in zip(self._conditions, self._expressions, strict=True)):
            raise InputError("The problem's boundary data were replaced after it was taped. Tape it again.")
        objects, mesh = Inputs(flow.comm, flow.t, *self.unknowns, *self._all), Inputs(flow.comm, flow.mesh.coordinates)
        new = [part.copy() for value in values for part in values_of(value)]
        with objects.lent(objects.snapshot()), mesh.lent(flow.geometry):
            for part, value in zip((part for item in self.items for part in item.subfunctions), new, strict=True):
                writer(part)(value)
                mark_written(part)
            flow.set_time(t)
            if scales is not None:
                flow.scales.set(scales)
            yield


class FlowBlock(Block):
    """Maps the data and some earlier `fields` to new `Function`s, at the time `t`."""

    #: The values that the flow's `Scales` had.
    scales: np.ndarray | None = None

    def __init__(self, data: TapedData, t: float, fields: Iterable[BlockVariable], more_fixed: Fixed) -> None:
        super().__init__()
        self.data, self.flow, self.t, self._fixed = data, data.flow, t, data.fixed + more_fixed
        variables = [*data.variables, *fields]
        self._count, self._end = len(data.variables), len(variables)
        for variable in (*variables, *(variable for variable, _ in self._fixed), *data.outdated):
            self.add_dependency(SimpleNamespace(block_variable=variable))

    def forward(self, fields: list[fd.Function]) -> tuple[Any, ...]:
        raise NotImplementedError

    def backward(self, fields: list[fd.Function], adjoints: list[np.ndarray]) -> "Sensitivity":
        raise NotImplementedError

    def record(self, outputs: tuple[Any, ...]) -> None:
        self.index = get_working_tape().add_block(self)
        for output in outputs:
            self.add_output(output.create_block_variable())

    @property
    def is_on_tape(self) -> bool:
        blocks = get_working_tape().get_blocks()
        return self in blocks[self.index : self.index + 1] or self in blocks

    @contextmanager
    def _evaluating(self, values: list[Any]) -> Iterator[list[fd.Function]]:
        for variable, what in self._fixed:
            if variable.is_control or variable.is_control_dependent:
                raise InputError(f"These solvers give no derivative by {what}.")
        with self.data.lent(self.t, values[: self._count], self.scales):
            yield values[self._count : self._end]

    def prepare_recompute_component(self, values: list[Any], _: Any) -> tuple[fd.Function, ...]:
        with self._evaluating(values) as fields:
            return self.forward(fields)

    def recompute_component(self, values: Any, variable: Any, index: int, prepared: Any) -> fd.Function:
        return prepared[index]

    def prepare_evaluate_adj(self, values: list[Any], adjoints: list[Any], wanted: list[tuple[int, Any]]) -> dict:
        if any(variable.is_control for variable in self.data.outdated):
            raise InputError(
                "The control was changed while the tape was paused, so the solves after that do not depend on it. "
                "Clear the tape first, or make the Control after them."
            )
        weights = [
            0 * _entries(output.saved_output) if adjoint is None else _entries(adjoint)
            for adjoint, output in zip(adjoints, self.get_outputs(), strict=True)
        ]
        with self._evaluating(values) as fields:
            found, count = self.backward(fields, weights), self._count
            if self.data.potential is not None and any(index < count for index, _ in wanted):
                found.follow(self.data.potential)
            return {
                index: found.by_data(self.data.items[index]) if index < count else found.by_field(index - count)
                for index, _ in wanted
                if index < self._end
            }

    def evaluate_adj_component(self, values: Any, adjoints: Any, variable: Any, index: int, prepared: Any) -> Any:
        return prepared.get(index)


class Sensitivity:
    """A block's share of the functional, to first order: 0-forms, plus weights of each condition's values."""

    def __init__(
        self, by_field: Any, forms: list[ufl.Form], conditions: list[tuple[DirichletData, np.ndarray]]
    ) -> None:
        self.by_field, self._forms, self._conditions = by_field, forms, conditions

    def add_interpolation(self, expression: Any, space: Any, weights: np.ndarray) -> None:
        """Add a field that is interpolated as a condition's data are, but at every node."""
        data: Any = SimpleNamespace(expression=expression, whole_space=lambda: space, nodes=slice(None))
        self._conditions.append((data, weights))

    def follow(self, potential: Potential) -> None:
        """Pass the derivative by a potential on to the force that it is computed from."""
        if potential.is_taken:
            self._forms = [*self._forms, potential.tested(self.by_data(potential.remainder).dat.data_ro)]
            weights = potential.transposed(self.by_data(potential.field).dat.data_ro)
            self.add_interpolation(potential.expression, potential.samples, weights)

    def by_data(self, item: Any) -> fd.Cofunction:
        if isinstance(item, fd.Constant):
            raise InputError("A Constant cannot be a control. Use a Function on FunctionSpace(mesh, 'R', 0).")
        space = item.function_space()
        forms = [form for form in self._forms if item in form.coefficients()]
        conditions = [pair for pair in self._conditions if any(item is other for other in inputs(pair[0].expression))]
        result = fd.Cofunction(space.dual())
        if item.ufl_element().family() == "Real":
            # Firedrake has no test function for a vector on "R", so each component is a direction of its own.
            units = np.eye(space.value_size).reshape(-1, *item.ufl_shape)
            slopes = [_slope(item, fd.Constant(unit), forms, conditions) for unit in units]
            result.dat.data[:] = np.reshape(slopes, result.dat.data.shape)
            return result
        for form in forms:
            if not (change := expand_derivatives(fd.derivative(form, item))).empty():
                result += fd.assemble(change)
        for data, weights in conditions:
            change = expand_derivatives(fd.derivative(data.expression, item, fd.TestFunction(space)))
            result += fd.assemble(
                fd.interpolate(change, function_of(data.whole_space().dual(), weights, nodes=data.nodes))
            )
        return result


def _slope(item: fd.Function, direction: fd.Constant, forms: list[ufl.Form], conditions: list[Any]) -> float:
    changes = [expand_derivatives(fd.derivative(form, item, direction)) for form in forms]
    slope = sum(fd.assemble(change) for change in changes if not change.empty())
    for data, weights in conditions:
        change = expand_derivatives(fd.derivative(data.expression, item, direction))
        values = fd.Function(data.whole_space()).interpolate(change).dat.data_ro[data.nodes]
        slope += total(item.comm, float(np.vdot(values, weights)))
    return slope
