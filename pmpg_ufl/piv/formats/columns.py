"""What the name of a column or variable says: its role, its unit and its time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...support.errors import Refusal
from ...support.io.text import to_number
from .units import is_pixel, is_unit

_POSITION = "{0}|{0}(pos(ition)?|coord(inate)?)|(pos(ition)?|coordinate){0}|points{1}"
_VELOCITY = "(spf)?{2}|([uv]|vel(ocity)?){0}|[{0}{2}](vel(ocity)?|component)|vel(ocity)?{2}|(u|velocity):{1}"
_VELOCITY += "|displacement[{0}{2}]|[{0}{2}]displacement"
_ROLES = {
    **{axis: _POSITION.format(axis, n) for n, axis in enumerate("xyz")},
    **{name: _VELOCITY.format("xyz"[n], n, name) for n, name in enumerate("uvw")},
    "t": "t|time|times",
    "frame": "frame|snapshot",
    "invalid": "masked|invalid|isnan[?]?",
    "valid": "isvalid|valid",
    "mask": "flags?|mask|status",
    "chc": "chc",
    "type": "typevector|vectortype",
}
#: What the user gives as `columns`: a name for every column, or new names for some.
Names = list[str] | dict[str, str] | None
RENAME = "Say which is which with `columns`, as in {'Ux': 'u'} (--columns Ux=u)."


@dataclass(frozen=True)
class Column:
    name: str
    role: str | None
    unit: str = ""
    #: The time of a COMSOL column such as `u @ t=0.1`.
    time: float | None = None

    @classmethod
    def named(cls, name: str) -> "Column":
        text, _, parameters = name.strip(' #%"').partition("@")
        time = re.search(r"\bt\s*=\s*([^\s;]+?),?(\s|$)", parameters)
        units = [unit.strip() for unit in re.findall(r"[\[(]([^\])]*)[\])]", text)]
        text = re.sub(r"[\[(][^\])]*[\])]", " ", text).strip()
        # "X mm", "x_mm" and "u/(m/s)".
        if (parts := re.fullmatch(r"(.+?)(?: in |[\s_,/]+)(.+)", text)) and is_unit(parts[2]):
            text, units = parts[1], [parts[2], *units]
        plain = re.sub(r"[\s_./-]", "", text.lower()).replace("points:", "points")
        role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), None)
        return cls(name, role, units[-1] if units else "", to_number(time[1]) if time else None)

    @property
    def bare(self) -> str:
        """The name without its unit."""
        return re.sub(r"[\[(].*", "", self.name).strip(' #%"')


def named(names: Sequence[str], given: Names) -> list[Column]:
    """The columns, with the roles that the user has given to some by name."""
    columns = list(map(Column.named, names))
    wanted = {old: Column.named(new) for old, new in given.items()} if isinstance(given, dict) else {}
    for old, new in wanted.items():
        if not any(old in (column.name, column.bare) for column in columns):
            raise Refusal(f"`columns` names {old!r}, which is not among its {list(names)[:20]}.")
        if new.name and new.role is None:
            raise Refusal(
                f"`columns` gives {old!r} the unknown role {new.name!r}. Use x, y, u, v, w, t, valid, invalid or ''."
            )
    taken = {new.role for new in wanted.values()} & set("xyzuvwt")
    for index, column in enumerate(columns):
        if own := wanted.get(column.name, wanted.get(column.bare)):
            columns[index] = replace(column, role=own.role, unit=own.unit or column.unit)
        elif column.role in taken:
            columns[index] = replace(column, role=None)
    return columns


def choose(columns: list[Column], cure: str = RENAME) -> dict[str, list[int]]:
    """The columns for each role. Physical units go before pixels, and those before none."""
    found: dict[str, list[int]] = {}
    for role in _ROLES:
        ranks = {
            index: bool(column.unit) + (bool(column.unit) and not is_pixel(column.unit))
            for index, column in enumerate(columns)
            if column.role == role
        }
        best = [index for index, rank in ranks.items() if rank == max(ranks.values())]
        times = {columns[index].time for index in best} - {None}
        if len(best) > max(len(times), 1) and role in (*"xyzuvwt", "frame"):
            names = " and ".join(repr(columns[index].name) for index in best[:3])
            raise Refusal(f"its columns are ambiguous: {names} could each be {role}. {cure}")
        if best:
            found[role] = best
    if missing := [role for role in "xyuv" if role not in found]:
        raise Refusal(
            f"it has no column for {' or '.join(missing)} among {[column.name for column in columns][:20]}. {cure}"
        )
    return found


def unnamed(table: np.ndarray) -> list[str]:
    """Names for a table that has none: x, y, u, v, then OpenPIV's signal-to-noise ratio and flags."""
    cure = "Add a header row, or name them all with `columns`, as in x,y,u,v,valid (--columns)."
    ambiguous = Refusal(f"its {table.shape[1]} columns have no names, and are ambiguous. {cure}")
    counts = [len(np.unique(column)) for column in table.T[:4]]
    # Columns of z, of t or of indices make a lattice, and a velocity does not.
    lattice = counts[0] * counts[1] <= 4 * len(table)
    if (
        table.shape[1] > 7
        or min(counts[:2]) == 1
        or (table.shape[1] > 4 and (not lattice or counts[2] <= max(counts[:2])))
    ):
        raise ambiguous
    if not lattice and counts[2] * counts[3] <= len(table) and min(counts[2:]) > 1:
        raise ambiguous
    names, lost = list("xyuv"), np.isnan(table[:, 2]) | ~table[:, 2:4].any(axis=1)
    for values in table.T[4:]:
        if (
            np.isin(values, (0, 1, 2, 3)).all()
            and lost.any()
            and lost[values == 0].all()
            and (values[~lost] == 1).mean() > 0.5
            and not values.all()
        ):
            return [*names, "vector type"] + [""] * (table.shape[1] - len(names) - 1)
        is_flag = np.isin(values, (0, 1, 2)).all()
        # Mostly ones may mean valid, and a signed column may be a third component or the real u.
        if (is_flag and (values[~lost] != 0).sum() > 0.5 * (~lost).sum()) or (values < 0).any():
            raise ambiguous
        names.append("flag" if is_flag else "")
    return names
