"""`pmpg mesh`."""

import argparse
import warnings

from ..meshes.building.read import read_mesh
from ..meshes.summary import mesh_summary
from ..output.plots import plot_mesh, save_figure


def run(arguments: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        # The table reports a boundary that is in no group.
        warnings.filterwarnings("ignore", ".*in no physical group")
        mesh = read_mesh(arguments.file, arguments.to_quads, arguments.ignore_periodic, tags=arguments.tags)
    for table in mesh_summary(mesh):
        table.print()
    if arguments.plot:
        save_figure(plot_mesh(mesh), arguments.plot, dpi=200)
    return 0
