import json

import numpy as np
import pytest
import vectors
import xarray as xr
from piv.test_force import AXIS, around, swaying

import pmpg_ufl as pm
from pmpg_ufl.cli import main


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, (_, frame) in enumerate(vectors.vortex_series(11).groupby("t")):
        frame.to_dataframe().droplevel("t").reset_index().to_csv(
            f"run {index}.csv", index=False, header=["y [m]", "x [m]", "u [m/s]", "v [m/s]"]
        )
    return sorted(path.name for path in tmp_path.iterdir())


def test_the_viscosity_command(files, capsys, tmp_path):
    assert main(["viscosity", *files]) == 1 and "no time step" in capsys.readouterr().err
    assert main(["viscosity", *files, "--dt", "0.15", "--window", "7", "--json", "--plot", "a.png"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["nu"] == pytest.approx(0.05, rel=1e-3) and 0 < result["std"] < 1e-4 and result["window"] == 7
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert main(["viscosity", *files, "--dt", "0.15", "--crop", "1", "5", "0", "4"]) == 0
    assert "m²/s" in capsys.readouterr().out


def test_the_pressure_command(files, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader

    for name in ("p.nc", "p.csv", "p.vtk", "p.pvd"):
        assert main(["pressure", *files, "--dt", "0.15", "--nu", "0.05", "--density", "4", "-o", name]) == 0
    p = xr.load_dataarray("p.nc", engine="h5netcdf")
    assert p.units == "Pa" and (p[0] - np.cos(2 * p.x) - np.cos(2 * p.y)).std() < 0.003
    assert np.loadtxt("p.csv", delimiter=",", skiprows=1)[:, 3] == pytest.approx(p.values.ravel())
    reader = vtkUnstructuredGridReader()
    reader.SetFileName("p_0003.vtk")
    reader.Update()
    assert vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("p")) == pytest.approx(p[3].values.ravel())
    assert (tmp_path / "p.png").exists() and "p_0010.vtu" in (tmp_path / "p.pvd").read_text()
    assert main(["pressure", *files, "--dt", "0.15", "-o", files[0]]) == 1
    assert np.loadtxt("p_uncertainty.csv", delimiter=",", skiprows=1)[:, 3] == pytest.approx(
        p.uncertainty.values.ravel()
    )
    for name in ("m.nc", "m.csv", "m.vtu"):
        assert main(["pressure", *files, "--nu", "0.05", "--mean", "-o", name]) == 0
    assert xr.load_dataarray("m.nc").dims == ("y", "x") and np.loadtxt("m.csv", delimiter=",", skiprows=1).shape == (
        960,
        3,
    )


def test_json_carries_every_warning_and_the_error(files, capsys, tmp_path):
    assert main(["pressure", files[0], "--nu", "0.05", "--json"]) == 0
    assert "does not look steady" in json.loads(capsys.readouterr().out)["warnings"][0]
    for _ in range(2):
        assert main(["viscosity", *files, "--dt", "0.15", "--components", "u,-v", "--json", "--plot", "a.png"]) == 1
        result = json.loads(capsys.readouterr().out)
        assert "wrong sign" in result["warnings"][0] and "wrong sign" in result["error"] and result["bound"] is None
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["c.nc", "c.csv", "c.vtk"])
@pytest.mark.parametrize("gridded", [True, False])
def test_the_clean_command_writes_what_read_piv_reads(tmp_path, monkeypatch, capsys, name, gridded):
    monkeypatch.chdir(tmp_path)
    points = np.random.default_rng(0).uniform(0, 5, (2, 900))
    exact = vectors.vortex_series(2) if gridded else vectors.scattered(vectors.vortices, *points, [0, 0.15])
    vectors.spoiled(exact, 0.002, 0, 0.03, 0.01).drop_vars("t").to_netcdf("in.nc")
    assert main(["clean", "in.nc", "-o", name, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["outliers"] == pytest.approx(0.01 * exact.u.size, rel=0.5)
    back = pm.read_piv("c_*.vtk" if name == "c.vtk" else name)
    assert np.std(back.u - vectors.vortices(back.x, back.y, 0.15 * back.t)[0]) < 0.01 and back.u.notnull().all()
    assert back.time_unit == "unknown" and (tmp_path / "c.png").exists()


def test_the_force_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    around(1, swaying, AXIS, AXIS, t := 0.3 + 0.15 * np.arange(7)).to_netcdf("in.nc")
    assert main(["force", "in.nc", "--nu", "0", "--body", "0", "0", "--json"]) == 0
    table = np.loadtxt("force.csv", delimiter=",", skiprows=1)
    assert table[:, 2] == pytest.approx(2 * np.pi * np.cos(t), abs=0.03) and (tmp_path / "force.png").exists()
    assert json.loads(capsys.readouterr().out)["fy"] == pytest.approx(table[:, 2])
    assert main(["force", "in.nc", "--nu", "0", "--mean", "-o", "mean.csv"]) == 0


def test_a_picture_needs_the_same_data():
    with pytest.raises(pm.InputError, match="data that the estimator was given"):
        pm.plot_piv(vectors.vortex_series(2), pm.clean_piv(vectors.kovasznay_grid()))
