"""Putting linear outputs on the tape of `firedrake.adjoint`, and keeping everything else off it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape

from .errors import InputError

F = TypeVar("F", bound=Callable[..., Any])


def refuse_taping(what: str) -> None:
    if annotate_tape():
        raise InputError(f"firedrake.adjoint cannot tape {what}, so a gradient would be wrong. Use stop_annotating().")


def untapeable(function: F) -> F:
    """Its result would look to the tape like a constant."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        refuse_taping(function.__name__)
        return function(*args, **kwargs)

    return cast(F, guarded)


def record(block: Block, inputs: list[Any], outputs: list[Any]) -> None:
    for item in inputs:
        block.add_dependency(item)
    get_working_tape().add_block(block)
    for item in outputs:
        block.add_output(item.create_block_variable())


class _Linear(Block):
    """`forward` maps a `Function` to a list of outputs, and `backward` their adjoints to a `Cofunction`."""

    def __init__(self, forward: Callable[[Any], list[Any]], backward: Callable[[list[Any]], fd.Cofunction]) -> None:
        super().__init__()
        self._forward, self._backward = forward, backward

    def prepare_recompute_component(self, inputs: list[Any], _: Any) -> list[Any]:
        return self._forward(inputs[0])

    def recompute_component(self, inputs: Any, variable: Any, index: int, prepared: list[Any]) -> Any:
        return prepared[index]

    def evaluate_adj_component(self, inputs: Any, adjoints: list[Any], *_: Any) -> fd.Cofunction:
        return self._backward(adjoints)


def linear_values(
    field: fd.Function, forward: Callable[[fd.Function], np.ndarray], backward: Callable[[np.ndarray], fd.Cofunction]
) -> np.ndarray:
    """`forward(field)`. While the tape runs, its entries are taped numbers."""
    values = forward(field)
    if not annotate_tape():
        return values
    numbers = [AdjFloat(value) for value in values.flat]
    block = _Linear(
        lambda field: [AdjFloat(value) for value in forward(field).flat],
        lambda adjoints: backward(np.array([float(item or 0) for item in adjoints]).reshape(values.shape)),
    )
    record(block, [field], numbers)
    result = np.empty(len(numbers), object)
    result[:] = numbers
    return result.reshape(values.shape) if values.ndim else result[0]
