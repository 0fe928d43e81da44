"""The sources of the site: the repository's Markdown in its own folders, with navigation and the reference added."""

import re
import shutil
from pathlib import Path

from demos.gallery.catalogue import NAMES

from . import notebook, reference

ROOT = Path(__file__).parents[2]
COPIED = ("*.md", "demos/*.md", "demos/*.py", "docs/*.md", "docs/*.ipynb", "docs/gallery/*.md", "docs/**/images/*")


def derived() -> dict[Path, str]:
    """The files in the repository that follow from others, with the text that they should have."""
    tutorial = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    return {ROOT / "docs/api.md": reference.index(), ROOT / "docs/tutorial.ipynb": notebook.from_markdown(tutorial)}


def _toctree(pages: list[str], caption: str = "") -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), *pages, "```", ""])


def _navigation(readme: str) -> str:
    """The sidebar has the groups and the order of the README's table of pages."""
    rows = re.findall(r"^\| (\w[^|]*) \| (\[.*) \|$", readme.partition("\n## Documentation\n")[2], re.M)
    return "".join(_toctree(re.findall(r"\]\(([^)]*)\.md\)", links), caption) for caption, links in rows)


def _append(path: Path, text: str) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("a", encoding="utf-8") as page:
        page.write(text)


def gather(source: Path) -> None:
    """Fill an empty folder with all that Sphinx reads."""
    for path in (path for pattern in COPIED for path in ROOT.glob(pattern)):
        (copy := source / path.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    front = (source / "README.md").rename(source / "index.md")
    _append(front, _navigation(front.read_text(encoding="utf-8")))
    _append(source / "demos/README.md", _toctree([f"../docs/gallery/{name}" for name in NAMES]))
    for name in NAMES:
        script = (ROOT / f"demos/{name}.py").read_text(encoding="utf-8").split('"""', 2)[2].strip()
        _append(source / f"docs/gallery/{name}.md", f"\n```python\n{script}\n```\n")
    pages = reference.pages()
    for path, text in pages.items():
        _append(source / "docs" / path, text)
    _append(source / "docs/api.md", _toctree([path.removesuffix(".md") for path in pages]))
