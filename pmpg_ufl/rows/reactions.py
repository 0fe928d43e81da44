"""From the multipliers of the boundary constraints to the load on one boundary."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..elements.cells import cell_nodes, over_faces
from ..elements.reference import hats, nodes_at, reference_nodes, with_vertex_shares
from ..elements.shapes import shape_of
from ..elements.spaces import broken_space
from ..forms.formulation import Formulation
from ..meshes.geometry import aspect_ratios, node_positions
from ..meshes.markers import EVERYWHERE, Markers, everywhere, nodes_on, on_facets, owned_nodes_on
from ..meshes.metric import applied, in_plane, normal, resized
from ..support.derived import derived
from ..support.fields import function_of
from ..support.internals import kept_assembly, writer
from ..support.parallel import anywhere
from ..support.sparse import Product
from .divergence import Rows
from .thin import THIN_RATIO


class _Integral:
    """A 1-form, compiled when it is first needed."""

    def __init__(self, form: ufl.Form) -> None:
        self.form = form

    @cached_property
    def assemble(self) -> Callable[[], np.ndarray]:
        return kept_assembly(self.form)

    def dot(self, weights: np.ndarray, nodes: np.ndarray) -> ufl.Form:
        """The sum of its entries at `nodes` with these weights, as a 0-form."""
        return fd.action(self.form, function_of(self.form.arguments()[0].function_space(), weights, nodes=nodes))


class BoundaryLoad:
    """The forces of the fluid on one boundary, at its owned `nodes`. Its forms read the present `u` and data."""

    def __init__(self, flow: Formulation, where: Markers) -> None:
        V, mesh, conditions = flow.space, flow.mesh, flow.conditions
        self._flow, self.nodes = flow, owned_nodes_on(V, where)
        _, self._mine, self._slots = np.intersect1d(self.nodes, conditions.nodes, return_indices=True)
        others = tuple(sorted({m for i in range(flow.dim) for m in conditions.constraining(i)} - set(where), key=str))
        meets = (
            EVERYWHERE not in where and others and anywhere(mesh.comm, np.isin(self.nodes, nodes_on(V, others)).any())
        )
        self.split = _CornerSplit(flow, where, others) if meets else None

        w, inside = fd.TestFunction(V), on_facets(mesh, where)
        self._given = [] if (form := flow.wall_forces(w, inside)).empty() else [_Integral(form)]
        # ν ∇uᵀ n, which the Laplacian form leaves out. As div u = 0, derivatives along the boundary give it.
        gradient, n = flow.metric.grad(flow.u), fd.FacetNormal(mesh)
        n = resized(n, gradient.ufl_shape[0])
        along = gradient - fd.outer(fd.dot(gradient, n), n)
        shear = -inside * fd.dot(resized(fd.dot(n, along) - fd.tr(along) * n, flow.dim), w)
        self._sliding = [_Integral(flow.nu * shear * flow.ds)] if flow.stress == "laplacian" else []

    def __call__(
        self, reactions: np.ndarray, pressure: Callable[[], fd.Function], rows: Rows, shift: Any = None
    ) -> np.ndarray:
        """The force at each of `nodes`, given that at each constrained node. `shift` stands for a mesh's motion."""
        flow, forces = self._flow, np.zeros((len(self.nodes), self._flow.dim))
        if self.split is not None:
            self.split.set_pressure(pressure(), rows)
            reactions = self.split(reactions, shift)
        forces[self._mine] = reactions[self._slots]
        slides = self._sliding and anywhere(flow.comm, flow.u.dat.data_ro.take(self.nodes, axis=0).any())
        for integral in self._given + self._sliding if slides else self._given:
            forces += integral.assemble()[self.nodes]
        return forces

    def transposed(self, weights: np.ndarray) -> tuple[np.ndarray, list[ufl.Form]]:
        """`weights`·forces, as weights of the reactions plus 0-forms in `u`, the data and the pressure."""
        by_reactions = np.zeros(self._flow.conditions.fixed.shape)
        by_reactions[self._slots] = weights[self._mine]
        forms = [integral.dot(weights, self.nodes) for integral in self._given + self._sliding]
        if self.split is None:
            return by_reactions, forms
        by_reactions, stresses = self.split.transposed(by_reactions)
        return by_reactions, forms + stresses

    @derived
    def positions(self, shift: Any) -> np.ndarray:
        return node_positions(self._flow.space)[self.nodes]


class _Sawtooth:
    """What the multipliers of thin cells have beyond the continuous pressure.

    Where a row of them ends, it pushes across the row, with no net force on the end wall's nodes. So the wall along the
    row must get none of that `push`, although it shares one of those nodes.
    """

    def __init__(self, flow: Formulation, across: np.ndarray) -> None:
        self.field, mesh = fd.Function(Q := flow.constraint.pressure_space(flow.space)), flow.mesh
        self._nodes, cells = cell_nodes(Q)[across.any(axis=1)], broken_space(mesh, 0, across.shape[1:])
        chosen, w = function_of(cells, across, nodes=cell_nodes(cells)[:, 0]), fd.TestFunction(flow.space)
        normals = [ufl.JacobianInverse(mesh)[axis, :] for axis in range(len(chosen))]
        slopes = fd.grad(in_plane(w, mesh))
        strain = sum(flag * fd.dot(n, slopes * n) / fd.dot(n, n) for flag, n in zip(chosen, normals, strict=True))
        self.push = _Integral(self.field * strain * flow.dx)

    @classmethod
    def if_any(cls, flow: Formulation, corners: np.ndarray) -> "_Sawtooth | None":
        """None unless some thin cell has one of these nodes."""
        if shape_of(flow.mesh).is_simplex:
            return None
        ratios = aspect_ratios(flow.mesh)
        across = ratios.max(axis=1, keepdims=True) > THIN_RATIO * ratios
        found = anywhere(flow.comm, np.isin(cell_nodes(flow.space)[across.any(axis=1)], corners).any())
        return cls(flow, across) if found and flow.constraint.pointwise else None

    def update(self, pressure: fd.Function, rows: Rows) -> None:
        self.field.dat.data[self._nodes] = (pressure.dat.data_ro - rows.smoothed(pressure).dat.data_ro)[self._nodes]

    def transposed(self, weights: np.ndarray, rows: Rows) -> np.ndarray:
        thin = np.zeros_like(weights)
        thin[self._nodes] = weights[self._nodes]
        return thin - rows.smoothed_transposed(thin)


class _CornerSplit:
    """One boundary's part of the reactions, where it shares nodes with another.

    A corner node belongs to two boundaries. Its reaction is split by integrating the stress over each one's facets,
    and the small remainder by area. The remainder is first lumped onto the vertices, which cancels the ripple of the
    chequered mode. The parts add up to the whole.
    """

    def __init__(self, flow: Formulation, where: Markers, others: Markers) -> None:
        V, mesh, dim = flow.space, flow.mesh, flow.dim
        self._space, self._nodes = V, (nodes := flow.conditions.nodes)
        self._pressure = fd.Function(flow.constraint.pressure_space(V))
        w, n = fd.TestFunction(V), normal(V)
        tests = fd.as_vector([on_facets(mesh, flow.conditions.constraining(i)) * w[i] for i in range(dim)])
        self._sawtooth = _Sawtooth.if_any(flow, np.intersect1d(nodes_on(V, where), nodes_on(V, others)))
        smooth = self._pressure if self._sawtooth is None else self._pressure - self._sawtooth.field
        push = (smooth + flow.hydrostatic_pressure) * n - applied(flow.viscous_stress, n)
        inner = flow.conditions.inner_walls
        sides = on_facets(mesh, where), on_facets(mesh, everywhere(mesh) + inner)

        def over_walls(density: Any) -> ufl.Form:
            return over_faces(mesh, density, flow.dx.metadata()["quadrature_degree"], bool(inner))

        self._stresses = [
            _Integral(flow.metric.weighted(over_walls(side * fd.dot(push, tests))) - flow.wall_forces(tests, side))
            for side in sides
        ]
        if (axis := flow.conditions.axis) is not None:
            # Lengths stand for the areas, which vanish at the axis.
            sides = sides[0] * axis.elsewhere, sides[1] * axis.elsewhere
        self._areas = [kept_assembly(over_walls(side * sum(tests))) for side in sides]
        if self._sawtooth is not None:
            # The fourth power of the cell's depth behind a facet singles out the facets at the ends of rows.
            to_reference = fd.dot(ufl.JacobianInverse(mesh), fd.FacetNormal(mesh))
            depth = fd.dot(to_reference, to_reference) ** -2
            self._areas += [kept_assembly(over_walls(side * depth * sum(tests))) for side in sides]
        self._is_mine = np.isin(nodes, nodes_on(V, where))[:, None] * np.ones(dim)

        linear = fd.VectorFunctionSpace(mesh, "CG", 1)
        spread, self._corners = hats(V, nodes, dim), linear.node_set.size
        self._lump, self._spread = Product(spread, transpose=True), Product(spread)
        vertex = np.full(V.node_set.total_size, -1)
        vertex[cell_nodes(V)[:, nodes_at(V, reference_nodes(linear))]] = cell_nodes(linear)
        self._at_vertex = np.flatnonzero(vertex[nodes] >= 0)
        self._vertices = vertex[nodes[self._at_vertex]]

    @derived
    def _fractions(self, shift: Any) -> list[np.ndarray]:
        """This boundary's share of each node's area and, beside thin cells, of that of the facets which end a row.

        A node with no area is constrained alone.
        """
        areas = [with_vertex_shares(self._space, assemble())[self._nodes] for assemble in self._areas]
        pairs = zip(areas[::2], areas[1::2], strict=True)
        return [np.divide(mine, whole, out=self._is_mine.copy(), where=whole > 0) for mine, whole in pairs]

    def set_pressure(self, pressure: fd.Function, rows: Rows) -> None:
        """Give the forms the multipliers' pressure."""
        writer(self._pressure)(pressure.dat.data_ro)
        if self._sawtooth is not None:
            self._sawtooth.update(pressure, rows)

    def by_pressure(self, derivative: Callable[[fd.Function], fd.Cofunction], rows: Rows) -> fd.Cofunction:
        """The derivative by that pressure, from those by the fields that the forms hold."""
        found = derivative(self._pressure)
        if (sawtooth := self._sawtooth) is not None:
            found.dat.data[:] += sawtooth.transposed(derivative(sawtooth.field).dat.data_ro, rows)
        return found

    def __call__(self, reactions: np.ndarray, shift: Any) -> np.ndarray:
        mine, whole = (integral.assemble()[self._nodes] for integral in self._stresses)
        (fraction, *at_ends), rest = self._fractions(shift), reactions - whole
        if self._sawtooth is not None:
            across = self._sawtooth.push.assemble()[self._nodes]
            mine, rest = mine + at_ends[0] * across, rest - across
        part = fraction * rest
        lumped, counted = (self._lump(values).reshape(-1, rest.shape[1])[self._vertices] for values in (rest, part))
        part[self._at_vertex] += fraction[self._at_vertex] * lumped - counted
        return mine + part

    def transposed(self, weights: np.ndarray) -> tuple[np.ndarray, list[ufl.Form]]:
        def spread(values: np.ndarray) -> np.ndarray:
            at_vertices = np.zeros((self._corners, values.shape[1]))
            at_vertices[self._vertices] = values[self._at_vertex]
            return self._spread(at_vertices).reshape(values.shape).copy()

        (fraction, *at_ends), (mine, whole) = self._fractions(None), self._stresses
        by_rest = fraction * (weights - spread(weights)) + spread(fraction * weights)
        forms = [mine.dot(weights, self._nodes), whole.dot(-by_rest, self._nodes)]
        if self._sawtooth is not None:
            forms.append(self._sawtooth.push.dot(at_ends[0] * weights - by_rest, self._nodes))
        return by_rest, forms
