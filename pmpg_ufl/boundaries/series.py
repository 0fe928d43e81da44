"""Data that change in time: a table, a file or a Python function, as UFL."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..support.derived import Computed
from ..support.errors import InputError, finite, positive
from ..support.fields import as_parameter
from ..support.parallel import on_root
from .series_file import read_columns


class Series:
    """A quantity that changes in time, given by a table or by a Python function.

    `series(t)` is a UFL expression that has the right value at every time at which a scheme evaluates it. A table is
    interpolated by a cubic spline, so a scheme of third order keeps its order. UFL sees the value as a `Constant`, so a
    long table costs no compilation, and `diff` by `t` gives zero.

    Parameters
    ----------
    times
        Increasing times, or a Python function from the time to a number or a vector.
    values
        One number or vector for each time.
    period
        The series repeats after this time. The table may end at the period, or before it.

    Raises
    ------
    InputError
        If the times are unsorted or repeated, or a value is missing. A time outside the table raises when it is used.

    Examples
    --------
    >>> pump = pm.Series([0, 0.25, 0.5, 0.75], [1, 2, 1, 0.5], period=1.0)
    >>> problem.bcs = [pm.Inflow("inlet", flow_rate=pump(t)), walls]
    >>> print(f"{pm.TimeStepper(problem, dt=0.025).run(0.25).flow_rate('outlet'):.3f}")
    2.000
    """

    def __init__(self, times: Any, values: Any = None, period: Any = None) -> None:
        self._period = period
        if callable(times) and not isinstance(times, ufl.core.expr.Expr):
            if values is not None:
                raise InputError("A Series of a function takes no values. Give its period as period=.")
            self._function, self._span = times, (0.0, self.period) if self.period else (-np.inf, np.inf)
        elif isinstance(period, ufl.core.expr.Expr):
            raise InputError("A table's period is part of the table, so it must be a plain number.")
        else:
            self._function, self._span = _spline(times, values, self.period)

    def __repr__(self) -> str:
        span = f"with a period of {self.period:g}" if self.period else "from t = {:g} to {:g}".format(*self._span)
        return f"<Series {span}>"

    @classmethod
    def read(
        cls, path: str | os.PathLike, column: Any = None, period: Any = None, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> "Series":
        """Read a series from a CSV or text file.

        Parameters
        ----------
        path
            The file. It may have a title, headings and comments, and any usual separator and encoding. The times are in
            the column headed "t" or "time", or else in the first.
        column
            The heading or the index of the column of values, or a list of them for a vector. It is needed only if there
            are more than two columns.
        period
            The time after which the series repeats.
        comm
            The MPI ranks that make this call.

        Returns
        -------
        Series

        Raises
        ------
        InputError
            If the file cannot be read, has a gap, or has several columns of values and none is chosen.

        Examples
        --------
        >>> np.savetxt("pump.csv", [(0, 1), (1, 3), (2, 5)], delimiter=",", header="t,Q", comments="")
        >>> print(f"{pm.Series.read('pump.csv').at(0.5):.1f}")
        2.0
        """
        times, values = on_root(comm, lambda: read_columns(Path(path), column))
        try:
            return cls(times, values, period)
        except InputError as error:
            raise InputError(f"Cannot use '{path}'. {error}") from None

    @property
    def period(self) -> float | None:
        """The time after which the series repeats, or None."""
        return None if self._period is None else positive("period", self._period)

    def at(self, time: float) -> Any:
        """Return the value at one time.

        Parameters
        ----------
        time
            The time, as a number.

        Returns
        -------
        float or numpy.ndarray

        Raises
        ------
        InputError
            If the time lies outside a table that has no period.
        """
        first, last = self._span
        if period := self.period:
            time = first + (time - first) % period
        elif not first - (slack := 1e-9 * (last - first)) <= time <= last + slack:
            raise InputError(
                f"The series runs from t = {first:g} to {last:g}, and is needed at t = {time:.9g}. Extend the table, "
                "or give it a period."
            )
        given = self._function(time)
        try:
            value = np.asarray(given, float)
        except (TypeError, ValueError):
            value = np.array(np.nan)
        if not np.isfinite(value).all():
            raise InputError(f"The series must give finite numbers, but at t = {time:g} it gives {given!r}.")
        return value[()]

    def __call__(self, t: Any) -> Any:
        """UFL that follows `t`, which is the problem's time or an expression of it. A number gives a number."""
        if not isinstance(t, ufl.core.expr.Expr):
            return self.at(finite("The time", t))
        time = as_parameter("The time of a series", t)
        first, last = self._span
        value = _Value(np.zeros_like(self.at(float(np.clip(finite("t", time), first, last)))))
        entries = value.dat.data

        def update() -> None:
            entries[:] = self.at(finite("t", time))

        value.computed, value.series = Computed([time], update), self
        return value


class _Value(fd.Constant):
    """Brings itself up to date whenever Firedrake asks for its data, so the user's own forms are right too."""

    computed: Computed | None = None

    @property
    def dat(self) -> Any:
        if self.computed is not None:
            try:
                self.computed.update()
            except InputError:
                # Only a solver's own update raises: a result may be read while t stands outside the table.
                self._dat.data[:] = np.nan
        return self._dat

    @dat.setter
    def dat(self, dat: Any) -> None:
        self._dat = dat


def _spline(times: Any, values: Any, period: float | None) -> tuple[Callable[[float], Any], tuple[float, float]]:
    from scipy.interpolate import CubicSpline

    try:
        times, values = np.array(times, float), np.array(values, float)
    except (TypeError, ValueError):
        raise InputError("A Series takes times and values that are numbers, or a function of the time.") from None
    if times.ndim != 1 or len(times) < 2 or values.shape[:1] != times.shape or values.ndim > 2:
        raise InputError(
            f"A Series needs two times or more, with a number or a vector for each; the shapes are {times.shape} and "
            f"{values.shape}."
        )
    if len(gaps := np.flatnonzero(~np.isfinite(np.column_stack([times, values])).all(axis=1))):
        raise InputError(f"The series has a gap: its row {gaps[0] + 1} is not finite. Fill it in, or leave it out.")
    if len(back := np.flatnonzero(np.diff(times) <= 0)):
        a, b = times[back[0] : back[0] + 2]
        fault = f"t = {a:g} is repeated" if a == b else f"t = {b:g} comes after t = {a:g}"
        raise InputError(f"The times of a series must increase, but at its row {back[0] + 2}, {fault}.")
    if period is None:
        return CubicSpline(times, values), (times[0], times[-1])
    end, slack = times[0] + period, 1e-3 * (times[-1] - times[-2])
    if times[-1] > end + slack:
        raise InputError(f"The table spans {times[-1] - times[0]:g}, which is more than its period of {period:g}.")
    if times[-1] >= end - slack:
        if (abs(values[-1] - values[0]) > 1e-3 * np.ptp(values, axis=0) + 1e-12 * abs(values[0])).any():
            raise InputError(
                f"The table spans one period, but starts at {values[0]} and ends at {values[-1]}. Drop its last row."
            )
        times, values = times[:-1], values[:-1]
    closed = CubicSpline(np.append(times, end), np.concatenate([values, values[:1]]), bc_type="periodic")
    return closed, (times[0], end)
