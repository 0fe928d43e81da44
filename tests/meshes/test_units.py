"""A mesh in map coordinates, or in micrometres, gives what it would at unit size."""

import firedrake as fd
import flows
import numpy as np
import pytest
from mesh_files import with_gmsh

import pmpg_ufl as pm

FRAMES = pytest.mark.parametrize(("origin", "unit"), [((5e5, 4e6), 1.0), ((0, 0), 1e-6), ((3, -1), 1e-6)])


def reach(origin=(0, 0), unit=1.0, quadrilateral=False, **options):
    def at(*point):
        return tuple(origin + unit * np.array(point))

    corners, sides = [at(0, 0), at(6, 0.5), at(6, 2.5), at(0, 2)], ["bank", "outlet", "bank", "inlet"]
    holes = {"pier": pm.Circle(at(2, 1), 0.3 * unit)}
    return pm.polygon_mesh(corners, sides, 0.2 * unit, holes, quadrilateral=quadrilateral, **options)


def river(mesh, unit):
    V = pm.velocity_space(mesh)
    bcs = [pm.Slip("bank"), pm.Inflow("inlet", 2 * unit), fd.DirichletBC(V, 0, pm.boundary(mesh, "pier"))]
    return pm.FlowProblem(fd.Function(V), 0.1 * unit, bcs, body_force=(0, -1 / unit))


def figures(mesh, origin=(0, 0), unit=1.0, preset=None):
    steady, stepper = flows.steady(river(mesh, unit)), pm.TimeStepper(river(mesh, unit), solver_parameters=preset)
    speed = pm.probe(steady.problem.u, origin + unit * np.array([4, 1.2]))[0]
    loads = steady.force("pier")[0] / unit, stepper.run(0.2 * unit).force("pier")[0] / unit
    return np.r_[speed, *loads, abs(pm.wall_traction(steady, "pier").shear).mean()], stepper.statistics.steps


@FRAMES
@pytest.mark.parametrize(
    ("quadrilateral", "preset"), [(False, None), pytest.param(True, "fieldsplit", marks=pytest.mark.slow)]
)
def test_the_flow_on_a_generated_mesh(origin, unit, quadrilateral, preset):
    plain, mesh = reach(quadrilateral=quadrilateral), reach(origin, unit, quadrilateral)
    assert mesh.num_cells() == pytest.approx(plain.num_cells(), rel=0.1)
    (found, steps), (expected, plain_steps) = figures(mesh, origin, unit, preset), figures(plain, preset=preset)
    assert found == pytest.approx(expected, rel=0.02) and steps < 1.5 * plain_steps


@FRAMES
def test_layers_and_remeshing(origin, unit):
    mesh, area = reach(origin, unit), (12 - 0.09 * np.pi) * unit**2
    layered = pm.add_layers(mesh, pm.Layers(["bank", "pier"], 0.005 * unit))
    new = pm.remesh(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.1 * unit))
    assert [flows.measure(own) / area for own in (layered, new)] == pytest.approx([1, 1], rel=1e-4)
    assert new.num_cells() == pytest.approx(1170, rel=0.15)


@FRAMES
def test_straight_second_order_cells_in_a_file_stay_straight(tmp_path, origin, unit):
    def square(model):
        points = [model.geo.addPoint(*(origin + unit * np.array(at)), 0, 0.3 * unit) for at in ((0, 0), (1, 0), (0, 1))]
        lines = [model.geo.addLine(points[i - 1], points[i]) for i in range(3)]
        model.geo.addPlaneSurface([model.geo.addCurveLoop(lines)])
        model.geo.synchronize()
        model.addPhysicalGroup(1, lines)
        model.addPhysicalGroup(2, [1])

    mesh = pm.read_mesh(
        with_gmsh(tmp_path / "a.msh", square, ElementOrder=2, SecondOrderLinear=1, LcIntegrationPrecision=1e-3)
    )
    assert mesh.coordinates.ufl_element().degree() == 1 and flows.measure(mesh) / unit**2 == pytest.approx(0.5)
