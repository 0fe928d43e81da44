"""Fields that follow from a scalar, and that UFL cannot express. Each gives its derivative, for the chain rule."""

from functools import cached_property
from typing import Protocol

import firedrake as fd
from firedrake.petsc import PETSc

from ...elements.spaces import broken_space
from ...support.internals import writer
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
