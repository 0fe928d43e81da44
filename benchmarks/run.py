"""Measures pmpg_ufl and its peers in one run, on one core each, and prints the ratios. Keep the machine idle."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from measure import process

Row = tuple[str, str, str]
RESULTS = Path("results")
# For each solver: its script, and settings from coarse to fine. `BEST` is the fastest one that is within 0.5%.
DFG = {
    "pmpg_ufl, tuned CFL": ("dfg3_pmpg.py", [(4, 0.12), (5, 0.105), (6, 0.075)]),
    "pmpg_ufl, default CFL": ("dfg3_pmpg.py", [(4, 0), (5, 0), (6, 0)]),
    "NGSolve": ("dfg3_ngsolve.py", [(5, 0.17, 13000), (5, 0.14, 13000), (5, 0.12, 14000)]),
    "Firedrake Taylor-Hood": ("dfg3_firedrake.py", [(5, 1600), (5, 4800)]),
}
BEST = 1


def worst(result: dict[str, Any]) -> float:
    return max(value for key, value in result.items() if key.endswith("_error"))


def dfg() -> Iterator[Row]:
    runs = {}
    for name, (script, settings) in DFG.items():
        if name == "NGSolve" and find_spec("ngsolve") is None:
            yield "DFG 2D-3 against NGSolve", "skipped: ./run pip install ngsolve", ""
            continue
        runs[name] = []
        for setting in settings:
            if script != "dfg3_ngsolve.py":
                # A few steps fill the caches of compiled forms.
                process(script, *setting[:1], 8 if "Taylor" in name else 0, DFG_END="0.02")
            runs[name].append(result := process(script, *setting))
            yield f"DFG 2D-3, {name} {setting}", f"{result['wall']:.1f} s, worst error {worst(result):.2%}", ""
    (RESULTS / "dfg3.json").write_text(json.dumps(runs, indent=1))
    for peer, target in (("NGSolve", 3), ("Firedrake Taylor-Hood", 10)):
        for ours in list(DFG)[:2] if peer in runs else []:
            ratio = runs[peer][BEST]["wall"] / runs[ours][BEST]["wall"]
            yield f"DFG 2D-3, {ours} against {peer}", f"{ratio:.1f}x", f"{target}x"
    plot(runs)


def plot(runs: dict[str, list[dict[str, Any]]]) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, results in runs.items():
        ax.loglog([result["wall"] for result in results], [100 * worst(result) for result in results], "o-", label=name)
    ax.axhline(0.5, color="k", linestyle=":")
    ax.set(
        xlabel="whole process on one core (s)", ylabel="worst error of drag, lift, pressure drop (%)", title="DFG 2D-3"
    )
    ax.legend()
    figure.savefig(RESULTS / "dfg3.png", dpi=110)


def step() -> Iterator[Row]:
    for size in (0.0205, 0.008):
        r = process("cases.py", "step", size)
        title, ours, rate = f"One step, {r['cells']} cells", r["ours"], 2 * r["factor_bytes"] / r["sweeps"]
        for peer, key, target in (("Taylor-Hood", "taylor_hood", "4x"), ("SuperLU", "superlu", "10x")):
            yield (
                f"{title}, against {peer}",
                f"{r[key] / ours:.1f}x ({1e3 * ours:.1f} ms, {1e3 * r[key]:.1f} ms)",
                target,
            )
        speeds = f"{rate / 1e9:.1f} of {r['bandwidth'] / 1e9:.1f} GB/s, factor of {r['factor_bytes'] / 1e6:.0f} MB"
        yield f"{title}, triangular solve", f"{r['sweeps'] / ours:.0%} of the step, {speeds}", ""


def open_cylinder() -> Iterator[Row]:
    r = process("cases.py", "open_cylinder")
    title = f"Open cylinder, {r['cells']} cells, unit of time"
    for way, target in (("paper", ""), ("default", ""), ("substep", "30x")):
        details = f"{r[way]:.2f} s, dt = {r[f'{way}_dt']:.3g}, drag {r[f'{way}_drag']:.4f}"
        yield f"{title}, {way}", f"{r['paper'] / r[way]:.1f}x ({details})", target
    yield f"{title}, peak memory with substeps", f"{r['megabytes']:.0f} MB", "1500 MB"


def steady() -> Iterator[Row]:
    r = process("cases.py", "steady", 16, 20)
    details = ", ".join(f"{r[way]:.2f} s to {r[f'{way}_error']:.4f}" for way in ("ours", "taylor_hood"))
    yield "Steady cavity, Re = 1000, against Taylor-Hood", f"{r['taylor_hood'] / r['ours']:.2f}x ({details})", "1x"


def fieldsplit() -> Iterator[Row]:
    process("cases.py", "fieldsplit", 4)
    runs = {n: process("cases.py", "fieldsplit", n) for n in (32, 64, 128, 256)}
    yield "fieldsplit, 32² to 256², iterations", ", ".join(str(r["iterations"]) for r in runs.values()), "50"
    for title, key, unit in (("time", "seconds", "µs"), ("memory", "megabytes", "bytes")):
        costs = [1e6 * r[key] / r["unknowns"] for r in runs.values()]
        listing = ", ".join(f"{cost:.4g}" for cost in costs)
        yield (
            f"fieldsplit, growth of {title} for each unknown",
            f"{max(costs) / costs[0]:.2f}x ({listing} {unit})",
            "2x",
        )
    two = process("cases.py", "fieldsplit", 128, ranks=2)
    yield "fieldsplit, 128², two ranks against one", f"{runs[128]['seconds'] / two['seconds']:.2f}x", "1.5x"


def cube() -> Iterator[Row]:
    counts = []
    for n in (14, 31):
        ours = process("cases.py", "cube", n, '"ours"')
        title = f"Cube, {ours['unknowns']} unknowns"
        counts.append(ours["iterations"])
        yield (
            f"{title}, one step",
            "{seconds:.2f} s, {iterations} iterations, {megabytes:.0f} MB".format(**ours),
            "8000 MB",
        )
        peers = {
            way: process("cases.py", "cube", n, f'"{way}"') for way in ("icc", "sor", "gamg")[: 3 if n < 20 else 1]
        }
        for way, peer in peers.items():
            details = "{seconds:.2f} s, {iterations} iterations, {megabytes:.0f} MB".format(**peer)
            yield (
                f"{title}, against Taylor-Hood with {way}",
                f"{peer['seconds'] / ours['seconds']:.2f}x ({details})",
                "2x",
            )
    yield "Cube, growth of the iterations", f"{counts[1] / counts[0]:.2f}x", "1.5x"


def memory() -> Iterator[Row]:
    r = process("cases.py", "memory")
    yield (
        f"Memory over 10,000 steps, {r['factorisations']} factorisations",
        f"{r['before']:.1f} to {r['after']:.1f} MB",
        "flat",
    )


def first_result() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "PYOP2_CACHE_DIR": f"{folder}/pyop2",
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{folder}/tsfc",
            "XDG_CACHE_HOME": folder,
        }
        cold, warm = (process("cases.py", "first_result", **caches)["wall"] for _ in range(2))
    yield "First step and force, cold and warm caches", f"{cold:.1f} s, {warm:.1f} s", ""


def piv() -> Iterator[Row]:
    process("cases.py", "piv", 2)
    short, long = (process("cases.py", "piv", frames) for frames in (250, 1000))
    details = f"{long['wall']:.1f} s, {long['megabytes']:.0f} MB, nu off by {long['error']:.2%}"
    yield "Viscosity of 1,000 frames of 128², whole process", details, "60 s, 2000 MB"
    yield "The estimate's time, 1,000 frames against 250", f"{long['seconds'] / short['seconds']:.2f}x", "4x"


if __name__ == "__main__":
    benchmarks = {
        case.__name__: case for case in (step, open_cylinder, steady, fieldsplit, cube, memory, first_result, piv, dfg)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(benchmarks)}; the default is all")
    names = parser.parse_args().names or list(benchmarks)
    if unknown := set(names) - set(benchmarks):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    RESULTS.mkdir(exist_ok=True)
    print(f"{'work':<64} {'measured':<62} target")
    for name in names:
        for work, measured, target in benchmarks[name]():
            print(f"{work:<64} {measured:<62} {target}".rstrip(), flush=True)
