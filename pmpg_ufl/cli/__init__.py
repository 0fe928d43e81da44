"""The `pmpg` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..support.installation import require_firedrake
from .arguments import parser


def _run(arguments: argparse.Namespace) -> int:
    from firedrake import COMM_WORLD

    from ..support.errors import InputError
    from ..support.internals import claim_options

    claim_options("-o")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"pmpg: warning: {message}", file=sys.stderr)
            return import_module(f".{arguments.module}", __name__).run(arguments)
    except (InputError, ModuleNotFoundError, OSError) as error:
        if COMM_WORLD.rank == 0:
            print(f"pmpg: {str(error).replace('to_quads', '--to-quads')}", file=sys.stderr)
        return 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Units such as m²/s must not fail in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments.command == "doctor":
        return import_module(".doctor", __name__).run()
    try:
        require_firedrake()
    except ImportError as error:
        print(f"pmpg: {error}", file=sys.stderr)
        return 1
    return _run(arguments)
