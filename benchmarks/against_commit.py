"""The cost of a step in this checkout over that at another commit: `against_commit.py [COMMIT]`.

Two processes take turns at short batches of steps, so that a slow spell of the machine hits both alike.
"""

import os
import subprocess
import sys
import time
from subprocess import PIPE

import numpy as np
from measure import RELEASE, ROOT, package_at

#: The cell size of the DFG channel, and the steps in a batch.
MESHES = ((0.065, 40), (0.0078, 4))
ROUNDS = 100


def work(size: float, batch: int, automatic: bool) -> None:
    """Print the number of cells, and then the seconds for each step of a batch whenever a line comes in."""
    from cases import channel

    import pmpg_ufl as pm

    solver = pm.TimeStepper(channel(size))
    for _ in range(60):
        solver.advance()
    if not automatic:
        solver.dt = solver.last_step
    print(solver.problem.mesh.num_cells(), flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        for _ in range(batch):
            solver.advance()
        print((time.perf_counter() - start) / batch, flush=True)


def answer(worker: subprocess.Popen, ask: bool = True) -> float:
    assert worker.stdin is not None and worker.stdout is not None
    if ask:
        print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def compare(other: str) -> None:
    for size, batch in MESHES:
        for steps in ("given", "automatic"):
            command = [sys.executable, __file__, "work", str(size), str(batch), steps]
            workers = [
                subprocess.Popen(
                    command, env=os.environ | {"PYTHONPATH": str(path)}, stdin=PIPE, stdout=PIPE, text=True
                )
                for path in (ROOT, other)
            ]
            cells = [answer(worker, ask=False) for worker in workers][0]
            times = np.array([[answer(worker) for worker in workers] for _ in range(ROUNDS)])
            for worker in workers:
                worker.communicate()
            ours, theirs = 1e3 * np.median(times, axis=0)
            ratio = np.median(times[:, 0] / times[:, 1])
            print(f"{cells:6.0f} cells, {steps:9} steps: {ratio:.3f} ({ours:.3f} ms, {theirs:.3f} ms)", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        work(float(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "automatic")
    else:
        # On one core, since two may differ in speed.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        with package_at(sys.argv[1] if len(sys.argv) > 1 else RELEASE) as folder:
            compare(folder)
