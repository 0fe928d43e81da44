"""Counters of a solver's work."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl

from ..kernels.assembly import repeated


@dataclass
class Statistics:
    """The work that a solver has done since it was made.

    Attributes
    ----------
    steps, rejected_steps : int
        The time steps that were accepted, and those that were taken again with a smaller size.
    newton_iterations, linear_iterations, factorisations : int
        The counts of each.
    kernels : dict
        For each form that is assembled repeatedly, on how many cells its kernel works at once, or why on only one.
    """

    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0
    factorisations: int = 0
    linear_iterations: int = 0
    kernels: dict[str, str] = field(default_factory=dict)

    def compiled(self, name: str, form: ufl.Form) -> Callable[[], np.ndarray]:
        """A call that assembles a 1-form, whose kind of kernel is entered in `kernels`."""
        assembly = repeated(form)
        self.kernels[name] = assembly.report
        return assembly
