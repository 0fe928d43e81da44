import firedrake as fd
import flows
import numpy as np

import pmpg_ufl as pm


def test_a_problem_says_what_it_is():
    problem = flows.cavity(2)
    assert repr(problem) == (
        "<FlowProblem: degree 2 on quadrilaterals, 50 velocity unknowns, nu = 0.01, 2 condition(s), GaussPoints()>"
    )
    problem.nu, problem.body_force = pm.PowerLaw(1, 0.5), (0, 1)
    problem.scalars = pm.Scalar(fd.Function(fd.FunctionSpace(problem.mesh, "CG", 1), name="heat"), 1.0)
    assert "nu = PowerLaw(K=1, n=0.5" in repr(problem) and "a body force, the scalar 'heat'" in repr(problem)
    problem.nu, problem.bcs = 1 + fd.SpatialCoordinate(problem.mesh)[0], None
    assert "nu = a field, 0 condition(s)" in repr(problem)


def test_solvers_and_results_say_how_far_they_are():
    solver, stepper = pm.SteadySolver(flows.cavity(2, 1)), pm.TimeStepper(flows.cavity(2), fd.Constant(0.01))
    assert repr(solver) == "<SteadySolver: not solved yet; 66 unknowns, preset 'direct'>"
    assert repr(solver.solve()) == "<Result of a steady solve: degree 2 on quadrilaterals, 50 velocity unknowns>"
    assert repr(solver).startswith("<SteadySolver: solved")
    assert repr(stepper.run(0.02)).startswith("<Result at t = 0.02: degree 2")
    assert repr(stepper) == (
        "<TimeStepper at t = 0.02: 2 step(s) taken, order 2, semi-implicit, dt = 0.01; 66 unknowns, preset 'direct'>"
    )
    assert "implicit, automatic steps" in repr(pm.TimeStepper(flows.cavity(2), implicit=True))


def test_other_objects_fit_on_one_line():
    stepper, history, mean = pm.TimeStepper(flows.cavity(2), 0.01), pm.History(forces=4), pm.Average(walls=3)
    objects = [history, mean, pm.Probe(stepper.problem.mesh, (0.5, 0.5)), pm.Smagorinsky(), pm.RigidBody(1, 1.0)]
    objects += [pm.Series([0, 1], [1, 2]), pm.Series(np.sin, period=6.0), pm.VTKSeries("/flow.pvd")]
    texts = list(map(repr, objects))
    stepper.run(0.06, [history, mean])
    objects += [mean.wall_shear, pm.wall_traction(stepper, 3), pm.force_coefficients(history, 4, 1, 1)]
    for text in texts + list(map(repr, objects)):
        assert len(text) < 120 and "\n" not in text and " at 0x" not in text
    assert repr(history) == "<History: 6 row(s) of t, 4_x, 4_y>"


def test_one_rank_may_print_them_alone():
    code = """
        solver, stepper = flows.steady(flows.cavity(4)), pm.TimeStepper(flows.cavity(4))
        texts = [repr(item) for item in (solver, solver.result, solver.problem, stepper)] if solver.comm.rank else None
        result = solver.comm.bcast(texts, 1)
    """
    assert all("162 velocity" in text or "226 unknowns" in text for text in flows.in_new_process(code, ranks=2))
