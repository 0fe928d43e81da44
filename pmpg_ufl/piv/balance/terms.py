"""The functional's terms, evaluated from their UFL at arrays of points."""

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ...forms import terms
from ...forms.fluids import Fluid
from ...support.internals import kept_interpolation

_CHUNK = 4096


@cache
def _mesh() -> fd.MeshGeometry:
    """Each cell stands for one point."""
    return fd.RectangleMesh(_CHUNK // 64, 64, 1, 1, quadrilateral=True, comm=MPI.COMM_SELF)


class Pointwise:
    """Maps the state (u, v, u_x, u_y, v_x, v_y), at any points, to `expression` of that state."""

    def __init__(self, expression: Callable[[Any], Any]) -> None:
        state = fd.Function(fd.VectorFunctionSpace(_mesh(), "DQ", 0, dim=6))
        result = expression(fd.variable(state))
        self._shape, self._input = result.ufl_shape, state.dat.data
        target = fd.Function(fd.TensorFunctionSpace(_mesh(), "DQ", 0, shape=self._shape))
        self._run = kept_interpolation(result, target, np.arange(_CHUNK))

    def __call__(self, state: np.ndarray) -> np.ndarray:
        rows = state.reshape(6, -1).T
        result = np.empty((*self._shape, len(rows)))
        for start in range(0, len(rows), _CHUNK):
            count = min(_CHUNK, len(rows) - start)
            self._input[:count] = rows[start : start + count]
            result[..., start : start + count] = np.moveaxis(self._run()[:count], 0, -1)
        return result.reshape(*self._shape, *state.shape[1:])


def gradient(state: Any) -> Any:
    """With the stretching around an axis of symmetry, which is zero in a plane flow."""
    return fd.as_matrix([[state[2], state[3], 0], [state[4], state[5], 0], [0, 0, -state[2] - state[5]]])


def _in_plane(state: Any) -> Any:
    return fd.as_matrix([[state[2], state[3]], [state[4], state[5]]])


def convection(state: Any) -> Any:
    """N, whose components are the factors of a test field's velocity."""
    u = fd.Function(fd.VectorFunctionSpace(_mesh(), "Q", 1))
    return ufl.replace(terms.convection(u), {fd.grad(u): _in_plane(state), u: fd.as_vector([state[0], state[1]])})


def friction(state: Any) -> Any:
    """The stress of a Newtonian fluid of unit viscosity, as the factors of a test field's state."""
    return fd.diff(terms.symmetric_dissipation(gradient(state), 1), state)


def stress(fluid: Fluid, state: Any) -> Any:
    """The same for any fluid."""
    return fd.diff(fluid.dissipation(gradient(state)), state)


def inertia(state: Any) -> Any:
    """N, and the stress that it loses in vectors averaged over a unit square, by the gradient model."""
    lost, force = -_in_plane(state) * _in_plane(state).T / 12, convection(state)
    return fd.as_vector([force[0], force[1], lost[0, 0], lost[0, 1], lost[1, 0], lost[1, 1]])


def stresses(nu: float | Fluid) -> Callable[[np.ndarray], np.ndarray]:
    """From states to the stress with this viscosity."""
    if isinstance(nu, Fluid):
        return Pointwise(lambda state: stress(nu, state))
    return lambda state: nu * value(friction)(state)


def stress_tangent(fluid: Fluid) -> Pointwise:
    """The derivative of this fluid's `stress` by the state."""
    return Pointwise(lambda state: fd.diff(stress(fluid, state), state))


@cache
def value(term: Callable[[Any], Any]) -> Pointwise:
    return Pointwise(term)


@cache
def tangent(term: Callable[[Any], Any]) -> Pointwise:
    return Pointwise(lambda state: fd.diff(term(state), state))
