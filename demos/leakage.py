"""How much divergence slips between the collocation points of one cell (paper, Appendix A)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pmpg_ufl as pm
from pmpg_ufl import leakage

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="no effect: the default has the paper's size")
parser.parse_args()

mass = leakage.divergence_mass()
ratios = {name: leakage.random_cell_ratios(name, cells=200, spread=0.3) for name in ("diagonal", "gauss", "cross")}
table = pm.Table(["", "computed", "paper"])
table.add("rank of M_div", np.linalg.matrix_rank(mass), 8)
table.add("trace of M_div", np.trace(mass), 16)
table.add("bound for four rows", leakage.bound(), 1.791)
table.add("leakage, Gauss points", leakage.trace("gauss"), 1124 / 585)
table.add("leakage, (±1/2, ±1/2)", leakage.trace("diagonal"), 18746 / 10431)
table.add("best diagonal s", leakage.optimum("diagonal"), 0.4959)
table.add("best cross s", leakage.optimum("cross"), 0.755)
table.add("leakage, best cross", leakage.trace("cross"), 4.564)
table.add("random cells, diagonal: mean ratio", ratios["diagonal"].mean(), 1.02)
table.add("random cells, diagonal: worst ratio", ratios["diagonal"].max(), "under 1.19")
table.add("random cells, Gauss: mean ratio", ratios["gauss"].mean(), 1.09)
table.add("random cells, cross: mean ratio", ratios["cross"].mean(), "over 2.5")
skewed = [(0, 0), (2, 0.3), (1.7, 1.9), (-0.2, 1.2)]
table.add("largest Q1 moment, Gauss", leakage.bilinear_moments("gauss", skewed).max(), 0)
table.add("largest Q1 moment, diagonal", leakage.bilinear_moments("diagonal", skewed).max(), "not 0")
table.print()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
spacings = np.linspace(0.05, 1, 96)
for name in ("diagonal", "cross"):
    left.plot(spacings, [leakage.trace(leakage.family(name, s)) for s in spacings], label=name)
left.plot(3**-0.5, leakage.trace("gauss"), "ko", label="Gauss")
left.axhline(leakage.bound(), color="k", linestyle=":", label="bound")
left.set(xlabel="s", ylabel="leakage", title="On the square")
left.legend()
right.boxplot(list(ratios.values()), tick_labels=list(ratios))
right.set(ylabel="leakage / bound", title="On 200 random cells")
pm.save_figure(figure, "results/leakage.png")
