"""Counters of a solver's work."""

from dataclasses import dataclass


@dataclass
class Statistics:
    """Work done since the solver was made."""

    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0
    factorisations: int = 0
    linear_iterations: int = 0
