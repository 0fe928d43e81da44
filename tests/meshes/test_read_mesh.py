import json
import warnings

import firedrake as fd
import flows
import gmsh
import numpy as np
import pytest
from flows import measure
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import with_gmsh

import pmpg_ufl as pm
from pmpg_ufl.cli import main

TWO_CELLS = (flows.ROOT / "tests/data/two_cells.msh").read_text(encoding="utf-8")
SIZES = {"entrée": 1, "side wall": 6, "outlet": 1}


def read(tmp_path, content, **options):
    path = tmp_path / "mesh.msh"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pm.read_mesh(path, **options)


def assert_two_cells(mesh):
    assert measure(mesh) == pytest.approx(3)
    assert {name: measure(mesh, name) for name in SIZES} == pytest.approx(SIZES)


def disk(model):
    model.occ.addDisk(0, 0, 0, 1, 1)
    model.occ.synchronize()
    model.addPhysicalGroup(1, [1], 7, "rim")
    model.addPhysicalGroup(2, [1], 7, "fluid")


def test_every_sample():
    for name, facts in json.loads(flows.sample("meshes/facts.json").read_text()).items():
        path, is_mixed = flows.sample("meshes") / name, "mixed" in name
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            mesh = pm.read_mesh(path)
        assert any("open" in str(notice.message) for notice in notices) == bool(facts["untagged_boundary_facets"]), name
        assert any("diagonal" in str(notice.message) for notice in notices) == is_mixed
        assert is_mixed or mesh.num_cells() == facts["cells"], name
        assert measure(mesh) == pytest.approx(facts["measure"], rel=1e-6), name
        for group, size in facts["groups"].items():
            assert measure(mesh, int(group) if group.isdigit() else group) == pytest.approx(size, rel=1e-6), name


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_formats_in_an_awkward_folder(tmp_path, version, binary):
    (folder := tmp_path / "my données; $x").mkdir()
    options = {"MshFileVersion": version, "Binary": binary, "RecombineAll": 1, "ElementOrder": 2}
    mesh = pm.read_mesh(with_gmsh(folder / "a disk.msh", disk, RecombinationAlgorithm=3, **options))
    assert (measure(mesh), measure(mesh, "rim")) == pytest.approx((np.pi, 2 * np.pi), rel=1e-4)
    assert pm.boundary_names(mesh) == {7: "rim"}


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"ElementOrder": 2}, 1e-4),
        ({"ElementOrder": 4}, 1e-8),
        ({"ElementOrder": 2, "SecondOrderIncomplete": 1, "RecombineAll": 1}, 1e-4),
        ({"ElementOrder": 3, "RecombineAll": 1, "RecombinationAlgorithm": 0}, 1e-5),
    ],
)
def test_splitting_keeps_names_and_curvature(tmp_path, options, tolerance):
    mesh = pm.read_mesh(with_gmsh(tmp_path / "disk.msh", disk, **options), to_quads=True)
    assert mesh.ufl_cell().cellname == "quadrilateral"
    assert (measure(mesh), measure(mesh, "rim")) == pytest.approx((np.pi, 2 * np.pi), rel=tolerance)


def test_tetrahedra_split_into_hexahedra(tmp_path):
    def box(model):
        model.occ.addBox(0, 0, 0, 1, 2, 3)
        model.occ.synchronize()
        model.addPhysicalGroup(2, range(1, 7), name="skin")
        model.addPhysicalGroup(3, [1])

    path = with_gmsh(tmp_path / "box.msh", box, dim=3, MeshSizeMin=1.5)
    for to_quads, cell in (False, "tetrahedron"), (True, "hexahedron"):
        mesh = pm.read_mesh(path, to_quads=to_quads)
        assert (measure(mesh), measure(mesh, "skin")) == pytest.approx((6, 22)) and mesh.ufl_cell().cellname == cell


@pytest.mark.filterwarnings("ignore:.*diagonal")
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"ElementOrder": 2}, 1e-4),
        ({"ElementOrder": 4}, 1e-8),
        ({"ElementOrder": 3, "RecombineAll": 1, "RecombinationAlgorithm": 0}, 1e-5),
    ],
)
def test_triangles_keep_names_and_curvature(tmp_path, options, tolerance):
    mesh = pm.read_mesh(with_gmsh(tmp_path / "disk.msh", disk, **options))
    assert mesh.ufl_cell().cellname == "triangle"
    assert (measure(mesh), measure(mesh, "rim")) == pytest.approx((np.pi, 2 * np.pi), rel=tolerance)


def test_hexahedra_prisms_and_pyramids_become_tetrahedra_that_fit(tmp_path):
    def stack(model):
        """A layer of hexahedra and prisms, under tetrahedra that meet it with pyramids."""
        corners = [model.geo.addPoint(x, y, 0, 0.3) for x, y in ((0, 0), (1, 0), (1.3, 1), (0, 1))]
        sides = [model.geo.addLine(a, b) for a, b in zip(corners, corners[1:] + corners[:1], strict=True)]
        model.geo.mesh.setRecombine(2, base := model.geo.addPlaneSurface([model.geo.addCurveLoop(sides)]))
        model.geo.extrude(model.geo.extrude([(2, base)], 0, 0, 0.2, [2], recombine=True)[:1], 0, 0, 0.8)
        model.geo.synchronize()
        model.addPhysicalGroup(2, [tag for _, tag in model.getBoundary(model.getEntities(3), oriented=False)], 1)
        model.addPhysicalGroup(3, [1, 2])

    path = with_gmsh(tmp_path / "stack.msh", stack, dim=3, RecombinationAlgorithm=0)
    with pytest.warns(UserWarning, match="(?=.*hexahedra)(?=.*prisms)(?=.*pyramids).* became"):
        mesh = pm.read_mesh(path)
    # A face that two cells cut differently would count as boundary.
    skin = 2 * 1.15 + 3.3 + 1.09**0.5
    assert (measure(mesh), measure(mesh, 1), fd.assemble(1 * fd.ds(mesh))) == pytest.approx((1.15, skin, skin))
    with pytest.raises(pm.InputError, match="Leave to_quads out"):
        pm.read_mesh(path, to_quads=True)


def test_a_solid_is_meshed_with_curved_tetrahedra():
    def ball(gmsh):
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], name="skin")

    mesh = pm.generate_mesh(ball, lambda x, y, z: 0.3 + 0.05 * z, degree=2)
    assert (measure(mesh), measure(mesh, "skin")) == pytest.approx((4 * np.pi / 3, 4 * np.pi), rel=1e-3)


def test_coarse_curved_tetrahedra_are_untangled():
    def channel(gmsh):
        occ = gmsh.model.occ
        occ.cut([(3, occ.addBox(0, 0, 0, 2.5, 0.41, 0.41))], [(3, occ.addCylinder(0.5, 0.2, 0, 0, 0, 0.41, 0.05))])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)])

    mesh = pm.generate_mesh(channel, lambda x, y, z: 0.08 * min(np.hypot(x - 0.5, y - 0.2) / 0.05, 4), 2)
    assert measure(mesh) == pytest.approx(0.41 * (2.5 * 0.41 - np.pi * 0.05**2), rel=1e-3)


def test_parts_that_touch_without_being_joined_get_a_warning(tmp_path):
    def squares(model):
        for x in 0, 1:
            model.occ.addRectangle(x, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(1, range(1, 9))
        model.addPhysicalGroup(2, [1, 2])

    with pytest.warns(UserWarning, match=r"2 separate parts touch but are not joined.*at \(1, "):
        pm.read_mesh(with_gmsh(tmp_path / "two.msh", squares))


def test_blanks_round_a_name_do_not_count(tmp_path):
    assert_two_cells(read(tmp_path, TWO_CELLS.replace('"outlet"', f'"{"outlet":80}"')))


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", " \n", "\n\n"]),
    turn=st.integers(0, 3),
    mirror=st.booleans(),
)
def test_the_same_mesh_however_it_is_saved(tmp_path_factory, encoding, ending, turn, mirror):
    corners = np.roll([1, 2, 5, 4], turn)[:: -1 if mirror else 1]
    text = TWO_CELLS.replace("1 2 5 4", " ".join(map(str, corners))).replace("\n", ending)
    assert_two_cells(read(tmp_path_factory.mktemp("saved"), text.encode(encoding)))


@given(st.integers(1, len(TWO_CELLS) - 2))
def test_a_truncated_file_is_refused(tmp_path_factory, length):
    with pytest.raises(pm.InputError, match="truncated"):
        read(tmp_path_factory.mktemp("cut"), TWO_CELLS[:length])


@given(st.integers(0, len(TWO_CELLS) - 1), st.sampled_from(["", "9", "-", "\0", "1e99", "$", "nan"]))
def test_damage_never_crashes(tmp_path_factory, place, text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            mesh = read(tmp_path_factory.mktemp("damaged"), TWO_CELLS[:place] + text + TWO_CELLS[place + 1 :])
        except pm.InputError as error:
            assert "mesh.msh" in str(error)
        else:
            assert measure(mesh) > 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 12\n", "Git LFS"),
        (TWO_CELLS.replace("5 1.5 1 0", "5 -0.5 0.5 0"), r"tangled.* at \(0\.25, 0\.375\)"),
        (TWO_CELLS.replace("1 2 5 4", "1 2 4 5"), "tangled|no cell's edge"),
        (TWO_CELLS.replace("3 1 3 6", "3 1 2 6"), r"'outlet' has a line that is no cell's edge, at \(2\.25, 0\.5\)"),
        (TWO_CELLS.replace("6 3 1 0", "6 3 1 1"), "plane"),
        (TWO_CELLS.replace("2 5 6 3", "2 5 6 77"), "damaged"),
        (TWO_CELLS.replace("8\n1 1 2", "6\n1 1 2").split("7 3 2")[0] + "$EndElements\n", "no surface"),
        (TWO_CELLS + "$Periodic\n1\n1 1 1\n2\n3 1\n6 4\n$EndPeriodic\n", "three cells between"),
        (TWO_CELLS + "$Periodic\n1\n1 1 1\n3\n3 1\n6 4\n$EndPeriodic\n", r"\$Periodic section is damaged"),
        (TWO_CELLS.replace("$Nodes\n6", "$Nodes\n6000000000"), "announces 6,000,000,000 nodes"),
    ],
    ids=range(11),
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(pm.InputError, match=message):
        read(tmp_path, content)


def test_a_missing_file_or_a_folder(tmp_path):
    for path, message in ((tmp_path / "none.msh", "No such file"), (tmp_path, "directory")):
        with pytest.raises(pm.InputError, match=message):
            pm.read_mesh(path)


def test_periodic_sides_can_be_kept_apart(tmp_path):
    assert_two_cells(
        read(tmp_path, TWO_CELLS + "$Periodic\n1\n1 1 1\n2\n3 1\n6 4\n$EndPeriodic\n", ignore_periodic=True)
    )


def test_scripts_are_never_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran.txt"}";\n'
    with pytest.raises(pm.InputError, match="never run"):
        read(tmp_path, script + "/*\n" + TWO_CELLS + "*/")
    (tmp_path / "mesh.msh.opt").write_text(script)
    assert_two_cells(read(tmp_path, TWO_CELLS))
    assert not (tmp_path / "ran.txt").exists()


def test_an_untagged_side_is_announced_and_can_be_held(tmp_path):
    with pytest.warns(UserWarning, match=r"1 of its 6 .* at \(3, 0\.5\).*open"):
        mesh = read(tmp_path, TWO_CELLS.replace("8\n1 1 2", "7\n1 1 2").replace("6 1 2 3 1 3 6\n", ""))
    V, u = flows.velocity(mesh)
    assert pm.FlowProblem(u, 1.0, fd.DirichletBC(V, 0, "on_boundary")).formulation().conditions.enclosed


def test_tag_zero_and_a_facet_in_two_groups(tmp_path):
    text = TWO_CELLS.replace("6 1 2 3 1 3 6", "6 1 2 0 1 3 6\n9 1 2 5 1 1 2").replace("8\n1 1 2", "9\n1 1 2")
    mesh = read(tmp_path, text)
    assert [measure(mesh, tag) for tag in (0, 2, 5)] == pytest.approx([1, 6, 1.5])


def test_the_users_gmsh_session_is_left_alone(tmp_path):
    def draw(model):
        disk(model)
        assert_two_cells(read(tmp_path, TWO_CELLS))
        assert measure(flows.kovasznay_mesh(2)) == pytest.approx(4)
        assert model.getPhysicalName(1, 7) == "rim" and gmsh.option.getNumber("Mesh.RecombineAll") == 0

    with_gmsh(tmp_path / "disk.msh", draw)


def test_names_survive_a_plain_checkpoint_and_refinement(tmp_path):
    mesh = read(tmp_path, TWO_CELLS)
    names = {1: "in/out " + "é" * 200, 2: "side wall", 3: "outlet"}
    pm.name_boundaries(mesh, {1: names[1]})
    with fd.CheckpointFile(str(tmp_path / "plain.h5"), "w") as file:
        file.save_mesh(mesh)
    assert pm.boundary_names(pm.read_mesh(tmp_path / "plain.h5")) == names
    assert measure(fd.MeshHierarchy(mesh, 1)[-1], "side wall") == pytest.approx(6)


def test_the_mesh_command(tmp_path, capsys):
    assert main(["mesh", str(flows.ROOT / "tests/data/two_cells.msh"), "--plot", str(tmp_path / "mesh.png")]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "2 quadrilaterals" in words and "2 side wall 6" in words and "aspect ratio 1.5" in words
    assert (tmp_path / "mesh.png").read_bytes().startswith(b"\x89PNG")
    assert main(["mesh", str(with_gmsh(tmp_path / "disk.msh", disk))]) == 0
    assert "triangles" in capsys.readouterr().out
    assert main(["mesh", str(tmp_path / "disk.msh"), "--to-quads"]) == 0
    assert "quadrilaterals" in capsys.readouterr().out
