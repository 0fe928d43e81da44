"""Splitting a text file into its header lines and a table of numbers, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .record import Unreadable

_BLANKS = ["", "nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "na", "n/a", "#n/a", "null", "none", "-"]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:200].count(0) > 0.4 * len(content[:200]):
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise Unreadable("it is truncated, or is not text: its UTF-16 ends within a character.") from None
        # Numbers read the same in every code page.
        text = content.decode("cp1252", "replace")
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise Unreadable("it is damaged, or in a binary format that is not known. Export it as text.")
    if not text.isascii():
        text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None})
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and padding."""
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def _separator(line: str) -> str | None:
    """What parts the cells of a row of data; None if this line is no such row."""
    for separator in "\t;|, " if not line.lstrip(' "').startswith(("#", "%")) else "":
        cells = split(line, separator)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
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
            raise Unreadable("it is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
        for start, line in enumerate(lines[:1000]):
            if separator := _separator(line):
                return cls(lines, start, separator, faults)
        raise Unreadable("it is empty, truncated or no vector file: no row has numbers for x, y, u and v.")

    @property
    def header(self) -> list[str]:
        return [line for line in self.lines[: self.start] if not is_blank(line)]

    def numbers(self, ignored: str = "[#%]") -> np.ndarray:
        """The rows, but for blank ones and those that start with the pattern `ignored`."""
        skip = re.compile(rf'[ \t,;|"]*$|\s*"?(?:{ignored})', re.I).match
        rows = [line for line in self.lines[self.start :] if not skip(line)]
        widths = [len(split(row, self.separator)) for row in (rows[0], rows[-1])]
        if widths[1] < widths[0] and not is_blank(self.lines[-1]):
            raise Unreadable(f"it is truncated: its last row has {widths[1]} of {widths[0]} values.")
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
                raise Unreadable(f"{cut}line {number} has {len(cells)} values, and the first row has {width}.")
            for column, cell in enumerate(cells):
                if not _NUMBER.fullmatch(cell) and cell.lower() not in _BLANKS:
                    self.faults.setdefault(column, f"{cut}line {number} has {cell[:40]!r} where a number should be.")
            table.append([to_number(cell) for cell in cells[:width]])
        return np.array(table)


def to_number(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(cell) else np.nan
