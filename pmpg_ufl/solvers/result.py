"""What a solve gives: one record that never changes, and the figures that follow from it alone."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from ..adjoint.block import Fixed, fixed
from ..adjoint.loads import taped_flux, taped_forces, taped_pressure
from ..adjoint.solves import SolveBlock, TapedSolve
from ..boundaries.dirichlet import Evaluation
from ..boundaries.flux import Flux
from ..forms.formulation import Formulation
from ..forms.scalars.fluxes import ScalarFlux
from ..forms.strong import error_indicator
from ..meshes.coupling import point_map
from ..meshes.geometry import node_positions
from ..meshes.markers import Boundary, has_inner_facets, markers
from ..rows.reactions import BoundaryLoad
from ..stepping.schemes import acceleration
from ..stepping.state import RunState
from ..support.derived import Inputs, Snapshot
from ..support.errors import InputError, finite
from ..support.fields import components, function_of
from ..support.parallel import anywhere, gathered, total
from ..support.taping import linear_values, refuse_taping, untapeable


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of one solve or step, which a solver returns and keeps as `solver.result`.

    It remembers the velocity, the mesh and the value of every coefficient, so nothing that is done afterwards changes
    its figures. Forces and pressures are divided by the density.

    Examples
    --------
    >>> slow = solver.solve()
    >>> speed.assign(2)
    >>> gain = solver.solve().force("wall") - slow.force("wall")
    """

    flow: Formulation
    #: The values that the formulation's inputs had.
    values: Snapshot
    boundary_data: tuple[Evaluation, ...]
    run: RunState
    steady: bool
    #: Compiled forms for each boundary, which the results of one formulation share.
    loads: dict[Any, Any]
    taped: TapedSolve | None = None

    def __repr__(self) -> str:
        return f"<Result at t = {self.time:g}>"

    @property
    def time(self) -> float:
        """The time that it belongs to."""
        return self.run.states[0].t

    @contextmanager
    def reinstated(self) -> Iterator[None]:
        """A context in which `u`, `t`, the mesh and the data have the values that they had, for your own forms."""
        with ExitStack() as stack:
            for data in self.boundary_data:
                stack.enter_context(data.inputs.lent(data.snapshot))
            stack.enter_context(self._lent())
            yield

    def _coefficients(self) -> AbstractContextManager:
        """The same without the Dirichlet data, which no force reads. It costs little if nothing has changed."""
        flow = self.flow
        changed = flow.inputs.snapshot() is not self.values or (flow.u.dat.data_ro != self.run.states[0].u).any()
        return self._lent() if anywhere(flow.comm, changed) else nullcontext()

    @contextmanager
    def _lent(self) -> Iterator[None]:
        velocity = Inputs(self.flow.comm, self.flow.u)
        with self.flow.inputs.lent(self.values), velocity.lent((self.run.states[0].u.tobytes(),)):
            yield

    def velocity(self) -> fd.Function:
        """The velocity, as a new `Function`."""
        if annotate_tape():
            return fd.Function(self.flow.space, name="velocity").assign(self._block().outputs[0])
        return function_of(self.flow.space, self.run.states[0].u, "velocity")

    def pressure(self, smooth: bool = True) -> fd.Function:
        """The pressure, as a new `Function`. In a closed domain its mean is zero.

        Parameters
        ----------
        smooth
            Whether it is continuous, except across tagged lines inside the mesh. Otherwise it is each cell's own
            multipliers, which can jump anywhere, and make a sawtooth along thin cells.
        """
        if annotate_tape():
            return taped_pressure(self._block(), self.run.rows if smooth else None)
        with self._coefficients():
            reduced = self._reduced_pressure()
            return self.flow.whole_pressure(self.run.rows.smoothed(reduced) if smooth else reduced)

    @untapeable
    def acceleration(self) -> fd.Function | None:
        """∂u/∂t, or None in a steady state. On a moving mesh it is that at the moving nodes."""
        if self.steady:
            return None
        if len(self.run.states) < 2:
            raise InputError("There is no acceleration yet: take a step first.")
        return function_of(self.flow.space, acceleration(self.run.states).u, "acceleration")

    def force(self, boundary: Boundary) -> np.ndarray:
        """The force of the fluid on a boundary, from the multipliers.

        Parameters
        ----------
        boundary
            A name, a marker, a list of them, or "on_boundary".

        Returns
        -------
        numpy.ndarray
            One component for each axis. While the tape runs, these are taped numbers. On a body of
            revolution all but the first cancel.
        """
        (load, forces), axes = self._nodal(boundary), np.ones(self.flow.dim)
        axes[1:] = not self.flow.metric.axisymmetric
        if not annotate_tape():
            return np.where(axes, total(self.flow.comm, forces.sum(axis=0)), 0.0)
        return self._moments(load, forces, np.diag(axes)[:, None] + 0 * forces, [])

    def torque(self, boundary: Boundary, centre: Any = None) -> Any:
        """The torque of the fluid on a boundary.

        Parameters
        ----------
        boundary
            As for `force`.
        centre
            The point that it is taken about; by default the origin.

        Returns
        -------
        float or numpy.ndarray
            A number in 2D, anticlockwise, and a vector in 3D. In an axisymmetric flow it is a number, about the
            axis and in the sense of a positive swirl.
        """
        dim, axisymmetric = self.flow.mesh.geometric_dimension, self.flow.metric.axisymmetric
        given = [0.0] * dim if centre is None else components(centre)
        if len(point := [finite("centre", x) for x in given]) != dim:
            raise InputError(f"centre must have {dim} coordinates.")
        if axisymmetric and point[1]:
            raise InputError("In an axisymmetric flow the torque is taken about the axis, so centre must have y = 0.")
        load, forces = self._nodal(boundary)
        with self._coefficients(), stop_annotating():
            arms = load.positions(self.run.states[0].shift) - point
        levers = arms[:, ::-1] * [-1, 1] if dim == 2 else np.cross(np.eye(3)[:, None], arms)
        if axisymmetric:
            levers = np.outer(arms[:, 1], np.arange(self.flow.dim) == 2)
        torque = self._moments(load, forces, levers, fixed("a torque's centre", *given))
        return torque if dim == 3 or annotate_tape() else float(torque)

    def flow_rate(self, boundary: Boundary) -> Any:
        """The volume that leaves through a boundary in unit time.

        Parameters
        ----------
        boundary
            As for `force`. If it moves, the flow is taken against it.

        Returns
        -------
        float
            It is negative at an inlet. While the tape runs, it is a taped number.
        """
        flow, state, where = self.flow, self.run.states[0], markers(self.flow.mesh, boundary)
        with stop_annotating(), self._coefficients():
            if ("flux", where) not in self.loads:
                if has_inner_facets(flow.mesh, where):
                    raise InputError(f"{boundary!r} lies inside the mesh, where no direction is outward.")
                self.loads["flux", where] = Flux(flow.space, flow.metric, where)
            flux = self.loads["flux", where]
            nodes, areas = flux.nodes, flux.areas(state.shift)
            u = (
                state.u
                if flow.motion is None
                else state.u - fd.Function(flow.space).interpolate(flow.mesh_velocity).dat.data_ro
            )
        if not annotate_tape():
            return total(flow.comm, float(np.vdot(areas, u[nodes])))
        return linear_values(
            self._block().outputs[0],
            lambda u: np.asarray(total(flow.comm, np.vdot(areas, u.dat.data_ro[nodes]))),
            lambda weight: function_of(flow.space.dual(), weight * areas, nodes=nodes),
        )

    def flux(self, scalar: Any, boundary: Boundary) -> Any:
        """What diffuses of a scalar out of the fluid through a boundary in unit time, −∫ κ ∂T/∂n ds.

        Where the scalar is given it comes from the multipliers, so that the fluxes balance the storage, the sources and
        what the flow carries out.

        Parameters
        ----------
        scalar
            One of the problem's `Scalar`s, its `Function`, or that one's name.
        boundary
            As for `force`.

        Returns
        -------
        float
            It is negative at a wall that heats the fluid. While the tape runs, it is a taped number.
        """
        flow, state, where = self.flow, self.run.states[0], markers(self.flow.mesh, boundary)
        index = flow.scalars.index(scalar)
        with stop_annotating(), self._coefficients():
            if (key := ("scalar", index, where)) not in self.loads:
                self.loads[key] = ScalarFlux(flow.scalars[index], where)
            value = self.loads[key](np.asarray(state.outflows)[flow.scalars.node_slices[index]], state.shift)
        return taped_flux(self._block(), index, self.loads[key], value) if annotate_tape() else value

    def scalar(self, scalar: Any) -> fd.Function:
        """A scalar's field, as a new `Function`. The argument is as for `flux`."""
        scalars = self.flow.scalars
        own, part = scalars[index := scalars.index(scalar)], scalars.slices[index]
        if annotate_tape():
            return fd.Function(own.space, name=own.name).assign(self._block().outputs[3 + index])
        return function_of(own.space, np.asarray(self.run.states[0].scalars)[part], own.name)

    @untapeable
    def pressure_gradient(self) -> float:
        """The mean gradient of the pressure along the direction of a `FlowRate`, which `pressure` leaves out.

        Returns
        -------
        float
            It is negative where it drives the flow along that direction.

        Raises
        ------
        InputError
            If the problem has no `FlowRate`.
        """
        if self.flow.drive is None:
            raise InputError("pressure_gradient is that of a pm.FlowRate, and this problem's body_force is none.")
        return -self.run.states[0].push

    @untapeable
    def nodal_forces(self, boundary: Boundary, space: Any = None) -> fd.Cofunction:
        """The force of the fluid at each node of a boundary, and zero elsewhere. A node stands for a whole ring if the
        flow is axisymmetric.

        Parameters
        ----------
        boundary
            As for `force`.
        space
            The vector space of a solid, whose mesh lies along the boundary as that was before any motion.

        Returns
        -------
        firedrake.Cofunction
            On the velocity's space, or else the load on the solid that does the same work.
        """
        flow, (load, forces) = self.flow, self._nodal(boundary)
        if space is None:
            return function_of(flow.space.dual(), forces, "force", load.nodes)
        if getattr(space, "value_shape", None) != (flow.dim,):
            raise InputError("The solid's space must be a vector space with one component for each axis.")
        with self._coefficients(), flow.at_rest():
            points = gathered(flow.comm, node_positions(flow.space)[load.nodes])
        return point_map(space.mesh(), points).spread(gathered(flow.comm, forces), space)

    @untapeable
    def error_indicator(self) -> fd.Function:
        """An estimate of the velocity's L2 error in each cell, as a DQ0 function."""
        with self._coefficients():
            return error_indicator(
                self.flow, self._reduced_pressure() + self.flow.hydrostatic_pressure, self.acceleration()
            )

    def _reduced_pressure(self) -> fd.Function:
        return self.run.rows.pressure(np.asarray(self.run.states[0].p))

    def _block(self) -> SolveBlock:
        if self.taped is None or not self.taped.block.is_on_tape:
            refuse_taping("the results of a solve that is not on the tape")
        assert self.taped is not None
        return self.taped.block

    def _nodal(self, boundary: Boundary) -> tuple[BoundaryLoad, np.ndarray]:
        where, state = markers(self.flow.mesh, boundary), self.run.states[0]
        with stop_annotating(), self._coefficients():
            if where not in self.loads:
                self.loads[where] = BoundaryLoad(self.flow, where)
            load = self.loads[where]
            return load, load(np.asarray(state.reactions), self._reduced_pressure, self.run.rows, state.shift)

    def _moments(self, load: BoundaryLoad, forces: np.ndarray, levers: np.ndarray, more_fixed: Fixed) -> Any:
        """The sums of the forces, weighted with `levers` (..., node, axis)."""
        comm, dual = self.flow.comm, self.flow.space.dual()
        if not annotate_tape():
            return total(comm, np.tensordot(levers, forces))
        return linear_values(
            taped_forces(self._block(), load, self.run.rows, forces, more_fixed),
            lambda field: np.asarray(total(comm, np.tensordot(levers, field.dat.data_ro[load.nodes]))),
            lambda weights: function_of(dual, np.tensordot(weights, levers, weights.ndim), nodes=load.nodes),
        )


def result_of(source: Any) -> Result:
    """A result itself, or a solver's last one."""
    if not isinstance(source, Result) and not hasattr(type(source), "result"):
        raise InputError(f"This needs a solver or its result, not a {type(source).__name__}.")
    return source if isinstance(source, Result) else source.result
