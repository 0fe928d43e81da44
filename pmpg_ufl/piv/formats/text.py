"""Splitting a text file into its header lines and a table of numbers, however it was saved."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...support.errors import Refusal
from ...support.io.text import NUMBER, is_blank, split, to_number

_BLANKS = ["", "nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "na", "n/a", "#n/a", "null", "none", "-"]


def _separator(line: str) -> str | None:
    """What parts the cells of a row of data; None if this line is no such row."""
    for separator in "\t;|, " if not line.lstrip(' "').startswith(("#", "%")) else "":
        cells = split(line, separator)
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        words = len(cells) - numbers - sum(cell.lower() in _BLANKS for cell in cells)
        # A row may carry a label or two beside its numbers.
        if len(cells) - words >= 4 and numbers >= 2 and words <= (1 if separator == " " else 3):
            return separator
    return None


@dataclass
class Text:
    """`lines[:start]` is the header, and the rest are rows."""

    lines: list[str]
    start: int
    separator: str
    #: For each column that holds something other than numbers, the first such place.
    faults: dict[int, str]

    @classmethod
    def of(cls, text: str, faults: dict[int, str]) -> "Text":
        lines = text.split("\n")
        if lines[0].startswith("version https://git-lfs"):
            raise Refusal("it is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
        for start, line in enumerate(lines[:1000]):
            if separator := _separator(line):
                return cls(lines, start, separator, faults)
        raise Refusal("it is empty, truncated or no vector file: no row has numbers for x, y, u and v.")

    @property
    def header(self) -> list[str]:
        return [line for line in self.lines[: self.start] if not is_blank(line)]

    def numbers(self, ignored: str = "[#%]") -> np.ndarray:
        """The rows, but for blank ones and those that start with the pattern `ignored`."""
        skip = re.compile(rf'[ \t,;|"]*$|\s*"?(?:{ignored})', re.I).match
        rows = [line for line in self.lines[self.start :] if not skip(line)]
        widths = [len(split(row, self.separator)) for row in (rows[0], rows[-1])]
        if widths[1] < widths[0] and not is_blank(self.lines[-1]):
            raise Refusal(f"it is truncated: its last row has {widths[1]} of {widths[0]} values.")
        body = "\n".join(rows)
        try:
            table = pd.read_csv(
                io.StringIO(body),
                sep=r"\s+" if self.separator == " " else self.separator,
                decimal="," if self.separator != "," and "," in body else ".",
                header=None,
                dtype=float,
                skipinitialspace=True,
                index_col=False,
            ).to_numpy()
            # The fast parser pads a short row with NaN.
            if all(len(split(rows[n], self.separator)) == widths[0] for n in np.flatnonzero(np.isnan(table[:, -1]))):
                return table
        except (ValueError, pd.errors.ParserWarning):
            pass
        return self._row_by_row(skip)

    def _row_by_row(self, skip: Callable[[str], object]) -> np.ndarray:
        """Reads what the fast parser cannot, and names the line that nothing can."""
        table: list[list[float]] = []
        heading = self.header[-1:]
        for number, line in enumerate(self.lines[self.start :], self.start + 1):
            if skip(line) or line in heading:
                continue
            cells = split(line, self.separator)
            width = len(table[0]) if table else len(cells)
            cut = "it is truncated or damaged: " if not any(self.lines[number:]) else ""
            if len(cells) < width or any(cells[width:]):
                raise Refusal(f"{cut}line {number} has {len(cells)} values, and the first row has {width}.")
            for column, cell in enumerate(cells):
                if not NUMBER.fullmatch(cell) and cell.lower() not in _BLANKS:
                    self.faults.setdefault(column, f"{cut}line {number} has {cell[:40]!r} where a number should be.")
            table.append([to_number(cell) for cell in cells[:width]])
        return np.array(table)
