"""Counters of a solver's work."""

from dataclasses import dataclass, field

from ..kernels.assembly import Assembly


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

    def noted(self, name: str, assembly: Assembly) -> Assembly:
        """The same `assembly`, after entering it in `kernels`."""
        self.kernels[name] = assembly.report
        return assembly
