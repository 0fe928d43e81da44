import shutil
import subprocess
import sys

import flows
import pytest


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **({"env": flows.CHILD_ENV} | options))


@pytest.mark.parametrize("source", ["folder", "wheel", "git"])
def test_it_installs_and_solves_outside_the_checkout(tmp_path, source):
    copy, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        flows.ROOT, copy, ignore=shutil.ignore_patterns(".*", "results", "build", "*.egg-info", "__pycache__")
    )
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, copy, check=True)
    if source == "git":
        for words in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "copy"]):
            run("git", "-C", copy, *words, check=True)
    requirement = {"folder": copy, "wheel": next(tmp_path.glob("*.whl"), None), "git": f"git+{copy.as_uri()}"}[source]
    run(*pip, "install", *offline, "--target", target, requirement, check=True)
    options = {"env": flows.CHILD_ENV | {"PYTHONPATH": f"{target}:{flows.ROOT / 'tests'}"}, "cwd": tmp_path}
    code = "import flows; print(flows.pm.__file__, round(flows.steady(flows.poiseuille(2)[0]).force(3)[0], 9))"
    assert run(sys.executable, "-c", code, **options).stdout.split() == [str(target / "pmpg_ufl/__init__.py"), "3.0"]
    if source == "wheel":
        assert requirement.name.startswith(f"pmpg_ufl-{flows.pm.__version__}-")
        assert run(target / "bin/pmpg", "--version", **options).stdout == f"pmpg {flows.pm.__version__}\n"
        assert (
            "side wall" in run(target / "bin/pmpg", "mesh", flows.ROOT / "tests/data/two_cells.msh", **options).stdout
        )


def test_without_firedrake_the_import_says_how_to_get_it():
    done = run(sys.executable, "-S", "-c", "import pmpg_ufl")
    assert "needs Firedrake" in done.stderr and "./run" in done.stderr


def test_run_passes_on_the_commands_output_status_and_checkout(tmp_path):
    code = "import importlib.util as u, sys; print(u.find_spec('pmpg_ufl').origin, sys.argv[1]); sys.exit(7)"
    done = run(
        flows.ROOT / "run", "python3", "-c", code, "a  $b", cwd=tmp_path, env=flows.CHILD_ENV | {"PYTHONPATH": ""}
    )
    assert (done.stdout, done.returncode) == (f"{flows.ROOT / 'pmpg_ufl/__init__.py'} a  $b\n", 7)
