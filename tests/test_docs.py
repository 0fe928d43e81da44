import ast
import re
import subprocess
import sys

import flows
import nbclient
import nbformat
import numpy as np
import pytest

from docs.site import contents

PAGES = [flows.ROOT / "README.md", *sorted((flows.ROOT / "docs").glob("*.md"))]
EXPECTED = {
    "README.md": lambda v: v["drag"] == pytest.approx(5.5795, rel=2e-3),
    "tutorial.md": lambda v: (
        (v["lowest"], v["frequency"], v["slowed"]) == pytest.approx((-0.214, 0.5, 0), abs=3e-3)
        and v["difference"] < 1e-7
        and v["drag"] == pytest.approx(v["classical_drag"], rel=0.05)
        and v["coefficient"] == pytest.approx(5.5795, rel=2e-3)
    ),
    "api.md": lambda v: v["result"].force("wall")[0] == pytest.approx(2.4),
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
@pytest.mark.filterwarnings("error")
def test_the_code_runs_and_is_right(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), variables)
    assert EXPECTED[page.name](variables)


def test_the_notebook_runs_and_draws(tmp_path):
    notebook = nbformat.read(flows.ROOT / "docs/tutorial.ipynb", as_version=4)
    environment = {name: value for name, value in flows.CHILD_ENV.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=flows.PATIENCE, resources={"metadata": {"path": tmp_path}})
    client.execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert "return flow is -0.214" in text and "drag coefficient is 5.5" in text
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []


def test_the_derived_files_are_up_to_date():
    for path, text in contents.derived().items():
        assert path.read_text() == text, f"{path.name} is out of date: run `python -m docs.site --update`"


def test_the_common_errors_are_quoted_from_the_source():
    trees = [ast.parse(path.read_text()) for path in (flows.ROOT / "pmpg_ufl").rglob("*.py")]
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quotes = re.findall(r"^> (.*)", (flows.ROOT / "docs/errors.md").read_text(), re.M)
    assert len(quotes) > 15 and [quote for quote in quotes if quote.strip("… ") not in texts] == []


def test_the_site_builds_without_warnings_and_needs_no_network(tmp_path):
    command = [sys.executable, "-m", "docs.site", tmp_path]
    done = subprocess.run(command, env=flows.CHILD_ENV, capture_output=True, text=True, timeout=flows.PATIENCE)
    assert done.returncode == 0 and not done.stderr, done.stderr[-3000:]
    pages = {path.relative_to(tmp_path).as_posix(): path.read_text() for path in tmp_path.rglob("*.html")}
    for name, page in pages.items():
        assert not re.search(r"<(script|link|img)[^>]*(src|href)=.(https?:)?//", page), name
    assert 'class="formula"' in pages["docs/principle.html"]
    assert "polygon_mesh" in pages["docs/gallery/cylinder.html"]
    assert 'href="reference/solvers.html#TimeStepper"' in pages["docs/api.html"]
    assert "windkessel" in (tmp_path / "searchindex.js").read_text()
