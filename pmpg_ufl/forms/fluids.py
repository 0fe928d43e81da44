"""Fluids whose viscosity depends on the shear rate, as dissipation potentials."""

import copy
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from ..support.errors import InputError, finite, positive
from ..support.fields import as_parameter


def shear_rate(gradient: Any, floor: Any = 0.0) -> Any:
    """γ = √(2 ε:ε + floor²), which is |du/dy| in a plain shear."""
    # The smallest term keeps the derivatives finite in a fluid at rest.
    return fd.sqrt(2 * fd.inner(fd.sym(gradient), fd.sym(gradient)) + floor**2 + 1e-60)


class Fluid:
    """A fluid with the dissipation `potential(rate, **parameters)`, in UFL. Its shear stress is d potential / d rate.

    The potential must be convex. Each parameter is a number, which becomes a `Constant`, or UFL of `Constant`s. It is
    kept in `parameters`, and is an attribute too.
    """

    #: The parameters that `estimate_viscosity` fits unless told otherwise; None stands for all.
    fitted: tuple[str, ...] | None = None

    def __init__(self, potential: Callable[..., Any], **parameters: Any) -> None:
        self.potential = potential
        self.parameters = {name: as_parameter(name, value) for name, value in parameters.items()}
        self.check()
        try:
            rate = fd.Constant(1.0)
            fits = potential(rate, **self.parameters).ufl_shape == ()
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"A fluid's potential must map the shear rate and its parameters to UFL: {error}"
            ) from None
        if not fits:
            raise InputError("A fluid's potential must be a scalar.")

    def check(self) -> None:
        """Raise if the parameters' present values are out of range."""

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("parameters", ()):
            raise AttributeError(f"The fluid has no parameter {name!r}.")
        return self.parameters[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__.get("parameters", ()):
            super().__setattr__(name, value)
        elif isinstance(self.parameters[name], fd.Constant) and not isinstance(value, ufl.core.expr.Expr):
            self.parameters[name].assign(finite(name, value))
        else:
            self.parameters[name] = as_parameter(name, value)

    def __repr__(self) -> str:
        values = (f"{name}={finite(name, value):.6g}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({', '.join(values)})"

    def frozen(self) -> "Fluid":
        """The same fluid with the same `Constant`s, which replacing a parameter of this one leaves as it is."""
        other = copy.copy(self)
        other.parameters = dict(self.parameters)
        return other

    def copy(self) -> "Fluid":
        """The same fluid, with `Constant`s of its own."""
        other = copy.copy(self)
        other.parameters = {name: fd.Constant(finite(name, value)) for name, value in self.parameters.items()}
        return other

    def dissipation(self, gradient: Any, floor: Any = 0.0) -> Any:
        """The potential at a velocity gradient."""
        return self.potential(shear_rate(gradient, floor), **self.parameters)

    def viscosity(self, rate: Any) -> Any:
        """The shear stress over the rate, in UFL."""
        rate = fd.variable(ufl.as_ufl(rate))
        return fd.diff(self.potential(rate, **self.parameters), rate) / rate

    def viscosity_at(self, rate: float) -> float:
        """The same as a number, which must be positive."""
        self.check()
        viscosity = expand_derivatives(self.viscosity(fd.Constant(rate)))
        return positive(f"The viscosity of {self} at a shear rate of {rate:g}", viscosity)


class PowerLaw(Fluid):
    """ν = K γ^(n − 1), which levels off below the shear rate `min_rate`."""

    fitted = ("K", "n")

    def __init__(self, K: Any, n: Any, min_rate: Any = 1e-4) -> None:
        super().__init__(
            lambda rate, K, n, min_rate: K * (rate**2 + min_rate**2) ** ((n + 1) / 2) / (n + 1),
            K=K,
            n=n,
            min_rate=min_rate,
        )

    def check(self) -> None:
        _require_positive(**self.parameters)


class Carreau(Fluid):
    """ν = nu_inf + (nu_0 − nu_inf) (1 + (time γ)²)^((n − 1) / 2)."""

    fitted = ("nu_0", "time", "n")

    def __init__(self, nu_0: Any, time: Any, n: Any, nu_inf: Any = 0.0) -> None:
        def potential(rate: Any, nu_0: Any, time: Any, n: Any, nu_inf: Any) -> Any:
            thinning = (1 + (time * rate) ** 2) ** ((n + 1) / 2) / ((n + 1) * time**2)
            return nu_inf * rate**2 / 2 + (nu_0 - nu_inf) * thinning

        super().__init__(potential, nu_0=nu_0, time=time, n=n, nu_inf=nu_inf)

    def check(self) -> None:
        _require_positive(nu_0=self.nu_0, time=self.time, n=self.n)
        if not 0 <= (lowest := finite("nu_inf", self.nu_inf)) <= finite("nu_0", self.nu_0):
            raise InputError(f"nu_inf must lie between 0 and nu_0, not at {lowest:g}.")


class Bingham(Fluid):
    """ν = nu + yield_stress / √(γ² + min_rate²): the regularisation of Bercovier and Engelman (1980)."""

    fitted = ("nu", "yield_stress")

    def __init__(self, nu: Any, yield_stress: Any, min_rate: Any = 1e-3) -> None:
        super().__init__(
            lambda rate, nu, yield_stress, min_rate: nu * rate**2 / 2 + yield_stress * fd.sqrt(rate**2 + min_rate**2),
            nu=nu,
            yield_stress=yield_stress,
            min_rate=min_rate,
        )

    def check(self) -> None:
        _require_positive(nu=self.nu, min_rate=self.min_rate)
        if (stress := finite("yield_stress", self.yield_stress)) < 0:
            raise InputError(f"yield_stress must not be negative, but it is {stress:g}.")


def _require_positive(**parameters: Any) -> None:
    for name, value in parameters.items():
        positive(name, value)
