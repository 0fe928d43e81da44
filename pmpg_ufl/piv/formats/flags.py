"""Which vectors a flag rejects. Programs disagree on whether 1 means good or bad, so the vectors settle that."""

import numpy as np

from ...meshes.geometry import point_tree
from ...support.errors import warn
from .columns import Column

#: Flags whose name says what they mean, and those for which it only says what is usual.
ROLES = ("invalid", "valid", "type", "mask", "chc")


def rejected(column: Column, flags: np.ndarray, velocity: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`velocity` is (component, frame, point), and `flags` and the result are (frame, point)."""
    if np.isnan(flags).all():
        return np.zeros(flags.shape, bool)
    if column.role == "type":
        # In PIVlab, 1 is a first peak and 3 a second one.
        return ~np.isin(flags, (1, 3))
    usual = ~(flags > 0) if column.role in ("valid", "chc") else flags != 0
    if column.role in ("valid", "invalid") or (flags < 0).any() or not usual.any():
        return usual
    hollow = [_is_filler(velocity[:2, own]) for own in (usual, ~usual)]
    if hollow[0] != hollow[1]:
        return usual if hollow[0] else ~usual
    if usual.mean() <= 0.5:
        return usual
    name = column.bare
    ask = f"Give columns={{{name!r}: 'valid'}} if a value above 0 marks a good vector, or else 'invalid'"
    ask += f" (--columns {name}=valid)."
    if usual.all():
        warn(f"The flag {name!r} would reject every vector, so it was not used. {ask}")
        return ~usual
    frame = (~usual).sum(axis=1).argmax()
    rough = _roughness(velocity[:2, frame], x, y, usual[frame])
    # Smooth vectors on an edge are rough too, by their slope.
    wild = 0.2 * np.sqrt(np.nanmedian((velocity[:2, frame] ** 2).sum(axis=0)))
    if rough[1] > 5 * rough[0] + wild:
        return ~usual
    if not rough[0] > 5 * rough[1] + wild:
        warn(f"The flag {name!r} rejects {usual.mean():.0%} of the vectors, which look as good as the others. {ask}")
    return usual


def _is_filler(vectors: np.ndarray) -> bool:
    """Whether almost all are missing, zero or the same."""
    live = vectors[:, np.isfinite(vectors).all(axis=0) & vectors.any(axis=0)]
    return live.size < 0.1 * vectors.size or (live.shape[1] > 2 and not np.ptp(live, axis=1).any())


def _roughness(velocity: np.ndarray, x: np.ndarray, y: np.ndarray, flagged: np.ndarray) -> list[float]:
    """The typical distance of a vector from the median of its neighbours, among the flagged ones and the others."""
    live = np.isfinite(velocity).all(axis=0)
    points, velocity, flagged = np.column_stack([x, y])[live], velocity[:, live], flagged[live]
    tree, found = point_tree(points), []
    for own in (np.flatnonzero(flagged), np.flatnonzero(~flagged)):
        if not len(own := own[:: 1 + len(own) // 500]) or len(points) < 3:
            return [0.0, 0.0]
        around = tree.query(points[own], k=min(9, len(points)))[1][:, 1:]
        found.append(float(np.median(np.hypot(*(velocity[:, own] - np.median(velocity[:, around], axis=2))))))
    return found
