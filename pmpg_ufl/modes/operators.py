"""The equations of small disturbances to a steady flow, as two matrices."""

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..algebra.newton import Newton
from ..boundaries.axis import Axis
from ..forms.terms import Instant
from ..meshes.resolution import Resolution
from ..solvers.steady import SteadySolver
from ..support.errors import InputError, finite
from ..support.fields import function_of
from ..support.parallel import largest_size, rms, top_speed, total
from ..support.sparse import (
    Product,
    global_matrix,
    joined,
    local_matrix,
    scatter_blocks,
    slices,
    squared,
    vector,
    without_zeros,
    zero_matrix,
)
from ..support.taping import untapeable
from .reach import Reach, reach_of
from .waves import Wave

Blocks = dict[tuple[int, int], PETSc.Mat]
VELOCITY, MULTIPLIERS, SCALARS, OTHERS = range(4)
#: A mode is the mesh's own if the part that the mesh lacks is estimated at this share of it.
UNRESOLVED = 0.15


def _tiled(comm: Any, blocks: Blocks, sizes: list[int]) -> PETSc.Mat:
    """One matrix, for unknowns of which this rank owns these `sizes`."""
    count = len(sizes)
    empty = {(i, i): zero_matrix(comm, size, size) for i, size in enumerate(sizes) if (i, i) not in blocks}
    return joined(comm, [[(blocks | empty).get((i, j)) for j in range(count)] for i in range(count)])


def _scaled(matrix: PETSc.Mat, left: np.ndarray, right: np.ndarray) -> PETSc.Mat:
    (matrix := matrix.duplicate(copy=True)).diagonalScale(*(vector(matrix.comm, side) for side in (left, right)))
    return matrix


class Linearisation:
    """The equations M dx/dt = A x for a small disturbance x of a steady flow, from `linearise`.

    On each rank, x holds the velocity, the multipliers, the scalars and a few other unknowns, in that order. The others
    are the flow rate and the capacitor's pressure of each Windkessel, and the multipliers of a `FlowRate` and of any
    scalar whose amount is conserved. M is zero in the rows of the constraints and of the boundary conditions.

    Attributes
    ----------
    A, M : petsc4py.PETSc.Mat
        The two matrices, in the AIJ format.
    A_imag : petsc4py.PETSc.Mat or None
        The imaginary part of A, which only a wave round a swirling flow has.
    space : firedrake.FunctionSpace
        The space of the disturbance's velocity. With a wavenumber it has three components, and x holds the third
        divided by i.
    slices : list of slice
        Where this rank's part of x has the velocity, the multipliers, the scalars and the others.
    """

    def __init__(self, solver: SteadySolver, wavenumber: Any) -> None:
        newton, self.result = solver.settled()
        self.flow, self.comm, self._rows = (flow := newton.flow), newton.flow.comm, self.result.run.rows
        self.wavenumber = finite("wavenumber", wavenumber)
        self._wave = Wave(solver.problem, flow, wavenumber) if self.wavenumber else None
        self.space = flow.space if self._wave is None else self._wave.space
        self.reach: Reach = reach_of(flow, self.wavenumber)
        self._scalar_sizes = [own.space.node_set.size for own in flow.scalars]
        self._sizes = [
            self.space.node_set.size * self.space.value_size,
            len(self._rows.weights),
            sum(self._scalar_sizes),
        ]
        jacobian, floating = self._jacobian(newton)
        masses = self._masses()
        #: Factors for the equations and for the unknowns, with which the entries of A are rates and those of M near 1.
        self.left, self.right = self._scales(jacobian, masses)
        if self._wave is None:
            rows = self._rows.matrix
            jacobian |= {(MULTIPLIERS, VELOCITY): rows, (VELOCITY, MULTIPLIERS): rows.transpose(PETSc.Mat())}
            inverse = self.reach.rate**0.5 / self.right[slices(self._sizes)[MULTIPLIERS]]
            (kkt := newton.linear_solver(self._rows.released).kkt).set_rows(self._rows)
            jacobian[MULTIPLIERS, MULTIPLIERS] = _scaled(kkt.corner(pinned=True), inverse, inverse)
            self._add_others(jacobian, masses, floating)
            real, imaginary = _tiled(self.comm, jacobian, self._sizes), None
        else:
            real, imaginary = self._with_wave(self._wave, jacobian)
        self.slices = [*slices(self._sizes), slice(0, 0)][:4]
        self._constrain(real, imaginary, _tiled(self.comm, masses, self._sizes))

    def __repr__(self) -> str:
        return f"<Linearisation of size {self.A.size[0]:,}, for the wavenumber {self.wavenumber:g}>"

    def _jacobian(self, newton: Newton) -> tuple[Blocks, np.ndarray]:
        """Its blocks in the velocity and the scalars, and the pieces in which nothing fixes a scalar's level."""
        u, floating = self.result.run.states[0].u, np.empty((0, self._sizes[SCALARS]))
        blocks = {}
        if self.flow.scalars:
            newton.solve_scalars(u)
            coupling = newton.coupling(u)
            blocks = {(VELOCITY, SCALARS): coupling.B, (SCALARS, VELOCITY): coupling.D}
            blocks[SCALARS, SCALARS], floating = coupling.jacobian.matrix, coupling.jacobian.floating
            self.flow.scalars.set(self.result.run.states[0].scalars)
        blocks[VELOCITY, VELOCITY] = newton.jacobian(u)
        if self._wave is not None:
            narrow = self._wave.restriction
            for (row, column), block in blocks.items():
                block = block.matMult(narrow) if column == VELOCITY else block
                blocks[row, column] = narrow.transposeMatMult(block) if row == VELOCITY else block
        return blocks, floating

    def _masses(self) -> Blocks:
        def assembled(form: Any) -> PETSc.Mat:
            return fd.assemble(form, mat_type="aij").petscmat

        flow, V = self.flow, self.space
        masses = {(VELOCITY, VELOCITY): assembled(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * flow.dx)}
        if flow.scalars:
            instant = Instant(flow.u, implicit=True)
            own = {(i, i): assembled(fd.derivative(s.residual(instant), s.rate)) for i, s in enumerate(flow.scalars)}
            masses[SCALARS, SCALARS] = _tiled(self.comm, own, self._scalar_sizes)
        return masses

    def _scales(self, jacobian: Blocks, masses: Blocks) -> tuple[np.ndarray, np.ndarray]:
        flow, comm = self.flow, self.comm
        velocity = masses[VELOCITY, VELOCITY].getDiagonal().array_r ** -0.5
        own = velocity[:: self.space.value_size].repeat(flow.dim)
        multipliers = self.reach.rate / np.sqrt(Product(squared(self._rows.unreleased.matrix))(own**2))
        if not flow.scalars:
            return (np.r_[velocity, multipliers],) * 2
        scalars, units = masses[SCALARS, SCALARS].getDiagonal().array_r ** -0.5, np.ones(self._sizes[SCALARS])
        # Each scalar counts in the unit in which it drives the flow as strongly as the flow drives it.
        pushes = Product(squared(jacobian[VELOCITY, SCALARS]), transpose=True)(velocity**2) * scalars**2
        pulls = Product(squared(jacobian[SCALARS, VELOCITY]))(velocity**2) * scalars**2
        values, speed = np.asarray(self.result.run.states[0].scalars), top_speed(comm, flow.u.dat.data_ro)
        for part, spread in zip(flow.scalars.slices, flow.scalars.rms(flow.scalars.centred(values)), strict=True):
            push, pull = np.sqrt(total(comm, np.array([pushes[part].sum(), pulls[part].sum()])))
            rate = self.reach.rate * total(comm, part.stop - part.start) ** 0.5
            if push * pull > 1e-6 * rate**2:
                units[part] = (pull / push) ** 0.5
            else:
                units[part] = rate / push if push else spread / speed if spread * speed else 1.0
        return np.r_[velocity, multipliers, scalars / units], np.r_[velocity, multipliers, scalars * units]

    def _add_others(self, jacobian: Blocks, masses: Blocks, floating: np.ndarray) -> None:
        """Border the matrices with the unknowns that couple a whole boundary or domain. Rank 0 owns them."""
        flow, comm, rate, (of_velocity, _, of_scalars) = self.flow, self.comm, self.reach.rate, slices(self._sizes)
        held = [] if flow.drive is None else [(VELOCITY, of_velocity, flow.drive.load.ravel())]
        held += [(SCALARS, of_scalars, Product(masses[SCALARS, SCALARS])(piece).copy()) for piece in floating]
        outlets = (
            [] if flow.outlets is None else list(zip(flow.outlets.areas, flow.outlets.parameters().T, strict=True))
        )
        if not (count := len(held) + 2 * len(outlets)):
            return
        rows, columns = ({part: np.zeros((count, self._sizes[part])) for part in (VELOCITY, SCALARS)} for _ in range(2))
        small, inertia, left, right = np.zeros((count, count)), np.zeros(count), np.zeros(count), np.zeros(count)

        def norm(values: np.ndarray) -> float:
            return total(comm, values @ values) ** 0.5

        for index, (part, entries, load) in enumerate(held):
            rows[part][index] = columns[part][index] = load
            left[index], right[index] = rate / norm(load * self.right[entries]), rate / norm(load * self.left[entries])
        for number, (areas, (resistance, capacitance, distal, _)) in enumerate(outlets):
            # The flow rate Q, and the capacitor's pressure P, for which R_d C dP/dt = R_d Q − P.
            Q, P, size = len(held) + 2 * number, len(held) + 2 * number + 1, norm(areas * self.right[of_velocity])
            rows[VELOCITY][Q], columns[VELOCITY][Q], columns[VELOCITY][P] = areas, resistance * areas, areas
            small[Q, Q], small[P, Q], small[P, P], inertia[P] = -1, -distal, 1, distal * capacitance
            left[[Q, P]], right[[Q, P]] = (rate / size, size), (size, rate / size)
        self._sizes.append(owned := count * (comm.rank == 0))
        for part in VELOCITY, SCALARS:
            row, column = (global_matrix(comm, scipy.sparse.csr_array(side[part].T), owned) for side in (rows, columns))
            jacobian[OTHERS, part], jacobian[part, OTHERS] = row.transpose(PETSc.Mat()), column
        jacobian[OTHERS, OTHERS] = local_matrix(comm, small[:owned, :owned])
        masses[OTHERS, OTHERS] = local_matrix(comm, np.diag(inertia[:owned]))
        self.left, self.right = np.r_[self.left, left[:owned]], np.r_[self.right, right[:owned]]

    def _with_wave(self, wave: Wave, jacobian: Blocks) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        """The real and the imaginary part, once the third component is counted over i."""
        sizes, size = self._sizes[:SCALARS] + self._scalar_sizes, sum(self._sizes)
        parts = [(1 + 0j, _tiled(self.comm, jacobian, self._sizes))]
        parts += [(factor, _tiled(self.comm, blocks, sizes)) for factor, blocks in wave.blocks()]
        third = np.pad(wave.is_third, (0, size - self._sizes[VELOCITY]))
        real, imaginary = zero_matrix(self.comm, size, size), zero_matrix(self.comm, size, size)
        for factor, matrix in parts:
            for row, column in np.ndindex(2, 2):
                weight = factor * (-1j) ** row * 1j**column
                if weight.real or self.flow.has_swirl:
                    piece = _scaled(matrix, third == row, third == column)
                    (real if weight.real else imaginary).axpy(weight.real or weight.imag, piece)
        return real, imaginary if self.flow.has_swirl else None

    def _constrain(self, real: PETSc.Mat, imaginary: PETSc.Mat | None, masses: PETSc.Mat) -> None:
        """Replace the equations of what the conditions hold by ones that say that it is zero."""
        flow, size, dim = self.flow, sum(self._sizes), self.space.value_size
        projectors = flow.conditions.projectors if self._wave is None else self._wave.projectors()
        dofs, given = flow.conditions.nodes[:, None] * dim + np.arange(dim), np.zeros(size)
        given[self.slices[SCALARS]][flow.scalars.nodes] = 1
        if self._wave is not None and flow.metric.axisymmetric:
            for own, part in flow.scalars.with_slices():
                given[self.slices[SCALARS]][part][Axis(own.space).nodes] = 1
        held = scatter_blocks(projectors, dofs, dofs, (size, size)) + scipy.sparse.diags_array(given)
        (free := scipy.sparse.csr_array(scipy.sparse.eye_array(size) - held)).eliminate_zeros()
        self._free = local_matrix(self.comm, free)

        def projected(matrix: PETSc.Mat, sign: float) -> PETSc.Mat:
            (matrix := without_zeros(matrix.ptap(self._free))).scale(sign)
            return matrix

        self.A, self.M, self.A_imag = projected(real, -1), projected(masses, 1), imaginary and projected(imaginary, -1)
        self.A.axpy(
            -self.reach.rate, local_matrix(self.comm, scipy.sparse.diags_array(1 / (self.left * self.right)) @ held)
        )

    @cached_property
    def balanced(self) -> tuple[PETSc.Mat, PETSc.Mat | None, PETSc.Mat]:
        """A, its imaginary part and M, with the factors `left` and `right`."""
        A, M = (_scaled(matrix, self.left, self.right) for matrix in (self.A, self.M))
        return A, self.A_imag and _scaled(self.A_imag, self.left, self.right), M

    @cached_property
    def _resolution(self) -> Resolution:
        return Resolution(self.space)

    def moves(self, balanced: np.ndarray) -> bool:
        """Whether a mode has a velocity, as that of a passive scalar has not."""
        velocity, scalars = (largest_size(self.comm, abs(balanced[self.slices[part]])) for part in (VELOCITY, SCALARS))
        return velocity > 1e-7 * scalars

    def is_resolved(self, balanced: np.ndarray) -> bool:
        """Whether a mode's velocity is more than a wiggle of the size of the cells."""
        u = (self.right * balanced)[self.slices[VELOCITY]].reshape(-1, self.space.value_size)
        error = math.hypot(self._resolution(u.real)[0], self._resolution(u.imag)[0])
        return error < UNRESOLVED * rms(self.comm, abs(u)) * u.shape[1] ** 0.5 or not self.moves(balanced)

    def load(self, form: Any) -> PETSc.Vec:
        """Assemble a right-hand side for the equations, such as that of an actuator, or the weights of a sensor.

        Parameters
        ----------
        form
            A 1-form whose test function is on `space` or on a scalar's, or a `Cofunction`.

        Returns
        -------
        petsc4py.PETSc.Vec
            It is zero wherever a boundary condition sets the unknown.

        Raises
        ------
        InputError
            If the test function is on another space.
        """
        values, V = np.zeros(sum(self._sizes)), (dual := fd.assemble(form)).function_space().dual()
        places = [(self.space, values[self.slices[VELOCITY]])]
        places += [(own.space, values[self.slices[SCALARS]][part]) for own, part in self.flow.scalars.with_slices()]
        if len(fitting := [entries for space, entries in places if space == V]) != 1:
            raise InputError("The test function must be on the velocity's space, or on that of exactly one scalar.")
        fitting[0][:] = dual.dat.data_ro.ravel()
        return vector(self.comm, Product(self._free)(values))

    @no_annotations
    def fields(self, x: PETSc.Vec | np.ndarray) -> list[fd.Function]:
        """Split a real vector into its fields.

        Parameters
        ----------
        x
            A PETSc vector, or this rank's part of one as an array.

        Returns
        -------
        list of firedrake.Function
            The velocity, the pressure and each scalar.
        """
        flow, rows, entries = self.flow, self._rows, x.array_r if isinstance(x, PETSc.Vec) else x
        multipliers = entries[self.slices[MULTIPLIERS]].copy()
        if self._wave is None:
            rows.normalise(multipliers)
            pressure = rows.pressure(multipliers)
        else:
            # A wave has no released rows, and its pressure has no free level.
            pressure = flow.constraint.pressure(flow.space, function_of(rows.space, multipliers))
        scalars = flow.scalars.functions(entries[self.slices[SCALARS]])
        return [function_of(self.space, entries[self.slices[VELOCITY]]), rows.smoothed(pressure), *scalars]


def require_steady(solver: Any) -> None:
    if not isinstance(solver, SteadySolver):
        raise InputError(
            f"Stability is that of a steady flow, so it needs a pm.SteadySolver, not a {type(solver).__name__}. That "
            "solver takes no pm.RigidBody, so the modes of bodies on springs cannot be found."
        )


@untapeable
def linearise(solver: SteadySolver, wavenumber: Any = 0) -> Linearisation:
    """Assemble the equations M dx/dt = A x of small disturbances, as PETSc matrices.

    Parameters
    ----------
    solver
        The `SteadySolver` of the flow. It solves first, unless its result is up to date.
    wavenumber
        As in `stability`.

    Returns
    -------
    Linearisation

    Raises
    ------
    InputError
        If the solver is not a steady one, or a term has no known form for this wavenumber.

    Examples
    --------
    >>> system = pm.linearise(solver)
    >>> actuator = system.load(TestFunction(V)[1] * exp(-10 * (x - 1) ** 2) * dx)
    >>> actuator.size == system.A.size[0] == solver.unknowns
    True
    """
    require_steady(solver)
    return Linearisation(solver, wavenumber)
