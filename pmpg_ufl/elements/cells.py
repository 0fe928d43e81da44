"""What kind of cells and elements there are, in the same terms for extruded meshes as for others."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl


def cell_name(mesh: fd.MeshGeometry) -> str:
    name = mesh.ufl_cell().cellname
    return "hexahedron" if name == "quadrilateral * interval" else name


def layers(mesh: fd.MeshGeometry) -> int:
    """How many cells stand on each one of Firedrake's own numbering."""
    return int(mesh.layers) - 1 if mesh.extruded else 1


def cell_count(mesh: fd.MeshGeometry) -> int:
    """The number of cells that this rank owns."""
    return int(mesh.cell_set.size) * layers(mesh)


def cell_nodes(V: Any) -> np.ndarray:
    """The nodes of each cell that this rank owns."""
    return map_nodes(V.mesh(), V.cell_node_map())


def map_nodes(mesh: fd.MeshGeometry, nodes: Any) -> np.ndarray:
    """The same for one of PyOP2's maps from the cells."""
    if not mesh.extruded:
        return nodes.values
    count, wrapped = layers(mesh), 0 if nodes.offset_quotient is None else nodes.offset_quotient
    steps = (np.arange(count, dtype=nodes.values.dtype)[:, None] + wrapped) % count - wrapped % count
    return (nodes.values[:, None] + steps * nodes.offset).reshape(-1, nodes.arity)


def degree_of(field_or_space: Any) -> int:
    return int(np.max(field_or_space.ufl_element().degree()))


def family_of(field_or_space: Any) -> str:
    """ "Q" or "DQ" for Lagrange elements of one degree along all axes, and otherwise Firedrake's own name."""
    element = field_or_space.ufl_element()
    if element.family() != "TensorProductElement" or np.ptp(element.degree()):
        return element.family()
    factors = _factors(element)
    names = {("Q", "Lagrange"): "Q", ("DQ", "Discontinuous Lagrange"): "DQ"}
    return names.get((factors[0].family(), factors[-1].family()), element.family())


def is_continuous(field_or_space: Any) -> bool:
    """Whether it is on continuous Lagrange elements, which on simplices may be split or have bubbles."""
    return family_of(field_or_space) in ("Q", "Lagrange", "Kong-Mulder-Veldhuizen")


def is_lagrange(field_or_space: Any) -> bool:
    """The same, or on discontinuous ones."""
    return is_continuous(field_or_space) or family_of(field_or_space) in ("DQ", "Discontinuous Lagrange")


def is_nodal(field_or_space: Any) -> bool:
    """Whether it is on Lagrange elements whose unknowns are values at points, rather than moments."""
    return is_lagrange(field_or_space) and all(
        factor.variant() in (None, "spectral", "equispaced", "alfeld")
        for factor in _factors(field_or_space.ufl_element())
    )


def is_split(field_or_space: Any) -> bool:
    """Whether its fields are polynomials on the pieces of the Alfeld split."""
    return "alfeld" in (_factors(field_or_space.ufl_element())[0].variant() or "")


def has_bubbles(field_or_space: Any) -> bool:
    return family_of(field_or_space) == "Kong-Mulder-Veldhuizen"


def full_degree(V: Any) -> int:
    """The degree of its polynomials, bubbles included."""
    return V.ufl_element().embedded_superdegree if has_bubbles(V) else degree_of(V)


def _factors(element: Any) -> tuple[Any, ...]:
    scalar = element.sub_elements[0] if element.reference_value_shape else element
    return getattr(scalar, "factor_elements", (scalar,))


def scalar_space(V: Any) -> Any:
    """The space of one component, whose nodes are numbered as those of `V` are."""
    return fd.FunctionSpace(V.mesh(), V.ufl_element().sub_elements[0])


def flux_degree(V: Any) -> int:
    """The degree of a rule that is exact for a flux on `V`, on curved facets too."""
    return full_degree(V) + V.mesh().geometric_dimension * degree_of(V.mesh().coordinates)


def flux_surface(V: Any) -> Any:
    """The measure of the whole boundary, with that rule."""
    return surface(V.mesh(), flux_degree(V))


def over_faces(mesh: fd.MeshGeometry, density: Any, degree: int, inner: bool) -> ufl.Form:
    """The integral over the boundary and, if `inner`, over both faces of the facets inside the mesh."""
    outer = density * surface(mesh, degree)
    return outer + 2 * fd.avg(density) * inner_surface(mesh, degree) if inner else outer


def inner_surface(mesh: fd.MeshGeometry, degree: int) -> Any:
    """The measure of the facets between cells that can carry a marker."""
    return (fd.dS_v if mesh.extruded else fd.dS)(domain=mesh, degree=degree)


def inner_surfaces(mesh: fd.MeshGeometry, degree: int) -> Any:
    """The measure of all the facets between cells."""
    marked = inner_surface(mesh, degree)
    return ufl.measure.MeasureSum(marked, fd.dS_h(domain=mesh, degree=degree)) if mesh.extruded else marked


def surface(mesh: fd.MeshGeometry, degree: int) -> Any:
    """The measure of the whole boundary."""
    if not mesh.extruded:
        return fd.ds(domain=mesh, degree=degree)
    sides, *caps = (part(domain=mesh, degree=degree) for part in (fd.ds_v, fd.ds_t, fd.ds_b))
    return sides if mesh.extruded_periodic else ufl.measure.MeasureSum(sides, *caps)


def global_numbers(V: Any) -> np.ndarray:
    """The number that each node of `V`, halo included, has among those of all ranks."""
    return V.dof_dset.lgmap.block_indices.astype(int)
