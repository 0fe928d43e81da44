"""Solvers for definite matrices. The serial ones have CHOLMOD's supernodes, and the sweeps of `cholesky.c`."""

import ctypes
import shlex
import weakref
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.linalg import cython_blas

from .internals import compiled


@cache
def compiler_flags() -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """How to compile and link against PETSc's own CHOLMOD, or None if its header is not installed."""
    variables = petsctools.get_petscvariables()
    includes = shlex.split(f"{variables.get('SUITESPARSE_INCLUDE', '')} {variables.get('PETSC_CC_INCLUDES', '')}")
    folders = [Path(flag[2:], below) for flag in includes if flag.startswith("-I") for below in ("", "suitesparse")]
    found = next((folder for folder in folders if (folder / "cholmod.h").exists()), None)
    libraries = tuple(shlex.split(variables.get("SUITESPARSE_LIB", "")))
    return ((f"-I{found}",), libraries) if found and libraries else None


def factorisation(symmetric: bool, serial: bool, pivots: bool = True) -> dict[str, Any]:
    """Options for the fastest factorisation that this PETSc has. A matrix that is not symmetric may need `pivots`."""
    if serial and (symmetric or not pivots) and compiler_flags():
        return {"pc_type": "python", "pc_python_type": f"{__name__}.Streamed{'Cholesky' if symmetric else 'LU'}"}
    if not symmetric:
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class DefiniteSolver:
    """Solves to round-off: by a factorisation in 2D, where that is cheap, and in 3D by CG with this preconditioner."""

    def __init__(self, matrix: PETSc.Mat, dim: int, pc_type: str, prefix: str) -> None:
        direct = {"ksp_type": "preonly"} | factorisation(True, matrix.comm.size == 1)
        iterative = {"ksp_type": "cg", "pc_type": pc_type, "ksp_rtol": 1e-14, "ksp_atol": 0}
        self._options = petsctools.OptionsManager(direct if dim == 2 else iterative, prefix)
        self.ksp, (self._x, self._b) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
        self.ksp.setOperators(matrix)
        self._options.set_from_options(self.ksp)
        with self._options.inserted_options():
            self.ksp.setUp()

    def __call__(self, source: np.ndarray) -> np.ndarray:
        """The owned entries of the solution, which the next call overwrites."""
        self._b.array_w[:] = source
        self.ksp.solve(self._b, self._x)
        return self._x.array_r


@cache
def _library() -> ctypes.CDLL:
    flags = compiler_flags()
    if flags is None:
        raise ImportError("This PETSc has no CHOLMOD with its header. Use the pc_type 'cholesky' instead.")
    source = "".join(Path(__file__).with_name(name).read_text() for name in ("cholesky.c", "elimination.c"))
    library = compiled(source, "c", flags[0], MPI.COMM_SELF, flags[1])
    pointer = ctypes.c_void_p
    library.create.restype, library.stream_bytes.restype = pointer, ctypes.c_size_t
    library.solve.argtypes = [pointer] * 3
    library.release.argtypes = library.stream_bytes.argtypes = [pointer]
    return library


@cache
def _matrix_product() -> ctypes.c_void_p:
    """The address of SciPy's `dgemm`."""
    capsule, api = ctypes.py_object(cython_blas.__pyx_capi__["dgemm"]), ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    find = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.c_void_p(find(capsule, name))


#: The orders of the rows that living factors have, by their pattern. Finding one costs as much as several factors.
_ORDERS: weakref.WeakValueDictionary[tuple[int, int], np.ndarray] = weakref.WeakValueDictionary()


class StreamedCholesky:
    """A Python PC. Later matrices must have the pattern of the first."""

    #: How many triangular factors it keeps.
    _sides = 1

    def __init__(self) -> None:
        self._library = _library()
        self._factor = self._library.create()
        weakref.finalize(self, self._library.release, self._factor)
        self._status, self._is_analysed = 1, False

    def setUp(self, pc: PETSc.PC) -> None:
        starts, columns, values = pc.getOperators()[1].getValuesCSR()
        arrays = starts.astype(np.intc, copy=False), columns.astype(np.intc, copy=False), values
        arguments = ctypes.c_void_p(self._factor), len(starts) - 1, *(array.ctypes for array in arrays)
        if not self._is_analysed:
            known = _ORDERS.get(key := (len(starts), zlib.crc32(arrays[1])))
            order = np.empty(len(starts) - 1, np.intc) if known is None else known.copy()
            if self._library.analyse(*arguments[:4], order.ctypes, known is not None):
                self._is_analysed, self._order = True, _ORDERS.setdefault(key, order)
        self._status = self._library.factorise(*arguments, self._sides, _matrix_product()) if self._is_analysed else 2
        reasons = PETSc.PC.FailedReason
        pc.setFailedReason((reasons.NOERROR, reasons.FACTOR_NUMERIC_ZEROPIVOT, reasons.FACTOR_OUTMEMORY)[self._status])

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._status:
            x.set(np.inf)
        else:
            self._library.solve(self._factor, b.array_r.ctypes.data, x.array_w.ctypes.data)

    @property
    def bytes(self) -> int:
        """The size of one triangular factor. Each solve reads two."""
        return self._library.stream_bytes(self._factor)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {self._sides} triangular factor(s) of {self.bytes} bytes\n")


class StreamedLU(StreamedCholesky):
    """The same for a matrix that needs no pivots, and whose pattern alone is symmetric.

    Libraries for LU pivot, and so cannot lay out their factors in advance. MUMPS solves several times as slowly.
    """

    _sides = 2
