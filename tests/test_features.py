"""Every cell of the table in docs/features.md is tried: it must either work, or be refused as the table says."""

import re

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm

LINES = re.findall(r"^\| (.*) \|$", (flows.ROOT / "docs/features.md").read_text(), re.M)
HEADINGS, *ROWS = ([re.sub(r"\]\(.*?\)|[\[`]", "", cell) for cell in line.split(" | ")] for line in LINES)


def mesh_for(feature):
    if feature == "Hexahedra":
        return fd.UnitCubeMesh(2, 2, 2, hexahedral=True)
    if feature == "Periodic meshes and FlowRate":
        return fd.PeriodicUnitSquareMesh(4, 4, direction="x", quadrilateral=True)
    if feature == "RigidBody":
        return flows.annulus(2)
    return fd.UnitSquareMesh(4, 4, quadrilateral=feature != "Triangles and tetrahedra")


def problem_with(feature, mesh, nu=0.1):
    """A channel that a force drives along x, with one feature."""
    V, t, x = pm.velocity_space(mesh), fd.Constant(0.0), fd.SpatialCoordinate(mesh)
    force = fd.as_vector([1 + x[1], 0, 0][: len(x)])
    if feature == "RigidBody":
        return pm.FlowProblem(fd.Function(V), nu, [pm.RigidBody("inner", 1, "x"), fd.DirichletBC(V, 0, 2)], force)
    if feature == "Periodic meshes and FlowRate":
        return pm.FlowProblem(fd.Function(V), nu, fd.DirichletBC(V, 0, "on_boundary"), force + pm.FlowRate(1.0))
    roof, floor = fd.DirichletBC(V, 0, 4), fd.DirichletBC(V, 0, 3)
    Q = fd.FunctionSpace(mesh, "CG", 2)
    options = {
        "TaylorHood": {"constraint": pm.TaylorHood()},
        "Collocation": {"constraint": pm.Collocation("diagonal")},
        "Axisymmetry": {"axisymmetric": True, "bcs": roof},
        "Scalars": {"scalars": pm.Scalar(fd.Function(Q), 0.1, fd.DirichletBC(Q, 1, 3))},
        "Non-Newtonian fluids": {"nu": pm.Carreau(nu, 1, 0.5)},
        "Eddy viscosities": {"eddy_viscosity": pm.Smagorinsky()},
        'convection="skew"': {"convection": "skew"},
        "stabilisation=True": {"stabilisation": True},
        "Slip": {"bcs": [pm.Slip(3), roof]},
        "Inflow and Series": {"bcs": [pm.Inflow(1, pm.Series([0, 9], [1, 2])(t)), floor, roof]},
        "Windkessel": {"bcs": [pm.Windkessel(2, 1.0, 1.0, 1.0), floor, roof]},
        "Moving": {"bcs": [pm.Moving((0, 0.1 * t * fd.sin(fd.pi * x[0]) ** 2), 3), roof]},
        "Hexahedra": {},
        "Triangles and tetrahedra": {},
    }[feature]
    return pm.FlowProblem(fd.Function(V), **{"nu": nu, "bcs": [floor, roof], "body_force": force, "t": t} | options)


def stepped(problem, **options):
    return flows.advanced(pm.TimeStepper(problem, 0.01, **options), 3).result


def use(column, feature):
    """A number that is positive if the use has worked."""
    mesh = mesh_for(feature)
    if column == "adapt":
        adapted = pm.adapt(lambda mesh: problem_with(feature, mesh), mesh, max_cells=100, cycles=2, t_end=0.02, dt=0.01)
        return fd.norm(adapted.u) * adapted.converged
    problem = problem_with(feature, mesh)
    if column == "Stability":
        return -pm.stability(pm.SteadySolver(problem), 1, near=0.1).eigenvalues[0].real
    options = {"Time steps": {}, "Implicit steps": {"implicit": True}, "Substeps": {"substep": True}}
    return fd.norm(
        (stepped(problem, **options[column]) if column in options else flows.steady(problem).result).velocity()
    )


def gradient(feature, steady):
    from firedrake.adjoint import Control, ReducedFunctional

    mesh = mesh_for(feature)
    nu = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.1)
    problem = problem_with(feature, mesh, nu)
    flows.steady(problem) if steady else stepped(problem)
    energy = fd.assemble(fd.inner(problem.u, problem.u) * fd.dx)
    return abs(ReducedFunctional(energy, Control(nu)).derivative().dat.data_ro[0])


CELLS = [
    pytest.param(row[0], column, answer, id=f"{row[0]}, {column}")
    for row in ROWS
    for column, answer in zip(HEADINGS[1:], row[1:], strict=True)
]


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "column", "answer"), CELLS)
def test_a_cell_of_the_table(feature, column, answer, request):
    if column == "Gradients":
        request.getfixturevalue("tape")
        tries = [(lambda: gradient(feature, True), answer != "no"), (lambda: gradient(feature, False), answer == "yes")]
    else:
        tries = [(lambda: use(column, feature), answer == "yes")]
    for attempt, works in tries:
        if works:
            assert 0 < attempt() < np.inf
        else:
            with pytest.raises(pm.InputError):
                attempt()
