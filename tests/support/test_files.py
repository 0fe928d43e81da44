import errno
import os
import stat

import flows
import pytest

import pmpg_ufl as pm
from pmpg_ufl.support.io.files import replacing


def test_a_file_is_replaced_whole_with_its_permissions_or_not_at_all(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    path.chmod(0o600)
    with pytest.raises(KeyError), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with replacing(path, size=10) as scratch:
        scratch.write_text("new")
    assert path.read_text() == "new" and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_only_ordinary_files_are_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(pm.InputError, match="not an ordinary file"), replacing(pipe):
        pytest.fail("the write began")
    assert pipe.is_fifo()


def test_a_quota_is_met_before_anything_is_written(tmp_path, monkeypatch):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "posix_fallocate", over_quota)
    with pytest.raises(OSError, match="a.h5.*quota"), replacing(tmp_path / "a.h5", size=10):
        pytest.fail("the write began")
    assert not list(tmp_path.iterdir())


def test_every_write_that_runs_out_of_room_raises_on_both_ranks(tmp_path):
    """Each limit is just too small, and holds on the ranks that write."""
    code = """
        import resource
        from pathlib import Path
        comm, limits = fd.COMM_WORLD, resource.getrlimit(resource.RLIMIT_FSIZE)
        solver = flows.advanced(pm.TimeStepper(flows.cavity(40), 0.001), 2)
        history, series = pm.History("h.csv", 4), pm.VTKSeries("v.pvd")
        writes = {
            "state.h5": lambda: solver.save("state.h5"),
            "h.csv": lambda: history(solver),
            "v.pvd": lambda: series(solver),
            "flow.png": lambda: pm.save_figure(pm.plot_profile(solver.problem.u, (0, 0), (1, 1)), "flow.png"),
        }
        result = []
        for name, write in writes.items():
            write()
            good = Path(name).read_bytes()
            solver.advance()
            room = {"h.csv": len(good) + 5, "flow.png": 100}.get(name, len(good) - 1)
            if comm.rank == (name in ("state.h5", "v.pvd")):
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            try:
                write()
            except OSError:
                result.append(Path(name).read_bytes() == good)
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            comm.barrier()
            write()
        result.append(len(history))
    """
    assert flows.in_new_process(code, 2, tmp_path) == [True] * 4 + [2]
    assert not list(tmp_path.glob("*.partial"))
