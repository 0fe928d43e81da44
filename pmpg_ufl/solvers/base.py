"""What the steady and the unsteady solver share: the KKT system, and the outputs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from pyadjoint import annotate_tape

from ..errors import InputError, finite
from ..fields import function_of
from ..forms.constraints import GaussPoints
from ..forms.problem import FlowProblem
from ..forms.strong import error_indicator
from ..internals import writer
from ..meshes.markers import Boundary, markers
from ..parallel import largest, total
from ..watch import Watch
from . import checkpoint, presets
from .algebra import Product
from .kkt import KKTSystem
from .linear import LinearSolver
from .reactions import BoundaryLoad
from .release import Release
from .rows import DivergenceRows
from .state import Restored, Snapshot
from .statistics import Statistics

DIVERGENCE_TOLERANCE = 1e-10


class FlowSolver:
    steady: bool

    def __init__(
        self, problem: FlowProblem, solver_parameters: Any, options_prefix: str | None, divergence_tolerance: float
    ) -> None:
        if not isinstance(problem, FlowProblem):
            raise InputError(f"A solver takes a pm.FlowProblem, not a {type(problem).__name__}.")
        self.problem, self.comm = problem, problem.mesh.comm
        self._tolerance = finite("divergence_tolerance", divergence_tolerance)
        if self._tolerance < 0:
            raise InputError(f"divergence_tolerance must not be negative; 0 asks for round-off. Got {self._tolerance}.")
        self.parameters = presets.resolve(
            solver_parameters, "direct", self.steady, problem.constraint.pointwise, self.comm.size == 1
        )
        self._options = OptionsManager(self.parameters, options_prefix, default_prefix="pmpg")
        self.options_prefix = self._options.options_prefix
        self.statistics = Statistics()
        self._coordinates = Watch(self.comm, problem.mesh.coordinates)
        self._coordinates.changed()
        problem.held.refresh()
        self._rows = DivergenceRows(problem)
        self._set_velocity, self._set_time = writer(problem.u), writer(problem.t)
        self._clock, self._velocity = problem.t.dat.data_ro, problem.u.dat.data_ro
        self._p: np.ndarray | None = None
        self._reactions: np.ndarray | None = None
        self._loads: dict[Any, BoundaryLoad] = {}
        self._definition: tuple[Any, ...] = ()
        #: The last `restore`, after which recorders continue their files.
        self.restored: Restored | None = None
        self._new_system()

    def _new_ksp(self) -> PETSc.KSP:
        raise NotImplementedError

    def _new_forms(self) -> None:
        raise NotImplementedError

    def compile(self) -> None:
        """Compile and assemble the forms now, rather than in the first solve."""
        raise NotImplementedError

    def _snapshot(self) -> Snapshot:
        raise NotImplementedError

    def _resume(self, snapshot: Snapshot) -> None:
        """Take up what a snapshot holds beside its newest state."""

    def _new_system(self) -> None:
        kkt = KKTSystem(self.problem, self._rows, symmetric=not self.steady)
        with self._petsc_errors():
            self._linear = LinearSolver(kkt, self._new_ksp(), self._options, self._tolerance, self.problem.mesh)

    @contextmanager
    def _petsc_errors(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            cause = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
            raise InputError(f"PETSc cannot use these solver_parameters: {' '.join(cause) or error}") from error

    def _follow_problem(self) -> None:
        """Take up what the user has changed in the problem since the last solve."""
        problem = self.problem
        if annotate_tape():
            raise InputError("These solvers cannot be taped by firedrake.adjoint. Solve under stop_annotating().")
        if self._coordinates.changed():
            self._coordinates.forget()
            raise InputError("The mesh has moved since this solver was made. Make a new FlowProblem and solver.")
        definition = (problem.nu, problem.body_force, problem.convection, problem.stress, *problem.terms.values())
        if list(map(id, definition)) != list(map(id, self._definition)):
            problem.check_fields()
            self._new_forms()
            self._loads.clear()
            self._definition = (problem.nu, problem.body_force, *definition[2:])

    def _follow_boundary(self) -> LinearSolver:
        """Evaluate the boundary data, and return the linear solver whose rows suit them."""
        self.problem.held.refresh()
        self._rows.follow_data()
        if self._rows.version != self._linear.kkt.version:
            self._new_system()
        return self._linear

    def _publish(self, u: np.ndarray, p: np.ndarray | None, reactions: np.ndarray | None) -> None:
        self._set_velocity(u)
        self._p, self._reactions = p, reactions

    def _require_solution(self) -> np.ndarray:
        if self._reactions is None:
            raise InputError("There are no multipliers yet: solve, or take a step, first.")
        return self._reactions

    @property
    def kkt(self) -> PETSc.Mat:
        """The KKT matrix of the last solve, as a `MatNest`."""
        if self._linear.kkt.nest is None:
            self.compile()
        return self._linear.kkt.nest

    @property
    def unknowns(self) -> int:
        """The number of velocity components and multipliers."""
        return self.problem.space.dim() + self._rows.space.dim()

    @property
    def time(self) -> float:
        return float(self._clock[0])

    @property
    def has_solution(self) -> bool:
        """Whether there are multipliers, and so forces and a pressure."""
        return self._reactions is not None

    @property
    def ksp(self) -> PETSc.KSP:
        return self._linear.ksp

    @property
    def released(self) -> list[Release]:
        """The cells in which a dependent row was released, and why."""
        return self._rows.report()

    def pressure(self) -> fd.Function:
        """The pressure over the density, as a new `Function`. In a closed domain its mean is zero."""
        self._require_solution()
        multipliers = function_of(self._rows.space, val=np.array(self._p))
        self._rows.smooth(multipliers.dat.data)
        pressure = self.problem.constraint.pressure(self.problem.space, multipliers)
        pressure.rename("pressure")
        return pressure

    def _load(self, boundary: Boundary) -> tuple[BoundaryLoad, np.ndarray]:
        key = boundary if isinstance(boundary, (str, int)) else markers(self.problem.mesh, boundary)
        if key not in self._loads:
            self._loads[key] = BoundaryLoad(self.problem, markers(self.problem.mesh, key))
        return self._loads[key], self._loads[key](self._require_solution(), self.pressure)

    def force(self, boundary: Boundary) -> np.ndarray:
        """The force of the fluid on a boundary, over the density, from the multipliers."""
        return total(self.comm, self._load(boundary)[1].sum(axis=0))

    def torque(self, boundary: Boundary, centre: Any = None) -> Any:
        """The fluid's torque on a boundary about `centre`, or the origin: a number in 2D, anticlockwise."""
        dim = self.problem.dim
        point = np.zeros(dim) if centre is None else np.array([finite("centre", x) for x in np.ravel(centre)])
        if point.shape != (dim,):
            raise InputError(f"centre must have {dim} coordinates.")
        load, forces = self._load(boundary)
        moment = total(self.comm, (load.positions - point).T @ forces)
        spin = moment - moment.T
        return float(spin[0, 1]) if dim == 2 else spin[[1, 2, 0], [2, 0, 1]]

    def nodal_forces(self, boundary: Boundary) -> fd.Cofunction:
        """The fluid's force at each node of a boundary, and zero elsewhere."""
        load, forces = self._load(boundary)
        result = fd.Cofunction(self.problem.space.dual(), name="force")
        result.dat.data[load.nodes] = forces
        return result

    def acceleration(self) -> fd.Function | None:
        """∂u/∂t, or None in a steady state."""
        return None

    def error_indicator(self) -> fd.Function:
        """An estimate of the velocity's L2 error in each cell, as a DQ0 function."""
        return error_indicator(self.problem, self.pressure(), self.acceleration())

    def save(self, path: str | os.PathLike, fields: Sequence[fd.Function] = ()) -> None:
        """Write a checkpoint, with any further named `fields`. A file that is there stays whole until this one is."""
        checkpoint.save(path, self.problem, self._rows, self._snapshot(), fields)

    def restore(self, path: str | os.PathLike, fields: Sequence[fd.Function] = ()) -> None:
        """Go on from a checkpoint on this mesh, however it is partitioned. `fields` are filled by name."""
        snapshot = checkpoint.load(path, self.problem, self._rows, fields)
        newest = snapshot.states[0]
        self._set_time(newest.t)
        self._publish(newest.u, newest.p, newest.reactions)
        self._resume(snapshot)
        self.restored = Restored(newest.t)

    def max_divergence(self) -> float:
        """The largest |div u| over the enforced points. Taylor–Hood has none, and is sampled at the Gauss points."""
        problem = self.problem
        if problem.constraint.pointwise:
            values = Product(self._rows.matrix)(problem.u.dat.data_ro) / self._rows.weights
        else:
            values = fd.Function(GaussPoints().space(problem.space)).interpolate(fd.div(problem.u)).dat.data_ro
        return largest(self.comm, abs(values))
