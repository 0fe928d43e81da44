"""Vortex-induced vibration

At which speeds does a cylinder on a spring lock in with its own wake?

A `pm.RigidBody` is free to move across a stream at a Reynolds number of 150. Its mass is 2 ρ D², and f is the natural
frequency of its spring in a vacuum. The amplitude is large only where the vortices are shed at about that frequency.
The mesh is coarse, and no published value is compared. The script also writes an animation. With `--full` it runs seven
stiffnesses instead of three, for longer.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.animation import PillowWriter

import pmpg_ufl as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="seven stiffnesses and longer runs")
full = parser.parse_args().full

reduced_speeds, t_end = ((2, 3, 4, 5, 6, 8, 10), 100) if full else ((2, 4, 10), 60)


def size(x: float, y: float) -> float:
    distance = np.hypot(x, y) - 0.5
    return min(0.2 + 0.22 * distance, 0.45 + 0.06 * distance + 0.4 * np.hypot(min(x, 0), max(abs(y) - 1.5, 0)))


def spring_mounted(reduced_speed: float) -> tuple[pm.TimeStepper, pm.RigidBody]:
    corners, sides = [(-10, -12), (18, -12), (18, 12), (-10, 12)], ["far", "outlet", "far", "far"]
    mesh = pm.polygon_mesh(corners, sides, size, {"cylinder": pm.Circle((0, 0), 0.5)})
    V = pm.velocity_space(mesh)
    u = Function(V).assign(Constant((1, 0)))
    stiffness = 2 * (2 * pi / reduced_speed) ** 2
    # The body carries the whole mesh with it, so that one factorisation serves the run.
    body = pm.RigidBody("cylinder", mass=2, free="y", stiffness=stiffness, velocity=0.3, carries=["far", "outlet"])
    problem = pm.FlowProblem(u, 1 / 150, [body, DirichletBC(V, (1, 0), pm.boundary(mesh, "far"))])
    return pm.TimeStepper(problem, cfl=0.3), body


def draw_wake(stepper: pm.TimeStepper, ax: plt.Axes) -> None:
    pm.plot_field(pm.vorticity(stepper.problem.u), ax, cmap="RdBu_r", vmin=-3, vmax=3).set(xlim=(-2, 10), ylim=(-3, 3))


def animate(stepper: pm.TimeStepper, path: Path) -> None:
    """Continue a run for about one cycle, and film it."""
    film, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    path.parent.mkdir(exist_ok=True)
    writer = PillowWriter(fps=10)
    writer.setup(film, path, dpi=80)
    for _ in range(16):
        stepper.run(stepper.time + 0.3, progress=False)
        ax.clear()
        draw_wake(stepper, ax)
        writer.grab_frame()
    if COMM_WORLD.rank == 0:
        writer.finish()


table = pm.Table(["U / (f D)", "amplitude / D"])
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.2), width_ratios=(4, 3, 2), layout="constrained")
for reduced_speed in reduced_speeds:
    stepper, body = spring_mounted(reduced_speed)
    history = pm.History(values={"y": lambda _, body=body: body.position[0]})
    stepper.run(t_end, history)
    table.add(reduced_speed, np.ptp(history["y"][history.t > t_end - 14]) / 2)
    if reduced_speed in (2, 4, 10):
        middle.plot(history.t, history["y"], label=f"U / (f D) = {reduced_speed}")
    if reduced_speed == 4:
        draw_wake(stepper, left)
        animate(stepper, Path("results/vortex_induced_vibration.gif"))
table.print()

left.set_title("The vorticity at U / (f D) = 4")
middle.set(xlabel="t", ylabel="y / D", ylim=(-1.1, 0.7))
middle.legend(loc="lower left", fontsize="small")
right.plot(reduced_speeds, table.column("amplitude / D"), "o-")
right.set(xlabel="U / (f D)", ylabel="amplitude / D")
pm.save_figure(figure, "results/vortex_induced_vibration.png")
