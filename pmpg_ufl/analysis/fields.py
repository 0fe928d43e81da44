"""Fields and norms that derive from a velocity."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import degree_of, flux_degree, full_degree, is_split
from ..elements.spaces import broken_space, on_nodes_of
from ..meshes.geometry import node_positions
from ..meshes.metric import AXISYMMETRIC, Metric, metric_of
from ..support.cholesky import factorisation
from ..support.errors import InputError
from ..support.parallel import largest, total
from ..support.taping import untapeable


def _space_of(u: Any) -> tuple[fd.MeshGeometry, int, Any]:
    if not isinstance(u, fd.Function) or u.ufl_shape not in ((u.function_space().mesh().geometric_dimension,), (3,)):
        raise InputError("The velocity must be a Function on a vector space.")
    mesh, degree = u.function_space().mesh(), degree_of(u)
    return mesh, degree, fd.dx(domain=mesh, degree=2 * full_degree(u) + 1)


def _metric(u: Any, axisymmetric: bool | None) -> Metric:
    _space_of(u)
    return metric_of(u, axisymmetric)


def vorticity(u: fd.Function, axisymmetric: bool | None = None) -> fd.Function:
    """Compute curl u, projected onto continuous elements of the velocity's degree.

    Parameters
    ----------
    u
        The velocity.
    axisymmetric
        Whether x is an axis and y the radius. By default this follows the problem that the velocity, or its mesh,
        belongs to.

    Returns
    -------
    firedrake.Function
        A scalar in two dimensions, and a vector in three or with a swirl.

    Raises
    ------
    InputError
        If `u` is not a vector `Function`.

    Examples
    --------
    >>> print(f"{pm.probe(pm.vorticity(u), (1, 0)):.3f}")
    -6.000
    """
    return _projected(_metric(u, axisymmetric).curl(u), u, "vorticity")


def q_criterion(u: fd.Function, axisymmetric: bool | None = None) -> fd.Function:
    """Compute Q = ½ (|Ω|² − |S|²), which is positive in a vortex, where the rotation Ω outweighs the strain S.

    Parameters
    ----------
    u
        The velocity.
    axisymmetric
        As in `vorticity`.

    Returns
    -------
    firedrake.Function
        Its projection onto continuous elements of the velocity's degree.

    Raises
    ------
    InputError
        If `u` is not a vector `Function`.

    Examples
    --------
    >>> rotation = Function(V).interpolate(as_vector([-y, x]))
    >>> print(f"{pm.probe(pm.q_criterion(rotation), (1, 0.5)):.3f}")
    1.000
    """
    gradient = _metric(u, axisymmetric).grad(u)
    return _projected(-fd.inner(gradient, gradient.T) / 2, u, "q_criterion")


def _projected(expression: Any, u: fd.Function, name: str) -> fd.Function:
    space, dx = u.function_space() if expression.ufl_shape else on_nodes_of(u.function_space()), _space_of(u)[2]
    result, trial, test = fd.Function(space, name=name), fd.TrialFunction(space), fd.TestFunction(space)
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    fd.solve(fd.inner(trial, test) * dx == fd.inner(expression, test) * dx, result, solver_parameters=parameters)
    return result


@untapeable
def stream_function(u: fd.Function, axisymmetric: bool | None = None) -> fd.Function:
    """Compute the stream function ψ that best fits u = (∂ψ/∂y, −∂ψ/∂x).

    In an axisymmetric flow it is Stokes's stream function, whose derivatives give y u, so that 2πψ is a flow rate. If
    the velocity has no stream function, as round a source, there is a warning.

    Parameters
    ----------
    u
        The velocity on a plane mesh.
    axisymmetric
        As in `vorticity`.

    Returns
    -------
    firedrake.Function
        It is zero at the lower left of the domain.

    Raises
    ------
    InputError
        If `u` is not a vector `Function` in two dimensions.

    Examples
    --------
    >>> print(f"{pm.probe(pm.stream_function(u), (1, 1)):.3f}")
    1.000
    """
    mesh, degree, _ = _space_of(u)
    if mesh.geometric_dimension != 2:
        raise InputError("A stream function exists in 2D only.")
    radius = AXISYMMETRIC.radius(mesh) if metric_of(u, axisymmetric).axisymmetric else 1
    space = fd.FunctionSpace(mesh, "CG", degree + 1, variant="alfeld" if is_split(u) else None)
    dx = fd.dx(domain=mesh, degree=2 * degree + 3)
    psi, trial, test = fd.Function(space, name="stream_function"), fd.TrialFunction(space), fd.TestFunction(space)
    # The small mass term fixes the free constant, so that the matrix can be factored.
    shift = fd.Constant(1e-7 / fd.assemble(fd.Constant(1) * dx))
    turned = radius * fd.as_vector([-u[1], u[0]])
    fd.solve(
        (fd.inner(fd.grad(trial), fd.grad(test)) + shift * trial * test) * dx == fd.inner(turned, fd.grad(test)) * dx,
        psi,
        solver_parameters={"ksp_type": "preonly"} | factorisation(symmetric=True, serial=False),
    )
    score = -node_positions(space)[: len(psi.dat.data_ro)] @ [1, 1.001]
    corner = psi.dat.data_ro[score == largest(mesh.comm, score)]
    psi.dat.data[:] -= total(mesh.comm, corner.sum()) / total(mesh.comm, len(corner))
    misfit = fd.grad(psi) - turned
    if fd.assemble(fd.inner(misfit, misfit) * dx) > 0.01 * fd.assemble(radius**2 * fd.inner(u, u) * dx):
        warnings.warn(
            "This velocity has no stream function, to within 10%: it has sources, or a net flow out of a hole or "
            "along a periodic direction. The result is only a best fit.",
            stacklevel=2,
        )
    return psi


def l2_norm(expression: Any, u: fd.Function, axisymmetric: bool | None = None) -> float:
    """The L2 norm over the mesh of `u`, by a rule well above its degree."""
    mesh, degree, _ = _space_of(u)
    dx = metric_of(u, axisymmetric).measure(fd.dx(domain=mesh, degree=2 * degree + 5))
    return float(np.sqrt(fd.assemble(fd.inner(expression, expression) * dx)))


@untapeable
def divergence_norm(u: fd.Function, axisymmetric: bool | None = None) -> float:
    """Return the L2 norm of div u, which includes the divergence between the constrained points.

    Parameters
    ----------
    u
        The velocity.
    axisymmetric
        As in `vorticity`.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If `u` is not a vector `Function`.

    Examples
    --------
    >>> pm.divergence_norm(u) < 1e-10
    True
    """
    return l2_norm(_metric(u, axisymmetric).div(u), u, axisymmetric)


@untapeable
def mass_imbalance(u: fd.Function, axisymmetric: bool | None = None) -> float:
    """Return the largest net flow out of any one cell.

    Parameters
    ----------
    u
        The velocity.
    axisymmetric
        As in `vorticity`.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If `u` is not a vector `Function`.

    Examples
    --------
    >>> pm.mass_imbalance(u) < 1e-10
    True
    """
    mesh, metric = _space_of(u)[0], metric_of(u, axisymmetric)
    dx = metric.measure(fd.dx(domain=mesh, degree=flux_degree(u.function_space())))
    fluxes = fd.assemble(metric.div(u) * fd.TestFunction(broken_space(mesh)) * dx)
    return largest(mesh.comm, abs(fluxes.dat.data_ro))
