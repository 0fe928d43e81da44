"""Divergence between the points

How much divergence can slip between the collocation points of one cell?

Four point constraints cannot make the divergence of a biquadratic velocity vanish everywhere. Appendix A of the paper
measures what remains, calls it the leakage, and gives a lower bound that holds for any four constraints. The script
repeats that analysis for points at (±s, ±s), called diagonal, and at (±s, 0) and (0, ±s), called cross. The Gauss
points leak nearly the least, and they alone conserve the mass of each cell.
"""

import matplotlib.pyplot as plt
import numpy as np

import pmpg_ufl as pm
from pmpg_ufl import leakage

ratios = {name: leakage.random_cell_ratios(name, cells=200, spread=0.3) for name in ("diagonal", "gauss", "cross")}
table = pm.Table(["points", "leakage on the square", "mean ratio to the bound on random cells"])
for name, values in ratios.items():
    table.add(name, leakage.trace(name), values.mean())
table.print(f"No four constraints leak less than {leakage.bound():.4f} on the square.")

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
