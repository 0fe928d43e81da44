"""The docstrings of the public names are complete, and their examples give what they show."""

import ast
import doctest
import inspect
import re
import textwrap

import pytest

import pmpg_ufl as pm
from docs.site import reference

TOP = [entry for page in reference.PAGES for entry in reference.entries(page)]
ENTRIES = {entry.name: entry for entry in TOP}
ENTRIES |= {f"{entry.name}.{member.name}": member for entry in TOP for member in entry.members}
# Remeshing, and forms on a mesh that moves, take long to compile.
SLOW = {"adapt", "Moving", "RigidBody", "force_error"}


def listed(entry, section):
    return [name.lstrip("*") for item in entry.sections[section] for name in item.name.split(", ")]


def raises_directly(item):
    function = vars(item).get("__post_init__", item.__init__) if inspect.isclass(item) else inspect.unwrap(item)
    if not inspect.isfunction(function) or function.__code__.co_filename == "<string>":
        return False
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    raised = [ast.unparse(node.exc) for node in ast.walk(tree) if isinstance(node, ast.Raise) and node.exc]
    return any(re.match(r"(pm\.)?(Input|Solver|Undetermined)Error", text) for text in raised)


def faults(entry):
    """What a docstring lacks."""
    if not entry.summary.endswith("."):
        yield "a first sentence"
    if (signature := entry.signature) is not None:
        if sorted(listed(entry, "Parameters")) != sorted(signature.parameters):
            yield f"exactly the parameters {list(signature.parameters)}"
        if not all(item.desc for item in entry.sections["Parameters"]):
            yield "a description of each parameter"
        if entry.kind != "class" and signature.return_annotation is not None and not entry.sections["Returns"]:
            yield "its result"
        if raises_directly(entry.item) and not entry.sections["Raises"]:
            yield "its errors"
    is_exported = getattr(pm, entry.name, None) is entry.item or entry.item is getattr(pm.leakage, entry.name, None)
    if is_exported and callable(entry.item) and not entry.sections["Examples"]:
        yield "an example"
    fields = set(getattr(entry.item, "__dataclass_fields__", ())) - {"comm"}
    if entry.name not in pm.__all__ and not fields <= set(listed(entry, "Attributes")):
        yield "all its attributes"


def test_every_public_name_is_in_the_reference():
    assert sorted(entry.name for entry in TOP if hasattr(pm, entry.name)) == sorted(pm.__all__)
    for owner, names in reference.INTERNAL.items():
        assert all(hasattr(ENTRIES[owner].item, name) for name in names.split()), owner


def test_every_docstring_is_complete():
    assert {name: found for name, entry in ENTRIES.items() if (found := list(faults(entry)))} == {}


def test_an_undocumented_argument_is_noticed():
    def drag(wall: str, speed: float) -> float:
        """Return the drag.

        Parameters
        ----------
        wall
            The wall.
        """
        raise pm.InputError("No wall.")

    assert list(faults(reference.Entry("drag", drag))) == [
        "exactly the parameters ['wall', 'speed']",
        "its result",
        "its errors",
    ]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name, entry in ENTRIES.items()
        if entry.sections["Examples"]
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser, variables, report = doctest.DocTestParser(), {}, []
    exec("".join(example.source for example in parser.get_examples(pm.__doc__)), variables)
    test = parser.get_doctest(ENTRIES[name].docstring, variables, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert tried and not failed, "".join(report)
