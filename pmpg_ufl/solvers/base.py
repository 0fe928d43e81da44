"""What the steady and the unsteady solver share: the KKT system, and the outputs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..errors import InputError, finite
from ..fields import function_of
from ..forms.constraints import GaussPoints
from ..forms.problem import FlowProblem
from ..forms.strong import error_indicator
from ..internals import writer
from ..meshes.coupling import point_map
from ..meshes.geometry import node_positions
from ..meshes.markers import Boundary, markers
from ..parallel import anywhere, gathered, largest, total
from ..taping import linear_field, linear_values, refuse_taping, untapeable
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

    @no_annotations
    def __init__(
        self, problem: FlowProblem, solver_parameters: Any, options_prefix: str | None, divergence_tolerance: float
    ) -> None:
        if not isinstance(problem, FlowProblem):
            raise InputError(f"A solver takes a pm.FlowProblem, not a {type(problem).__name__}.")
        self.problem, self.comm = problem, problem.mesh.comm
        self._tolerance = finite("divergence_tolerance", divergence_tolerance)
        if self._tolerance < 0:
            raise InputError(f"divergence_tolerance must not be negative; 0 asks for round-off. Got {self._tolerance}.")
        default = presets.default(problem.space.dim(), problem.dim, self.steady, presets.memory(self.comm))
        self.parameters = presets.resolve(
            solver_parameters, default, self.steady, problem.constraint.pointwise, self.comm.size == 1
        )
        self._options = OptionsManager(self.parameters, options_prefix, default_prefix="pmpg")
        self.options_prefix = self._options.options_prefix
        self.statistics = Statistics()
        self._coordinates = Watch(self.comm, problem.mesh.coordinates)
        self._coordinates.changed()
        problem.held.refresh()
        self._rows = DivergenceRows(problem)
        self._shape = problem.motion and problem.motion.version
        #: The velocity, multipliers and reactions of the last solve, if it was taped.
        self._taped: tuple[Any, ...] = ()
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
        if problem.motion is not None:
            refuse_taping("a moving mesh")
            moved = anywhere(
                self.comm, (problem.mesh.coordinates.dat.data_ro != problem.motion.first + problem.motion.shift).any()
            )
        else:
            moved = self._coordinates.changed()
        if moved:
            self._coordinates.forget()
            raise InputError(
                "The mesh has moved since this solver was made. Use pm.Moving, or a new FlowProblem and solver."
            )
        if list(map(id, problem.definition())) != list(map(id, self._definition)):
            with stop_annotating():
                problem.check_fields()
                self._new_forms()
            self._loads.clear()
            if self._linear.kkt.A is not None:
                # New terms may couple components that had no entries.
                self._new_system()
            self._definition = problem.definition()

    @no_annotations
    def _follow_boundary(self) -> LinearSolver:
        """Evaluate the boundary data, and return the linear solver whose rows suit them."""
        motion = self.problem.motion
        if motion is not None and motion.version != self._shape:
            self._shape = motion.version
            for part in (self.problem.held, self._rows, self._linear):
                part.follow_mesh()
            # Under MPI, PETSc frees the last shape's matrices only when all ranks say so.
            PETSc.garbage_cleanup(self.comm)
        self.problem.held.refresh()
        self._rows.follow_data()
        if self._rows.version != self._linear.kkt.version:
            self._new_system()
        return self._linear

    def _publish(self, u: np.ndarray, p: np.ndarray | None, reactions: np.ndarray | None) -> None:
        self._set_velocity(u)
        self._p, self._reactions, self._taped = p, reactions, ()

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
        if annotate_tape():
            return linear_field(
                self._taped_output(1), lambda p: self._pressure(p.dat.data_ro), self._pressure_transposed
            )
        return self._pressure(np.array(self._p))

    def _taped_output(self, index: int) -> fd.Function:
        if not self._taped:
            refuse_taping("the results of a solve that was not taped")
        return self._taped[index]

    def _pressure_transposed(self, adjoint: fd.Cofunction) -> fd.Cofunction:
        return function_of(self._rows.space.dual(), self._rows.smooth_transposed(adjoint.dat.data_ro))

    def _pressure(self, values: np.ndarray) -> fd.Function:
        multipliers = function_of(self._rows.space, val=values)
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
        with stop_annotating():
            load, forces = self._load(boundary)
        if not annotate_tape():
            return total(self.comm, forces.sum(axis=0))
        if not load.is_plain():
            refuse_taping("the force on a boundary that meets another, has a traction, or slides")
        return linear_values(
            self._taped_output(2),
            lambda reactions: total(self.comm, reactions.dat.data_ro[load.nodes].sum(axis=0)),
            lambda weights: function_of(self.problem.space.dual(), weights, nodes=load.nodes),
        )

    @untapeable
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

    @untapeable
    def nodal_forces(self, boundary: Boundary, space: Any = None) -> fd.Cofunction:
        """The fluid's force at each node of a boundary, and zero elsewhere.

        With the vector `space` of a solid, it is the load on that which does the same work. The solid's mesh must lie
        along the boundary as it was before any motion.
        """
        problem, (load, forces) = self.problem, self._load(boundary)
        if space is None:
            return function_of(problem.space.dual(), forces, "force", load.nodes)
        if getattr(space, "value_shape", None) != (problem.dim,):
            raise InputError("The solid's space must be a vector space with one component for each axis.")
        with self._at_rest():
            points = gathered(self.comm, node_positions(problem.space)[load.nodes])
        return point_map(space.mesh(), points).spread(gathered(self.comm, forces), space)

    def acceleration(self) -> fd.Function | None:
        """∂u/∂t, or None in a steady state."""
        return None

    @untapeable
    def error_indicator(self) -> fd.Function:
        """An estimate of the velocity's L2 error in each cell, as a DQ0 function."""
        return error_indicator(self.problem, self.pressure(), self.acceleration())

    @no_annotations
    def save(self, path: str | os.PathLike, fields: Sequence[fd.Function] = ()) -> None:
        """Write a checkpoint, with any further named `fields`. A file that is there stays whole until this one is."""
        snapshot = self._snapshot()
        with self._at_rest():
            checkpoint.save(path, self.problem, self._rows, snapshot, fields)

    def _at_rest(self) -> Any:
        return nullcontext() if self.problem.motion is None else self.problem.motion.at_rest()

    @untapeable
    def restore(self, path: str | os.PathLike, fields: Sequence[fd.Function] = ()) -> None:
        """Go on from a checkpoint on this mesh, however it is partitioned. `fields` are filled by name."""
        with self._at_rest():
            snapshot = checkpoint.load(path, self.problem, self._rows, fields)
        newest = snapshot.states[0]
        self._set_time(newest.t)
        self._publish(newest.u, newest.p, newest.reactions)
        if (motion := self.problem.motion) is not None and newest.shift is not None:
            motion.place(newest.shift)
        self._resume(snapshot)
        self.restored = Restored(newest.t)

    @no_annotations
    def max_divergence(self) -> float:
        """The largest |div u| over the enforced points. Taylor–Hood has none, and is sampled at the Gauss points."""
        problem = self.problem
        if problem.motion is not None:
            self._follow_boundary()
        if problem.constraint.pointwise:
            values = Product(self._rows.matrix)(problem.u.dat.data_ro) / self._rows.weights
        else:
            values = fd.Function(GaussPoints().space(problem.space)).interpolate(fd.div(problem.u)).dat.data_ro
        return largest(self.comm, abs(values))
