import os
import shutil
import signal
import subprocess
import sys

import firedrake as fd
import flows
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmpg_ufl as pm

CASES = [{"order": 1}, {"order": 2}, {"order": 3}, {"order": 3, "dt": None}, {"order": 2, "degree": 3, "substep": True}]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("my données") / "state.h5"
    solver = flows.advanced(flows.gusty(), 5)
    solver.save(path)
    return path, flows.fingerprint(solver)


@pytest.mark.parametrize(("writers", "readers"), [(1, 1), (1, 2), pytest.param(2, 3, marks=pytest.mark.slow)])
def test_ten_steps_equal_five_and_five(tmp_path, writers, readers):
    write = f"""
        for index, case in enumerate({CASES}):
            flows.advanced(flows.gusty(**case), 5).save(f"{{index}}.h5")
        result = None
    """
    resume = f"""
        result = []
        for index, case in enumerate({CASES}):
            solver = flows.gusty(pm.read_mesh(f"{{index}}.h5"), **case)
            solver.restore(f"{{index}}.h5")
            result.append(flows.fingerprint(flows.advanced(solver, 5)))
    """
    flows.in_new_process(write, writers, tmp_path)
    straight = np.array([flows.fingerprint(flows.advanced(flows.gusty(**case), 10)) for case in CASES])
    resumed = np.array(flows.in_new_process(resume, readers, tmp_path))
    assert resumed == pytest.approx(straight, abs=1e-10, rel=0)


def test_the_version_1_file_opens_whole():
    path = flows.ROOT / "tests/data/checkpoint_v1.h5"
    solver, fresh = flows.gusty(mesh := pm.read_mesh(path), order=3), flows.gusty(mesh, order=3)
    for problem in solver.problem, fresh.problem:
        # The file's run left the force's potential in the multipliers, as a force that holds u does.
        problem.body_force *= 1 + 1e-30 * problem.u[0]
    solver.restore(path)
    assert solver.statistics.steps == 5 and solver.problem.mesh.coordinates.ufl_element().degree() == 2
    flows.advanced(fresh, 5)
    assert flows.fingerprint(solver) == pytest.approx(flows.fingerprint(fresh), abs=1e-8)
    assert flows.fingerprint(flows.advanced(solver, 5)) == pytest.approx(
        flows.fingerprint(flows.advanced(fresh, 5)), abs=1e-8
    )


def test_restoring_onto_a_mesh_made_anew_or_with_another_order(saved):
    path, expected = saved
    for solver in (flows.gusty(), flows.gusty(order=3), pm.SteadySolver(flows.gusty().problem)):
        solver.restore(path)
        assert flows.fingerprint(solver) == pytest.approx(expected, abs=1e-13)
    other = flows.gusty(order=3)
    other.restore(path)
    assert flows.fingerprint(flows.advanced(other, 1))[:7] == pytest.approx(
        flows.fingerprint(flows.advanced(flows.gusty(), 6))[:7], abs=1e-3
    )


def test_released_rows_a_steady_state_and_own_fields(tmp_path):
    problem = flows.cavity(6, shake=0.1)
    solver = flows.steady(problem)
    heat = fd.Function(fd.FunctionSpace(problem.mesh, "Q", 1), name="heat").interpolate(problem.mesh.coordinates[0])
    solver.save(tmp_path / "steady.h5", fields=[heat])
    stepper, expected = pm.TimeStepper(flows.cavity(6, shake=0.1), 0.01), heat.dat.data_ro
    heat = fd.Function(fd.FunctionSpace(stepper.problem.mesh, "Q", 1), name="heat")
    stepper.restore(tmp_path / "steady.h5", fields=[heat])
    stepper.run(0.05)
    assert stepper.force(4) == pytest.approx(solver.force(4), abs=1e-9) and stepper.released == solver.released
    assert (heat.dat.data_ro == expected).all()


def test_a_periodic_mesh(tmp_path):
    def stepper(mesh):
        x, y = 2 * np.pi * fd.SpatialCoordinate(mesh)[0], 2 * np.pi * fd.SpatialCoordinate(mesh)[1]
        return pm.TimeStepper(pm.FlowProblem(flows.velocity(mesh)[1], 0.1, body_force=(fd.sin(y), fd.cos(x))), 0.1)

    first = flows.advanced(stepper(fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True)), 2)
    first.save(tmp_path / "box.h5")
    second = stepper(pm.read_mesh(tmp_path / "box.h5"))
    second.restore(tmp_path / "box.h5")
    first_norm, second_norm = (fd.norm(flows.advanced(solver, 2).problem.u) for solver in (first, second))
    assert first_norm == pytest.approx(second_norm, rel=1e-10)


def test_mismatches_are_refused_and_change_nothing(saved):
    path, _ = saved
    moved = pm.read_mesh(path)
    moved.coordinates.dat.data[:] *= 1.0001
    for solver, message in [
        (flows.gusty(degree=3), "degree 2.*degree 3"),
        (flows.gusty(constraint=pm.TaylorHood()), "GaussPoints, not TaylorHood"),
        (pm.TimeStepper(flows.cavity(4)), "another mesh"),
        (flows.gusty(moved), "another mesh"),
    ]:
        with pytest.raises(pm.InputError, match=f"state.h5.*{message}"):
            solver.restore(path)
        assert solver.time == 0 and not solver.problem.u.dat.data_ro.any()


def test_newer_foreign_and_altered_files(saved, tmp_path):
    solver, path = flows.gusty(), tmp_path / "state.h5"

    def refused(message):
        with pytest.raises(pm.InputError, match=message):
            solver.restore(path)

    refused("No such file")
    with fd.CheckpointFile(str(path), "w") as file:
        file.save_mesh(solver.problem.mesh)
    refused("not a checkpoint of pmpg_ufl")
    shutil.copy(saved[0], path)
    with h5py.File(path, "r+") as file:
        file.visititems(
            lambda name, item: item.write_direct(item[:] * 1.001) if name.endswith("velocity_1/velocity_1") else None
        )
    refused("damaged.*velocity_1")
    with h5py.File(path, "r+") as file:
        file.attrs["pmpg_format_version"] = 2
    refused("version 2.*newer")


@given(st.integers(0, 999), st.booleans())
def test_damage_is_refused_or_harmless(saved, tmp_path_factory, where, cut):
    content, path = bytearray(saved[0].read_bytes()), tmp_path_factory.mktemp("damaged") / "state.h5"
    place = where * len(content) // 1000
    content[place : None if cut else place + 64] = b"" if cut else b"\xff" * 64
    path.write_bytes(content)
    solver = flows.gusty(pm.read_mesh(saved[0]))
    try:
        solver.restore(path)
    except pm.InputError as error:
        assert "damaged" in str(error) and solver.time == 0
    else:
        assert not cut and flows.fingerprint(solver) == pytest.approx(saved[1], abs=1e-13)


FAILING_SAVES = {
    "kill": "fd.CheckpointFile.save_function = lambda *args, **options: os.kill(os.getpid(), signal.SIGKILL)",
    "file size limit": "resource.setrlimit(resource.RLIMIT_FSIZE, (30000,) * 2)",
}


@pytest.mark.parametrize("fault", FAILING_SAVES)
def test_a_failed_save_keeps_the_previous_file(saved, tmp_path, fault):
    path = shutil.copy(saved[0], tmp_path)
    script = (
        "import os, resource, signal, flows, firedrake as fd\n"
        f"solver = flows.advanced(flows.gusty(), 1); solver.save('warm.h5')\n"
        f"{FAILING_SAVES[fault]}\nsolver.save('state.h5')"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=flows.CHILD_ENV, capture_output=True, text=True
    )
    assert done.returncode == -signal.SIGKILL if fault == "kill" else "OSError: Cannot write" in done.stderr, (
        done.stderr[-2000:]
    )
    with open(path, "rb") as file:
        assert file.read() == saved[0].read_bytes()


def test_checkpoints_at_intervals_and_on_ctrl_c(tmp_path):
    path, solver, stored = tmp_path / "new folder/state.h5", flows.gusty(), []

    def peek(running):
        if path.exists():
            reader.restore(path)
            stored.append(round(reader.time, 9))
        if running.statistics.steps == 9:
            os.kill(os.getpid(), signal.SIGINT)

    reader, history = flows.gusty(solver.problem.mesh), pm.History()
    # A job in the background starts with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solver.run(1.0, [peek, history], checkpoint=path, checkpoint_interval=0.06)
    assert stored == [0.06] * 3 + [0.12] * 3 and len(history) == 9
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    reader.restore(path)
    assert flows.fingerprint(reader) == pytest.approx(flows.fingerprint(flows.advanced(flows.gusty(), 9)), abs=1e-12)


def test_a_bad_checkpoint_path_fails_before_the_run(tmp_path):
    solver = flows.gusty()
    with pytest.raises(pm.InputError, match="folder"):
        solver.run(1.0, checkpoint=tmp_path)
    assert solver.time == 0


@pytest.mark.parametrize(("family", "variant"), [("DQ", "integral"), ("DQ", "equispaced"), ("Q", "equispaced")])
def test_fields_in_any_basis_come_back(tmp_path, family, variant):
    def fields(mesh):
        kinds = {"heat": fd.FunctionSpace, "flux": fd.VectorFunctionSpace}
        return [fd.Function(kind(mesh, family, 3, variant=variant), name=name) for name, kind in kinds.items()]

    def exact(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return 1 + x + y * y, fd.as_vector([x * y, x])

    solver = pm.SteadySolver(problem := flows.cavity(3, shake=0.1))
    solver.save(tmp_path / "a.h5", list(map(fd.Function.interpolate, fields(problem.mesh), exact(problem.mesh))))
    mesh = pm.read_mesh(tmp_path / "a.h5")
    pm.SteadySolver(pm.FlowProblem(flows.velocity(mesh)[1], 1)).restore(tmp_path / "a.h5", restored := fields(mesh))
    assert list(map(flows.error, restored, exact(mesh))) == pytest.approx([0, 0], abs=1e-12)
    assert pm.plot_field(restored[0]).collections[0].get_array().max() == pytest.approx(3)


def test_a_run_keeps_the_fields_of_its_checkpoint(tmp_path):
    def start():
        stepper = pm.TimeStepper(flows.cavity(2), 0.1)
        heat = fd.Function(fd.FunctionSpace(stepper.problem.mesh, "Q", 1), name="heat")
        return stepper, heat, lambda _: heat.assign(heat + 1)

    path, (stepper, heat, warm) = tmp_path / "a.h5", start()
    stepper.run(0.2, warm, checkpoint=path, checkpoint_fields=[heat])
    for t_end in (0.4, 0.5):
        stepper, heat, warm = start()
        stepper.restore(path, [heat])
        stepper.run(t_end, warm, checkpoint=path)
    assert heat.dat.data_ro == pytest.approx(5)
    (stepper := start()[0]).restore(path)
    with pytest.warns(UserWarning, match="without its fields.*heat"):
        stepper.run(0.6, checkpoint=path)
    with pytest.raises(pm.InputError, match="need a file"):
        stepper.run(0.7, checkpoint_fields=[fd.Function(stepper.problem.space, name="w")])
