"""What the scalars say about the size of a step."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...forms.formulation import Formulation
from ...forms.scalars.group import Scalars
from ...support.parallel import spread_of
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
) -> Sequence[float] | None:
    """The widest spreads at which the scalars were well predicted, or None if one of them has blown up."""
    values = np.asarray(states[0].scalars)
    found = [spread_of(scalars.comm, values[part]) for part in scalars.slices]
    if before and all(new <= 1.05 * old for new, old in zip(found, before, strict=True)):
        return before
    if not np.isfinite(spreads := np.array(found)).all():
        return None
    calm = np.array(before) if before else 0 * spreads
    if is_safe():
        return np.maximum(spreads, calm).tolist()
    surprises, is_first = scalars.sizes(_surprise(states[1:], states[0])), calm <= 1e-9 * scalars.sizes(values)
    # The data may jump, and take a scalar with them.
    given = np.zeros_like(values)
    given[scalars.nodes] = scalars.centred(values)[scalars.nodes]
    if ((spreads > 3 * np.maximum(calm, scalars.sizes(given))) & (surprises > 0.15 * spreads) & ~is_first).any():
        return None
    return np.where((surprises < 0.05 * spreads) | is_first, np.maximum(spreads, calm), calm).tolist()


def buoyancy_frequency(flow: Formulation, viscosity: float, order: int) -> float:
    """That of the waves which buoyancy drives, or the slower rate at which a viscous fluid creeps back."""
    if not (frequency := flow.buoyancy_frequency()):
        return 0.0
    damping = viscosity * (math.pi / flow.width) ** 2 / 4
    # Euler's steps amplify every wave, so there the damping alone keeps them stable.
    return (
        frequency**2 / math.hypot(frequency, damping) if order > 1 else frequency**2 / max(8 * damping, frequency / 30)
    )
