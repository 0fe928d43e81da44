"""Six modes of a cylinder's wake at Re = 60, on 200,000 unknowns: `stability.py [scan]`. Prints one line of JSON."""

import json
import sys
import time

import firedrake as fd
from measure import megabytes

import pmpg_ufl as pm

if __name__ == "__main__":
    mesh = pm.polygon_mesh(
        [(-20, -20), (40, -20), (40, 20), (-20, 20)],
        ["open", "open", "open", "inlet"],
        size=lambda x, y: 0.04 + 0.045 * abs(y) + (0.006 * x if x > 0 else -0.04 * x),
        holes={"cylinder": pm.Circle((0, 0), 0.5)},
    )
    V = pm.velocity_space(mesh)
    bcs = [fd.DirichletBC(V, (1, 0), pm.boundary(mesh, "inlet")), fd.DirichletBC(V, 0, pm.boundary(mesh, "cylinder"))]
    solver, start = (
        pm.SteadySolver(pm.FlowProblem(fd.Function(V), 1 / 60, bcs, stress="symmetric")),
        time.perf_counter(),
    )
    solver.solve()
    middle = time.perf_counter()
    spectrum = pm.stability(solver, 6, None if "scan" in sys.argv else 0.7j)
    leading = spectrum.modes[0].eigenvalue
    times = {"steady": middle - start, "modes": time.perf_counter() - middle}
    print(json.dumps(times | {"unknowns": solver.unknowns, "megabytes": megabytes("VmHWM"), "leading": str(leading)}))
