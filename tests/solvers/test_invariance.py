"""A generated flow must not depend on how it is posed."""

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def figures(seed, steady, length=1.0, speed=1.0, shift=(0, 0), angle=0.0, reorder=False, level=0.0, gravity=(0, 0)):
    """A curved channel with an inflow, a belt and an outlet: its velocity, pressure and drag, in the plain terms."""
    random = np.random.default_rng(seed)
    bends, (reynolds, belt) = random.uniform(-0.05, 0.05, 2), random.uniform((5, -1), (50, 1))
    axes = np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])
    grid = fd.RectangleMesh(6, 4, 2, 1, quadrilateral=True, reorder=reorder)
    x, y = fd.SpatialCoordinate(grid)
    bent = fd.as_vector([x, y]) + fd.Constant(bends) * fd.sin(np.pi * x) * fd.sin(2 * np.pi * y)
    points = fd.Function(fd.VectorFunctionSpace(grid, "Q", 2)).interpolate(bent)
    points.dat.data[:] = length * (points.dat.data_ro @ axes + shift)
    V, u = flows.velocity(mesh := fd.Mesh(points))
    g = fd.Constant(np.array(gravity) * speed**2 / length)
    known = fd.Constant(level * speed**2) + fd.dot(g, fd.SpatialCoordinate(mesh))
    bcs = [fd.DirichletBC(V, belt * speed * axes[0], 4), fd.DirichletBC(V, 0, 3)]
    bcs += [pm.Inflow(1, speed * length), pm.Pressure(known, 2)]
    problem = pm.FlowProblem(u, speed * length / reynolds, bcs, body_force=g)
    solver = flows.steady(problem) if steady else pm.TimeStepper(problem)
    if not steady:
        solver.run(0.3 * length / speed)
    places = length * (random.uniform((0.1, 0.1), (1.9, 0.9), (10, 2)) @ axes + shift)
    pressure = pm.probe(solver.pressure(), places) / speed**2 - level - places @ gravity / length
    drag = solver.force(3) @ axes[0] / (speed**2 * length)
    return np.r_[(pm.probe(u, places) @ axes.T).ravel() / speed, drag, solver.statistics.steps], pressure


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_units_place_numbering_pressure_level_and_gravity_change_nothing(seed, steady):
    random, plain = np.random.default_rng(100 + seed), figures(seed, steady)
    changes = [
        {"length": 10 ** random.uniform(-5, 3), "speed": 10 ** random.uniform(-5, 3)},
        {"shift": random.uniform(-100, 100, 2)},
        {"angle": random.uniform(0, 2 * np.pi)},
        {"reorder": True},
        {"level": 1e4},
        {"gravity": random.uniform(-100, 100, 2)},
    ]
    for change in changes:
        flow, pressure = figures(seed, steady, **change)
        assert flow == pytest.approx(plain[0], abs=1e-7), change
        # The pressure's space holds g·x only to the second order on curved cells.
        assert "gravity" in change or pressure == pytest.approx(plain[1], abs=1e-6), change
