"""The paper's Algorithm 1, with its pre-filter and its sliding regression."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from mpi4py import MPI
from scipy.sparse.linalg import splu

from ...forms.constraints import GaussPoints
from ...forms.problem import FlowProblem, Instant
from ...meshes.geometry import node_positions
from ...support.errors import InputError
from ...support.internals import kept_assembly, writer
from ...support.io.printing import progress_bar
from ..fitting.measurement import Measurement


def _sparse(form: Any) -> scipy.sparse.csr_array:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


def _projector(rows: scipy.sparse.csr_array) -> Any:
    """Onto the null space of the rows. On a grid they are dependent, so C Cᵀ is shifted and the solve repeated."""
    gram = rows @ rows.T
    factor = splu((gram + 1e-12 * scipy.sparse.diags_array(gram.diagonal())).tocsc(), "MMD_AT_PLUS_A", 0.0)

    def project(values: np.ndarray) -> np.ndarray:
        for _ in range(2):
            values = values - rows.T @ factor.solve(rows @ values)
        return values

    return project


def algorithm_1(data: Measurement, window: int, degree: int, progress: bool) -> tuple[float, float]:
    """The mean over the window's positions, and the larger of their spread and the regression's own error."""
    if not data.gridded or any(np.isnan(data[index]).any() for index in range(len(data))):
        raise InputError(
            "The paper's method needs a whole grid without invalid vectors. Crop it, or use the default method."
        )
    # Each cell takes 3×3 points, so an even count leaves its last line out.
    ny, nx = (len(data.y) - 1) // 2, (len(data.x) - 1) // 2
    lattice = fd.VectorFunctionSpace(
        fd.RectangleMesh(nx, ny, 2 * nx, 2 * ny, quadrilateral=True, comm=MPI.COMM_SELF), "Q", 2
    )
    i, j = node_positions(lattice).round().astype(int).T
    coordinates = fd.Function(lattice)
    coordinates.dat.data_wo[:] = np.column_stack([data.x[i], data.y[j]])
    V = fd.VectorFunctionSpace(fd.Mesh(coordinates), "Q", 2)
    u, rate, w = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    problem = FlowProblem(u, 1.0)
    viscous = kept_assembly(fd.derivative(problem.terms.pop("dissipation")(u), u))
    inertial = kept_assembly(problem.residual(Instant(rate)))
    rows = _sparse(GaussPoints().integral(V, fd.TestFunction(GaussPoints().space(V)), fd.div(fd.TrialFunction(V))))
    inner = ((i > 0) & (i < 2 * nx) & (j > 0) & (j < 2 * ny)).repeat(2)
    mass = _sparse(fd.inner(fd.TrialFunction(V), w) * problem.dx)[inner][:, inner]
    prefilter, project = _projector(rows), _projector(rows[:, inner])

    estimates, errors = [], []
    for start in progress_bar(range(len(data) - window + 1), "regressing", progress and len(data) > window):
        t = data.t[start : start + window]
        span = np.ptp(t) or 1.0
        weights = np.linalg.pinv(
            np.vander((t - (t[0] + t[-1]) / 2) / span, min(degree, window - 1) + 1, increasing=True)
        )
        frames = data.velocity[:2, data.frames[start : start + window]][:, :, j, i]
        # The filter is linear, so it may follow the regression.
        for target, row in zip((u, rate), (weights[0], weights[1] / span if len(weights) > 1 else 0 * t), strict=True):
            writer(target)(prefilter((row @ frames).T.ravel()).reshape(-1, 2))
        a, b = (project(assemble().ravel()[inner]) for assemble in (inertial, viscous))
        size = b @ (mass @ b)
        estimates.append(-(b @ (mass @ a)) / size)
        rest = a + estimates[-1] * b
        errors.append(rest @ (mass @ rest) / size / (inner.sum() - rows.shape[0]))
    return float(np.mean(estimates)), float(np.sqrt(max(np.var(estimates), np.mean(errors))))
