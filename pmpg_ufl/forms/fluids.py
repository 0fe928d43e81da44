"""Fluids whose viscosity depends on the shear rate, as dissipation potentials."""

import copy
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from ..errors import InputError, finite, positive


def shear_rate(gradient: Any, floor: Any = 0.0) -> Any:
    """γ = √(2 ε:ε + floor²), which is |du/dy| in a plain shear."""
    # The smallest term keeps the derivatives finite in a fluid at rest.
    return fd.sqrt(2 * fd.inner(fd.sym(gradient), fd.sym(gradient)) + floor**2 + 1e-60)


class Fluid:
    """A fluid with the dissipation `potential(rate, **parameters)`, in UFL. Its shear stress is d potential / d rate.

    The potential must be convex. Each parameter becomes a `Constant` in `parameters`, and an attribute.
    """

    #: The parameters that `estimate_viscosity` fits unless told otherwise; None stands for all.
    fitted: tuple[str, ...] | None = None

    def __init__(self, potential: Callable[..., Any], **parameters: Any) -> None:
        self.potential = potential
        self.parameters = {
            name: value if isinstance(value, fd.Constant) else fd.Constant(finite(name, value))
            for name, value in parameters.items()
        }
        try:
            rate = fd.Constant(1.0)
            fits = potential(rate, **self.parameters).ufl_shape == ()
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"A fluid's potential must map the shear rate and its parameters to UFL: {error}"
            ) from None
        if not fits:
            raise InputError("A fluid's potential must be a scalar.")

    def __getattr__(self, name: str) -> fd.Constant:
        if name not in self.__dict__.get("parameters", ()):
            raise AttributeError(f"The fluid has no parameter {name!r}.")
        return self.parameters[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("parameters", ()):
            self.parameters[name].assign(finite(name, value))
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={float(v):.6g}' for name, v in self.parameters.items())})"

    def copy(self) -> "Fluid":
        """The same fluid, with `Constant`s of its own."""
        other = copy.copy(self)
        other.parameters = {name: fd.Constant(float(value)) for name, value in self.parameters.items()}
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
        return positive(f"The viscosity of {self} at a shear rate of {rate:g}", self.viscosity(fd.Constant(rate))(()))


class PowerLaw(Fluid):
    """ν = K γ^(n − 1), which levels off below the shear rate `min_rate`."""

    fitted = ("K", "n")

    def __init__(self, K: Any, n: Any, min_rate: Any = 1e-4) -> None:
        _require_positive(K=K, n=n, min_rate=min_rate)
        super().__init__(
            lambda rate, K, n, min_rate: K * (rate**2 + min_rate**2) ** ((n + 1) / 2) / (n + 1),
            K=K,
            n=n,
            min_rate=min_rate,
        )


class Carreau(Fluid):
    """ν = nu_inf + (nu_0 − nu_inf) (1 + (time γ)²)^((n − 1) / 2)."""

    fitted = ("nu_0", "time", "n")

    def __init__(self, nu_0: Any, time: Any, n: Any, nu_inf: Any = 0.0) -> None:
        _require_positive(nu_0=nu_0, time=time, n=n)
        if not 0 <= finite("nu_inf", nu_inf) <= float(nu_0):
            raise InputError(f"nu_inf must lie between 0 and nu_0, not at {float(nu_inf):g}.")

        def potential(rate: Any, nu_0: Any, time: Any, n: Any, nu_inf: Any) -> Any:
            thinning = (1 + (time * rate) ** 2) ** ((n + 1) / 2) / ((n + 1) * time**2)
            return nu_inf * rate**2 / 2 + (nu_0 - nu_inf) * thinning

        super().__init__(potential, nu_0=nu_0, time=time, n=n, nu_inf=nu_inf)


class Bingham(Fluid):
    """ν = nu + yield_stress / √(γ² + min_rate²): the regularisation of Bercovier and Engelman (1980)."""

    fitted = ("nu", "yield_stress")

    def __init__(self, nu: Any, yield_stress: Any, min_rate: Any = 1e-3) -> None:
        _require_positive(nu=nu, min_rate=min_rate)
        if finite("yield_stress", yield_stress) < 0:
            raise InputError(f"yield_stress must not be negative, but it is {float(yield_stress):g}.")
        super().__init__(
            lambda rate, nu, yield_stress, min_rate: nu * rate**2 / 2 + yield_stress * fd.sqrt(rate**2 + min_rate**2),
            nu=nu,
            yield_stress=yield_stress,
            min_rate=min_rate,
        )


def _require_positive(**parameters: Any) -> None:
    for name, value in parameters.items():
        positive(name, value)
