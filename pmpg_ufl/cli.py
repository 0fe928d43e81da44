"""The `pmpg` command."""

import argparse
import io
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from mpi4py import MPI

from .meshes.building.read import read_mesh
from .meshes.summary import mesh_summary
from .output.plots import plot_mesh, save_figure
from .support.errors import InputError
from .support.io.files import check_writable
from .support.parallel import on_root


def _mesh(arguments: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        # The table reports a boundary that is in no group.
        warnings.filterwarnings("ignore", ".*in no physical group")
        mesh = read_mesh(arguments.file, arguments.to_quads, arguments.ignore_periodic, tags=arguments.tags)
    for table in mesh_summary(mesh):
        table.print()
    if arguments.plot:
        save_figure(plot_mesh(mesh), arguments.plot, dpi=200)


def _vectors(arguments: argparse.Namespace) -> Any:
    from .piv.formats.read import read_piv

    options = {name: getattr(arguments, name) for name in ("dt", "scale", "pulse", "units", "columns")}
    data = read_piv(arguments.files, **options)
    if arguments.crop:
        for axis, (low, high) in zip("xy", np.sort(np.reshape(arguments.crop, (2, 2))), strict=True):
            position = data[axis]
            data = data.isel({position.dims[0]: ((position >= low) & (position <= high)).values})
        if not data.u.size:
            raise InputError("No vector lies inside --crop, which is in SI units if the files state theirs.")
    return data


def _viscosity(arguments: argparse.Namespace) -> None:
    from .output.measured import plot_balance
    from .piv.viscosity import estimate_viscosity

    if arguments.plot:
        check_writable(Path(arguments.plot))
    options = {name: getattr(arguments, name) for name in ("window", "method", "fluid", "field")}
    result = estimate_viscosity(_vectors(arguments), **options)
    names = (
        "nu",
        "std",
        "units",
        "method",
        "frames",
        "window",
        "outliers",
        "noise",
        "misfit",
        "parameters",
        "parameter_std",
    )
    summary = (
        f"{result.frames} frame(s), {result.window} at a time; noise {result.noise:.2g}; {result.outliers} outlier(s)"
    )
    print(json.dumps({name: getattr(result, name) for name in names}) if arguments.json else f"{result}\n{summary}")
    if arguments.plot:
        save_figure(plot_balance(result), arguments.plot, MPI.COMM_SELF)


def _pressure(arguments: argparse.Namespace) -> None:
    from .output.measured import check_field_path, plot_map, write_field
    from .piv.formats.read import listed
    from .piv.pressure import estimate_pressure

    output = Path(arguments.output)
    picture = Path(arguments.plot or output.with_suffix(".png"))
    check_field_path(output)
    check_writable(picture)
    if any(output.resolve() == path.resolve() for path in listed(arguments.files)):
        raise InputError(f"The output '{output}' would replace one of the input files.")
    pressure = estimate_pressure(_vectors(arguments), arguments.nu, density=arguments.density)
    write_field(pressure, output)
    save_figure(plot_map(pressure, cmap="RdBu_r"), picture, MPI.COMM_SELF)
    print(f"Wrote '{output}' and '{picture}': p in {pressure.units}, with nu = {pressure.nu:.5g}")


def _piv_parser(commands: Any, name: str, work: Callable[[argparse.Namespace], None], purpose: str) -> Any:
    parser = commands.add_parser(name, help=purpose)
    parser.add_argument("files", nargs="+", metavar="FILE", help="vector files, in any format that read_piv knows")
    parser.add_argument("--dt", type=float, help="the time between frames")
    parser.add_argument("--scale", type=float, help="metres in a pixel")
    parser.add_argument("--pulse", type=float, help="seconds between the two exposures")
    parser.add_argument("--units", nargs=2, metavar=("LENGTH", "VELOCITY"), help="those that the files leave out")
    parser.add_argument("--columns", help="a name for every column, as in x,y,z,u,v")
    parser.add_argument("--crop", type=float, nargs=4, metavar=("X0", "X1", "Y0", "Y1"), help="use this rectangle only")
    parser.set_defaults(command=lambda arguments: on_root(COMM_WORLD, lambda: work(arguments)))
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pmpg", description="Tools for incompressible flow in Firedrake.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    mesh = commands.add_parser("mesh", help="print a mesh's cells, quality and boundaries")
    mesh.add_argument("file", help="a Gmsh, XDMF, SU2, Exodus, MED, VTU, Abaqus or Fluent mesh, or a checkpoint")
    mesh.add_argument("--tags", action="append", default=[], help="the XDMF file or the cell data that hold the tags")
    mesh.add_argument("--plot", metavar="PICTURE", help="draw the mesh into this file (PNG, PDF or SVG)")
    mesh.add_argument("--to-quads", action="store_true", help="split triangles into quadrilaterals")
    mesh.add_argument("--ignore-periodic", action="store_true", help="keep periodic sides as separate boundaries")
    mesh.set_defaults(command=_mesh)

    viscosity = _piv_parser(commands, "viscosity", _viscosity, "estimate the viscosity from PIV files")
    viscosity.add_argument("--window", type=int, help="frames to average at a time; by default the best number")
    viscosity.add_argument("--method", choices=["weak", "paper"], default="weak")
    viscosity.add_argument("--fluid", choices=["power-law", "carreau", "bingham"], help="fit this fluid's parameters")
    viscosity.add_argument(
        "--field", action="store_true", help="fit a viscosity that varies in space; see it with --plot"
    )
    viscosity.add_argument("--json", action="store_true", help="print one JSON object, with the keys nu and std")
    viscosity.add_argument("--plot", nargs="?", const="viscosity.png", metavar="PICTURE", help="draw the balance")

    pressure = _piv_parser(commands, "pressure", _pressure, "write the pressure field of PIV files")
    pressure.add_argument("-o", "--output", default="pressure.nc", help="a .nc, .csv, .vtk, .vtu or .pvd file")
    pressure.add_argument("--nu", type=float, help="the kinematic viscosity; by default it is estimated")
    pressure.add_argument("--density", type=float, help="without it, the pressure is divided by the density")
    pressure.add_argument("--plot", metavar="PICTURE", help="by default a PNG beside the output")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Units such as m²/s must not fail in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    for flag in sys.argv[1:]:
        if flag.startswith("--") or flag == "-o":
            # PETSc reads the command line too, and warns at exit of the options that nobody has asked it for.
            PETSc.Options().hasName(flag)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"pmpg: warning: {message}", file=sys.stderr)
            arguments.command(arguments)
    except (InputError, ModuleNotFoundError, OSError) as error:
        if COMM_WORLD.rank == 0:
            print(f"pmpg: {str(error).replace('to_quads', '--to-quads')}", file=sys.stderr)
        return 1
    return 0
