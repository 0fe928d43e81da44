"""A cylinder on a spring, free across a stream at Re = 150: its lock-in curve, and an animation."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.animation import PillowWriter

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="seven stiffnesses instead of three, and longer runs")
full = parser.parse_args().full
reduced_speeds, t_end = ((2, 3, 4, 5, 6, 8, 10), 100) if full else ((2, 4, 10), 60)


def size(x: float, y: float) -> float:
    distance = np.hypot(x, y) - 0.5
    return min(0.2 + 0.22 * distance, 0.45 + 0.06 * distance + 0.4 * np.hypot(min(x, 0), max(abs(y) - 1.5, 0)))


table = pm.Table(["U / (f D)", "amplitude / D"])
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
film, screen = plt.subplots(figsize=(6, 3), layout="constrained")
writer = PillowWriter(fps=10)
for reduced_speed in reduced_speeds:
    mesh = pm.polygon_mesh(
        [(-10, -12), (18, -12), (18, 12), (-10, 12)],
        ["far", "outlet", "far", "far"],
        size,
        {"cylinder": pm.Circle((0, 0), 0.5)},
    )
    V = VectorFunctionSpace(mesh, "Q", 2)
    u = Function(V).assign(Constant((1, 0)))
    # The whole mesh moves with the body, so that one factorisation serves the run.
    body = pm.RigidBody(
        "cylinder",
        mass=2,
        free="y",
        stiffness=2 * (2 * pi / reduced_speed) ** 2,
        velocity=0.3,
        carries=["far", "outlet"],
    )
    solver = pm.TimeStepper(
        pm.FlowProblem(u, 1 / 150, [body, DirichletBC(V, (1, 0), pm.boundary(mesh, "far"))]), cfl=0.3
    )
    history = pm.History(values={"y": lambda _, body=body: body.position[0]})
    solver.run(t_end, history)
    late = history["y"][history.t > t_end - 14]
    table.add(reduced_speed, np.ptp(late) / 2)
    if reduced_speed in (2, 4, 10):
        left.plot(history.t, history["y"], label=f"U / (f D) = {reduced_speed}")
    if reduced_speed == 4:
        Path("results").mkdir(exist_ok=True)
        writer.setup(film, "results/vortex_induced_vibration.gif", dpi=80)
        for frame in range(1, 17):
            solver.run(t_end + 0.3 * frame, progress=False)
            screen.clear()
            pm.plot_field(pm.vorticity(u), screen, cmap="RdBu_r", vmin=-3, vmax=3).set(xlim=(-2, 10), ylim=(-3, 3))
            writer.grab_frame()
table.print("The mass is 2 ρ D², and f the natural frequency in a vacuum")

left.set(xlabel="t", ylabel="y / D")
left.legend(loc="lower left")
right.plot(reduced_speeds, table.column("amplitude / D"), "o-")
right.set(xlabel="U / (f D)", ylabel="amplitude / D")
pm.save_figure(figure, "results/vortex_induced_vibration.png")
if COMM_WORLD.rank == 0:
    writer.finish()
