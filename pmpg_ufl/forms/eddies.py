"""Eddy viscosities: functions from the known velocity to ν_t, which adds ν_t |ε(v)|² to the dissipation."""

from typing import Any

import firedrake as fd
import ufl

from ..elements.cells import degree_of
from ..meshes.metric import metric_of
from ..support.errors import InputError, positive
from ..support.fields import as_parameter
from .fluids import shear_rate


class _Model:
    def __init__(self, constant: Any) -> None:
        positive("The model's constant", constant)
        self.constant = as_parameter("The model's constant", constant)

    def length(self, u: fd.Function) -> Any:
        """C Δ, with Δ the mean distance between the cell's nodes."""
        volume = abs(ufl.JacobianDeterminant(mesh := u.function_space().mesh()))
        return self.constant * volume ** (1 / mesh.geometric_dimension) / degree_of(u)


class Smagorinsky(_Model):
    """ν_t = (C Δ)² √(2 ε:ε)."""

    def __init__(self, constant: Any = 0.1) -> None:
        super().__init__(constant)

    def __call__(self, u: fd.Function) -> Any:
        return self.length(u) ** 2 * shear_rate(metric_of(u, None).grad(u))

    def dissipation(self, u: fd.Function, gradient: Any) -> Any:
        """The potential (C Δ)² γ³ / 3 of its stress, which makes the whole model implicit."""
        return self.length(u) ** 2 * shear_rate(gradient) ** 3 / 3


class WALE(_Model):
    """ν_t = (C Δ)² |S|³ / (|ε|⁵ + |S|^(5/2)), with S = dev sym (∇u)²; it vanishes at walls (Nicoud and Ducros 1999)."""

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
