"""SU2's text format. meshio would drop the markers' names, and would not notice a file that is cut short."""

import re
from pathlib import Path

import numpy as np

from ...support.errors import Refusal
from ...support.io.text import decode, ragged_rows
from .model import CORNERS, Model

_FAMILIES = {3: "Line", 5: "Triangle", 9: "Quadrilateral", 10: "Tetrahedron", 12: "Hexahedron", 13: "Prism"}
_FAMILIES[14] = "Pyramid"


def read_su2(path: Path) -> Model:
    text = re.sub(r"%.*", "", decode(path.read_bytes()))
    _, *parts = re.split(r"^[ \t]*([A-Z]\w*)[ \t]*=(.*)", text, flags=re.M)
    sections = list(zip(parts[::3], map(str.strip, parts[1::3]), parts[2::3], strict=True))
    single = {key: (value, body) for key, value, body in sections}
    if sum(key == "NDIME" for key, _, _ in sections) > 1:
        raise Refusal("it has several zones. Save the fluid's zone in a file of its own.")
    for key in "NDIME", "NELEM", "NPOIN", "NMARK":
        if not single.get(key, ("",))[0]:
            raise Refusal(f"it is truncated: there is no {key}.")
    if (dim := int(single["NDIME"][0])) not in (2, 3):
        raise Refusal(f"it is damaged: NDIME is {dim}.")
    values, starts, lengths = _table("NPOIN", *single["NPOIN"], float)
    if lengths.min(initial=dim) < dim:
        raise Refusal(f"it is damaged or truncated: a point has fewer than {dim} coordinates.")
    model = Model(values[starts[:, None] + np.arange(dim)])
    _add_elements(model, "NELEM", *single["NELEM"], -1)

    names = [value.strip("\"'") for key, value, _ in sections if key == "MARKER_TAG"]
    markers = [section for section in sections if section[0] == "MARKER_ELEMS"]
    if not len(names) == len(markers) == int(single["NMARK"][0]):
        raise Refusal(f"it is damaged or truncated: NMARK is {single['NMARK'][0]}, but it has {len(markers)} markers.")
    tags = model.number_groups(dim - 1, names)
    for name, section in zip(names, markers, strict=True):
        _add_elements(model, *section, tags[name])
    return model


def _table(key: str, count: str, body: str, kind: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, starts, lengths = ragged_rows(body, kind)
    if count.split()[:1] != [str(len(starts))]:
        raise Refusal(f"it is damaged or truncated: {key} is {count or 'empty'}, but {len(starts)} lines follow.")
    return values, starts, lengths


def _add_elements(model: Model, key: str, count: str, body: str, tag: int) -> None:
    values, starts, lengths = _table(key, count, body, int)
    for kind in np.unique(values[starts]).tolist():
        if kind not in _FAMILIES:
            raise Refusal(f"it is damaged: SU2 has no elements of type {kind}.")
        family, alike = _FAMILIES[kind], values[starts] == kind
        if lengths[alike].min() <= CORNERS[family]:
            raise Refusal(f"it is damaged or truncated: a {family.lower()} has too few nodes.")
        model.add(family, values[starts[alike, None] + 1 + np.arange(CORNERS[family])], tag)
