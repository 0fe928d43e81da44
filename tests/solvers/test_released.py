"""What was written against a release keeps working. The files in `data/` come from commit 38a4f5a."""

import functools
import inspect
import json
import subprocess
import sys

import firedrake as fd
import flows
import pytest

import pmpg_ufl as pm

DATA = flows.ROOT / "tests/data"


def stored(name):
    return json.loads((DATA / f"released_{name}.json").read_text())


def arguments(function):
    """Each argument, with its default if that is a plain value."""
    plain = (int, float, str, tuple)
    return [
        f"{name}={item.default!r}" if isinstance(item.default, plain) else name
        for name, item in inspect.signature(function).parameters.items()
    ]


def test_every_name_keeps_its_arguments():
    for name, expected in stored("arguments").items():
        item = functools.reduce(getattr, name.split("."), pm)
        # More arguments may come before those that are passed on.
        named = [argument for argument in expected or () if argument not in ("solver_options", "style")]
        assert not expected or (arguments(item)[: len(named)] == named and set(expected) <= set(arguments(item))), name


def drag(kind, parameters, prefix=None):
    problem = flows.cavity(4)
    if kind.startswith("steady"):
        return flows.steady(problem, parameters, prefix).force(4)[0]
    return pm.TimeStepper(problem, 0.02, 2, parameters, prefix).run(0.06).force(4)[0]


KINDS = ["steady direct", "steady fieldsplit", "unsteady direct", "unsteady fieldsplit"]


@pytest.mark.parametrize("kind", KINDS)
def test_released_options_in_a_script(kind):
    assert "pmpg_ufl.solvers." in str(stored("options")[kind])
    assert drag(kind, stored("options")[kind]) == pytest.approx(drag(kind, None), abs=1e-8)


def test_released_options_on_the_command_line():
    flags = [
        word
        for index, kind in enumerate(KINDS)
        for key, value in stored("options")[kind].items()
        for word in (f"-flow{index}_{key}", str(value))
    ]
    code = "from solvers.test_released import *\n"
    code += "print(json.dumps([drag(k, None, f'flow{i}') for i, k in enumerate(KINDS)]))"
    done = subprocess.run([sys.executable, "-c", code, *flags], env=flows.CHILD_ENV, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert json.loads(done.stdout.splitlines()[0]) == pytest.approx([drag(kind, None) for kind in KINDS], abs=1e-8)


def mesh_of(name):
    return flows.annulus(2) if name == "body" else flows.square(3, 0.1)


def stepper(name, mesh):
    V, u = flows.velocity(mesh)
    if name == "body":
        body = pm.RigidBody("inner", 0.1, stiffness=5, position=(0.1, 0))
        return pm.TimeStepper(pm.FlowProblem(u, 0.02, [body, fd.DirichletBC(V, 0, 2)]), 0.02), []
    x, y = fd.SpatialCoordinate(mesh)
    spaces = {"heat": fd.FunctionSpace(mesh, "Q", 2), "modes": fd.FunctionSpace(mesh, "DQ", 2, variant="integral")}
    fields = [fd.Function(space, name=name).project(1 + x + y * y) for name, space in spaces.items()]
    bcs = [fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, 0, (1, 2, 3))]
    return pm.TimeStepper(pm.FlowProblem(u, pm.Carreau(0.5, 2, 0.4), bcs), order=3), fields


@pytest.mark.parametrize("name", ["body", "fluid"])
def test_version_1_checkpoints_open_whole_and_continue(name):
    path = DATA / f"checkpoint_v1_{name}.h5"
    (solver, fields), straight = stepper(name, pm.read_mesh(path)), stepper(name, mesh_of(name))[0]
    solver.restore(path, [field.assign(0) for field in fields])
    x, y = fd.SpatialCoordinate(solver.problem.mesh)
    assert [flows.error(field, 1 + x + y * y) for field in fields] == pytest.approx([0] * len(fields), abs=1e-7)
    flows.advanced(straight, 5)
    for _ in range(2):
        ours, theirs = ([s.time, *s.force(1), fd.norm(s.problem.u), len(s.released)] for s in (solver, straight))
        assert ours == pytest.approx(theirs, abs=1e-7)
        flows.advanced(solver, 5), flows.advanced(straight, 5)
