"""A scalar's stabilisation: a penalty on its kinks, and diffusion where they show a front that is too thin.

All the terms conserve the scalar. The weights are the least that keep the overshoots of steps, discs and wall layers
under 5%, on quadrilaterals and triangles of degrees 1 to 4.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...elements.cells import degree_of, inner_surfaces
from ...elements.shapes import cell_edges, inverse_widths, shape_of
from ...support.internals import kept_assembly, kept_matrix, writer
from ...support.parallel import largest_size, spread_of
from .. import terms
from ..stabilisation import Damped, facet_depth, length, on_untagged


class Roughness:
    """`field` is the mean square of h [∂T/∂n] round each vertex, in units of the scalar's `spread`.

    Where T is smooth it falls like h^(2k+2), and the diffusion like its square. At a thin front it is near one.
    """

    def __init__(self, T: fd.Function) -> None:
        self._T, self._mesh, self._degree = T, (mesh := T.function_space().mesh()), degree_of(T)
        self.field, self.spread = fd.Function(P := fd.FunctionSpace(mesh, "CG", 1)), fd.Constant(1.0)
        self._write = writer(self.field)
        self._depth, self._normal = facet_depth(mesh), fd.FacetNormal(mesh)
        inverse_area = 1 / (length(inverse_widths(mesh) * self._normal) * abs(ufl.JacobianDeterminant(mesh)))
        square = self._kink(T) ** 2
        if (k := self._degree) > 2:
            # A front that is centred on a facet makes no kink, and at these degrees it may stay so for long.
            n = self._normal("+")
            bend = self._depth**2 * fd.dot(n, fd.jump(fd.grad(fd.grad(T))) * n)
            square += (2 * bend / ((k - 1) * (k + 2))) ** 2
        square /= (k * self.spread) ** 2
        self._form = self._over_facets(square * fd.avg(inverse_area * fd.TestFunction(P)))

    def _kink(self, v: Any) -> Any:
        return self._depth * fd.jump(fd.grad(v), self._normal)

    def _over_facets(self, density: Any) -> ufl.Form:
        return on_untagged(self._mesh) * density * inner_surfaces(self._mesh, 2 * self._degree + 1)

    def penalty(self, at: Damped) -> ufl.Form:
        """∫ c h² |u| [∂T/∂n] [∂v/∂n] dS, which damps the wiggles that spread from a front (Burman and Hansbo 2004)."""
        speed = self._depth * at.capped(length(at.wind)("+") / self._depth, at.kinks / 2)
        weight = 0.005 * min((2 / self._degree) ** 3.5, 4) * speed
        return self._over_facets(weight * self._kink(at.velocity) * self._kink(at.v))

    def _per_cell(self, field: Any) -> Any:
        """Its change along each of the cell's axes, from one node to the next."""
        return fd.dot(fd.grad(field), cell_edges(self._mesh)) / self._degree

    @cached_property
    def _switch(self) -> Any:
        return self.field**2 / (self.field**2 + min(0.01 * (2 / self._degree) ** 3, 0.03) ** 2)

    def diffusion(self, v: Any, wind: Any) -> Any:
        """The potential of a diffusivity of up to h |u| / k, or twice that on linear simplices."""
        rate = max(self._degree, 1 + shape_of(self._mesh).is_simplex) * length(inverse_widths(self._mesh) * wind)
        return 0.5 * self._switch * rate * fd.dot(self._per_cell(v), self._per_cell(v))

    def inertia(self, rate: Any, sigma: Any) -> Any:
        """It lumps the mass at a front, where a step would otherwise push the nodes ahead of it the wrong way."""
        return 0.5 * self._switch * terms.inertia(self._per_cell(rate), sigma)

    def present_spread(self) -> float:
        comm, values = self._T.comm, self._T.dat.data_ro
        return max(spread_of(comm, values), 1e-10 * largest_size(comm, values)) or 1.0

    @cached_property
    def _assemble(self) -> Callable[[], np.ndarray]:
        return kept_assembly(self._form)

    @cached_property
    def _assemble_derivative(self) -> Callable[[], PETSc.Mat]:
        return kept_matrix(fd.derivative(self._form, self._T))

    def update(self) -> None:
        self._write(self._assemble())

    def derivative(self) -> PETSc.Mat:
        return self._assemble_derivative()
