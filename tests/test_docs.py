import inspect
import re

import flows
import numpy as np
import pytest

import pmpg_ufl as pm

PAGES = [flows.ROOT / "README.md", *sorted((flows.ROOT / "docs").glob("*.md"))]
EXPECTED = {
    "README.md": lambda v: v["drag"] == pytest.approx(5.5795, rel=2e-3),
    "tutorial.md": lambda v: (v["lowest"], v["frequency"], v["slowed"]) == pytest.approx((-0.214, 0.5, 0), abs=3e-3),
    "meshes.md": lambda v: v["torque"] == pytest.approx(-0.4 * np.pi / 3, rel=1e-4),
    "long-runs.md": lambda v: v["history"].t == pytest.approx(0.02 * np.arange(1, 101)),
    "fluids.md": lambda v: v["top_speed"] == pytest.approx(np.arcsinh(5) - 0.2 * (26**0.5 - 1), rel=1e-4),
    "motion.md": lambda v: (
        v["wall_speed"] == pytest.approx(0.2 * np.cos(1), rel=0.01) and -0.1 < v["history"]["y"].min() < 0
    ),
    "editing.md": lambda v: [*v["drags"], v["flux"]] == pytest.approx([0.5, 1.5, 2, 0.5]),
    "scalars.md": lambda v: v["nusselt"] == pytest.approx(2.243, rel=2e-3),
    "axisymmetry.md": lambda v: v["drag"] == pytest.approx(1.6 * np.pi),
    "stability.md": lambda v: not v["spectrum"].stable and v["onset"].value == pytest.approx(1707.76, rel=3e-3),
    "inlets.md": lambda v: v["peak"] == pytest.approx(2),
    "gradients.md": lambda v: v["slope"] == pytest.approx(-1 / 3),
    "piv.md": lambda v: abs(v["result"].nu - 0.025) < 3 * v["result"].std < 5e-4,
    "adaptation.md": lambda v: abs(v["drag"] - 5.57953523384) < v["bar"] < 1e-3,
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_runs_and_is_right(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), variables)
    assert EXPECTED[page.name](variables)


def test_the_reference_has_every_name_and_argument():
    text = (flows.ROOT / "docs/api.md").read_text()
    for name in pm.__all__:
        entry = re.search(rf"`{name}(\([^`]*)?`", text)
        assert entry, name
        if entry[1]:
            assert set(re.findall(r"(\w+)=", entry[1])) <= set(inspect.signature(getattr(pm, name)).parameters), name


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
