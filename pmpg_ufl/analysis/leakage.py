"""How much divergence slips between the collocation points of one Q2 cell (the paper's Appendix A).

A cell is given by its four corners in order round it; the default is the reference square [−1, 1]².
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from ..elements.reference import tabulate
from ..elements.shapes import gauss_rule, lattice
from ..forms.constraints import scheme_points
from ..support.errors import InputError, count

SQUARE = ((-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0))


def _is_convex(corners: np.ndarray) -> bool:
    edges = np.roll(corners, -1, axis=0) - corners
    turns = np.linalg.det(np.stack([edges, np.roll(edges, -1, axis=0)], axis=1))
    return bool((turns > 0).all() or (turns < 0).all())


def divergence_rows(points: Any, corners: Any = SQUARE) -> np.ndarray:
    """det J div v at each point of a scheme, as rows on the cell's 18 nodal values."""
    corners, points = np.asarray(corners, dtype=float), (scheme_points(points) + 1) / 2
    if corners.shape != (4, 2) or not _is_convex(corners) or points.shape[1] != 2:
        raise InputError("The cell must be a convex quadrilateral, given by its four corners in order, in 2D.")
    bilinear, quadratic = (tabulate([np.linspace(0, 1, n)] * 2, points)[1] / 2 for n in (2, 3))
    jacobians = np.einsum("nx,npa->pxa", corners[[0, 3, 1, 2]], bilinear)
    adjugates = np.linalg.det(jacobians)[:, None, None] * np.linalg.inv(jacobians)
    return np.einsum("npa,pax->pxn", quadratic, adjugates).reshape(len(points), 18)


def divergence_mass(corners: Any = SQUARE) -> np.ndarray:
    """M_div, the matrix of ∫ (det J div v)² dξ dη."""
    points, weights = gauss_rule(3, 2)
    rows = divergence_rows(2 * points - 1, corners)
    return rows.T @ (4 * weights[:, None] * rows)


def operator(points: Any, corners: Any = SQUARE) -> np.ndarray:
    """The leakage operator: M_div on an orthonormal basis of the velocities that meet the scheme's rows."""
    basis = scipy.linalg.null_space(divergence_rows(points, corners))
    return basis.T @ divergence_mass(corners) @ basis


def trace(points: Any, corners: Any = SQUARE) -> float:
    """A scheme's leakage."""
    return float(np.trace(operator(points, corners)))


def bound(rows: int = 4, corners: Any = SQUARE) -> float:
    """The least leakage that any `rows` linear constraints can have."""
    return float(np.linalg.eigvalsh(divergence_mass(corners))[: -count("rows", rows)].sum())


def family(name: str, s: float) -> np.ndarray:
    """The points (±s, ±s) for "diagonal", and (±s, 0), (0, ±s) for "cross"."""
    if name not in ("diagonal", "cross"):
        raise InputError(f"The families are 'diagonal' and 'cross', not {name!r}.")
    return s * np.sign(scheme_points(name))


def optimum(name: str = "diagonal") -> float:
    """The s at which a family leaks least on the square."""
    search = scipy.optimize.minimize_scalar(lambda s: trace(family(name, s)), bounds=(0.1, 1), options={"xatol": 1e-9})
    return float(search.x)


def random_cell_ratios(points: Any, cells: int = 200, spread: float = 0.3, seed: int = 0) -> np.ndarray:
    """Leakage over its bound, on convex cells whose corners stray from the square's with this standard deviation."""
    generator, rows, ratios = np.random.default_rng(seed), len(scheme_points(points)), []
    for _ in range(count("cells", cells)):
        while not _is_convex(corners := SQUARE + generator.normal(0, spread, (4, 2))):
            pass
        ratios.append(trace(points, corners) / bound(rows, corners))
    return np.array(ratios)


def bilinear_moments(points: Any, corners: Any = SQUARE) -> np.ndarray:
    """The largest ∫ q div v dx for q = 1, η, ξ and ξη, over unit velocities that meet the scheme's rows."""
    nodes, weights = gauss_rule(3, 2)
    nodes = 2 * nodes - 1
    tests = (nodes ** lattice((0, 1), 2)[:, None]).prod(axis=2)
    moments = (4 * weights * tests) @ divergence_rows(nodes, corners)
    return np.linalg.norm(moments @ scipy.linalg.null_space(divergence_rows(points, corners)), axis=1)
