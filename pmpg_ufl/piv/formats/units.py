"""Units of length, time and velocity, and their sizes in SI."""

import re

UNSTATED = "unstated"
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "km": 1e3, "in": 0.0254, "ft": 0.3048}
_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "day": 86400.0}
_SPELLINGS = {
    r"[µμ�]|âµ|micro": "u",
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "nano": "n",
    "met(er|re)s?": "m",
    r"\bun?s?n\b|\buns\b": "um",
    "inch(es)?": "in",
    "sec(ond)?s?": "s",
    "minutes?": "min",
    "hours?": "h",
    "days": "day",
    r"pix(el)?s?": "px",
    r"frames|\bdt\b": "frame",
    r"[ .*·](\w+)(\^?-1|⁻¹)$": r"/\1",
    r"[ _]per[ _]|(?<=m)_(?=s$)": "/",
    r"\s": "",
}


def _plain(unit: str) -> str:
    text = unit.strip("[]() ").lower()
    for pattern, short in _SPELLINGS.items():
        text = re.sub(pattern, short, text)
    return "" if text in ("-", "1", "null", "none", "dimensionless", UNSTATED) else text


def is_pixel(unit: str) -> bool:
    return _plain(unit).startswith("px")


def to_si(unit: str, kind: str) -> tuple[float, str] | None:
    """The factor and the new unit of a "length", "time" or "velocity". None if the unit is not known."""
    text = _plain(unit)
    if not text:
        return 1.0, UNSTATED
    if kind == "time":
        return (_TIMES[text], "s") if text in _TIMES else (1.0, text) if text == "frame" else None
    if kind == "length":
        return (_LENGTHS[text], "m") if text in _LENGTHS else (1.0, "pixel") if text == "px" else None
    # A bare length is a displacement between the two exposures.
    above, _, below = text.partition("/")
    length, time = to_si(above or "?", "length"), to_si(below or "frame", "time")
    return (length[0] / time[0], f"{length[1]}/{time[1]}") if length and time else None


def is_unit(text: str) -> bool:
    return bool(_plain(text)) and _plain(text) != "frame" and any(to_si(text, kind) for kind in ("time", "velocity"))


def derived(length: str, velocity: str) -> tuple[str, ...]:
    """The units of a viscosity, of a pressure over the density, and of an acceleration."""
    if UNSTATED in (length, velocity):
        return tuple(
            f"{unit}, in the data's own units" for unit in ("length × velocity", "velocity²", "velocity² / length")
        )
    time = velocity.partition("/")[2]
    return f"{length}²/{time}", f"{length}²/{time}²", f"{length}/{time}²"
