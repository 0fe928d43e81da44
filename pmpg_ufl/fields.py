"""Turning what users pass for a coefficient into checked UFL."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from .errors import InputError


def as_field(name: str, value: Any, shape: tuple[int, ...], mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """`value` as UFL of this shape. Numbers become `Constant`s, so that a new number compiles nothing."""
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            if isinstance(value, (list, tuple)) and any(isinstance(item, ufl.core.expr.Expr) for item in value):
                value = fd.as_vector(value)
            else:
                numbers = np.asarray(value).astype(float, casting="same_kind")
                if not np.isfinite(numbers).all():
                    raise InputError(f"{name} must be finite, not {value}.")
                value = fd.Constant(np.zeros(shape) if numbers.shape == () and numbers == 0 else numbers)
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
