"""Fields and norms that derive from a velocity."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import degree_of, full_degree, is_split
from ..elements.spaces import broken_space, on_nodes_of
from ..meshes.geometry import node_positions
from ..support.cholesky import factorisation
from ..support.errors import InputError
from ..support.parallel import largest, total
from ..support.taping import untapeable


def _space_of(u: Any) -> tuple[fd.MeshGeometry, int, Any]:
    if not isinstance(u, fd.Function) or u.ufl_shape != (u.function_space().mesh().geometric_dimension,):
        raise InputError("The velocity must be a Function on a vector space.")
    mesh, degree = u.function_space().mesh(), degree_of(u)
    return mesh, degree, fd.dx(domain=mesh, degree=2 * full_degree(u) + 1)


def vorticity(u: fd.Function) -> fd.Function:
    """curl u, projected onto continuous elements of the velocity's degree: a scalar in 2D."""
    _space_of(u)
    return _projected(fd.curl(u), u, "vorticity")


def q_criterion(u: fd.Function) -> fd.Function:
    """Q = ½ (|Ω|² − |S|²), which is positive in a vortex, where the rotation Ω outweighs the strain S.

    Parameters
    ----------
    u
        The velocity.

    Returns
    -------
    firedrake.Function
        Its projection onto continuous elements of the velocity's degree.
    """
    _space_of(u)
    return _projected(-fd.inner(fd.grad(u), fd.grad(u).T) / 2, u, "q_criterion")


def _projected(expression: Any, u: fd.Function, name: str) -> fd.Function:
    space, dx = u.function_space() if expression.ufl_shape else on_nodes_of(u.function_space()), _space_of(u)[2]
    result, trial, test = fd.Function(space, name=name), fd.TrialFunction(space), fd.TestFunction(space)
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    fd.solve(fd.inner(trial, test) * dx == fd.inner(expression, test) * dx, result, solver_parameters=parameters)
    return result


@untapeable
def stream_function(u: fd.Function) -> fd.Function:
    """The ψ that best fits u = (∂ψ/∂y, −∂ψ/∂x). It is zero at the lower left of the domain."""
    mesh, degree, _ = _space_of(u)
    if len(u) != 2:
        raise InputError("A stream function exists in 2D only.")
    space = fd.FunctionSpace(mesh, "CG", degree + 1, variant="alfeld" if is_split(u) else None)
    dx = fd.dx(domain=mesh, degree=2 * degree + 3)
    psi, trial, test = fd.Function(space, name="stream_function"), fd.TrialFunction(space), fd.TestFunction(space)
    # The small mass term fixes the free constant, so that the matrix can be factored.
    shift = fd.Constant(1e-7 / fd.assemble(fd.Constant(1) * dx))
    turned = fd.as_vector([-u[1], u[0]])
    fd.solve(
        (fd.inner(fd.grad(trial), fd.grad(test)) + shift * trial * test) * dx == fd.inner(turned, fd.grad(test)) * dx,
        psi,
        solver_parameters={"ksp_type": "preonly"} | factorisation(symmetric=True, serial=False),
    )
    score = -node_positions(space)[: len(psi.dat.data_ro)] @ [1, 1.001]
    corner = psi.dat.data_ro[score == largest(mesh.comm, score)]
    psi.dat.data[:] -= total(mesh.comm, corner.sum()) / total(mesh.comm, len(corner))
    misfit = fd.grad(psi) - turned
    if fd.assemble(fd.inner(misfit, misfit) * dx) > 0.01 * fd.assemble(fd.inner(u, u) * dx):
        warnings.warn(
            "This velocity has no stream function, to within 10%: it has sources, or a net flow out of a hole or "
            "along a periodic direction. The result is only a best fit.",
            stacklevel=2,
        )
    return psi


def l2_norm(expression: Any, u: fd.Function) -> float:
    """The L2 norm over the mesh of `u`, by a rule well above its degree."""
    mesh, degree, _ = _space_of(u)
    return float(np.sqrt(fd.assemble(fd.inner(expression, expression) * fd.dx(domain=mesh, degree=2 * degree + 5))))


@untapeable
def divergence_norm(u: fd.Function) -> float:
    """‖div u‖ in L2, which counts what leaks between the enforced points."""
    return l2_norm(fd.div(u), u)


@untapeable
def mass_imbalance(u: fd.Function) -> float:
    """The largest net flux out of one cell."""
    mesh = _space_of(u)[0]
    dx = fd.dx(domain=mesh, degree=full_degree(u) + len(u) * degree_of(mesh.coordinates))
    fluxes = fd.assemble(fd.div(u) * fd.TestFunction(broken_space(mesh)) * dx)
    return largest(mesh.comm, abs(fluxes.dat.data_ro))
