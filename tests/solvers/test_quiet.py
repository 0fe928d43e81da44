"""A correct run prints nothing, not even from a dependency while its forms are compiled."""

import subprocess
import sys

import flows
import pytest

SCRIPT = """
from firedrake import *
import pmpg_ufl as pm

mesh = {mesh}
V, Q = pm.velocity_space(mesh), FunctionSpace(mesh, "CG", 1)
heat = pm.Scalar(Function(Q), 1.0, [DirichletBC(Q, 1, 3), pm.Robin(1, 0, 4)])
problem = pm.FlowProblem(Function(V), 1.0, [pm.Pressure(1, 1), DirichletBC(V, 0, (3, 4))], scalars=heat)
stepper = pm.TimeStepper(problem, 0.01)
stepper.run(0.02, [pm.History("a.csv", forces=3, fluxes=3), pm.VTKSeries("a.pvd")], checkpoint="a.h5")
pm.save_figure(pm.plot_field(stepper.pressure(), plane={plane}), "a.png")
"""


@pytest.mark.parametrize(
    ("mesh", "plane", "cold"),
    [
        ("pm.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], list('abcd'), 0.5)", None, False),
        pytest.param("UnitCubeMesh(2, 2, 2, hexahedral=True)", "z=0.3", True, marks=pytest.mark.slow),
    ],
    ids=["quadrilaterals", "hexahedra"],
)
def test_a_run_is_silent(mesh, plane, cold, tmp_path):
    caches = dict.fromkeys(("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"), str(tmp_path)) if cold else {}
    command = [sys.executable, "-c", SCRIPT.format(mesh=mesh, plane=repr(plane)), "--reynolds", "100", "--name=a"]
    done = subprocess.run(command, env=flows.CHILD_ENV | caches, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
