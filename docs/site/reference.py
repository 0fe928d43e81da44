"""The reference, made from the docstrings. Their text is Markdown, in NumPy's sections."""

import argparse
import doctest
import inspect
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

from mpi4py import MPI
from numpydoc.docscrape import NumpyDocString

import pmpg_ufl as pm
from pmpg_ufl.cli.arguments import parser

#: The names on each page. A dotted one is a class that users meet but do not import.
PAGES = {
    "Problems": "FlowProblem velocity_space Scalar Series FlowRate GaussPoints TaylorHood Collocation SCHEMES",
    "Boundary conditions": "Inflow Outflow Pressure Traction Slip Windkessel Moving RigidBody Influx Robin",
    "Fluids": "PowerLaw Carreau Bingham Fluid Smagorinsky WALE",
    "Solvers": "SteadySolver TimeStepper solvers.base.FlowSolver Result algebra.statistics.Statistics "
    "rows.release.Release",
    "Meshes": "read_mesh polygon_mesh generate_mesh Circle curve_mesh Layers add_layers slit_mesh boundary "
    "boundary_names name_boundaries mesh_summary",
    "Analysis": "probe Probe wall_traction analysis.walls.WallTraction analysis.surfaces.SurfaceTraction Average "
    "analysis.surfaces.MeanShear force_coefficients analysis.signals.Coefficients strouhal_number vorticity "
    "q_criterion stream_function divergence_norm mass_imbalance compare analysis.compare.Comparison",
    "Output": "History VTKSeries every plot_field plot_streamlines plot_profile plot_mesh save_figure Table",
    "Stability": "stability modes.spectrum.Spectrum modes.mode.Mode find_onset modes.onset.Onset linearise "
    "modes.operators.Linearisation plot_spectrum plot_mode",
    "Adaptation": "adapt adaptation.loop.Adaptation force_error adaptation.goal.ForceError remesh transfer "
    "interpolate_across equidistribute functional_value functional_density functional_gap adaptation.functional.Gap",
    "PIV": "read_piv estimate_viscosity piv.viscosity.Viscosity estimate_pressure estimate_force clean_piv plot_piv",
    "Errors": "InputError SolverError UndeterminedError",
    "Leakage": "leakage",
}
#: Members through which the parts of the package talk to each other.
INTERNAL = {
    "Average": "start",
    "Bingham": "check",
    "Carreau": "check",
    "Collocation": "simplified space rule integral pressure_space pressure",
    "FlowProblem": "require_still formulation",
    "FlowRate": "numbers",
    "Fluid": "check frozen dissipation",
    "GaussPoints": "simplified space rule integral pressure_space pressure",
    "History": "start",
    "Influx": "influx",
    "Linearisation": "balanced moves is_resolved",
    "Mode": "of",
    "Outflow": "traction",
    "PowerLaw": "check",
    "Pressure": "traction",
    "Probe": "spread",
    "RigidBody": "masses coefficients layout state loads displacement modes",
    "Robin": "influx",
    "Scalar": "parts",
    "Smagorinsky": "length dissipation",
    "Statistics": "compiled",
    "SteadySolver": "settled",
    "TaylorHood": "simplified space rule integral pressure_space pressure",
    "Traction": "traction",
    "VTKSeries": "start",
    "WALE": "length",
}
SCHEMES = "The paper's five sets of collocation points in [−1, 1]², by the names that `Collocation` takes."


class Entry:
    """A function, class, module, method or property of the reference."""

    def __init__(self, name: str, item: Any) -> None:
        self.name, self.item = name, item
        self.docstring = SCHEMES if item is pm.SCHEMES else inspect.cleandoc(item.__doc__ or "")
        self.sections = NumpyDocString(self.docstring)

    @property
    def summary(self) -> str:
        return " ".join(self.sections["Summary"])

    @property
    def kind(self) -> str:
        """Its directive in Sphinx's Python domain."""
        if isinstance(self.item, property | cached_property):
            return "property"
        if inspect.isclass(self.item):
            return "class"
        if not callable(self.item):
            return "data"
        return "method" if "." in self.item.__qualname__ else "function"

    @property
    def signature(self) -> inspect.Signature | None:
        """None for what users do not call, such as a class that only the package makes."""
        if self.kind in ("property", "data"):
            return None
        if self.kind == "class" and (self.name not in pm.__all__ or issubclass(self.item, pm.Result | Exception)):
            return None
        signature = inspect.signature(self.item)
        return signature.replace(parameters=[item for item in signature.parameters.values() if item.name != "self"])

    @property
    def members(self) -> list["Entry"]:
        """Those of a base class count too, unless that has an entry of its own."""
        found: dict[str, Any] = {}
        if isinstance(self.item, ModuleType):
            functions = {name: item for name, item in vars(self.item).items() if inspect.isfunction(item)}
            found = {name: item for name, item in functions.items() if item.__module__ == self.item.__name__}
        elif self.kind == "class":
            for base in reversed(self.item.__mro__):
                if base.__module__.startswith("pmpg_ufl") and (base is self.item or base.__name__ not in LISTED):
                    found |= {name: getattr(self.item, name) for name, item in vars(base).items() if _is_member(item)}
        hidden = INTERNAL.get(self.name, "").split()
        return [Entry(name, item) for name, item in found.items() if not name.startswith("_") and name not in hidden]


LISTED = {path.rpartition(".")[2] for names in PAGES.values() for path in names.split()}


def _is_member(item: Any) -> bool:
    return inspect.isfunction(item) or isinstance(item, property | cached_property | classmethod)


def entries(page: str) -> list[Entry]:
    """The entries of one page, without their members."""
    places = (path.rpartition(".") for path in PAGES[page].split())
    return [Entry(name, getattr(import_module(f"pmpg_ufl.{at}") if at else pm, name)) for at, _, name in places]


def _arguments(signature: inspect.Signature) -> str:
    """Without the annotations, which the descriptions put into words."""
    plain = [item.replace(annotation=item.empty) for item in signature.parameters.values()]
    text = str(signature.replace(parameters=plain, return_annotation=signature.empty))
    for item in plain:
        if isinstance(item.default, MPI.Comm) or len(repr(item.default)) > 40:
            text = text.replace(repr(item.default), "COMM_WORLD" if isinstance(item.default, MPI.Comm) else "...")
    return text


def _definitions(title: str, items: list) -> list[str]:
    lines = [f"```{{rubric}} {title}\n```"] * bool(items)
    for name, kind, text in items:
        term = ", ".join(f"`{word}`" for word in name.split(", ")) + f" ({kind})" * bool(kind) if name else kind
        term = f"`{term}`" if term in LISTED else term
        lines.append(f"{term}\n: {' '.join(text)}" if text else term)
    return lines


def _directive(entry: Entry, prefix: str = "", depth: int = 0) -> str:
    sections, fence = entry.sections, "`" * (6 - depth)
    parts = [entry.summary, "\n".join(sections["Extended Summary"])]
    if entry.item is pm.SCHEMES:
        parts.append(f"They are {', '.join(f'`{name!r}`' for name in pm.SCHEMES)}.")
    for title in ("Parameters", "Attributes", "Returns", "Raises"):
        parts += _definitions(title, sections[title])
    if sections["Notes"]:
        parts += ["```{rubric} Notes\n```", "\n".join(sections["Notes"])]
    if sections["Examples"]:
        parts += ["```{rubric} Example\n```", "\n".join(["```pycon", *sections["Examples"], "```"])]
    if isinstance(entry.item, ModuleType):
        return "\n\n".join([*parts, *(_directive(member, f"{entry.name}.") for member in entry.members)])
    parts += [_directive(member, depth=depth + 1) for member in entry.members]
    head = f"{prefix}{entry.name}{'' if entry.signature is None else _arguments(entry.signature)}"
    return "\n\n".join([f"{fence}{{py:{entry.kind}}} {head}", *filter(None, parts), fence])


def _file(page: str) -> str:
    return f"reference/{page.lower().replace(' ', '-')}.md"


def _commands() -> str:
    pmpg = parser()
    (commands,) = (action for action in pmpg._actions if isinstance(action, argparse._SubParsersAction))
    helps = {"pmpg": pmpg} | {f"pmpg {name}": command for name, command in commands.choices.items()}
    parts = (f"## {name}\n\n```text\n{command.format_help()}```\n" for name, command in helps.items())
    return "# The pmpg command\n\n" + "\n".join(parts)


def pages() -> dict[str, str]:
    """The Markdown of each page of the site's reference, by its path below docs/."""
    note = "The examples go on from [one small channel flow](../api.md#the-set-up-of-the-examples)."
    texts = {_file(page): "\n\n".join([f"# {page}", note, *map(_directive, entries(page))]) + "\n" for page in PAGES}
    return texts | {"reference/command.md": _commands()}


def index() -> str:
    """The text of docs/api.md, which lists every name with its first sentence."""
    package = NumpyDocString(inspect.cleandoc(pm.__doc__ or ""))
    parts = [
        "<!-- Written by `python -m docs.site --update`. Edit the docstrings instead. -->",
        "# Reference",
        "\n".join(package["Extended Summary"]),
        "Every name below is in `pmpg_ufl`, except the classes in italics, which you meet but need not import. In the\n"
        "[site](install.md#the-manual-as-a-site), each name leads to its parameters, its result, its errors and an\n"
        "example. `help(pm.TimeStepper)` shows the same in Python, and `pmpg --help` describes the commands.",
    ]
    for page in PAGES:
        names = {
            entry: f"`{entry.name}`" if entry.name in pm.__all__ else f"*`{entry.name}`*" for entry in entries(page)
        }
        rows = (f"| {name} | {entry.summary.replace('|', '&#124;')} |" for entry, name in names.items())
        parts += [f"## {page}", "\n".join(["| Name | Purpose |", "|---|---|", *rows])]
    parts.append("## The set-up of the examples")
    for paragraph in "\n".join(package["Examples"]).split("\n\n"):
        code = "".join(example.source for example in doctest.DocTestParser().get_examples(paragraph))
        code = code.replace("import pmpg_ufl as pm\n", "import pmpg_ufl as pm\n\n")
        parts.append(f"```python\n{code}```" if code else paragraph)
    return "\n\n".join(parts) + "\n"
