"""From one figure for each cell to the cell sizes of the next mesh."""

import firedrake as fd
import numpy as np

from ..elements.cells import degree_of
from ..meshes.geometry import cell_volumes
from ..support.errors import InputError, finite, positive
from ..support.fields import function_of
from ..support.parallel import anywhere, total


def cell_sizes(mesh: fd.MeshGeometry) -> np.ndarray:
    """The square root of each owned cell's area, or the cube root of its volume."""
    return cell_volumes(mesh) ** (1 / mesh.topological_dimension)


def cell_values(name: str, field: fd.Function) -> np.ndarray:
    if not isinstance(field, fd.Function) or degree_of(field) != 0 or field.ufl_shape:
        raise InputError(f"{name} must be a scalar DQ0 Function.")
    values = field.dat.data_ro
    if anywhere(field.comm, not (np.isfinite(values) & (values >= 0)).all()):
        raise InputError(f"{name} must be finite and not negative.")
    return values


def equidistribute(
    density: fd.Function, alpha: float = 0.25, h_min: float | None = None, h_max: float | None = None
) -> fd.Function:
    """Compute new cell sizes by the paper's rule, h (mean density / density)^alpha.

    Parameters
    ----------
    density
        A `Function` with one value in each cell, such as `functional_density` returns.
    alpha
        The exponent. A larger one grades the mesh more strongly.
    h_min, h_max
        The limits of the new sizes. By default each cell stays between a quarter and four times its size.

    Returns
    -------
    firedrake.Function
        The sizes, as `remesh` takes them.

    Raises
    ------
    InputError
        If the density is negative or not finite, or `h_min` exceeds `h_max`.

    Examples
    --------
    >>> sizes = pm.equidistribute(pm.functional_density(solver))
    >>> print(f"{sizes.dat.data_ro.max():.2f}")
    0.25
    """
    values, mesh = cell_values("The density", density), density.function_space().mesh()
    sizes = cell_sizes(mesh)
    mean = total(mesh.comm, values.sum()) / total(mesh.comm, len(values))
    new = sizes * (mean / np.maximum(values, 1e-30 * mean)) ** finite("alpha", alpha) if mean else sizes
    low = sizes / 4 if h_min is None else positive("h_min", h_min)
    high = sizes * 4 if h_max is None else positive("h_max", h_max)
    if h_min is not None and h_max is not None and low > high:
        raise InputError(f"h_min = {low:g} exceeds h_max = {high:g}.")
    return function_of(density.function_space(), val=np.clip(new, low, high), name="size")
