"""The function spaces that go with a mesh, or with a velocity's space."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..support.errors import InputError, count
from ..support.internals import add_up_halos
from ..support.parallel import anywhere
from .cells import cell_name, cell_nodes, degree_of, family_of, has_bubbles, is_nodal, is_split
from .reference import reference_nodes, shape_functions
from .shapes import shape_of

FLOW_CELLS = "triangle", "quadrilateral", "tetrahedron", "hexahedron"


def describe_space(V: Any) -> str:
    """The velocity's space in words, for a `repr`."""
    return f"degree {degree_of(V)} on {shape_of(V.mesh()).plural}, {V.dim():,} velocity unknowns"


def velocity_space(mesh: fd.MeshGeometry, degree: int | None = None, swirl: bool = False) -> Any:
    """Return the recommended function space for the velocity on any mesh.

    On quadrilaterals and hexahedra it has Lagrange elements. On triangles it has Lagrange elements on the Alfeld split,
    which joins each cell's centre to its corners, and the velocity is then divergence-free everywhere. From degree 4
    on, triangles need no split for that, unless the edges at some vertex lie on only two lines. Tetrahedra are split
    from degree 3 on. At degree 2 they get quadratic elements with bubbles.

    Parameters
    ----------
    mesh
        A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.
    degree
        The polynomial degree, which is at least 2. By default it is 2.
    swirl
        Whether an axisymmetric flow on a plane mesh has a third component, round the axis.

    Returns
    -------
    firedrake.FunctionSpace

    Raises
    ------
    InputError
        If the cells are of another kind, or the degree is too low.

    Examples
    --------
    >>> pm.velocity_space(UnitSquareMesh(8, 8, quadrilateral=True), degree=3).dim()
    1250
    """
    check_cells(mesh)
    if (degree := 2 if degree is None else count("degree", degree)) < 2:
        raise InputError("The velocity needs degree 2 or more, because at degree 1 the divergence constraints lock it.")
    if swirl and mesh.geometric_dimension != 2:
        raise InputError("swirl=True is for an axisymmetric flow, which needs a plane mesh.")
    dim = 3 if swirl else mesh.geometric_dimension
    if not shape_of(mesh).is_simplex:
        return fd.VectorFunctionSpace(mesh, "Q", degree, dim=dim)
    if degree < mesh.topological_dimension:
        return fd.VectorFunctionSpace(mesh, "KMV", degree)
    is_plain = mesh.topological_dimension == 2 and degree >= 4 and not _has_singular_vertex(mesh)
    return fd.VectorFunctionSpace(mesh, "CG", degree, dim=dim, variant=None if is_plain else "alfeld")


def _has_singular_vertex(mesh: fd.MeshGeometry) -> bool:
    """Whether the edges at some vertex lie on two lines, or nearly. Then their (1, cos 2θ, sin 2θ) span a plane."""
    sums, coordinates = fd.Function(P := fd.TensorFunctionSpace(mesh, "CG", 1, shape=(3, 3))), mesh.coordinates
    values = shape_functions(coordinates.function_space(), reference_nodes(fd.FunctionSpace(mesh, "CG", 1)))[0]
    corners = values.T @ coordinates.dat.data_ro_with_halos[cell_nodes(coordinates.function_space())] @ [1, 1j]
    for step in 1, 2:
        angles = 2 * np.angle(np.roll(corners, step, axis=1) - corners)
        rows = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)
        np.add.at(sums.dat.data_with_halos, cell_nodes(P), rows[..., None] * rows[..., None, :])
    add_up_halos(sums)
    return anywhere(mesh.comm, (np.linalg.eigvalsh(sums.dat.data_ro)[:, 0] < 0.03).any())


def next_degree(V: Any) -> Any:
    """A stable space of the next degree, which holds `V` unless that has bubbles and degree 3 or more."""
    if has_bubbles(V) and degree_of(V) == 2:
        return fd.VectorFunctionSpace(V.mesh(), "KMV", 3, dim=V.value_size)
    if is_split(V):
        return fd.VectorFunctionSpace(V.mesh(), "CG", degree_of(V) + 1, dim=V.value_size, variant="alfeld")
    return velocity_space(V.mesh(), degree_of(V) + 1, V.value_size > V.mesh().geometric_dimension)


def check_cells(mesh: Any) -> None:
    """Refuse a mesh that no flow can be solved on."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"A Firedrake mesh is needed, not a {type(mesh).__name__}.")
    if (cell := cell_name(mesh)) not in FLOW_CELLS:
        raise InputError(
            f"The mesh has {cell} cells; the method needs triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("The mesh is a surface in space. A plane mesh must have two coordinates.")


def _space(mesh: fd.MeshGeometry, shape: tuple[int, ...], *element: Any, **variant: Any) -> Any:
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, *element, dim=shape[0], **variant)
    if shape:
        return fd.TensorFunctionSpace(mesh, *element, shape=shape, **variant)
    return fd.FunctionSpace(mesh, *element, **variant)


def broken_space(mesh: fd.MeshGeometry, degree: int = 0, shape: tuple[int, ...] = (), **variant: Any) -> Any:
    """Discontinuous Lagrange elements."""
    return _space(mesh, shape, "DG" if shape_of(mesh).is_simplex else "DQ", degree, **variant)


def orthogonal_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Discontinuous elements, and a weight with which their mass matrix is diagonal."""
    if not shape_of(mesh).is_simplex:
        return broken_space(mesh, degree, shape), 1
    return broken_space(mesh, degree, shape, variant="integral"), 1 / abs(ufl.JacobianDeterminant(mesh))


def on_pieces_of(V: Any, degree: int) -> Any:
    """Discontinuous elements on the pieces in which the fields of `V` are polynomials."""
    return broken_space(V.mesh(), degree, variant="alfeld" if is_split(V) else "spectral")


def on_nodes_of(V: Any, shape: tuple[int, ...] = ()) -> Any:
    """Continuous elements of another shape, whose nodes are numbered as those of `V` are."""
    if not shape_of(mesh := V.mesh()).is_simplex:
        return _space(mesh, shape, "Q", degree_of(V))
    element = V.ufl_element()
    return _space(mesh, shape, element.sub_elements[0] if V.value_shape else element)


def facet_space(mesh: fd.MeshGeometry, shape: tuple[int, ...] = ()) -> Any:
    """The least continuous elements that have a node in the middle of each facet."""
    return _space(mesh, shape, "CG", shape_of(mesh).facet_degree)


def as_nodal(field: fd.Function, always: bool = False) -> fd.Function:
    """The same Lagrange field in the default nodal basis, with every entry of a tensor.

    Another nodal basis stays, unless `always`.
    """
    V = field.function_space()
    if is_nodal(field) and V.block_size == V.value_size and not always:
        return field
    variant = {"variant": "alfeld"} if is_split(V) else {}
    nodal = _space(V.mesh(), field.ufl_shape, family_of(field), degree_of(field), **variant)
    return fd.Function(nodal).interpolate(field)
