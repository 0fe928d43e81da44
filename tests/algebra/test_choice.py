import resource

import flows
import pytest
from mpi4py import MPI

import pmpg_ufl as pm
from pmpg_ufl.algebra import options
from pmpg_ufl.algebra.choice import Choice
from pmpg_ufl.algebra.statistics import Statistics
from pmpg_ufl.support.errors import LinearFailure
from pmpg_ufl.support.memory import memory

GIB = 2**30


@pytest.mark.parametrize(
    ("group", "limit"),
    [("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"), ("4:cpu,memory:/pbs/7", "memory/pbs/memory.limit_in_bytes")],
)
def test_a_control_group_above_the_process_limits_the_memory(tmp_path, group, limit):
    for name, text in ("proc/self/cgroup", f"3:pids:/\n{group}\n"), (f"sys/fs/cgroup/{limit}", f"{GIB}\n"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "sys/fs/cgroup/memory.max").write_text("max\n")
    assert memory(MPI.COMM_SELF, tmp_path) == GIB


def test_so_do_slurm_and_ulimit(tmp_path, monkeypatch):
    for name, value in {"SLURM_MEM_PER_NODE": 0, "SLURM_MEM_PER_CPU": 256, "SLURM_CPUS_ON_NODE": 4}.items():
        monkeypatch.setenv(name, str(value))
    assert memory(MPI.COMM_SELF, tmp_path) == GIB
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (GIB // 2, GIB))
    assert memory(MPI.COMM_SELF, tmp_path) == GIB // 2


def after_steps(choice, count, iterations, matrices=0, is_loose=True):
    work = Statistics()

    def step():
        work.linear_iterations += iterations
        work.factorisations += matrices

    for _ in range(count):
        choice.watch(step, work, is_loose)
    return choice.preset


def test_a_factor_is_chosen_only_where_it_fits_and_pays():
    def plane():
        return Choice(130_000, 2, True, 1, 16 * GIB)

    assert Choice(20_000, 2, True, 1, 16 * GIB).preset == "direct"
    assert Choice(20_000, 2, True, 1, 1e7).preset == "fieldsplit"
    assert after_steps(plane(), 5000, 1) == after_steps(plane(), 20, 5) == "fieldsplit"
    assert after_steps(plane(), 500, 5) == after_steps(plane(), 1, 18, is_loose=False) == "direct"
    assert after_steps(plane(), 500, 5, matrices=1) == "fieldsplit"
    assert after_steps(Choice(10**6, 3, True, 1, 16 * GIB), 5000, 30, is_loose=False) == "fieldsplit"


def test_a_failed_iteration_is_followed_by_the_factor():
    choice = Choice(130_000, 2, True, 1, 16 * GIB)

    def step():
        if choice.preset == "fieldsplit":
            raise LinearFailure
        return "done"

    assert choice.watch(step, Statistics(), True) == "done"


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(options, "Choice", lambda unknowns, *others: Choice(130_000, *others))


def test_a_run_goes_on_across_the_switch(as_if_large):
    solver, seen = pm.TimeStepper(flows.cavity(6), 0.01), []
    solver.run(0.6, lambda solver: seen.append(solver.preset))
    assert (seen[0], seen[-1]) == ("fieldsplit", "direct") and solver.parameters["pc_type"] == "python"
    direct = pm.TimeStepper(flows.cavity(6), 0.01, solver_parameters="direct").run(0.6)
    assert solver.force(4) == pytest.approx(direct.force(4), rel=1e-7)


def test_options_of_the_user_settle_the_choice(as_if_large):
    assert pm.TimeStepper(flows.cavity(3), solver_parameters={"augmented_penalty": 1e7}).preset == "direct"
    named, edited = pm.TimeStepper(flows.cavity(3), solver_parameters="fieldsplit"), pm.TimeStepper(flows.cavity(3))
    edited.parameters["ksp_rtol"] = 1e-9
    assert [flows.advanced(solver, 2).preset for solver in (named, edited)] == ["fieldsplit"] * 2
    assert edited.ksp.rtol == 1e-9
