"""Counters of a solver's work."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl

from ..kernels.assembly import repeated


@dataclass
class Statistics:
    """Work done since the solver was made."""

    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0
    factorisations: int = 0
    linear_iterations: int = 0
    #: For each form that is assembled again and again: on how many cells its kernel works at once, or why on one.
    kernels: dict[str, str] = field(default_factory=dict)

    def compiled(self, name: str, form: ufl.Form) -> Callable[[], np.ndarray]:
        """A call that assembles a 1-form, whose kind of kernel is entered in `kernels`."""
        assembly = repeated(form)
        self.kernels[name] = assembly.report
        return assembly
