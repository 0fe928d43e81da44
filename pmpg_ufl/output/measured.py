"""Files and pictures of what the estimators find."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..support.errors import InputError
from ..support.io.files import check_writable, replacing
from .vtk import require_vtk, write_index

SUFFIXES = (".nc", ".csv", ".vtk", ".vtu", ".pvd")


def check_field_path(path: Path) -> None:
    if path.suffix not in SUFFIXES:
        raise InputError(f"The output '{path}' must end in one of {', '.join(SUFFIXES)}.")
    if path.suffix in SUFFIXES[2:]:
        require_vtk()
    check_writable(path)


def write_field(field: xr.DataArray, path: Path) -> None:
    """A field over t and the points, in the format of the path's suffix. VTK takes one numbered file for each frame."""
    check_field_path(path)
    if path.suffix in SUFFIXES[2:]:
        return _write_vtk(field, path)
    with replacing(path) as scratch:
        if path.suffix == ".nc":
            field.to_netcdf(scratch, engine="h5netcdf")
            return None
        for index in range(len(field.t)):
            table = field[index : index + 1].to_dataframe().reset_index()[["t", "x", "y", field.name]]
            table.to_csv(scratch, mode="a" if index else "w", header=not index, index=False, na_rep="nan")


def _write_vtk(field: xr.DataArray, path: Path) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkStructuredGrid
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkDelaunay2D
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    y, x = (axis.values.ravel() for axis in xr.broadcast(field.y, field.x))
    points, grid, cells = vtkPoints(), vtkStructuredGrid(), vtkAppendFilter()
    points.SetData(numpy_to_vtk(np.column_stack([x, y, 0 * x]), deep=True))
    grid.SetDimensions(field.shape[-1], len(x) // field.shape[-1], 1)
    grid.SetPoints(points)
    if field.ndim == 2:
        triangles = vtkDelaunay2D()
        triangles.SetInputData(grid)
        triangles.Update()
        grid = triangles.GetOutput()
    cells.SetInputData(grid)
    cells.Update()
    suffix, frames = ".vtk" if path.suffix == ".vtk" else ".vtu", []
    writer: Any = vtkUnstructuredGridWriter() if suffix == ".vtk" else vtkXMLUnstructuredGridWriter()
    if suffix == ".vtk":
        # Legacy text cannot hold NaN.
        writer.SetFileTypeToBinary()
    for index, frame in enumerate(field):
        values = numpy_to_vtk(frame.values.ravel(), deep=True)
        values.SetName(str(field.name))
        cells.GetOutput().GetPointData().SetScalars(values)
        target = path.with_name(path.stem + (f"_{index:04d}" if len(field) > 1 else "") + suffix)
        with replacing(target) as scratch:
            writer.SetFileName(str(scratch))
            writer.SetInputData(cells.GetOutput())
            if not writer.Write():
                raise OSError(f"Cannot write '{target}'; is the disk full?")
        frames.append((float(frame.t), target.name))
    if path.suffix == ".pvd":
        write_index(path, frames)


def plot_map(field: xr.DataArray, ax: Any = None, **style: Any) -> Any:
    """Colour a field over the measured points; of a series, the middle frame."""
    import matplotlib.pyplot as plt

    ax = ax or plt.figure(layout="constrained").add_subplot()
    if "t" in field.dims:
        if len(field.t) > 1:
            ax.set_title(f"t = {float(field.t[len(field.t) // 2]):.4g}")
        field = field[len(field.t) // 2]
    image = (
        ax.pcolormesh(field.x, field.y, field, **style)
        if field.ndim == 2
        else ax.scatter(field.x, field.y, 12, field, **style)
    )
    ax.figure.colorbar(image, cax=ax.inset_axes([1.02, 0, 0.03, 1]), label=f"{field.name} ({field.units})")
    ax.set(aspect="equal", xlabel=f"x ({field.x.units})", ylabel=f"y ({field.y.units})")
    return ax


def plot_balance(result: Any) -> Any:
    """The two sides of each equation of a viscosity estimate, and its field if it has one."""
    import matplotlib.pyplot as plt

    columns = 1 + (result.field is not None)
    figure, axes = plt.subplots(1, columns, figsize=(5.5 * columns, 4.5), layout="constrained", squeeze=False)
    ax, (inertial, viscous) = axes[0, 0], result.balance
    ax.axline((0, 0), slope=1, color="k", linewidth=0.7, label="exact balance")
    ax.plot(viscous, inertial, ".", label="one test field in one window")
    ax.set(xlabel="viscous force / noise", ylabel="inertial force / noise", title=str(result))
    ax.legend()
    if result.field is not None:
        plot_map(result.field, axes[0, 1])
    return figure
