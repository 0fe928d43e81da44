import firedrake as fd
import flows
import numpy as np
import pytest

from pmpg_ufl.support.derived import Inputs, derived, latest


class Counter:
    calls = 0

    @derived
    def value(self, *sources):
        self.calls += 1
        if "bad" in [source for source in sources if isinstance(source, str)]:
            raise ValueError
        return self.calls


def test_numbers_count_by_value_and_all_else_by_identity():
    counter, array = Counter(), np.zeros(2)
    assert latest(counter.value) is None
    assert [counter.value(array, float("1.5")), counter.value(array, np.float64(1.5))] == [1, 1]
    assert [counter.value(array.copy(), 1.5), counter.value(array), counter.value(array)] == [2, 3, 3]
    assert latest(counter.value) == 3 and Counter().value(array) == 1


def test_a_failure_keeps_nothing():
    counter = Counter()
    counter.value("good")
    for _ in range(2):
        with pytest.raises(ValueError):
            counter.value("bad")
    assert counter.value("good") == 4


def test_a_snapshot_sees_every_way_of_writing_and_shares_the_rest():
    V, u = flows.velocity(mesh := flows.square(2))
    c, r = fd.Constant(1.0), fd.Function(fd.FunctionSpace(mesh, "R", 0))
    w = fd.Function(V * fd.FunctionSpace(mesh, "Q", 1))
    kept, inputs = u.dat.data, Inputs(mesh.comm, c * u.sub(1) + r * w[2], fd.SpatialCoordinate(mesh)[0])
    for write in (
        lambda: kept.fill(2),
        lambda: c.assign(3),
        lambda: r.assign(4),
        lambda: w.subfunctions[1].assign(5),
        lambda: mesh.coordinates.assign(6),
    ):
        before = inputs.snapshot()
        write()
        after = inputs.snapshot()
        assert sum(a is not b for a, b in zip(before, after, strict=True)) == 1
        write()
        assert inputs.snapshot() is after


def test_lent_values_go_back_even_after_an_error():
    u, c = flows.velocity(flows.square(2))[1], fd.Constant(1.0)
    inputs = Inputs(u.comm, c * u[0])
    first = inputs.snapshot()
    u.assign(2), c.assign(3)
    with pytest.raises(KeyError), inputs.lent(first):
        assert float(c) == 1 and fd.norm(u) == 0
        raise KeyError
    assert float(c) == 3 and fd.assemble(u[0] * fd.dx) == pytest.approx(2)
