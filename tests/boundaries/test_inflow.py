import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm

AXES = np.array([(np.cos(0.5), np.sin(0.5)), (-np.sin(0.5), np.cos(0.5))])


def channel(cells=3, degree=2):
    """2 by 1 and slanted. Returns the space, u, and the distance from side 3."""
    mesh = fd.RectangleMesh(3, cells, 2, 1, quadrilateral=True)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ AXES
    return *flows.velocity(mesh, degree), fd.dot(fd.SpatialCoordinate(mesh), fd.Constant(AXES[1]))


def test_a_developed_profile_suits_the_walls():
    V, u, y = channel()
    rate, floor = fd.Constant(1.0), fd.DirichletBC(V, 0, 3)
    solver = pm.SteadySolver(problem := pm.FlowProblem(u, 0.1))
    rate.assign(2)
    for walls, speed in [
        ([floor, fd.DirichletBC(V, 0, 4)], 12 * y * (1 - y)),
        ([floor, pm.Slip(4)], 3 * y * (2 - y)),
        ([pm.Slip((3, 4))], 2),
    ]:
        problem.bcs = [pm.Inflow(1, rate), *walls]
        solver.solve()
        assert flows.error(u, speed * fd.Constant(AXES[0])) < 1e-10
        assert [solver.flow_rate(side) for side in (1, 2, 3, "on_boundary")] == pytest.approx([-2, 2, 0, 0], abs=1e-11)


def test_a_plug_has_the_exact_flux_at_every_step(tmp_path):
    V, u, _ = channel()
    t, history = fd.Constant(0.0), pm.History(tmp_path / "h.csv", flow_rates=[1, 2])
    bcs = [pm.Inflow(1, pm.Series([0, 1], [1, 3])(t), "plug"), fd.DirichletBC(V, 0, (3, 4))]
    pm.TimeStepper(pm.FlowProblem(u, 0.1, bcs, t=t), 0.05).run(0.2, history)
    assert history["1_flow_rate"] == pytest.approx(-1 - 2 * history.t, abs=1e-13)
    assert history["2_flow_rate"] == pytest.approx(1 + 2 * history.t, abs=1e-9)
    assert np.ptp(pm.probe(u, np.outer([1 / 6, 0.5, 5 / 6], AXES[1])) @ AXES[0]) < 1e-13


WOMERSLEY = """
    from boundaries.test_inflow import womersley
    result = round(womersley(), 9)
"""


def womersley(way="series"):
    """The largest error, over a period and against the top speed, of pulsatile flow at a Womersley number of 5.6."""
    (V, u, y), t, nu, omega = channel(8, 4), fd.Constant(0.0), fd.Constant(1.0), 2 * np.pi
    times, k = np.linspace(0, 1, 200, endpoint=False), np.sqrt(1j * omega / 0.05)
    rate = pm.Series(times, 1 + np.cos(omega * times), 1.0)(t) if way == "series" else 1 + fd.cos(omega * t)
    inlet = pm.Inflow(1, rate, "womersley", None if way == "series" else 1.0)
    solver = pm.TimeStepper(pm.FlowProblem(u, nu, [inlet, fd.DirichletBC(V, 0, (3, 4))], t=t), 0.004, 3)
    nu.assign(0.05)

    def exact(heights):
        wave = (1 - np.cosh(k * (heights - 0.5)) / np.cosh(k / 2)) / (1 - np.tanh(k / 2) / (k / 2))
        return np.outer(6 * heights * (1 - heights) + (wave * np.exp(1j * omega * float(t))).real, AXES[0])

    u.dat.data[:] = exact(fd.Function(fd.FunctionSpace(V.mesh(), "Q", 4)).interpolate(y).dat.data_ro)
    heights, errors = np.linspace(0, 1, 41), []
    probe = pm.Probe(V.mesh(), np.outer(heights, AXES[1]) + AXES[0])
    solver.run(1, lambda _: errors.append(abs(probe(u) - exact(heights)).max() / 2.7))
    assert solver.flow_rate(1) == pytest.approx(-2, abs=1e-12)
    return max(errors)


@pytest.mark.parametrize("way", ["series", "ufl"])
def test_womersleys_flow(way):
    print(error := womersley(way))
    assert error < 1e-3


@pytest.mark.slow
def test_womersleys_flow_on_two_ranks():
    assert flows.in_new_process(WOMERSLEY, 2) == pytest.approx(womersley(), abs=1e-8)


@pytest.mark.slow
def test_a_square_duct():
    V, u = flows.velocity(fd.ExtrudedMesh(fd.UnitSquareMesh(6, 6, quadrilateral=True), 2))
    solver = flows.steady(pm.FlowProblem(u, 1, [pm.Inflow("top", 1.0), fd.DirichletBC(V, 0, (1, 2, 3, 4))]))
    # The peak is 2.096 times the mean (Shah and London, 1978).
    assert pm.probe(u, [(0.5, 0.5, 1), (0.5, 0.5, 0)])[:, 2] == pytest.approx(-2.096, rel=2e-3)
    assert solver.flow_rate("bottom") == pytest.approx(1, abs=1e-10)


def test_a_moving_wall_has_no_flow_through_it():
    V, u = flows.velocity(flows.square(3))
    t = fd.Constant(0.0)
    piston = pm.Moving(fd.as_vector([0.5 * t * (1 - fd.SpatialCoordinate(V.mesh())[0]), 0]), [1, 3, 4])
    result = pm.TimeStepper(pm.FlowProblem(u, 1, piston, t=t), 0.1).run(0.3)
    assert [result.flow_rate(1), result.flow_rate(2)] == pytest.approx([0, 0.5], abs=1e-9)


def test_refusals():
    (V, u, y), t = channel(), fd.Constant(0.0)
    for bcs, nu, message in [
        ([pm.Inflow([1, 3], 1)], 1, "flat"),
        ([pm.Inflow(1, y)], 1, "flow_rate must be a finite number"),
        ([pm.Inflow(1, 1), fd.DirichletBC(V, 0, "on_boundary")], 1, "all of the inlet"),
        ([pm.Inflow(1, fd.sin(t), "womersley")], 1, "period"),
        ([pm.Inflow(1, fd.sin(t), "womersley", 1.0)], 1, "repeats"),
        ([pm.Inflow(1, 1, "womersley", 1.0)], 1 + y, "same everywhere"),
        ([pm.Inflow(1, 1), pm.Moving((t, 0))], 1, "cannot move"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.FlowProblem(u, nu, bcs, t=t)
    with pytest.raises(pm.InputError, match="'developed', 'plug'"):
        pm.Inflow(1, 1, "parabolic")
