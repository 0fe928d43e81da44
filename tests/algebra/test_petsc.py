import firedrake as fd
import flows
import numpy as np
import pytest
from firedrake.petsc import PETSc

import pmpg_ufl as pm

SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit": {"type": "schur", "schur_precondition": "selfp"},
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
    "fieldsplit_1": {"ksp_type": "gmres", "ksp_rtol": 1e-3, "pc_type": "jacobi", "ksp_gmres_restart": 100},
}
LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.mark.parametrize("parameters", ["fieldsplit", LU, SCHUR, {"preset": "fieldsplit", "ksp_rtol": 1e-10}])
def test_every_solver_gives_the_same_flow(parameters):
    results = []
    for chosen in ("direct", parameters):
        problem = flows.cavity(6)
        stepper = pm.TimeStepper(problem, 0.02, solver_parameters=chosen)
        stepper.run(0.1)
        early = [*problem.u.dat.data_ro.ravel(), *stepper.pressure().dat.data_ro, *stepper.force(4)]
        solver = flows.steady(problem, chosen)
        results.append([*early, *problem.u.dat.data_ro.ravel(), *solver.pressure().dat.data_ro])
    assert results[0] == pytest.approx(results[1], abs=1e-8)


def test_the_kkt_matrix_is_a_symmetric_nest():
    problem, exact = flows.poiseuille(2)
    nest = pm.TimeStepper(problem, 0.1, order=1).kkt
    assert nest.getType() == "nest" and nest.getNestSize() == (2, 2)
    A, Ct, C = (nest.getNestSubMatrix(*block)[:, :] for block in ((0, 0), (0, 1), (1, 0)))
    assert C.shape == (4 * problem.mesh.num_cells(), problem.space.dim()) and (Ct.T == C).all()
    assert np.abs(A - A.T).max() < 1e-14 and np.linalg.eigvalsh(A).min() > 0
    assert pm.SteadySolver(problem).kkt.getType() == "nest"


def test_fieldsplit_is_a_schur_method_with_few_iterations():
    counts = []
    for n in (16, 48):
        solver = pm.TimeStepper(flows.cavity(n), order=1, solver_parameters="fieldsplit", divergence_tolerance=1e-3)
        solver.advance()
        assert solver.ksp.pc.getType() == "fieldsplit"
        counts.append(solver.statistics.linear_iterations)
    assert max(counts) <= 40


def test_the_prefix_takes_options_from_the_database(capfd):
    options = PETSc.Options("lid_")
    options["ksp_type"], options["ksp_converged_reason"] = "gmres", None
    try:
        solver = pm.TimeStepper(flows.cavity(4), 0.01, options_prefix="lid")
        solver.advance()
    finally:
        del options["ksp_type"], options["ksp_converged_reason"]
    assert solver.ksp.getType() == "gmres"
    assert "Linear lid_ solve converged" in capfd.readouterr().out


def test_newton_takes_snes_options(capfd):
    solver = flows.steady(flows.cavity(4), {"snes_monitor": None, "snes_linesearch_type": "bt"})
    assert "SNES Function norm" in capfd.readouterr().out
    assert solver.snes.getLineSearch().getType() == "bt"


@pytest.mark.parametrize(
    "parameters", [{"preset": "fieldsplit", "ksp_max_it": 2}, {"ksp_type": "preonly", "pc_type": "none"}]
)
def test_options_that_do_not_solve_the_system_fail_loudly(parameters):
    problem = flows.cavity(4)
    with pytest.raises(pm.SolverError):
        pm.TimeStepper(problem, 0.01, order=1, solver_parameters=parameters).advance()
    with pytest.raises(pm.SolverError):
        flows.steady(problem, parameters)
    assert fd.norm(problem.u) == 0


def test_parameters_show_what_the_database_overrides():
    options, given = PETSc.Options("shown_"), {"ksp_type": "gmres", "ksp_rtol": 1e-9, "preset": "fieldsplit"}
    for key, value in given.items():
        options[key] = value
    try:
        solver = flows.steady(flows.cavity(4), {"ksp_rtol": 1e-3}, "shown")
    finally:
        for key in given:
            del options[key]
    shown = solver.parameters["ksp_type"], float(solver.parameters["ksp_rtol"]), solver.parameters["pc_type"]
    assert shown == (solver.ksp.getType(), solver.ksp.rtol, solver.ksp.pc.getType()) == ("gmres", 1e-9, "fieldsplit")
