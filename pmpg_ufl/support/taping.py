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
        raise InputError(
            f"firedrake.adjoint cannot tape {what}, so a gradient would be wrong. If you need none of it, make this "
            "call inside stop_annotating()."
        )


def untapeable(function: F) -> F:
    """Its result would look to the tape like a constant."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        refuse_taping(function.__name__)
        return function(*args, **kwargs)

    return cast(F, guarded)


class _LinearBlock(Block):
    def __init__(self, forward: Callable[..., np.ndarray], backward: Callable[..., fd.Cofunction], shape: Any) -> None:
        super().__init__()
        self._forward, self._backward, self._shape = forward, backward, shape

    def prepare_recompute_component(self, inputs: list[Any], _: Any) -> np.ndarray:
        return self._forward(inputs[0])

    def recompute_component(self, inputs: Any, variable: Any, index: int, prepared: np.ndarray) -> AdjFloat:
        return AdjFloat(prepared.flat[index])

    def evaluate_adj_component(self, inputs: Any, adjoints: list[Any], *_: Any) -> fd.Cofunction:
        return self._backward(np.reshape([float(item or 0) for item in adjoints], self._shape))


def linear_values(
    field: fd.Function, forward: Callable[[fd.Function], np.ndarray], backward: Callable[[np.ndarray], fd.Cofunction]
) -> np.ndarray:
    """`forward(field)`, whose transpose is `backward`. While the tape runs, its entries are taped numbers."""
    values = forward(field)
    if not annotate_tape():
        return values
    block, numbers = _LinearBlock(forward, backward, values.shape), np.empty(values.shape, object)
    block.add_dependency(field)
    get_working_tape().add_block(block)
    for index in np.ndindex(values.shape):
        numbers[index] = number = AdjFloat(values[index])
        block.add_output(number.create_block_variable())
    return numbers[()]
