"""The motion of the mesh: its boundaries as they are told, and its interior smoothly."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..elements.cells import degree_of
from ..elements.shapes import shape_of
from ..meshes.coupling import point_map
from ..meshes.geometry import cell_centres, cell_map, diameter, point_text
from ..meshes.markers import everywhere, markers, nodes_on
from ..meshes.metric import Metric, resized
from ..support.errors import InputError, SolverError
from ..support.fields import as_field
from ..support.internals import kept_interpolation, writer
from ..support.parallel import anywhere, gathered, largest, smallest
from .axis import TOLERANCE, Axis
from .moving import Moving, RigidBody

# A cell that has this share of its first volume left, at any point, is about to tangle.
SMALLEST_VOLUME = 0.05
REPLACED = "pm.Moving and pm.RigidBody cannot be added to bcs, replaced or removed. Make a new FlowProblem."


class Motion:
    """`shift` is each owned coordinate node's displacement, and `velocity` the mesh's, as a `Function`."""

    def __init__(self, V: Any, t: Any, conditions: Sequence[Moving | RigidBody], metric: Metric) -> None:
        self._mesh = mesh = V.mesh()
        self.comm, self._t, self._V, X = mesh.comm, t, V, mesh.coordinates.function_space()
        if X.ufl_element().sobolev_space != ufl.H1:
            raise InputError("A periodic mesh cannot move.")
        self.conditions, self.space, self.first = tuple(conditions), X, mesh.coordinates.dat.data_ro.copy()
        self.shift = np.zeros_like(self.first)
        self.velocity = fd.Function(X, name="mesh_velocity")
        self.set_velocity, self._set_coordinates = writer(self.velocity), writer(mesh.coordinates)
        #: The `shift` at the last change of shape; a translation is none.
        self.shape, self._size = self.shift, diameter(mesh)
        self._points = shape_of(mesh).samples(2 * degree_of(X))
        self._volumes = np.linalg.det(cell_map(mesh, self._points)[1])

        self.bodies = [item for item in conditions if isinstance(item, RigidBody)]
        #: What cannot change about the bodies, since the mesh and the checkpoints are built on it.
        self.layout = [body.layout() for body in self.bodies]
        self._axis = Axis(X) if metric.axisymmetric else None
        for body in self.bodies:
            self._check_freedoms(body)
        self._parts: list[tuple[np.ndarray, Callable[[], np.ndarray] | RigidBody]] = []
        #: The markers that move, and the condition that stands for each of `conditions`, if any.
        self.moved: list[Any] = []
        self.walls = [self._add(item) for item in conditions]
        driven = [nodes for nodes, _ in self._parts]
        given = np.unique(np.concatenate([self._owned(everywhere(mesh)), *driven]))
        self._extensions = [self._extension(given)] * mesh.geometric_dimension
        if self._axis is not None:
            # Nodes slide along the axis, or a body on it would run into them.
            sliding = np.setdiff1d(self._axis.only_along(everywhere(mesh)), np.concatenate(driven))
            self._extensions[0] = self._extension(np.setdiff1d(given, sliding))
        self.place(self.target(self.get_bodies()[0]))

    def _check_freedoms(self, body: RigidBody) -> None:
        if self._axis is None:
            if self._V.value_size == 2 and "z" in body.free:
                raise InputError("A body in the plane cannot be free along z.")
        elif not set(body.free) <= ({"x", "rotation"} if self._V.value_size == 3 else {"x"}) or body.centre[1:].any():
            raise InputError(
                "In an axisymmetric flow a body can be free only along 'x' and, if the velocity has a swirl, in "
                "'rotation' about a centre on the axis."
            )

    def _owned(self, where: Any) -> np.ndarray:
        nodes = nodes_on(self.space, where)
        return nodes[nodes < len(self.first)]

    def _add(self, item: Moving | RigidBody) -> fd.DirichletBC | None:
        mesh = self._mesh
        if item.boundary is None:
            self._parts.append((nodes := np.arange(len(self.first)), self._prescribed(item, nodes)))
            return None
        where = markers(mesh, item.boundary)
        if isinstance(item, RigidBody):
            carried = (*where, *(() if item.carries is None else markers(mesh, item.carries)))
            self._parts.append((self._owned(carried), item))
            self.moved += carried
            return fd.DirichletBC(self._V, self.body_velocity, where)
        self._parts.append((nodes := self._owned(where), self._prescribed(item, nodes)))
        self.moved += where
        velocity = fd.Constant(1.0) * resized(self.velocity, self._V.value_size)
        return fd.DirichletBC(self._V, velocity, where) if item.no_slip else None

    @cached_property
    def body_velocity(self) -> fd.Function:
        """The bodies' own velocity, at their nodes."""
        return fd.Function(self._V)

    def _prescribed(self, item: Any, nodes: np.ndarray) -> Callable[[], np.ndarray]:
        given, mesh = item.displacement, self._mesh
        if isinstance(given, fd.Function) and given.function_space().mesh() is not mesh:
            if given.ufl_shape != self.velocity.ufl_shape:
                raise InputError("The displacement must be a vector with one component for each axis.")
            probe, start = (
                point_map(given.function_space().mesh(), gathered(self.comm, self.first[nodes])),
                self.comm.exscan(len(nodes)) or 0,
            )
            return lambda: probe(given)[start : start + len(nodes)]
        expression = as_field("The displacement", given, self.velocity.ufl_shape, mesh)
        interpolate = kept_interpolation(expression, fd.Function(self.space), np.arange(mesh.cell_set.size))
        return lambda: interpolate()[nodes]

    def _extension(self, given: np.ndarray) -> tuple[np.ndarray, PETSc.Mat, PETSc.KSP] | None:
        """Laplace's equation on the first mesh, in which small cells are stiff and so keep their shape."""
        if not anywhere(self.comm, len(given) < len(self.first)):
            return None
        scalar = fd.FunctionSpace(self._mesh, self.space.ufl_element().sub_elements[0])
        stiffness, degree = 1 / abs(ufl.JacobianDeterminant(self._mesh)), 2 * degree_of(scalar)
        form = (
            stiffness
            * fd.inner(fd.grad(fd.TrialFunction(scalar)), fd.grad(fd.TestFunction(scalar)))
            * fd.dx(degree=degree)
        )
        whole = fd.assemble(form, mat_type="aij").petscmat
        inner = whole.duplicate(copy=True)
        inner.zeroRowsColumns((given + whole.owner_range[0]).astype(PETSc.IntType), whole.getDiagonal().max()[1])
        direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        options = direct if self.comm.size == 1 else {"ksp_type": "cg", "ksp_rtol": 1e-14, "pc_type": "gamg"}
        ksp, manager = PETSc.KSP().create(self.comm), OptionsManager(options, "pmpg_motion_")
        ksp.setOperators(inner)
        manager.set_from_options(ksp)
        with manager.inserted_options():
            ksp.setUp()
        return given, whole, ksp

    def positions(self, listed: np.ndarray) -> list[np.ndarray]:
        """One array for each body, from one for all."""
        return np.split(listed, np.cumsum([len(body.free) for body in self.bodies]))[:-1]

    def get_bodies(self) -> np.ndarray:
        """All the bodies' positions, above their velocities."""
        return np.concatenate([np.empty((2, 0)), *(body.state() for body in self.bodies)], axis=1)

    def set_bodies(self, values: np.ndarray) -> None:
        for body, position, velocity in zip(self.bodies, *map(self.positions, values), strict=True):
            # A start that was given as a Constant stays one until the body leaves it.
            if not np.array_equal(body.state(), [position, velocity]):
                body.position, body.velocity = position, velocity

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        """Within this, the mesh has its first coordinates."""
        present = self._mesh.coordinates.dat.data_ro.copy()
        self._set_coordinates(self.first)
        try:
            yield
        finally:
            self._set_coordinates(present)

    def check(self, conditions: Sequence[Moving | RigidBody]) -> None:
        """Refuse the changes after which a displacement from the first mesh has no clear meaning."""
        if list(map(id, conditions)) != list(map(id, self.conditions)):
            raise InputError(REPLACED)
        if [body.layout() for body in self.bodies] != self.layout:
            raise InputError("A body's boundary, carries and free cannot change. Make a new FlowProblem.")
        if anywhere(self.comm, (self._mesh.coordinates.dat.data_ro != self.first + self.shift).any()):
            raise InputError(
                "The mesh has moved, and not by this problem's pm.Moving or pm.RigidBody. Make a new FlowProblem."
            )

    def target(self, position: np.ndarray) -> np.ndarray:
        """The `shift` at the present time, with the bodies at `position`."""
        shift, positions = np.zeros_like(self.first), iter(self.positions(position))
        # However a displacement names the coordinates, it means the first ones.
        with self.at_rest():
            for nodes, source in self._parts:
                if isinstance(source, RigidBody):
                    shift[nodes] = source.displacement(self.first[nodes], next(positions), self._axis is not None)
                else:
                    shift[nodes] = source()
        if not np.isfinite(largest(self.comm, abs(shift))):
            raise InputError(f"The displacement is not finite at t = {float(self._t):g}.")
        if self._axis is not None:
            if largest(self.comm, abs(shift[self._axis.nodes, 1])) > 1e-9 * self._size:
                raise InputError(f"At t = {float(self._t):g} the displacement takes nodes off the axis y = 0.")
            shift[self._axis.nodes, 1] = 0
        for component, extension in zip(shift.T, self._extensions, strict=True):
            if extension is None:
                continue
            given, whole, ksp = extension
            low, high = smallest(self.comm, component[given]), largest(self.comm, component[given])
            if low == high:
                component[:] = low
                continue
            x, b = whole.createVecs()
            x.array_w[:] = component
            whole.mult(x, b)
            b.array[given] = 0
            ksp.solve(b, x)
            component -= x.array_r
        return shift

    def place(self, shift: np.ndarray) -> None:
        """Move the mesh, unless that would all but tangle it."""
        if not anywhere(self.comm, (shift != self.shift).any()):
            return
        self._set_coordinates(self.first + shift)
        change = (shift - self.shape).T
        # A ring that moves outwards grows.
        growth = 0.0 if self._axis is None else largest(self.comm, abs(change[1]))
        if max(growth, *(largest(self.comm, part) - smallest(self.comm, part) for part in change)) > 1e-14 * self._size:
            places, jacobians = cell_map(self._mesh, self._points)
            left = (np.linalg.det(jacobians) / self._volumes).min(axis=1)
            if self._axis is not None:
                left[places[..., 1].min(axis=1) < -TOLERANCE * places[..., 1].max(axis=1)] = 0
            if (worst := smallest(self.comm, left)) < SMALLEST_VOLUME:
                place = point_text(gathered(self.comm, cell_centres(self._mesh)[left == worst])[0])
                self._set_coordinates(self.first + self.shift)
                raise SolverError(
                    f"The mesh is about to tangle at t = {float(self._t):.6g}: the cell at {place} would have "
                    f"{max(worst, 0):.0%} of its volume left. u, t and the mesh hold the last good state. Leave more "
                    "room round what moves, or remesh."
                )
            self.shape = shift
        self.shift = shift
