import csv
import io
import sys
from xml.etree import ElementTree

import firedrake as fd
import flows
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import pmpg_ufl as pm


def frames(path):
    return [
        (float(item.get("timestep")), path.parent / item.get("file"))
        for item in ElementTree.parse(path).iter("DataSet")
    ]


def read_frame(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    return vtk_to_numpy(grid.GetPoints().GetData()), lambda name: vtk_to_numpy(grid.GetPointData().GetArray(name))


def test_a_history_in_memory_and_on_disk(tmp_path):
    solver = flows.gusty()
    names = {"=1+1": lambda s: 2.0, 'a,"b"': lambda s: s.dt}
    history = pm.History(tmp_path / "h.csv", ["post", 1], {"wake": (1.2, 0.5)}, names, steps=2)
    solver.run(0.04, history)
    solver.run(0.08, history)
    assert history.t == pytest.approx([0.04, 0.08]) and history[1].shape == (2, 2)
    assert (history["post"][-1] == solver.force("post")).all()
    assert history["wake"][-1] == pytest.approx(pm.probe(solver.problem.u, (1.2, 0.5)))
    header, *rows = csv.reader(io.StringIO((tmp_path / "h.csv").read_text()))
    assert header == ["t", "post_x", "post_y", "1_x", "1_y", "wake_x", "wake_y", "'=1+1", 'a,"b"']
    assert [float(row[1]) for row in rows] == history["post_x"].tolist()


def test_vtk_holds_the_fields(tmp_path):
    path, solver = tmp_path / "été & co.pvd", flows.steady(flows.poiseuille(2)[0])
    pm.VTKSeries(path, ["velocity", "pressure", "vorticity"])(solver)
    points, field = read_frame(frames(path)[0][1])
    x, y = points[:, :2].T
    assert field("velocity")[:, 0] == pytest.approx(6 * y * (1 - y), abs=1e-9)
    assert field("pressure") == pytest.approx(1.2 * (5 - x), abs=1e-9)
    assert field("vorticity") == pytest.approx(12 * y - 6, abs=1e-8)


def recorders(folder):
    return [pm.History(folder / "h.csv", "post"), pm.VTKSeries(folder / "v.pvd", interval=0.04)]


def test_a_resumed_run_loses_and_doubles_nothing(tmp_path):
    flows.gusty().run(0.2, recorders(tmp_path / "whole"))
    folder, solver = tmp_path / "cut", flows.gusty()
    # The checkpoint comes before the records of its step, and the run goes on past it.
    solver.run(0.06, first := recorders(folder))
    solver.advance()
    solver.save(tmp_path / "state.h5")
    for lost_its_row in (True, False):
        if not lost_its_row:
            with (folder / "h.csv").open("a") as stream:
                stream.write("0.22,1.3e")
        resumed = flows.gusty(pm.read_mesh(tmp_path / "state.h5"))
        resumed.restore(tmp_path / "state.h5")
        resumed.run(0.2, first if not lost_its_row else recorders(folder))
        tables = [np.loadtxt(place / "h.csv", delimiter=",", skiprows=1) for place in (tmp_path / "whole", folder)]
        assert tables[1] == pytest.approx(tables[0], abs=1e-10) and len(tables[0]) == 10
        whole, cut = frames(tmp_path / "whole/v.pvd"), frames(folder / "v.pvd")
        assert [t for t, _ in cut] == pytest.approx([0.04, 0.08, 0.12, 0.16, 0.2])
        for (_, a), (_, b) in zip(whole, cut, strict=True):
            assert np.sort(read_frame(a)[1]("pressure")) == pytest.approx(
                np.sort(read_frame(b)[1]("pressure")), abs=1e-9
            )


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder, solver = tmp_path_factory.mktemp("stopped"), flows.gusty()
    solver.run(0.06, history := pm.History(folder / "h.csv", "post"), checkpoint=folder / "state.h5")
    solver.restore(folder / "state.h5")
    return solver, history.path.read_text(), history["post"]


@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n", "\r", "\n\n"]), st.booleans())
def test_a_history_that_was_saved_again_continues(stopped, tmp_path_factory, encoding, ending, trimmed):
    solver, text, forces = stopped
    path = tmp_path_factory.mktemp("saved") / "h.csv"
    path.write_bytes((text.strip() if trimmed else text).replace("\n", ending).encode(encoding))
    (history := pm.History(path, "post"))(solver)
    assert (history["post"] == forces).all() and path.read_text() == text


def test_a_history_from_a_spreadsheet_continues(stopped, tmp_path):
    solver, text, forces = stopped
    rows = [";".join(line.split(",")[::-1]).replace(".", ",") + ";" for line in text.splitlines()]
    (tmp_path / "h.csv").write_text("\n".join(rows))
    (history := pm.History(tmp_path / "h.csv", "post"))(solver)
    assert (history["post"] == forces).all()


def test_another_runs_file_is_not_continued(stopped, tmp_path):
    solver, text, _ = stopped
    for content in (text.replace("post", "wing"), text.replace("0.04,", "0.04;")):
        (tmp_path / "h.csv").write_text(content)
        with pytest.raises(pm.InputError, match="Cannot continue"):
            pm.History(tmp_path / "h.csv", "post")(solver)
        assert (tmp_path / "h.csv").read_text() == content


def test_callbacks_on_a_schedule():
    solver, by_steps, by_time = pm.TimeStepper(flows.cavity(2), 0.01), [], []
    callbacks = (
        pm.every(lambda s: by_steps.append(s.time), steps=4),
        pm.every(lambda s: by_time.append(s.time), interval=0.03),
    )
    solver.run(0.1, callbacks)
    assert by_steps == pytest.approx([0.04, 0.08]) and by_time == pytest.approx([0.03, 0.06, 0.09])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_on_terminals_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    pm.TimeStepper(flows.cavity(2), 0.01).run(0.03)
    assert "100%" in stream.getvalue() if terminal else stream.getvalue() == ""


def test_plots_show_the_right_values(tmp_path):
    problem, exact = flows.poiseuille(2)
    u = problem.u.interpolate(exact)
    heights, speeds = pm.plot_profile(u, (1, 0), (1, 1), component=0).lines[0].get_data()
    assert speeds == pytest.approx(6 * heights * (1 - heights))
    assert pm.plot_field(u).collections[0].get_array().max() == pytest.approx(1.5)
    ax = pm.plot_streamlines(u, lines=3)
    assert ax.collections[1].levels == pytest.approx([0.25, 0.5, 0.75], abs=1e-3)
    pm.save_figure(ax, tmp_path / "new/flow.png")
    assert (tmp_path / "new/flow.png").stat().st_size > 1000
    with pytest.raises(pm.InputError, match="ParaView"):
        pm.plot_field(flows.velocity(fd.UnitCubeMesh(1, 1, 1, hexahedral=True))[1])


def test_records_go_on_through_other_solvers_and_recorders(tmp_path):
    def times():
        return np.loadtxt(tmp_path / "h.csv", delimiter=",", skiprows=1)[:, 0], [
            t for t, _ in frames(tmp_path / "v.pvd")
        ]

    flows.gusty().run(0.04, recorders(tmp_path), checkpoint=tmp_path / "state.h5")
    (first := flows.gusty()).restore(tmp_path / "state.h5")
    first.run(0.08, records := recorders(tmp_path))
    pm.TimeStepper(first.problem, 0.02, 3).run(0.12, records)
    first.run(0.16, records)
    first.run(0.2, recorders(tmp_path))
    assert times()[0] == pytest.approx(0.02 * np.arange(1, 11))
    assert times()[1] == pytest.approx(0.04 * np.arange(1, 6))
    first.restore(tmp_path / "state.h5")
    first.run(0.06, records)
    assert times()[0] == pytest.approx([0.02, 0.04, 0.06])


def test_a_new_run_does_not_record_the_last_ones_force():
    solver, history = pm.TimeStepper(problem := flows.cavity(2), 0.1), pm.History(forces=4)
    solver.run(0.2)
    problem.u.assign(0), problem.t.assign(0)
    solver.run(0.2, history)
    assert history.t == pytest.approx([0.1, 0.2])


def test_records_follow_a_run_onto_other_meshes(tmp_path):
    history, series = pm.History(probes={"centre": (0.5, 0.5)}), pm.VTKSeries(tmp_path / "v.pvd")
    for n in (2, 3):
        V, u = flows.velocity(flows.square(n))
        solver = flows.steady(pm.FlowProblem(u, 1, fd.DirichletBC(V, 0, (3, 4)), (n, 0), t=n))
        history(solver), series(solver)
        points, field = read_frame(frames(series.path)[-1][1])
        assert field("velocity")[:, 0] == pytest.approx(n * points[:, 1] * (1 - points[:, 1]) / 2, abs=1e-9)
        assert len(points) == 9 * n * n
    assert history["centre_x"] == pytest.approx([2 / 8, 3 / 8])
