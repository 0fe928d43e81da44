"""Traction on a wall as a field on its own cells, which may be the triangles of a surface."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import scipy.spatial
from firedrake.petsc import PETSc

from ..elements.cells import cell_nodes, global_numbers, over_faces
from ..elements.reference import facet_nodes, hats, reference_nodes
from ..elements.shapes import shape_of
from ..forms.formulation import Formulation
from ..meshes.geometry import cell_map
from ..meshes.markers import Markers, has_inner_facets, on_facets, owned_nodes_on
from ..meshes.metric import normal
from ..meshes.parts import facets_on
from ..solvers.result import Result
from ..support.cholesky import DefiniteSolver
from ..support.derived import derived
from ..support.errors import InputError, positive
from ..support.fields import function_of
from ..support.internals import kept_assembly, kept_matrix, writer
from ..support.io.files import replacing
from ..support.parallel import gathered, on_root
from ..support.sparse import Product, vector


@dataclass(frozen=True)
class Surface:
    """Fields at the nodes of a wall, the same on every rank. `cells` are triangles of `points`, or lines in 2D."""

    points: np.ndarray
    cells: np.ndarray
    comm: Any

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {len(self.points):,} nodes>"

    def write(self, path: str | os.PathLike) -> None:
        """Write the wall with all its fields for ParaView. Under MPI every rank must call it.

        Parameters
        ----------
        path
            The file, which must end in ".vtu".

        Raises
        ------
        InputError
            If the path has another suffix.
        """
        import meshio

        if (target := Path(path)).suffix != ".vtu":
            raise InputError(f"A surface is written to a .vtu file, not to '{path}'.")

        def in_space(values: np.ndarray) -> np.ndarray:
            return values if values.ndim == 1 else np.pad(values, ((0, 0), (0, 3 - values.shape[1])))

        def save() -> None:
            data = {field.name: in_space(getattr(self, field.name)) for field in fields(self)[len(fields(Surface)) :]}
            kind = "triangle" if self.cells.shape[1] == 3 else "line"
            with replacing(target) as scratch:
                meshio.write_points_cells(scratch, in_space(self.points), [(kind, self.cells)], data, file_format="vtu")

        on_root(self.comm, save)


@dataclass(frozen=True, repr=False)
class SurfaceTraction(Surface):
    """The traction on a wall in three dimensions, at the wall's nodes, from `wall_traction`.

    Attributes
    ----------
    points, cells : numpy.ndarray
        The positions of the nodes, and the triangles that join them.
    traction : numpy.ndarray
        The force of the fluid on each unit of the wall's area, divided by the density.
    shear : numpy.ndarray
        The part of the traction that lies along the wall.
    """

    traction: np.ndarray
    shear: np.ndarray

    def skin_friction(self, speed: float = 1.0) -> np.ndarray:
        """Return the skin friction coefficient 2 |τ| / U², where τ is the `shear`.

        Parameters
        ----------
        speed
            The reference speed U.

        Returns
        -------
        numpy.ndarray
        """
        return 2 * np.linalg.norm(self.shear, axis=1) / positive("speed", speed) ** 2


@dataclass(frozen=True, repr=False)
class MeanShear(Surface):
    """The shear stress on a wall, averaged over time by an `Average`.

    Attributes
    ----------
    points, cells : numpy.ndarray
        The positions of the nodes, and the triangles or lines that join them.
    shear : numpy.ndarray
        The mean of the shear vector.
    magnitude : numpy.ndarray
        The mean of its length, known as TAWSS.
    oscillatory_index : numpy.ndarray
        The oscillatory shear index, which runs from 0 for a shear that keeps its direction to ½ for one with no mean.
    """

    shear: np.ndarray
    magnitude: np.ndarray
    oscillatory_index: np.ndarray


class Wall:
    """Projects the traction onto the velocity's space along one wall. Inside the mesh it is the mean of both faces."""

    def __init__(self, flow: Formulation, where: Markers) -> None:
        V, mesh = flow.space, flow.mesh
        self._flow, self._where = flow, where
        #: The owned nodes of the wall.
        self.nodes = owned_nodes_on(V, where)
        self._pressure, self._missed = fd.Function(flow.constraint.pressure_space(V)), fd.Function(V)
        n, w, inner = normal(V), fd.TestFunction(V), has_inner_facets(mesh, where)

        def tested(field: Any) -> Any:
            return over_faces(mesh, on_facets(mesh, where) * fd.dot(field, w), 2 * flow.degree + 4, inner)

        push = flow.traction(self._pressure) + self._missed
        self._push, self._shear = (kept_assembly(tested(part)) for part in (push, push - fd.dot(push, n) * n))
        self._forces, self._areas = (
            kept_assembly(flow.metric.weighted(tested(part))) for part in (push, fd.as_vector([1] * flow.dim))
        )
        self._mass = kept_matrix(tested(fd.TrialFunction(V)))
        self._collect, self._spread = (Product(hats(V, self.nodes, flow.dim), transpose) for transpose in (True, False))

    @classmethod
    def of(cls, result: Result, where: Markers) -> "Wall":
        """The one that the results of a formulation share."""
        if ("wall", where) not in result.loads:
            result.loads["wall", where] = cls(result.flow, where)
        return result.loads["wall", where]

    @derived
    def _projection(self, shift: np.ndarray | None) -> DefiniteSolver:
        off_wall, matrix = np.ones((self._flow.space.node_set.size, self._flow.dim)), self._mass()
        off_wall[self.nodes] = 0
        matrix.setDiagonal(vector(self._flow.comm, off_wall.ravel()), PETSc.InsertMode.ADD_VALUES)
        return DefiniteSolver(matrix, 3, "jacobi", "pmpg_wall_")

    @derived
    def _vertex_areas(self, shift: np.ndarray | None) -> np.ndarray:
        areas = self._collect(self._areas()[self.nodes])
        return np.where(areas > 0, areas, 1)

    def _prepare(self, result: Result, multipliers: bool) -> DefiniteSolver:
        shift = result.run.states[0].shift
        writer(self._pressure)(result.pressure().dat.data_ro)
        writer(self._missed)(missed := np.zeros_like(self._missed.dat.data_ro))
        if multipliers:
            # What the stress misses of the reactions is lumped onto the vertices, which cancels the ripple of the
            # chequered mode and keeps the net force.
            lacking = (result.nodal_forces(self._where).dat.data_ro - self._forces())[self.nodes]
            areas = self._vertex_areas(shift)
            missed[self.nodes] = self._spread(self._collect(lacking) / areas).reshape(lacking.shape)
            writer(self._missed)(missed)
        return self._projection(shift)

    def shear(self, result: Result) -> np.ndarray:
        """At `nodes`. The user's objects must hold the result."""
        solve = self._prepare(result, True)
        return solve(self._shear().ravel()).reshape(-1, self._flow.dim)[self.nodes]

    def traction(self, result: Result, multipliers: bool) -> SurfaceTraction:
        solve = self._prepare(result, multipliers)
        parts = [solve(load().ravel()).reshape(-1, self._flow.dim)[self.nodes] for load in (self._push, self._shear)]
        return SurfaceTraction(*on_wall(self._flow.space, self._where, self.nodes, *parts))


def _facet_cells(V: Any) -> np.ndarray:
    """The local nodes (facet, cell, corner) of lines or triangles that cover each facet."""
    places, nodes = reference_nodes(V), facet_nodes(V)
    if places.shape[1] == 2:
        return np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2)
    cells, centre = [], shape_of(V.mesh()).centre
    for own in nodes:
        flat = places[own] - places[own].mean(axis=0)
        axes = np.linalg.svd(flat)[2]
        triangles = own[scipy.spatial.Delaunay(flat @ axes[:2].T).simplices]
        volumes = np.linalg.det(places[triangles] - centre)
        # Nodes along an edge may give a triangle without any area.
        cells.append(triangles[abs(volumes) > 1e-9])
    return np.array(cells)


def on_wall(V: Any, where: Markers, nodes: np.ndarray, *values: np.ndarray) -> tuple[Any, ...]:
    """The arguments of a `Surface`, from values at these owned nodes."""
    mesh, comm, dim = V.mesh(), V.comm, V.mesh().geometric_dimension
    cells, facets = np.nonzero(facets_on(mesh, where))
    corners, rows = _facet_cells(V)[facets], cells[:, None, None]
    positions = cell_map(mesh, reference_nodes(V))[0]
    places, numbers = positions[rows, corners], cell_nodes(V)[rows, corners]
    if dim == 3:
        # All normals point out of the fluid.
        inward = np.linalg.det(places - positions.mean(axis=1)[rows]) < 0
        places[inward], numbers[inward] = places[inward][:, ::-1], numbers[inward][:, ::-1]
    whole = []
    for part in values:
        field = function_of(
            V, part.reshape(len(nodes), part.shape[1] if part.ndim > 1 else 1) + np.zeros(V.value_size), nodes=nodes
        )
        found = gathered(comm, field.dat.data_ro_with_halos[numbers.ravel()])
        whole.append(found if part.ndim > 1 else found[:, 0])
    places, keys = gathered(comm, places.reshape(-1, dim)), gathered(comm, global_numbers(V)[numbers.ravel()])
    # A node on a periodic seam has two places.
    rounded = np.round(places / (1e-7 * np.ptp(places, axis=0).max()) + 0.123)
    _, first, same = np.unique(np.column_stack([rounded, keys]), axis=0, return_index=True, return_inverse=True)
    return places[first], same.reshape(-1, dim), comm, *(part[first] for part in whole)
