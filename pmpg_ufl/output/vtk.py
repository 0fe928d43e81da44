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
from ..forms.scalars.scalar import Scalar, field_of, listed_scalars, scalar_names
from ..support.derived import derived
from ..support.errors import InputError
from ..support.internals import write_vtu
from ..support.io.files import replacing
from ..support.parallel import on_root, together
from .recorder import Recorder

DEFAULT = "velocity", "pressure"
OUTPUTS = {
    "velocity": lambda solver: fd.Function(solver.problem.u),
    "pressure": lambda solver: solver.pressure(),
    "vorticity": lambda solver: vorticity(solver.problem.u),
    "q_criterion": lambda solver: q_criterion(solver.problem.u),
}


def require_vtk() -> None:
    if find_spec("vtkmodules") is None:
        raise ModuleNotFoundError("VTK output needs the vtk package: pip install vtk", name="vtk")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[ !#-%'-;=?-~]+", name):
        raise InputError(f"VTK cannot hold the name {name!r}: use ASCII without quotes, &, < or >.")
    return name


def write_index(path: Path, frames: list[tuple[float, str]]) -> None:
    """A `.pvd` file, from each frame's time and file name."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for t, name in frames:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=name).tail = "\n"
    with replacing(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


class VTKSeries(Recorder):
    """A callback that writes fields for ParaView.

    After a solver's `restore`, the series keeps its frames up to the checkpoint's time and continues from there.

    Parameters
    ----------
    path
        The index of the series, which must end in ".pvd". The frames go into a folder of the same name.
    fields
        Any of "velocity", "pressure", "vorticity" and "q_criterion", of the problem's `Scalar`s, and of your own
        `Function`s. By default the velocity, the pressure and all the scalars are written.
    steps, interval
        Write only every so many steps, or only when the time passes a multiple of the interval.

    Raises
    ------
    InputError
        If the path has another suffix, or a field is unknown or has a name that VTK cannot hold.
    ModuleNotFoundError
        If the package vtk is not installed.

    Examples
    --------
    >>> frames = pm.VTKSeries("flow.pvd", fields=["velocity", "vorticity"], interval=0.02)
    >>> result = pm.TimeStepper(problem, dt=0.01).run(0.04, callback=frames)
    """

    path: Path

    def __init__(
        self,
        path: str | os.PathLike,
        fields: Sequence[str | fd.Function | Scalar] = DEFAULT,
        steps: int | None = None,
        interval: float | None = None,
    ) -> None:
        super().__init__(steps, interval)
        require_vtk()
        self.path, self._fields = Path(path).absolute(), list(map(field_of, fields))
        self._has_scalars = fields is DEFAULT
        if self.path.suffix != ".pvd":
            raise InputError(f"A VTK series needs a path that ends in .pvd, not '{path}'.")
        for field in self._fields or [None]:
            if not isinstance(field, fd.Function) and field not in OUTPUTS:
                raise InputError(f"fields takes Functions and {list(OUTPUTS)}, not {field!r}.")
            if isinstance(field, fd.Function):
                _check_name(field.name())
        self._frames: list[tuple[float, str]] = []

    def __repr__(self) -> str:
        return f"<VTKSeries: {len(self._frames)} frame(s) in '{self.path}'>"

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
        fields, scalars = [], listed_scalars(solver.problem.scalars)
        names = {scalar.T: name for scalar, name in zip(scalars, scalar_names(scalars), strict=True)}
        for field in self._fields + list(names) * self._has_scalars:
            if field in names:
                field = fd.Function(field, name=_check_name(names[field]))
            elif isinstance(field, str):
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
