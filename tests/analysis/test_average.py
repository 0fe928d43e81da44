"""Means over time, and results on surfaces and cuts."""

import firedrake as fd
import flows
import meshio
import numpy as np
import pytest

import pmpg_ufl as pm


def rocking(mesh=None, dt=0.02, **options):
    """The exact shear flow u = y s(t), with s = ½ + sin 2πt, under the pressure x s and gravity."""
    mesh = flows.square(3) if mesh is None else mesh
    V, t, (_, y) = pm.velocity_space(mesh), fd.Constant(0.0), fd.SpatialCoordinate(mesh)
    s, along, up = 0.5 + fd.sin(2 * fd.pi * t), *(fd.as_vector(np.eye(V.value_size)[i].tolist()) for i in range(2))
    force = (2 * fd.pi * fd.cos(2 * fd.pi * t) * y + s) * along - 3 * up
    u = fd.Function(V).interpolate(y * s * along)
    return pm.TimeStepper(
        pm.FlowProblem(u, 0.1, fd.DirichletBC(V, y * s * along, "on_boundary"), force, t, **options), dt, 3
    )


@pytest.mark.parametrize(
    ("quadrilateral", "constraint"),
    [(True, None), *(pytest.param(*own, marks=pytest.mark.slow) for own in ((False, None), (True, pm.TaylorHood())))],
)
def test_means_stresses_and_wall_shear_over_one_period_of_uneven_steps(quadrilateral, constraint):
    stepper = rocking(mesh := fd.UnitSquareMesh(3, 3, quadrilateral=quadrilateral), constraint=constraint)
    x, y = fd.SpatialCoordinate(mesh)
    clock = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="clock")
    mean = pm.Average(after=0.105, walls=3, fields=[clock])
    for stepper.dt, end in ((0.01, 0.5), (0.004, 1.105)):
        stepper.run(end, [lambda _: clock.assign(stepper.time), mean])
    assert mean.duration == pytest.approx(1) and mean["clock"].dat.data_ro == pytest.approx(0.605)
    assert flows.error(mean.velocity, fd.as_vector([y / 2, 0])) < 3e-4
    assert flows.error(mean.reynolds_stress, fd.as_matrix([[y * y / 2, 0], [0, 0]])) < 3e-4
    assert flows.error(mean.pressure, x / 2 - 3 * y, up_to_constant=True) < 3e-4
    wall, magnitude = mean.wall_shear, 0.1 * (1 / 6 + np.sqrt(3) / np.pi)
    assert wall.shear == pytest.approx(np.array([0.05, 0]) + 0 * wall.points, abs=1e-4)
    assert wall.magnitude == pytest.approx(magnitude, abs=1e-4)
    assert wall.oscillatory_index == pytest.approx((1 - 0.05 / magnitude) / 2, abs=1e-3)


def figures(mean):
    fields = mean.velocity, mean.pressure, mean.reynolds_stress
    return [mean.duration, *map(fd.norm, fields), mean.wall_shear.oscillatory_index.mean()]


@pytest.mark.slow
def test_the_means_survive_a_restart_on_other_ranks(tmp_path):
    path, stepper, mean = tmp_path / "a.h5", rocking(), pm.Average(0.1, 3)
    stepper.run(0.4, mean, checkpoint=path)
    stepper.run(0.8, mean)
    whole = figures(mean)
    code = f"""
        from analysis.test_average import *
        stepper, mean = rocking(pm.read_mesh({str(path)!r})), pm.Average(0.1, 3)
        stepper.restore({str(path)!r})
        stepper.run(0.8, mean)
        result = figures(mean)
    """
    assert flows.in_new_process(code, 2) == pytest.approx(whole, rel=1e-8)
    # The same object goes back too, and a run without it keeps what the file holds.
    stepper.restore(path)
    stepper.save(path)
    stepper.restore(path)
    stepper.run(0.8, mean)
    assert figures(mean) == pytest.approx(whole, rel=1e-8)
    stepper.restore(path)
    with pytest.warns(UserWarning, match="other arguments"):
        stepper.run(0.5, pm.Average(0.2))


@pytest.mark.slow
def test_a_moving_mesh_is_averaged_at_its_nodes():
    V, t = pm.velocity_space(mesh := flows.square(3)), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    u, sway = fd.Function(V).interpolate(fd.as_vector([y, 0])), fd.as_vector([0, t * x * (1 - x) * y * (1 - y)])
    bcs = [pm.Moving(sway, no_slip=False), fd.DirichletBC(V, fd.as_vector([y, 0]), "on_boundary")]
    first = u.dat.data_ro.copy()
    pm.TimeStepper(pm.FlowProblem(u, 0.1, bcs, t=t), 0.05).run(0.5, mean := pm.Average(walls=3))
    assert mean.velocity.dat.data_ro == pytest.approx((first + u.dat.data_ro) / 2, abs=1e-6)
    assert mean.wall_shear.magnitude == pytest.approx(0.1, abs=1e-5)


def test_refusals():
    with pytest.raises(pm.InputError, match="its own mean"):
        pm.Average()(flows.steady(flows.cavity(2)))
    rocking().run(0.04, mean := pm.Average(after=1))
    for message, read in [("Nothing has been", lambda: mean.velocity), ("from the start", lambda: mean.wall_shear)]:
        with pytest.raises(pm.InputError, match=message):
            read()


SOLIDS = {
    "hexahedra": lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 2),
}


@pytest.mark.parametrize("name", SOLIDS)
@pytest.mark.slow
def test_traction_on_a_surface(name, tmp_path):
    V = pm.velocity_space(mesh := SOLIDS[name]())
    x, y, z = fd.SpatialCoordinate(mesh)
    flow = fd.as_vector([y * (1 - y) * (1 + 0 * z), 0, 2 * y * (1 - y)])
    solver = flows.steady(pm.FlowProblem(fd.Function(V), 0.5, fd.DirichletBC(V, flow, "on_boundary")))
    for method in ("stress", "multipliers"):
        wall = pm.wall_traction(solver, 3, method)
        pressure = 1.5 - wall.points @ [1, 0, 2]
        assert wall.traction == pytest.approx(np.c_[0.5 + 0 * pressure, -pressure, 1 + 0 * pressure], abs=1e-7)
        assert wall.skin_friction() == pytest.approx(5**0.5)
    wall.write(tmp_path / "wall.vtu")
    written = meshio.read(tmp_path / "wall.vtu")
    a, b, c = written.points[written.cells_dict["triangle"]].swapaxes(0, 1)
    assert np.cross(b - a, c - a).sum(axis=0) / 2 == pytest.approx([0, -1, 0])
    assert written.point_data["shear"] == pytest.approx(wall.shear)


@pytest.mark.slow
def test_the_shear_on_a_curved_pipe_on_two_ranks():
    code = """
        from meshes.test_layers import pipe
        V = pm.velocity_space(mesh := pm.generate_mesh(pipe, 0.25, 2))
        _, y, z = fd.SpatialCoordinate(mesh)
        bc = fd.DirichletBC(V, fd.as_vector([1 - 4 * (y * y + z * z), 0, 0]), "on_boundary")
        wall = pm.wall_traction(flows.steady(pm.FlowProblem(fd.Function(V), 1.0, bc)), "wall")
        result = [wall.shear[:, 0].mean(), wall.shear[:, 0].std(), abs(wall.shear[:, 1:]).max()]
    """
    assert flows.in_new_process(code, 2) == pytest.approx([4, 0, 0], abs=0.1)


@pytest.mark.parametrize("name", SOLIDS)
def test_the_q_criterion_and_cuts(name):
    x, y, z = fd.SpatialCoordinate(mesh := SOLIDS[name]())
    u = fd.Function(pm.velocity_space(mesh)).interpolate(fd.as_vector([x / 2 - y * z, x * z - y / 2, 0]))
    assert flows.error(q := pm.q_criterion(u), z * z - 0.25) < 1e-9
    for plane, area, height in [
        ("x=0.3", 1, lambda a, b: b),
        ("z=0.5", 1, lambda a, b: 0.5),
        ("z=0", 1, lambda a, b: 0),
        ("z=1", 1, lambda a, b: 1),
        ([(0.5, 0.5, 0.5), (0, -1, 1)], 2**0.5, lambda a, b: 0.5 + b / 2**0.5),
    ]:
        image = pm.plot_field(q, plane=plane).collections[0]
        a, b, c = corners = np.array([path.vertices[:3] for path in image.get_paths()]).swapaxes(0, 1)
        assert abs(np.linalg.det(np.stack([b - a, c - a], axis=1))).sum() / 2 == pytest.approx(area, rel=1e-6)
        assert image.get_array().data == pytest.approx(height(*corners.mean(axis=0).T) ** 2 - 0.25, abs=0.015)
    for message, plane in [
        ("does not cut", "y=2"),
        ("must be one such", "w=1"),
        ("must be one such", [(0, 0, 0)] * 2),
        ("give plot_field", None),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.plot_field(q, plane=plane)
