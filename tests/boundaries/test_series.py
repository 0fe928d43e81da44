from importlib import import_module

import firedrake as fd
import flows
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmpg_ufl as pm

adjoint = import_module("firedrake.adjoint")
TIMES = np.linspace(0, 1, 2001)


def pushed(series, dt, order=3):
    """A uniform flow, whose acceleration is the series."""
    u, t = flows.velocity(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True))[1], fd.Constant(0.0)
    return pm.TimeStepper(pm.FlowProblem(u, 1, body_force=(series(t), 0), t=t), dt, order), u, t


@pytest.mark.parametrize(
    "series", [pm.Series(TIMES, np.cos(3 * TIMES)), pm.Series(lambda t: np.cos(3 * t))], ids=["table", "function"]
)
def test_third_order_survives(series):
    errors = []
    for steps in (20, 40, 80):
        solver, u, _ = pushed(series, 1 / steps)
        solver.run(1)
        errors.append(abs(u.dat.data_ro[:, 0] - np.sin(3) / 3).max())
    assert flows.slope([4, 2, 1], errors) > 2.85


def test_it_is_right_in_the_users_own_forms_and_as_a_vector():
    series, t = pm.Series(TIMES, np.column_stack([TIMES**2, TIMES**3])), fd.Constant(0.0)
    value, dx = series(t / 2), fd.dx(flows.square(2))
    for now in (0.5, 2):
        t.assign(now)
        assert fd.assemble(value[1] * dx) == pytest.approx(now**3 / 8) and series(now / 2)[0] == pytest.approx(
            now**2 / 4
        )


@pytest.mark.parametrize("closed", [False, True])
def test_a_periodic_table_repeats_smoothly(closed):
    times = np.linspace(3, 5, 40, endpoint=closed)
    series = pm.Series(times, np.sin(np.pi * times), period=2)
    assert [series(t) for t in (-0.3, 4.99, 17.2)] == pytest.approx(
        np.sin(np.pi * np.array([-0.3, 4.99, 17.2])), abs=1e-5
    )


def test_a_long_table_compiles_nothing_new(monkeypatch):
    pushed(pm.Series([0, 1], [1, 1]), 0.1)[0].run(0.2)
    monkeypatch.setattr(fd.tsfc_interface, "tsfc_compile_form", lambda *a, **k: pytest.fail("a form was compiled"))
    solver, u, _ = pushed(pm.Series(times := np.linspace(0, 1, 100_000), 2 * times), 0.1)
    solver.run(1)
    assert u.dat.data_ro[:, 0] == pytest.approx(1)


def test_a_run_stops_at_the_end_of_the_table_with_its_result():
    solver, u, t = pushed(pm.Series([0, 1], [1, 1]), 0.25)
    with pytest.raises(pm.InputError, match="from t = 0 to 1, and is needed at t = 1.25"):
        solver.run(2)
    t.assign(5)
    assert u.dat.data_ro[:, 0] == pytest.approx(1) and fd.norm(solver.error_indicator()) < 1e-12


def test_the_tape_replays_a_series(tape):
    V, u = flows.velocity(mesh := flows.square(2))
    gain, t, series = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0), fd.Constant(0.0), pm.Series([0, 1], [0, 2])
    value, total = series(t), 0
    solver = pm.TimeStepper(pm.FlowProblem(u, 1, fd.DirichletBC(V.sub(1), 0, (3, 4)), (gain * value, 0), t), 0.5)
    for _ in range(2):
        solver.advance()
        total += fd.assemble(value * u[0] * fd.dx)
    functional = adjoint.ReducedFunctional(total, adjoint.Control(gain))
    assert [
        functional.derivative().dat.data_ro[0],
        functional(fd.Function(gain.function_space(), val=2.0)),
    ] == pytest.approx([2.25, 4.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "row 3, t = 1 comes after t = 2"),
        (([0, 1, 1], [1, 2, 3]), "t = 1 is repeated"),
        (([0, 1, 2], [1, np.nan, 3]), "gap.*row 2"),
        (([0, 1, 2], [1, 2]), "shapes"),
        (([0, 1, 2], [1, 2, 3], 1.5), "more than its period"),
        (([0, 1, 2], [1, 2, 3], 2), "starts at 1.0 and ends at 3.0"),
        (("flow.csv",), "numbers"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(pm.InputError, match=message):
        pm.Series(*arguments)


@given(
    st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=2, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["none", "plain", "titled", "reversed", "indexed"]),
)
def test_a_file_as_it_is_saved(tmp_path_factory, values, marks, encoding, ending, style):
    rows = [[repr(number).replace(".", marks[1]) for number in (0.5 * row, value)] for row, value in enumerate(values)]
    rows = [["t", "débit"]] * (style != "none") + rows
    if style == "indexed":
        rows = [[str(number) if number else '""', *row] for number, row in enumerate(rows)]
    lines = ["Pump 2, run 7"] * (style == "titled") + [
        marks[0].join(row[:: -1 if style == "reversed" else 1]) for row in rows
    ]
    (path := tmp_path_factory.mktemp("series") / "flow.csv").write_bytes(ending.join(lines).encode(encoding))
    series = pm.Series.read(path)
    assert [series(0.5 * row) for row in range(len(values))] == pytest.approx(values, abs=1e-8)


def test_columns_and_bad_files(tmp_path):
    (path := tmp_path / "flow.csv").write_text("t,a,b\n0,1,2\n1,3,4\n")
    assert [pm.Series.read(path, "b")(1), *pm.Series.read(path, ["b", 1])(0)] == pytest.approx([4, 2, 1])
    path.write_text("t;a\n0;0,5\n1;1.234,75\n")
    assert pm.Series.read(path)(1) == pytest.approx(1234.75)
    for text, message in [
        ("t,a,b\n0,1,2\n1,3,4\n", "'a', 'b'.*column="),
        ("t,a\n0,1\n1,\n2,3\n", "line 3 has a gap"),
        ("t,a\n0,\n1,2\n2,3\n", "line 2 has a gap"),
        ("t,a\n0,1\n1,n/a\n", "line 3 has 'n/a'"),
        ("t,a\n0,1\n1,2,5\n", "line 3 has more"),
        ("t,a\n1,1\n0,2\n", "flow.csv.*must increase"),
        ("t,a\nNaN,1\n1,2\n2,3\n", "line 2 has a gap"),
        ('t,a\n0,1.5\n1,"1,234"\n', "decimal point"),
        ("t,a\n", "no row"),
    ]:
        path.write_text(text)
        with pytest.raises(pm.InputError, match=message):
            pm.Series.read(path)
