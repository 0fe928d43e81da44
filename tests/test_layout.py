import ast
import re

import flows
import pytest

PACKAGE = flows.ROOT / "pmpg_ufl"
# A folder imports only from those before it.
LAYERS = (
    "support elements meshes kernels boundaries forms rows algebra stepping adjoint solvers analysis modes adaptation "
    "piv output cli"
)
ORDER = LAYERS.split()
FOLDERS = sorted(path.parent for path in PACKAGE.glob("*/**/__init__.py"))


def imported_folders(path):
    package = ["pmpg_ufl", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            base = package[: len(package) + 1 - node.level] if getattr(node, "level", 0) else []
            for name in node.names:
                parts = ".".join(filter(None, [*base, getattr(node, "module", None), name.name])).split(".")
                if parts[0] == "pmpg_ufl" and parts[1:] != ["__version__"]:
                    yield parts[1] if len(parts) > 1 else "the whole package"


@pytest.mark.parametrize("folder", ORDER)
def test_imports_go_one_way(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        assert set(imported_folders(path)) <= set(ORDER[: ORDER.index(folder) + 1]), path


def test_the_check_sees_imports():
    assert {"adjoint", "stepping", "solvers"} <= set(imported_folders(PACKAGE / "solvers/stepper.py"))


def test_each_folder_is_listed_states_its_job_and_has_tests():
    assert sorted(folder.name for folder in FOLDERS if folder.parent == PACKAGE) == sorted(ORDER)
    assert re.findall(r"^\| `(\w+)/`", (flows.ROOT / "docs/architecture.md").read_text(), re.M) == ORDER
    for folder in FOLDERS:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder
        assert len(list(folder.glob("[!_]*.py"))) <= 12, folder
    assert all(any((flows.ROOT / "tests" / folder).glob("test_*.py")) for folder in ORDER)


def test_stepping_knows_no_petsc_option():
    for path in (PACKAGE / "stepping").glob("*.py"):
        assert not re.search(r"(ksp|pc|snes)_\w|Options", path.read_text()), path
