"""What the solvers must know of each kind of velocity space. The figures are measured against boxes of one degree."""

from typing import Any, NamedTuple

from .cells import degree_of, has_bubbles, is_split
from .shapes import shape_of


class Traits(NamedTuple):
    #: The least degree at which point rows are stable, or None if there is none.
    stable_from: int | None = 2
    #: Whether a rule on its nodes has positive weights, and so gives a diagonal mass.
    can_lump: bool = True
    #: The frequency of the fastest wave of convection, for the same widths. It bounds the spectra on periodic grids, up
    #: to degree 5 on triangles and 3 on tetrahedra.
    crowding: float = 1.0
    #: The highest eigenvalue of a penalty on the jumps of the gradient.
    kinks: float = 1.0
    #: The size of a factor, and the cost of an iterative solve, for the same number of unknowns.
    fill: float = 1.0
    effort: float = 1.0
    #: The velocity's error, for the same residual and volume.
    error: float = 1.0


BOX = Traits()
_SIMPLICES = {
    ("plain", 2): Traits(4, False, 1.25, 1.5, effort=2.5, error=2.2),
    ("plain", 3): Traits(None, False, 1.4, 2, error=3.0),
    ("bubbles", 2): Traits(2, True, 1.65, 5, fill=0.7, effort=2.0),
    ("bubbles", 3): Traits(2, True, 2.3, 14, fill=0.55, effort=2.0, error=3.3),
    ("split", 2): Traits(2, False, 2.9, 35, fill=0.55, effort=2.5),
    ("split", 3): Traits(3, False, 3.4, 70, fill=0.25, effort=8.0),
}


def traits(V: Any) -> Traits:
    if not (shape := shape_of(V.mesh())).is_simplex:
        return BOX
    kind = "split" if is_split(V) else "bubbles" if has_bubbles(V) else "plain"
    found = _SIMPLICES[kind, shape.dim]
    return found._replace(crowding=2.5) if (kind, shape.dim, degree_of(V)) == ("split", 2, 2) else found
