"""What the steady and the unsteady solver share: what they derive from the problem, their result, and checkpoints."""

import os
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..adjoint.solves import TapedSolve
from ..adjoint.variables import overwritten
from ..algebra.options import Method, Options
from ..algebra.statistics import Statistics
from ..algebra.system import System
from ..boundaries.nodal import NodalConditions
from ..forms.constraints import Constraint, GaussPoints
from ..forms.formulation import Formulation
from ..forms.problem import FlowProblem
from ..meshes.markers import Boundary, markers
from ..rows.divergence import Divergence
from ..rows.release import Release
from ..stepping.domain import Domain
from ..stepping.moving import MovingDomain
from ..stepping.state import RunState
from ..support.derived import derived, latest
from ..support.errors import InputError, finite
from ..support.parallel import largest
from ..support.taping import untapeable
from . import checkpoint
from .checkpoint import Means, Restored
from .result import Result


class _DefaultFloat(float):
    """A default, which can be told from an equal number that the user gave."""


class _DefaultInt(int):
    """The same."""


class _DefaultFlag(int):
    """The same."""

    def __repr__(self) -> str:
        return repr(bool(self))


DIVERGENCE_TOLERANCE, ORDER, SUBSTEP = _DefaultFloat(1e-10), _DefaultInt(2), _DefaultFlag(False)


class FlowSolver:
    """Its methods are collective. Its properties are not, so one rank may read them alone."""

    steady: bool
    _system_type: type[System]
    #: The order in time, which is 0 for a steady solver.
    _order = 0
    #: Whether the velocity block is symmetric, as that of a minimisation is.
    _is_symmetric = False

    @no_annotations
    def __init__(
        self, problem: FlowProblem, solver_parameters: Any, options_prefix: str | None, divergence_tolerance: Any
    ) -> None:
        if not isinstance(problem, FlowProblem):
            raise InputError(f"A solver takes a pm.FlowProblem, not a {type(problem).__name__}.")
        self._problem, self.comm, self._clock = problem, problem.mesh.comm, problem.t.dat.data_ro
        self.divergence_tolerance, self.statistics = divergence_tolerance, Statistics()
        flow = problem.formulation()
        self._options = Options(flow, solver_parameters, options_prefix, self._is_symmetric, self.steady)
        self._result: Result | None = None
        #: The last `restore`, after which recorders continue their files.
        self.restored: Restored | None = None
        self._fields: list[fd.Function] = []
        #: What each `Average` has gathered, for the checkpoints.
        self.means: dict[str, Means] = {}
        self._present_system()

    def _present_system(self) -> Any:
        """The discrete system of the problem as it stands now."""
        flow = self._problem.formulation()
        if self.comm.size > 1:
            # It marks the halos of the fields that have changed, which a write through a kept array does not.
            flow.inputs.snapshot()
        tolerance = finite("divergence_tolerance", self.divergence_tolerance)
        return self._system(flow, self._options.method(flow), tolerance, self.statistics)

    @derived
    @no_annotations
    def _system(self, flow: Formulation, method: Method, tolerance: float, statistics: Statistics) -> System:
        if tolerance < 0:
            raise InputError(f"divergence_tolerance must not be negative; 0 asks for round-off. Got {tolerance}.")
        divergence = self._divergence(flow.conditions, flow.constraint)
        system = self._system_type(flow, divergence, method, tolerance, statistics)
        # Now, so that bad options are refused at once, and `ksp` can be adjusted before the first solve.
        system.linear_solver(divergence.rows(flow.conditions.values()).released)
        return system

    @derived
    def _divergence(self, conditions: NodalConditions, constraint: Constraint) -> Divergence:
        return Divergence(conditions, constraint)

    @derived
    @no_annotations
    def _domain(self, flow: Formulation) -> Domain:
        return Domain(flow) if flow.motion is None else MovingDomain(flow)

    @derived
    def _loads(self, flow: Formulation) -> dict:
        return {}

    def _publish(self, flow: Formulation, run: RunState, taped: TapedSolve | None = None) -> Result:
        """Make the result of a run whose newest state the user's objects hold."""
        if taped is None:
            for item in flow.u, flow.t, *flow.scalars.fields:
                overwritten(item)
        boundary_data = flow.conditions.last_evaluations
        for scalar in flow.scalars:
            boundary_data += scalar.conditions.last_evaluations
        self._result = Result(flow, flow.inputs.snapshot(), boundary_data, run, self.steady, self._loads(flow), taped)
        return self._result

    def _standing_run(self, flow: Formulation) -> RunState | None:
        """The last result's run, if the problem, `u`, `t` and the bodies are still those that it left."""
        result = self._result
        stands = result is not None and result.flow is flow and self._domain(flow).holds(result.run.states[0])
        return result.run if result is not None and stands else None

    def _fresh_run(self, system: System) -> RunState:
        """A run that starts from what the user's objects hold."""
        state = self._domain(system.flow).read()
        return RunState([state], system.divergence.rows(system.flow.conditions.values()))

    def _last_system(self) -> Any:
        return latest(self._system) or self._present_system()

    def compile(self) -> None:
        """Compile and assemble the forms now, rather than in the first solve."""
        raise NotImplementedError

    @property
    def problem(self) -> FlowProblem:
        """The problem, which may be edited between solves."""
        return self._problem

    @property
    def parameters(self) -> dict[str, Any]:
        """The PETSc options in force, those of the command line included. An edit counts from the next solve."""
        return self._options.parameters

    @property
    def preset(self) -> str | None:
        """ "direct" or "fieldsplit", as given or as chosen. None if `solver_parameters` stand alone."""
        return self._last_system().method.preset

    @property
    def matrix_free(self) -> bool:
        """Whether the linear solves do without an assembled matrix."""
        return self._last_system().latest.is_matrix_free

    @property
    def options_prefix(self) -> str:
        """What stands before each of its options in PETSc's database."""
        return self._options.prefix

    @property
    def ksp(self) -> PETSc.KSP:
        """PETSc's linear solver. It is made anew if a part of the problem is replaced, or other cells are released."""
        self._options.is_ksp_held = True
        return self._last_system().latest.ksp

    @property
    def kkt(self) -> PETSc.Mat:
        """The KKT matrix of the last solve, as a `MatNest`. Before the first one, it is assembled on all ranks."""
        if self._last_system().latest.kkt.nest is None:
            self.compile()
        return self._last_system().latest.kkt.assembled().nest

    @property
    def unknowns(self) -> int:
        """The number of velocity components, multipliers and values of scalars."""
        system = self._last_system()
        return sum(part.space.dim() for part in (system.flow, system.divergence, *system.flow.scalars))

    @property
    def released(self) -> list[Release]:
        """The cells in which a dependent row was released, and why."""
        rows = self._result.run.rows if self._result else self._last_system().divergence.latest
        return list(rows.released.report)

    @property
    def time(self) -> float:
        """The present value of the problem's `t`."""
        return float(self._clock[0])

    @property
    def has_solution(self) -> bool:
        """Whether there is a `result`."""
        return self._result is not None and self._result.run.states[0].reactions is not None

    @property
    def result(self) -> Result:
        """The last solve's `Result`, whatever has been changed since."""
        if self._result is None or not self.has_solution:
            raise InputError("There are no multipliers yet: solve, or take a step, first.")
        return self._result

    def _result_for(self, boundary: Boundary) -> Result:
        if not self.has_solution:
            # A wrong name is worth knowing of before a long solve.
            markers(self._problem.mesh, boundary)
        return self.result

    def is_current(self) -> bool:
        """Whether the problem's parts, `u` and `t` are as the last solve or `restore` left them."""
        return self._standing_run(self._problem.formulation()) is not None

    def pressure(self, smooth: bool = True) -> fd.Function:
        """`result.pressure`: the pressure over the density, as a new `Function`."""
        return self.result.pressure(smooth)

    def force(self, boundary: Boundary) -> np.ndarray:
        """`result.force`: the force of the fluid on a boundary, over the density."""
        return self._result_for(boundary).force(boundary)

    def torque(self, boundary: Boundary, centre: Any = None) -> Any:
        """`result.torque`: the torque of the fluid on a boundary, about `centre` or the origin."""
        return self._result_for(boundary).torque(boundary, centre)

    def flow_rate(self, boundary: Boundary) -> Any:
        """`result.flow_rate`: the volume that leaves through a boundary in unit time."""
        return self._result_for(boundary).flow_rate(boundary)

    def flux(self, scalar: Any, boundary: Boundary) -> Any:
        """`result.flux`: what diffuses of a scalar out of the fluid through a boundary, in unit time."""
        return self._result_for(boundary).flux(scalar, boundary)

    def pressure_gradient(self) -> float:
        """`result.pressure_gradient`: the mean gradient that holds a `FlowRate`."""
        return self.result.pressure_gradient()

    def nodal_forces(self, boundary: Boundary, space: Any = None) -> fd.Cofunction:
        """`result.nodal_forces`: the force at each node of a boundary, or the load on a solid's `space`."""
        return self._result_for(boundary).nodal_forces(boundary, space)

    def acceleration(self) -> fd.Function | None:
        """`result.acceleration`: ∂u/∂t, or None in a steady state."""
        return None if self.steady else self.result.acceleration()

    def error_indicator(self) -> fd.Function:
        """`result.error_indicator`: an estimate of the velocity's L2 error in each cell."""
        return self.result.error_indicator()

    @no_annotations
    def max_divergence(self) -> float:
        """The largest |div u| of the present `u` at the enforced points; for Taylor–Hood, at the Gauss points."""
        system, result = self._present_system(), self._result
        flow = system.flow
        if not flow.constraint.pointwise:
            values = fd.Function(GaussPoints().space(flow.space)).interpolate(flow.metric.div(flow.u)).dat.data_ro
            return largest(self.comm, abs(values))
        earlier = result.run.rows.released if result is not None and result.flow is flow else None
        rows = system.divergence.rows(flow.conditions.values(), earlier)
        return largest(self.comm, abs(rows.divergence(flow.u.dat.data_ro) / rows.weights))

    @no_annotations
    def save(self, path: str | os.PathLike, fields: Sequence[fd.Function] = ()) -> None:
        """Write a checkpoint. A file that is there stays whole until this one is.

        Parameters
        ----------
        path
            The file, usually with the suffix ".h5".
        fields
            Named `Function`s of your own. By default they are those that this solver last saved or restored.

        Raises
        ------
        OSError
            On every rank, if the file cannot be written.
        """
        system, fields = self._present_system(), checkpoint.listed(fields, self._problem.mesh) or self._fields
        if (run := self._standing_run(system.flow)) is None or self._result is None:
            run = self._fresh_run(system)
        else:
            with self._result.reinstated():
                run = run._replace(states=checkpoint.shifted(run.states, system.flow, 1))
        checkpoint.save(path, system.flow, run, self._order, self.statistics.steps, fields, self.means)
        self._fields = fields

    @untapeable
    def restore(self, path: str | os.PathLike, fields: Sequence[fd.Function] = ()) -> None:
        """Go on from a checkpoint on this mesh, however it is partitioned.

        Parameters
        ----------
        path
            A file that `save` or `run` wrote.
        fields
            `Function`s of your own, which are filled by name.

        Raises
        ------
        InputError
            If the file is damaged or does not fit. Nothing has changed then.
        """
        system, fields = self._present_system(), checkpoint.listed(fields, self._problem.mesh)
        stored = checkpoint.load(path, system.flow, system.divergence.space, fields)
        self._domain(system.flow).write(stored.states[0])
        for field, values in zip(fields, stored.fields, strict=True):
            field.dat.data_wo[:] = values
        # The result remembers the boundary data at the stored time.
        system.flow.conditions.values()
        system.flow.scalars.given_values()
        system.flow.inputs.update()
        states = checkpoint.shifted(stored.states, system.flow, -1)
        run = RunState(states[:1], system.divergence.stored_rows(stored.released))
        if self._order and stored.order == self._order:
            run = RunState(states, run.rows, stored.first_speed, stored.step_size, stored.linearisation)
        if not self.steady:
            self.statistics.steps = stored.steps
        self._publish(system.flow, run)
        self._fields, self.restored = fields, Restored(run.states[0].t, path, stored.field_names, stored.means)
        self.means = dict(stored.means)
