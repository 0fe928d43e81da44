"""Files of what the estimators find in measured vectors."""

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


def companion(path: Path) -> Path:
    """The table of uncertainties beside a table of pressures."""
    return path.with_stem(f"{path.stem}_uncertainty")


def write_pressure(pressure: xr.DataArray, path: Path) -> None:
    """A table has the columns t, x, y and p alone, and a companion for the uncertainty."""
    if path.suffix == ".nc":
        return write_fields(pressure.to_dataset(), path)
    fields = pressure.to_dataset().reset_coords(["uncertainty", "imbalance", "dropped"])
    if path.suffix != ".csv":
        return write_fields(fields, path)
    write_fields(fields[["p"]], path)
    write_fields(fields[["uncertainty"]], companion(path))


def write_fields(fields: xr.Dataset, path: Path, units: bool = False) -> None:
    """In the format of the path's suffix. VTK takes one numbered file for each frame. A table may state its `units`."""
    check_field_path(path)
    series = fields if "t" in fields.dims else fields.expand_dims(t=[0.0])
    if path.suffix in SUFFIXES[2:]:
        return _write_vtk(series, path)
    with replacing(path) as scratch:
        if path.suffix == ".nc":
            fields.to_netcdf(scratch, engine="h5netcdf")
            return None
        names = [name for name in ("t", "x", "y") if name in fields.coords] + list(map(str, fields))
        header = [_heading(fields[name]) for name in names] if units else names
        step = 1 if "x" in fields.coords else len(series.t)
        for start in range(0, len(series.t), step):
            table = series.isel(t=slice(start, start + step)).to_dataframe().reset_index()[names]
            table = table.astype(dict.fromkeys(table.select_dtypes(bool), int))
            table.to_csv(scratch, mode="a" if start else "w", header=not start and header, index=False, na_rep="nan")


def _heading(column: xr.DataArray) -> str:
    unit = column.attrs.get("units", "")
    if unit in ("", "unstated") or "own units" in unit:
        return str(column.name)
    # Frames without times are numbered, so that no reader takes the numbers for seconds.
    return "frame" if unit == "unknown" else f"{column.name} [{unit}]"


def _write_vtk(fields: xr.Dataset, path: Path) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkStructuredGrid
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkDelaunay2D
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    field = next(iter(fields.values()))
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
    for index in range(len(field)):
        frame, arrays = fields.isel(t=index), cells.GetOutput().GetPointData()
        parts = {str(name): part.values.ravel().astype(float) for name, part in frame.items()}
        if "u" in parts:
            parts["velocity"] = np.column_stack([parts.pop(name, 0 * x) for name in "uvw"])
        for name, part in parts.items():
            values = numpy_to_vtk(part, deep=True)
            values.SetName(name)
            {"p": arrays.SetScalars, "velocity": arrays.SetVectors}.get(name, arrays.AddArray)(values)
        target = path.with_name(path.stem + (f"_{index:04d}" if len(field) > 1 else "") + suffix)
        with replacing(target) as scratch:
            writer.SetFileName(str(scratch))
            writer.SetInputData(cells.GetOutput())
            if not writer.Write():
                raise OSError(f"Cannot write '{target}'; is the disk full?")
        frames.append((float(frame.t), target.name))
    if path.suffix == ".pvd":
        write_index(path, frames)
