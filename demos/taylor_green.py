"""The Taylor–Green vortex in its symmetry box: resolved at Re = 100, and with an eddy viscosity at Re = 1600."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from references import BRACHET, WANG

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="Re = 1600 too, on 16³ cells")
full = parser.parse_args().full


def dissipation(
    n: int, reynolds: float, dt: float, t_end: float, model: pm.WALE | None
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the rate at which the mean kinetic energy falls."""
    mesh = BoxMesh(n, n, n, pi, pi, pi, hexahedral=True)
    x, y, z = SpatialCoordinate(mesh)
    u = Function(VectorFunctionSpace(mesh, "Q", 2))
    u.interpolate(as_vector([sin(x) * cos(y) * cos(z), -cos(x) * sin(y) * cos(z), 0]))
    problem = pm.FlowProblem(u, 1 / reynolds, pm.Slip("on_boundary"), convection="skew", eddy_viscosity=model)
    history = pm.History(values={"energy": lambda _: assemble(dot(u, u) * problem.dx) / (2 * pi**3)}, steps=2)
    solver = pm.TimeStepper(problem, dt, order=3)
    solver.run(t_end, history)
    PETSc.Sys.Print(
        f"Re = {reynolds}: {solver.statistics.steps} steps, {solver.statistics.factorisations} factorisations"
    )
    return history.t, -np.gradient(history["energy"], history.t, edge_order=2)


figure, ax = plt.subplots(layout="constrained")
t, rate = dissipation(8, 100, 0.04, 10, None)
table = pm.Table(["", "computed", "published"])
table.add("Re = 100: off by at most", abs(np.interp(BRACHET[:, 0], t, rate) / BRACHET[:, 1] - 1).max(), 0)
ax.plot(t, rate, label="Re = 100")
ax.plot(*BRACHET.T, "ko", fillstyle="none", label="Brachet et al.")
if full:
    t, rate = dissipation(16, 1600, 0.025, 11, pm.WALE())
    table.add("Re = 1600: peak", rate.max(), 0.0128575)
    table.add("Re = 1600: its time", t[rate.argmax()], 8.97)
    ax.plot(t, rate, label="Re = 1600, WALE")
    ax.plot(*WANG.T, "k^", fillstyle="none", label="spectral, 512³")
table.print()
ax.set(xlabel="t", ylabel="dissipation")
ax.legend()
pm.save_figure(figure, "results/taylor_green.png")
