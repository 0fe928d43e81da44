"""A generated flow must not depend on how it is posed."""

import firedrake as fd
import flows
import numpy as np
import pytest
from scipy.linalg import expm

import pmpg_ufl as pm


def figures(
    seed, steady, dim=2, length=1.0, speed=1.0, shift=0, turn=None, reorder=False, level=0.0, gravity=0, spin=0
):
    """A curved channel with an inflow, a belt and an outlet: its velocity, pressure and drag, in the plain terms."""
    random = np.random.default_rng(seed)
    bends, (reynolds, belt) = random.uniform(-0.05, 0.05, dim), random.uniform((5, -1), (50, 1))
    axes = np.eye(dim) if turn is None else expm(turn - turn.T)
    if dim == 2:
        grid = fd.RectangleMesh(6, 4, 2, 1, quadrilateral=True, reorder=reorder)
    else:
        grid = fd.BoxMesh(5, 4, 2, 2, 1, 1, hexahedral=True, reorder=reorder)
    x, y, *z = position = fd.SpatialCoordinate(grid)
    bent = position + fd.Constant(bends) * fd.sin(np.pi * x) * fd.sin(2 * np.pi * y) * (1 - sum(z) / 2)
    points = fd.Function(fd.VectorFunctionSpace(grid, "Q", 2)).interpolate(bent)
    points.dat.data[:] = length * (points.dat.data_ro @ axes + shift)
    V, u = flows.velocity(mesh := fd.Mesh(points))
    g, arm = fd.Constant(gravity * np.ones(dim) * speed**2 / length), fd.SpatialCoordinate(mesh)
    known = fd.Constant(level * speed**2) + fd.dot(g, arm) + (spin and spin / 2 * fd.dot(arm, arm))
    bcs = [fd.DirichletBC(V, belt * speed * axes[0], 4), fd.DirichletBC(V, 0, (3, 5, 6)[: 2 * dim - 3])]
    bcs += [pm.Inflow(1, speed * length ** (dim - 1)), pm.Pressure(known, 2)]
    problem = pm.FlowProblem(u, speed * length / reynolds, bcs, body_force=g + spin * arm)
    solver = flows.steady(problem) if steady else pm.TimeStepper(problem)
    if not steady:
        solver.run(0.3 * length / speed, progress=False)
    places = length * (random.uniform(0.1, (1.9, 0.9, 0.9)[:dim], (10, dim)) @ axes + shift)
    pressure = pm.probe(solver.pressure(), places) / speed**2 - level
    drag = solver.force(3) @ axes[0] / (speed**2 * length ** (dim - 1))
    return np.r_[(pm.probe(u, places) @ axes.T).ravel() / speed, drag, solver.statistics.steps], pressure


def check_invariance(seed, steady, dim=2):
    random, plain = np.random.default_rng(100 + seed), figures(seed, steady, dim)
    changes = [
        {"length": 10 ** random.uniform(-5, 3), "speed": 10 ** random.uniform(-5, 3)},
        {"shift": random.uniform(-100, 100, dim)},
        {"turn": random.uniform(0, 2 * np.pi, (dim, dim))},
        {"reorder": True},
        {"level": 1e4},
        {"gravity": random.uniform(-100, 100, dim)},
        {"spin": 100.0},
    ]
    for change in changes:
        flow, pressure = figures(seed, steady, dim, **change)
        assert flow == pytest.approx(plain[0], abs=1e-7), change
        assert {"gravity", "spin"} & set(change) or pressure == pytest.approx(plain[1], abs=1e-6), change
    return True


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_units_place_numbering_pressure_level_and_gradient_forces_change_nothing(seed, steady):
    check_invariance(seed, steady)


@pytest.mark.slow
@pytest.mark.parametrize(("steady", "dim", "ranks"), [(True, 3, 1), (False, 3, 2), (True, 2, 3)])
def test_the_same_in_three_dimensions_and_on_several_ranks(steady, dim, ranks):
    code = f"from solvers.test_invariance import check_invariance\nresult = check_invariance(3, {steady}, {dim})"
    assert flows.in_new_process(code, ranks)
