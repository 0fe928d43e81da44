"""One `DirichletBC`, checked, and evaluated at its own nodes only."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.domain import extract_domains

from ..errors import InputError
from ..internals import bc_expression, inputs, kept_interpolation
from ..meshes.cells import cell_nodes, layers
from ..meshes.markers import everywhere, markers
from ..watch import Watch


class DirichletData:
    """`values` holds the data for `components` at the owned `nodes`."""

    def __init__(self, V: Any, bc: fd.DirichletBC, moving: bool) -> None:
        mesh, space = V.mesh(), bc.function_space()
        if bc.parent_function_space != V:
            raise InputError("A DirichletBC is not on the velocity's space. Build it on V, or on V.sub(i).")
        for item in bc.sub_domain:
            markers(mesh, item)
            if isinstance(item, str) and item not in everywhere(mesh):
                raise InputError(f"DirichletBC does not know names: give it pm.boundary(mesh, {item!r}).")
        # A nested tuple is Firedrake's way to name the corner between boundaries, which has no facets.
        self.markers = tuple(item for item in bc.sub_domain if not isinstance(item, (tuple, list)))
        self.components = list(range(V.value_size)) if space.component is None else [space.component]
        self.nodes = np.unique(bc.nodes[bc.nodes < V.node_set.size]).astype(int)
        self.values = np.zeros((len(self.nodes), len(self.components)))
        self.expression: Any = None
        self._bc, self._moving, self.space = bc, moving, space

    def present(self) -> Any:
        """The UFL that the condition holds now."""
        return bc_expression(self._bc)

    def refresh(self) -> bool:
        """Bring `values` up to date, and say whether the data had changed."""
        expression = self.present()
        if expression is not self.expression:
            self._prepare(expression)
        if not self._watch.changed():
            return False
        self.values[:] = self._evaluate()
        return True

    def _prepare(self, expression: Any) -> None:
        space = self._bc.function_space()
        watched = (
            [expression, space.mesh().coordinates] if self._moving and extract_domains(expression) else [expression]
        )
        self.expression, self._watch = expression, Watch(space.comm, *watched)
        if isinstance(expression, fd.Function) and expression.function_space() == space:
            self._evaluate = lambda: expression.dat.data_ro[self.nodes].reshape(self.values.shape)
        elif isinstance(expression, fd.Constant):
            self._evaluate = expression.values
        elif expression.ufl_shape == () and not inputs(expression) and not extract_domains(expression):
            self._evaluate = lambda: float(expression)
        else:
            target = fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element()))
            cells = np.unique(
                np.flatnonzero(np.isin(cell_nodes(space), self._bc.nodes).any(axis=1)) // layers(space.mesh())
            )
            interpolate = kept_interpolation(expression, target, cells)
            self._evaluate = lambda: interpolate()[self.nodes].reshape(self.values.shape)

    def component(self, index: int) -> Any:
        """One velocity component of the data, in UFL."""
        return self.expression[index] if self.expression.ufl_shape else self.expression
