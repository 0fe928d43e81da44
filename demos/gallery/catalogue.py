"""The demos from the first to the hardest, and how one of them is run and checked."""

import ast
import runpy
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from .quantities import Quantity

DEMOS = Path(__file__).parents[1]
#: For each module in `checks`: the heading of its section, and its demos.
SECTIONS = {
    "first": ("First flows", "poiseuille cylinder cavity gartling step open_cylinder"),
    "physics": ("More physics", "fluids heated_cavity rayleigh_benard vortex_breakdown bifurcation high_reynolds"),
    "three_dimensions": ("Three dimensions", "pipe cube ethier_steinman taylor_green cylinder_3d"),
    "inverse": ("Stability and inverse problems", "cylinder_onset inflow viscosity"),
    "motion": ("Moving bodies", "oscillating_cylinder vortex_induced_vibration flag"),
    "method": ("Studies of the method", "rotating_frame kovasznay coarse_cavities leakage error_measures adaptation"),
}
#: The module that checks each demo.
NAMES = {name: module for module, (_, names) in SECTIONS.items() for name in names.split()}


class Description(NamedTuple):
    """The paragraphs of a demo's docstring."""

    title: str
    question: str
    text: str


def describe(name: str) -> Description:
    """Read what a demo says of itself, without running it."""
    docstring = ast.get_docstring(ast.parse((DEMOS / f"{name}.py").read_text(encoding="utf-8"))) or ""
    title, question, text = docstring.split("\n\n", 2)
    return Description(title, " ".join(question.split()), text)


def run(name: str) -> SimpleNamespace:
    """Run a demo as a script in the present folder, and return its variables."""
    return SimpleNamespace(**runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__"))


def check(name: str, demo: SimpleNamespace) -> list[Quantity]:
    """Set a demo's results beside their references, and add any published points to its plots."""
    return list(getattr(import_module(f".checks.{NAMES[name]}", __package__), name)(demo))
