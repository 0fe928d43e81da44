"""Text exports: OpenPIV, Insight, DaVis, Tecplot, PIVlab, Dantec, COMSOL and plain tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...support.errors import Refusal
from ...support.io.text import decode, split, to_number
from .columns import Column, Names, choose, named, unnamed
from .flags import ROLES, rejected
from .record import Record, check_size, from_points
from .text import Text
from .units import is_unit

_TECPLOT_LINE = "[#%]|zone|title|variables|text|[a-z]*auxdata|[a-z]+ *="


@dataclass
class _Table:
    numbers: np.ndarray
    names: list[str] | None
    format: str = "table"
    zeros: str = "invalid"
    #: Units that the header states apart from the names.
    units: dict[str, str] = field(default_factory=dict)
    t: np.ndarray | None = None
    #: The frame of each row, where the file is made of zones.
    frames: np.ndarray | None = None
    #: The numbers of points along the two axes, where the header gives them.
    counts: Sequence[int] = ()


def read_text(content: bytes, columns: Names) -> Record:
    text = decode(content)
    head = text[:20_000]
    faults: dict[int, str] = {}
    if re.search(r"\bvariables\s*=.*?\bzone\b|^\s*variables\s*=", head, re.I | re.S | re.M):
        table = _tecplot(text, faults)
    else:
        parsed = Text.of(text, faults)
        header = "\n".join(parsed.header)
        dialects = {
            r">>\*HEADER\*<<": _dantec,
            "#DaVis": _davis,
            "PIVlab": _pivlab,
            r"%\s*Version:\W*COMSOL|%\s*Expressions:": _comsol,
        }
        table = next((read for mark, read in dialects.items() if re.search(mark, header, re.I)), _plain)(parsed, header)
    return _record(table, columns, faults)


def _record(table: _Table, given: Names, faults: dict[int, str]) -> Record:
    numbers = table.numbers
    names = list((given if isinstance(given, list) else None) or table.names or [])
    while numbers.shape[1] > max(len(names), 4) and np.isnan(numbers[:, -1]).all():
        numbers = numbers[:, :-1]
    if not names:
        if faults:
            raise Refusal(faults[min(faults)])
        numbers = numbers[:, ~np.isnan(numbers).all(axis=0) | (numbers.shape[1] == 4)]
        names = unnamed(numbers)
    if len(names) != numbers.shape[1]:
        raise Refusal(f"it has {numbers.shape[1]} columns, and {len(names)} names for them: {names[:20]}.")
    columns = named(names, given)
    found = choose(columns)
    for index in sorted(index for indices in found.values() for index in indices):
        if index in faults:
            raise Refusal(faults[index])
    for one, other in ("uv", "vu"):
        if np.isnan(numbers[:, found[one]]).all() and not np.isnan(numbers[:, found[other]]).all():
            raise Refusal(f"its column {names[found[one][0]]!r} has no values.")
    parts = [found[role] for role in "uvw" if role in found]
    times = [[columns[index].time for index in part] for part in parts]
    if any(other != times[0] for other in times):
        raise Refusal("its velocity components are given at different times.")
    if "z" in found and np.ptp(numbers[:, found["z"]]) > 1e-6 * np.ptp(numbers[:, found["x"]]):
        raise Refusal("its points do not lie in a plane z = constant.")
    velocity = numbers.T[np.array(parts)]
    x, y = (numbers[:, found[axis][0]] for axis in "xy")
    masks = [
        rejected(columns[n], numbers[None, :, n], velocity[:, :1], x, y) for role in ROLES for n in found.get(role, [])
    ]
    velocity[:, :, np.any([np.zeros((1, len(x))), *masks], axis=0)[0]] = np.nan
    t, frames = table.t if times[0][0] is None else np.array(times[0]), table.frames
    if clock := found.get("t", found.get("frame")):
        if not np.isfinite(numbers[:, clock]).all() or velocity.shape[1] > 1:
            raise Refusal(f"its column {names[clock[0]]!r} does not give each row one time.")
        stamps, frames = np.unique(numbers[:, clock[0]], return_inverse=True)
        t = stamps if "t" in found else None
    units = {role: columns[found[role][0]].unit or table.units.get(role, "") for role in "xyuvwt" if role in found}
    record = Record(*from_points(x, y, velocity, frames), t, table.units | units, table.format, table.zeros)
    if min(table.counts, default=0) > 1 and sorted(record.velocity.shape[2:]) != sorted(table.counts):
        raise Refusal("it is damaged: its positions do not form the grid that its header gives.")
    return record


def _expect(rows: int, *counts: int) -> None:
    if rows != (size := int(np.prod(counts))):
        cause = "it is truncated" if rows < size else "it is damaged"
        raise Refusal(f"{cause}: its header gives {size} vectors, and it has {rows}.")


def _counts(pattern: str, header: str) -> list[int]:
    """The sizes that a header claims, checked before anything is read."""
    found = re.search(pattern, header, re.I)
    counts = [int(count[:30]) for count in found.groups()] if found else []
    check_size(*counts)
    return counts


def _words(line: str) -> list[str]:
    """Names that only spaces part, each with its unit and COMSOL's `@ t=1`."""
    names: list[str] = []
    for word in re.findall(r'"[^"]*"|[\[(][^\])]*[\])]|[^\s\[(]+', line.strip(" #%")):
        if names and (word[0] in "[(@" or "=" in word or names[-1][-1] in "@=" or (is_unit(word) and word not in "ts")):
            names[-1] += " " + word
        else:
            names.append(word.strip('"') or "?")
    return names


def _heading(text: Text, width: int) -> list[str] | None:
    """The names in the last header line that has any, with the units of a row below them."""
    below: list[str] = []
    for line in reversed(text.header[-4:]):
        line = line.strip() if line.lstrip().startswith(("#", "%")) else line
        ways = [split(line.lstrip("#%"), mark) for mark in "\t;|,"] + [_words(line)]
        # Names of several words, each of which ends in its unit.
        ways.append(
            [name.strip() for name in re.findall(r"[^\]]*\]", line.strip(" #%"))] if text.separator == " " else []
        )
        names = max(
            ways, key=lambda names: (len({Column.named(name).role for name in names} - {None}), len(names) == width)
        )
        if len({Column.named(name).role for name in names} - {None}) >= 2 and len(names) >= 4:
            while len(names) > width and not names[-1]:
                names.pop()
            if len(below) == len(names):
                return [
                    f"{name} [{unit}]" if unit.strip("-") else name for name, unit in zip(names, below, strict=True)
                ]
            return names
        cells = [cell.strip("[]()") for cell in split(line.lstrip("#%"), text.separator)]
        if sum(is_unit(cell) or cell in ("-", "1") for cell in cells) >= 2 and not np.isfinite(to_number(cells[0])):
            below = cells
        elif not below and len(cells) == width and all(cells) and text.separator != " ":
            if any(np.isfinite(list(map(to_number, cells)))):
                raise Refusal(f"the row {line[:80]!r} is neither names nor numbers.")
            return cells
    return None


def _plain(text: Text, header: str) -> _Table:
    numbers = text.numbers()
    return _Table(numbers, _heading(text, numbers.shape[1]), zeros="either")


def _pivlab(text: Text, header: str) -> _Table:
    numbers, last = text.numbers(), text.header[-1]
    table = _Table(
        numbers, None if re.search("PIVlab|FRAME:", last, re.I) else _heading(text, numbers.shape[1]), "PIVlab"
    )
    if table.names is None:
        # The type follows v, or w. Old versions have none.
        place = next(
            (
                n
                for n in (4, 5)
                if np.isin(numbers[:, n : n + 1], (0, 1, 2, 3)).all() and (numbers[:, n : n + 1] == 1).any()
            ),
            0,
        )
        names = [*"xyuvw"[: place or 4], "vector type" * bool(place)] + [""] * numbers.shape[1]
        table.names = names[: numbers.shape[1]]
    factors = re.findall(r"factor (?:xy|uv) \(.*?> *(.*?)\): *(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)", header)
    if len(factors) == 2:
        in_pixels = all(abs(to_number(value)) == 1 for _, value in factors)
        length, speed = ("px", "px/frame") if in_pixels else (unit for unit, _ in factors)
        table.units = dict.fromkeys("xy", length) | dict.fromkeys("uvw", speed)
    return table


def _dantec(text: Text, header: str) -> _Table:
    counts, numbers = _counts(r"Width\s*=\s*(\d+)\W+Height\s*=\s*(\d+)", header), text.numbers()
    if counts:
        _expect(len(numbers), *counts)
    table = _Table(numbers, _heading(text, numbers.shape[1]), "Dantec", counts=counts)
    # "#12, 0.024 s", or the number alone.
    stamp = r'TimeStamp:\s*(?:#\d+[,;\t]\s*)?([-+]?\d[\d.,]*?(?:e[-+]?\d+)?) *([mµu]?s)?[",;\t ]*$'
    if found := re.search(stamp, header.replace('"', ""), re.M | re.I):
        table.t, table.units["t"] = np.array([to_number(found[1])]), found[2] or "s"
    return table


def _davis(text: Text, header: str) -> _Table:
    start = next(n for n, line in enumerate(text.header) if "#davis" in line.lower())
    line, *rest = text.header[start:]
    if rows := [row for row in rest if len(re.findall(r"\d[\d.,]*", row)) > 2]:
        raise Refusal(f"the row {rows[0][:80]!r} is neither names nor numbers.")
    counts, numbers = _counts(r"\d(?:D-vector|C\W+vector\W+field)\W+\d+\W+(\d+)\W+(\d+)", line), text.numbers()
    if not counts:
        raise Refusal("it is a DaVis export, but its first line gives no size of a vector field.")
    _expect(len(numbers), *counts)
    # Version 10 gives each name with its unit.
    if (
        names := re.findall(r'(?:^|["\s;,])([a-z]\w*(?: [uvw])? ?\[[^\]]*\])', line, re.I)
        if "d-vector" not in line.lower()
        else []
    ):
        names += [""] * (numbers.shape[1] - len(names))
        return _Table(numbers, names, "DaVis", counts=counts)
    if line.startswith('"'):
        line = line.strip().rstrip(",;\t")[1:-1].replace('""', '"')
    quoted = re.findall(r'"([^"]*)"', line)
    if len(quoted) < 6:
        raise Refusal("its DaVis header does not state three units.")
    names = ["x", "y", "u", "v", "w"][: 5 if "3d-vector" in line.lower() else 4]
    names += [""] * (numbers.shape[1] - len(names))
    return _Table(
        numbers,
        names,
        "DaVis",
        counts=counts,
        units=dict(zip("xyuvw", [*quoted[1:6:2], quoted[5], quoted[5]], strict=False)),
    )


def _comsol(text: Text, header: str) -> _Table:
    counts, numbers = _counts(r"Nodes:\W*(\d+)", header), text.numbers()
    if counts:
        _expect(len(numbers), *counts)
    length = re.search(r"Length unit:\W*(\w+)", header)
    units = dict.fromkeys("xy", length[1]) if length else {}
    return _Table(numbers, _heading(text, numbers.shape[1]), "COMSOL", "valid", units)


def _tecplot(text: str, faults: dict[int, str]) -> _Table:
    lines = text.split("\n")
    start = next((n for n, line in enumerate(lines) if re.match(r"\s*[-+.,]*\d", line)), len(lines))
    header = "\n".join(lines[:start])
    listing = re.search(r'variables\s*=((?:"[^"]*"|[^"])*?)(?=\bzone\b|\w*auxdata|$)', header, re.I)
    quoted = re.findall(r'"([^"]*)"', listing[1]) if listing else []
    names = quoted or (_words(listing[1].replace(",", " ")) if listing else [])
    zones = [
        re.sub(r'"[^"]*"', "", zone[0])
        for zone in re.finditer(r"\bzone\b.*(\n\s*[a-z].*)*", re.sub(r'(?m)^\s*#.*|"[^"\n]*"', "", text), re.I)
    ]
    if any(re.search(r"=\s*FE", zone, re.I) for zone in zones):
        raise Refusal("it holds a Tecplot finite-element zone. Export an ordered zone, or a table of points.")
    sizes = [[count for axis in "IJK" for count in _counts(rf"\b{axis}\s*=\s*(\d+)", zone)] for zone in zones]
    check_size(sum(np.prod(size, dtype=object) for size in sizes))
    lengths = [int(np.prod(size)) for size in sizes if size]
    if any(re.search(r"=\s*BLOCK", zone, re.I) for zone in zones):
        skip = re.compile(rf"\s*(?:{_TECPLOT_LINE})", re.I).match
        cells = [
            cell
            for line in lines[start:]
            if not skip(line)
            for cell in re.findall(r"[^\s;]+", re.sub(r",(\s|$)", " ", line))
        ]
        if words := [cell for cell in cells if np.isnan(to_number(cell)) and cell.lower() != "nan"]:
            raise Refusal(f"it has {words[0][:40]!r} where a number should be.")
        _expect(len(cells) // max(len(names), 1), sum(lengths))
        blocks = np.split(np.array(list(map(to_number, cells))), np.cumsum(lengths)[:-1] * len(names))
        numbers = np.concatenate([block.reshape(len(names), -1).T for block in blocks])
    else:
        numbers = Text.of(text, faults).numbers(_TECPLOT_LINE)
        if lengths:
            _expect(len(numbers), sum(lengths))
    table = _Table(numbers, names, "Insight" if "CHC" in names else "Tecplot")
    if len(lengths) > 1:
        table.frames = np.repeat(np.arange(len(lengths)), lengths)
    times = [found[1] for zone in zones if (found := re.search(r"SOLUTIONTIME\s*=\s*([-+.\de]+)", zone, re.I))]
    if times and len(times) == len(zones):
        table.t = np.array(list(map(to_number, times)))
    # PIVview states units and the meaning of its flag in comments, and its "valid" is a rate.
    table.units = dict(re.findall(r"var\s*\d+:\s*'([xyuvw])'.*\[(.*)\]", header))
    if "PIVlab" in header:
        table.units = dict(re.findall(r"\b([xyuvw]) \[(.*?)\]", header))
    if (valid := re.search(r"(\d)=ValidData", header)) and "flag" in names and len(names) == numbers.shape[1]:
        table.numbers = numbers.copy()
        table.numbers[:, names.index("flag")] -= int(valid[1])
        table.names = ["invalid" if name == "flag" else name for name in names]
    return table
