"""What one scalar adds to a step of a run, in a lid-driven square or cube: `scalars.py [CASE…]`."""

import sys
from collections.abc import Callable

import firedrake as fd
from measure import medians

import pmpg_ufl as pm

#: The mesh, and the stepper's options.
CASES = {
    "small": (lambda: fd.UnitSquareMesh(16, 16, quadrilateral=True), {}),
    "quadrilaterals": (lambda: fd.UnitSquareMesh(64, 64, quadrilateral=True), {}),
    "triangles": (lambda: fd.UnitSquareMesh(32, 32), {}),
    "hexahedra": (lambda: fd.UnitCubeMesh(14, 14, 14, hexahedral=True), {}),
    "tetrahedra": (lambda: fd.UnitCubeMesh(8, 8, 8), {}),
    "implicit": (lambda: fd.UnitSquareMesh(64, 64, quadrilateral=True), {"implicit": True}),
}
KINDS, STEPS = ("none", "passive", "buoyant", "stabilised"), 20


def steps(mesh: fd.MeshGeometry, kind: str, **options: bool) -> Callable[[], None]:
    """A call that runs for `STEPS` steps at Re = 1000."""
    V, T = pm.velocity_space(mesh), fd.Function(Q := fd.FunctionSpace(mesh, "CG", 2))
    x, up = fd.SpatialCoordinate(mesh), fd.Constant((0, 1, 0)[: V.value_size])
    bcs = [fd.DirichletBC(V, 0, "on_boundary"), fd.DirichletBC(V.sub(0), 4 * x[0] * (1 - x[0]), 4)]
    heat = pm.Scalar(T.interpolate(x[0]), 1e-3, fd.DirichletBC(Q, x[0], (1, 2)), stabilisation=kind == "stabilised")
    force, scalars = 0.1 * T * up if kind == "buoyant" else None, None if kind == "none" else heat
    stepper = pm.TimeStepper(pm.FlowProblem(fd.Function(V), 1e-3, bcs, force, scalars=scalars), 1e-3, **options)
    stepper.run(0.06, progress=False)
    return lambda: stepper.run(stepper.time + STEPS * 1e-3, progress=False)


if __name__ == "__main__":
    table = pm.Table(["case", "velocity unknowns", "a step (ms)", *(f"{kind} adds (%)" for kind in KINDS[1:])])
    for name in sys.argv[1:] or CASES:
        mesh, options = CASES[name][0](), CASES[name][1]
        plain, *others = medians({kind: steps(mesh, kind, **options) for kind in KINDS}, 7).values()
        table.add(
            name, pm.velocity_space(mesh).dim(), 1e3 * plain / STEPS, *(round(100 * (t / plain - 1)) for t in others)
        )
    table.print()
