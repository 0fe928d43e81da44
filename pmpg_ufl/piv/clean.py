"""The fitted velocity as a dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ..support.errors import warn
from .balance import causes
from .fitting.fit import Fit
from .fitting.measurement import Measurement


def clean_piv(
    data: xr.Dataset, *, axis: Any = None, interrogation_window: float | str | None = None, progress: bool = True
) -> xr.Dataset:
    """Fit a divergence-free velocity to measured vectors, dropping their outliers and filling their gaps.

    Parameters
    ----------
    data, axis, interrogation_window, progress
        As in `estimate_viscosity`. The frames need no times.

    Returns
    -------
    xarray.Dataset
        `u` and `v` at the measured points, with NaN in holes and bodies. `dropped` marks the outliers, and `filled`
        those and the gaps. A third component is kept as it is, but for the outliers.

    Raises
    ------
    InputError
        If there are too few vectors.

    Examples
    --------
    >>> data = pm.read_piv("frame.npz")
    >>> data.u[0, 15, 20] = 100.0
    >>> bool(pm.clean_piv(data).dropped[0, 15, 20])
    True
    """
    measured = Measurement(data, None, axis, interrogation_window, timed=False)
    fit = Fit(measured, progress)
    warn(*causes.faults(fit, fit.planarity))
    velocity = np.empty((2 + (measured.w is not None), *fit.dropped.shape))
    for frames in fit.batches():
        velocity[:2, frames] = np.where(measured.covered, fit.basis.at_data.velocity(fit.psi[frames]), np.nan)
    if measured.w is not None:
        velocity[2] = np.where(fit.dropped, np.nan, measured.w)
    fields = {
        name: measured.labelled(part, name, measured.velocity_unit) for name, part in zip("uvw", velocity, strict=False)
    }
    flags = {"dropped": fit.dropped, "filled": (fit.dropped | fit.missing) & measured.covered}
    attributes = {
        "length_unit": measured.length_unit,
        "velocity_unit": measured.velocity_unit,
        "time_unit": measured.time_unit,
        "format": "cleaned",
        "noise": float(np.sqrt(fit.rest)),
    }
    return xr.Dataset(
        fields | {name: measured.labelled(flag, name, "") for name, flag in flags.items()}, attrs=attributes
    )
