"""Draw the pictures of the page on the principle and of the tutorial: `./run python docs/images/draw.py`."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

HERE = Path(__file__).parent


def arrow(ax: plt.Axes, start: tuple, end: tuple, colour: str) -> None:
    ax.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "lw": 2, "shrinkA": 0, "shrinkB": 0})


def principle() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.7), width_ratios=(3, 2), layout="constrained")
    origin, free, actual = (0.9, 0.55), (3.6, 2.9), (3.6, 0.75)
    left.fill([-0.2, 4.6, 5.9, 1.1], [-0.35, -0.35, 1.35, 1.35], color="#dbe9f6")
    arrow(left, origin, free, "0.3")
    arrow(left, origin, actual, "C0")
    arrow(left, free, actual, "C3")
    left.plot([3.38, 3.38, 3.6], [0.735, 0.96, 0.975], color="0.3", linewidth=1)
    left.text(2.2, 1.95, "the acceleration\nwithout a pressure", ha="right", color="0.3")
    left.text(3.72, 2.0, "$-\\nabla p$, the shortest\ncorrection", color="C3")
    left.text(2.3, 0.3, "$\\partial u / \\partial t$", ha="center", color="C0")
    left.text(0.3, -0.22, "all the divergence-free accelerations", color="C0")
    left.set(title="The principle", ylim=(-0.5, 3.1))

    nodes, gauss = (np.meshgrid(line, line) for line in ([-1, 0, 1], [-(3**-0.5), 3**-0.5]))
    right.fill([-1, 1, 1, -1], [-1, -1, 1, 1], facecolor="#dbe9f6", edgecolor="0.3")
    right.plot(*(part.ravel() for part in nodes), "o", color="C0", markersize=8, label="a node of the velocity")
    right.plot(*(part.ravel() for part in gauss), "X", color="C3", markersize=9, label="a point at which div u = 0")
    right.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)
    right.set_title("One cell of degree 2")
    for ax in left, right:
        ax.set_aspect("equal")
        ax.set_axis_off()
    figure.savefig(HERE / "principle.png", dpi=110)


def tutorial() -> None:
    blocks = re.findall(r"```python\n(.*?)```", (HERE.parent / "tutorial.md").read_text(encoding="utf-8"), re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), variables := {})
    variables["figure"].savefig(HERE / "tutorial.png", dpi=90)


if __name__ == "__main__":
    principle()
    tutorial()
