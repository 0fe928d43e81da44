"""The package's exceptions, and checks on plain arguments."""

import math
import os
import warnings
from inspect import currentframe
from traceback import walk_stack
from typing import Any

import ufl
from firedrake import ConvergenceError
from ufl.algorithms import extract_coefficients


class InputError(ValueError):
    """The input is wrong; the message says how."""


class UndeterminedError(InputError):
    """Measured data do not determine a viscosity. `bound` is the largest one that they allow, which may be infinite.

    `dropped`, `imbalance` and `balance` are those of a result, or None if the estimate did not get so far.
    """

    bound = math.inf
    dropped: Any = None
    imbalance: Any = None
    balance: Any = None


class Refusal(Exception):
    """Why a file or a geometry cannot be used. The caller adds its name, and raises an `InputError`."""


class SolverError(ConvergenceError):
    """A solve failed; the velocity holds the last good state."""


class LinearFailure(SolverError):
    """A Krylov method has given up."""


class NewtonFailure(Exception):
    """Holds the reason. A solver catches it, and tries another way."""


def warn(*messages: str) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    inside = [frame.f_code.co_filename.startswith(package) for frame, _ in walk_stack(currentframe())]
    for message in messages:
        warnings.warn(message, stacklevel=[*inside, False].index(False) + 1)


def finite(name: str, value: Any) -> float:
    """The present value of a number, a `Constant`, or UFL that is the same everywhere, as a finite float."""
    if type(value) is float and math.isfinite(value):
        return value
    try:
        number = math.nan if isinstance(value, (str, bytes, bool)) else float(_uniform(value))
    except (TypeError, ValueError, LookupError, ArithmeticError, AttributeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {_show(value)}.")
    return number


def _uniform(value: Any) -> Any:
    if not isinstance(value, ufl.core.operator.Operator):
        return value
    numbers = {}
    for field in extract_coefficients(value):
        if field.ufl_element().family() != "Real":
            return math.nan
        entries = field.dat.data_ro.reshape(field.ufl_shape).tolist()
        numbers[field] = ufl.as_tensor(entries) if field.ufl_shape else entries
    return (ufl.replace(value, numbers) if numbers else value)(())


def positive(name: str, value: Any) -> float:
    """The same, which must be above zero."""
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
