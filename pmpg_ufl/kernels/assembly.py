"""Assembling a form again and again, on several cells at once where that is possible."""

import copy
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2
from pyop2.exceptions import CompilationError

from ..elements.cells import layers, map_nodes
from ..support.internals import bare, fill_halo, has_cxx_compiler, is_plain_form, parallel_loops, storage
from .loops import CellLoop, Operand, zeroing
from .translation import plain_source, vectorised


def _is_discontinuous(field: fd.Function | fd.Cofunction) -> bool:
    return field.function_space().finat_element.is_dg()


def _operands(mesh: fd.MeshGeometry, loop: Any) -> list[Operand] | None:
    """None if the loop reads anything but whole fields on the cells of this mesh, and constants."""
    operands = []
    for argument in loop.arguments:
        data, nodes = argument.data, getattr(argument, "map_", None)
        if data.dtype != float or isinstance(data, op2.DatView | op2.MixedDat):
            return None
        if not (isinstance(data, op2.Global | op2.Constant) if nodes is None else nodes.iterset == mesh.cell_set):
            return None
        operands.append(Operand(storage(data), None if nodes is None else map_nodes(mesh, nodes)))
    return operands


def _cell_loop(mesh: fd.MeshGeometry, loop: Any) -> tuple[Callable[[], None], str]:
    """The fastest loop that can be made, and what it is."""
    if (operands := _operands(mesh, loop)) is None:
        return bare([loop]), "plain, because the form holds a component of a Function, or a field of another mesh"
    comm, name, count = mesh.comm, loop.local_kernel.name, layers(mesh)
    cells = loop.iterset.owned_indices if isinstance(loop.iterset, op2.Subset) else np.arange(loop.iterset.size)
    cells, source = (count * cells[:, None] + np.arange(count)).ravel(), plain_source(loop.local_kernel, comm=comm)
    reason = "there is no C++ compiler"
    if has_cxx_compiler(comm):
        try:
            fast = CellLoop(comm, vectorised(source, name), "cpp", name, operands, cells)
            return fast, f"{fast.lanes} cells at once"
        except CompilationError:
            reason = "the C++ compiler cannot vectorise the form"
    return CellLoop(comm, source, "plain", name, operands, cells), f"plain, because {reason}"


class Assembly:
    """A plain 1-form, or the diagonal of a 2-form. Integrals over facets, which are few, run cell by cell.

    `report` says which kind of kernel runs in the cells.
    """

    def __init__(self, form: ufl.Form, diagonal: bool = False) -> None:
        result, loops = parallel_loops(form, diagonal)
        mesh, self._result = result.function_space().mesh(), result.dat
        self._zero, self._owned = zeroing(storage(result.dat)), storage(result.dat)[: result.dat.dataset.size]
        made = [_cell_loop(mesh, loop) if kind == "cell" else (bare([loop]), "") for kind, loop in loops]
        self._loops: list[Any] = [loop for loop, _ in made]
        self.report = max([report for _, report in made], default="")
        read = [argument.data for _, loop in loops for argument in loop.arguments[1:]]
        self._shared = [data for data in dict.fromkeys(read) if isinstance(data, op2.Dat | op2.MixedDat)]
        self._is_parallel = mesh.comm.size > 1
        #: Whether all integrals are over cells, which then touch no halo of a discontinuous field.
        self.stays_in_cells = all(kind == "cell" for kind, _ in loops)
        self._adds_halos = self._is_parallel and not (self.stays_in_cells and _is_discontinuous(result))

    def _changed(self, change: Callable[[CellLoop], CellLoop]) -> "Assembly":
        other = copy.copy(self)
        other._loops = [change(loop) if isinstance(loop, CellLoop) else loop for loop in self._loops]
        return other

    def near(self, cells: np.ndarray) -> "Assembly":
        """A cheaper one that may leave out the cells whose flag in `cells` is false. It shares this one's result."""
        return self._changed(lambda loop: loop.on(loop.operands, loop.cells[cells[loop.cells]]))

    def reading(self, field: fd.Function, values: np.ndarray) -> "Assembly":
        """One whose cells read these `values`, halo included, in place of a field's. It shares this one's result."""
        old = storage(field.dat)

        def change(loop: CellLoop) -> CellLoop:
            return loop.on([Operand(values if own is old else own, nodes) for own, nodes in loop.operands], loop.cells)

        other = self._changed(change)
        other._shared = [data for data in self._shared if data is not field.dat]
        return other

    def by_cell(self, cells: np.ndarray) -> np.ndarray:
        """For a form of one integral over all cells, what these add (cell, node, ...). No halo is exchanged."""
        (loop,) = self._loops
        return loop.by_cell(cells)

    def __call__(self) -> np.ndarray:
        """The owned entries, which the next call overwrites."""
        if self._is_parallel:
            for data in self._shared:
                if not data.halo_valid:
                    fill_halo(data)
        self._zero()
        for loop in self._loops:
            loop()
        if self._adds_halos:
            self._result.local_to_global_begin(op2.INC)
            self._result.local_to_global_end(op2.INC)
        return self._owned


class _Unbatched:
    report = "plain, because the form holds an interpolation or another operator"

    def __init__(self, form: ufl.Form) -> None:
        self._form = form

    def __call__(self) -> np.ndarray:
        return fd.assemble(self._form).dat.data


def repeated(form: ufl.Form) -> Assembly | _Unbatched:
    """An `Assembly` of any 1-form, or the nearest thing to it."""
    return Assembly(form) if is_plain_form(form) else _Unbatched(form)


class Action:
    """The product of a 2-form with a vector, without its matrix."""

    def __init__(self, form: ufl.Form) -> None:
        field = fd.Function(form.arguments()[1].function_space())
        self.assembly, self._dat = Assembly(fd.replace(form, {form.arguments()[1]: field})), field.dat
        self._needs_no_halo = self.assembly.stays_in_cells and _is_discontinuous(field)
        #: The owned entries of the vector.
        self.input = storage(field.dat)[: field.dat.dataset.size]

    def by(self, assembly: Assembly) -> "Action":
        """The same with a variant of its `assembly`. It shares this one's input and result."""
        other = copy.copy(self)
        other.assembly = assembly
        return other

    def of_input(self) -> np.ndarray:
        self._dat.halo_valid = self._needs_no_halo
        return self.assembly().reshape(-1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The owned entries of the product, flat, which the next call overwrites."""
        if x is not self.input:
            self.input[:] = x.reshape(self.input.shape)
        return self.of_input()
