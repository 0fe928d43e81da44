"""Every use of Firedrake's private names, so that a new release has one file to check."""

import atexit
import ctypes
import gc
import inspect
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.assemble import OneFormAssembler, get_assembler
from mpi4py import MPI
from pyop2 import compilation, op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from .errors import InputError
from .parallel import anywhere


def bc_expression(bc: fd.DirichletBC) -> Any:
    """The UFL that `bc` holds now. Its public `function_arg` interpolates over the whole mesh on every call."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    # Where Firedrake cannot interpolate the value, as when that is itself an interpolation, it projects it.
    if hasattr(update, "func"):
        return update.func.__self__.operand
    value = update.__self__.source
    is_plain = isinstance(value, ufl.Interpolate) and value.ufl_function_space() == bc.function_space()
    return value.ufl_operands[0] if is_plain else value


def _explain_normals_in_dirichlet_data() -> None:
    """Firedrake fails on them with a bare AssertionError, while the condition is made and before any solver sees it."""
    original = fd.DirichletBC.function_arg

    def setter(bc: fd.DirichletBC, value: Any) -> None:
        try:
            original.fset(bc, value)
        except AssertionError:
            if not (isinstance(value, ufl.core.expr.Expr) and extract_type(value, ufl.FacetNormal)):
                raise
            raise InputError(
                "A DirichletBC is evaluated at nodes, which have no FacetNormal. For a flow along the normal use "
                "pm.Inflow, or write the normal as a Constant."
            ) from None

    fd.DirichletBC.function_arg = original.setter(setter)


def claim_options(*flags: str) -> None:
    """PETSc reads the whole command line, and warns at exit of each option that nobody has asked it for."""
    for flag in () if fd.PETSc.Sys.isFinalized() else flags:
        fd.PETSc.Options().hasName(flag)


_explain_normals_in_dirichlet_data()
# An option with two dashes is the script's own. A `CheckpointFile` copies it back into the database with one.
_OWN_OPTIONS = [word for word in sys.argv[1:] if word.startswith("--") and word[2:3].isalpha()]
atexit.register(claim_options, *_OWN_OPTIONS, *(word[1:] for word in _OWN_OPTIONS))
# For a facet of a hexahedron, loopy negates an unsigned index to learn its sign. That fails harmlessly.
warnings.filterwarnings("ignore", "overflow encountered in scalar negative", RuntimeWarning, r"loopy\.isl_helpers")


def inputs(expression: Any) -> list[Any]:
    """The `Constant`s and `Function`s in an expression or form."""
    return [*extract_firedrake_constants(expression), *extract_coefficients(expression)]


def has_saved_value(item: Any) -> bool:
    """Whether the tape has saved `item`. Its public `block_variable` would make a new one at every step."""
    variable = item._block_variable and item._block_variable()
    return variable is not None and variable.checkpoint is not None


def bare(loops: Sequence[Any]) -> Callable[[], None]:
    """Loops as C calls with no halo exchange. On a small mesh, PyOP2's bookkeeping costs more than the kernel."""
    calls = [
        (compile_global_kernel(loop.global_kernel, loop.comm), (0, loop.iterset.size, *loop.arglist)) for loop in loops
    ]

    # The arguments are addresses, so the loops that own the memory must live as long as this does.
    def run(_owners: Any = loops) -> None:
        for kernel, arguments in calls:
            kernel(*arguments)

    return run


def kept_interpolation(expression: Any, target: fd.Function, cells: np.ndarray) -> Callable[[], np.ndarray]:
    """A call that interpolates `expression` into `target` on `cells`, and returns its owned entries."""
    V, values = target.function_space(), target.dat.data_ro
    subset = op2.Subset(V.mesh().cell_set, cells)
    run = fd.get_interpolator(fd.interpolate(expression, V, subset=subset))._get_callable(tensor=target)
    loops = inspect.getclosurevars(run).nonlocals.get("loops", [None])
    if V.comm.size == 1 and all(isinstance(loop, Parloop) for loop in loops):
        run = bare(loops)

    def interpolate() -> np.ndarray:
        run()
        return values

    return interpolate


def sampler(expression: Any, space: Any) -> Callable[[], np.ndarray]:
    """The same on all cells, into a new field on this space."""
    return kept_interpolation(expression, fd.Function(space), np.arange(space.mesh().cell_set.size))


def kept_assembly(form: ufl.Form) -> Callable[[], np.ndarray]:
    """A call that assembles a 1-form and returns its owned entries, which the next call overwrites."""
    assembler = get_assembler(form)
    result = assembler.allocate()
    if result.comm.size > 1 or not isinstance(assembler, OneFormAssembler):
        return lambda: assembler.assemble(tensor=result).dat.data_ro
    run, values = bare(assembler.parloops(result)), result.dat.data

    def assemble() -> np.ndarray:
        values.fill(0)
        run()
        return values

    return assemble


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading kernels from the disk makes so many objects that Python would search its whole heap for cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_plain_form(form: ufl.Form) -> bool:
    """Whether integrals are all that it takes to assemble it, with no interpolation or other operator before them."""
    return isinstance(form, ufl.Form) and not form.base_form_operators()


@_collector_paused()
def parallel_loops(form: ufl.Form, diagonal: bool) -> tuple[fd.Cofunction, list[tuple[str, Parloop]]]:
    """A new vector, and the loops that add a plain form to it, each with its integral's type."""
    assembler = get_assembler(form, diagonal=diagonal)
    result = assembler.allocate()
    types = [kernel.kinfo.integral_type for kernel, _ in assembler.local_kernels]
    return result, list(zip(types, assembler.parloops(result), strict=True))


def storage(data: op2.Dat | op2.Global) -> np.ndarray:
    """The array that kernels see, with its halo as it is."""
    return data._data


@cache
def _compiler(language: str) -> Any:
    return compilation._compiler or compilation.sniff_compiler(_compiler_name(language), MPI.COMM_SELF)


def _compiler_name(language: str) -> str:
    return petsctools.get_petscvariables().get("CXX" if language == "cpp" else "CC", "")


def has_cxx_compiler(comm: MPI.Comm) -> bool:
    return not anywhere(comm, shutil.which(_compiler_name("cpp")) is None)


def compiled(source: str, language: str, flags: tuple[str, ...], comm: MPI.Comm, libraries: tuple = ()) -> ctypes.CDLL:
    """PyOP2's `load`, without the two processes that it starts each time to ask for the compiler's version."""
    compiler = _compiler(language)(flags, libraries, debug=op2.configuration["debug"])
    return ctypes.CDLL(compilation.make_so(compiler, source, language, comm))


def writer(target: fd.Function | fd.Constant) -> Callable[[Any], None]:
    """A call that sets all of `target`'s owned values, without the checks and taping of `assign`."""
    dat = target.dat
    values = dat.data

    def write(new: Any) -> None:
        values[:] = new
        dat.increment_dat_version()
        dat.halo_valid = False

    return write


def mark_written(field: fd.Function | fd.Constant) -> None:
    """Tell Firedrake, on all ranks at once, that a field's halo is out of date."""
    dat = field.dat
    dat.halo_valid = False
    # `RelabeledMesh` gives its coordinates a read-only array, into which no halo could be received.
    dat._data.setflags(write=True)
    if isinstance(dat, op2.DatView):
        # Firedrake cannot exchange the halo of one component alone, as it would try to.
        fill_halo(dat._parent)


def fill_halo(dat: op2.Dat) -> None:
    """Copy the owners' values into the halo."""
    dat.halo_valid = False
    dat.global_to_local_begin(op2.READ)
    dat.global_to_local_end(op2.READ)


def node_lines(V: Any) -> list[np.ndarray]:
    """For each reference axis, the nodes of a Lagrange space along it. A cell's nodes are their product, in order."""
    return _lines(V.finat_element)


def _lines(element: Any) -> list[np.ndarray]:
    element = getattr(element, "product", element)
    if hasattr(element, "factors"):
        return [line for factor in element.factors for line in _lines(factor)]
    return [np.array([next(iter(node.get_point_dict()))[0] for node in element.fiat_equivalent.dual_basis()])]


def stored_mesh_names(file: fd.CheckpointFile) -> list[str]:
    return list(file._get_mesh_name_topology_name_map())


def write_vtu(file: Any, folder: Path, number: int, fields: list[fd.Function]) -> Path:
    """Write one frame of a `VTKFile` without touching its index, which takes plain ASCII names only."""
    file.vtu_basename, file.counter = str(folder / "frame"), iter([number])
    return Path(file._write_vtu(*fields))


def add_up_halos(field: fd.Function) -> None:
    """Add what each rank wrote into its halo nodes onto their owners."""
    field.dat.local_to_global_begin(op2.INC)
    field.dat.local_to_global_end(op2.INC)


def kept_matrix(form: ufl.Form) -> Callable[[], Any]:
    """A call that assembles a 2-form into the same AIJ matrix each time."""
    assembler = get_assembler(form, mat_type="aij")
    result = assembler.allocate()
    return lambda: assembler.assemble(tensor=result).petscmat
