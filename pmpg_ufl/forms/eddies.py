"""Eddy viscosities: functions from the known velocity to ν_t, which adds ν_t |ε(v)|² to the dissipation."""

from typing import Any

import firedrake as fd
import ufl

from ..elements.cells import degree_of
from ..meshes.metric import metric_of
from ..support.errors import InputError, positive
from ..support.fields import as_parameter, in_words
from .fluids import shear_rate


class _Model:
    def __init__(self, constant: Any) -> None:
        positive("The model's constant", constant)
        self.constant = as_parameter("The model's constant", constant)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({in_words(self.constant)})"

    def length(self, u: fd.Function) -> Any:
        """C Δ, with Δ the mean distance between the cell's nodes."""
        volume = abs(ufl.JacobianDeterminant(mesh := u.function_space().mesh()))
        return self.constant * volume ** (1 / mesh.geometric_dimension) / degree_of(u)


class Smagorinsky(_Model):
    """Smagorinsky's eddy viscosity, (C Δ)² γ, where γ is the shear rate and Δ the distance between nodes.

    Parameters
    ----------
    constant
        The constant C, as a number or a `Constant`.

    Raises
    ------
    InputError
        If the constant is not positive.

    Examples
    --------
    >>> problem.eddy_viscosity = pm.Smagorinsky(0.15)
    >>> print(solver.solve().force("wall")[0] > 2.4)
    True
    """

    def __init__(self, constant: Any = 0.1) -> None:
        super().__init__(constant)

    def __call__(self, u: fd.Function) -> Any:
        return self.length(u) ** 2 * shear_rate(metric_of(u, None).grad(u))

    def dissipation(self, u: fd.Function, gradient: Any) -> Any:
        """The potential (C Δ)² γ³ / 3 of its stress, which makes the whole model implicit."""
        return self.length(u) ** 2 * shear_rate(gradient) ** 3 / 3


class WALE(_Model):
    """The wall-adapting eddy viscosity of Nicoud and Ducros (1999), for flows in three dimensions.

    It is (C Δ)² |S|³ / (|ε|⁵ + |S|^(5/2)), where ε is the rate of strain, S is the symmetric and traceless part of
    (∇u)², and Δ is the distance between nodes. It vanishes at walls and in pure shear.

    Parameters
    ----------
    constant
        The constant C, as a number or a `Constant`.

    Raises
    ------
    InputError
        If the constant is not positive. The problem raises it if the mesh is a plane.

    Examples
    --------
    >>> box = Function(pm.velocity_space(UnitCubeMesh(2, 2, 2, hexahedral=True)))
    >>> pm.FlowProblem(box, 1e-4, eddy_viscosity=pm.WALE()).eddy_viscosity
    WALE(0.325)
    """

    def __init__(self, constant: Any = 0.325) -> None:
        super().__init__(constant)

    def __call__(self, u: fd.Function) -> Any:
        if u.function_space().mesh().geometric_dimension != 3:
            raise InputError("WALE is a model for three dimensions. In the plane, use pm.Smagorinsky().")
        gradient = fd.grad(u)
        squared = fd.dev(fd.sym(fd.dot(gradient, gradient)))
        # The smallest terms keep it and its derivatives finite in a fluid at rest.
        s, e = (fd.sqrt(fd.inner(part, part) + 1e-60) for part in (squared, fd.sym(gradient)))
        return self.length(u) ** 2 * s**3 / (e**5 + s**2 * fd.sqrt(s))
