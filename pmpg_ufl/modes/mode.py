"""A complex field of an eigenvalue, in the real `Function`s that this Firedrake has."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..elements.cells import scalar_space
from ..support.errors import InputError, finite
from ..support.fields import function_of
from ..support.parallel import gathered, largest
from .operators import SCALARS, VELOCITY, Linearisation


class ComplexField(fd.Function):
    """A `Function` that holds the real part, and has the imaginary one as `imag`."""

    imag: fd.Function

    @classmethod
    def of(cls, real: fd.Function, imag: fd.Function, name: str) -> Any:
        field = cls(real.function_space(), name=name)
        field.dat.data_wo[:] = real.dat.data_ro
        field.imag = function_of(imag.function_space(), imag.dat.data_ro, f"{name}_imag")
        return field

    @property
    def real(self) -> fd.Function:
        """The real part, as a plain `Function`."""
        return function_of(self.function_space(), self.dat.data_ro, f"{self.name()}_real")

    def magnitude(self) -> fd.Function:
        """Return the length of the complex value at each node.

        Returns
        -------
        firedrake.Function
        """
        V, squares = self.function_space(), self.dat.data_ro**2 + self.imag.dat.data_ro**2
        if not V.value_shape:
            return function_of(V, np.sqrt(squares), "magnitude")
        return function_of(scalar_space(V), np.sqrt(squares.sum(axis=1)), "magnitude")


class Mode(ComplexField):
    """The velocity of a mode, whose disturbance is the real part of (`real` + i `imag`) exp(λ t).

    It is itself the `Function` of the real part, so `u.assign(u + 1e-3 * mode)` starts a run from it.

    Attributes
    ----------
    imag : firedrake.Function
        The imaginary part.
    eigenvalue : complex
        The eigenvalue λ. Its real part is the growth rate, and its imaginary part is the angular frequency.
    wavenumber : float
        The wavenumber in the third direction.
    pressure : firedrake.Function
        The mode's pressure. Like the velocity, it has `real`, `imag` and `magnitude`.
    scalars : list of firedrake.Function
        The same for each of the problem's scalars.
    """

    eigenvalue: complex
    wavenumber: float
    pressure: ComplexField
    scalars: list[ComplexField]

    @no_annotations
    def add_to(self, problem: Any, amplitude: float) -> None:
        """Add the real part of the mode to a problem's velocity and scalars, to start a run.

        Parameters
        ----------
        problem
            The problem whose mode it is.
        amplitude
            The factor that the mode is multiplied by.

        Raises
        ------
        InputError
            If the mode has a wavenumber, or belongs to other spaces.
        """
        if self.wavenumber:
            raise InputError("A mode with a wavenumber varies in the third direction, which this flow does not have.")
        fields = [problem.u, *problem.formulation().scalars.fields]
        if [field.function_space() for field in fields] != [own.function_space() for own in (self, *self.scalars)]:
            raise InputError("This mode belongs to a problem with other spaces or other scalars.")
        for field, own in zip(fields, (self, *self.scalars), strict=True):
            field.dat.data[:] += finite("amplitude", amplitude) * own.dat.data_ro


def with_third_component(system: Linearisation, x: np.ndarray) -> np.ndarray:
    """The unknowns, with the third component of a wave times i again."""
    if system.wavenumber:
        x = x.copy()
        x[system.slices[VELOCITY]][2::3] *= 1j
    return x


def normalised(system: Linearisation, balanced: np.ndarray) -> np.ndarray:
    """The multiple whose top speed is 1, and whose largest component is real. Without a speed, its scalars count."""
    comm, parts = system.comm, [system.slices[VELOCITY], system.slices[SCALARS]]
    moves = system.moves(balanced)
    values = with_third_component(system, system.right * balanced)[parts[not moves]]
    top = largest(comm, np.linalg.norm(values.reshape(-1, system.space.value_size if moves else 1), axis=1))
    peak = gathered(comm, values[abs(values) == largest(comm, abs(values))])[0]
    return balanced * (abs(peak) / peak / top)


def mode_of(system: Linearisation, x: np.ndarray, eigenvalue: complex, name: str) -> Mode:
    x = with_third_component(system, x)
    velocity, pressure, *scalars = zip(system.fields(x.real.copy()), system.fields(x.imag.copy()), strict=True)
    mode = Mode.of(*velocity, name)
    mode.eigenvalue, mode.wavenumber, mode.pressure = (
        eigenvalue,
        system.wavenumber,
        ComplexField.of(*pressure, f"{name}_pressure"),
    )
    mode.scalars = [
        ComplexField.of(*pair, f"{name}_{own.name}") for pair, own in zip(scalars, system.flow.scalars, strict=True)
    ]
    return mode
