"""A result of a demo beside its reference."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """One row of a demo's table. The tests require that it `holds`."""

    name: str
    ours: float | str
    reference: float | str | None = None
    source: str = ""
    taylor_hood: float | None = None
    holds: bool = True
    digits: int = 3


def near(
    name: str,
    ours: float,
    reference: float,
    source: str,
    relative: float = 0,
    absolute: float = 0,
    taylor_hood: float | None = None,
    both: bool = False,
) -> Quantity:
    """A result that must lie within a tolerance of its reference. With `both`, Taylor–Hood's must too."""
    values = (ours, taylor_hood) if both else (ours,)
    holds = all(abs(value - reference) <= max(relative * abs(reference), absolute) for value in values)
    return Quantity(name, ours, reference, source, taylor_hood, holds, digits=5)
