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
from ..elements.spaces import describe_space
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
    """The outcome of one solve or time step, which a solver returns and keeps as `solver.result`.

    It remembers the velocity, the mesh and the value of every coefficient, so nothing that you do afterwards changes
    its figures. Forces and pressures are divided by the density.

    Examples
    --------
    >>> thin = solver.solve()
    >>> _ = nu.assign(0.2)
    >>> thick = solver.solve()
    >>> print(f"{thin.force('wall')[0]:.1f} {thick.force('wall')[0]:.1f}")
    2.4 4.8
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
        when = "of a steady solve" if self.steady else f"at t = {self.time:g}"
        return f"<Result {when}: {describe_space(self.flow.space)}>"

    @property
    def time(self) -> float:
        """The time that the result belongs to."""
        return self.run.states[0].t

    @contextmanager
    def reinstated(self) -> Iterator[None]:
        """Open a context in which `u`, `t`, the mesh and the data have this result's values again, for your own forms.

        Returns
        -------
        context manager

        Examples
        --------
        >>> _ = u.assign(0)
        >>> with result.reinstated():
        ...     print(f"{assemble(u[0] * dx):.3f}")
        2.000
        """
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
        """Return the velocity.

        Returns
        -------
        firedrake.Function
            A new copy.
        """
        if annotate_tape():
            return fd.Function(self.flow.space, name="velocity").assign(self._block().outputs[0])
        return function_of(self.flow.space, self.run.states[0].u, "velocity")

    def pressure(self, smooth: bool = True) -> fd.Function:
        """Return the pressure divided by the density. In a closed domain its mean is zero.

        Parameters
        ----------
        smooth
            Whether it is continuous, except across tagged lines inside the mesh. Otherwise it is made of each cell's
            own multipliers, which can jump anywhere, and which form a sawtooth along thin cells.

        Returns
        -------
        firedrake.Function

        Raises
        ------
        SolverError
            If no continuous pressure can be fitted.

        Examples
        --------
        >>> print(f"{pm.probe(result.pressure(), (0, 0.5)):.3f}")
        2.400
        """
        if annotate_tape():
            return taped_pressure(self._block(), self.run.rows if smooth else None)
        with self._coefficients():
            reduced = self._reduced_pressure()
            return self.flow.whole_pressure(self.run.rows.smoothed(reduced) if smooth else reduced)

    @untapeable
    def acceleration(self) -> fd.Function | None:
        """Return ∂u/∂t. On a moving mesh it is the rate of change at the moving nodes.

        Returns
        -------
        firedrake.Function or None
            It is None in a steady state.

        Raises
        ------
        InputError
            If no step has been taken yet.
        """
        if self.steady:
            return None
        if len(self.run.states) < 2:
            raise InputError("There is no acceleration yet: take a step first.")
        return function_of(self.flow.space, acceleration(self.run.states).u, "acceleration")

    def force(self, boundary: Boundary) -> np.ndarray:
        """Return the force of the fluid on a boundary, divided by the density.

        It comes from the Lagrange multipliers of the boundary conditions, so it is more accurate than an integral of
        the stress.

        Parameters
        ----------
        boundary
            A name, a marker, a list of them, or "on_boundary".

        Returns
        -------
        numpy.ndarray
            One component for each axis. On a body of revolution all but the first cancel. While `firedrake.adjoint`
            records, they are taped numbers.

        Raises
        ------
        InputError
            If the mesh has no such boundary.

        Examples
        --------
        >>> print(f"{result.force('wall')[0]:.3f}")
        2.400
        """
        (load, forces), axes = self._nodal(boundary), np.ones(self.flow.dim)
        axes[1:] = not self.flow.metric.axisymmetric
        if not annotate_tape():
            return np.where(axes, total(self.flow.comm, forces.sum(axis=0)), 0.0)
        return self._moments(load, forces, np.diag(axes)[:, None] + 0 * forces, [])

    def torque(self, boundary: Boundary, centre: Any = None) -> Any:
        """Return the torque of the fluid on a boundary, divided by the density.

        Parameters
        ----------
        boundary
            A name, a marker, a list of them, or "on_boundary".
        centre
            The point that the torque is taken about. By default it is the origin.

        Returns
        -------
        float or numpy.ndarray
            In two dimensions it is a number, which is positive anticlockwise, and in three it is a vector. In an
            axisymmetric flow it is the torque about the axis, in the sense of a positive swirl.

        Raises
        ------
        InputError
            If the mesh has no such boundary, or the centre does not fit the mesh.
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
        """Return the volume that leaves through a boundary in unit time.

        Parameters
        ----------
        boundary
            A name, a marker, a list of them, or "on_boundary". If it moves, the flow is measured relative to it.

        Returns
        -------
        float
            It is negative at an inlet. While `firedrake.adjoint` records, it is a taped number.

        Raises
        ------
        InputError
            If the boundary is unknown, or lies inside the mesh.

        Examples
        --------
        >>> print(f"{result.flow_rate('inlet'):.3f}")
        -1.000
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
        """Return the diffusive flux of a scalar out of the fluid through a boundary, −∫ κ ∂T/∂n ds.

        Where the scalar has a Dirichlet condition, the flux comes from its Lagrange multipliers. The fluxes then
        balance the storage, the sources and what the flow carries out.

        Parameters
        ----------
        scalar
            One of the problem's `Scalar`s, its `Function`, or the name of that `Function`.
        boundary
            A name, a marker, a list of them, or "on_boundary".

        Returns
        -------
        float
            It is negative at a wall that heats the fluid. While `firedrake.adjoint` records, it is a taped number.

        Raises
        ------
        InputError
            If the scalar or the boundary is unknown.
        """
        flow, state, where = self.flow, self.run.states[0], markers(self.flow.mesh, boundary)
        index = flow.scalars.index(scalar)
        with stop_annotating(), self._coefficients():
            if (key := ("scalar", index, where)) not in self.loads:
                self.loads[key] = ScalarFlux(flow.scalars[index], where)
            value = self.loads[key](np.asarray(state.outflows)[flow.scalars.node_slices[index]], state.shift)
        return taped_flux(self._block(), index, self.loads[key], value) if annotate_tape() else value

    def scalar(self, scalar: Any) -> fd.Function:
        """Return the field of a scalar.

        Parameters
        ----------
        scalar
            One of the problem's `Scalar`s, its `Function`, or the name of that `Function`.

        Returns
        -------
        firedrake.Function
            A new copy.
        """
        scalars = self.flow.scalars
        own, part = scalars[index := scalars.index(scalar)], scalars.slices[index]
        if annotate_tape():
            return fd.Function(own.space, name=own.name).assign(self._block().outputs[3 + index])
        return function_of(own.space, np.asarray(self.run.states[0].scalars)[part], own.name)

    @untapeable
    def pressure_gradient(self) -> float:
        """Return the mean pressure gradient along the direction of a `FlowRate`, which `pressure` leaves out.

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
            raise InputError(
                "pressure_gradient is the gradient that drives a pm.FlowRate, and this problem's body_force has none."
            )
        return -self.run.states[0].push

    @untapeable
    def nodal_forces(self, boundary: Boundary, space: Any = None) -> fd.Cofunction:
        """Return the force of the fluid at each node of a boundary, or the load on a solid.

        In an axisymmetric flow each node stands for a whole ring.

        Parameters
        ----------
        boundary
            A name, a marker, a list of them, or "on_boundary".
        space
            The vector function space of a solid, whose mesh lies along the boundary as it was before any motion.

        Returns
        -------
        firedrake.Cofunction
            On the velocity's space it is zero away from the boundary. On a solid's space it is the load that does the
            same work.

        Raises
        ------
        InputError
            If the boundary is unknown, or the solid's space or mesh does not fit it.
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
        """Estimate the L2 error of the velocity in each cell, from the residual of the momentum equation.

        Returns
        -------
        firedrake.Function
            One value in each cell. The root of the sum of their squares estimates the whole error.

        Examples
        --------
        >>> print(result.error_indicator().dat.data_ro.max() < 1e-10)
        True
        """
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
