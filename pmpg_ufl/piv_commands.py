"""The `pmpg` commands for measured vectors. Their modules load only when one of them runs."""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .output.plots import save_figure
from .support.errors import InputError, UndeterminedError
from .support.io.files import check_writable
from .support.parallel import on_root

#: What a command prints: for people, and for scripts.
Report = tuple[str, dict[str, Any]]


def _vectors(arguments: argparse.Namespace) -> Any:
    from .piv.formats.read import read_piv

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
    from .output.measured import check_field_path, companion
    from .piv.formats.read import listed

    output = Path(arguments.output)
    picture = Path(arguments.plot or output.with_suffix(".png"))
    check_field_path(output)
    check_writable(picture)
    if {output.resolve(), companion(output).resolve()} & {path.resolve() for path in listed(arguments.files)}:
        raise InputError(f"The output '{output}' would replace one of the input files.")
    return output, picture


def _draw(data: Any, result: Any, picture: Path | str) -> None:
    from .output.panels import plot_piv

    save_figure(plot_piv(data, result), picture, MPI.COMM_SELF)


def _viscosity(arguments: argparse.Namespace) -> Report:
    from .piv.viscosity import estimate_viscosity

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
    from .output.measured import write_pressure
    from .piv.pressure import estimate_pressure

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
    from .output.measured import write_fields
    from .piv.force import estimate_force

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
    from .output.measured import write_fields
    from .piv.clean import clean_piv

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


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _axis(text: str) -> str | list[str]:
    return text if "=" in text else text.split(",")


def _parser(commands: Any, name: str, work: Callable[[argparse.Namespace], Report], purpose: str) -> Any:
    parser = commands.add_parser(name, help=purpose)
    parser.add_argument("files", nargs="+", metavar="FILE", help="vector files, in any format that read_piv knows")
    parser.add_argument("--dt", type=float, help="the time between frames")
    parser.add_argument("--scale", type=float, help="metres in a pixel")
    parser.add_argument("--pulse", type=float, help="seconds between the two exposures")
    parser.add_argument("--units", nargs=2, metavar=("LENGTH", "VELOCITY"), help="those that the files leave out")
    parser.add_argument("--columns", help="a name for every column, as in x,y,z,u,v, or for some, as in mask=valid")
    parser.add_argument("--components", help="the velocity along x and y, as in u,-v or v,u")
    parser.add_argument("--crop", type=float, nargs=4, metavar=("X0", "X1", "Y0", "Y1"), help="use this rectangle only")
    parser.add_argument("--axis", type=_axis, help="the axis of symmetry, as y=0.05, x=0 or X0,Y0,X1,Y1")
    parser.add_argument(
        "--interrogation-window", type=_number_or_text, metavar="WIDTH", help="its width, or the overlap, as in 50%%"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, with the figures and all warnings")
    parser.set_defaults(command=lambda arguments: on_root(MPI.COMM_WORLD, lambda: _report(work, arguments)))
    return parser


def add_to(commands: Any) -> None:
    viscosity = _parser(commands, "viscosity", _viscosity, "estimate the viscosity from PIV files")
    viscosity.add_argument("--window", type=int, help="frames to average at a time; by default the best number")
    viscosity.add_argument("--method", choices=["weak", "paper"], default="weak")
    viscosity.add_argument("--fluid", choices=["power-law", "carreau", "bingham"], help="fit this fluid's parameters")
    viscosity.add_argument("--field", action="store_true", help="fit a viscosity that varies in space; see --plot")
    viscosity.add_argument("--plot", nargs="?", const="viscosity.png", metavar="PICTURE", help="draw the estimate")

    pressure = _parser(commands, "pressure", _pressure, "write the pressure field of PIV files")
    force = _parser(commands, "force", _force, "write the force on a body in PIV files")
    clean = _parser(commands, "clean", _clean, "write the divergence-free velocity of PIV files, with its gaps filled")
    force.add_argument("--body", type=float, nargs=2, metavar=("X", "Y"), help="a point in the body")
    for parser, default in ((pressure, "pressure.nc"), (force, "force.csv"), (clean, "clean.nc")):
        kinds = ".csv or .nc" if parser is force else ".nc, .csv, .vtk, .vtu or .pvd"
        parser.add_argument("-o", "--output", default=default, help=f"a {kinds} file")
        parser.add_argument("--plot", metavar="PICTURE", help="by default a PNG beside the output")
    for parser in (pressure, force):
        parser.add_argument("--nu", type=float, help="the kinematic viscosity; by default it is estimated")
        parser.add_argument("--density", type=float, help="without it, the result is divided by the density")
        parser.add_argument("--mean", action="store_true", help="give the mean, from frames that may be far apart")
