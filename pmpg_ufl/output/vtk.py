"""Time series for ParaView."""

import math
import os
import re
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import firedrake as fd

from ..analysis.fields import q_criterion, vorticity
from ..support.derived import derived
from ..support.errors import InputError
from ..support.internals import write_vtu
from ..support.io.files import replacing
from ..support.parallel import on_root, together
from .recorder import Recorder

OUTPUTS = {
    "velocity": lambda solver: fd.Function(solver.problem.u),
    "pressure": lambda solver: solver.pressure(),
    "vorticity": lambda solver: vorticity(solver.problem.u),
    "q_criterion": lambda solver: q_criterion(solver.problem.u),
}


def require_vtk() -> None:
    if find_spec("vtkmodules") is None:
        raise ModuleNotFoundError("VTK output needs the vtk package: pip install vtk", name="vtk")


def write_index(path: Path, frames: list[tuple[float, str]]) -> None:
    """A `.pvd` file, from each frame's time and file name."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for t, name in frames:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=name).tail = "\n"
    with replacing(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


class VTKSeries(Recorder):
    """A callback that writes `fields` to a `.pvd` series: names out of `OUTPUTS`, or the user's own `Function`s."""

    path: Path

    def __init__(
        self,
        path: str | os.PathLike,
        fields: Sequence[str | fd.Function] = ("velocity", "pressure"),
        steps: int | None = None,
        interval: float | None = None,
    ) -> None:
        super().__init__(steps, interval)
        require_vtk()
        self.path, self._fields = Path(path).absolute(), list(fields)
        if self.path.suffix != ".pvd":
            raise InputError(f"A VTK series needs a path that ends in .pvd, not '{path}'.")
        for field in self._fields or [None]:
            if not isinstance(field, fd.Function) and field not in OUTPUTS:
                raise InputError(f"fields takes Functions and {list(OUTPUTS)}, not {field!r}.")
            if isinstance(field, fd.Function) and not re.fullmatch(r"[ !#-%'-;=?-~]+", field.name()):
                raise InputError(f"VTK cannot hold the name {field.name()!r}: use ASCII without quotes, &, < or >.")
        self._frames: list[tuple[float, str]] = []

    def _open(self, solver: Any, until: float) -> float:
        def reopen() -> list[tuple[float, str]]:
            stored = self._read_index() if until > -math.inf and self.path.exists() else []
            self._frames = [frame for frame in stored if frame[0] <= until]
            write_index(self.path, self._frames)
            self.path.with_suffix("").mkdir(exist_ok=True)
            return self._frames

        self._frames = on_root(solver.comm, reopen)
        return self._frames[-1][0] if self._frames else -math.inf

    @derived
    def _file(self, path: Path, mesh: fd.MeshGeometry) -> fd.VTKFile:
        """It keeps the cells of the first mesh that it is given."""
        return fd.VTKFile(path, comm=mesh.comm, mode="a")

    def _read_index(self) -> list[tuple[float, str]]:
        try:
            entries = ElementTree.parse(self.path).iter("DataSet")
            return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
        except (ElementTree.ParseError, KeyError, ValueError, LookupError) as error:
            raise InputError(f"Cannot continue '{self.path}': it is damaged ({error}). Move it away.") from None

    def _needs_result(self) -> bool:
        return any(isinstance(f, str) and f == "pressure" for f in self._fields)

    def _record(self, solver: Any) -> None:
        fields = []
        for field in self._fields:
            if isinstance(field, str):
                name, field = field, OUTPUTS[field](solver)
                field.rename(name)
            fields.append(field)
        mesh = fields[0].function_space().mesh()
        if any(field.function_space().mesh() is not mesh for field in fields):
            raise InputError("The fields of a VTK series must be on one mesh.")
        file, folder = self._file(self.path, mesh), self.path.with_suffix("")
        # The index names a frame only once every rank has written its piece.
        frame = together(solver.comm, lambda: write_vtu(file, folder, len(self._frames), fields))
        frames = [*self._frames, (solver.time, frame.relative_to(self.path.parent).as_posix())]
        on_root(solver.comm, lambda: write_index(self.path, frames))
        self._frames = frames
