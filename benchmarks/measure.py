"""Timing and memory, measured the same way for every contender."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

ROOT, RELEASE = Path(__file__).resolve().parents[1], "38a4f5a"
# Taken before MPI starts, so that a child does not join this process's job.
ENVIRONMENT = dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def process(script: str, *arguments: Any, ranks: int = 1, **environment: str) -> dict[str, Any]:
    """The line of JSON that a script prints, with the whole process's `wall` time."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, str(Path(__file__).with_name(script))]
    start = time.perf_counter()
    done = subprocess.run(
        [*command, *map(str, arguments)], env=ENVIRONMENT | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{script} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - start}


def fastest(repeats: int, *calls: Callable[[], dict[str, Any]], key: str = "seconds") -> list[dict[str, Any]]:
    """Each call's result with the least time. The first may have to compile, and the machine has slow spells."""
    rounds = [[call() for call in calls] for _ in range(repeats)]
    return [min(results, key=lambda result: result[key]) for results in zip(*rounds, strict=True)]


@contextmanager
def package_at(commit: str) -> Iterator[str]:
    """A folder for `PYTHONPATH`, with the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "pmpg_ufl"], capture_output=True, check=True)
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        yield folder


def medians(calls: dict[str, Callable[[], Any]], repeats: int, batch: int = 1) -> dict[str, float]:
    """Seconds for each call. They take turns, so that a slow spell of the machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            for _ in range(batch):
                call()
            times[name].append((time.perf_counter() - start) / batch)
    return {name: float(np.median(values)) for name, values in times.items()}


def megabytes(kind: str = "VmRSS") -> float:
    """This process's resident memory now, or at its peak for "VmHWM"."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(kind))
    return int(line.split()[1]) * 1024 / 1e6


def peak_arithmetic() -> float:
    """Floating-point operations a second that one core reaches in a product of large matrices."""
    matrix = np.ones((1500, 1500))
    return 2 * len(matrix) ** 3 / medians({"": lambda: matrix @ matrix}, 7)[""]


def read_bandwidth() -> float:
    """Bytes a second that one core reads from main memory."""
    numbers = np.ones(2**25)
    return numbers.nbytes / medians({"": lambda: numbers @ numbers}, 7)[""]
