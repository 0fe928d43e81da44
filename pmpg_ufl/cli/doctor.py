"""`pmpg doctor`. It must work in a broken installation too, so every import is made inside a check."""

import os
import platform
import sys
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import NamedTuple

from .. import __version__
from ..support.installation import require_firedrake, version_of

#: For each package that every installation needs: its module, and what uses it.
REQUIRED = {
    "numpy": ("numpy", "Everything"),
    "scipy": ("scipy", "Everything"),
    "tqdm": ("tqdm", "Everything"),
    "gmsh": ("gmsh", "Making and reading meshes"),
    "meshio": ("meshio", "Reading meshes"),
    "matplotlib": ("matplotlib", "Plotting"),
    "xarray": ("xarray", "PIV"),
    "pandas": ("pandas", "PIV"),
    "h5netcdf": ("h5netcdf", "Reading and writing NetCDF"),
}
OPTIONAL = {
    "vtk": ("vtkmodules.vtkCommonDataModel", "Writing VTK files"),
    "slepc4py": ("slepc4py.SLEPc", "Stability analysis"),
    "lvpyio": ("lvpyio", "Reading DaVis .vc7 files"),
}


class Finding(NamedTuple):
    """The `status` is "ok", "slow", "absent" for an optional part, or "FAILED"."""

    status: str
    text: str


def _firedrake() -> Finding:
    require_firedrake()
    return Finding("ok", version_of("firedrake") or "from its source folder")


def _petsc() -> Finding:
    from firedrake.petsc import PETSc

    version, bits = ".".join(map(str, PETSc.Sys.getVersion())), 8 * PETSc.IntType().itemsize
    if PETSc.ScalarType().dtype != float:
        return Finding("FAILED", f"{version} has {PETSc.ScalarType().dtype} numbers. Build it with real doubles.")
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return Finding("FAILED", f"{version} has no MUMPS, which the direct solvers need. Build it with MUMPS.")
    return Finding("ok", f"{version}, with MUMPS and {bits}-bit indices")


def _mpi() -> Finding:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return Finding("ok", f"{name} {'.'.join(map(str, version))}, running {MPI.COMM_WORLD.size} rank(s)")


def _package(name: str, module: str, user: str) -> Finding:
    try:
        import_module(module)
    except Exception as error:
        cure = "Build SLEPc for Firedrake's PETSc, and then run" if name == "slepc4py" else "Run"
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == module.partition(".")[0]
        cause = f"{cure}: pip install {name}" if is_absent else f"It is installed, but cannot be imported: {error}"
        return Finding("FAILED" if name in REQUIRED else "absent", f"{user} needs it. {cause}")
    return Finding("ok", version_of(name) or "installed")


def _vector_kernels() -> Finding:
    import firedrake as fd

    from ..kernels.assembly import repeated

    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    report = repeated(fd.Function(V) * fd.TestFunction(V) * fd.dx).report
    if report.startswith("plain"):
        return Finding("slow", f"Kernels are {report}. Residuals take two to three times as long.")
    return Finding("ok", f"Kernels work on {report}.")


def _triangular_solves() -> Finding:
    from ..support.cholesky import compiler_flags

    if compiler_flags() is None:
        return Finding("slow", "PETSc has no CHOLMOD header, so serial steps use MUMPS. Build it with SuiteSparse.")
    return Finding("ok", "Serial steps use the package's own factors, on CHOLMOD's ordering.")


def _threads() -> Finding:
    if os.environ.get("OMP_NUM_THREADS") != "1":
        return Finding("slow", "Threads of the BLAS compete with MPI ranks. Set OMP_NUM_THREADS=1.")
    return Finding("ok", "OMP_NUM_THREADS is 1.")


def _channel() -> Finding:
    import firedrake as fd

    from ..forms.problem import FlowProblem
    from ..solvers.stepper import TimeStepper

    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    V, y = fd.VectorFunctionSpace(mesh, "Q", 2), fd.SpatialCoordinate(mesh)[1]
    u = fd.Function(V).interpolate(parabola := fd.as_vector([y * (1 - y), 0]))
    problem = FlowProblem(u, 1.0, [fd.DirichletBC(V, parabola, 1), fd.DirichletBC(V, 0, (3, 4))])
    drag = TimeStepper(problem, dt=0.01).advance().force(3)[0]
    return Finding("ok" if abs(drag - 1) < 1e-8 else "FAILED", f"The drag is {drag:.8f}, and the exact one is 1.")


def _tried(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except Exception as error:
        return Finding("FAILED", str(error) if isinstance(error, ImportError) else f"{type(error).__name__}: {error}")


def _report() -> Iterator[str | tuple[str, Finding]]:
    """Headings, and the findings under them."""
    yield "Versions"
    yield "pmpg_ufl", Finding("ok", __version__)
    yield "Python", Finding("ok", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    yield "Firedrake", (firedrake := _tried(_firedrake))
    if firedrake.status == "ok":
        yield from (("PETSc", _tried(_petsc)), ("MPI", _tried(_mpi)))
    for heading, packages in ("Required packages", REQUIRED), ("Optional packages", OPTIONAL):
        yield heading
        yield from ((name, _tried(partial(_package, name, *details))) for name, details in packages.items())
    if firedrake.status == "ok":
        yield "Fast paths"
        yield "vector kernels", _tried(_vector_kernels)
        yield "triangular solves", _tried(_triangular_solves)
        yield "threads", _threads()
        yield "A time step of channel flow"
        yield "result", _tried(_channel)


def _is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or mpi.COMM_WORLD.rank == 0


def run() -> int:
    """Print the report. The exit status is 1 if something that every run needs is missing or wrong."""
    lines, failed = [], []
    for item in _report():
        if isinstance(item, str):
            lines += ["", item]
            continue
        name, (status, text) = item
        failed += [name] * (status == "FAILED")
        start = f"  {status:<8}{name:<19}"
        lines.append(
            textwrap.fill(text, 110, initial_indent=start, subsequent_indent=" " * len(start), break_long_words=False)
        )
    lines += ["", f"These must be mended: {', '.join(failed)}." if failed else "The installation works."]
    if _is_first_rank():
        print("\n".join(lines[1:]))
    return int(bool(failed))
