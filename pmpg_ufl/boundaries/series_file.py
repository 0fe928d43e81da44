"""Reading a table of times and values, however it was saved."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from ..support.errors import InputError, Refusal
from ..support.io.text import NUMBER, decode, is_blank, split, to_number

_GROUPED = re.compile(r"[-+]?\d{1,3}(?:([., '])\d{3})(?:\1\d{3})*(?!\1)[.,]\d+")
_MISSING = re.compile(r"nan|n/?a|null|#.*", re.I)
_TIME = re.compile(r"\W*(t|time)\b", re.I)


def read_columns(path: Path, column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the values of one column or of a list of them."""
    try:
        return _columns(unicodedata.normalize("NFKC", decode(path.read_bytes())).split("\n"), column)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    except Refusal as error:
        raise InputError(f"Cannot read '{path}': {error}") from None


def _cells(line: str, separator: str) -> list[str]:
    """Without the marks between thousands, where a decimal mark of the other kind shows what they are."""
    cells = split(line, separator)
    return [cell.replace(found[1], "") if (found := _GROUPED.fullmatch(cell)) else cell for cell in cells]


def _first_row(lines: list[str]) -> tuple[int, str]:
    """The first line of numbers, and its separator. A comma is a decimal one unless nothing else parts the cells."""
    for number, line in enumerate(lines):
        for separator in "\t;|, " if not line.lstrip(' "').startswith(("#", "%")) else "":
            cells = [cell for cell in _cells(line, separator) if cell]
            numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells]
            if sum(numbers) >= 2 and (all(numbers) or separator != " "):
                return number, separator
    raise Refusal("no row has a time and a value.")


def _columns(lines: list[str], column: Any) -> tuple[np.ndarray, np.ndarray]:
    start, separator = _first_row(lines)
    above = [line for line in lines[:start] if not is_blank(line)]
    rows = {
        number: _cells(line, separator)
        for number, line in enumerate(lines[start:], start + 1)
        if not is_blank(line) and not line.lstrip(' "').startswith(("#", "%")) and line not in above[-1:]
    }
    first = rows[start + 1]
    headings = split(above[-1].lstrip("#% "), separator) if above else []
    is_row = any(map(NUMBER.fullmatch, headings)) or all(map(_MISSING.fullmatch, headings))
    is_remark = not above or above[-1].startswith(("# ", "%")) or (separator == " " and len(headings) > len(first))
    if is_row and not is_remark:
        raise Refusal(f"line {lines.index(above[-1]) + 1} has a gap or a word where a number should be.")
    names = dict(enumerate(headings)) if len(headings) >= sum(map(bool, first)) else {}
    numeric = [index for index, cell in enumerate(first) if NUMBER.fullmatch(cell)]
    # A column without a heading, among some with one, is an index that pandas or a spreadsheet has added.
    numeric = [index for index in numeric if names.get(index)] or numeric
    time = next((index for index in numeric if _TIME.match(names.get(index, ""))), numeric[0])
    others = [index for index in numeric if index != time]
    listing = ", ".join(repr(names.get(index) or index) for index in others)

    def chosen(name: Any) -> int:
        matches = [index for index in others if name in (index, names.get(index))]
        if len(matches) != 1:
            raise Refusal(f"it has no single column {name!r} of values. Its columns of values are: {listing}.")
        return matches[0]

    if not others:
        raise Refusal(f"line {start + 1} has a gap where a value should be.")
    if column is None and len(others) > 1:
        raise Refusal(f"it has {len(others)} columns of values ({listing}). Choose one with column=.")
    is_vector = isinstance(column, (list, tuple))
    wanted = [time, *(others if column is None else map(chosen, column if is_vector else [column]))]
    for number, cells in rows.items():
        if any(cells[max(len(first), len(names)) :]):
            raise Refusal(f"line {number} has more values than the first row.")
        if bad := [cell for index in wanted if not NUMBER.fullmatch(cell := "".join(cells[index : index + 1]))]:
            raise Refusal(f"line {number} has {repr(bad[0][:40]) if bad[0] else 'a gap'} where a number should be.")
    for index in wanted:
        marks = {mark: number for number, cells in rows.items() for mark in ".," if mark in cells[index]}
        if len(marks) > 1:
            raise Refusal(f"line {marks['.']} has a decimal point, and line {marks[',']} a comma. Use one of them.")
    table = np.array([[to_number(cells[index]) for index in wanted] for cells in rows.values()])
    return table[:, 0], table[:, 1:] if is_vector else table[:, 1]
