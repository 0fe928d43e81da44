"""Formats other than Gmsh's own."""

import gzip
import shutil
import warnings

import firedrake as fd
import flows
import h5py
import mesh_files as files
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmpg_ufl as pm
from pmpg_ufl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*diagonal")
FORMS = [*files.WRITERS, *files.GMSH_WRITES]
TEXT = ["Fluent", "Abaqus", "VTU as text", "XDMF as text", "SU2 by Gmsh", "VTK by Gmsh"]


def assert_box(mesh, is_named=True):
    sizes = {"inlet": 1, "outlet": 1, "walls": 4 * (mesh.geometric_dimension - 1)}
    found = {name: flows.measure(mesh, name if is_named else files.TAGS[name]) for name in sizes}
    assert found == pytest.approx(sizes) and flows.measure(mesh) == pytest.approx(2)
    # A face that two cells did not share would count as boundary.
    assert flows.measure(mesh, "on_boundary") == pytest.approx(sum(sizes.values()))
    assert len(mesh.exterior_facets.unique_markers) == 3


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return {form: files.written(tmp_path_factory.mktemp("saved"), form, "triangle") for form in FORMS}


@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron", "mixed"])
@pytest.mark.parametrize("form", FORMS)
def test_cells_and_groups_under_any_name(tmp_path, form, kind):
    path, is_named = files.written(tmp_path, form, kind)
    mesh = pm.read_mesh(path.rename(tmp_path / "no suffix"))
    assert_box(mesh, is_named)
    assert mesh.ufl_cell().cellname.startswith("tetra" if kind == "mixed" else kind)


@pytest.mark.parametrize(("dim", "recombine"), [(2, 0), (2, 1), (3, 0)])
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".inp", ".med"])
def test_curved_cells_stay_curved(tmp_path, suffix, dim, recombine):
    def ball(model):
        model.occ.addSphere(0, 0, 0, 1) if dim == 3 else model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(dim - 1, [1], 7)
        model.addPhysicalGroup(dim, [1], 8)

    options = {"ElementOrder": 2, "RecombineAll": recombine, "RecombinationAlgorithm": 3, "MeshSizeMax": 0.4}
    source = files.with_gmsh(tmp_path / "ball.msh", ball, dim, **options)
    path = source.with_suffix(suffix)
    if suffix in (".vtu", ".xdmf"):
        files.with_meshio(path, files.as_meshio(source))
    else:
        files.with_gmsh(path, ball, dim, **options)
    mesh = pm.read_mesh(path)
    assert flows.measure(mesh) == pytest.approx(np.pi * (1 if dim == 2 else 4 / 3), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*no physical group")
@pytest.mark.parametrize("family", ["Q", "DQ"])
def test_firedrakes_own_vtu(tmp_path, family):
    mesh = flows.annulus(3, 3)
    fd.VTKFile(tmp_path / "a.pvd").write(fd.Function(fd.FunctionSpace(mesh, family, 3)))
    copy = pm.read_mesh(tmp_path / "a/a_0.vtu")
    for where in None, "on_boundary":
        assert flows.measure(copy, where) == pytest.approx(flows.measure(mesh, where))


@pytest.mark.parametrize("kind", ["tetra", "hexahedron"])
def test_sets_of_nodes_stand_in_for_sets_of_faces(tmp_path, kind):
    source = files.as_meshio(files.box(tmp_path / "box.msh", kind))
    mesh = pm.read_mesh(files.exodus(tmp_path / "box.exo", source, node_sets=True))
    assert flows.measure(mesh, "inlet") == pytest.approx(1)
    cells = meshio.Mesh(source.points, {kind: source.cells_dict[kind]})
    cells.point_sets["inlet"] = np.flatnonzero(source.points[:, 0] == 0)
    with pytest.warns(UserWarning, match="no physical group"):
        assert flows.measure(pm.read_mesh(files.with_meshio(tmp_path / "a.inp", cells)), "inlet") == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*no physical group")
@pytest.mark.parametrize(("form", "options"), [("ansys", {"binary": False}), ("su2", {}), ("vtk", {})])
def test_meshios_own_dialects(tmp_path, form, options):
    source = files.as_meshio(files.box(tmp_path / "box.msh", "tetra"))
    cells = meshio.Mesh(source.points, {"tetra": source.cells_dict["tetra"]})
    assert flows.measure(pm.read_mesh(files.with_meshio(tmp_path / "a", cells, form, **options))) == pytest.approx(2)


@pytest.mark.parametrize(("kind", "unmarked"), [("quad", None), ("triangle", 0), ("tetra", 2**64 - 1), ("tetra", 99)])
def test_xdmf_as_fenics_writes_it(tmp_path, kind, unmarked):
    source = files.as_meshio(files.box(tmp_path / "box.msh", kind))
    assert_box(pm.read_mesh(files.dolfinx(tmp_path / "box.xdmf", source, unmarked)), False)


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_the_file_of_tags_that_fits_is_found(tmp_path, kind, capsys):
    coarse, fine = (files.as_meshio(files.box(tmp_path / "box.msh", kind, size=size)) for size in (0.5, 0.25))
    files.xdmf_pair(tmp_path / "fine.xdmf", fine, "a.xdmf")
    assert_box(pm.read_mesh(path := files.xdmf_pair(tmp_path / "coarse.xdmf", coarse, "mf.xdmf")), False)
    with pytest.raises(pm.InputError, match="another mesh"):
        pm.read_mesh(path, tags="a.xdmf")
    with pytest.raises(pm.InputError, match="boundary tags does|not lie in a plane"):
        pm.read_mesh(tmp_path / "mf.xdmf")
    with pytest.raises(pm.InputError, match="Give 'coarse.xdmf'"):
        pm.read_mesh(tmp_path / "coarse.h5")
    coarse.cell_data["gmsh:physical"] = [tags + 10 for tags in coarse.cell_data["gmsh:physical"]]
    files.xdmf_pair(path, coarse, "other.xdmf")
    with pytest.raises(pm.InputError, match=r"any of \['mf.xdmf', 'other.xdmf'\]"):
        pm.read_mesh(path)
    assert_box(pm.read_mesh(path, tags=tmp_path / "mf.xdmf"), False)
    assert main(["mesh", str(path), "--tags", "other.xdmf"]) == 0 and "23" in capsys.readouterr().out.split()
    (tmp_path / "coarse.h5").unlink()
    with pytest.raises(pm.InputError, match="'coarse.h5', which is missing"):
        pm.read_mesh(path)


def test_a_file_of_tags_that_cannot_be_read_is_announced(tmp_path):
    path = files.xdmf_pair(tmp_path / "a.xdmf", files.as_meshio(files.box(tmp_path / "box.msh", "triangle")))
    (tmp_path / "facets.h5").write_bytes(b"")
    with pytest.warns(UserWarning) as notices:
        pm.read_mesh(path)
    assert "'facets.xdmf' beside it" in str(notices[0].message)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_the_array_of_tags_is_asked_for_if_there_are_several(tmp_path, suffix):
    mesh = files.as_meshio(files.box(tmp_path / "box.msh", "triangle"))
    mesh.cell_data = dict(zip(("zone", "part"), mesh.cell_data.values(), strict=True))
    path = files.with_meshio(tmp_path / f"box{suffix}", mesh)
    for tags, message in ((), "any of"), ("zones", "cell data 'zones'"):
        with pytest.raises(pm.InputError, match=message):
            pm.read_mesh(path, tags=tags)
    assert_box(pm.read_mesh(path, tags="zone"), False)
    with pytest.raises(pm.InputError, match="its own groups"):
        pm.read_mesh(tmp_path / "box.msh", tags="zone")


def test_abaqus_includes_other_files(saved, tmp_path):
    shutil.copy(saved["Abaqus"][0], tmp_path / "the part.inp")
    (path := tmp_path / "job.inp").write_text('*Heading\n*Include, input="the part.inp"\n')
    assert_box(pm.read_mesh(path))
    path.write_text("*Include, input=job.inp\n")
    with pytest.raises(pm.InputError, match="includes itself"):
        pm.read_mesh(path)


def test_abaqus_elements_that_are_cut_off_between_two_lines(saved, tmp_path):
    nodes, mark, elements = saved["Abaqus"][0].read_text().partition("*Element")
    (path := tmp_path / "cut.inp").write_text(nodes + mark + "".join(elements.splitlines(True)[:6]))
    with pytest.raises(pm.InputError, match="truncated: it ends among its elements"):
        pm.read_mesh(path)


@settings(max_examples=40)
@given(
    form=st.sampled_from(TEXT),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", " \n"]),
)
def test_the_same_mesh_however_it_is_saved(saved, tmp_path_factory, form, encoding, ending):
    (source, is_named), path = saved[form], tmp_path_factory.mktemp("text") / "mesh"
    path.write_bytes(source.read_text().replace("\n", ending).encode(encoding))
    assert_box(pm.read_mesh(path), is_named)


@settings(max_examples=60)
@given(st.sampled_from(FORMS), st.integers(20, 980))
def test_a_cut_off_file_is_refused_or_announced(saved, form, share):
    content, path = saved[form][0].read_bytes(), saved[form][0].with_name("cut")
    path.write_bytes(content[: share * len(content) // 1000])
    # Abaqus and VTK mark no end, so a cut between two lines may only leave the boundary without its groups.
    with warnings.catch_warnings(), pytest.raises((pm.InputError, UserWarning), match="truncated|damaged|no physical"):
        warnings.simplefilter("error", UserWarning)
        pm.read_mesh(path)


@settings(max_examples=60)
@given(st.sampled_from(FORMS), st.integers(0, 999), st.sampled_from([b"", b"9", b"-", b"\0", b"99999999999", b"("]))
def test_damage_never_crashes(saved, form, share, text):
    content, path = saved[form][0].read_bytes(), saved[form][0].with_name("damaged")
    path.write_bytes(content[: share * len(content) // 1000] + text + content[share * len(content) // 1000 + 1 :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            assert flows.measure(pm.read_mesh(path)) > 0
        except pm.InputError as error:
            assert "damaged'" in str(error)


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("SU2 by Gmsh", "NELEM= ", "NELEM= 100000000", r"SU2 .* NELEM is 100000000\d+, but \d+ lines"),
        ("SU2 by Gmsh", "\n5 ", "\n5 7000", "a triangle has a node that is not among"),
        ("SU2 by Gmsh", "\n5 ", "\n5 x", "'x.*' is no whole number"),
        ("Fluent", "(10 (0 1 ", "(10 (0 1 fffffff", "Fluent .* announces [0-9,]+ nodes"),
        ("Fluent", "(45 (2", "(58 (1 2 3 4)())\n(45 (2", "hanging nodes"),
        ("Fluent", "(10 (1", "(3010 (1", "binary Fluent"),
        ("Abaqus", "CPE3", "SPRINGA", "Abaqus .* 'SPRINGA'"),
        ("Abaqus", "     10,", "     11,", "refers to node 10"),
        ("Abaqus", "*End Instance", "*Instance, name=I-2", "several instances"),
        ("XDMF as text", 'Dimensions="', 'Dimensions="100000000', "XDMF .* an array of 100000000"),
        ("VTU as text", 'NumberOfCells="', 'NumberOfCells="100000000', "VTU .* damaged"),
    ],
)
def test_an_inconsistent_file_is_refused_with_the_cause(saved, tmp_path, form, old, new, message):
    (path := tmp_path / "mesh").write_text(saved[form][0].read_text().replace(old, new, 1))
    with pytest.raises(pm.InputError, match=message):
        pm.read_mesh(path)


def test_sizes_that_no_memory_holds_are_refused_before_reading(saved, tmp_path):
    with open(shutil.copy(saved["SU2 by Gmsh"][0], tmp_path / "huge.su2"), "r+") as file:
        file.write(file.read() * 100)
        file.truncate(10**12)
    with pytest.raises(pm.InputError, match="too large"):
        pm.read_mesh(tmp_path / "huge.su2")
    with h5py.File(shutil.copy(saved["Exodus in HDF5"][0], tmp_path / "hollow.e"), "r+") as file:
        del file["coordx"]
        file.create_dataset("coordx", (10**10,), float, chunks=True)
    with pytest.raises(pm.InputError, match="10,000,000,000 values, which are not stored"):
        pm.read_mesh(tmp_path / "hollow.e")


@pytest.mark.parametrize(
    ("suffix", "options", "name"),
    [
        *((".stl", {"Binary": binary}, "STL") for binary in (0, 1)),
        (".unv", {}, "UNV"),
        (".cgns", {}, "CGNS"),
        (".bdf", {}, "Nastran"),
        (".mesh", {}, "Medit"),
        (".neu", {}, "Gambit"),
        (".ply2", {}, "no known format"),
        (".geo_unrolled", {}, "never run"),
        (".msh", {"MshFileVersion": 1}, "version 1"),
    ],
)
def test_other_formats_are_named(tmp_path, suffix, options, name):
    path = files.box(tmp_path / f"box{suffix}", "tetra", **options).rename(tmp_path / "mesh.msh")
    with pytest.raises(pm.InputError, match=name):
        pm.read_mesh(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"$MeshFormat"), "compressed"),
        (b"3 1 3\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFEM"),
        (b'<?xml version="1.0"?>\n<dolfin><mesh celltype="triangle">', "DOLFIN XML"),
        (b"/* banner */\nFoamFile\n{\n class faceList;", "OpenFOAM"),
        (b"ISO-10303-21;\nHEADER;", "STEP"),
        (b'<VTKFile type="PolyData">', "no unstructured grid"),
    ],
    ids=range(6),
)
def test_yet_others_are_named(tmp_path, content, name):
    (path := tmp_path / "mesh.msh").write_bytes(content)
    with pytest.raises(pm.InputError, match=name):
        pm.read_mesh(path)


@pytest.mark.filterwarnings("ignore:.*no physical group")
@pytest.mark.parametrize(
    ("name", "size", "groups"),
    [
        ("su2_flat_plate_quad.su2", 0.0109728, {"farfield": 0.36576, "symmetry": 0.06096, "wall": 0.3048}),
        ("turtlefsi_turtle/turtle_mesh.xdmf", 2, {11: 2, 12: 1, 13: 2, 14: 1}),
        ("petsc_sevenside_quad.exo", 4.4, {100: 3.0198039, 101: 3.41421356, 200: 1, 300: 1.8}),
        ("petsc_tet_prism.msh", 1.81242037, {}),
        ("mfem_periodic_sector_tri.msh", 1.57079519, {1: 1.04719994, 2: 2.09439572, 3: 1}),
    ],
)
def test_the_samples(name, size, groups):
    mesh = pm.read_mesh(flows.sample("meshes") / name, ignore_periodic="periodic" in name)
    assert flows.measure(mesh) == pytest.approx(size, rel=1e-7)
    assert {group: flows.measure(mesh, group) for group in groups} == pytest.approx(groups, rel=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no physical group")
def test_every_sample_takes_a_stokes_solve():
    folder = flows.sample("meshes")
    paths = [path for path in folder.iterdir() if path.suffix in (".msh", ".su2", ".exo") and "sector" not in path.name]
    for path in [*paths, folder / "turtlefsi_turtle/turtle_mesh.xdmf"]:
        V = pm.velocity_space(mesh := pm.read_mesh(path))
        x, y, *z = fd.SpatialCoordinate(mesh)
        exact = fd.as_vector([x + 2 * y, 3 * x - y, *[x] * len(z)])
        problem = pm.FlowProblem(fd.Function(V), 1.0, fd.DirichletBC(V, exact, "on_boundary"))
        problem.convection = None
        flows.steady(problem)
        assert flows.error(problem.u, exact) < 1e-7 * fd.norm(problem.u), path.name
