"""One picture of an estimate from measured vectors: the data, the dropped vectors, the imbalance and the result."""

import textwrap
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..piv.fitting.measurement import Measurement
from ..piv.viscosity import Viscosity
from ..support.errors import InputError, UndeterminedError


def plot_piv(data: xr.Dataset, result: Any) -> Any:
    """Draw measured vectors, their outliers, the imbalance and an estimate. Of a series, the middle frame is shown.

    Parameters
    ----------
    data
        The vectors that were given to the estimator.
    result
        What `estimate_viscosity`, `estimate_pressure`, `estimate_force` or `clean_piv` returned, or the
        `UndeterminedError` that the first one raised.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If `result` is none of those, or is from other data.

    Examples
    --------
    >>> data = pm.read_piv("frame.npz")
    >>> pm.save_figure(pm.plot_piv(data, pm.clean_piv(data)), "clean.png")
    """
    import matplotlib.pyplot as plt

    if (dropped := getattr(result, "dropped", None)) is None:
        raise InputError("plot_piv needs the whole result of a PIV estimator, or of clean_piv.")
    frame = _shown_frame(data, dropped)
    aspect = np.clip(float(np.ptp(frame.y.values) / np.ptp(frame.x.values)), 0.35, 1.2)
    figure, axes = plt.subplots(2, 2, figsize=(12.5, 9.2 * aspect + 1.8), layout="constrained")
    measured, outliers, imbalance, outcome = axes.flat
    limit = _vectors(frame, measured, "Measured")
    share = 100 * (dropped.mean("t") if "t" in dropped.dims else dropped)
    _map(share, outliers, "% of the frames", cmap="Reds", vmin=0, vmax=max(float(share.max()), 1))
    outliers.set_title(
        f"Dropped: {float(share.mean()):.2g}% of the vectors" + "; crosses in this frame" * ("t" in dropped.dims)
    )
    if "t" in dropped.dims:
        y, x = (axis.values[_middle(dropped).values] for axis in xr.broadcast(dropped.y, dropped.x))
        outliers.plot(x, y, "kx", markersize=3, markeredgewidth=0.6)

    if isinstance(result, (Viscosity, UndeterminedError)):
        _viscosity(result, imbalance, outcome)
    elif isinstance(result, xr.DataArray):
        _imbalance(_middle(result.imbalance), imbalance, "Imbalance: the force that no pressure balances")
        p = _middle(result)
        size = float(abs(p).max())
        _map(p, outcome, f"p ({result.units})", cmap="RdBu_r", vmin=-size, vmax=size)
        outcome.set_title(f"Pressure, ± {float(np.sqrt((p.uncertainty**2).mean())):.2g} rms")
    elif "fx" in result:
        _force(result, imbalance, outcome)
    else:
        clean = _middle(result)
        rest = np.hypot(*(frame[name].values - clean[name] for name in "uv")).where(~clean.filled)
        _imbalance(rest.assign_attrs(units=result.u.units), imbalance, "Imbalance: the noise and divergence taken out")
        _vectors(clean, outcome, "Cleaned", limit)
    return figure


def _middle(field: Any) -> Any:
    return field.isel(t=field.sizes["t"] // 2) if "t" in field.dims else field


def _shown_frame(data: xr.Dataset, dropped: xr.DataArray) -> xr.Dataset:
    """In the result's own units and order of points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        measured = Measurement(data, 1.0)
    if dropped.shape not in (measured.covered.shape, (len(measured), *measured.covered.shape)):
        raise InputError("plot_piv needs the data that the estimator was given, and its whole result.")
    parts = zip("uv", measured[len(measured) // 2], strict=True)
    return xr.Dataset({name: measured.labelled(part, name, measured.velocity_unit) for name, part in parts})


def _map(field: xr.DataArray, ax: Any, label: str, **style: Any) -> None:
    draw = ax.pcolormesh if field.ndim == 2 else lambda x, y, values, **style: ax.scatter(x, y, 12, values, **style)
    image = draw(field.x.values, field.y.values, field.values, **style)
    ax.figure.colorbar(image, cax=ax.inset_axes([1.02, 0, 0.03, 1]), label=_short(label))
    ax.set(
        aspect="equal", facecolor="0.8", xlabel=_short(f"x ({field.x.units})"), ylabel=_short(f"y ({field.y.units})")
    )


def _short(label: str) -> str:
    return label.replace(" (unstated)", "").replace(", in the data's own units", "")


def _top(field: Any) -> float:
    """The end of a colour scale, which a few wild values do not set."""
    return float(np.nanquantile(field, 0.995)) or 1.0


def _vectors(frame: xr.Dataset, ax: Any, title: str, limit: float | None = None) -> float:
    speed = np.hypot(frame.u, frame.v)
    limit = limit or min(_top(speed), 2 * _top(speed.rolling(dict.fromkeys(speed.dims, 3), 1).median()))
    _map(speed, ax, f"speed ({frame.u.units})", vmin=0, vmax=limit)
    step = -(-max(speed.shape) // (36 if speed.ndim == 2 else 900))
    some = frame.isel(dict.fromkeys(speed.dims, slice(None, None, step)))
    shrink = 1 / np.maximum(np.hypot(some.u, some.v), limit)
    ax.quiver(some.x, some.y, some.u * shrink, some.v * shrink, color="w", scale=25, width=0.002)
    ax.set_title(title)
    return limit


def _imbalance(field: xr.DataArray, ax: Any, title: str) -> None:
    _map(field, ax, field.units, cmap="magma", vmin=0, vmax=_top(field))
    ax.set_title(title)


def _viscosity(result: Viscosity | UndeterminedError, imbalance: Any, ax: Any) -> None:
    title = textwrap.fill(str(result), 75) if isinstance(result, Exception) else _short(str(result))
    if result.imbalance is None:
        imbalance.set_axis_off()
        ax.set_axis_off()
    else:
        _imbalance(result.imbalance, imbalance, "Imbalance: the smooth force that is left over")
        if (field := getattr(result, "field", None)) is not None:
            _map(field, ax, f"nu ({field.units})")
        else:
            ax.axline((0, 0), slope=1, color="k", linewidth=0.7, label="exact balance")
            ax.plot(*result.balance[::-1], ".", label="one test field in one window")
            ax.set(xlabel="viscous force / noise", ylabel="inertial force / noise")
            ax.legend()
    ax.set_title(title, fontsize="small" if isinstance(result, Exception) else None)


def _force(result: xr.Dataset, imbalance: Any, ax: Any) -> None:
    t = result.t.values if "t" in result.dims else np.zeros(1)
    imbalance.plot(t, np.ravel(result.imbalance), "k.-")
    imbalance.set(title="Imbalance: the difference between two control volumes", ylim=(0, None))
    for name in ("fx", "fy"):
        ax.errorbar(
            t, np.ravel(result[name]), 2 * np.ravel(result[f"{name}_std"]), fmt=".-", elinewidth=0.6, label=name
        )
    ax.set_title("Force, ± 2 std")
    ax.legend()
    for own in (imbalance, ax):
        own.set(xlabel="t" if "t" in result.dims else "mean", ylabel=_short(result.fx.units))
