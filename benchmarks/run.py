"""Measures pmpg_ufl and its peers in one run, on one core each, and prints the ratios. Keep the machine idle."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from measure import RELEASE, fastest, package_at, process

Row = tuple[str, str]
RESULTS = Path("results")
# For each solver: its script, and settings from coarse to fine. `BEST` is the fastest one that is within 0.5%.
DFG = {
    "pmpg_ufl": ("dfg3_pmpg.py", [(4,), (5,), (6,)]),
    "NGSolve": ("dfg3_ngsolve.py", [(5, 0.17, 13000), (5, 0.14, 13000), (5, 0.12, 14000)]),
    "Firedrake Taylor-Hood": ("dfg3_firedrake.py", [(5, 1600), (5, 4800)]),
}
BEST = 1
# For each dimension: our cells along a side and degree, and the peer's cells, steps, tolerance and Poisson solver.
VORTEX = {
    2: {
        "Q2": [(52, 2), (104, 2)],
        "Q6": [(8, 6), (12, 6)],
        "projection": [(n, int(2.4 * n), 1e-2, '"cholesky"') for n in (90, 150, 165)],
    },
    3: {
        "Q2": [(10, 2), (15, 2)],
        "Q4": [(3, 4), (4, 4)],
        "projection": [(n, int(5.4 * n), 1e-2, '"gamg"') for n in (15, 20, 22)],
    },
}


def worst(result: dict[str, Any]) -> float:
    return max(value for key, value in result.items() if key.endswith("_error"))


def dfg() -> Iterator[Row]:
    ways = {name: way for name, way in DFG.items() if name != "NGSolve" or find_spec("ngsolve")}
    if "NGSolve" not in ways:
        yield "DFG 2D-3 against NGSolve", "skipped: ./run pip install ngsolve"
    # A few steps fill the caches of compiled forms.
    process("dfg3_firedrake.py", 5, 8, DFG_END="0.02")
    calls = {name: [partial(process, script, *one) for one in settings] for name, (script, settings) in ways.items()}
    # Our first run of each degree has to compile.
    runs = {name: fastest(1 + (name == "pmpg_ufl"), *calls[name], key="wall") for name in ways}
    # The settings that are compared take turns, but for the slow peer.
    rivals = [name for name in ways if "Taylor" not in name]
    for name, result in zip(rivals, fastest(3, *(calls[name][BEST] for name in rivals), key="wall"), strict=True):
        runs[name][BEST] = result
    for name, (_, settings) in ways.items():
        for setting, result in zip(settings, runs[name], strict=True):
            yield f"DFG 2D-3, {name} {setting}", f"{result['wall']:.1f} s, worst error {worst(result):.2%}"
    (RESULTS / "dfg3.json").write_text(json.dumps(runs, indent=1))
    for peer in ("NGSolve", "Firedrake Taylor-Hood"):
        if peer in runs:
            ratio = runs[peer][BEST]["wall"] / runs["pmpg_ufl"][BEST]["wall"]
            yield f"DFG 2D-3 against {peer}", f"{ratio:.1f}x"
    plot(runs)


def plot(runs: dict[str, list[dict[str, Any]]]) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, results in runs.items():
        ax.loglog([result["wall"] for result in results], [100 * worst(result) for result in results], "o-", label=name)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axhline(0.5, color="k", linestyle=":")
    ax.set(
        xlabel="whole process on one core (s)", ylabel="worst error of drag, lift, pressure drop (%)", title="DFG 2D-3"
    )
    ax.legend()
    figure.savefig(RESULTS / "dfg3.png", dpi=110)


def triangles() -> Iterator[Row]:
    ways = {
        "pmpg_ufl": ("dfg3_pmpg.py", 5, 0.03, 0.08),
        "Taylor-Hood": ("dfg3_kept_factor.py", 5, 0.035, 0.07, 11500),
        **({"NGSolve": ("dfg3_ngsolve.py", *DFG["NGSolve"][1][BEST])} if find_spec("ngsolve") else {}),
    }
    runs = fastest(2, *(partial(process, *setting) for setting in ways.values()), key="wall")
    for name, run in zip(ways, runs, strict=True):
        text = f"{run['wall'] / runs[0]['wall']:.1f}x ({run['wall']:.1f} s, worst error {worst(run):.2%})"
        yield f"DFG 2D-3 on triangles, {name}", text


def tetrahedra() -> Iterator[Row]:
    for case, settings in {
        "beltrami": [(2, 6), (2, 9), (2, 12), (3, 3), (3, 4), (3, 6)],
        "post": [(2, 0.03), (2, 0.025), (2, 0.018), (3, 0.04), (3, 0.03), (3, 0.025)],
    }.items():
        for setting in settings:
            text = "{seconds:.1f} s, error {error:.2g}, {cells} cells".format(**process("simplices.py", case, *setting))
            yield f"Tetrahedra, {case}, degree and size {setting}", text


def iterations() -> Iterator[Row]:
    for dim, sizes in (2, (32, 317)), (3, (5, 26)):
        coarse, fine = (process("simplices.py", "iterations", dim, n) for n in sizes)
        text = f"{fine['iterations'] / coarse['iterations']:.2f}x ({coarse['iterations']} to {fine['iterations']})"
        yield f"Iterations from {coarse['cells']} to {fine['cells']} simplices", text


def step() -> Iterator[Row]:
    for size in (0.0205, 0.008):
        r = process("cases.py", "step", size)
        title, ours, rate = f"One step, {r['cells']} cells", r["ours"], 2 * r["factor_bytes"] / r["sweeps"]
        for peer, key in (("Taylor-Hood", "taylor_hood"), ("SuperLU", "superlu")):
            yield (f"{title}, against {peer}", f"{r[key] / ours:.1f}x ({1e3 * ours:.1f} ms, {1e3 * r[key]:.1f} ms)")
        speeds = f"{rate / 1e9:.1f} of {r['bandwidth'] / 1e9:.1f} GB/s, factor of {r['factor_bytes'] / 1e6:.0f} MB"
        yield f"{title}, triangular solve", f"{r['sweeps'] / ours:.0%} of the step, {speeds}"


def open_cylinder() -> Iterator[Row]:
    r = process("cases.py", "open_cylinder")
    title = f"Open cylinder, {r['cells']} cells, unit of time"
    for way in ("paper", "plain", "substep"):
        details = f"{r[way]:.2f} s, dt = {r[f'{way}_dt']:.3g}, drag {r[f'{way}_drag']:.4f}"
        yield f"{title}, {way}", f"{r['paper'] / r[way]:.1f}x ({details})"
    yield f"{title}, peak memory with substeps", f"{r['megabytes']:.0f} MB"


def steady() -> Iterator[Row]:
    r = process("cases.py", "steady", 16, 20)
    details = ", ".join(f"{r[way]:.2f} s to {r[f'{way}_error']:.4f}" for way in ("ours", "taylor_hood"))
    yield "Steady cavity, Re = 1000, against Taylor-Hood", f"{r['taylor_hood'] / r['ours']:.2f}x ({details})"


def vortex() -> Iterator[Row]:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for ax, (dim, ways) in zip(axes, VORTEX.items(), strict=True):
        runs, kinds = {}, {name: "projection" if name == "projection" else "ours" for name in ways}
        calls = [partial(process, "vortex.py", kinds[name], dim, *setting) for name in ways for setting in ways[name]]
        found = iter(fastest(3, *calls))
        for name, settings in ways.items():
            runs[name] = [next(found) for _ in settings]
            seconds, errors = ([run[key] for run in runs[name]] for key in ("seconds", "error"))
            ax.loglog(seconds, errors, "o-", label=name if name == "projection" else f"pmpg_ufl, {name}")
            for setting, run in zip(settings, runs[name], strict=True):
                yield f"Vortex, {dim}D, {name} {setting}", "{seconds:.2f} s, error {error:.3g}".format(**run)
        ax.set(xlabel="time with set-up, on one core (s)", ylabel="rms error at t = 1", title=f"{dim}D")
        ax.xaxis.set_minor_formatter("")
        ax.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
        ax.legend()
        # The peer's time for our error, between its two settings that are nearest to it.
        errors, seconds = np.log([[run["error"], run["seconds"]] for run in runs.pop("projection")[::-1]]).T
        wanted = runs["Q2"][-1]["error"]
        theirs = np.exp(np.interp(np.log(wanted), errors, seconds))
        for name, results in runs.items():
            ours = min(run["seconds"] for run in results if run["error"] <= wanted)
            yield (f"Vortex, {dim}D, {name} against projection", f"{theirs / ours:.2f}x")
    figure.savefig(RESULTS / "vortex.png", dpi=110)


def _step_text(result: dict[str, Any]) -> str:
    return "{seconds:.3f} s, {iterations:.1f} iterations, {megabytes:.0f} MB".format(**result)


def cube() -> Iterator[Row]:
    (ours,) = fastest(2, partial(process, "cases.py", "in_run", 3, 15, 24))
    with package_at(RELEASE) as folder:
        theirs = process("cases.py", "in_run", 3, 15, 24, '"fieldsplit"', PYTHONPATH=folder)
    title = f"Cube, {ours['unknowns']} unknowns"
    yield f"{title}, a step", f"{_step_text(ours)}; at {RELEASE}, {_step_text(theirs)}"
    offset = abs(ours["energy"] / theirs["energy"] - 1)
    yield f"{title}, against {RELEASE}", f"{theirs['seconds'] / ours['seconds']:.1f}x, energy off by {offset:.1e}"


def millions() -> Iterator[Row]:
    process("cases.py", "in_run", 3, 3, 6, '"fieldsplit"')
    runs = [process("cases.py", "in_run", 3, n, 12) for n in (31, 54)]
    for run in runs:
        yield f"Cube, {run['unknowns']} unknowns, a step", _step_text(run)
    small, large = (run["seconds"] / run["unknowns"] for run in runs)
    yield "Cube, growth of the time for each unknown", f"{large / small:.2f}x"


def ranks() -> Iterator[Row]:
    for dim, n, steps in (2, 128, 100), (3, 16, 40):
        one, two = fastest(5, *(partial(process, "cases.py", "in_run", dim, n, steps, ranks=count) for count in (1, 2)))
        details = (
            f"{one['seconds'] / two['seconds']:.2f}x ({1e3 * one['seconds']:.1f} ms, {1e3 * two['seconds']:.1f} ms)"
        )
        yield f"Two ranks against one, {dim}D, {one['unknowns']} unknowns", details


def messages() -> Iterator[Row]:
    for count, n in (2, 18), (8, 29):
        # Nothing is timed, so the ranks may share the cores.
        sharing = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
        r = process("cases.py", "messages", n, ranks=count, **sharing)
        text = "{iterations:.0f} its, {halos:.0f} halos, {sent:.0f} sent, {bytes:.2g} B, {reductions:.0f} reductions"
        yield f"A step on {count} ranks, {r['unknowns']} unknowns", text.format(**r)


def operator() -> Iterator[Row]:
    for n in 15, 31:
        r = process("cases.py", "operator", n)
        title, seconds = f"Velocity block, {r['unknowns']} unknowns", r["seconds"]
        yield title, f"{r['unknowns'] / seconds:.2g} a second, {r['plain'] / seconds:.1f}x the plain kernel"
        arithmetic = f"{r['flops'] / seconds / r['peak']:.0%} of {r['peak'] / 1e9:.0f} Gflop/s"
        traffic = f"{r['bytes'] / seconds / r['bandwidth']:.0%} of {r['bandwidth'] / 1e9:.0f} GB/s"
        yield f"{title}, share of the peaks", f"{arithmetic}, {traffic}"


def aerofoil() -> Iterator[Row]:
    ways = {}, {"implicit": False}, {"substep": True}
    with package_at(RELEASE) as folder:
        calls = [partial(process, "aerofoil.py", json.dumps(options)) for options in ways]
        theirs, *found = fastest(3, partial(process, "aerofoil.py", PYTHONPATH=folder), *calls)
    for options, ours in zip(ways, found, strict=True):
        offset = max(abs(ours[force] / theirs[force] - 1) for force in ("drag", "lift"))
        details = (
            f"{ours['seconds']:.1f} s, {theirs['seconds']:.1f} s; {ours['steps']} steps; forces off by {offset:.2%}"
        )
        yield f"Aerofoil {options}, against {RELEASE}", f"{theirs['seconds'] / ours['seconds']:.1f}x ({details})"


def memory() -> Iterator[Row]:
    r = process("cases.py", "memory")
    yield (
        f"Memory over 10,000 steps, {r['factorisations']} factorisations",
        f"{r['before']:.1f} to {r['after']:.1f} MB",
    )


def first_result() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "PYOP2_CACHE_DIR": f"{folder}/pyop2",
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{folder}/tsfc",
            "XDG_CACHE_HOME": folder,
        }
        cold, warm = (process("cases.py", "first_result", **caches)["wall"] for _ in range(2))
    yield "First step and force, cold and warm caches", f"{cold:.1f} s, {warm:.1f} s"


def piv() -> Iterator[Row]:
    process("cases.py", "piv", 9)
    short, long = (process("cases.py", "piv", frames) for frames in (250, 1000))
    details = f"{long['wall']:.1f} s, {long['megabytes']:.0f} MB, nu off by {long['error']:.2%}"
    yield "Viscosity of 1,000 frames of 128² with 3% gaps, whole process", details
    yield "The estimate's time, 1,000 frames against 250", f"{long['seconds'] / short['seconds']:.2f}x"
    pressure = process("cases.py", "piv", 1000, '"pressure"')
    details = f"{pressure['wall']:.1f} s, {pressure['megabytes']:.0f} MB, p off by {pressure['error']:.1%}"
    yield "Their pressure, whole process", details


if __name__ == "__main__":
    cases = (
        vortex,
        cube,
        millions,
        ranks,
        messages,
        operator,
        aerofoil,
        step,
        open_cylinder,
        steady,
        memory,
        first_result,
        piv,
        dfg,
        triangles,
        tetrahedra,
        iterations,
    )
    benchmarks = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(benchmarks)}; the default is all")
    names = parser.parse_args().names or list(benchmarks)
    if unknown := set(names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    RESULTS.mkdir(exist_ok=True)
    print(f"{'work':<64} measured")
    for name in names:
        for work, measured in benchmarks[name]():
            print(f"{work:<64} {measured}", flush=True)
