"""What can be known of the installation before Firedrake is imported."""

import re
import sys
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path

#: The oldest release whose interfaces the package uses.
FIREDRAKE = (2026, 10)
_ADVICE = (
    "https://www.firedrakeproject.org/install.html has the instructions. On Debian or Ubuntu, `./run python SCRIPT` in "
    "a checkout of pmpg_ufl builds Firedrake for you, if no other is active."
)


def is_command() -> bool:
    """Whether this process was started as `pmpg` or as `python -m pmpg_ufl`."""
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] == "pmpg_ufl"
    return bool(sys.argv) and Path(sys.argv[0]).name == "pmpg"


def version_of(distribution: str) -> str | None:
    """The version that pip has installed, if it has installed one."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _refuse_if_old(version: str | None) -> None:
    numbers = tuple(map(int, re.findall(r"\d+", version or "")[:2]))
    if numbers and numbers < FIREDRAKE:
        raise ImportError(
            f"pmpg_ufl needs Firedrake {FIREDRAKE[0]}.{FIREDRAKE[1]} or later, but this environment has Firedrake "
            f"{version}. Upgrade it: {_ADVICE}",
            name="firedrake",
        )


def require_firedrake() -> None:
    """Import Firedrake, or raise an `ImportError` that says how to get a release that is new enough."""
    if find_spec("firedrake") is None:
        raise ModuleNotFoundError(
            f"pmpg_ufl needs Firedrake. Activate its environment, or install it: {_ADVICE}", name="firedrake"
        )
    _refuse_if_old(version_of("firedrake"))
    # One that is run from its source folder has no record with pip.
    _refuse_if_old(getattr(import_module("firedrake"), "__version__", None))
