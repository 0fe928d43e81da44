import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_order_on_a_curved_domain(degree):
    errors = []
    for n in (6, 12):
        problem, exact = flows.couette(flows.annulus(n, degree), degree)
        assert flows.steady(problem).max_divergence() < 1e-9
        errors.append(flows.error(problem.u, exact))
    assert flows.slope([2, 1], errors) > degree + 0.85


@pytest.mark.parametrize("degree", [2, 3])
def test_dfg_2d_1(degree):
    solver = flows.steady(flows.dfg({2: 0.005, 3: 0.008}[degree], degree, 0.2))
    drag, lift = 2 * solver.force("cylinder") / (0.2**2 * 0.1)
    front, back = pm.probe(solver.pressure(), [(0.15, 0.2), (0.25, 0.2)])
    # Nabh (1998).
    assert solver.unknowns <= 30_000
    assert drag == pytest.approx(5.57953523384, rel=5e-4)
    assert lift == pytest.approx(0.010618948146, rel=1e-2)
    assert front - back == pytest.approx(0.11752016697, rel=3e-3)


def test_curving_a_solid():
    mesh = fd.BoxMesh(2, 3, 1, 1, 1, 1, hexahedral=True)
    r, angle, _ = mesh.coordinates.dat.data_ro.T.copy()
    mesh.coordinates.dat.data[:, :2] = ((1 + r) * [np.cos(angle), np.sin(angle)]).T
    curved = pm.curve_mesh(mesh, {1: pm.Circle((0, 0), 1), 2: pm.Circle((0, 0), 2)}, 3)
    assert fd.assemble(1 * fd.dx(domain=curved, degree=8)) == pytest.approx(1.5, rel=1e-5)


def test_bad_shapes_are_refused():
    mesh = flows.square(4)
    for shape, message in ((lambda x: x + [0.6, 0], "tangled"), (lambda x: x[:, 0], "one finite point")):
        with pytest.raises(pm.InputError, match=message):
            pm.curve_mesh(mesh, {1: lambda x, shape=shape: shape(x)})
    with pytest.raises(pm.InputError, match="inside the polygon"):
        pm.polygon_mesh([(0, 0), (1, 0), (0, 1)], ["a"] * 3, 0.2, holes={"hole": pm.Circle((0.5, 0.5), 0.1)})
    with pytest.raises(pm.InputError, match="size"):
        pm.polygon_mesh([(0, 0), (1, 0), (0, 1)], ["a"] * 3, lambda x, y: 0.2 if x < 0.5 else -1)


def quarter_ring(n, quadrilateral, power=1):
    """Radii 1/2 and 1, with the markers 1 and 2. A high `power` makes the cells on the inner wall thin."""
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral)
    s, angle = mesh.coordinates.dat.data_ro.T * [[1], [np.pi / 2]]
    mesh.coordinates.dat.data[:] = (0.5 + 0.5 * s[:, None] ** power) * np.column_stack([np.cos(angle), np.sin(angle)])
    return mesh


CIRCLES = {1: pm.Circle((0, 0), 0.5), 2: pm.Circle((0, 0), 1)}


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_thin_cells_bend_with_their_wall(quadrilateral):
    mesh = pm.curve_mesh(quarter_ring(8, quadrilateral, power=4), CIRCLES)
    assert fd.assemble(1 * fd.dx(mesh, degree=6)) == pytest.approx(0.75 * np.pi / 4, rel=1e-5)
    assert fd.assemble(abs(fd.SpatialCoordinate(mesh)[1]) * fd.ds(3)) < 1e-10


@pytest.mark.slow
def test_curved_triangles_interpolate_at_the_full_order():
    errors = []
    for n in 8, 16:
        mesh = pm.curve_mesh(quarter_ring(n, quadrilateral=False), CIRCLES, degree=4)
        x, y = fd.SpatialCoordinate(mesh)
        field = fd.Function(fd.FunctionSpace(mesh, "CG", 4)).interpolate(exact := fd.sin(x + 2 * y))
        errors.append(flows.error(field, exact))
    assert flows.slope([2, 1], errors) > 4.85
