"""Boundary names, and the step from a name or number to Firedrake's markers."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..elements.spaces import facet_space
from ..support.errors import InputError
from ..support.parallel import anywhere

EVERYWHERE = "on_boundary"
# A name lives in the name of a DMPlex label, so it survives distribution, refinement and any CheckpointFile.
_LABEL = "pmpg_boundary_"

Boundary = str | int | Iterable[str | int]
Markers = tuple[Any, ...]


class Group(tuple):
    """The markers of one name, or of several. Inside a list, Firedrake would take it for the corner between them."""


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[int, str]) -> None:
    """Give names to the boundary markers of a mesh. The names survive refinement and checkpoints.

    Parameters
    ----------
    mesh
        The mesh, which is changed in place.
    names
        The name for each marker. Several markers may share one.

    Raises
    ------
    InputError
        If the mesh has no such marker, or a name cannot be used.

    Examples
    --------
    >>> square = UnitSquareMesh(4, 4)
    >>> pm.name_boundaries(square, {4: "lid"})
    >>> pm.boundary(square, "lid")
    4
    """
    for marker, name in names.items():
        markers(mesh, marker)
        if not isinstance(name, str) or name in ("", *everywhere(mesh)):
            raise InputError(f"{name!r} cannot be the name of boundary {marker}.")
    plex, owned = mesh.topology_dm, mesh.cell_closure[: mesh.cell_set.size, -1]
    for marker, name in (boundary_names(mesh) | dict(names)).items():
        for label in _labels(mesh):
            if label.startswith(f"{_LABEL}{marker}_"):
                plex.removeLabel(label)
        # Hexadecimal keeps slashes and accents out of HDF5 paths; pieces keep under PETSc's limit on a name.
        text = name.encode().hex()
        for start in range(0, len(text), 128):
            label = f"{_LABEL}{marker}_{start:06d}_{text[start : start + 128]}"
            plex.createLabel(label)
            # An empty label is not saved.
            if len(owned):
                plex.setLabelValue(label, owned[0], 1)


def boundary_names(mesh: fd.MeshGeometry) -> dict[int, str]:
    """Return the name of each boundary marker that has one.

    Parameters
    ----------
    mesh
        The mesh.

    Returns
    -------
    dict

    Examples
    --------
    >>> pm.boundary_names(mesh)
    {1: 'inlet', 2: 'outlet', 3: 'wall', 4: 'wall'}
    """
    return dict(_decoded(*_labels(mesh)))


@lru_cache(maxsize=16)
def _decoded(*labels: str) -> dict[int, str]:
    texts: dict[int, str] = {}
    for label in sorted(labels):
        marker, _, piece = label.removeprefix(_LABEL).split("_")
        texts[int(marker)] = texts.get(int(marker), "") + piece
    return {marker: bytes.fromhex(texts[marker]).decode() for marker in sorted(texts)}


def _labels(mesh: fd.MeshGeometry) -> list[str]:
    plex = mesh.topology_dm
    return [name for name in map(plex.getLabelName, range(plex.getNumLabels())) if name.startswith(_LABEL)]


def all_markers(mesh: fd.MeshGeometry) -> list[int]:
    return np.asarray(mesh.exterior_facets.unique_markers).tolist()


def everywhere(mesh: fd.MeshGeometry) -> Markers:
    """The whole boundary. On an extruded mesh, Firedrake's "on_boundary" is its sides alone."""
    return (EVERYWHERE, "bottom", "top") if mesh.extruded and not mesh.extruded_periodic else (EVERYWHERE,)


def markers(mesh: fd.MeshGeometry, where: Boundary) -> Markers:
    """The markers of one or several boundaries, or those of `everywhere`."""
    wanted: list[Any] = list(where) if not isinstance(where, (str, int)) and isinstance(where, Iterable) else [where]
    known, names = all_markers(mesh), boundary_names(mesh)
    found: list[Any] = []
    whole = everywhere(mesh)
    for item in wanted or [None]:
        if isinstance(item, str):
            matches: list[Any] = [item] if item in whole else [m for m, name in names.items() if name == item]
        else:
            matches = [int(item)] if isinstance(item, Integral) and int(item) in known else []
        if not matches:
            listing = ", ".join(f"{m} ({names[m]!r})" if m in names else str(m) for m in [*known, *whole[1:]])
            raise InputError(
                f"The mesh has no boundary {item!r}. Its boundaries are: {listing or 'none'}; "
                f"{EVERYWHERE!r} means the whole of it."
            )
        found += matches
    return whole if EVERYWHERE in found else tuple(dict.fromkeys(found))


def boundary(mesh: fd.MeshGeometry, where: Boundary) -> Any:
    """Look up the marker that Firedrake's `DirichletBC` and `ds` need for a named boundary.

    Parameters
    ----------
    mesh
        The mesh.
    where
        A name, a marker, a list of them, or "on_boundary".

    Returns
    -------
    int, str or tuple
        One marker, or a tuple of them if there are several.

    Raises
    ------
    InputError
        If the mesh has no such boundary. The message lists those that it has.

    Examples
    --------
    >>> pm.boundary(mesh, "inlet"), pm.boundary(mesh, "wall")
    (1, (3, 4))
    """
    found = markers(mesh, where)
    return found[0] if len(found) == 1 else Group(found)


def nodes_on(V: Any, where: Markers) -> np.ndarray:
    """The nodes of `V` on these markers, halo included."""
    # One at a time: given several, Firedrake returns nothing on a rank that lacks any one of them.
    return np.unique(np.concatenate([V.boundary_nodes(marker) for marker in where]))


def owned_nodes_on(V: Any, where: Markers) -> np.ndarray:
    """Those of `nodes_on` that this rank owns, in ascending order."""
    nodes = nodes_on(V, where)
    return nodes[nodes < V.node_set.size]


def has_inner_facets(mesh: fd.MeshGeometry, where: Markers) -> bool:
    """Whether some of these markers' facets lie inside the mesh."""
    V = facet_space(mesh)
    inner = np.setdiff1d(nodes_on(V, where), nodes_on(V, everywhere(mesh)))
    return anywhere(mesh.comm, (inner < V.node_set.size).any())


def on_facets(mesh: fd.MeshGeometry, where: Iterable[Any]) -> ufl.core.expr.Expr:
    """UFL that is 1 on these markers' facets and 0 on the others.

    Unlike `ds(markers)`, it counts a facet in two groups once, and compiles once for all markers.
    """
    flag = fd.Function(facet_space(mesh))
    if where := tuple(where):
        flag.dat.data_with_halos[nodes_on(flag.function_space(), where)] = 1
    return fd.conditional(abs(flag - 1) < 1e-9, 1.0, 0.0)


def regions(mesh: fd.MeshGeometry) -> list[int]:
    """The markers that cells have, on any rank."""
    plex = mesh.topology_dm
    mine = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted({tag for tags in mesh.comm.allgather(mine) for tag in tags})


def boundary_of(mesh: fd.MeshGeometry, form: ufl.Form) -> Markers:
    """The markers of the outer boundary over which a form integrates."""
    found: list[Any] = []
    for integral in form.integrals():
        kind, where = integral.integral_type(), integral.subdomain_id()
        if kind in ("exterior_facet_top", "exterior_facet_bottom"):
            found.append(kind.rpartition("_")[2])
        elif kind.startswith("exterior"):
            found += [EVERYWHERE] if isinstance(where, str) else np.ravel(where).tolist()
    return tuple(found)
