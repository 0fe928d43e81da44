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
    """The error for wrong input, which is a `ValueError`. Its message names the cause, and nothing has been changed.

    Examples
    --------
    >>> try:
    ...     solver.force("roof")
    ... except pm.InputError as error:
    ...     print(str(error).split(".")[0])
    The mesh has no boundary 'roof'
    """


class UndeterminedError(InputError):
    """The error for measured data that do not determine a viscosity, which is an `InputError`.

    Attributes
    ----------
    bound : float
        The largest viscosity that the data allow, which may be infinite.
    dropped, imbalance, balance : array or None
        As in `Viscosity`. They are None if the estimate did not get so far.

    Examples
    --------
    >>> np.savez("uniform.npz", x=X, y=Y, u=np.ones_like(X), v=np.full_like(X, 0.5))
    >>> try:
    ...     pm.estimate_viscosity(pm.read_piv("uniform.npz"))
    ... except pm.UndeterminedError as error:
    ...     print(error.bound)
    inf
    """

    bound = math.inf
    dropped: Any = None
    imbalance: Any = None
    balance: Any = None


class Refusal(Exception):
    """Why a file or a geometry cannot be used. The caller adds its name, and raises an `InputError`."""


class SolverError(ConvergenceError):
    """The error for a solve that failed, which is a Firedrake `ConvergenceError`. `u` holds the last good state.

    Examples
    --------
    >>> _ = u.assign(0)
    >>> try:
    ...     pm.TimeStepper(problem, dt=0.01).run_to_steady(max_steps=2)
    ... except pm.SolverError as error:
    ...     print(str(error).split(",")[0])
    There is no steady state after 2 steps
    """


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
