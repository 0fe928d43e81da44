"""DaVis's binary vector files, through LaVision's `lvpyio`."""

import re
import struct
import tempfile
from pathlib import Path

import numpy as np

from ...support.errors import Refusal, warn
from ...support.io.text import to_number
from .columns import Names
from .record import Record, check_size

_HEADER = struct.Struct("<4h4i")


def is_vc7(head: bytes) -> bool:
    if len(head) < _HEADER.size:
        return False
    version, packing, kind, _, *sizes = _HEADER.unpack_from(head)
    return version == 0 and 0 <= packing < 32 and 1 <= kind <= 5 and min(sizes) > 0


def read_vc7(path: Path, head: bytes, columns: Names) -> Record:
    if columns is not None:
        warn("A DaVis .vc7 file has no columns to rename, so `columns` is not used. `components` reorders u and v.")
    check_size(*_HEADER.unpack_from(head)[4:])
    try:
        import lvpyio
    except ImportError:
        raise Refusal(
            "a DaVis .vc7 file needs LaVision's reader, which has its own licence: pip install lvpyio. "
            "Or export the field as text."
        ) from None
    # The reader goes by the suffix.
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, "field.vc7")).symlink_to(path.resolve())
        frames = lvpyio.read_buffer(str(link)).frames
    if len(frames) != 1 or len(frames[0]) != 1:
        raise Refusal("it holds several frames or planes. Export one plane to each file.")
    frame = frames[0]
    scales, vectors = frame.scales, frame.as_masked_array()
    velocity = np.stack([vectors[name].astype(float).filled(np.nan) for name in vectors.dtype.names])
    x, y = (
        scale.offset + scale.slope * spacing * (np.arange(count) + 0.5)
        for scale, spacing, count in zip(
            (scales.x, scales.y), (frame.grid.x, frame.grid.y), vectors.shape[::-1], strict=True
        )
    )
    units = {"x": scales.x.unit, "y": scales.y.unit} | dict.fromkeys("uvw", scales.i.unit)
    t = None
    # An average, or a field from imported images, has words in place of a time.
    if stamp := re.fullmatch(r"([-+\d.,e]+) *(\S*s)", str(frame.attributes.get("AcqTimeSeries", "")).strip()):
        t, units["t"] = np.array([to_number(stamp[1])]), stamp[2]
    return Record(x, y, velocity[:, None], t, units, "DaVis", "invalid")
