import runpy
import sys

import flows
import numpy as np
import pytest

FULL = pytest.mark.parametrize("flags", [[], pytest.param(["--full"], marks=pytest.mark.slow)], ids=["quick", "full"])


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Runs a demo as a script, and returns its variables."""

    def run(name, flags=()):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(flows.ROOT / "demos")
        monkeypatch.setattr(sys, "argv", [name, *flags])
        variables = runpy.run_path(str(flows.ROOT / f"demos/{name}.py"), run_name="__main__")
        assert (tmp_path / f"results/{name}.png").stat().st_size > 10_000
        return variables

    return run


@FULL
def test_cylinder(demo, flags):
    forces = demo("cylinder", flags)["forces"]
    assert (forces.max_drag, forces.strouhal) == pytest.approx((3.22739, 0.30184), rel=0.005)
    assert forces.max_lift == pytest.approx(0.98658, rel=0.01)


def test_poiseuille(demo):
    table = demo("poiseuille")["table"]
    assert max(table.column("L2 error") + table.column("Taylor-Hood")) < 1e-11


def test_kovasznay(demo):
    errors = demo("kovasznay")["errors"]
    orders = {name: np.log2(values[-2] / values[-1]) for name, values in errors.items()}
    assert min(orders["gauss"], orders["Taylor-Hood"]) > 2.9
    assert max(orders["diagonal"], orders["cross"], orders["gauss+centre"]) < 2.8
    assert np.isnan(errors["gauss3-centre"]).all()


@pytest.mark.slow
def test_rotating_frame(demo):
    table = demo("rotating_frame")["table"]
    assert table["point rows", "change at rate 1000"] < 1e-7 and table["Taylor-Hood", "change at rate 1000"] > 0.05


def test_leakage(demo):
    for name, computed, paper in demo("leakage")["table"].rows:
        if not isinstance(paper, str):
            assert computed == pytest.approx(paper, rel=1e-2 if "random" in name else 5e-4, abs=1e-13), name


def test_cavity(demo):
    variables = demo("cavity")
    table, coarse = variables["table"], variables["coarse"]
    for reynolds, limits in ((100, (0.01, 0.02)), (400, (0.01, 0.02)), (1000, (0.005, 0.005))):
        assert table[reynolds, "u off by"] < limits[0] and table[reynolds, "v off by"] < limits[1]
    assert coarse[32, "off by"] < 0.01 and coarse[32, "oscillation"] < 1e-3 < coarse[12, "Taylor-Hood oscillation"]


@FULL
@pytest.mark.slow
def test_step(demo, flags):
    variables = demo("step", flags)
    table = variables["table"]
    assert table.column("reattachment / step") == pytest.approx(table.column("Erturk"), rel=0.02)
    assert [table[reynolds, "reattachment / step"] for reynolds in (50, 100)] == pytest.approx([2.922, 4.982], rel=0.02)
    assert variables["friction_gap"] < 0.01


@FULL
def test_gartling(demo, flags):
    for _, *figures in demo("gartling", flags)["table"].rows:
        assert figures == pytest.approx([6.10, 4.85, 10.48], rel=0.01)


@FULL
@pytest.mark.slow
def test_open_cylinder(demo, flags):
    assert demo("open_cylinder", flags)["table"].column("PMPG")[:4] == pytest.approx(
        [2.13, 1.57, 1.36, 0.168], rel=0.02
    )


@FULL
@pytest.mark.slow
def test_heated_cavity(demo, flags):
    for _, *computed, published in demo("heated_cavity", flags)["table"].rows:
        assert computed == pytest.approx([published] * 2, rel=0.002)


@pytest.mark.slow
def test_rayleigh_benard(demo):
    variables = demo("rayleigh_benard")
    assert variables["onset"] == pytest.approx(1707.76, rel=1e-3)
    assert variables["table"].column("Nusselt number") == pytest.approx(
        variables["table"].column("published"), rel=5e-3
    )


@pytest.mark.slow
def test_vortex_breakdown(demo):
    table = demo("vortex_breakdown")["table"]
    assert table.column("computed") == pytest.approx(table.column("Nek5000"), abs=0.02)


@pytest.mark.slow
def test_cylinder_onset(demo):
    onset = demo("cylinder_onset")["onset"]
    assert 1 / onset.value == pytest.approx(46.7785, abs=0.2) and onset.frequency == pytest.approx(0.7333, rel=0.003)


@pytest.mark.slow
def test_error_measures(demo):
    variables = demo("error_measures")
    ranks, cycle = variables["ranks"], variables["cycle"]
    assert variables["gap_order"] == pytest.approx(2, abs=0.3)
    assert ranks["quadratic term", "computed"] > 0.9 and ranks["error_indicator", "computed"] > 0.9
    assert ranks["density", "computed"] < 0.8
    assert cycle["adapted", "cells"] < 0.9 * cycle["uniform", "cells"]
    assert cycle["adapted", "functional"] == pytest.approx(cycle["uniform", "functional"], rel=0.1)


@pytest.mark.slow
@FULL
def test_adaptation(demo, flags):
    for _, uniform, _, ours in demo("adaptation", flags)["table"].rows:
        assert 3 * ours <= int(str(uniform).removeprefix("over "))


@FULL
@pytest.mark.slow
def test_viscosity(demo, flags):
    table = demo("viscosity", flags)["table"]
    assert (table[0, "paper"], table[0, "ours"]) == pytest.approx((1, 1), abs=0.005)
    assert table[1, "ours"] == pytest.approx(1, abs=0.02) and table[2, "ours"] == pytest.approx(1, abs=0.05)
    assert table[2, "paper"] < 0.95


@pytest.mark.slow
def test_ethier_steinman(demo):
    assert demo("ethier_steinman")["order"] > 2.8


@pytest.mark.slow
def test_cube(demo):
    assert max(demo("cube")["table"].column("u off by")) < 0.02


@pytest.mark.slow
def test_cylinder_3d(demo):
    drag, lift, drop = demo("cylinder_3d")["table"].column("computed")
    assert drag == pytest.approx(6.18533, rel=0.005) and 0.008 < lift < 0.010 and 0.165 < drop < 0.175


@pytest.mark.slow
def test_pipe(demo):
    assert demo("pipe")["table"].column("computed") == pytest.approx([11.2, 2.8 * np.pi], rel=0.005)


@pytest.mark.slow
def test_fluids(demo):
    for name, _, off, _ in demo("fluids")["table"].rows:
        assert off < (0.01 if name == "Bingham" else 0.001)


@pytest.mark.slow
def test_high_reynolds(demo):
    variables = demo("high_reynolds")
    assert variables["off"] < 0.03 and max(variables["table"].column("largest gain in a step")) <= 0


@pytest.mark.slow
def test_taylor_green(demo):
    off, *peak = demo("taylor_green", ["--full"])["table"].column("computed")
    assert off < 0.03 and peak == pytest.approx([0.0128575, 8.97], rel=0.15)


@pytest.mark.slow
@FULL
def test_oscillating_cylinder(demo, flags):
    assert demo("oscillating_cylinder", flags)["table"].column("computed") == pytest.approx([2.09, 1.45], rel=0.03)


@pytest.mark.slow
@FULL
def test_vortex_induced_vibration(demo, flags, tmp_path):
    table = demo("vortex_induced_vibration", flags)["table"]
    assert (
        table[2, "amplitude / D"] < 0.1 and table[10, "amplitude / D"] < 0.25 and 0.5 < table[4, "amplitude / D"] < 0.62
    )
    assert (tmp_path / "results/vortex_induced_vibration.gif").stat().st_size > 50_000


@pytest.mark.slow
def test_flag(demo):
    drag, *rest = demo("flag")["table"].column("computed")
    assert drag == pytest.approx(14.295, rel=0.01) and rest == pytest.approx([0.7638, 0.0227, 0.8209], rel=0.03)


@pytest.mark.slow
def test_bifurcation(demo):
    table = demo("bifurcation")["table"]
    assert table.column("computed") == pytest.approx(table.column("circuit alone"), rel=0.01)


def test_inflow(demo):
    assert demo("inflow")["errors"]["recovered"] < 0.02
