"""The package's two exceptions, and checks on plain arguments."""

import math
from typing import Any

from firedrake import ConvergenceError


class InputError(ValueError):
    """The input is wrong; the message says how."""


class SolverError(ConvergenceError):
    """A solve failed; the velocity holds the last good state."""


def finite(name: str, value: Any) -> float:
    """`value`, a number or a scalar `Constant`, as a finite float."""
    try:
        number = math.nan if isinstance(value, (str, bytes, bool)) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {_show(value)}.")
    return number


def positive(name: str, value: Any) -> float:
    """`value`, a number or a scalar `Constant`, as a positive float."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    return number


def count(name: str, value: Any) -> int:
    """`value` as a whole number from 1 up."""
    number = positive(name, value)
    if number != int(number):
        raise InputError(f"{name} must be a whole number, not {number:g}.")
    return int(number)


def _show(value: Any) -> str:
    return repr(value) if isinstance(value, str) else str(value)
