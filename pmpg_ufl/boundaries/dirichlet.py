"""One `DirichletBC`, checked, and evaluated at its own nodes only."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.algorithms import extract_base_form_operators
from ufl.domain import extract_domains

from ..elements.cells import cell_nodes, layers
from ..meshes.markers import EVERYWHERE, Group, everywhere, markers
from ..support.derived import Inputs, Snapshot, derived
from ..support.errors import InputError, warn
from ..support.internals import bc_expression, kept_interpolation
from ..support.parallel import anywhere
from .axis import Axis


def _meet(V: Any, where: Any) -> bool:
    return anywhere(V.comm, len(reduce(np.intersect1d, [V.boundary_nodes(marker) for marker in where])))


class Evaluation(NamedTuple):
    """The `values` (node, component) that an `expression` gave, when its `inputs` had those of the `snapshot`."""

    values: np.ndarray
    expression: Any
    inputs: Inputs
    snapshot: Snapshot


class DirichletData:
    """Gives the data for `components` at the owned `nodes`."""

    def __init__(self, V: Any, bc: fd.DirichletBC, moving: bool, axis: Axis | None) -> None:
        mesh, space = V.mesh(), bc.function_space()
        if bc.parent_function_space != V:
            raise InputError(
                "A DirichletBC is not on the velocity's space. Build it on V, or on V.sub(i)."
                if V.value_shape
                else "A scalar's DirichletBC is not on the space of its T. Build it on T.function_space()."
            )
        for item in bc.sub_domain:
            markers(mesh, item)
            if isinstance(item, (tuple, list)) and (isinstance(item, Group) or not _meet(V, item)):
                raise InputError(
                    f"In a DirichletBC's list, Firedrake takes {tuple(item)} for the corner between those boundaries. "
                    "For all of them, give it one pm.boundary(mesh, [names])."
                )
            if isinstance(item, str) and item not in everywhere(mesh):
                raise InputError(f"DirichletBC does not know names: give it pm.boundary(mesh, {item!r}).")
        # A nested tuple is Firedrake's way to name the corner between boundaries, which has no facets.
        self.markers = tuple(item for item in bc.sub_domain if not isinstance(item, (tuple, list)))
        self.components = list(range(V.value_size)) if space.component is None else [space.component]
        self.nodes = np.unique(bc.nodes[bc.nodes < V.node_set.size]).astype(int)
        self._bc, self._moving, self.space, self.sub_domain = bc, moving, space, bc.sub_domain
        if axis is not None:
            self._leave_out(axis)

    def _leave_out(self, axis: Axis) -> None:
        """A line without thickness holds nothing back, however fine the mesh."""
        along = axis.only_along(self.markers)
        self.nodes = np.setdiff1d(self.nodes, along)
        is_named = EVERYWHERE not in self.markers and 0 in self.components
        if is_named and anywhere(self.space.comm, len(along)) and self.space.comm.rank == 0:
            warn(
                f"The DirichletBC on {list(self.markers)} is left out along the axis y = 0, which lies inside the "
                "fluid and needs no condition."
            )

    @property
    def expression(self) -> Any:
        """The UFL that the condition holds now."""
        return bc_expression(self._bc)

    def component(self, index: int) -> Any:
        """One velocity component of the data, in UFL."""
        return self.expression[index] if self.expression.ufl_shape else self.expression

    def whole_space(self) -> Any:
        """A space for the data that is no part of another."""
        return fd.FunctionSpace(self.space.mesh(), self.space.ufl_element())

    def evaluation(self) -> Evaluation:
        """The present data."""
        expression = bc_expression(self._bc)
        evaluate, sources = self._evaluator(expression)
        sources.update()
        return self._evaluation(expression, evaluate, sources, sources.snapshot())

    @derived
    @no_annotations
    def _evaluation(self, expression: Any, evaluate: Callable[[], Any], sources: Inputs, at: Snapshot) -> Evaluation:
        values = np.empty((len(self.nodes), len(self.components)))
        values[:] = evaluate()
        return Evaluation(values, expression, sources, at)

    @derived
    def _evaluator(self, expression: Any) -> tuple[Callable[[], Any], Inputs]:
        space, mesh, nodes = self.space, self.space.mesh(), self.nodes
        shape, varies = (len(nodes), len(self.components)), bool(extract_domains(expression))
        sources = Inputs(mesh.comm, expression, *[mesh.coordinates] * (self._moving and varies))
        if isinstance(expression, fd.Function) and expression.function_space() == space:
            return lambda: expression.dat.data_ro[nodes].reshape(shape), sources
        if isinstance(expression, fd.Constant):
            return expression.values, sources
        if expression.ufl_shape == () and not sources.items and not varies:
            return lambda: float(expression), sources
        target = fd.Function(self.whole_space())
        if extract_base_form_operators(expression):
            # An interpolation onto another space reaches beyond the cells at the boundary.
            return lambda: target.interpolate(expression).dat.data_ro[nodes].reshape(shape), sources
        cells = np.unique(np.flatnonzero(np.isin(cell_nodes(space), self._bc.nodes).any(axis=1)) // layers(mesh))
        interpolate = kept_interpolation(expression, target, cells)
        return lambda: interpolate()[nodes].reshape(shape), sources
