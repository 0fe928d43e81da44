"""What the scalars say about the size of a step."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...forms.formulation import Formulation
from ...forms.scalars.group import Scalars
from ..state import State
from ..weights import combine, lagrange_weights

#: Automatic steps keep the error of a scalar's prediction under this share of its spread, or that of its change.
SPREAD_TOLERANCE, CHANGE_TOLERANCE = 2e-3, 0.01


def _surprise(past: list[State], new: State) -> np.ndarray:
    """The new scalars less their extrapolation from the last three states."""
    weights = lagrange_weights(-np.cumsum([1, *(old.dt / new.dt for old in past[:3][:-1])]), 0.0)[0]
    return combine([1.0, *-weights], [np.asarray(state.scalars) for state in (new, *past[:3])])


def accurate_step(scalars: Scalars, states: list[State]) -> float:
    """The longest that keeps to the tolerances, going by the newest of these states."""
    new, *past = states
    values = np.asarray(new.scalars)
    allowed = np.maximum(
        SPREAD_TOLERANCE * scalars.rms(scalars.centred(values)),
        CHANGE_TOLERANCE * scalars.rms(values - past[0].scalars),
    )
    errors = scalars.rms(_surprise(past, new)) - 1e-12 * scalars.rms(values)
    worst = (errors[errors > 0] / allowed[errors > 0]).max(initial=0.0)
    return new.dt / worst ** (1 / min(len(past), 3)) if worst else math.inf


def watched(
    scalars: Scalars, states: list[State], before: Sequence[float], is_safe: Callable[[], bool]
) -> list[float] | None:
    """The widest spreads at which the scalars were well predicted, or None if one of them has blown up."""
    new, *past = states
    spreads = scalars.sizes(centred := scalars.centred(np.asarray(new.scalars)))
    if not np.isfinite(spreads).all():
        return None
    calm = np.array(before) if len(before) else 0 * spreads
    if (spreads <= 1.05 * calm).all() or is_safe():
        return np.where(spreads > 1.05 * calm, spreads, calm).tolist()
    surprises = scalars.sizes(_surprise(past, new))
    given = np.zeros_like(centred)
    given[scalars.nodes] = centred[scalars.nodes]
    is_first = calm <= 1e-9 * scalars.sizes(np.asarray(new.scalars))
    if ((spreads > 3 * np.maximum(calm, scalars.sizes(given))) & (surprises > 0.3 * spreads) & ~is_first).any():
        return None
    return np.where((surprises < 0.1 * spreads) | is_first, np.maximum(spreads, calm), calm).tolist()


def buoyancy_frequency(flow: Formulation, viscosity: float, order: int) -> float:
    """That of the waves which buoyancy drives, or the slower rate at which a viscous fluid creeps back."""
    if not (frequency := flow.buoyancy_frequency()):
        return 0.0
    damping = viscosity * (math.pi / flow.width) ** 2 / 4
    # Euler's steps amplify every wave, so there the damping alone keeps them stable.
    return (
        frequency**2 / math.hypot(frequency, damping) if order > 1 else frequency**2 / max(8 * damping, frequency / 30)
    )
