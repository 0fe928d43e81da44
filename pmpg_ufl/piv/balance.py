"""The functional's terms, evaluated from their UFL at arrays of points."""

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..forms import terms
from ..support.internals import kept_interpolation

_CHUNK = 1024


@cache
def _mesh() -> fd.MeshGeometry:
    """Each cell stands for one point."""
    return fd.RectangleMesh(_CHUNK, 1, 1, 1, quadrilateral=True, comm=MPI.COMM_SELF)


class Pointwise:
    """Maps the five derivatives `ORDERS` of a stream function, at any points, to `expression` of those derivatives."""

    def __init__(self, expression: Callable[[Any], Any]) -> None:
        state = fd.Function(fd.VectorFunctionSpace(_mesh(), "DQ", 0, dim=5))
        result = expression(fd.variable(state))
        self._shape, self._input = result.ufl_shape, state.dat.data
        target = fd.Function(fd.TensorFunctionSpace(_mesh(), "DQ", 0, shape=self._shape))
        self._run = kept_interpolation(result, target, np.arange(_CHUNK))

    def __call__(self, state: np.ndarray) -> np.ndarray:
        rows = state.reshape(5, -1).T
        result = np.empty((len(rows), *self._shape))
        for start in range(0, len(rows), _CHUNK):
            count = min(_CHUNK, len(rows) - start)
            self._input[:count] = rows[start : start + count]
            result[start : start + count] = self._run()[:count]
        return np.moveaxis(result, 0, -1).reshape(*self._shape, *state.shape[1:])


def velocity(state: Any) -> Any:
    return fd.as_vector([state[0], -state[1]])


def gradient(state: Any) -> Any:
    return fd.as_matrix([[state[2], state[3]], [-state[4], -state[2]]])


def convection(state: Any) -> Any:
    """N·w, as the factors of the five derivatives of w's stream function."""
    u = fd.Function(fd.VectorFunctionSpace(_mesh(), "Q", 1))
    force = ufl.replace(terms.convection(u), {fd.grad(u): gradient(state), u: velocity(state)})
    return fd.as_vector([force[0], -force[1], 0, 0, 0])


def friction(state: Any) -> Any:
    """The same for the stress of a Newtonian fluid of unit viscosity."""
    return fd.diff(terms.symmetric_dissipation(gradient(state), 1), state)


@cache
def value(term: Callable[[Any], Any]) -> Pointwise:
    return Pointwise(term)


@cache
def tangent(term: Callable[[Any], Any]) -> Pointwise:
    return Pointwise(lambda state: fd.diff(term(state), state))
