"""A solver that was changed behaves as a new one made from the changed problem, or refuses with the reason."""

import copy
import functools
import types

import firedrake as fd
import flows
import numpy as np
import pytest

import pmpg_ufl as pm


def channel(nu=1.0, **options):
    """Between y = 0 and 1, driven by a unit force. Its flux is 1 / 12ν."""
    V, u = flows.velocity(flows.square(3))
    return pm.FlowProblem(u, nu, fd.DirichletBC(V, 0, (3, 4)), (1, 0), **options)


def flux(solver):
    solver.solve()
    return fd.assemble(solver.problem.u[0] * fd.dx)


def couette():
    V, u = flows.velocity(flows.square(3))
    return pm.FlowProblem(u, 1.0, [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V, (1, 0), 4)])


def test_conditions_can_be_replaced_added_and_removed():
    solver = pm.SteadySolver(problem := couette())
    V, floor = problem.space, problem.bcs[0]
    assert flux(solver) == pytest.approx(0.5)
    problem.bcs = listed = [floor, fd.DirichletBC(V, (3, 0), 4)]
    assert flux(solver) == pytest.approx(1.5)
    listed.append(pm.Pressure(12, 1))
    assert flux(solver) == pytest.approx(2.5) and "traction" in problem.terms
    listed[1:] = [pm.Slip(4)]
    problem.body_force = (3, 0)
    assert flux(solver) == pytest.approx(1) and "traction" not in problem.terms
    assert solver.force(3)[0] == pytest.approx(3)


def test_the_list_that_a_problem_was_made_from_is_free_for_another():
    V, u = flows.velocity(flows.square(3))
    first = pm.FlowProblem(u, 1.0, bcs := [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V, (1, 0), 4)])
    bcs.append(fd.DirichletBC(V, (3, 0), 4))
    assert flux(pm.SteadySolver(first)) == pytest.approx(0.5)


def test_what_a_problem_cannot_change_is_refused():
    problem = channel()
    for name, value in (("u", fd.Function(problem.space)), ("t", 0.0)):
        with pytest.raises(pm.InputError, match=f"keeps its {name}"):
            setattr(problem, name, value)
    problem.t.assign(1)
    problem.u += fd.Constant((1, 0))
    solver = pm.TimeStepper(problem, 0.1)
    for name in ("problem", "order", "substep"):
        with pytest.raises(AttributeError):
            setattr(solver, name, None)
    for name, value, message in (
        ("stress", "full", "symmetric"),
        ("convection", "upwind", "skew"),
        ("constraint", pm.TaylorHood, "instance"),
        ("bcs", [pm.Moving((0.1, 0), 3)], "new FlowProblem"),
    ):
        setattr(edited := copy.copy(problem), name, value)
        with pytest.raises(pm.InputError, match=message):
            pm.SteadySolver(edited)


def test_the_default_stress_follows_the_viscosity():
    solver = flows.steady(problem := couette())
    problem.nu = 1 + fd.SpatialCoordinate(problem.mesh)[1]
    assert problem.stress == "symmetric"
    assert flux(solver) == pytest.approx(flux(pm.SteadySolver(pm.FlowProblem(problem.u, problem.nu, problem.bcs))))
    problem.nu = 2
    assert problem.stress == "laplacian" and flux(solver) == pytest.approx(0.5)


def test_a_copy_with_other_rows_has_its_own_parts():
    problem = channel()
    other = problem.with_constraint(pm.TaylorHood())
    other.nu = 2
    assert flux(pm.SteadySolver(other)) == pytest.approx(1 / 24)
    other.add_term("drag", lambda v: 25 * fd.inner(v, v) * other.dx)
    assert flux(pm.SteadySolver(problem)) == pytest.approx(1 / 12) and list(problem.terms) == ["dissipation"]


def test_the_constraint_can_be_replaced():
    solver = flows.steady(problem := flows.cavity(4))
    problem.constraint = pm.TaylorHood()
    solver.solve()
    fresh = flows.steady(flows.cavity(4, constraint=pm.TaylorHood()))
    assert solver.parameters == fresh.parameters and solver.unknowns == fresh.unknowns and solver.released == []
    assert solver.force(4) == pytest.approx(fresh.force(4), abs=1e-10)


@pytest.mark.parametrize("way", ["variable", "dict", "attribute", "array", "partial", "helper", "object", "constant"])
def test_a_term_follows_the_python_numbers_that_it_reads(way):
    problem, push = channel(), 1.0
    table, space, array = {"push": push}, types.SimpleNamespace(push=push), np.array([push])

    def helper():
        return push

    def work(v, source):
        return -source["push"] * v[0] * problem.dx

    class Term:
        def __call__(self, v):
            return -self.size() * v[0] * problem.dx

        def size(self):
            return self.push

    term, constant = Term(), fd.Constant(push)
    term.push = push
    terms = {
        "object": term,
        "constant": lambda v: -constant * v[0] * problem.dx,
        "variable": lambda v: -push * v[0] * problem.dx,
        "dict": lambda v: work(v, table),
        "attribute": lambda v: -space.push * v[0] * problem.dx,
        "array": lambda v: -array[0] * v[0] * problem.dx,
        "partial": functools.partial(work, source=table),
        "helper": lambda v: -helper() * v[0] * problem.dx,
    }
    problem.add_term("push", terms[way])
    assert flux(solver := pm.SteadySolver(problem)) == pytest.approx(2 / 12)
    first, flow = solver.result, problem.formulation()
    term.calls = space.calls = 1
    assert problem.formulation() is flow
    push = table["push"] = space.push = array[0] = term.push = 3.0
    constant = fd.Constant(push)
    assert flux(solver) == pytest.approx(4 / 12)
    assert first.error_indicator().dat.data_ro.max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda c: {"nu": 0.05, "eddy_viscosity": pm.Smagorinsky(c)},
        lambda c: {"nu": pm.PowerLaw(c / 2, 0.8)},
        lambda c: {"nu": pm.Carreau(1.0, 2.0, c, c / 10)},
    ],
    ids=["eddies", "power law", "carreau"],
)
def test_parameters_stay_constants(make):
    solver = flows.steady(channel(**make(constant := fd.Constant(0.4))))
    constant.assign(0.8)
    assert flux(solver) == pytest.approx(flux(pm.SteadySolver(channel(**make(0.8)))), rel=1e-8)


@pytest.mark.slow
def test_parameters_can_be_replaced_and_are_checked_again():
    solver = flows.steady(channel(fluid := pm.Carreau(1.0, 2.0, 0.5), eddy_viscosity=(model := pm.Smagorinsky(1))))
    first, force = solver.result, solver.error_indicator().dat.data_ro
    fluid.n, fluid.nu_0, model.constant = 1, (nu := fd.Constant(3.0)), 0.5
    nu.assign(2)
    fresh = channel(pm.Carreau(2.0, 2.0, 1), eddy_viscosity=pm.Smagorinsky(0.5))
    assert flux(solver) == pytest.approx(flux(pm.SteadySolver(fresh)), rel=1e-8)
    assert first.error_indicator().dat.data_ro == pytest.approx(force, rel=1e-12)
    fluid.nu_inf = 5
    with pytest.raises(pm.InputError, match="nu_inf"):
        solver.solve()


def test_a_corner_angle_stays_a_constant():
    V, u = flows.velocity(flows.square(3))
    angle = fd.Constant(40.0)
    problem = pm.FlowProblem(u, 1.0, [pm.Slip((1, 3), angle), fd.DirichletBC(V, (1, 0), 4)])
    solver = flows.steady(problem)
    assert pm.probe(u, (0, 0)) == pytest.approx([0, 0], abs=1e-14)
    angle.assign(120)
    solver.solve()
    along, down = pm.probe(u, (0, 0))
    assert abs(along) > 1e-4 and along == pytest.approx(-down)


def rerun(stepper, t_end):
    stepper.problem.u.assign(0)
    stepper.problem.t.assign(0)
    before = stepper.statistics.steps
    stepper.run(t_end)
    return stepper.statistics.steps - before, fd.norm(stepper.problem.u)


@pytest.mark.parametrize("order", [1, 2])
def test_automatic_steps_follow_the_viscosity_and_their_own_numbers(order):
    problem, cfl, ceiling = flows.cavity(3, 0.1), fd.Constant(0.2), fd.Constant(0.5)
    stepper = pm.TimeStepper(problem, order=order, cfl=cfl)
    stepper.run(0.01)
    problem.nu.assign(0.01), cfl.assign(0.1)
    assert rerun(stepper, 1) == pytest.approx(rerun(pm.TimeStepper(flows.cavity(3), order=order, cfl=0.1), 1))
    stepper.dt_max = ceiling
    ceiling.assign(1e-3)
    stepper.advance()
    assert stepper.last_step == 1e-3


def test_a_fluids_second_run_forgets_the_first():
    def stepper(speed):
        problem = flows.cavity(3)
        problem.bcs[0].set_value(fd.as_vector([speed, 0]))
        problem.nu = pm.Carreau(0.5, 2, 0.4)
        return pm.TimeStepper(problem)

    used = stepper(speed := fd.Constant(10.0))
    used.run(0.05)
    speed.assign(0.5)
    assert rerun(used, 0.3) == pytest.approx(rerun(stepper(fd.Constant(0.5)), 0.3), rel=1e-8)


def test_rows_that_a_jump_released_are_enforced_again_without_it():
    solver = flows.steady(problem := flows.cavity(4))
    x = fd.SpatialCoordinate(problem.mesh)[0]
    problem.bcs[0].set_value(fd.as_vector([16 * (x * (1 - x)) ** 2, 0]))
    pressure = solver.solve().pressure().dat.data_ro
    fresh = flows.steady(pm.FlowProblem(fd.Function(problem.space), 0.01, problem.bcs))
    assert solver.released == fresh.released and len(fresh.released) == 1
    assert pressure == pytest.approx(fresh.pressure().dat.data_ro, abs=1e-9)


def test_options_and_the_tolerance_can_be_edited():
    solver = pm.TimeStepper(flows.cavity(8), 0.01, 1, "fieldsplit", divergence_tolerance=(limit := fd.Constant(1e3)))
    solver.parameters["ksp_rtol"] = 1e-2
    solver.advance()
    assert solver.ksp.rtol == 1e-2 and solver.max_divergence() > 1e-6
    limit.assign(1e-10)
    solver.advance()
    assert solver.max_divergence() < 1e-10


def test_what_is_set_on_petscs_objects_before_the_first_solve_counts():
    solver, norms = pm.SteadySolver(flows.cavity(3)), []
    solver.snes.setMonitor(lambda snes, step, norm: norms.append(norm))
    solver.solve()
    assert len(norms) > solver.statistics.newton_iterations > 0


def test_a_mesh_that_is_moved_by_hand():
    V, u = flows.velocity(mesh := flows.square(3))
    problem = pm.FlowProblem(u, 1.0, fd.DirichletBC(V, fd.as_vector([fd.SpatialCoordinate(mesh)[1], 0]), (1, 3, 4)))
    mesh.coordinates.dat.data[:, 1] *= 2
    assert flux(steady := pm.SteadySolver(problem)) == pytest.approx(2)
    first, stepper = steady.result, flows.advanced(pm.TimeStepper(problem, 0.1), 1)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(pm.InputError, match="mesh has moved"):
        stepper.advance()
    assert flux(steady) == pytest.approx(16)
    assert (first.force(3)[0], steady.force(3)[0]) == pytest.approx((1, 2))
    problem.t.assign(0)
    assert stepper.advance().force(3)[0] == pytest.approx(2)
    mesh.coordinates.dat.data[5] = 9
    with pytest.raises(pm.InputError, match="tangled"):
        steady.solve()


@pytest.mark.parametrize("data", ["whole", "components", "sub"])
def test_u_as_its_own_data_stays(data):
    V, u = flows.velocity(mesh := flows.square(3))
    u.interpolate(fd.as_vector([fd.sin(np.pi * fd.SpatialCoordinate(mesh)[1]), 0]))
    inlet, value = [(0, y) for y in np.linspace(0, 1, 7)], fd.as_vector([u[0] if data != "sub" else u.sub(0), 0])
    start, bcs = (
        pm.probe(u, inlet),
        [fd.DirichletBC(V, u if data == "whole" else value, 1), fd.DirichletBC(V, 0, (3, 4))],
    )
    pm.TimeStepper(pm.FlowProblem(u, 0.1, bcs), 0.01, 3).run(20)
    assert pm.probe(u, inlet) == pytest.approx(start, abs=1e-13)


def test_names_that_are_swapped_later():
    solver = flows.steady(problem := couette())
    for names, drag in (({3: "a", 4: "b"}, 1), ({3: "b", 4: "a"}, -1)):
        pm.name_boundaries(problem.mesh, names)
        assert solver.force("a")[0] == pytest.approx(drag)


def test_a_probe_follows_its_points_and_the_mesh():
    mesh, x, place = flows.square(2), fd.Constant(0.2), fd.Constant((0.5, 0.5))
    field, points = mesh.coordinates.copy(deepcopy=True), np.array([0.1, 0.1])
    moving, fixed = pm.Probe(mesh, [(x, 2 * x), place]), pm.Probe(mesh, points)
    x.assign(0.4), place.assign((1, 0.6)), points.fill(9)
    mesh.coordinates.dat.data[:] *= 2
    assert moving(field) == pytest.approx(np.array([(0.2, 0.4), (0.5, 0.3)]))
    assert fixed(field) == pytest.approx([0.05, 0.05])
    fixed.points = [(1, 2)]
    assert fixed(field) == pytest.approx(np.array([(0.5, 1)]))


def test_the_skew_convection_brings_its_quadrature():
    problem = flows.cavity(3)
    problem.convection = "skew"
    assert flows.steady(problem).force(4) == pytest.approx(flows.steady(flows.cavity(3, convection="skew")).force(4))


def test_a_schedule_follows_a_constant():
    solver, steps, seen = pm.TimeStepper(flows.cavity(2), 0.01), fd.Constant(2), []
    callback = pm.every(lambda s: seen.append(s.statistics.steps), steps=steps)
    solver.run(0.04, callback)
    steps.assign(3)
    solver.run(0.09, callback)
    assert seen == [2, 4, 6, 9]
