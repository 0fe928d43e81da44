"""Measure how much divergence slips between the collocation points of one biquadratic cell.

This is the analysis of the paper's Appendix A. The default cell is the reference square [−1, 1]².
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
    """Return the matrix that gives det J div v at each collocation point, from the cell's 18 nodal values.

    Parameters
    ----------
    points
        The name of one of the `SCHEMES`, or points in the square [−1, 1]².
    corners
        The cell's four corners, in order round it.

    Returns
    -------
    numpy.ndarray

    Raises
    ------
    InputError
        If the scheme is unknown, or the cell is not convex.

    Examples
    --------
    >>> pm.leakage.divergence_rows("gauss").shape
    (4, 18)
    """
    corners, points = np.asarray(corners, dtype=float), (scheme_points(points) + 1) / 2
    if corners.shape != (4, 2) or not _is_convex(corners) or points.shape[1] != 2:
        raise InputError("The cell must be a convex quadrilateral, given by its four corners in order, in 2D.")
    bilinear, quadratic = (tabulate([np.linspace(0, 1, n)] * 2, points)[1] / 2 for n in (2, 3))
    jacobians = np.einsum("nx,npa->pxa", corners[[0, 3, 1, 2]], bilinear)
    adjugates = np.linalg.det(jacobians)[:, None, None] * np.linalg.inv(jacobians)
    return np.einsum("npa,pax->pxn", quadratic, adjugates).reshape(len(points), 18)


def divergence_mass(corners: Any = SQUARE) -> np.ndarray:
    """Return the matrix of ∫ (det J div v)² dξ dη, which the paper calls M_div.

    Parameters
    ----------
    corners
        The cell's four corners, in order round it.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> print(np.linalg.matrix_rank(pm.leakage.divergence_mass()))
    8
    """
    points, weights = gauss_rule(3, 2)
    rows = divergence_rows(2 * points - 1, corners)
    return rows.T @ (4 * weights[:, None] * rows)


def operator(points: Any, corners: Any = SQUARE) -> np.ndarray:
    """Return the leakage operator, which is M_div on an orthonormal basis of the velocities that meet the constraints.

    Parameters
    ----------
    points, corners
        As in `divergence_rows`.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> pm.leakage.operator("gauss").shape
    (14, 14)
    """
    basis = scipy.linalg.null_space(divergence_rows(points, corners))
    return basis.T @ divergence_mass(corners) @ basis


def trace(points: Any, corners: Any = SQUARE) -> float:
    """Return the leakage of a set of points, which is the trace of its `operator`.

    Parameters
    ----------
    points, corners
        As in `divergence_rows`.

    Returns
    -------
    float

    Examples
    --------
    >>> print(f"{pm.leakage.trace('gauss') * 585:.1f}")
    1124.0
    """
    return float(np.trace(operator(points, corners)))


def bound(rows: int = 4, corners: Any = SQUARE) -> float:
    """Return the least leakage that any linear constraints can have.

    Parameters
    ----------
    rows
        The number of constraints.
    corners
        The cell's four corners, in order round it.

    Returns
    -------
    float

    Examples
    --------
    >>> print(f"{pm.leakage.bound(4):.2f}")
    1.79
    """
    return float(np.linalg.eigvalsh(divergence_mass(corners))[: -count("rows", rows)].sum())


def family(name: str, s: float) -> np.ndarray:
    """Return four points of one of the paper's two families.

    Parameters
    ----------
    name
        "diagonal" for the points (±s, ±s), or "cross" for (±s, 0) and (0, ±s).
    s
        Their spacing.

    Returns
    -------
    numpy.ndarray

    Raises
    ------
    InputError
        If the name is another.

    Examples
    --------
    >>> pm.leakage.family("diagonal", 0.5)[0].tolist()
    [-0.5, -0.5]
    """
    if name not in ("diagonal", "cross"):
        raise InputError(f"The families are 'diagonal' and 'cross', not {name!r}.")
    return s * np.sign(scheme_points(name))


def optimum(name: str = "diagonal") -> float:
    """Return the spacing at which a `family` leaks least on the square.

    Parameters
    ----------
    name
        "diagonal" or "cross".

    Returns
    -------
    float

    Examples
    --------
    >>> print(f"{pm.leakage.optimum('diagonal'):.4f}")
    0.4959
    """
    search = scipy.optimize.minimize_scalar(lambda s: trace(family(name, s)), bounds=(0.1, 1), options={"xatol": 1e-9})
    return float(search.x)


def random_cell_ratios(points: Any, cells: int = 200, spread: float = 0.3, seed: int = 0) -> np.ndarray:
    """Return the leakage divided by its `bound`, on random convex cells.

    Parameters
    ----------
    points
        As in `divergence_rows`.
    cells
        The number of cells.
    spread
        The standard deviation by which their corners stray from those of the square.
    seed
        The seed of the random numbers.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> print(pm.leakage.random_cell_ratios("gauss", cells=10).min() >= 1)
    True
    """
    generator, rows, ratios = np.random.default_rng(seed), len(scheme_points(points)), []
    for _ in range(count("cells", cells)):
        while not _is_convex(corners := SQUARE + generator.normal(0, spread, (4, 2))):
            pass
        ratios.append(trace(points, corners) / bound(rows, corners))
    return np.array(ratios)


def bilinear_moments(points: Any, corners: Any = SQUARE) -> np.ndarray:
    """Return the largest ∫ q div v dx for q = 1, η, ξ and ξη, over the unit velocities that meet the constraints.

    Parameters
    ----------
    points, corners
        As in `divergence_rows`.

    Returns
    -------
    numpy.ndarray
        The first entry is zero if the points conserve the cell's mass.

    Examples
    --------
    >>> print(pm.leakage.bilinear_moments("gauss").max() < 1e-12)
    True
    """
    nodes, weights = gauss_rule(3, 2)
    nodes = 2 * nodes - 1
    tests = (nodes ** lattice((0, 1), 2)[:, None]).prod(axis=2)
    moments = (4 * weights * tests) @ divergence_rows(nodes, corners)
    return np.linalg.norm(moments @ scipy.linalg.null_space(divergence_rows(points, corners)), axis=1)
