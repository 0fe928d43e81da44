"""The public solvers, their results and their checkpoints."""

from . import aliases  # noqa: F401
