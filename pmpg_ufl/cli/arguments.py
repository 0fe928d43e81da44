"""The arguments of each command. This module imports nothing heavy, so that the help appears at once."""

import argparse
from typing import Any

from .. import __version__


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _axis(text: str) -> str | list[str]:
    return text if "=" in text else text.split(",")


def _command(commands: Any, name: str, purpose: str) -> Any:
    return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")


def _piv_command(commands: Any, name: str, purpose: str) -> Any:
    parser = _command(commands, name, purpose)
    parser.add_argument("files", nargs="+", metavar="FILE", help="vector files, in any format that read_piv knows")
    parser.add_argument("--dt", type=float, help="the time between frames")
    parser.add_argument("--scale", type=float, help="metres in a pixel")
    parser.add_argument("--pulse", type=float, help="seconds between the two exposures")
    parser.add_argument("--units", nargs=2, metavar=("LENGTH", "VELOCITY"), help="units that the files omit")
    parser.add_argument("--columns", help="a name for every column, as in x,y,z,u,v, or for some, as in mask=valid")
    parser.add_argument("--components", help="which components lie along x and y, as in u,-v or v,u")
    parser.add_argument("--crop", type=float, nargs=4, metavar=("X0", "X1", "Y0", "Y1"), help="use this rectangle only")
    parser.add_argument("--axis", type=_axis, help="the axis of symmetry, as y=0.05, x=0 or X0,Y0,X1,Y1")
    parser.add_argument(
        "--interrogation-window",
        type=_number_or_text,
        metavar="WIDTH",
        help="its width, or the overlap of the windows, as in 50%%",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, with the figures and all warnings")
    parser.set_defaults(module="piv")
    return parser


def _add_piv_commands(commands: Any) -> None:
    viscosity = _piv_command(commands, "viscosity", "estimate the viscosity from PIV files")
    viscosity.add_argument("--window", type=int, help="frames to average at a time; by default the best number")
    viscosity.add_argument(
        "--method", choices=["weak", "paper"], default="weak", help="the weak balance, or the paper's Algorithm 1"
    )
    viscosity.add_argument("--fluid", choices=["power-law", "carreau", "bingham"], help="fit this fluid's parameters")
    viscosity.add_argument("--field", action="store_true", help="fit a viscosity that varies in space; see --plot")
    viscosity.add_argument("--plot", nargs="?", const="viscosity.png", metavar="PICTURE", help="draw the estimate")

    pressure = _piv_command(commands, "pressure", "write the pressure field of PIV files")
    force = _piv_command(commands, "force", "write the force on a body in PIV files")
    clean = _piv_command(commands, "clean", "write the divergence-free velocity of PIV files, with its gaps filled")
    force.add_argument("--body", type=float, nargs=2, metavar=("X", "Y"), help="a point in the body")
    for parser, default in ((pressure, "pressure.nc"), (force, "force.csv"), (clean, "clean.nc")):
        kinds = ".csv or .nc" if parser is force else ".nc, .csv, .vtk, .vtu or .pvd"
        parser.add_argument("-o", "--output", default=default, help=f"a {kinds} file")
        parser.add_argument("--plot", metavar="PICTURE", help="by default a PNG beside the output")
    for parser in (pressure, force):
        parser.add_argument("--nu", type=float, help="the kinematic viscosity; by default it is estimated")
        parser.add_argument("--density", type=float, help="without it, the result is divided by the density")
        parser.add_argument("--mean", action="store_true", help="give the mean, from frames that may be far apart")


def parser() -> argparse.ArgumentParser:
    """A command that needs Firedrake names the `module` whose `run` carries it out."""
    pmpg = argparse.ArgumentParser(prog="pmpg", description="Tools for incompressible flow in Firedrake.")
    pmpg.add_argument("--version", action="version", version=f"pmpg {__version__}")
    commands = pmpg.add_subparsers(required=True, metavar="COMMAND", dest="command")
    _command(commands, "doctor", "report the versions, the fast paths, and what is missing")
    mesh = _command(commands, "mesh", "print a mesh's cells, quality and boundaries")
    mesh.add_argument("file", help="a Gmsh, XDMF, SU2, Exodus, MED, VTU, Abaqus or Fluent mesh, or a checkpoint")
    mesh.add_argument("--tags", action="append", default=[], help="the XDMF file or the cell data that hold the tags")
    mesh.add_argument("--plot", metavar="PICTURE", help="draw the mesh into this file (PNG, PDF or SVG)")
    mesh.add_argument("--to-quads", action="store_true", help="split triangles into quadrilaterals")
    mesh.add_argument("--ignore-periodic", action="store_true", help="keep periodic sides as separate boundaries")
    mesh.set_defaults(module="mesh")
    _add_piv_commands(commands)
    return pmpg
