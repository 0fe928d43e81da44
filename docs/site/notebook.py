"""The tutorial as a Jupyter notebook."""

import re

import nbformat


def from_markdown(text: str) -> str:
    """Each Python block becomes a code cell. The pictures are left out, since the cells draw them."""
    cells = []
    for index, part in enumerate(re.split(r"^```python\n(.*?)^```\n", text, flags=re.M | re.S)):
        if index % 2:
            cells.append(nbformat.v4.new_code_cell(part.strip(), id=f"cell-{index}"))
        elif words := re.sub(r"^!\[.*\n", "", part, flags=re.M).strip():
            cells.append(nbformat.v4.new_markdown_cell(words, id=f"cell-{index}"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.writes(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})) + "\n"
