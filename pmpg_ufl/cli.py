"""The `pmpg` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from . import piv_commands
from .meshes.building.read import read_mesh
from .meshes.summary import mesh_summary
from .output.plots import plot_mesh, save_figure
from .support.errors import InputError


def _mesh(arguments: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        # The table reports a boundary that is in no group.
        warnings.filterwarnings("ignore", ".*in no physical group")
        mesh = read_mesh(arguments.file, arguments.to_quads, arguments.ignore_periodic, tags=arguments.tags)
    for table in mesh_summary(mesh):
        table.print()
    if arguments.plot:
        save_figure(plot_mesh(mesh), arguments.plot, dpi=200)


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
    piv_commands.add_to(commands)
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
