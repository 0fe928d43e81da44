"""Runge–Kutta stages of w_t + c·∇w = 0, with a lumped mass.

No boundary condition acts here: at an inlet, the cell's own polynomial stands for the fluid to come.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

from ..forms import terms
from ..forms.formulation import Formulation
from ..meshes.cells import scalar_space
from ..support.internals import kept_assembly, writer

#: Takes c, w, start, total, a and b. With k the slope at w, it adds b k to total, and returns start + a k.
RungeKuttaStage = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, float], np.ndarray]


def advection_stage(flow: Formulation) -> RungeKuttaStage:
    return _tabulated(flow) if flow.degree == 2 and flow.mesh.comm.size == 1 else _assembled(flow)


def _assembled(flow: Formulation) -> RungeKuttaStage:
    advected, wind = fd.Function(flow.space), fd.Function(flow.space)
    set_advected, set_wind = writer(advected), writer(wind)
    # The nodal rule is cheaper, but its aliasing spoils the accuracy that a higher degree is chosen for.
    rule = flow.nodal_dx if flow.degree == 2 else flow.dx
    advection = kept_assembly(fd.dot(terms.convection(advected, wind), fd.TestFunction(flow.space)) * rule)
    inverse_mass = -1 / flow.node_masses(flow.nodal_dx)

    def run(c: np.ndarray, w: np.ndarray, start: np.ndarray, total: np.ndarray, a: float, b: float) -> np.ndarray:
        set_wind(c)
        set_advected(w)
        slope = inverse_mass * advection()
        total += b * slope
        return start + a * slope

    return run


def _tabulated(flow: Formulation) -> RungeKuttaStage:
    """Under the nodal rule a node sees only its own c, and w along its own lines, so the form is a small matrix."""
    space, dim, direction = scalar_space(flow.space), flow.dim, fd.Constant(np.zeros(flow.dim))
    form = terms.convection(fd.TrialFunction(space), direction) * fd.TestFunction(space) * flow.nodal_dx
    parts = []
    for unit in np.eye(dim):
        direction.assign(unit)
        starts, columns, values = fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()
        parts.append(values)
    rows, sizes = np.arange(len(starts) - 1).repeat(np.diff(starts)), abs(np.array(parts)).max(axis=0)
    kept = np.flatnonzero((sizes > 1e-14 * np.maximum.reduceat(sizes, starts[:-1])[rows]) & (columns != rows))
    weights = -np.column_stack(parts)[kept] / flow.node_masses(flow.nodal_dx)[rows[kept]]
    matrix = np.searchsorted(kept, starts).astype(np.intc), columns[kept].astype(np.intc), weights
    kernel = load(f"#define DIM {dim}\n" + Path(__file__).with_suffix(".c").read_text(), "c", comm=MPI.COMM_SELF).stage
    kernel.argtypes = [ctypes.c_int] + [ctypes.c_void_p] * 8 + [ctypes.c_double] * 2
    buffers = [np.empty((space.dim(), dim)) for _ in range(2)]

    def run(c: np.ndarray, w: np.ndarray, start: np.ndarray, total: np.ndarray, a: float, b: float) -> np.ndarray:
        result = buffers[w is buffers[0]]
        kernel(len(w), *(array.ctypes.data for array in (*matrix, c, w, start, total, result)), a, b)
        return result

    return run
