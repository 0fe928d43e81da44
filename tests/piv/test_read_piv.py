import io
import json
import pickle
import struct
import zipfile

import flows
import h5py
import numpy as np
import pytest
import scipy.io
import vectors
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pmpg_ufl as pm

X, Y = np.array([1.0, 2.5, 4.0]), np.array([-2.0, 0.5])
U = np.array([[0.5, 1.5, -2.25], [3.0, np.nan, 0.125]])
ROWS = [(x, y, U[j, i], 2 * U[j, i]) for j, y in enumerate(Y) for i, x in enumerate(X)]


def table(layout, invalid="nan", flags=(0, 1), rows=ROWS):
    """Each row in `layout`, with {x}, {y}, {u}, {v} and a {flag}."""
    lines = []
    for x, y, u, v in rows:
        bad = bool(np.isnan(u))
        lines.append(layout.format(x=x, y=y, u=invalid if bad else u, v=invalid if bad else v, flag=flags[bad]))
    return "\n".join(lines) + "\n"


DANTEC = ">>*HEADER*<<\nVersion:2\nGridSize:{Width=3, Height=2}\nTimeStamp:#4, 0.25 s\n>>*DATA*<<\n"
DANTEC += "x,y,x (pix)[pix],x (mm)[mm],y (mm)[mm],U pix[pix],U[m/s],V[m/s],Status\n"
DANTEC += table("1,1,16,{x},{y},7,{u},{v},{flag}", 9, (0, 16))
LAB = "PIVlab, ASCII chart output - 01-Jul-2026\nFRAME: 1, filenames: A: a.tif & B: b.tif, "
LAB += "conversion factor xy (px -> m): 0.001, conversion factor uv (px/frame -> m/s): 0.25\n"
BLOCKS = "\n".join(" ".join(map(str, column)) for column in np.nan_to_num(ROWS).T)
# Each text, with the metres in its unit of length.
TEXTS = {
    "openpiv": ("# x\ty\tu\tv\tflags\tmask\n" + table("{x}\t{y}\t{u}\t{v}\t{flag}\t0", 9), 1),
    "old openpiv": (table("  {x}  {y} {u} {v} 12.5 {flag}", 9).replace("12.5", "3.5", 1), 1),
    "insight": (
        'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA A="ms" ZONE I=3, J=2, F=POINT\n'
        + table("{x}, {y}, {u}, {v}, {flag}", 9, (1, -3)),
        1e-3,
    ),
    "davis": (
        '#DaVis 8.1.6 2D-vector 32 2 3 "position" "mm" "position" "mm" "velocity" "m/s"\n'
        + table("{x}\t{y}\t{u}\t{v}", "-0").replace(".", ","),
        1e-3,
    ),
    "tecplot": (
        'VARIABLES = "x" "y" "z"\n"Vx" "Vy" "Vz"\nZONE T="I=9", I=3, J=2, K=1\n' + table("{x} {y} 8 {u} {v} 0", 0),
        1,
    ),
    "tecplot blocks": (f"VARIABLES = X, Y, U, V\nZONE I=3, J=2\nDATAPACKING=BLOCK\n{BLOCKS}\n", 1),
    "pivlab": (
        "PIVlab by W.Th. & E.J.S.\nFRAME: 2, filenames: A: 1.jpg\nx [m],y [m],u [m/s],v [m/s],Vector type [-]\n"
        + table("{x},{y},{u},{v},{flag}", 9, (1, 2)),
        1,
    ),
    "davis 10": (
        '#DaVis 10.x 2C vector field 4 2 3 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"\n' + table("{x};{y};{u};{v}", 0),
        1e-3,
    ),
    "davis 10 csv": (
        "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];Velocity |V| [m/s];du/dx [1/s]\n"
        + table("{x};{y};{u};{v};1;2", 0),
        1e-3,
    ),
    "pivlab without names": (LAB + table("{x},{y},{u},{v},{flag},0.5", 9, (1, 2)), 1),
    "pivlab without a header": (table("{x},{y},{u},{v},{flag}", "NaN", (1, 0)), 1),
    "pivlab with spaces": (
        "x [m] y [m] u [m/s] v [m/s] Vector type [-] shear rate (magnitude of the tensor) [1/s]\n"
        + table("{x} {y} {u} {v} {flag} 3", 9, (1, 2)),
        1,
    ),
    "pivlab tecplot": (
        "".join(f"# {line}\n" for line in [*LAB.splitlines(), "x [mm] y [mm] u [m/s] v [m/s] isNaN?"])
        + 'TITLE = "PIVlab frame: 1"\nVARIABLES = "x", "y", "u", "v", "isNaN"\nZONE I=3, J=2, K=1, F=POINT, T="1"\n'
        + table("{x} {y} {u} {v} {flag}", -0.5),
        1e-3,
    ),
    "dantec": (DANTEC, 1e-3),
    "dantec tabs": (DANTEC.replace("\n", "\r\n").replace(",", "\t").replace("\t ", ", ").replace(".", ","), 1e-3),
    "comsol": (
        "% Version: COMSOL 6.1\n% Nodes: 6\n% Length unit: cm\n% x   y   u (m/s) @ t=2   v (m/s) @ t=2\n"
        + table("{x}  {y}  {u}  {v}", "NaN"),
        1e-2,
    ),
    "units row": ("Run 7\nX;Y;U;V\n[µm];[µm];[m/s];[m/s]\n" + table("{x};{y};{u};{v}", ""), 1e-6),
    "labels": ("x,note,y,u,v,mask\n-,-,-,-,-,-\n" + table("{x},a b,{y},{u},{v},"), 1),
    "names with units": ("v_m/s,u_m/s,y_mm,x_mm\n" + table("{v},{u},{y},{x}"), 1e-3),
}


def check(data, metres=1.0):
    assert data.u.dims == ("t", "y", "x")
    for found, expected in ((data.x, metres * X), (data.y, metres * Y), (data.u[0], U), (data.v[0], 2 * U)):
        assert found.values == pytest.approx(expected, nan_ok=True)


def written(folder, content, name="field.any"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", TEXTS)
def test_text_formats(tmp_path, name):
    text, metres = TEXTS[name]
    data = pm.read_piv(written(tmp_path, text))
    check(data, metres)
    if name.startswith("dantec"):
        assert (data.t.item(), data.length_unit, data.velocity_unit) == (0.25, "m", "m/s")


@given(
    rows=st.permutations(ROWS),
    separator=st.sampled_from([",", ";", "\t", " ", " | "]),
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Düse 3, 12 °C\n", "# 1 2\n\n"]),
)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, rows, separator, comma, quoted, encoding, newline, title):
    quote = '"' if (quoted and "|" not in separator) or (comma and separator == ",") else ""
    cells = [list("xyuv"), *([str(value).replace(".", "," if comma else ".") for value in row] for row in rows)]
    text = title + "".join(separator.join(quote + cell + quote for cell in row) + "\n" for row in cells)
    check(pm.read_piv(written(tmp_path, text.replace("\n", newline).encode(encoding))))


def save_73(path, variables):
    """As MATLAB's save(..., '-v7.3')."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, own in value.items():
                store(node, field, own)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2")), "char"
        elif value.dtype == object:
            items = [store(refs := group.file.require_group("#refs#"), str(len(refs)), item).ref for item in value.flat]
            node, kind = group.create_dataset(name, data=np.array([items], h5py.ref_dtype)), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T if value.size else [0, 0]), "double"
            node.attrs.update({} if value.size else {"MATLAB_empty": 1})
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            store(file, *item)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def binary_files(folder):
    arrays = {"x": X, "y": Y[::-1], "u": U[::-1], "v": 2 * U[::-1]}
    np.savez(folder / "axes.npz", **arrays)
    np.savez_compressed(folder / "mesh.npz", X=np.meshgrid(X, Y)[0].T, Y=np.meshgrid(X, Y)[1].T, U=U.T, V=2 * U.T)
    data = xr.Dataset({"u": (("x", "y"), U.T), "v": (("x", "y"), 2 * U.T)}, {"x": X, "y": Y})
    data.to_netcdf(folder / "3.nc", engine="scipy")
    data.to_netcdf(folder / "4.nc", engine="h5netcdf")
    cells = {}
    fields = (*np.meshgrid(X, Y), np.nan_to_num(U, nan=9), np.nan_to_num(2 * U, nan=9), 1 + np.isnan(U))
    for name, field in zip(("x", "y", "u_original", "v_original", "typevector_filtered"), fields, strict=True):
        cells[name] = np.empty((1, 1), object)
        cells[name][0, 0] = field
    scipy.io.savemat(folder / "lab.mat", cells | {"units": "[m] respectively [m/s]"})
    save_73(folder / "lab73.mat", cells | {"units": "[m] respectively [m/s]", "typevector_filt": np.zeros((0, 0))})
    pivmat = {"x": X, "y": Y, "vx": np.nan_to_num(U.T), "vy": np.nan_to_num(2 * U.T), "unitx": "m", "unitvx": "m/s"}
    scipy.io.savemat(folder / "pivmat.mat", {"v": pivmat, "settings": {"size": 32}})
    save_73(folder / "pivmat73.mat", {"v": pivmat})
    # As PIVlab writes it for ParaView, with y varying fastest.
    points, vectors = (
        np.stack([*parts, 0 * U], -1).swapaxes(0, 1).astype(">f4").tobytes()
        for parts in (np.meshgrid(X, Y), (U, 2 * U))
    )
    head = b"# vtk DataFile Version 3.0\nVTK from PIVlab\nBINARY\n\n"
    head += b"DATASET STRUCTURED_GRID\nDIMENSIONS 2 3 1\nPOINTS 6 float\n"
    (folder / "lab.vtk").write_bytes(head + points + b"\nPOINT_DATA 6\nVECTORS velocity_vectors float\n" + vectors)
    return sorted(folder.iterdir())


def test_binary_formats_are_told_by_their_content(tmp_path):
    for path in binary_files(tmp_path):
        check(data := pm.read_piv(path.rename(tmp_path / "no suffix")))
        assert data.length_unit == ("m" if path.suffix == ".mat" else "unstated")


@given(data=st.data())
def test_damage_gives_an_input_error_or_a_field(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("damaged")
    for content in [path.read_bytes() for path in binary_files(folder)]:
        with pytest.raises(pm.InputError):
            pm.read_piv(written(folder, content[: data.draw(st.integers(0, len(content) // 2))]))
    for text, _ in TEXTS.values():
        start = data.draw(st.integers(0, len(text)))
        damaged = (
            text[:start] + data.draw(st.text('0,;"\n x-', max_size=3)) + text[start + data.draw(st.integers(0, 200)) :]
        )
        try:
            assert pm.read_piv(written(folder, damaged)).u.size <= 24
        except pm.InputError as error:
            assert "field.any" in str(error)


def test_samples_match_their_index():
    folder = flows.sample("piv")
    for name, facts in json.loads((folder / "facts.json").read_text()).items():
        data = pm.read_piv(folder / name)
        assert (data.u.shape, data.u.isnull().sum()) == ((1, facts["ny"], facts["nx"]), facts["invalid"]), name
        assert abs(data.u).mean() == pytest.approx(facts["mean_abs_u"], rel=1e-7), name
        assert data.length_unit == ("m" if facts["length_unit"] else "unstated"), name
    for name, x, y, *velocity in [
        ("piv/openpiv_header_vortex.txt", 504, 240, -0.047391, -0.73426),
        ("piv/insight_mm.vec", 0.31248e-3, -10.31184e-3, 0.001321, 0.096335),
        ("piv/davis8_decimal_comma.txt", 4.91022e-3, 12.5376e-3, -1.25905, -0.615036),
        ("piv/tecplot_pivview_mean.dat", 27.0854e-3, 137.165e-3, -3.7589, -0.680629),
        ("piv/pivlab_metres_nan.txt", 6.999860491, 5.77806666, -5.167475413e-05, -6.654996841e-05),
        ("piv/pivlab_jet_workspace.mat", 705, 529, -4.797168, -0.5382891),
        ("flows/nek5000_cylinder_wake_re100.npz", 3, 0.5, 1.013663, -0.560102),
        ("flows/nek5000_cylinder_base_flow_re100.csv", 3, 0.5, 0.159262, -0.014883),
        ("flows/comsol_cavity_re100.dat", 0.5, 0.5200332, -0.1743967, 0.0615175),
    ]:
        data = pm.read_piv(flows.SAMPLES / name)
        point = data.isel(t=0).sel(x=x, y=y, method="nearest")
        assert [point[key].item() for key in "xyuv"] == pytest.approx([x, y, *velocity], rel=2e-5), name
        assert name.startswith("piv") or data.u.notnull().all()


def test_davis_binary_samples():
    pytest.importorskip("lvpyio", reason="LaVision's reader is not built for this machine")
    binary, text = (
        pm.read_piv(flows.sample("piv") / name) for name in ("davis7_stereo.vc7", "davis7_stereo_decimal_comma.txt")
    )
    for name in "xyuv":
        assert binary[name].values == pytest.approx(text[name].values, rel=1e-4, abs=1e-7, nan_ok=True)
    with pytest.warns(UserWarning, match="no columns to rename"):
        pm.read_piv(flows.sample("piv/davis_pixel.vc7"), columns="x,y,v,u")
    data = pm.read_piv(flows.sample("piv/davis_pixel.vc7"))
    assert (data.length_unit, data.velocity_unit, data.u.isnull().sum()) == ("pixel", "pixel/frame", 252)
    assert [data.isel(x=32, y=32)[key].item() for key in "xyuv"] == pytest.approx([260, 260, 0.8431969, 0.849534])


def test_pixels_stay_pixels_until_a_scale_is_given(tmp_path):
    path = written(tmp_path, "x [px],y [px],u [px/frame],v [px/frame]\n" + table("{x},{y},{u},{v}"))
    assert (pm.read_piv(path).length_unit, pm.read_piv(path).velocity_unit) == ("pixel", "pixel/frame")
    check(data := pm.read_piv(path, scale=1e-4, pulse=1e-4), 1e-4)
    assert data.velocity_unit == "m/s"
    check(pm.read_piv(written(tmp_path, TEXTS["tecplot"][0]), units=("mm", "m/s")), 1e-3)


def test_zeros_in_a_plain_table_are_judged_by_their_neighbours(tmp_path):
    axis = np.linspace(-1, 1, 9)
    data = vectors.dataset(lambda x, y, t: (-y * (y + 1), x * (y + 1)), axis, axis)
    for part in (data.u, data.v):
        part[0, 6, 6] = part[0, 6:, :2] = 0
    data.to_dataframe().to_csv(tmp_path / "a.csv")
    lost = pm.read_piv(tmp_path / "a.csv").u[0].isnull()
    assert lost.sum() == 7 and not lost[0].any() and not lost[4, 4]


def test_series(tmp_path):
    for number in (1, 2, 10):
        written(tmp_path, "x y u v\n" + table(f"{{x}} {{y}} {number} 1"), f"B{number}.txt")
    assert pm.read_piv(tmp_path / "B*.txt").u[:, 0, 0].values.tolist() == [1, 2, 10]
    with pytest.warns(UserWarning, match="jump after 'B2.txt'"):
        assert pm.read_piv(sorted(tmp_path.iterdir()), dt=0.5).t.values.tolist() == [0, 0.5, 1]
    stamped = [
        written(tmp_path, DANTEC.replace("0.25 s", f"{t} ms"), f"{name}.csv") for name, t in (("a", 30), ("b", 10))
    ]
    assert pm.read_piv(stamped).t.values == pytest.approx([0.01, 0.03])
    zones = "VARIABLES = x y u v\n" + "".join(
        f"ZONE I=3, J=2, SOLUTIONTIME={t}\n" + table("{x} {y} {u} {v}") for t in (1, 3)
    )
    assert pm.read_piv(written(tmp_path, zones)).t.values.tolist() == [1, 3]
    with pytest.raises(pm.InputError, match="different grids"):
        pm.read_piv([tmp_path / "B1.txt", written(tmp_path, "x y u v\n" + table("{x}1 {y} 1 1"))])


def npz(**entries):
    stream = io.BytesIO()
    np.savez(stream, **{"x": X, "y": Y, "v": U} | {name: value for name, value in entries.items() if name != "claim"})
    if "claim" in entries:
        with zipfile.ZipFile(stream, "a") as archive, archive.open("u.npy", "w") as entry:
            np.lib.format.write_array_header_1_0(
                entry, {"descr": "<f8", "fortran_order": False, "shape": entries["claim"]}
            )
    return stream.getvalue()


PLAIN = "x,y,u,v\n" + table("{x},{y},{u},{v}")


@pytest.mark.parametrize(
    ("cause", "content"),
    [
        ("ambiguous", "x,y,u,Vx,v\n" + table("{x},{y},{u},1,{v}")),
        ("ambiguous", table("{x} {y} 0 {u} {v} 0")),
        ("no column for u or v", PLAIN.replace("u,v", "a,b")),
        ("truncated", PLAIN[:-9]),
        ("truncated", "".join(PLAIN.splitlines(True)[:-1])),
        ("truncated", "".join(TEXTS["davis"][0].splitlines(True)[:-3])),
        ("truncated", npz(claim=(9000, 9000))),
        ("line 3 has 'one'", PLAIN.replace("1.5", "one")),
        ("2 times", PLAIN + "1.0,-2.0,3,4\n"),
        ("unit 'furlong'", PLAIN.replace("x,", "x [furlong],")),
        ("size limit", TEXTS["insight"][0].replace("I=3, J=2", "I=99999, J=99999")),
        ("size limit", DANTEC.replace("Width=3", "Width=" + "9" * 25)),
        ("size limit", npz(claim=(10**5,) * 3)),
        ("size limit", struct.pack("<4h4i", 0, 0, 3, 0, 10**5, 10**5, 1, 1) + bytes(300)),
        ("pickled", npz(u=np.array([{}]))),
        ("pickle", pickle.dumps({"u": 1})),
        ("empty", ""),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(tmp_path, cause, content):
    with pytest.raises(pm.InputError, match=cause):
        pm.read_piv(written(tmp_path, content))


def test_columns_settle_what_is_ambiguous(tmp_path):
    check(pm.read_piv(written(tmp_path, table("{x} {y} 0 {u} {v} 0")), columns=list("xyzuvw")))


def test_columns_rename_in_any_file_and_components_are_paired_anew(tmp_path):
    path = written(tmp_path, npz(a=-2 * U, b=U))
    check(pm.read_piv(path, columns={"a": "u", "b": "v"}, components="v,-u"))
    check(
        pm.read_piv(
            written(tmp_path, "x,y,a [mm/s],v [mm/s]\n" + table("{x},{y},{u}e3,{v}e3").replace("nane3", "")),
            columns="a=u",
        )
    )
    for message, options in [
        ("not among", {"columns": "c=u"}),
        ("unknown role", {"columns": "a=q"}),
        ("once each", {"components": "u,u"}),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.read_piv(path, **options)


def test_pivlab_sessions_and_square_pivmat_series(tmp_path):
    session = np.empty((11, 2), object)
    session.fill(np.zeros((0, 0)))
    for row, field in enumerate([*np.meshgrid(X, Y), U, 2 * U, np.ones(U.shape)]):
        session[row, 0] = session[row, 1] = field
    scipy.io.savemat(tmp_path / "a.mat", {"resultslist": session})
    check(data := pm.read_piv(tmp_path / "a.mat"))
    assert (len(data.t), data.length_unit) == (2, "pixel")
    fields = np.zeros((1, 3), [(name, object) for name in ("x", "y", "vx", "vy", "unitx", "unitvx")])
    for n in range(3):
        fields[0, n] = X, X, n + np.outer(X, np.ones(3)), np.ones((3, 3)), "mm", "m/s"
    scipy.io.savemat(tmp_path / "b.mat", {"v": fields})
    data = pm.read_piv(tmp_path / "b.mat")
    assert (data.u - 1000 * data.x - data.t).values == pytest.approx(0)


def test_the_time_stamps_of_vc7():
    pytest.importorskip("lvpyio", reason="LaVision's reader is not built for this machine")
    paths = sorted(flows.sample("experiments").glob("*.vc7"))
    assert (data := pm.read_piv(paths)).t.values == pytest.approx([1.745, 1.75, 1.76]) and data.time_unit == "s"
    with pytest.warns(UserWarning, match="jump"), pytest.warns(UserWarning, match="own time steps"):
        pm.read_piv(paths, dt=0.005)


@pytest.mark.filterwarnings("error")
@given(
    name=st.sampled_from(["mask", "flag", "status", "chc"]),
    good=st.sampled_from([0, 1]),
    filler=st.sampled_from(["wild", 0, 99]),
    suffix=st.sampled_from([".csv", ".npz", ".mat", ".nc"]),
    seed=st.integers(0, 99),
)
def test_an_open_flag_is_settled_from_the_vectors(tmp_path, name, good, filler, suffix, seed):
    data, rng = vectors.kovasznay_grid(15, 12), np.random.default_rng(seed)
    bad = rng.random(data.u.shape) < 0.15
    for part in (data.u.values, data.v.values):
        part[bad] = rng.uniform(-5, 5, bad.sum()) if filler == "wild" else filler
    data[name] = data.u.dims, np.where(bad, 1 - good, good)
    arrays, path = {key: own.values for key, own in data.isel(t=0).variables.items()}, tmp_path / f"a{suffix}"
    writers = {".csv": data.to_dataframe().to_csv, ".nc": data.to_netcdf, ".npz": lambda path: np.savez(path, **arrays)}
    writers.get(suffix, lambda path: scipy.io.savemat(path, arrays))(path)
    assert (pm.read_piv(path).u.isnull() == bad).all()


def test_a_flag_that_the_vectors_do_not_settle_is_asked_about(tmp_path):
    data = vectors.kovasznay_grid(15, 12)
    data.assign(mask=1 * (data.x + 0 * data.u > -0.3)).to_dataframe().to_csv(path := tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="--columns mask=valid"):
        pm.read_piv(path)
    assert pm.read_piv(path, columns={"mask": "valid"}).u.isnull().sum() == 24


@given(seed=st.integers(0, 99), on_grid=st.booleans())
def test_points_that_repeat_are_merged(tmp_path, seed, on_grid):
    rng = np.random.default_rng(seed)
    x, y = np.indices((6, 7)).reshape(2, -1) if on_grid else rng.random((2, 42))
    rows = np.c_[x, y, 1 + x, 1 - y / 9]
    np.savetxt(tmp_path / "a.txt", rows, header="x y u v")
    np.savetxt(tmp_path / "b.txt", rng.permutation(np.r_[rows, rng.choice(rows, 50)]), header="x y u v")
    xr.testing.assert_allclose(pm.read_piv(tmp_path / "a.txt"), pm.read_piv(tmp_path / "b.txt"))
    np.savetxt(tmp_path / "c.txt", np.r_[rows, rows[:3] * [1, 1, 1.02, 1]], header="x y u v")
    with pytest.warns(UserWarning, match="means were taken"):
        assert pm.read_piv(tmp_path / "c.txt").u.sum() == pytest.approx(rows[:, 2].sum() + 0.01 * rows[:3, 2].sum())
    np.savetxt(tmp_path / "d.txt", np.r_[rows, rows * [1, 1, 1.02, 1]], header="x y u v")
    with pytest.raises(pm.InputError, match="need a column t"):
        pm.read_piv(tmp_path / "d.txt")
