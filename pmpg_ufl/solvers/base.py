"""What the steady and the unsteady solver share: what they derive from the problem, their result, and checkpoints."""

import inspect
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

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
Shortcut = TypeVar("Shortcut", bound=Callable[..., Any])


def _of_the_result(method: Shortcut) -> Shortcut:
    """Give a method that passes its arguments on to `Result` the sections of that method's docstring."""
    whole = inspect.getdoc(getattr(Result, method.__name__)) or ""
    if sections := re.search(r"\n\n\w+\n-{3,}\n.*?(?=\n\nExamples\n|\Z)", whole, re.S):
        method.__doc__ = f"{method.__doc__}{sections[0]}"
    return method


class FlowSolver:
    """What `SteadySolver` and `TimeStepper` have in common.

    Under MPI every rank must call a method, but one rank may read a property alone.

    Attributes
    ----------
    statistics : Statistics
        Counts of the steps, the iterations and the factorisations so far.
    """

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

    def _size(self) -> str:
        return f"{self.unknowns:,} unknowns, {f'preset {self.preset!r}' if self.preset else 'own PETSc options'}"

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
            raise InputError(
                f"divergence_tolerance must not be negative, but it is {tolerance}. Zero asks for round-off."
            )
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
        """The PETSc options in use, including those of the command line. An edit applies from the next solve."""
        return self._options.parameters

    @property
    def preset(self) -> str | None:
        """The linear solver in use, "direct" or "fieldsplit". It is None if your own PETSc options stand alone."""
        return self._last_system().method.preset

    @property
    def matrix_free(self) -> bool:
        """Whether the linear solves work without an assembled matrix."""
        return self._last_system().latest.is_matrix_free

    @property
    def options_prefix(self) -> str:
        """The prefix of this solver's options in PETSc's database."""
        return self._options.prefix

    @property
    def ksp(self) -> PETSc.KSP:
        """PETSc's linear solver. It is replaced when a part of the problem is, or when other cells are `released`."""
        self._options.is_ksp_held = True
        return self._last_system().latest.ksp

    @property
    def kkt(self) -> PETSc.Mat:
        """The saddle-point matrix of the last solve, as a `MatNest`. Before any solve, every rank must read it."""
        if self._last_system().latest.kkt.nest is None:
            self.compile()
        return self._last_system().latest.kkt.assembled().nest

    @property
    def unknowns(self) -> int:
        """The number of unknowns in the velocity, the multipliers and the scalars together."""
        system = self._last_system()
        return sum(part.space.dim() for part in (system.flow, system.divergence, *system.flow.scalars))

    @property
    def released(self) -> list[Release]:
        """A `Release` for each cell in which a dependent divergence constraint was dropped."""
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
        """The `Result` of the last solve or step, whatever has been changed since."""
        if self._result is None or not self.has_solution:
            raise InputError("There is no result yet, and so no multipliers. Solve, or take a step, first.")
        return self._result

    def _result_for(self, boundary: Boundary) -> Result:
        if not self.has_solution:
            # A wrong name is worth knowing of before a long solve.
            markers(self._problem.mesh, boundary)
        return self.result

    def is_current(self) -> bool:
        """Tell whether the problem's parts, `u` and `t` are as the last solve or `restore` left them.

        Returns
        -------
        bool
        """
        return self._standing_run(self._problem.formulation()) is not None

    @_of_the_result
    def pressure(self, smooth: bool = True) -> fd.Function:
        """Return the pressure of the last result, divided by the density."""
        return self.result.pressure(smooth)

    @_of_the_result
    def force(self, boundary: Boundary) -> np.ndarray:
        """Return the force of the fluid on a boundary in the last result, divided by the density."""
        return self._result_for(boundary).force(boundary)

    @_of_the_result
    def torque(self, boundary: Boundary, centre: Any = None) -> Any:
        """Return the torque of the fluid on a boundary in the last result, divided by the density."""
        return self._result_for(boundary).torque(boundary, centre)

    @_of_the_result
    def flow_rate(self, boundary: Boundary) -> Any:
        """Return the volume that leaves through a boundary in unit time, in the last result."""
        return self._result_for(boundary).flow_rate(boundary)

    @_of_the_result
    def flux(self, scalar: Any, boundary: Boundary) -> Any:
        """Return the diffusive flux of a scalar out of the fluid through a boundary, in the last result."""
        return self._result_for(boundary).flux(scalar, boundary)

    @_of_the_result
    def pressure_gradient(self) -> float:
        """Return the mean pressure gradient that drives a `FlowRate`, in the last result."""
        return self.result.pressure_gradient()

    @_of_the_result
    def nodal_forces(self, boundary: Boundary, space: Any = None) -> fd.Cofunction:
        """Return the force at each node of a boundary in the last result, or the load on a solid."""
        return self._result_for(boundary).nodal_forces(boundary, space)

    @_of_the_result
    def acceleration(self) -> fd.Function | None:
        """Return ∂u/∂t of the last result."""
        return None if self.steady else self.result.acceleration()

    @_of_the_result
    def error_indicator(self) -> fd.Function:
        """Estimate the L2 error of the velocity in each cell, for the last result."""
        return self.result.error_indicator()

    @no_annotations
    def max_divergence(self) -> float:
        """Return the largest |div u| of the present `u` at the constrained points.

        For Taylor–Hood it is taken at the Gauss points.

        Returns
        -------
        float
        """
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
        """Write a checkpoint. An older file is replaced only once the new one is complete.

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

        Examples
        --------
        >>> solver.save("state.h5")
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
        """Continue from a checkpoint that was written on this mesh, on any number of ranks.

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

        Examples
        --------
        >>> solver.save("state.h5")
        >>> _ = u.assign(0)
        >>> solver.restore("state.h5")
        >>> print(f"{pm.probe(u, (1, 0.5))[0]:.3f}")
        1.500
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
