"""The `pmpg` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from .errors import InputError
from .meshes.read import read_mesh
from .meshes.summary import mesh_summary
from .output.plots import plot_mesh, save_figure


def _mesh(arguments: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        # The table reports a boundary that is in no group.
        warnings.filterwarnings("ignore", ".*in no physical group")
        mesh = read_mesh(arguments.file, arguments.to_quads, arguments.ignore_periodic)
    for table in mesh_summary(mesh):
        table.print()
    if arguments.plot:
        save_figure(plot_mesh(mesh), arguments.plot, dpi=200)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pmpg", description="Tools for incompressible flow in Firedrake.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    mesh = commands.add_parser("mesh", help="print a mesh's cells, quality and boundaries")
    mesh.add_argument("file", help="a Gmsh MSH file or a checkpoint")
    mesh.add_argument("--plot", metavar="PICTURE", help="draw the mesh into this file (PNG, PDF or SVG)")
    mesh.add_argument("--to-quads", action="store_true", help="split triangles into quadrilaterals")
    mesh.add_argument("--ignore-periodic", action="store_true", help="keep periodic sides as separate boundaries")
    mesh.set_defaults(command=_mesh)
    arguments = parser.parse_args(argv)
    for flag in sys.argv[1:]:
        if flag.startswith("--"):
            # PETSc reads the command line too, and warns at exit of the options that nobody has asked it for.
            PETSc.Options().hasName(flag)
    try:
        arguments.command(arguments)
    except InputError as error:
        if COMM_WORLD.rank == 0:
            print(f"pmpg: {str(error).replace('read_mesh(path, to_quads=True)', '--to-quads')}", file=sys.stderr)
        return 1
    return 0
