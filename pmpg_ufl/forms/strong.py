"""The momentum balance at each point, derived from the functional, and the error indicator that it gives."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..elements.spaces import broken_space
from ..elements.traits import traits
from ..meshes.geometry import cell_volumes
from ..meshes.metric import resized
from ..support.fields import function_of
from .formulation import Formulation
from .terms import Instant


def _with_test_values(integrand: Any, w: Any, value: np.ndarray, gradient: np.ndarray) -> Any:
    return ufl.replace(integrand, {w: ufl.as_tensor(value.tolist()), ufl.grad(w): ufl.as_tensor(gradient.tolist())})


def strong_residual(flow: Formulation, acceleration: Any = None) -> Any:
    """R = a + N − f − div(stress), with the share of every added term. For the true flow it is −∇p."""
    mesh, dim = flow.mesh, flow.dim
    form = expand_derivatives(flow.residual(Instant(acceleration)))
    (w,) = form.arguments()
    result = ufl.zero(dim)
    for integral in form.integrals_by_type("cell"):
        factor = partial(_with_test_values, integral.integrand(), w)
        # The integrand is source·w + flux:∇w, which unit values of w and ∇w take apart.
        units, zero = np.eye(dim, dtype=int), np.zeros((dim, mesh.geometric_dimension), int)
        part = [factor(unit, zero) for unit in units]
        for i, j in np.ndindex(zero.shape):
            flux = factor(zero[:, 0], np.outer(units[i], units[j, : zero.shape[1]]))
            if ufl.domain.extract_domains(flux):
                part[i] -= flux.dx(j)
        if (where := integral.subdomain_id()) in ("everywhere", "otherwise"):
            result += fd.as_vector(part)
        else:
            inside = cell_integrals(flow, 1, fd.dx(where, domain=mesh))
            result += fd.conditional(inside > 0, 1, 0) * fd.as_vector(part)
    return result / flow.metric.weight(mesh)


def pressure_residual(flow: Formulation, pressure: Any, acceleration: Any = None) -> Any:
    """R + ∇p, which is zero for the true flow."""
    return strong_residual(flow, acceleration) + resized(fd.grad(pressure), flow.dim)


def cell_integrals(flow: Formulation, integrand: Any, dx: Any = None) -> fd.Function:
    """The integral over each cell, as a DQ0 function."""
    space = broken_space(flow.mesh)
    dx = flow.dx(degree=2 * flow.degree + 3) if dx is None else dx
    return function_of(space, val=fd.assemble(integrand * fd.TestFunction(space) * dx).dat.data_ro)


def cell_norms(flow: Formulation, field: Any) -> np.ndarray:
    """The L2 norm over each owned cell."""
    return np.sqrt(cell_integrals(flow, fd.inner(field, field)).dat.data_ro)


def error_indicator(flow: Formulation, pressure: Any, acceleration: Any = None) -> fd.Function:
    """‖R + ∇p‖ in each cell, over the stiffness of the finest wave that the cell holds: its L2 velocity error."""
    volumes = cell_integrals(flow, 1).dat.data_ro
    waves = 2.5 * (flow.degree + 1) / cell_volumes(flow.mesh) ** (1 / flow.mesh.geometric_dimension)
    viscosity = cell_integrals(flow, flow.viscosity).dat.data_ro / volumes
    speeds = cell_norms(flow, flow.u) / np.sqrt(volumes)
    residuals = cell_norms(flow, pressure_residual(flow, pressure, acceleration))
    # Viscosity sets that stiffness, except in cells whose Péclet number is far above one.
    values = traits(flow.space).error * residuals / np.maximum(viscosity * waves**2, speeds * waves / 8)
    return function_of(broken_space(flow.mesh), val=values, name="error_indicator")
