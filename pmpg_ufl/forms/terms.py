"""The terms of the functional, and the parts that they are made of."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from ..meshes.metric import CARTESIAN, Metric, applied


@dataclass(frozen=True, eq=False)
class Instant:
    """How a solver sees the acceleration: a(v) = rate + sigma (v − u). The default is a steady state."""

    rate: Any = None
    sigma: Any = 1.0
    convection_weight: Any = 1.0
    #: Whether the inertia term is integrated at the nodes, which makes the mass matrix diagonal.
    lumped: bool = False
    #: Whether the hydrostatic pressure is taken out, as it is for every solve.
    reduced: bool = False
    #: Whether fluid that enters an open boundary is damped. Most flows have none, and are spared the term's cost.
    backflow: bool = False
    #: Whether `u` is the step's new velocity, which may then be damped as strongly as a steady one.
    implicit: bool = False


STEADY = Instant()


def convection(u: Any, carrier: Any = None, metric: Metric = CARTESIAN) -> Any:
    """N = (c·∇)u, where the carrier c is u itself unless it is given."""
    return applied(metric.grad(u), u if carrier is None else carrier)


def skew_convection(u: Any, metric: Metric = CARTESIAN) -> Any:
    """N = (u·∇)u + ½ (div u) u, which does no work inside the domain although div u is not zero between the rows."""
    return convection(u, metric=metric) + 0.5 * metric.div(u) * u


def inertia(imbalance: Any, sigma: Any) -> Any:
    """|a + N − f|² / 2σ, with σ = β / Δt."""
    return fd.inner(imbalance, imbalance) / (2 * sigma)


def laplacian_dissipation(gradient: Any, nu: Any) -> Any:
    """½ ν |∇v|², whose stress is ν ∇v."""
    return 0.5 * nu * fd.inner(gradient, gradient)


def symmetric_dissipation(gradient: Any, nu: Any) -> Any:
    """ν |ε|² with ε = sym ∇v, whose stress is 2 ν ε."""
    return nu * fd.inner(fd.sym(gradient), fd.sym(gradient))


DISSIPATIONS = {"laplacian": laplacian_dissipation, "symmetric": symmetric_dissipation}
CONVECTIONS: dict[str, Any] = {"advective": convection, "skew": skew_convection}
