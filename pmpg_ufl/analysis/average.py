"""Means over time, and the Reynolds stresses."""

import json
import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..elements.spaces import as_nodal, on_nodes_of
from ..forms.scalars.scalar import Scalar, field_of
from ..meshes.markers import Boundary, markers
from ..solvers import checkpoint
from ..solvers.checkpoint import Means, Restored
from ..support.errors import InputError, finite, warn
from ..support.fields import function_of
from ..support.taping import refuse_taping
from .surfaces import MeanShear, Wall, on_wall

Values = dict[str, np.ndarray]


class Average:
    """A callback that averages the flow over time, by the trapezoidal rule between its calls.

    The solver's checkpoints hold it, and after `restore` an `Average` with the same arguments continues from there. On
    a moving mesh the means are those at the moving nodes.

    Parameters
    ----------
    after
        The time at which the averaging begins. By default it is the start of the run.
    walls
        The boundary on which `wall_shear` is wanted.
    fields
        Named `Function`s of your own, whose means are `average["name"]`. The means of the problem's scalars are always
        kept, as `average[heat]`.

    Raises
    ------
    InputError
        If the solver is a steady one, or if a mean is read before anything was averaged.

    Examples
    --------
    >>> mean = pm.Average(after=0.05, walls="wall")
    >>> result = pm.TimeStepper(problem, dt=0.01).run(0.1, callback=mean)
    >>> print(f"{mean.duration:.2f} {mean.wall_shear.magnitude.max():.3f}")
    0.05 0.600
    """

    def __init__(
        self, after: float | None = None, walls: Boundary | None = None, fields: Sequence[fd.Function] = ()
    ) -> None:
        self._after = -math.inf if after is None else finite("after", after)
        self._walls, self._fields = walls, [fields] if isinstance(fields, (fd.Function, Scalar)) else list(fields)
        self._fields = [field for field in self._fields if not isinstance(field, Scalar)]
        self._means = Means({}, 0.0)
        self._space: Any = None
        self._scalars: Any = ()
        #: The time of the last call, and the values then.
        self._last: tuple[float, Values] | None = None
        self._restores: WeakSet[Restored] = WeakSet()

    def __repr__(self) -> str:
        return f"<Average over a time of {self.duration:g}>"

    def _attach(self, solver: Any) -> None:
        """Take up what a checkpoint holds, and hand the means to the solver for its next one."""
        if solver.steady:
            raise InputError("An Average is a callback of pm.TimeStepper. A steady flow is its own mean.")
        problem = solver.problem
        scalars = problem.formulation().scalars if problem.scalars else ()
        if self._means.fields and (self._space != problem.space or len(scalars) != len(self._scalars)):
            raise InputError(
                "This Average belongs to another mesh, space or set of scalars. Give this solver a new one."
            )
        self._space, self._solver, self._scalars = problem.space, solver, scalars
        self._where = None if self._walls is None else markers(problem.mesh, self._walls)
        names = sorted(field.name() for field in checkpoint.listed(self._fields, problem.mesh))
        arguments = {"after": repr(self._after), "walls": sorted(map(str, self._where or ())), "fields": names}
        key = json.dumps(arguments | ({"scalars": [own.name for own in scalars]} if scalars else {}))
        if (restored := solver.restored) is not None and restored not in self._restores:
            self._restores.add(restored)
            self._means, self._last = restored.means[key].copy() if key in restored.means else Means({}, 0.0), None
            is_late = restored.t > self._after and (restored.means or math.isfinite(self._after))
            if key not in restored.means and is_late and solver.comm.rank == 0:
                others = f" It has some with other arguments: {list(restored.means)}." if restored.means else ""
                warn(f"The checkpoint does not hold this Average, which starts at t = {restored.t:g}.{others}")
        solver.means[key] = self._means

    def _sample(self, solver: Any, has_result: bool) -> dict[str, fd.Function]:
        """The pressure is smoothed only when it is read, since that takes a solve."""
        found = {"velocity": solver.problem.u} | {f"own_{field.name()}": as_nodal(field) for field in self._fields}
        found |= {f"scalar{index}": own.T for index, own in enumerate(self._scalars)}
        if not has_result:
            return found
        result = solver.result
        found["reduced"] = result.run.rows.pressure(result.run.states[0].p)
        found["whole"] = result.flow.whole_pressure(found["reduced"])
        if self._where is not None:
            wall = Wall.of(result, self._where)
            found["shear"] = function_of(self._space, shear := wall.shear(result), nodes=wall.nodes)
            found["magnitude"] = function_of(on_nodes_of(self._space), np.linalg.norm(shear, axis=1), nodes=wall.nodes)
        return found

    @no_annotations
    def start(self, solver: Any) -> None:
        """`run` calls this before its first step."""
        self._attach(solver)
        # A new run has no multipliers yet, whatever an earlier one left.
        found = self._sample(solver, solver.has_solution and solver.is_current())
        self._last = solver.time, {name: field.dat.data_ro.copy() for name, field in found.items()}

    @no_annotations
    def __call__(self, solver: Any) -> None:
        if not solver.has_solution or solver.result.time != solver.time:
            return self.start(solver)
        self._attach(solver)
        now, step = solver.time, solver.last_step or 0.0
        if now + 4 * step < self._after:
            self._last = None
            return
        fields = self._sample(solver, True)
        new = {name: field.dat.data_ro.copy() for name, field in fields.items()}
        then, old = self._last if self._last is not None and self._last[0] <= now else (now - step, {})
        self._last = now, new
        if (span := now - max(then, self._after)) <= 0:
            return
        # The interval may start between two calls.
        share = span / (now - then)
        first = old if share == 1 else {name: share * old[name] + (1 - share) * new[name] for name in old}
        self._add(fields, new | first, new, span)

    def _add(self, fields: dict[str, fd.Function], first: Values, last: Values, span: float) -> None:
        """Running means, which keep small fluctuations of a large flow free of cancellation."""
        means = self._means
        if not means.fields:
            means.fields = {name: fd.Function(field.function_space()) for name, field in fields.items()}
            means.fields["stress"] = fd.Function(on_nodes_of(self._space, 2 * self._space.value_shape))
        means.duration += span
        share, changes = span / means.duration, {}
        for name, own in last.items():
            mean = means.fields[name].dat.data
            changes[name] = (first[name] + own) / 2 - mean
            mean += share * changes[name]
        # The interval's middle varies about the mean, and its two ends about that middle.
        stress, between, within = (
            means.fields["stress"].dat.data,
            changes["velocity"],
            last["velocity"] - first["velocity"],
        )
        stress *= 1 - share
        for i, j in np.ndindex(stress.shape[1:]):
            stress[:, i, j] += share * ((1 - share) * between[:, i] * between[:, j] + within[:, i] * within[:, j] / 4)

    def _mean(self, name: str, label: str) -> fd.Function:
        refuse_taping("the means of an Average")
        if not self._means.fields:
            raise InputError(
                "Nothing has been averaged yet: pass the Average to `run` as a callback, and run past `after`."
            )
        return fd.Function(self._means.fields[name], name=label)

    @property
    def duration(self) -> float:
        """The length of time that the means cover."""
        return self._means.duration

    @property
    def velocity(self) -> fd.Function:
        """The mean velocity, as a new `Function`."""
        return self._mean("velocity", "mean_velocity")

    @property
    def reynolds_stress(self) -> fd.Function:
        """The mean of u′ u′, where u′ is the fluctuation, as a new tensor `Function`."""
        return self._mean("stress", "reynolds_stress")

    @property
    def pressure(self) -> fd.Function:
        """The mean pressure, as a new `Function`. Under MPI every rank must read it."""
        pressure, reduced = self._mean("whole", "mean_pressure"), self._mean("reduced", "reduced")
        rows = self._solver.result.run.rows
        pressure.dat.data[:] += rows.smoothed(reduced).dat.data_ro - reduced.dat.data_ro
        return pressure

    @property
    def wall_shear(self) -> MeanShear:
        """The mean shear stress on `walls`, as a `MeanShear`. Under MPI every rank must read it."""
        if self._walls is None:
            raise InputError("wall_shear needs its boundary from the start: pm.Average(walls='wall').")
        means = self._mean("shear", "shear"), self._mean("magnitude", "magnitude")
        assert self._where is not None
        nodes = Wall.of(self._solver.result, self._where).nodes
        shear, magnitude = (mean.dat.data_ro[nodes] for mean in means)
        index = 0.5 * (magnitude - np.linalg.norm(shear, axis=1)) / np.where(magnitude > 0, magnitude, 1)
        return MeanShear(*on_wall(self._space, self._where, nodes, shear, magnitude, np.maximum(index, 0)))

    def __getitem__(self, name: str | Scalar) -> fd.Function:
        """The mean of one of `fields`, or of a scalar."""
        for index, own in enumerate(self._scalars):
            if own.T is field_of(name) or name == own.name:
                return self._mean(f"scalar{index}", f"mean_{own.name}")
        if name not in (names := [field.name() for field in self._fields]):
            names += [own.name for own in self._scalars]
            raise InputError(f"This Average has no field {name!r}. Its fields are {names}.")
        return self._mean(f"own_{name}", f"mean_{name}")
