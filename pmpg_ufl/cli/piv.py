"""The `pmpg` commands for measured vectors."""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..output.measured import check_field_path, companion, write_fields, write_pressure
from ..output.panels import plot_piv
from ..output.plots import save_figure
from ..piv.clean import clean_piv
from ..piv.force import estimate_force
from ..piv.formats.read import listed, read_piv
from ..piv.pressure import estimate_pressure
from ..piv.viscosity import estimate_viscosity
from ..support.errors import InputError, UndeterminedError
from ..support.io.files import check_writable
from ..support.parallel import on_root

#: What a command prints: for people, and for scripts.
Report = tuple[str, dict[str, Any]]


def _vectors(arguments: argparse.Namespace) -> Any:
    options = {name: getattr(arguments, name) for name in ("dt", "scale", "pulse", "units", "columns", "components")}
    data = read_piv(arguments.files, **options)
    if arguments.crop:
        spans = [f"{axis} = {float(data[axis].min()):.4g} to {float(data[axis].max()):.4g}" for axis in "xy"]
        for axis, (low, high) in zip("xy", np.sort(np.reshape(arguments.crop, (2, 2))), strict=True):
            position = data[axis]
            data = data.isel({position.dims[0]: ((position >= low) & (position <= high)).values})
        if not data.u.size:
            raise InputError(f"No vector lies inside --crop. They span {' and '.join(spans)} ({data.length_unit}).")
    return data


def _options(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("axis", "interrogation_window", *names)}


def _outputs(arguments: argparse.Namespace) -> tuple[Path, Path]:
    """The file and the picture, checked before any work is done."""
    output = Path(arguments.output)
    picture = Path(arguments.plot or output.with_suffix(".png"))
    check_field_path(output)
    check_writable(picture)
    if {output.resolve(), companion(output).resolve()} & {path.resolve() for path in listed(arguments.files)}:
        raise InputError(f"The output '{output}' would replace one of the input files.")
    return output, picture


def _draw(data: Any, result: Any, picture: Path | str) -> None:
    save_figure(plot_piv(data, result), picture, MPI.COMM_SELF)


def _viscosity(arguments: argparse.Namespace) -> Report:
    if arguments.plot:
        check_writable(Path(arguments.plot))
    data = _vectors(arguments)
    try:
        result = estimate_viscosity(data, **_options(arguments, "window", "method", "fluid", "field"))
    except UndeterminedError as error:
        if arguments.plot and error.dropped is not None:
            _draw(data, error, arguments.plot)
        raise
    if arguments.plot:
        _draw(data, result, arguments.plot)
    frames = f"{result.frames} frame(s), {'taken as steady' if result.steady else f'{result.window} at a time'}"
    parts = ", ".join(f"{cause} {part:.2g}" for cause, part in result.budget.items() if part > 0.1 * result.std)
    names = "nu std units method frames window steady outliers noise misfit budget parameters parameter_std"
    return (
        f"{result}\n{frames}; noise {result.noise:.2g}; {result.outliers} outlier(s)\nuncertainty from {parts}",
        {name: getattr(result, name) for name in names.split()},
    )


def _pressure(arguments: argparse.Namespace) -> Report:
    output, picture = _outputs(arguments)
    p = estimate_pressure(data := _vectors(arguments), **_options(arguments, "nu", "density", "mean"))
    write_pressure(p, output)
    _draw(data, p, picture)
    uncertainty = float(np.sqrt((p.uncertainty**2).mean()))
    return (
        f"Wrote '{output}' and '{picture}': p in {p.units}, with nu = {p.nu:.5g}; uncertain by {uncertainty:.2g} rms",
        {"units": p.units, "nu": p.nu, "uncertainty": uncertainty, "misfit": p.misfit},
    )


def _force(arguments: argparse.Namespace) -> Report:
    if Path(arguments.output).suffix not in (".csv", ".nc"):
        raise InputError(f"The output '{arguments.output}' must end in .csv or .nc.")
    output, picture = _outputs(arguments)
    force = estimate_force(data := _vectors(arguments), **_options(arguments, "nu", "density", "mean", "body"))
    series = force[["fx", "fy", "fx_std", "fy_std", "imbalance"]]
    write_fields(series, output, units=True)
    _draw(data, force, picture)
    means = f"fx = {float(force.fx.mean()):.4g} and fy = {float(force.fy.mean()):.4g} ({force.fx.units})"
    return (
        f"Wrote '{output}' and '{picture}': on average, {means}, with nu = {force.nu:.5g}",
        {str(name): series[name].values.tolist() for name in series.variables}
        | {"units": force.fx.units, "nu": force.nu},
    )


def _clean(arguments: argparse.Namespace) -> Report:
    output, picture = _outputs(arguments)
    clean = clean_piv(data := _vectors(arguments), **_options(arguments))
    write_fields(clean, output, units=True)
    _draw(data, clean, picture)
    figures = {"outliers": int(clean.dropped.sum()), "filled": int(clean.filled.sum()), "noise": clean.noise}
    text = "{outliers} outlier(s) dropped, {filled} vector(s) filled; noise {noise:.2g}".format(**figures)
    return f"Wrote '{output}' and '{picture}': {text}", figures


def _report(work: Callable[[argparse.Namespace], Report], arguments: argparse.Namespace) -> None:
    """With --json, one object holds the figures or the error, and every warning."""
    said, show = list[str](), warnings.showwarning

    def note(message: Any, *rest: Any, **options: Any) -> None:
        if str(message) not in said:
            said.append(str(message))
            show(message, *rest, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note
        try:
            text, figures = work(arguments)
        except (InputError, OSError) as error:
            if arguments.json:
                bound = getattr(error, "bound", math.inf)
                print(json.dumps({"error": str(error), "bound": bound if bound < math.inf else None, "warnings": said}))
            raise
    print(json.dumps(figures | {"warnings": said}) if arguments.json else text)


def run(arguments: argparse.Namespace) -> int:
    work = {"viscosity": _viscosity, "pressure": _pressure, "force": _force, "clean": _clean}[arguments.command]
    on_root(MPI.COMM_WORLD, lambda: _report(work, arguments))
    return 0
