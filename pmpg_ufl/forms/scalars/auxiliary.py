"""Fields that follow from a scalar, and that UFL cannot express. Each gives its derivative, for the chain rule."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...elements.cells import degree_of, inner_surfaces
from ...elements.shapes import inverse_widths
from ...elements.spaces import broken_space
from ...meshes.markers import all_markers, on_facets
from ...support.internals import kept_assembly, kept_matrix, writer
from ...support.parallel import largest, smallest
from ...support.sparse import Product


class Auxiliary(Protocol):
    field: fd.Function

    def update(self) -> None:
        """Make `field` that of the scalar's present values."""

    def derivative(self) -> PETSc.Mat:
        """That of `field` by the scalar."""


class Interpolant:
    """The scalar on elements that the divergence is orthogonal to: constants in each cell, or else linear ones."""

    def __init__(self, T: fd.Function, pointwise: bool) -> None:
        mesh, self._space, self._values = T.function_space().mesh(), T.function_space(), T.dat.data_ro
        self.field = fd.Function(broken_space(mesh) if pointwise else fd.FunctionSpace(mesh, "CG", 1))
        self._write = writer(self.field)

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        onto = fd.interpolate(fd.TrialFunction(self._space), self.field.function_space())
        return fd.assemble(onto, mat_type="aij").petscmat

    @cached_property
    def _product(self) -> Product:
        return Product(self._matrix)

    def update(self) -> None:
        self._write(self._product(self._values))

    def derivative(self) -> PETSc.Mat:
        return self._matrix


class Roughness:
    """In each cell, the mean square of h [∂T/∂n] over its facets, in units of the scalar's `spread`.

    Where T is smooth it falls like h^(2k+2), and at a front that the mesh does not resolve it is near one.
    """

    def __init__(self, T: fd.Function) -> None:
        mesh, self._T = T.function_space().mesh(), T
        self.field, self.spread = fd.Function(broken_space(mesh)), fd.Constant(1.0)
        n, inverse = fd.FacetNormal(mesh), inverse_widths(mesh)
        thinness = fd.sqrt(fd.dot(inverse * n, inverse * n))
        h = 1 / fd.max_value(thinness("+"), thinness("-"))
        kink = h * fd.jump(fd.grad(T), n) / (degree_of(T) * self.spread)
        # A wall or a source on a tagged line makes a true kink.
        square = (1 - on_facets(mesh, all_markers(mesh))("+")) * kink**2
        share = fd.TestFunction(self.field.function_space()) / (thinness * abs(ufl.JacobianDeterminant(mesh)))
        self._form = square * fd.avg(share) * inner_surfaces(mesh, 2 * degree_of(T))
        self._write = writer(self.field)

    def present_spread(self) -> float:
        comm, values = self._T.comm, self._T.dat.data_ro
        low, high = smallest(comm, values), largest(comm, values)
        return max(high - low, 1e-10 * max(abs(low), abs(high))) or 1.0

    @cached_property
    def _assemble(self) -> Callable[[], np.ndarray]:
        return kept_assembly(self._form)

    @cached_property
    def _assemble_derivative(self) -> Callable[[], Any]:
        return kept_matrix(fd.derivative(self._form, self._T))

    def update(self) -> None:
        self._write(self._assemble())

    def derivative(self) -> PETSc.Mat:
        return self._assemble_derivative()
