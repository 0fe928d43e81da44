import subprocess
import sys
import types

import flows
import pytest

import pmpg_ufl as pm
from pmpg_ufl.cli import doctor, main


def python(*words, path=None):
    environment = flows.CHILD_ENV | ({"PYTHONPATH": f"{path}:{flows.ROOT}"} if path else {})
    return subprocess.run([sys.executable, *words], env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["viscosity", "--help"]], ids=" ".join)
def test_the_help_imports_nothing_heavy(words):
    done = python("-X", "importtime", "-m", "pmpg_ufl", *words)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "pmpg" in done.stdout and "pmpg_ufl.cli.arguments" in imported
    assert not imported & {"firedrake", "numpy", "mpi4py", "matplotlib"}


def test_another_module_that_is_run_gets_the_whole_package(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/__init__.py").write_text("from pmpg_ufl import Slip\nprint(Slip(1))")
    (tmp_path / "study/__main__.py").touch()
    assert python("-m", "study", "pmpg_ufl", path=tmp_path).stdout.startswith("Slip(")


def test_the_version_is_the_changelogs(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"pmpg {pm.__version__}\n"
    assert (flows.ROOT / "CHANGELOG.md").read_text().split("## ")[1].startswith(pm.__version__)


def test_the_doctor_finds_this_installation_sound():
    done = python("-m", "pmpg_ufl", "doctor")
    words = " ".join(done.stdout.split())
    assert (done.returncode, done.stderr) == (0, "") and words.endswith("The installation works.")
    assert f"pmpg_ufl {pm.__version__}" in words and "with MUMPS" in words and "The drag is 1.00000000" in words


def test_the_doctor_names_what_is_missing_or_slow(monkeypatch, capsys):
    def import_module(name):
        if name == "gmsh":
            raise OSError("libGLU.so.1: cannot open shared object file")
        if name.startswith("slepc4py"):
            raise ModuleNotFoundError(name="slepc4py")
        return types.ModuleType(name)

    monkeypatch.setattr(doctor, "import_module", import_module)
    monkeypatch.setattr("pmpg_ufl.kernels.assembly.has_cxx_compiler", lambda comm: False)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    assert main(["doctor"]) == 1
    words = " ".join(capsys.readouterr().out.split())
    assert "FAILED gmsh" in words and "libGLU" in words and words.endswith("These must be mended: gmsh.")
    assert "absent slepc4py" in words and "no C++ compiler" in words and "Set OMP_NUM_THREADS=1" in words


def test_without_firedrake_the_commands_say_how_to_get_it():
    report, refusal = python("-S", "-m", "pmpg_ufl", "doctor"), python("-S", "-m", "pmpg_ufl", "mesh", "a.msh")
    assert report.returncode == 1 and "needs Firedrake" in report.stdout and "pip install numpy" in report.stdout
    assert refusal.returncode == 1 and refusal.stderr.startswith("pmpg: pmpg_ufl needs Firedrake")


@pytest.mark.parametrize("known_to_pip", [True, False])
def test_an_old_firedrake_is_named(tmp_path, known_to_pip):
    (tmp_path / "firedrake.py").write_text("raise AssertionError" if known_to_pip else "__version__ = '2025.4.2'")
    if known_to_pip:
        (tmp_path / "firedrake-2025.4.2.dist-info").mkdir()
        (tmp_path / "firedrake-2025.4.2.dist-info/METADATA").write_text("Name: firedrake\nVersion: 2025.4.2\n")
    last_line = python("-c", "import pmpg_ufl", path=tmp_path).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError: pmpg_ufl needs Firedrake 2026.10 or later") and "2025.4.2" in last_line
