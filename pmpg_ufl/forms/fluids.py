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
    """A fluid of your own, defined by its dissipation potential.

    The shear stress is the derivative of the potential by the shear rate, and the viscosity is that stress divided by
    the rate. Pass the fluid to a `FlowProblem` as its `nu`.

    Parameters
    ----------
    potential
        A function `potential(rate, **parameters)` that returns UFL. It must be convex in the rate.
    **parameters
        Numbers, which become `Constant`s, or UFL of `Constant`s. Each is an attribute that may be assigned, and an
        entry of the attribute `parameters`.

    Raises
    ------
    InputError
        If the potential does not return a UFL scalar.

    Examples
    --------
    >>> newtonian = pm.Fluid(lambda rate, a: a * rate**2 / 2, a=0.3)
    >>> print(f"{newtonian.viscosity_at(2.0):.3f}")
    0.300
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
        """Return the same fluid with `Constant`s of its own.

        Returns
        -------
        Fluid
        """
        other = copy.copy(self)
        other.parameters = {name: fd.Constant(finite(name, value)) for name, value in self.parameters.items()}
        return other

    def dissipation(self, gradient: Any, floor: Any = 0.0) -> Any:
        """The potential at a velocity gradient."""
        return self.potential(shear_rate(gradient, floor), **self.parameters)

    def viscosity(self, rate: Any) -> Any:
        """Return the viscosity as a UFL expression.

        Parameters
        ----------
        rate
            The shear rate, in UFL.

        Returns
        -------
        ufl.core.expr.Expr
        """
        rate = fd.variable(ufl.as_ufl(rate))
        return fd.diff(self.potential(rate, **self.parameters), rate) / rate

    def viscosity_at(self, rate: float) -> float:
        """Return the viscosity as a number.

        Parameters
        ----------
        rate
            The shear rate.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If the viscosity is not positive there.
        """
        self.check()
        viscosity = expand_derivatives(self.viscosity(fd.Constant(rate)))
        return positive(f"The viscosity of {self} at a shear rate of {rate:g}", viscosity)


class PowerLaw(Fluid):
    """A fluid whose viscosity is K γ^(n − 1) at the shear rate γ.

    Pass it to a `FlowProblem` as its `nu`.

    Parameters
    ----------
    K
        The consistency, divided by the density.
    n
        The index. The fluid thins under shear if it is below 1, and thickens if it is above.
    min_rate
        The shear rate below which the viscosity levels off. Keep it far below the shear rates of the flow.

    Raises
    ------
    InputError
        If a parameter is not positive.

    Examples
    --------
    >>> print(f"{pm.PowerLaw(K=2.0, n=0.5).viscosity_at(4.0):.3f}")
    1.000
    """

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
    """A fluid whose viscosity is nu_inf + (nu_0 − nu_inf) (1 + (time γ)²)^((n − 1) / 2) at the shear rate γ.

    Pass it to a `FlowProblem` as its `nu`.

    Parameters
    ----------
    nu_0
        The viscosity at rest.
    time
        The relaxation time. The viscosity begins to change at a shear rate of 1 / time.
    n
        The index of the power law at high shear rates.
    nu_inf
        The viscosity at an infinite shear rate.

    Raises
    ------
    InputError
        If `nu_inf` is not between 0 and `nu_0`, or another parameter is not positive.

    Examples
    --------
    >>> print(f"{pm.Carreau(nu_0=1.0, time=1.0, n=0.5).viscosity_at(15**0.5):.3f}")
    0.500
    """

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
    """A fluid with a yield stress, whose viscosity is nu + yield_stress / √(γ² + min_rate²) at the shear rate γ.

    This is the regularisation of Bercovier and Engelman (1980). Pass it to a `FlowProblem` as its `nu`.

    Parameters
    ----------
    nu
        The plastic viscosity.
    yield_stress
        The yield stress, divided by the density.
    min_rate
        The shear rate below which the fluid creeps. Keep it far below the shear rates of the flow.

    Raises
    ------
    InputError
        If the yield stress is negative, or another parameter is not positive.

    Examples
    --------
    >>> print(f"{pm.Bingham(nu=0.1, yield_stress=2.0).viscosity_at(4.0):.3f}")
    0.600
    """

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
