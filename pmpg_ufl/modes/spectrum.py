"""The leading eigenvalues of a steady flow, with their modes."""

from functools import cached_property
from numbers import Complex
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters
from pyadjoint import no_annotations
from scipy.optimize import linear_sum_assignment

from ..solvers.steady import SteadySolver
from ..support import errors
from ..support.errors import InputError, SolverError, warn
from ..support.fields import function_of
from ..support.io.printing import Table
from ..support.taping import untapeable
from .mode import Mode, mode_of, normalised
from .operators import Linearisation, linearise
from .search import Search, distinct
from .shifts import Shift, paired, slepc


class Spectrum:
    """The eigenvalues and modes that `stability` found. Later changes to the problem do not affect it.

    Attributes
    ----------
    eigenvalues : numpy.ndarray
        The most unstable comes first. The real part is the growth rate, and the imaginary part is the angular
        frequency.
    residuals : numpy.ndarray
        The norm of A x − λ M x for each, relative to that of M x and to the flow's typical rate.
    stable : bool or None
        It is False if some mode grows, and True if a whole scan has found none that does. Otherwise it is None.
    searched : str
        The part of the complex plane that was searched for unstable modes, in words.
    discs : list of (complex, float)
        The same part, as the centres and radii of discs.
    found : numpy.ndarray
        All the eigenvalues that were computed accurately during the search.
    unresolved : numpy.ndarray
        The eigenvalues that were left out, because their modes are wiggles of the size of the cells.
    operators : Linearisation
        The matrices of the eigenproblem.
    """

    def __init__(self, system: Linearisation, count: int, near: complex | None, parameters: dict[str, Any]) -> None:
        self.operators, self._parameters, is_whole = system, parameters, False
        search = Search(system, count, parameters)
        if near is None:
            low, high = search.scan()
            search.follow_leads(stable=3)
            search.fill()
            is_whole = high >= system.reach.frequency
            self.searched = (
                f"growth rates from 0 to {system.reach.rate:.3g} at angular frequencies from {low:.3g} to {high:.3g}"
            )
        else:
            search.around(near, count)
            if near.real >= 0:
                search.survey(near.imag)
                search.follow_leads(stable=1)
            parts = (f"within {disc.radius:.3g} of {disc.shift:.3g}" for disc in search.exact[:1] + search.surveys)
            self.searched = " and ".join(parts)
        discs = search.exact
        self.searched += f", for the wavenumber {system.wavenumber:g}" * bool(system.wavenumber)
        if not (found := distinct(system, discs)):
            raise SolverError("No mode was found that the mesh resolves. Refine it, or try another `near`.")
        self.discs = [(disc.shift, disc.radius) for disc in discs + search.surveys if disc.radius]
        self.found = np.array([item.eigenvalue for item in found])
        # Whoever looks among the stable modes wants the nearest ones.
        found = found[:count] if near is not None and near.real < 0 else found
        chosen = sorted(found, key=lambda item: -item.eigenvalue.real)[:count]
        self.eigenvalues = np.array([item.eigenvalue for item in chosen])
        self.residuals = np.array([item.disc.residuals[item.place] for item in chosen])
        self._vectors = np.array([normalised(system, item.disc.vectors[item.place]) for item in chosen])
        self._shifts = [(item.disc.shift, len(item.disc.eigenvalues)) for item in chosen]
        left_out = distinct(system, discs + search.surveys, resolved=False)
        self.unresolved = np.array([item.eigenvalue for item in left_out], complex)
        grows, wiggles = ((own.real > 1e-9 * system.reach.rate).any() for own in (self.found, self.unresolved))
        self.stable = False if grows else True if is_whole and not (wiggles or search.is_in_doubt) else None
        if system.comm.rank == 0:
            if search.is_in_doubt:
                warn("An eigenvalue that may be unstable did not converge. Raise 'eps_max_it', or look with `near`.")
            if wiggles:
                warn(
                    "A wiggle of the size of the cells grows, with the eigenvalue "
                    f"{max(self.unresolved, key=np.real):.3g}. It is left out as a mode of the mesh, but time steps "
                    "would show it. Refine the mesh, or give the problem stabilisation=True."
                )
            if len(chosen) < count:
                warn(f"Only {len(chosen)} of the {count} eigenvalues were found. The search covered {self.searched}.")
            if near is None and not is_whole:
                warn(
                    f"The scan covered only {self.searched}, of the {system.reach.frequency:.3g} that the flow's "
                    "scales suggest. Look further with `near`."
                )

    def __repr__(self) -> str:
        verdict = {False: "unstable", True: "stable", None: "no unstable mode where it looked"}[self.stable]
        return f"<Spectrum: {verdict}; the leading eigenvalue is {self.eigenvalues[0]:.6g}; searched {self.searched}>"

    def table(self) -> Table:
        """Tabulate the growth rate, the angular frequency and the residual of each mode.

        Returns
        -------
        Table
        """
        rows = zip(
            range(len(self.eigenvalues)), self.eigenvalues.real, self.eigenvalues.imag, self.residuals, strict=True
        )
        return Table(["mode", "growth rate", "angular frequency", "residual"], rows, self.operators.comm)

    def _modes(self, vectors: np.ndarray, eigenvalues: np.ndarray, name: str) -> list[Mode]:
        with self.operators.result.reinstated():
            return [mode_of(self.operators, x, value, name) for x, value in zip(vectors, eigenvalues, strict=True)]

    @cached_property
    @no_annotations
    def modes(self) -> list[Mode]:
        """The `Mode` of each eigenvalue, scaled to a top speed of 1. Under MPI every rank must read it."""
        return self._modes(self.operators.right * self._vectors, self.eigenvalues, "mode")

    @cached_property
    @no_annotations
    def adjoint_modes(self) -> list[Mode]:
        """The adjoint modes, which show where each direct mode is most easily excited.

        The integral of one's conjugate times its direct mode is 1, scalars included. Computing them takes as long as
        finding the direct modes did, and under MPI every rank must take part.
        """
        system, vectors = self.operators, np.empty_like(self._vectors)
        for shift, count in dict.fromkeys(self._shifts):
            own = np.flatnonzero([pair == (shift, count) for pair in self._shifts])
            disc = Shift(system, shift, self._parameters).nearest(count + (count > 1), adjoint=True)
            gaps = abs(self.eigenvalues[own, None] - disc.eigenvalues)
            rows, matches = linear_sum_assignment(gaps)
            if len(rows) < len(own) or gaps[rows, matches].max() > 1e-3 * (abs(shift) + system.reach.rate):
                raise SolverError("Some adjoint modes did not converge. Ask for fewer modes, or for ones `near` them.")
            vectors[own] = paired(system, disc.vectors[matches], self._vectors[own])
        return self._modes(system.left * vectors, self.eigenvalues.conj(), "adjoint_mode")

    def sensitivity(self, index: int = 0) -> fd.Function:
        """Compute the structural sensitivity of Giannetti and Luchini (2007).

        It is the product of the direct and the adjoint speed. A small force −c u in a region moves the eigenvalue by at
        most c times the integral of this field there.

        Parameters
        ----------
        index
            The mode's place among the `eigenvalues`.

        Returns
        -------
        firedrake.Function
        """
        direct, adjoint = (modes[index].magnitude() for modes in (self.modes, self.adjoint_modes))
        return function_of(direct.function_space(), direct.dat.data_ro * adjoint.dat.data_ro, "sensitivity")


def checked_shift(near: Any) -> complex | None:
    if near is not None and not (isinstance(near, Complex) and np.isfinite(complex(near))):
        raise InputError(f"near must be a complex number, such as 0.7j for the angular frequency 0.7, not {near!r}.")
    return None if near is None else complex(near)


@untapeable
def stability(
    solver: SteadySolver,
    count: int = 6,
    near: complex | None = None,
    wavenumber: Any = 0,
    solver_parameters: dict[str, Any] | None = None,
) -> Spectrum:
    """Find the eigenvalues λ and the modes of a steady flow, whose small disturbances vary as exp(λ t).

    Parameters
    ----------
    solver
        The `SteadySolver` of the flow. It solves first, unless its result is up to date.
    count
        How many eigenvalues to return. A conjugate pair counts as one.
    near
        The point of the complex plane to look round, such as 0.7j. The most unstable eigenvalues there are returned, or
        the nearest ones if its real part is negative. By default all the frequencies that the flow's scales suggest are
        scanned.
    wavenumber
        The β of disturbances exp(i β z) across a plane flow, or the m of exp(i m θ) round an axisymmetric one.
    solver_parameters
        Options for SLEPc, which start with "eps_", and for the factorisation, which start with "st_".

    Returns
    -------
    Spectrum

    Raises
    ------
    InputError
        If the solver is not a steady one, or a term has no known form for this wavenumber.
    SolverError
        If there is no steady flow, or no eigenvalue converges.
    ModuleNotFoundError
        If SLEPc is not installed.

    Examples
    --------
    >>> # Between two walls, the slowest disturbance of a fluid at rest decays at the rate ν π².
    >>> W = pm.velocity_space(PeriodicRectangleMesh(4, 8, 2, 1, direction="x", quadrilateral=True))
    >>> still = pm.SteadySolver(pm.FlowProblem(Function(W), 0.1, DirichletBC(W, 0, "on_boundary")))
    >>> print(f"{pm.stability(still, count=1).eigenvalues[0].real:.3f}")
    -0.987
    """
    count, near = errors.count("count", count), checked_shift(near)
    parameters = flatten_parameters(dict(solver_parameters or {}))
    if unknown := [key for key in parameters if not key.startswith(("eps_", "st_"))]:
        raise InputError(f"These solver_parameters must start with 'eps_' or 'st_': {unknown}.")
    slepc()
    return Spectrum(linearise(solver, wavenumber), count, near, parameters)
