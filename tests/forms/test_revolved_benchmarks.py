"""Axisymmetric flows against published figures."""

import firedrake as fd
import flows
import numpy as np
import pytest
import revolved

import pmpg_ufl as pm

pytestmark = pytest.mark.slow


def draw_sphere(gmsh):
    """The axis is in no group."""
    occ, groups = gmsh.model.occ, {"sphere": [], "far": [], "outlet": []}
    occ.cut([(2, occ.addRectangle(-20, 0, 0, 50, 20))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(1):
        x, y, _ = occ.getCenterOfMass(1, tag)
        if y > 1e-9:
            groups["sphere" if y < 1 else "outlet" if x > 29 else "far"].append(tag)
    for name, tags in groups.items():
        gmsh.model.addPhysicalGroup(1, tags, name=name)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("quadrilateral", [True, False])
def test_a_sphere_at_re_100(quadrilateral):
    """Clift, Grace and Weber (1978); Johnson and Patel (1999)."""
    mesh = pm.generate_mesh(
        draw_sphere,
        lambda x, y: 0.06 + 0.12 * max(np.hypot(x - np.clip(x, 0, 1.5), y) - 0.5, 0),
        quadrilateral=quadrilateral,
    )
    V = pm.velocity_space(mesh)
    bcs = [fd.DirichletBC(V, (1, 0), pm.boundary(mesh, "far")), fd.DirichletBC(V, 0, pm.boundary(mesh, "sphere"))]
    solver = flows.steady(pm.FlowProblem(u := fd.Function(V), 0.01, bcs, axisymmetric=True))
    assert solver.force("sphere")[0] * 8 / np.pi == pytest.approx(1.087, rel=0.005)
    assert revolved.reversals(u, 0.51, 3) - 0.5 == pytest.approx([0.875], rel=0.015)
    ((x, y),) = pm.wall_traction(solver, "sphere").separation
    assert np.degrees(np.arctan2(y, x)) == pytest.approx(53, abs=0.5)
    with pytest.warns(UserWarning, match="have no marker"):
        pm.FlowProblem(fd.Function(V), 0.01, bcs)


@pytest.mark.parametrize("quadrilateral", [True, False])
def test_vortex_breakdown(quadrilateral):
    """Escudier's can (1984), as Nek5000's example computes it."""
    solver = flows.steady(revolved.can(32, 1854, quadrilateral=quadrilateral))
    assert revolved.reversals(solver.problem.u, 0.02, 1.98) == pytest.approx([0.420, 0.775, 0.955, 1.117], abs=0.02)


# Hariharan et al. (2011), J. Biomech. Eng. 133: the station, and the mean and the standard deviation of the speed.
NOZZLE = np.array(
    [
        (-0.088, 0.0871, 0.0040),
        (-0.064, 0.0878, 0.0018),
        (-0.048, 0.1995, 0.0206),
        (-0.042, 0.3786, 0.0019),
        (-0.020, 0.6804, 0.0228),
        (-0.008, 0.7333, 0.0302),
        (0.000, 0.7280, 0.0216),
        (0.008, 0.7257, 0.0191),
        (0.016, 0.7032, 0.0223),
        (0.024, 0.6671, 0.0111),
        (0.032, 0.6378, 0.0110),
        (0.040, 0.6246, 0.0136),
        (0.048, 0.6146, 0.0152),
        (0.060, 0.5367, 0.0565),
        (0.080, 0.4591, 0.0410),
    ]
)


def test_the_fda_nozzle():
    outline = [
        (-0.12, 0),
        (0.16, 0),
        (0.16, 0.006),
        (0, 0.006),
        (0, 0.002),
        (-0.04, 0.002),
        (-0.062685, 0.006),
        (-0.12, 0.006),
    ]
    mesh = pm.polygon_mesh(
        outline, ["axis", "outlet", *["wall"] * 5, "inlet"], lambda x, y: 4e-4 if -0.045 < x < 0.004 else 8e-4
    )
    V = pm.velocity_space(mesh)
    bcs = [fd.DirichletBC(V, 0, pm.boundary(mesh, "wall")), pm.Inflow("inlet", 5.20624e-6)]
    flows.steady(pm.FlowProblem(u := fd.Function(V), 0.0035 / 1056, bcs, axisymmetric=True))
    x, mean, deviation = NOZZLE.T
    speeds = pm.probe(u, np.column_stack([x, 0 * x]))[:, 0]
    assert speeds[0] == pytest.approx(2 * 5.20624e-6 / (np.pi * 0.006**2), rel=1e-3)
    # There the measurements lie 5.7% under Poiseuille's speed, so they are no surer than that anywhere.
    assert (abs(speeds - mean) < np.maximum(2 * deviation, 0.06 * mean)).all()
