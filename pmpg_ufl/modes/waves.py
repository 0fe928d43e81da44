"""Disturbances that vary as exp(i k z) across a plane flow, or as exp(i k θ) round an axisymmetric one.

The terms of the functional see the third direction through `grad` alone. So each field gets a companion that stands
for its derivative along that direction, and a block of the Jacobian gets the factor i k for each companion in it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..elements.spaces import on_nodes_of
from ..forms import terms
from ..forms.fluids import Fluid
from ..forms.formulation import Formulation
from ..forms.problem import FlowProblem
from ..meshes.metric import AXISYMMETRIC, Metric, resized
from ..support.errors import InputError, finite, warn
from ..support.sparse import local_matrix, vector


class _Pair(NamedTuple):
    value: fd.Function
    slope: fd.Function

    @classmethod
    def of(cls, field: fd.Function) -> "_Pair":
        return cls(field, fd.Function(field.function_space()))


class _WaveMetric(Metric):
    def __init__(self, flow: Formulation, *pairs: _Pair) -> None:
        self._base, self._slopes = flow.metric, dict(pairs)
        self._radius = AXISYMMETRIC.radius(flow.mesh) if flow.metric.axisymmetric else 1

    def across(self, field: fd.Function) -> Any:
        return self._slopes[field] / self._radius

    def grad(self, v: Any) -> Any:
        plane = self._base.grad(v)
        rows = [[plane[i, 0], plane[i, 1], plane[i, 2] if self._base.axisymmetric else 0] for i in range(3)]
        return fd.as_matrix(rows) + fd.outer(self.across(v), fd.as_vector([0, 0, 1]))

    def div(self, v: Any) -> Any:
        return fd.tr(self.grad(v))


def _has_gradient_of(expression: Any, field: fd.Function) -> bool:
    return any(
        field in extract_coefficients(part) for part in extract_type(expand_derivatives(expression), ufl.classes.Grad)
    )


class Wave:
    """The velocity of such a disturbance has three components, and lies on `space`.

    Its third unknown is that component over i, which leaves the matrices real unless the flow has a swirl.
    """

    def __init__(self, problem: FlowProblem, flow: Formulation, wavenumber: Any) -> None:
        self._problem, self._flow, self.wavenumber = problem, flow, finite("wavenumber", wavenumber)
        if flow.mesh.geometric_dimension != 2:
            raise InputError(
                "A wavenumber is for a plane or an axisymmetric flow. The modes of this one are 3D already."
            )
        if flow.metric.axisymmetric and self.wavenumber % 1:
            raise InputError(f"Round an axis the wavenumber must be a whole number, not {self.wavenumber:g}.")
        self.space = on_nodes_of(flow.space, (3,))
        if not flow.has_swirl and flow.space.ufl_element().variant() == "equispaced":
            self.space = fd.VectorFunctionSpace(flow.mesh, flow.space.ufl_element().sub_elements[0], dim=3)
        blocks = scipy.sparse.kron(scipy.sparse.eye_array(flow.space.node_set.size), np.eye(flow.dim, 3), format="csr")
        blocks.eliminate_zeros()
        #: From a velocity on `space` to the flow's own components.
        self.restriction = local_matrix(flow.comm, blocks)
        self._refuse_unknown_terms()

    def _refuse_unknown_terms(self) -> None:
        problem, flow, unknown = self._problem, self._flow, []
        if problem.eddy_viscosity is not None:
            unknown.append("an eddy viscosity")
        if flow.convection is not None and getattr(problem.convection, "func", None) not in terms.CONVECTIONS.values():
            unknown.append("your own convection")
        for name, form in flow.potentials.items():
            if name in self._added() and _has_gradient_of(form, flow.v):
                unknown.append(f"the term {name!r}, which holds derivatives of v")
        data = [flow.body_force, None if isinstance(flow.nu, Fluid) else flow.nu, *(own.source for own in flow.scalars)]
        if any(part is not None and _has_gradient_of(part, flow.u) for part in data):
            unknown.append("a force, a viscosity or a source that holds derivatives of u")
        if unknown:
            raise InputError(
                f"A wavenumber needs the 3D form of every term, which is not known for {unknown[0]}. Leave that out, "
                "or solve the flow on a 3D mesh."
            )
        if flow.body_force is not None and not flow.has_swirl and flow.u in extract_coefficients(flow.body_force):
            self._warn(
                "The body force holds u, but it has no third component to act on the wave. For a drag in all three "
                "directions, use add_term."
            )

    def _warn(self, message: str) -> None:
        if self._flow.comm.rank == 0:
            warn(message)

    def _added(self) -> dict[str, Any]:
        """The terms that are not built in."""
        built_in = FlowProblem.dissipation, FlowProblem.traction
        return {
            name: term for name, term in self._problem.terms.items() if getattr(term, "__func__", 0) not in built_in
        }

    def _third_component_terms(self, v: fd.Function) -> Iterator[ufl.Form]:
        for name, term in self._added().items():
            try:
                yield self._flow.metric.weighted(term(v))
            except ValueError:
                self._warn(f"The term {name!r} does not take three components, so it leaves the third one alone.")

    def _functionals(self, unknowns: list[_Pair], tests: list[_Pair]) -> list[ufl.Form]:
        """Those of the momentum, of the rows and of each scalar, less what has no part in the third direction."""
        problem, flow, metric = self._problem, self._flow, _WaveMetric(self._flow, *unknowns, *tests)
        (u, p, *_), (v, q, *others) = ([pair.value for pair in pairs] for pairs in (unknowns, tests))

        def rows(multiplier: fd.Function, velocity: fd.Function) -> ufl.Form:
            return flow.constraint.integral(flow.space, multiplier, -metric.div(velocity), flow.metric)

        momentum = [rows(p, v), *([] if flow.has_swirl else self._third_component_terms(v))]
        if len(self._added()) + ("traction" in problem.terms) < len(problem.terms):
            gradient = metric.grad(v)
            is_fluid = isinstance(flow.nu, Fluid)
            density = flow.nu.dissipation(gradient) if is_fluid else terms.DISSIPATIONS[flow.stress](gradient, flow.nu)
            momentum.append(density * flow.dx)
        if flow.convection is not None:
            momentum.append(fd.dot(problem.convection.func(u, metric=metric), v) * flow.dx)
        functionals = [sum(momentum), rows(q, u)]
        for own, s in zip(flow.scalars, others, strict=True):
            convection = u[2] * metric.across(own.T) + (own.T - own.interpolant.field) * metric.across(u)[2]
            functionals.append((own.diffusivity * metric.across(s) ** 2 / 2 + convection * s) * own.dx)
        return functionals

    def blocks(self) -> Iterator[tuple[complex, dict[tuple[int, int], PETSc.Mat]]]:
        """What the Jacobian has beyond the flow's own, without the rows, as factors and their blocks.

        The unknowns are numbered as the velocity, the multipliers and each scalar.
        """
        flow, k = self._flow, self.wavenumber
        u = fd.Function(self.space).interpolate(resized(flow.u, 3))
        unknowns = [
            _Pair.of(field) for field in (u, fd.Function(flow.constraint.space(flow.space)), *flow.scalars.fields)
        ]
        tests = [_Pair.of(fd.Function(pair.value.function_space())) for pair in unknowns]
        at_solution = {old: new for pairs in zip(tests, unknowns, strict=True) for old, new in zip(*pairs, strict=True)}
        at_rest = {pair.slope: ufl.zero(pair.slope.ufl_shape) for pair in unknowns}
        functionals = self._functionals(unknowns, tests)
        for by_test, by_unknown in np.ndindex(2, 2):
            found = {}
            for row, column in np.ndindex(len(tests), len(unknowns)):
                is_known = not (by_test or by_unknown or 1 in (row, column))
                if is_known and (row or column or flow.has_swirl):
                    continue
                residual = fd.replace(
                    expand_derivatives(fd.derivative(functionals[row], tests[row][by_test])), at_solution
                )
                if residual.empty():
                    continue
                form = fd.replace(expand_derivatives(fd.derivative(residual, unknowns[column][by_unknown])), at_rest)
                if not form.empty():
                    found[row, column] = matrix = fd.assemble(form, mat_type="aij").petscmat
                    if is_known:
                        matrix.diagonalScale(*[vector(flow.comm, self.is_third)] * 2)
            yield (-1j * k) ** by_test * (1j * k) ** by_unknown, found

    @property
    def is_third(self) -> np.ndarray:
        """1 at the third component of each owned node."""
        return np.tile([0.0, 0.0, 1.0], self.space.node_set.size)

    def projectors(self) -> np.ndarray:
        """Those onto the directions that are held, at the flow's constrained nodes."""
        flow, conditions = self._flow, self._flow.conditions
        held, given = np.zeros((len(conditions.nodes), 3, 3)), np.zeros((len(conditions.nodes), 3), bool)
        held[:, : flow.dim, : flow.dim] = conditions.projectors
        for data in conditions.data:
            given[np.searchsorted(conditions.nodes, data.nodes)[:, None], data.components] = True
        if not flow.has_swirl:
            # A wall holds the third component too, but a plane of symmetry does not.
            held[given[:, :2].all(axis=1), 2, 2] = 1
        if conditions.axis is not None:
            slots = np.searchsorted(conditions.nodes, conditions.axis.nodes)
            held[slots] = np.eye(3)
            if abs(self.wavenumber) == 1:
                # Only this wave has a velocity on the axis: a uniform one across it.
                across = np.array([0, 1, self.wavenumber]) / 2**0.5
                held[slots[~given[slots, 1:].any(axis=1)]] -= np.outer(across, across)
        return held
