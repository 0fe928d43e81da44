"""Plots of eigenvalues and of modes."""

from typing import Any

import firedrake as fd
import numpy as np

from ..elements.cells import scalar_space
from ..modes.mode import ComplexField
from ..modes.spectrum import Spectrum
from ..support.errors import InputError
from ..support.fields import function_of
from ..support.parallel import largest_size
from .plots import axes_for, plot_field


def plot_spectrum(spectrum: Spectrum, ax: Any = None) -> Any:
    """Plot the growth rates against the frequencies, and shade the part of the plane that was searched.

    Parameters
    ----------
    spectrum
        What `stability` returned. Its `eigenvalues` get filled markers, and the others that it found get hollow ones.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pm.save_figure(pm.plot_spectrum(pm.stability(solver, count=3)), "spectrum.png")
    """
    from matplotlib.patches import Circle

    ax, found = axes_for(ax, spectrum.operators.flow.mesh, plane=False), spectrum.found
    ax.plot(found.imag, found.real, "o", color="grey", markerfacecolor="none", markersize=4)
    ax.scatter(
        spectrum.eigenvalues.imag,
        spectrum.eigenvalues.real,
        c=np.where(spectrum.eigenvalues.real > 0, "C3", "C0"),
        zorder=3,
    )
    ax.axhline(0, color="k", linewidth=0.6)
    # A lone neutral eigenvalue gives the axes no scale.
    room, lead = spectrum.operators.reach.rate / 4, spectrum.eigenvalues[0]
    ax.update_datalim([(lead.imag - room, lead.real - room), (lead.imag + room, lead.real + room)])
    ax.margins(0.12)
    ax.autoscale_view()
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), xlabel="angular frequency", ylabel="growth rate")
    for index, (centre, radius) in enumerate(spectrum.discs):
        ax.add_patch(
            Circle((centre.imag, centre.real), radius, color="0.92", zorder=0, label=None if index else "searched")
        )
    if spectrum.discs:
        ax.legend()
    return ax


def plot_mode(
    mode: ComplexField, component: int | None = None, ax: Any = None, label: str | None = None, **style: Any
) -> Any:
    """Draw the real part of a mode, in colours that are symmetric about zero.

    Parameters
    ----------
    mode
        One of a spectrum's `modes` or `adjoint_modes`, its `pressure`, or one of its `scalars`.
    component
        The index of the velocity's component. By default it is the second, which lies across a stream along x.
    ax, label, **style
        As in `plot_field`. A mode in three dimensions needs its `plane`.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the field is not a mode, or has no such component.

    Examples
    --------
    >>> pm.save_figure(pm.plot_mode(pm.stability(solver, count=1).modes[0]), "mode.png")
    """
    if not isinstance(mode, ComplexField):
        raise InputError("plot_mode takes a mode, such as spectrum.modes[0]. For another field, use plot_field.")
    V = mode.function_space()
    if component not in (None, *range(V.value_size if V.value_shape else 0)):
        raise InputError(f"This field has no component {component!r}.")
    index = ... if not V.value_shape else (slice(None), 1 if component is None else component)
    real, imaginary = (part.dat.data_ro[index] for part in (mode, mode.imag))
    # A component that is a quarter of a period behind the others has no real part.
    values = real if largest_size(V.comm, real) > 1e-6 * largest_size(V.comm, imaginary) else imaginary
    field: fd.Function = function_of(scalar_space(V) if V.value_shape else V, values)
    top = largest_size(V.comm, values) or 1.0
    return plot_field(field, ax, label, **({"cmap": "RdBu_r", "vmin": -top, "vmax": top} | style))
