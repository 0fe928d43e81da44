import re
import sys

import pytest

from demos.gallery import catalogue, pages, pictures
from demos.gallery.quantities import Quantity, near

QUICK = {"cylinder", "poiseuille", "kovasznay", "leakage", "cavity", "gartling", "inflow"}
RUNS = [pytest.param(name, False, id=name, marks=[] if name in QUICK else pytest.mark.slow) for name in catalogue.NAMES]
RUNS += [
    pytest.param(name, True, id=f"{name} --full", marks=pytest.mark.slow)
    for name in catalogue.NAMES
    if "--full" in catalogue.describe(name).text
]


@pytest.mark.parametrize(("name", "full"), RUNS)
def test_a_demo_gives_the_published_figures(name, full, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--full"] if full else [name])
    demo = catalogue.run(name)
    quantities = catalogue.check(name, demo)
    print(pages.table(quantities))
    assert quantities and [quantity for quantity in quantities if not quantity.holds] == []
    files = pictures.save(name, demo, tmp_path / "images")
    assert files == re.findall(r"\(images/(.*?)\)", (pages.PAGES / f"{name}.md").read_text())
    for path in [tmp_path / f"results/{name}.png", *(tmp_path / "images" / file for file in files)]:
        assert path.stat().st_size > (50_000 if path.suffix == ".gif" else 10_000)


def test_every_demo_has_a_page_that_is_up_to_date():
    assert {path.stem for path in catalogue.DEMOS.glob("*.py")} == set(catalogue.NAMES)
    assert {path.stem for path in pages.PAGES.glob("*.md")} == set(catalogue.NAMES)
    for path, text in pages.current().items():
        assert path.read_text() == text, f"{path.name} is out of date: run `python -m demos.gallery --words`"


@pytest.mark.parametrize("name", catalogue.NAMES)
def test_a_demo_asks_a_question_and_stands_alone(name):
    _, question, text = catalogue.describe(name)
    source = (catalogue.DEMOS / f"{name}.py").read_text()
    assert question.endswith("?") and "gallery" not in source
    assert ("--full" in text) == ('add_argument("--full"' in source)


def test_a_result_outside_its_tolerance_does_not_hold():
    assert near("drag", 1.009, 1, "", 0.01).holds and not near("drag", 1.011, 1, "", 0.01).holds
    assert not near("drag", float("nan"), 1, "", 0.01).holds
    assert not near("drag", 1, 1, "", 0.01, taylor_hood=2, both=True).holds


def test_a_table_leaves_out_its_empty_columns():
    table = pages.table([Quantity("Error", 1.234e-5, 0, "Exact")])
    assert table.splitlines()[::2] == [
        "| Quantity | pmpg_ufl | Reference | Source |",
        "| Error | 1.23e-5 | 0 | Exact |",
    ]
