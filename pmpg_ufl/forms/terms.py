"""The terms of the functional, and the parts that they are made of."""

from typing import Any

import firedrake as fd

from ..meshes.metric import CARTESIAN, Metric, applied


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
