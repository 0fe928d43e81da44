"""The lid-driven cavity at Re = 100, 400 and 1000, and on four coarse meshes at Re = 1000 (paper §4.1)."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from references import CAVITY

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="no effect: the default has the paper's size")
parser.parse_args()


def solve_cavity(reynolds: int, wall_size: float, centre_size: float) -> tuple[MeshGeometry, dict[str, Function]]:
    def size(x: float, y: float) -> float:
        return wall_size + (centre_size - wall_size) * min(min(x, 1 - x, y, 1 - y) / 0.3, 1)

    mesh = pm.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], ["wall", "wall", "lid", "wall"], size)
    V = VectorFunctionSpace(mesh, "Q", 2)
    # The later condition wins at the corners.
    bcs = [DirichletBC(V, (1, 0), pm.boundary(mesh, "lid")), DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
    return mesh, pm.compare(pm.FlowProblem(Function(V), 1 / reynolds, bcs), forces=[]).velocities


def centrelines(u: Function, heights: np.ndarray, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return pm.probe(u, [(0.5, y) for y in heights])[:, 0], pm.probe(u, [(x, 0.5) for x in stations])[:, 1]


def deviations(u: Function, reynolds: int) -> tuple[float, float]:
    _, y, published_u, x, published_v = CAVITY[reynolds]
    ours_u, ours_v = centrelines(u, y, x)
    return np.nanmax(abs(ours_u - published_u)), np.nanmax(abs(ours_v - published_v))


def oscillation(u: Function) -> float:
    """The variation along the centrelines beyond that of a profile with the true flow's turning points."""
    along = np.linspace(0, 1, 801)
    across, up = centrelines(u, along, along)
    needed = (1 - 2 * across.min()) + 2 * (up.max() - up.min())
    return abs(round(abs(np.diff(across)).sum() + abs(np.diff(up)).sum() - needed, 6))


def draw_profiles(u: Function, axes: np.ndarray, **style: object) -> None:
    pm.plot_profile(u, (0.5, 0), (0.5, 1), 0, axes[0], **style).set(xlabel="y", ylabel="u on x = 0.5")
    pm.plot_profile(u, (0, 0.5), (1, 0.5), 1, axes[1], **style).set(xlabel="x", ylabel="v on y = 0.5")


def draw_reference(reynolds: int, axes: np.ndarray) -> None:
    source, y, published_u, x, published_v = CAVITY[reynolds]
    axes[0].plot(y, published_u, "ko", fillstyle="none", label=source)
    axes[1].plot(x, published_v, "ko", fillstyle="none")
    axes[0].legend()


table = pm.Table(["Re", "cells", "reference", "u off by", "v off by", "Taylor-Hood u", "Taylor-Hood v"])
figure, rows = plt.subplots(3, 4, figsize=(15, 10), layout="constrained")
for (reynolds, *sizes), axes in zip(
    [(100, 1 / 32, 1 / 32), (400, 1 / 32, 1 / 32), (1000, 1 / 48, 2 / 48)], rows, strict=True
):
    mesh, velocities = solve_cavity(reynolds, *sizes)
    ours, classical = velocities.values()
    cells = FunctionSpace(mesh, "DQ", 0).dim()
    table.add(reynolds, cells, CAVITY[reynolds][0], *deviations(ours, reynolds), *deviations(classical, reynolds))
    pm.plot_mesh(mesh, axes[0]).get_legend().remove()
    pm.plot_streamlines(ours, axes[1]).set_title(f"Re = {reynolds}")
    draw_profiles(ours, axes[2:], label="PMPG")
    draw_profiles(classical, axes[2:], label="Taylor-Hood", linestyle="--")
    draw_reference(reynolds, axes[2:])
table.print("Largest difference from the published centrelines")
pm.save_figure(figure, "results/cavity.png")

coarse = pm.Table(["n", "cells", "off by", "Taylor-Hood off by", "oscillation", "Taylor-Hood oscillation"])
figure, rows = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for n in (12, 16, 24, 32):
    mesh, velocities = solve_cavity(1000, 1 / n, 3 / n)
    offsets = [max(deviations(u, 1000)) for u in velocities.values()]
    coarse.add(n, FunctionSpace(mesh, "DQ", 0).dim(), *offsets, *map(oscillation, velocities.values()))
    for u, axes in zip(velocities.values(), rows, strict=True):
        draw_profiles(u, axes, label=f"n = {n}", linewidth=1)
for method, axes in zip(velocities, rows, strict=True):
    draw_reference(1000, axes)
    axes[0].set_title(method)
coarse.print("Coarse graded meshes at Re = 1000")
pm.save_figure(figure, "results/cavity_coarse.png")
