"""Pictures of plane fields and of cuts. Every rank draws the same figure, and `save_figure` writes it once."""

import os
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ..analysis.fields import stream_function
from ..elements.cells import cell_nodes, degree_of, is_lagrange
from ..elements.reference import shape_functions
from ..elements.shapes import Shape, lattice, shape_of
from ..elements.spaces import as_nodal, facet_space
from ..meshes.geometry import cell_map, facet_middles
from ..meshes.markers import EVERYWHERE, all_markers, boundary_names, nodes_on
from ..meshes.probes import probe
from ..support.errors import InputError
from ..support.io.files import check_writable, replacing
from ..support.parallel import gathered, together
from .cuts import cut

#: The ranks that drew each figure.
_COMMS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def axes_for(ax: Any, mesh: fd.MeshGeometry, plane: bool = True, **kind: Any) -> Any:
    if plane and (mesh.topological_dimension, mesh.geometric_dimension) != (2, 2):
        raise InputError(
            "This needs a plane mesh. In 3D, give plot_field a cut such as plane='z=0.5', or use ParaView."
        )
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained").add_subplot(**kind)
    if plane:
        ax.set_aspect("equal")
    _COMMS[ax.figure.figure] = mesh.comm
    return ax


def _nodal(field: fd.Function) -> fd.Function:
    if not is_lagrange(field):
        raise InputError("Only fields on CG, DG, Q or DQ spaces can be drawn. Interpolate this one first.")
    return as_nodal(field)


def _sample(field: fd.Function) -> tuple[Any, np.ndarray]:
    """Triangles that follow the curved cells, and the field, or a vector's length, at their corners."""
    from matplotlib.tri import Triangulation

    V = (field := _nodal(field)).function_space()
    mesh = V.mesh()
    n = 1 + 2 * max(degree_of(V), degree_of(mesh.coordinates))
    points, shape = lattice(np.linspace(0, 1, n), 2), shape_of(mesh)
    if shape.is_simplex:
        points = _on_pieces(points, shape)
    nodal = field.dat.data_ro_with_halos.reshape(-1, V.value_size)[cell_nodes(V)]
    values = gathered(mesh.comm, shape_functions(V, points)[0].T @ nodal).reshape(-1, V.value_size)
    x, y = gathered(mesh.comm, cell_map(mesh, points)[0]).reshape(-1, 2).T
    corners = np.arange(len(x)).reshape(-1, n, n)[:, :-1, :-1].reshape(-1, 1)
    triangles = (corners + [0, n, n + 1, 0, n + 1, 1]).reshape(-1, 3)
    return Triangulation(x, y, triangles), values[:, 0] if V.value_size == 1 else np.linalg.norm(values, axis=1)


def plot_field(field: fd.Function, ax: Any = None, label: str | None = None, *, plane: Any = None, **style: Any) -> Any:
    """Draw a scalar field, or the length of a vector field, in colour.

    Parameters
    ----------
    field
        A `Function` on Lagrange elements.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.
    label
        The text of the colour bar.
    plane
        In three dimensions, the cut to draw. It is text such as "z=0.5", or a point and a normal.
    **style
        These are passed to Matplotlib's `tripcolor`.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If a solid has no `plane`, or the plane misses it.

    Examples
    --------
    >>> pm.save_figure(pm.plot_field(solver.pressure(), label="pressure"), "pressure.png")
    """
    mesh = field.function_space().mesh()
    if plane is None:
        ax, drawn = axes_for(ax, mesh), _sample(field)
    elif mesh.topological_dimension != 3:
        raise InputError("plane chooses a cut through a mesh in 3D, but this mesh is a plane already. Leave it out.")
    else:
        from matplotlib.tri import Triangulation

        corners, values, names = cut(_nodal(field), plane)
        x, y = corners.reshape(-1, 2).T
        triangles = Triangulation(x, y, np.arange(3 * len(corners)).reshape(-1, 3))
        drawn = triangles, (values if values.shape[2] == 1 else np.linalg.norm(values, axis=2)).ravel()
        # Gouraud shading would smear the slivers that a cut leaves.
        style = {"shading": "flat", "antialiased": False} | style
        (ax := axes_for(ax, mesh, plane=False)).set(aspect="equal", xlabel=names[0], ylabel=names[1])
    image = ax.tripcolor(*drawn, **({"shading": "gouraud", "rasterized": True} | style))
    ax.margins(0)
    if label is not None:
        ax.figure.colorbar(image, cax=ax.inset_axes([1.02, 0, 0.025, 1]), label=label)
    return ax


def plot_streamlines(u: fd.Function, ax: Any = None, lines: int = 20, label: str | None = "speed") -> Any:
    """Draw the streamlines of a plane or axisymmetric flow over its speed. Weak eddies get lines of their own.

    Parameters
    ----------
    u
        The velocity.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.
    lines
        The number of streamlines in the main flow.
    label
        The text of the colour bar, or None for no bar.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the mesh has three dimensions.

    Examples
    --------
    >>> pm.save_figure(pm.plot_streamlines(u), "flow.png")
    """
    ax = plot_field(u, ax, label, cmap="YlGnBu", vmin=0)
    psi = stream_function(u)
    triangles, values = _sample(psi)
    if span := np.ptp(values):
        V = psi.function_space()
        on_boundary = gathered(V.mesh().comm, psi.dat.data_ro_with_halos[nodes_on(V, (EVERYWHERE,))])
        levels = [np.linspace(values.min(), values.max(), lines + 2)[1:-1]]
        for wall, extreme in ((np.min, values.min()), (np.max, values.max())) if len(on_boundary) else ():
            depth = extreme - wall(on_boundary)
            if 1e-5 * span < abs(depth) < 0.1 * span:
                levels.append(extreme - depth * np.array([0.2, 0.55, 0.9]))
        ax.tricontour(triangles, values, np.unique(np.concatenate(levels)), colors="k", linewidths=0.5, linestyles="-")
    return ax


def plot_profile(
    field: fd.Function, start: Any, end: Any, component: int | None = None, ax: Any = None, **style: Any
) -> Any:
    """Plot a field against the distance along a straight line.

    Parameters
    ----------
    field
        A `Function` on Lagrange elements.
    start, end
        The two ends of the line.
    component
        The index of the component of a vector. By default its length is plotted.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.
    **style
        These are passed to Matplotlib's `plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the line leaves the mesh.

    Examples
    --------
    >>> pm.save_figure(pm.plot_profile(u, (1, 0), (1, 1), component=0), "profile.png")
    """
    points = np.linspace(start, end, 201)
    values = probe(field, points)
    if values.ndim > 1:
        values = np.linalg.norm(values, axis=1) if component is None else values[:, component]
    ax = axes_for(ax, field.function_space().mesh(), plane=False)
    ax.plot(np.linalg.norm(points - points[0], axis=1), values, **style)
    return ax


def _on_pieces(points: np.ndarray, shape: Shape) -> np.ndarray:
    """A square's points, folded onto each of the three pieces round a triangle's centre, in which a field is smooth."""
    inward, along = points[:, :1], points[:, 1:]
    rims = [start + along * (end - start) for start, end in shape.corners[shape.edges]]
    pieces = [shape.centre + inward * (rim - shape.centre) for rim in rims]
    return np.vstack([middle + (1 - 1e-9) * (piece - middle) for piece in pieces for middle in [piece.mean(axis=0)]])


def _facet_lines(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the owned cells' facets as polylines, and for each its facet's node of `facet_space`."""
    shape, along = shape_of(mesh), np.linspace(0, 1, 1 + degree_of(mesh.coordinates) ** 2)[:, None]
    facets, edges = np.nonzero(shape.on_facets(shape.corners)[:, shape.edges].all(axis=2))
    lines = [cell_map(mesh, start + along * (end - start))[0] for start, end in shape.corners[shape.edges[edges]]]
    return np.concatenate(lines), facet_middles(facet_space(mesh))[:, facets].T.ravel()


def plot_mesh(mesh: fd.MeshGeometry, ax: Any = None) -> Any:
    """Draw the cells of a mesh, with each boundary in a colour of its own. Of a solid, the surface is drawn.

    Parameters
    ----------
    mesh
        The mesh.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pm.save_figure(pm.plot_mesh(mesh), "mesh.png")
    """
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    solid = mesh.topological_dimension == 3
    ax = axes_for(ax, mesh, plane=False, projection="3d") if solid else axes_for(ax, mesh)
    (lines, middles), V, names = _facet_lines(mesh), facet_space(mesh), boundary_names(mesh)

    def draw(where: Any, **style: Any) -> None:
        chosen = lines if where is None else lines[np.isin(middles, nodes_on(V, (where,)))]
        segments = list(gathered(mesh.comm, chosen))
        if solid:
            ax.add_collection3d(Line3DCollection(segments, **style))
        else:
            ax.add_collection(LineCollection(segments, **style))

    draw(EVERYWHERE if solid else None, color="0.45", linewidth=0.3)
    for index, marker in enumerate(all_markers(mesh)):
        text = f"{marker}: {names[marker]}" if marker in names else str(marker)
        draw(marker, color=f"C{index}", linewidth=0.5 if solid else 2, label=text.replace("$", r"\$"))
    ax.autoscale_view()
    if solid:
        ax.locator_params(nbins=2)
    ax.set_aspect("equal")
    if all_markers(mesh):
        ax.legend(loc="upper left", bbox_to_anchor=(1.1 if solid else 1.01, 1))
    return ax


def save_figure(figure: Any, path: str | os.PathLike, comm: Any = None, dpi: float = 130) -> None:
    """Write a figure to a file, and close it. An older file is replaced only once the new one is complete.

    Parameters
    ----------
    figure
        A Matplotlib figure, or any of its axes.
    path
        The file, whose suffix gives the format. If the ranks give different paths, each path is written once.
    comm
        The MPI ranks that make this call. By default they are those of the mesh that was drawn, or else all.
    dpi
        The resolution, in dots for each inch.

    Raises
    ------
    InputError
        If Matplotlib does not know the format.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> pm.save_figure(pm.plot_field(u), "pictures/speed.pdf")
    """
    import matplotlib.pyplot as plt

    figure, target = figure.figure.figure, Path(path)
    if comm is None:
        comm = _COMMS.get(figure, fd.COMM_WORLD)
    kind = target.suffix[1:] or plt.rcParams["savefig.format"]

    def write() -> None:
        check_writable(target)
        try:
            with replacing(target if target.suffix else target.with_name(f"{target.name}.{kind}")) as scratch:
                figure.savefig(scratch, format=kind, dpi=dpi, bbox_inches="tight")
        except ValueError as error:
            raise InputError(f"Cannot write the picture '{path}': {error}") from None

    together(comm, write if comm.allgather(name := target.resolve()).index(name) == comm.rank else lambda: None)
    plt.close(figure)
