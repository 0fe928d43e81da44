"""The eigenvalues nearest to a complex shift σ, from the largest ones of (σ M − A)⁻¹ M, with a real PETSc."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..algebra.linear import reason_name
from ..algebra.options import petsc_errors
from ..support.cholesky import factorisation
from ..support.errors import SolverError
from ..support.parallel import total
from ..support.sparse import Product, Shell, joined, local_matrix, shell, with_symmetric_pattern
from .operators import MULTIPLIERS, OTHERS, Linearisation

PREFIX = "stability_"
#: A pair with a larger residual is no eigenvalue of the flow.
LARGEST_RESIDUAL = 1e-5
#: The tolerance of an exact search, and that of a survey.
EXACT, ROUGH = 1e-10, 3e-3


def slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ModuleNotFoundError(
            "Stability analysis needs SLEPc, built for the same PETSc as Firedrake, and its bindings slepc4py. `./run` "
            "builds both. For your own Firedrake, see 'With your own Firedrake' in docs/install.md.",
            name="slepc4py",
        ) from error
    return SLEPc


class Disc(NamedTuple):
    """What one search found. All the eigenvalues within `radius` of the `shift` are among them, nearest first."""

    shift: complex
    radius: float
    eigenvalues: np.ndarray
    residuals: np.ndarray
    #: One row for each, in the balanced unknowns.
    vectors: np.ndarray
    is_resolved: list[bool]


def _complex_product(matrix: PETSc.Mat, x: np.ndarray, transpose: bool = False) -> np.ndarray:
    times = Product(matrix, transpose)
    return times(x.real).copy() + 1j * times(x.imag)


class Shift:
    """The factor of σ M − A. If that is complex, it is written as the real matrix [Re −Im; Im Re].

    A `rough` one may do without pivots, which leaves six digits and makes its solves three times as fast.
    """

    def __init__(self, system: Linearisation, shift: complex, parameters: dict[str, Any], rough: bool = False) -> None:
        self._system, self.shift, self.comm = system, complex(shift), system.comm
        A, A_imag, M = system.balanced
        PETSc.garbage_cleanup(self.comm)
        (matrix := A.duplicate(copy=True)).scale(-1)
        matrix.axpy(self.shift.real, M)
        self._is_rough, is_serial = (
            rough,
            rough and self.comm.size == 1 and not any(key.startswith("st_") for key in parameters),
        )
        if is_serial:
            small = np.zeros(M.local_size[0])
            small[system.slices[MULTIPLIERS]] = -1e-10 * system.reach.rate
            small[system.slices[OTHERS]] = -1e-10 * system.reach.rate
            matrix.axpy(1.0, local_matrix(self.comm, scipy.sparse.diags_array(small)))
        self._parts = 1 + bool(self.shift.imag or A_imag)
        if self._parts == 2:
            (lower := M.duplicate(copy=True)).scale(self.shift.imag)
            if A_imag:
                lower.axpy(-1.0, A_imag)
            (upper := lower.duplicate(copy=True)).scale(-1)
            matrix = joined(self.comm, [[matrix, upper], [lower, matrix]])
        matrix = with_symmetric_pattern(matrix) if is_serial else matrix
        factor = {"ksp_type": "preonly"} | factorisation(False, is_serial, pivots=not is_serial)
        defaults = {f"st_{key}": value for key, value in factor.items()}
        self._options = OptionsManager(defaults | parameters, PREFIX)
        self._ksp = PETSc.KSP().create(self.comm)
        self._ksp.setOptionsPrefix(PREFIX + "st_")
        self._ksp.setOperators(matrix)
        with self._options.inserted_options(), petsc_errors():
            self._ksp.setFromOptions()
            self._ksp.setUp()
        if reason := self._ksp.pc.getFailedReason():
            raise SolverError(
                f"The matrix for the shift {self.shift:.4g} could not be factored "
                f"({reason_name(PETSc.PC.FailedReason, reason)}). If it lacks room, raise 'st_mat_mumps_icntl_14'."
            )
        self._x, self._b = matrix.createVecs()
        #: Only the unknowns with a mass enter the iteration, which keeps the constraints' infinite eigenvalues out.
        self._moving, self._mass = np.flatnonzero(M.getDiagonal().array_r), Product(M)
        self._size = M.local_size[0]

    def _solve(self, parts: np.ndarray, adjoint: bool) -> np.ndarray:
        """All the unknowns, for the real and any imaginary part of the moving ones."""
        whole, sources = np.zeros(self._size), self._b.array_w.reshape(self._parts, self._size)
        for part, source in zip(parts.reshape(self._parts, len(self._moving)), sources, strict=True):
            whole[self._moving] = part
            source[:] = self._mass(whole)
        (self._ksp.solveTranspose if adjoint else self._ksp.solve)(self._b, self._x)
        return self._x.array_r.reshape(self._parts, self._size)

    def _as_complex(self, parts: np.ndarray) -> np.ndarray:
        return parts[0] + 1j * parts[1] if self._parts == 2 else parts[0].copy()

    def _subspace(self, count: int, adjoint: bool, tolerance: float, restarts: int) -> tuple[np.ndarray, bool]:
        """An orthonormal basis of the leading eigenvectors, and whether there are as many as were asked for."""
        SLEPc, size = slepc(), self._parts * len(self._moving)

        def apply(x: np.ndarray) -> np.ndarray:
            return self._solve(x, adjoint)[:, self._moving].ravel()

        eps, operator = SLEPc.EPS().create(self.comm), shell(self.comm, size, size, Shell(apply))
        start, wanted = operator.createVecRight(), min(self._parts * count, operator.size[0] - 2)
        # Two products take out of the start what breaks the constraints.
        start.array_w[:] = apply(apply(np.random.default_rng(self.comm.rank).standard_normal(size)))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(wanted, min(max(4 * wanted, 60 if self._is_rough else 12), operator.size[0]))
        eps.setTolerances(tolerance, restarts)
        eps.setInitialSpace(start)
        with self._options.inserted_options(), petsc_errors():
            eps.setFromOptions()
            eps.solve()
        found = eps.getInvariantSubspace() if eps.getConverged() else []
        basis = [self._as_complex(x.array_r.reshape(self._parts, len(self._moving))) for x in found]
        eps.destroy()
        operator.destroy()
        return np.reshape(basis, (len(basis), len(self._moving))), len(basis) >= wanted

    def nearest(self, count: int, adjoint: bool = False, tolerance: float = EXACT, restarts: int = 50) -> Disc:
        """At least `count` eigenvalues if the iteration converges, with the direct or else the `adjoint` modes."""
        basis, is_whole = self._subspace(count, adjoint, tolerance, restarts)
        # The real matrix has each eigenvector twice, with conjugate eigenvalues. As complex vectors they are parallel.
        sizes, axes = np.linalg.eigh(total(self.comm, basis.conj() @ basis.T))
        basis = (axes[:, sizes > 0.25] / np.sqrt(sizes[sizes > 0.25])).T @ basis
        parts = [np.array([row.real, row.imag][: self._parts]) for row in basis]
        images = np.reshape([self._as_complex(self._solve(row, adjoint)) for row in parts], (len(basis), self._size))
        inverses, weights = np.linalg.eig(total(self.comm, basis.conj() @ images[:, self._moving].T))
        order = np.argsort(-abs(inverses), kind="stable")
        inverses, vectors = inverses[order].astype(complex), (weights[:, order].T @ images).astype(complex)
        eigenvalues = self.shift - 1 / (inverses.conj() if adjoint else inverses)
        residuals = np.array([self._residual(*pair, adjoint) for pair in zip(eigenvalues, vectors, strict=True)])
        is_true = residuals < (np.inf if self._is_rough else LARGEST_RESIDUAL)
        leading = eigenvalues[: len(is_true) if is_true.all() else is_true.argmin()]
        radius = abs(leading[-1] - self.shift) if is_whole and len(leading) else 0.0
        is_resolved = [self._system.is_resolved(x) for x in vectors[is_true]]
        return Disc(self.shift, radius, eigenvalues[is_true], residuals[is_true], vectors[is_true], is_resolved)

    def _residual(self, eigenvalue: complex, x: np.ndarray, adjoint: bool) -> float:
        """‖A x − λ M x‖ over ‖M x‖ (|λ| + the flow's typical rate)."""
        A, A_imag, M = self._system.balanced
        mass, sign = _complex_product(M, x), -1 if adjoint else 1
        left = _complex_product(A, x, adjoint) - complex(eigenvalue.real, sign * eigenvalue.imag) * mass
        if A_imag:
            left += sign * 1j * _complex_product(A_imag, x, adjoint)
        left, mass = np.sqrt(total(self.comm, np.array([np.vdot(left, left), np.vdot(mass, mass)]).real))
        return left / (mass * (abs(eigenvalue) + self._system.reach.rate)) if mass else np.inf


def paired(system: Linearisation, adjoints: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The combinations of these adjoint vectors whose products with the `modes`, through M, are the identity."""
    masses = np.array([_complex_product(system.balanced[2], mode) for mode in modes])
    return np.linalg.solve(total(system.comm, adjoints.conj() @ masses.T).conj(), adjoints)
