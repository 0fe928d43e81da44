"""The constraints, the error estimates and adaptation."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

import pmpg_ufl as pm

from ..published import CAVITY
from ..quantities import Quantity, near
from . import cavities


def rotating_frame(demo: SimpleNamespace) -> Iterator[Quantity]:
    (_, divergence, *_, change), (_, classical_divergence, *_, classical) = demo.table.rows
    title, holds = "Relative change of the velocity at a rate of 1000", change < 1e-7 and classical > 0.05
    yield Quantity(title, change, 0, "Exact", classical, holds, digits=2)
    yield Quantity("L2 norm of div u", divergence, 0, "Exact", classical_divergence, digits=2)


def kovasznay(demo: SimpleNamespace) -> Iterator[Quantity]:
    errors, leaks = demo.errors, demo.leaks
    orders = {name: np.log2(values[-2] / values[-1]) for name, values in errors.items()}
    ours, classical = orders["gauss"], orders["Taylor-Hood"]
    yield Quantity(
        "Gauss points: order from n = 16 to 32", ours, 3.18, "The paper", classical, min(ours, classical) > 2.9
    )
    for title, values in (("L2 error", errors), ("L2 norm of div u", leaks)):
        yield Quantity(f"Gauss points: {title} at n = 32", values["gauss"][-1], 0, "Exact", values["Taylor-Hood"][-1])
    for name in ("diagonal", "cross", "gauss+centre"):
        yield Quantity(f"`{name}`: order", orders[name], holds=orders[name] < 2.8)
        yield Quantity(f"`{name}`: L2 error at n = 32", errors[name][-1], 0, "Exact")
        yield Quantity(f"`{name}`: L2 norm of div u", leaks[name][-1], 0, "Exact")
    fails = np.isnan(errors["gauss3-centre"]).all()
    yield Quantity("`gauss3-centre`", "No solution" if fails else "A solution", holds=fails)


def coarse_cavities(demo: SimpleNamespace) -> Iterator[Quantity]:
    for n, oscillation, classical_oscillation in demo.table.rows:
        gap, classical = (max(cavities.differences(u, 1000)) for u in demo.velocities[n].values())
        cells = demo.velocities[n]["PMPG"].function_space().mesh().num_cells()
        title = f"Largest difference on the centrelines at n = {n}, on {cells} cells"
        yield Quantity(title, gap, 0, CAVITY[1000][0], classical, n < 32 or gap < 0.01, digits=2)
        holds = {12: classical_oscillation > 1e-3, 32: oscillation < 1e-3}.get(n, True)
        yield Quantity("Oscillation on that mesh", oscillation, 0, "The paper", classical_oscillation, holds, digits=2)
    for axes in demo.axes:
        cavities.draw(1000, *axes[1:])


def leakage(demo: SimpleNamespace) -> Iterator[Quantity]:
    module, source, ratios = pm.leakage, "The paper", demo.ratios
    mass, skewed = module.divergence_mass(), [(0, 0), (2, 0.3), (1.7, 1.9), (-0.2, 1.2)]
    for name, ours, paper in (
        ("Rank of the matrix of ∫ (div v)²", np.linalg.matrix_rank(mass), 8),
        ("Its trace", np.trace(mass), 16),
        ("Lower bound for four constraints", module.bound(), 1.791),
        ("Leakage of the Gauss points", module.trace("gauss"), 1124 / 585),
        ("Leakage of the diagonal points at s = 0.5", module.trace("diagonal"), 18746 / 10431),
        ("Best s for the diagonal points", module.optimum("diagonal"), 0.4959),
        ("Best s for the cross", module.optimum("cross"), 0.755),
        ("Leakage of that cross", module.trace("cross"), 4.564),
    ):
        yield near(name, ours, paper, source, 5e-4)
    yield near("Mean ratio to the bound on random cells: diagonal", ratios["diagonal"].mean(), 1.02, source, 0.01)
    yield near("The same for the Gauss points", ratios["gauss"].mean(), 1.09, source, 0.01)
    yield Quantity("The same for the cross", ratios["cross"].mean(), "Over 2.5", source)
    yield Quantity("Worst ratio of the diagonal points", ratios["diagonal"].max(), "Under 1.19", source)
    gauss, diagonal = (module.bilinear_moments(name, skewed).max() for name in ("gauss", "diagonal"))
    yield Quantity("Largest bilinear moment of div v: Gauss points", gauss, 0, source, holds=gauss < 1e-13, digits=1)
    yield Quantity("The same for the diagonal points", diagonal, "Not 0", source)


def error_measures(demo: SimpleNamespace) -> Iterator[Quantity]:
    source, ranks = "The paper", dict(demo.ranks.rows)
    yield Quantity("Order of the functional's gap", demo.gap_order, 2, source, holds=abs(demo.gap_order - 2) <= 0.3)
    yield Quantity("Smallest gap", min(demo.table.column("gap")), "Negative at n = 4", source)
    for title, name, paper, holds in (
        ("the density", "density", None, ranks["density"] < 0.8),
        ("the size of the cell's gap", "gap of the cell", 0.69, True),
        ("the quadratic term, which needs the exact flow", "quadratic term", 0.996, ranks["quadratic term"] > 0.9),
        ("`error_indicator`", "error_indicator", None, ranks["error_indicator"] > 0.9),
    ):
        yield Quantity(f"Rank correlation of {title}", ranks[name], paper, source * bool(paper), holds=holds)
    ratios = [estimate / error for n, error, estimate, *_ in demo.table.rows if n >= 8]
    yield Quantity("Estimated over true error, from n = 8 to 32", f"{min(ratios):.2f} to {max(ratios):.2f}", 1, "Exact")
    (_, cells, before), (_, fewer, after) = demo.cycle.rows
    title = "Cells of the step, before and after one cycle"
    yield Quantity(title, f"{cells} to {fewer}", "886 to 715", source, holds=fewer < 0.9 * cells)
    holds = abs(after / before - 1) <= 0.1
    yield Quantity("Its functional", f"{before:.4f} to {after:.4f}", "Unchanged", source, holds=holds)


def adaptation(demo: SimpleNamespace) -> Iterator[Quantity]:
    for name, tolerance, ax in zip(("drag", "reattachment"), (1e-4, 2e-3), demo.axes[1], strict=True):
        needs, texts = {}, {}
        for way, curve in demo.studies[name][0].items():
            unknowns, errors = curve[:, 0], abs(curve[:, 1] / demo.references[name] - 1)
            enough = [count for i, count in enumerate(unknowns) if errors[i:].max() <= tolerance]
            needs[way] = enough[0] if enough else unknowns[-1]
            texts[way] = f"{needs[way]:,.0f}" if enough else f"Over {needs[way]:,.0f}"
        title = f"Unknowns from which on the {name} is within {tolerance:.2%} of {demo.references[name]:.5g}"
        holds = not texts["default"].startswith("Over") and 3 * needs["default"] <= needs["uniform"]
        yield Quantity(title, texts["default"], texts["uniform"], "Uniform refinement", holds=holds)
        yield Quantity("The same with the paper's density", texts["density"])
        ax.axhline(100 * tolerance, color="k", linestyle=":")
