"""A long run with default options goes beyond the CFL limit for as long as that is accurate, and pays."""

import firedrake as fd
import flows
import numpy as np
import pytest
from stepping.test_implicit import carried_vortex

import pmpg_ufl as pm
from pmpg_ufl.solvers import long_steps


@pytest.fixture(autouse=True)
def small_runs_count(monkeypatch):
    monkeypatch.setattr(long_steps, "WORTH_COMPILING", {2: 0, 3: 0})


def pinched(**options):
    problem, exact = carried_vortex(pinch=0.98, nu=1e-3, degree=options.pop("degree", 2))
    return pm.TimeStepper(problem, **options), exact


def kinds_of(solver, t_end, *callbacks):
    kinds = []
    solver.run(t_end, [*callbacks, lambda s: kinds.append("implicit" * s.implicit + "substep" * s.substep)])
    return kinds


def test_tiny_cells_bring_implicit_steps_of_the_same_accuracy():
    (plain, plain_exact), (solver, exact) = pinched(implicit=False), pinched()
    assert set(kinds_of(plain, 0.4)) == {""} and kinds_of(solver, 0.4)[-1] == "implicit"
    assert solver.statistics.steps < plain.statistics.steps / 6 and solver.max_divergence() < 1e-8
    assert flows.error(solver.problem.u, exact) < 1.2 * flows.error(plain.problem.u, plain_exact)
    assert solver.force(3) == pytest.approx(plain.force(3), abs=1e-3)
    solver.advance()
    assert not solver.implicit and solver.cfl_number() < 0.5


def test_a_flow_that_changes_fast_keeps_plain_steps():
    assert set(kinds_of(pm.TimeStepper(carried_vortex(n=16)[0]), 4)) == {""}


@pytest.mark.parametrize("options", [{"cfl": 0.15}, {"dt": 1e-4}, {"substep": False}, {"order": 3}, {"order": 1}])
def test_options_hold_the_plain_step(options):
    def stop(solver):
        if solver.statistics.steps == 100:
            raise InterruptedError

    solver = pinched(**options)[0]
    with pytest.raises(InterruptedError):
        solver.run(1, stop)
    assert not solver.implicit and not solver.substep and solver.cfl_number() < 0.5


def test_a_ksp_that_the_user_holds_stays_in_use():
    solver, calls = pinched()[0], []
    ksp = solver.ksp
    solver.run(0.3, lambda s: calls.append(s.implicit))
    assert not any(calls) and solver.ksp == ksp


def test_an_edit_of_the_parameters_outlasts_the_implicit_steps():
    solver = pinched()[0]
    assert kinds_of(solver, 0.3)[-1] == "implicit"
    solver.parameters["augmented_penalty"] = 1e7
    assert set(kinds_of(solver, 0.305)) == {""} and solver.parameters["augmented_penalty"] == 1e7
    assert solver.kkt.getNestSubMatrix(0, 0).isSymmetric(1e-12)


def test_data_that_a_callback_sets_hold_the_plain_step():
    V, u = flows.velocity(carried_vortex(pinch=0.98)[0].mesh)
    lid = fd.Constant((1.0, 0.0))
    solver = pm.TimeStepper(pm.FlowProblem(u, 1e-3, [fd.DirichletBC(V, lid, 4), fd.DirichletBC(V, 0, (1, 2, 3))]))
    assert kinds_of(solver, 3)[-1] == "implicit"
    assert set(kinds_of(solver, 3.5, lambda s: lid.assign((s.time / 3, 0)))[1:]) == {""}


def test_a_restart_goes_on_as_the_run_would(tmp_path):
    (first, _), (second, _), (plain, _) = pinched(), pinched(), pinched(implicit=False)
    first.run(0.3, checkpoint=tmp_path / "a.h5")
    for solver in second, plain:
        solver.restore(tmp_path / "a.h5")
    assert kinds_of(first, 0.4) == kinds_of(second, 0.4) and second.implicit
    assert second.force(3) == pytest.approx(first.force(3), rel=1e-7)
    assert plain.run(0.4).force(3) == pytest.approx(first.force(3), abs=1e-3)


def test_the_tape_gets_plain_steps(request):
    solver = pinched()[0]
    assert kinds_of(solver, 0.3)[-1] == "implicit"
    request.getfixturevalue("tape")
    assert set(kinds_of(solver, 0.301)) == {""}


def final_force():
    long_steps.WORTH_COMPILING = {2: 0}
    solver = pinched()[0]
    return [*solver.run(0.4).force(3), solver.implicit]


@pytest.mark.slow
def test_ranks_choose_alike():
    code = "from stepping.test_chosen_steps import final_force\nresult = final_force()"
    assert flows.in_new_process(code, 2) == pytest.approx([*final_force()[:2], True], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"order": 3}, {"solver_parameters": "fieldsplit", "order": 3}])
def test_a_high_degree_takes_substeps_where_it_cannot_take_implicit_steps(options):
    plain, solver = (pm.TimeStepper(flows.dfg(0.05, 5, 0.5), **options, substep=given) for given in (False, None))
    plain.run(1)
    assert "substep" in kinds_of(solver, 1) and solver.statistics.steps < 0.8 * plain.statistics.steps
    assert solver.force("cylinder")[0] == pytest.approx(plain.force("cylinder")[0], rel=5e-3)


@pytest.mark.slow
def test_a_wake_starts_to_shed_as_with_plain_steps():
    """Long steps would damp the instability while it is too small to be seen."""
    lifts = []
    for given in False, None:
        solver, history = pm.TimeStepper(flows.dfg(0.015, 2, 0.6), implicit=given), pm.History(forces="cylinder")
        assert ("implicit" in kinds_of(solver, 6, history)) == (given is None)
        lifts.append([np.ptp(history["cylinder"][abs(history["t"] - t) < 0.5, 1]) for t in (2.5, 5.5)])
    assert lifts[1] == pytest.approx(lifts[0], rel=0.02) and lifts[1][1] > 3 * lifts[1][0]


def swirl_error(n, **options):
    V, u = flows.velocity(fd.PeriodicSquareMesh(n, n, 2 * np.pi, quadrilateral=True))
    t, stream = fd.Constant(0.0), fd.Constant((0.9, 0.5))
    x, y = fd.SpatialCoordinate(V.mesh()) - t * stream
    exact = stream + fd.exp(-0.02 * t) * fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
    pm.TimeStepper(pm.FlowProblem(u.interpolate(exact), 0.01, t=t), **options).run(1)
    return flows.error(u, exact)


def test_automatic_substeps_converge_with_the_mesh():
    errors = [swirl_error(n, substep=True) for n in (20, 40)]
    assert flows.slope([2, 1], errors) > 2.6 and errors[1] < 8 * swirl_error(40)


def test_substeps_keep_their_size_in_a_settling_flow():
    solver = pm.TimeStepper(flows.cavity(32, 1000), substep=True)
    solver.run(4)
    assert solver.statistics.factorisations < 12
