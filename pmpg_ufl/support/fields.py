"""Turning what users pass for a coefficient into checked UFL."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.domain import extract_domains

from .errors import InputError, finite


def _constant(numbers: Any, given: Any) -> fd.Constant:
    """It remembers any taped numbers that it was made from, whose derivatives it would otherwise drop in silence."""
    constant = fd.Constant(numbers)
    constant.made_from = [part for part in components(given) if isinstance(part, AdjFloat)]
    return constant


def components(vector: Any) -> list[Any]:
    """The entries of an array, a sequence or a UFL vector, each as it was given."""
    if isinstance(vector, ufl.core.expr.Expr):
        return list(vector) if vector.ufl_shape else [vector]
    if isinstance(vector, (list, tuple, np.ndarray)):
        return [item for part in vector for item in components(part)] if np.iterable(vector) else [vector[()]]
    return [vector]


def unit_vector(name: str, direction: Any, dim: int) -> np.ndarray:
    """This direction at length 1. Two components are a direction in the x–y plane."""
    vector = np.array([finite(name, x) for x in components(direction)])
    vector = np.pad(vector, (0, dim - 2)) if len(vector) == 2 else vector
    if vector.shape != (dim,) or not vector.any():
        raise InputError(f"{name} must be a vector with {dim} components, not all zero.")
    return vector / np.linalg.norm(vector)


def is_uniform(expression: Any) -> bool:
    """Whether it is the same everywhere, whatever values its `Constant`s take."""
    expression = ufl.as_ufl(expression)
    fields = (field for field in extract_coefficients(expression) if field.ufl_element().family() != "Real")
    return not extract_type(expression, ufl.classes.GeometricQuantity) and next(fields, None) is None


def in_words(value: Any) -> str:
    """A number or a `Constant` by its value, and a field by its kind, for a `repr`."""
    try:
        return f"{finite('', value):.6g}"
    except InputError:
        return "a field" if isinstance(value, ufl.core.expr.Expr) else repr(value)


def as_parameter(name: str, value: Any) -> ufl.core.expr.Expr:
    """A number as a `Constant`. UFL that is the same everywhere stays as it is, so its `Constant`s may change."""
    number = finite(name, value)
    return value if isinstance(value, ufl.core.expr.Expr) else _constant(number, value)


def as_field(name: str, value: Any, shape: tuple[int, ...], mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """`value` as UFL of this shape. Numbers become `Constant`s, so that a new number compiles nothing."""
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            if isinstance(value, (list, tuple)) and any(isinstance(item, ufl.core.expr.Expr) for item in value):
                value = fd.as_vector(value)
            else:
                # An array of taped numbers holds objects, which only its list turns into floats.
                listed = value.tolist() if isinstance(value, np.ndarray) else value
                numbers = np.asarray(listed).astype(float, casting="same_kind")
                if not np.isfinite(numbers).all():
                    raise InputError(f"{name} must be finite, not {value}.")
                value = _constant(np.zeros(shape) if numbers.shape == () and numbers == 0 else numbers, value)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, a Constant or a UFL expression, not {value!r}.") from None
    if value.ufl_shape != shape:
        wanted = f"a vector with {shape[0]} components" if shape else "a scalar"
        raise InputError(f"{name} must be {wanted}; its shape is {value.ufl_shape}.")
    if any(domain != mesh for domain in extract_domains(value)):
        raise InputError(f"{name} is defined on another mesh than the velocity. Interpolate it onto this one first.")
    return value


def function_of(space: Any, val: np.ndarray, name: str | None = None, nodes: Any = slice(None)) -> fd.Function:
    """A `Function` with these values at its owned `nodes`. Firedrake's own `val` must cover the halo too."""
    field = (fd.Cofunction if ufl.duals.is_dual(space) else fd.Function)(space, name=name)
    data = field.dat.data
    data[nodes] = val.reshape(-1, *data.shape[1:])
    return field
