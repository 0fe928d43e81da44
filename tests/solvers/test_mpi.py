import flows
import numpy as np
import pytest

FLOWS = """
    result = []
    for preset in ("direct", "fieldsplit"):
        problem = flows.cavity(8, shake=0.1)
        stepper = pm.TimeStepper(problem, solver_parameters=preset)
        stepper.run(0.2)
        result += [*flows.centreline(problem.u)[::20], *stepper.force(4), stepper.statistics.steps]
        solver = flows.steady(problem, preset)
        result += [*flows.centreline(problem.u)[::20], *solver.force(4), *pm.probe(solver.pressure(), [(0.3, 0.3)])]
        result += [x for release in solver.released for x in release.centre]
    result += [*pm.wall_traction(solver, [1, 3]).shear, *pm.probe(pm.stream_function(problem.u), [(0.6, 0.7)])]
    pm.save_figure(pm.plot_streamlines(problem.u), "flow.png")
    pm.save_figure(pm.plot_mesh(problem.mesh), "mesh.png")

    problem, exact, _ = flows.kovasznay(flows.kovasznay_grid(6))
    table = pm.compare(problem, exact)
    result += [table["L2 error", method] for method in table.velocities]

    mesh = flows.annulus(2, 3)
    V, u = flows.velocity(mesh, 3)
    x, y = fd.SpatialCoordinate(mesh)
    solver = flows.steady(pm.FlowProblem(u, 0.1, [fd.DirichletBC(V, (-y * x * x, x**3), 1), pm.Slip("outer")]))
    result += [solver.torque("inner"), *solver.force("outer"), fd.norm(u)]

    history = pm.History("h.csv", "post", {"wake": (1.3, 0.5)})
    flows.gusty().run(0.06, [history, pm.VTKSeries("v.pvd")])
    result += [*history["post"].ravel(), *history["wake"].ravel()]
"""


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_agree(tmp_path, ranks):
    serial, parallel = (flows.in_new_process(FLOWS, size, tmp_path) for size in (1, ranks))
    assert parallel == pytest.approx(serial, abs=1e-8)
    assert len(np.loadtxt(tmp_path / "h.csv", delimiter=",", skiprows=1)) == 3


def test_drag_on_two_ranks():
    code = f"""
        mesh = pm.read_mesh({str(flows.sample("meshes/lethe_cylinder_structured.msh"))!r})
        V, u = flows.velocity(mesh)
        bcs = [fd.DirichletBC(V, (1, 0), (1, 2)), fd.DirichletBC(V, 0, pm.boundary(mesh, 0))]
        problem = lambda: pm.FlowProblem(u.assign(0), 0.05, bcs)
        result = [2 * flows.steady(problem(), name).force(0)[0] for name in ("direct", "fieldsplit")]
    """
    direct, fieldsplit = flows.in_new_process(code, 2)
    assert direct == pytest.approx(2.22134, rel=5e-4) and fieldsplit == pytest.approx(direct, abs=1e-8)


def test_every_rank_fails_alike(tmp_path):
    code = """
        import os, signal
        V, u = flows.velocity(flows.square(4))
        x, y = fd.SpatialCoordinate(V.mesh())
        interrupt = lambda s: s.comm.rank == 1 and os.kill(os.getpid(), signal.SIGINT)
        result = []
        for call in (
            lambda: pm.read_mesh("none.msh"),
            lambda: pm.probe(u, [(1.1, 0)]),
            lambda: pm.FlowProblem(u, x + y - 0.2),
            lambda: pm.FlowProblem(u, 1, fd.DirichletBC(V, (1 / (x + y), 0), 1)),
            lambda: pm.FlowProblem(u, 1, fd.DirichletBC(V, (x, 0), "on_boundary")),
            lambda: pm.TimeStepper(flows.cavity(4)).restore("none.h5"),
            lambda: pm.TimeStepper(flows.cavity(4)).run(0.1, pm.History(".")),
            lambda: pm.TimeStepper(flows.cavity(8, 1e4), 0.5).run(500),
            lambda: pm.TimeStepper(flows.cavity(4), 0.01).run(1, interrupt),
        ):
            try:
                call()
            except BaseException as error:
                result.append([type(error).__name__, str(error)])
    """
    kinds = [kind for kind, _ in flows.in_new_process(code, 2, tmp_path)]
    assert kinds == ["InputError"] * 7 + ["SolverError", "KeyboardInterrupt"]


@pytest.mark.slow
def test_more_ranks_than_cells(tmp_path):
    code = """
        mesh = pm.read_mesh(flows.ROOT / "tests/data/two_cells.msh")
        V, u = flows.velocity(mesh)
        problem = pm.FlowProblem(u, 1.0, [pm.Pressure(3, "entrée"), fd.DirichletBC(V, 0, 2)])
        result = flows.steady(problem).force("side wall")
        pm.TimeStepper(problem, 0.1).run(0.2)
    """
    assert flows.in_new_process(code, 3, tmp_path) == pytest.approx([3, 0], abs=1e-9)


@pytest.mark.slow
def test_adaptation_on_two_ranks():
    code = """
        build = lambda mesh: pm.FlowProblem(flows.velocity(mesh)[1], 0.02, [
            pm.Pressure(1, "in"), fd.DirichletBC(flows.velocity(mesh)[0], 0, pm.boundary(mesh, ["wall", "post"]))])
        adapted = pm.adapt(build, flows.gusty().problem.mesh, max_cells=250, force="post")
        result = [adapted.history.column(name)[age] for age in (0, -1) for name in ("force", "estimate")]
    """
    serial, parallel = (flows.in_new_process(code, ranks) for ranks in (1, 2))
    assert parallel[:2] == pytest.approx(serial[:2], rel=1e-5)
    assert parallel[2] == pytest.approx(serial[2], rel=1e-3) and parallel[3] < parallel[1]


def test_properties_can_be_read_on_one_rank_and_edits_made_on_one():
    code = """
        solver = flows.advanced(pm.TimeStepper(problem := flows.cavity(4), 0.01), 1)
        if solver.comm.rank == 0:
            names = "time dt last_step order released unknowns parameters statistics has_solution result ksp kkt"
            [getattr(solver, name) for name in names.split()], problem.stress, problem.viscosity, solver.result.time
        force, values = solver.force(4), problem.u.dat.data
        solver.advance()
        if solver.comm.rank == 1:
            values[:] = 0
        fresh = pm.FlowProblem(fd.Function(problem.space), 0.01, problem.bcs, t=0.02)
        fresh.u.dat.data[:] = values
        result = [solver.is_current(), *solver.advance().force(4) - pm.TimeStepper(fresh, 0.01).advance().force(4)]
    """
    assert flows.in_new_process(code, 2) == pytest.approx([False, 0, 0], abs=1e-10)


def test_a_coefficient_that_one_rank_writes_into_reaches_the_others():
    code = """
        V, u = flows.velocity(flows.square(4))
        force, walls, result = fd.Function(V), fd.DirichletBC(V, 0, (3, 4)), []
        kept, solver = force.dat.data, pm.SteadySolver(pm.FlowProblem(u, 1, walls, force))
        for rank, access in ((0, lambda: kept), (1, lambda: force.dat.data), (1, lambda: kept)):
            solver.solve()
            if solver.comm.rank == rank:
                access()[:, 0] += 1
            drag = solver.solve().force(3)[0]
            fresh = pm.FlowProblem(fd.Function(V), 1, walls, fd.Function(V))
            fresh.body_force.dat.data[:] = kept
            result.append(drag - flows.steady(fresh).force(3)[0])
    """
    assert flows.in_new_process(code, 2) == pytest.approx([0, 0, 0], abs=1e-10)


@pytest.mark.slow
def test_one_component_of_a_field_as_a_coefficient():
    code = """
        V, u = flows.velocity(flows.square(4))
        solver = pm.SteadySolver(pm.FlowProblem(u, 1, fd.DirichletBC(V, 0, (3, 4)), ((w := fd.Function(V)).sub(1), 0)))
        results = [w.assign(fd.Constant((0, push))) is w and solver.solve() for push in (1, 2)]
        result = [[part.force(3)[0], round(fd.norm(part.error_indicator()), 9)] for part in results]
    """
    assert np.ravel(flows.in_new_process(code, 2)) == pytest.approx([0.5, 0, 1, 0], abs=1e-9)


def test_the_members_of_an_ensemble_write_their_own_files(tmp_path):
    code = """
        import matplotlib.pyplot as plt
        ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
        member = ensemble.ensemble_comm.rank
        V, u = flows.velocity(fd.UnitSquareMesh(2, 2, quadrilateral=True, comm=ensemble.comm))
        solver = pm.TimeStepper(pm.FlowProblem(u, 1, fd.DirichletBC(V, 0, (3, 4)), (1, 0)), 0.1)
        records = [pm.History(f"{member}.csv", 3), pm.VTKSeries(f"{member}.pvd")]
        solver.run(0.1 * (1 + member), records, checkpoint=f"{member}.h5")
        if member:
            pm.save_figure(pm.plot_field(u), "alone.png")
        pm.save_figure(plt.figure(), f"{member}.png")
        result = None
    """
    flows.in_new_process(code, 2, tmp_path)
    expected = {"alone.png", *(f"{member}.{kind}" for member in (0, 1) for kind in ("csv", "pvd", "h5", "png"))}
    assert {path.name for path in tmp_path.glob("*.*")} == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "steps"),
    [("direct", 150), *((way, 2000) for way in ("direct", "fieldsplit", "moving"))],
)
def test_memory_is_flat_with_a_new_matrix_at_every_step(way, steps):
    code = f"""
        import resource
        (V, u), t = flows.velocity(mesh := flows.square(16)), fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(mesh)
        bcs = [fd.DirichletBC(V, (1, 0), 4), fd.DirichletBC(V, 0, (1, 3))]
        bcs += [pm.Moving(fd.as_vector([0.1 * fd.sin(t) * x * y, 0]))] * {way == "moving"}
        problem = pm.FlowProblem(u, 1 + t, bcs, t=t)
        solver, peaks = pm.TimeStepper(problem, 0.001, 2, {way if way != "moving" else None!r}), []
        for count in (100, {steps}):
            for _ in range(count):
                solver.advance().force(4)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        result = [max(mesh.comm.allgather(peaks[1] - peaks[0])), solver.statistics.factorisations]
    """
    megabytes, factorisations = flows.in_new_process(code, 2)
    print(way, megabytes)
    assert factorisations > 100 + steps and megabytes < 3
