"""Assembling a velocity matrix."""

from collections.abc import Callable

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from ..elements.cells import scalar_space
from ..forms.formulation import Formulation
from ..support.internals import kept_matrix
from ..support.sparse import for_each_component


def velocity_matrix(flow: Formulation, form: ufl.Form) -> Callable[[], PETSc.Mat]:
    """A call that assembles the form. Components that do not couple get no entries at all."""
    if not flow.componentwise:
        return kept_matrix(form)
    test, trial = form.arguments()
    space = scalar_space(test.function_space())
    first = {
        old: fd.as_vector([new(space)] + [0] * (flow.dim - 1))
        for old, new in ((test, fd.TestFunction), (trial, fd.TrialFunction))
    }
    scalar = kept_matrix(fd.replace(form, first))
    return lambda: for_each_component(scalar(), flow.dim)
