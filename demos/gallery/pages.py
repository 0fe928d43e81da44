"""The Markdown of the gallery. The words come from each demo's docstring, and the figures from its last run."""

import re
from collections.abc import Sequence
from pathlib import Path

from .catalogue import DEMOS, SECTIONS, describe
from .quantities import Quantity

PAGES = DEMOS.parent / "docs/gallery"
IMAGES = PAGES / "images"
NOTE = "<!-- Written by `python -m demos.gallery`. Edit the demo or its check instead. -->"
INTRODUCTION = """\
# Gallery

Each demo is one script that you can copy and change. It prints its results and writes its picture into `results/`. The
demos are listed from the first to the hardest. The page of each one sets its results beside the published ones, and
adds any published points to its picture.

```sh
./run python demos/cylinder.py          # run a demo
./run python -m demos.gallery cylinder  # run it, check it, and write its page again
```

Without a name, the second command makes all the pages and pictures again. The times are those of the whole script on
one core of the [benchmark machine](../docs/performance.md). A first run takes longer, because Firedrake compiles the
forms: up to a minute more in two dimensions, and a few minutes in three.
"""


def _cell(value: float | str | None, digits: int) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return re.sub(r"e-0", "e-", f"{value:.{digits}g}")


def table(quantities: Sequence[Quantity]) -> str:
    """A Markdown table, without the columns that are empty."""
    rows = [
        [row.name, _cell(row.ours, row.digits), _cell(row.taylor_hood, row.digits), _cell(row.reference, 5), row.source]
        for row in quantities
    ]
    columns = zip(["Quantity", "pmpg_ufl", "Taylor–Hood", "Reference", "Source"], ["---"] * 5, *rows, strict=True)
    lines = zip(*(column for column in columns if any(column[2:])), strict=True)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _head(name: str) -> str:
    title, question, text = describe(name)
    return f"{NOTE}\n\n# {title}\n\n**{question}**\n\n{text}\n\n"


def _path(name: str) -> Path:
    return PAGES / f"{name}.md"


def write(name: str, pictures: Sequence[str], quantities: Sequence[Quantity], seconds: float) -> None:
    """Write the page of a demo that has just run."""
    duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} min"
    images = "\n\n".join(f"![{describe(name).title}](images/{file})" for file in pictures)
    script = f"[`demos/{name}.py`](../../demos/{name}.py)"
    body = f"{images}\n\n## Results\n\n{table(quantities)}\n\n## The script\n\n{script} runs for {duration}.\n"
    _path(name).write_text(_head(name) + body, encoding="utf-8")


def _index() -> str:
    lines = [NOTE, "", INTRODUCTION]
    for section, names in SECTIONS.values():
        lines += [f"## {section}", "", "| Picture | Demo | Question | Time |", "|---|---|---|---|"]
        for name in (name for name in names.split() if _path(name).exists()):
            (title, question, _), page = describe(name), f"../docs/gallery/{name}.md"
            (duration,) = re.findall(r"runs for (.*)\.\n\Z", _path(name).read_text(encoding="utf-8"))
            picture = f"[![{title}](../docs/gallery/images/{name}_thumbnail.png)]({page})"
            lines.append(f"| {picture} | [{title}]({page}) | {question} | {duration} |")
        lines.append("")
    return "\n".join(lines)


def current() -> dict[Path, str]:
    """What each page and the index should hold, given the demos' present docstrings and their last results."""
    texts = {path: path.read_text(encoding="utf-8") for path in PAGES.glob("*.md")}
    pages = {path: _head(path.stem) + text[text.index("![") :] for path, text in texts.items()}
    return pages | {DEMOS / "README.md": _index()}
