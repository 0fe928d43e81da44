"""Force coefficients and shedding frequency from a history."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..support.errors import InputError, positive


def _spline(t: Any, values: Any, after: float | None) -> CubicSpline:
    t, values = np.asarray(t, dtype=float), np.asarray(values, dtype=float)
    if t.ndim != 1 or values.shape != t.shape:
        raise InputError(f"The signal needs one value for each time; the shapes are {values.shape} and {t.shape}.")
    if not (np.isfinite(t).all() and np.isfinite(values).all() and (np.diff(t) > 0).all()):
        raise InputError("The times must increase, and the times and values must be finite.")
    late = t >= (-np.inf if after is None else after)
    if late.sum() < 4:
        raise InputError(f"Only {late.sum()} samples lie in the chosen time; at least 4 are needed.")
    return CubicSpline(t[late], values[late])


def _mean(signal: CubicSpline, start: float, end: float) -> float:
    return float(signal.integrate(start, end) / (end - start))


def _range(signal: CubicSpline, start: float, end: float) -> tuple[float, float]:
    turns = signal.derivative().roots(extrapolate=False)
    values = signal(np.r_[start, end, turns[(turns > start) & (turns < end)]])
    return float(values.min()), float(values.max())


def _cycles(signal: CubicSpline) -> np.ndarray:
    """The times at which the signal rises through its mean, if it oscillates steadily; else none."""
    t = signal.x
    mean = _mean(signal, t[0], t[-1])
    offsets = signal(t) - mean
    if offsets.std() < 1e-8 * abs(mean) or not offsets.any():
        return np.empty(0)
    # A rise counts once the signal has crossed a whole band, so ripples on it add none.
    outside = np.flatnonzero(abs(offsets) > 0.5 * offsets.std())
    rises = outside[1:][np.diff(np.sign(offsets[outside])) > 0]
    roots = signal.solve(mean, extrapolate=False)
    times = roots[np.searchsorted(roots, t[rises]) - 1]
    periods = np.diff(times)
    regular = len(times) >= 3 and np.ptp(periods) < 0.2 * periods.mean()
    return times if regular else np.empty(0)


def strouhal_number(t: Any, signal: Any, speed: float = 1.0, length: float = 1.0, after: float | None = None) -> float:
    """Return f L / U, where f is the frequency of a signal over its whole cycles.

    Parameters
    ----------
    t, signal
        The increasing times, and the value at each of them.
    speed, length
        The reference speed U and length L. With the defaults, the result is the frequency itself.
    after
        The time before which the signal is ignored.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If the signal does not have two regular cycles.

    Examples
    --------
    >>> times = np.linspace(0, 20, 401)
    >>> print(f"{pm.strouhal_number(times, np.sin(2 * np.pi * 0.2 * times)):.3f}")
    0.200
    """
    times = _cycles(_spline(t, signal, after))
    if not len(times):
        raise InputError(
            "The signal does not have two regular cycles. Run longer, or leave out its start with `after`."
        )
    return float(positive("length", length) / positive("speed", speed) / np.diff(times).mean())


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of drag and lift, from `force_coefficients`.

    Attributes
    ----------
    t, drag, lift : numpy.ndarray
        The times and the two coefficients, over the whole history.
    mean_drag, max_drag, mean_lift, max_lift : float
        The means and the peaks over the whole cycles that follow the time `after`.
    lift_amplitude : float
        Half of the range of the lift.
    strouhal : float or None
        The Strouhal number of the lift. It is None if the lift does not oscillate regularly, and the other figures then
        cover all the time after `after`.
    """

    t: np.ndarray
    drag: np.ndarray
    lift: np.ndarray
    mean_drag: float
    max_drag: float
    mean_lift: float
    max_lift: float
    lift_amplitude: float
    strouhal: float | None

    def __repr__(self) -> str:
        cycles = "no regular cycles" if self.strouhal is None else f"Strouhal number {self.strouhal:.4g}"
        return f"<Coefficients: mean drag {self.mean_drag:.5g}, mean lift {self.mean_lift:.5g}, {cycles}>"


def force_coefficients(
    history: Any,
    boundary: str | int,
    speed: float,
    length: float,
    after: float | None = None,
    area: float | None = None,
) -> Coefficients:
    """Turn the history of a force into the coefficients of drag, along x, and of lift, along y.

    Parameters
    ----------
    history
        A `History` that has recorded the force.
    boundary
        The boundary, as it was given to the history's `forces`.
    speed, length
        The reference speed and length. In two dimensions a coefficient is 2 F / (speed² length).
    after
        The time from which the means, the peaks and the frequency are taken.
    area
        The reference area, which takes the place of the length in three dimensions.

    Returns
    -------
    Coefficients

    Raises
    ------
    InputError
        If the history lacks that force or is too short, or a force in three dimensions has no `area`.

    Examples
    --------
    >>> history = pm.History(forces="wall")
    >>> result = pm.TimeStepper(problem, dt=0.01).run(0.1, callback=history)
    >>> print(f"{pm.force_coefficients(history, 'wall', speed=1, length=2).mean_drag:.3f}")
    2.400
    """
    speed, length, t, forces = positive("speed", speed), positive("length", length), history.t, history[boundary]
    if forces.shape[1:] == (3,) and area is None:
        raise InputError("In 3D the coefficients need the reference area.")
    drag, lift = (2 * forces[:, :2] / (speed**2 * (length if area is None else positive("area", area)))).T
    drags, lifts = _spline(t, drag, after), _spline(t, lift, after)
    # A lift at the round-off of the drag is no oscillation.
    times = _cycles(lifts) if np.ptp(lifts(lifts.x)) > 1e-8 * abs(drag[-1]) else np.empty(0)
    span = times[[0, -1]] if len(times) else lifts.x[[0, -1]]
    low, high = _range(lifts, *span)
    strouhal = float(length / speed / np.diff(times).mean()) if len(times) else None
    figures = _mean(drags, *span), _range(drags, *span)[1], _mean(lifts, *span), high, (high - low) / 2
    return Coefficients(t, drag, lift, *figures, strouhal)
