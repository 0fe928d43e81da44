"""Viscosity from noisy vectors

How well can the viscosity be found from velocities alone, when they are noisy?

The script computes the flow behind a step at a Reynolds number of 100, and samples it in a small window as a PIV camera
would. It adds noise, and estimates the viscosity with the default method and with Algorithm 1 of section 6 of the
paper. Noise biases the paper's estimate towards zero. There are 3 random draws at each level of noise, or with `--full`
the paper's 20.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from firedrake import *

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="20 draws at each level of noise")
full = parser.parse_args().full

draws = 20 if full else 3

mesh = pm.polygon_mesh(
    [(0, 0.5), (2, 0.5), (2, 0), (14, 0), (14, 1), (0, 1)],
    ["wall", "wall", "wall", "outlet", "wall", "inlet"],
    size=lambda x, y: min(0.04 + 0.08 * np.hypot(x - 2, y - 0.5), 0.1 + 0.05 * max(x - 6, 0)),
)
V = pm.velocity_space(mesh, 3)
u, nu, y = Function(V), 0.005, SpatialCoordinate(mesh)[1]
bcs = [
    DirichletBC(V, as_vector([24 * (y - 0.5) * (1 - y), 0]), pm.boundary(mesh, "inlet")),
    DirichletBC(V, 0, pm.boundary(mesh, "wall")),
]
pm.SteadySolver(pm.FlowProblem(u, nu, bcs)).solve()

# The window and the 65 frames are those of the paper.
axes = {"t": 0.007 * np.arange(65), "y": np.linspace(0.3, 0.7, 11), "x": np.linspace(3, 5, 31)}
clean = np.moveaxis(pm.probe(u, np.stack(np.meshgrid(axes["x"], axes["y"]), axis=-1)), -1, 0)[:, None]
speed, rng = np.sqrt(2 * np.mean(clean**2)), np.random.default_rng(0)

# The paper's method warns of its own bias, which the table is meant to show. No interrogation window blurs these data.
warnings.filterwarnings("ignore", "The paper's method|.*interrogation window")
table = pm.Table(["noise (%)", "paper", "paper's scatter", "ours", "our scatter"])
for percent in (0, 0.5, 1, 2, 3, 5):
    found = []
    for _ in range(draws if percent else 1):
        noisy = clean + percent / 100 * speed * rng.standard_normal((2, 65, 11, 31))
        data = xr.Dataset({"u": (list(axes), noisy[0]), "v": (list(axes), noisy[1])}, axes)
        found.append(
            [pm.estimate_viscosity(data, method=method, progress=False).nu / nu for method in ("paper", "weak")]
        )
    table.add(percent, *(float(figure(values)) for values in np.transpose(found) for figure in (np.mean, np.std)))
table.print(f"The estimate divided by the true viscosity, over {draws} draws")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), width_ratios=(3, 2), layout="constrained")
pm.plot_streamlines(u, left).set(xlim=(1, 7), title="The measured window")
left.add_patch(plt.Rectangle((3, 0.3), 2, 0.4, fill=False, color="r", zorder=3))
for label, mean, scatter in (("Algorithm 1", "paper", "paper's scatter"), ("the default", "ours", "our scatter")):
    right.errorbar(
        table.column("noise (%)"), table.column(mean), table.column(scatter), fmt="o-", capsize=3, label=label
    )
right.axhline(1, color="k", linewidth=0.5)
right.set(xlabel="noise (% of the rms speed)", ylabel="estimate / true viscosity")
right.legend()
pm.save_figure(figure, "results/viscosity.png")
