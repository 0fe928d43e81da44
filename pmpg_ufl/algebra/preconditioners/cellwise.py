"""An approximate inverse of a step's velocity block that needs no matrix."""

from functools import reduce
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg

from ...elements.cells import cell_nodes, degree_of, full_degree
from ...elements.reference import lagrange, piecewise_rule, shape_functions
from ...elements.shapes import gauss_rule, shape_of
from ...kernels.loops import CellLoop, Operand, zeroing
from ...support.internals import add_up_halos, fill_halo, node_lines, storage


def line_matrices(nodes: np.ndarray, lumped: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mass and the stiffness on the unit interval."""
    points, weights = gauss_rule(len(nodes), 1)
    mass, stiffness = (shapes * weights @ shapes.T for shapes in (lagrange(nodes, points[:, 0], d) for d in (0, 1)))
    return np.diag(mass.sum(axis=1)) if lumped else mass, stiffness


def simplex_matrices(V: Any) -> tuple[np.ndarray, np.ndarray]:
    """The same on a regular simplex of unit volume, as if its heights were 1."""
    (points, weights), axes = piecewise_rule(V, full_degree(V) + 1), shape_of(V.mesh()).axes
    (values, gradients), weights = shape_functions(V, points), weights / weights.sum()
    metric = np.linalg.inv(axes.T @ axes) * len(axes) / (len(axes) - 1)
    return values * weights @ values.T, np.einsum("mpa,ab,npb,p->mn", gradients, metric, gradients, weights)


def _along(axis: int, chosen: Any, others: Any) -> np.ndarray:
    """The tensor product of the `others`, with the `chosen` factor on one axis."""
    return reduce(np.kron, [chosen[a] if a == axis else other for a, other in enumerate(others)])


def _table(name: str, values: np.ndarray) -> str:
    entries = repr(values.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{''.join(f'[{size}]' for size in values.shape)} = {entries};\n"


class CellwiseInverse:
    """The sum of the cells' own inverses, weighted by their shares of the diagonal (Neumann–Neumann).

    Each cell counts as a box, or a regular simplex, with a constant viscosity. The result is scaled to suit the true
    diagonal.
    """

    def __init__(self, V: Any, lumped: bool) -> None:
        self._nodes, dim = cell_nodes(V), V.value_size
        is_simplex = shape_of(V.mesh()).is_simplex
        factors = [simplex_matrices(V)] if is_simplex else [line_matrices(line, lumped) for line in node_lines(V)]
        (masses, stiffnesses), axes = zip(*factors, strict=True), len(factors)
        values, modes = map(np.array, zip(*map(scipy.linalg.eigh, stiffnesses, masses), strict=True))
        values[:, 0] = 0
        # Where viscosity rules, a cell's mean is held by its neighbours rather than by its own inertia.
        self._least, self._damping = degree_of(V) ** 2 / 2, 1.0
        #: From this ratio of A's diagonal to the inertia's, the result is too rough to stand alone.
        self.rough_from = np.inf
        if is_simplex:
            # So are all the lower modes of a simplex, and even its mass is inverted with an overshoot.
            self._least, self._damping, self.rough_from = 0.15 * np.median(values), 0.75, 4
        diagonals = [list(map(np.diag, matrices)) for matrices in (stiffnesses, masses)]
        self._diagonals = np.array([_along(axis, *diagonals) for axis in range(-1, axes)])
        eigenvalues = np.array([_along(axis, values, np.ones_like(values)) for axis in range(axes)])
        sizes = {"DIM": dim, "AXES": axes, "N": len(modes[0]), "SIZE": self._nodes.shape[1]}
        source = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        # Rounded, so that the code does not depend on how a processor rounds.
        tables = {"MODES": modes * np.sign(modes[:, :1]), "DIAGONALS": self._diagonals, "EIGENVALUES": eigenvalues}
        source += "".join(_table(name, table.astype(np.float32)) for name, table in tables.items())
        self._x, self._y, cells = fd.Function(V), fd.Function(V), np.arange(len(self._nodes))
        self._cells, self._is_parallel = np.zeros((len(cells), 1 + 2 * axes)), V.comm.size > 1
        operands = [Operand(storage(field.dat), self._nodes) for field in (self._y, self._x)]
        operands.append(Operand(self._cells, cells[:, None]))
        source += Path(__file__).with_suffix(".c").read_text()
        self._loop = CellLoop(V.comm, source, "c", "cellwise", operands, cells)
        self._zero = zeroing(storage(self._y.dat))
        self._input, self._output = (field.dat.data.reshape(-1) for field in (self._x, self._y))

    def set_up(self, masses: np.ndarray, stiffnesses: np.ndarray, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        """Take each cell's σ |K|, its ν |K| / h² along each axis, and A's diagonal and its rows' divisors."""
        if len(self._diagonals) == 2:
            stiffnesses = stiffnesses.mean(axis=1, keepdims=True)
        least = np.maximum(self._least * stiffnesses - 0.2 * masses[:, None], 0)
        self._cells[:] = np.column_stack([masses, stiffnesses, least])
        model, whole = self._cells[:, : len(self._diagonals)] @ self._diagonals, storage(self._y.dat)
        whole[:] = np.bincount(self._nodes.ravel(), model.ravel(), len(whole))[:, None]
        add_up_halos(self._y)
        self._scale = 1 / np.sqrt(self._output * abs(diagonal))
        self._input_scale = self._damping * self._scale * sizes

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        np.multiply(b, self._input_scale, self._input)
        if self._is_parallel:
            fill_halo(self._x.dat)
        self._zero()
        self._loop()
        if self._is_parallel:
            add_up_halos(self._y)
        np.multiply(self._output, self._scale, x)
