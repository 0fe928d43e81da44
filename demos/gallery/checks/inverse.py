"""Stability, gradients and measured data."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from ..quantities import Quantity, near


def cylinder_onset(demo: SimpleNamespace) -> Iterator[Quantity]:
    yield near("Reynolds number", 1 / demo.onset.value, 46.7785, "StabFem", absolute=0.2)
    yield near("Angular frequency", demo.onset.frequency, 0.7333, "StabFem", 0.003)


def inflow(demo: SimpleNamespace) -> Iterator[Quantity]:
    truth = demo.profiles["true"]
    for name, limit in (("first guess", np.inf), ("recovered", 2)):
        error = 100 * np.linalg.norm(demo.profiles[name] - truth) / np.linalg.norm(truth)
        yield Quantity(
            f"L2 error of the profile in %: {name}", error, 0, "The true profile", holds=error < limit, digits=2
        )


def viscosity(demo: SimpleNamespace) -> Iterator[Quantity]:
    tolerances, reported = {0: 0.005, 1: 0.02, 2: 0.05}, {0: "0.9998", 1: "0.99 ± 0.02"}
    for noise, paper, paper_scatter, ours, scatter in demo.table.rows:
        title, holds = f"Estimate over the truth at {noise}% noise", abs(ours - 1) <= tolerances.get(noise, np.inf)
        yield Quantity(title, f"{ours:.4f} ± {scatter:.4f}", 1, "The true viscosity", holds=holds)
        holds = abs(paper - 1) <= 0.005 if noise == 0 else noise != 2 or paper < 0.95
        text, source = f"{paper:.4f} ± {paper_scatter:.4f}", "The paper" * (noise in reported)
        yield Quantity("The same by the paper's Algorithm 1", text, reported.get(noise), source, holds=holds)
