"""Forces, probes and other figures over time, in memory and as CSV."""

import csv
import io
import math
import os
from array import array
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..forms.scalars.scalar import listed_scalars, scalar_names
from ..meshes.markers import markers
from ..meshes.probes import Probe
from ..support.derived import derived
from ..support.errors import InputError, finite
from ..support.io.files import check_writable, replacing
from ..support.parallel import on_root
from ..support.taping import refuse_taping
from .recorder import Recorder


class History(Recorder):
    """A callback that records figures at each step, in memory and in a CSV file.

    `history["wall_x"]` returns one column as an array, and `history["wall"]` returns all the components of a vector.
    After a solver's `restore`, the file keeps its rows up to the checkpoint's time and continues from there.

    Parameters
    ----------
    path
        The CSV file. Without it the figures stay in memory.
    forces
        The boundaries whose forces are recorded, in columns such as "wall_x".
    probes
        Named points at which the velocity is recorded, in columns such as "centre_x". A scalar named "heat" also gets
        the column "centre_heat".
    values
        Further columns, each a name with a function of the solver.
    steps, interval
        Record only every so many steps, or only when the time passes a multiple of the interval.
    flow_rates
        The boundaries whose flow rates are recorded, in columns such as "outlet_flow_rate".
    fluxes
        The boundaries through which the fluxes of the scalars are recorded, in columns such as "wall_heat_flux".

    Attributes
    ----------
    columns : list of str
        The names of the columns, once the first row has been recorded.

    Raises
    ------
    InputError
        If a boundary or a column is unknown, or a file that is to be continued has other columns.

    Examples
    --------
    >>> history = pm.History("channel.csv", forces="wall", probes={"centre": (1, 0.5)})
    >>> result = pm.TimeStepper(problem, dt=0.01).run(0.03, callback=history)
    >>> history["centre_x"].round(3).tolist()
    [1.5, 1.5, 1.5]
    """

    def __init__(
        self,
        path: str | os.PathLike | None = None,
        forces: str | int | Sequence[str | int] = (),
        probes: Mapping[str, Sequence[float]] | None = None,
        values: Mapping[str, Callable[[Any], float]] | None = None,
        steps: int | None = None,
        interval: float | None = None,
        flow_rates: str | int | Sequence[str | int] = (),
        fluxes: str | int | Sequence[str | int] = (),
    ) -> None:
        super().__init__(steps, interval)
        self.path = None if path is None else Path(path).absolute()
        self._forces, self._flow_rates, self._fluxes = (
            [where] if isinstance(where, (str, int)) else list(where) for where in (forces, flow_rates, fluxes)
        )
        self._points, self._values = dict(probes or {}), dict(values or {})
        self.columns: list[str] = []
        self._numbers = array("d")

    def __repr__(self) -> str:
        return f"<History: {len(self)} row(s) of {', '.join(self.columns) or 'no columns yet'}>"

    @property
    def t(self) -> np.ndarray:
        """The time of each row."""
        return self["t"]

    def __len__(self) -> int:
        return len(self._numbers) // max(len(self.columns), 1)

    def __getitem__(self, name: str | int) -> np.ndarray:
        refuse_taping("the figures of a History")
        table = np.array(self._numbers).reshape(len(self), len(self.columns))
        if str(name) in self.columns:
            return table[:, self.columns.index(str(name))]
        parts = [self.columns.index(part) for axis in "xyz" if (part := f"{name}_{axis}") in self.columns]
        if not parts:
            raise InputError(f"The history has no column {name!r}. Its columns are: {self.columns or 'none yet'}.")
        return table[:, parts]

    @derived
    def _probe(self, mesh: Any) -> Probe | None:
        return Probe(mesh, list(self._points.values())) if self._points else None

    def _columns(self, problem: Any) -> list[str]:
        vectors = [f"{name}_{axis}" for name in [*self._forces, *self._points] for axis in "xyz"[: problem.dim]]
        columns = ["t", *vectors, *(f"{name}_flow_rate" for name in self._flow_rates)]
        for scalar in scalar_names(listed_scalars(problem.scalars)):
            columns += [f"{name}_{scalar}" for name in self._points] + [
                f"{name}_{scalar}_flux" for name in self._fluxes
            ]
        return columns + list(map(str, self._values))

    def _open(self, solver: Any, until: float) -> float:
        for where in self._forces + self._flow_rates + self._fluxes:
            markers(solver.problem.mesh, where)
        if self._fluxes and not listed_scalars(solver.problem.scalars):
            raise InputError(
                "A History's fluxes are those of scalars, and this problem has none. For the flow through a boundary, "
                "use flow_rates."
            )
        self._probe(solver.problem.mesh)
        self.columns = self._columns(solver.problem)
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"The history's columns need different names: {self.columns}.")
        rows = np.reshape(self._numbers, (-1, len(self.columns)))
        if (path := self.path) is not None:
            rows = on_root(solver.comm, lambda: self._reopen(Path(path), until))
        rows = rows[rows[:, 0] <= until]
        self._numbers = array("d", rows.ravel())
        return float(rows[-1, 0]) if len(rows) else -math.inf

    def _reopen(self, path: Path, until: float) -> np.ndarray:
        check_writable(path)
        # A spreadsheet would run a name that starts like a formula.
        header = [f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in self.columns]
        rows = _read(path, header) if until > -math.inf and path.exists() else []
        rows = [row for row in rows if row[0] <= until]
        with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows([header, *rows])
        return np.reshape(rows, (-1, len(header)))

    def _needs_result(self) -> bool:
        return True

    def _record(self, solver: Any) -> None:
        row = [solver.time]
        for where in self._forces:
            row += solver.force(where).tolist()
        if (probe := self._probe(solver.problem.mesh)) is not None:
            row += probe(solver.problem.u).ravel().tolist()
        row += map(solver.flow_rate, self._flow_rates)
        for scalar in listed_scalars(solver.problem.scalars):
            row += [] if probe is None else probe(scalar.T).ravel().tolist()
            row += [solver.flux(scalar, where) for where in self._fluxes]
        row += [float(value(solver)) for value in self._values.values()]
        if len(row) != len(self.columns):
            raise InputError(f"This solver has the columns {self._columns(solver.problem)}. Give it a new History.")
        if (path := self.path) is not None:
            on_root(solver.comm, lambda: _append(Path(path), row))
        self._numbers.extend(row)


def _append(path: Path, row: list[float]) -> None:
    """A row is written whole or not at all, so that the file can go on after a full disk."""
    size = path.stat().st_size
    try:
        with path.open("a") as stream:
            stream.write(",".join(map(repr, row)) + "\n")
    except OSError:
        os.truncate(path, size)
        raise


def _read(path: Path, header: list[str]) -> list[list[float]]:
    """The complete rows of a file that this header began."""
    cure = "Move it away, or choose another path; it has not been changed."
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        tables = {mark: list(csv.reader(io.StringIO(text.lstrip(), newline=""), delimiter=mark)) for mark in ",;\t"}
    except (UnicodeError, csv.Error) as error:
        raise InputError(f"Cannot continue '{path}': it is not a CSV file in UTF-8 ({error}). {cure}") from None
    # A spreadsheet may have saved it again, with its own separator and decimal commas.
    mark = max(tables, key=lambda mark: len(tables[mark][0]) if tables[mark] else 0)
    names, *lines = [line for line in tables[mark] if any(map(str.strip, line))] or [header]
    names, wanted = [name.strip() for name in names], [name.strip() for name in header]
    if sorted(filter(None, names)) != sorted(wanted):
        raise InputError(f"Cannot continue '{path}': its columns are {names}, not {header}. {cure}")
    rows = []
    for number, line in enumerate(lines, start=2):
        try:
            cells = dict(zip(names, line, strict=True))
            row = [float(cells[name].replace(",", ".") if mark != "," else cells[name]) for name in wanted]
            rows.append([finite("t", row[0]), *row[1:]])
        except ValueError:
            # A kill may cut the last row short; it lies after the checkpoint.
            if number <= len(lines) or text.endswith(("\n", "\r")):
                raise InputError(
                    f"Cannot continue '{path}': row {number} is not {len(header)} numbers. {cure}"
                ) from None
    return rows
