"""Meshes of the box [0, 2] × [0, 1] (× [0, 1]), and writers for them that share no code with the readers."""

import contextlib
import io

import gmsh
import h5py
import meshio
import numpy as np
from scipy.io import netcdf_file

#: Outward, from a table of this file's own.
FACES = {
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["013", "123", "032", "021"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
    "wedge": ["0143", "1254", "0352", "021", "345"],
    "pyramid": ["014", "124", "234", "304", "0321"],
}
TAGS = {"inlet": 11, "outlet": 12, "walls": 13}


def with_gmsh(path, draw, dim=2, **options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        draw(gmsh.model)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def box(path, kind, periodic=False, size=0.45, **options):
    """`kind` is a cell's name, or "mixed": hexahedra and prisms under pyramids and tetrahedra."""
    dim = 2 if kind in ("triangle", "quad") else 3

    def draw(model):
        geo = model.geo
        corners = [geo.addPoint(x, y, 0, size) for x, y in ((0, 0), (2, 0), (2, 1), (0, 1))]
        sides = [geo.addLine(a, b) for a, b in zip(corners, corners[1:] + corners[:1], strict=True)]
        base = [(2, geo.addPlaneSurface([geo.addCurveLoop(sides)]))]
        if kind in ("quad", "hexahedron", "mixed"):
            geo.mesh.setRecombine(2, 1)
            gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0 if kind == "mixed" else 3)
        if kind == "mixed":
            geo.extrude(geo.extrude(base, 0, 0, 0.2, [1], recombine=True)[:1], 0, 0, 0.8)
        elif dim == 3:
            geo.extrude(base, 0, 0, 1, [] if kind == "tetra" else [2], recombine=kind != "tetra")
        geo.synchronize()
        skin = [tag for _, tag in model.getBoundary(model.getEntities(dim), oriented=False)]
        ends = [[tag for tag in skin if np.allclose(model.getBoundingBox(dim - 1, tag)[::3], x)] for x in (0, 2)]
        for name, members in zip(TAGS, [*ends, list(set(skin) - {*ends[0], *ends[1]})], strict=True):
            if periodic != "bare" or name == "walls":
                model.addPhysicalGroup(dim - 1, members, TAGS[name], name)
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1, "fluid")
        if periodic:
            model.mesh.setPeriodic(dim - 1, ends[1], ends[0], (np.eye(4) + 2 * np.eye(4, k=3)).ravel())

    return with_gmsh(path, draw, dim, **options)


def as_meshio(path):
    mesh = meshio.gmsh.read(path)
    data = {name: mesh.cell_data[name] for name in ("gmsh:physical", "gmsh:geometrical")}
    return meshio.Mesh(mesh.points, mesh.cells, cell_data=data, field_data=mesh.field_data)


def with_meshio(path, mesh, *arguments, **options):
    with contextlib.redirect_stderr(io.StringIO()):
        meshio.write(path, mesh, *arguments, **options)
    return path


def parts(mesh):
    """The cells by type, and for each face its corners, its boundary's tag or 0, and its (cell, side) from 1."""
    dim = max(block.dim for block in mesh.cells)
    cells = {kind: nodes for kind, nodes in mesh.cells_dict.items() if meshio.CellBlock(kind, nodes).dim == dim}
    tagged = zip(mesh.cells, mesh.cell_data["gmsh:physical"], strict=True)
    tags = {frozenset(row): tag for block, own in tagged for row, tag in zip(block.data, own, strict=True)}
    faces = {}
    for number, (kind, row) in enumerate(((name, row) for name in cells for row in cells[name]), start=1):
        for side, face in enumerate(FACES[kind], start=1):
            corners = row[list(map(int, face))]
            faces.setdefault(frozenset(corners), (corners, tags.get(frozenset(corners), 0), []))[2].append(
                (number, side)
            )
    return dim, cells, list(faces.values())


def fluent(path, mesh, periodic=False):
    dim, cells, faces = parts(mesh)
    nodes, count = f"1 {len(mesh.points):x}", sum(map(len, cells.values()))
    lines = ['(0 "a box (made for tests")', f"(2 {dim})", f"(10 (0 {nodes} 0))", f"(12 (0 1 {count:x} 0))"]
    lines += [f"(13 (0 1 {len(faces):x} 0))", f"(10 (1 {nodes} 1 {dim})", "("]
    lines += [" ".join(map(str, point[:dim])) for point in mesh.points] + ["))", f"(12 (2 1 {count:x} 1 0))"]
    first, ends = 1, {}
    for tag in 0, *TAGS.values():
        own = [face for face in faces if face[1] == tag]
        sizes = {len(face[0]) for face in own}
        size = 0 if len(sizes) > 1 or tag == TAGS["walls"] else min(sizes)
        lines.append(f"(13 ({tag or 3:x} {first:x} {first + len(own) - 1:x} {3 if tag else 2} {size})(")
        for corners, _, sides in own:
            numbers = [len(corners)] * (not size) + [*(corners + 1), *[cell for cell, _ in sides], 0][
                : len(corners) + 2
            ]
            lines.append(" ".join(f"{number:x}" for number in numbers))
        ends[tag] = first + np.argsort([mesh.points[face[0]].mean(axis=0) @ [0, 1, np.pi] for face in own])
        lines.append("))")
        first += len(own)
    if periodic:
        lines += [
            f"(18 (1 {len(ends[11]):x} b c)(",
            *(f"{a:x} {b:x}" for a, b in zip(ends[11], ends[12], strict=True)),
            "))",
        ]
    lines += ["(45 (2 fluid water)())", "(45 (3 interior inside)())"]
    path.write_text("\n".join(lines + [f"(45 ({tag} wall {name})())" for name, tag in TAGS.items()]) + "\n")
    return path


def exodus(path, mesh, hdf5=False, node_sets=False):
    dim, cells, faces = parts(mesh)
    variables = {f"coord{axis}": values for axis, values in zip("xyz"[:dim], mesh.points.T, strict=False)}
    variables |= {f"connect{n}": (nodes + 1).astype("i4") for n, nodes in enumerate(cells.values(), start=1)}
    kind = "ns" if node_sets else "ss"
    variables["eb_prop1"] = np.arange(1, len(cells) + 1, dtype="i4")
    variables[f"{kind}_prop1"] = np.array(list(TAGS.values()), "i4")
    variables[f"{kind}_names"] = np.array(list(TAGS), "S33").view("S1").reshape(3, -1)
    for n, tag in enumerate(TAGS.values(), start=1):
        own = [face for face in faces if face[1] == tag]
        if node_sets:
            variables[f"node_ns{n}"] = np.unique(np.concatenate([face[0] + 1 for face in own])).astype("i4")
        else:
            variables[f"elem_ss{n}"], variables[f"side_ss{n}"] = np.array([face[2][0] for face in own], "i4").T
    types = {f"connect{n}": name.upper() for n, name in enumerate(cells, start=1)}
    with h5py.File(path, "w") if hdf5 else netcdf_file(path, "w", version=2) as file:
        for name, values in variables.items():
            if hdf5:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(types.get(name, ""))
            else:
                for size in {size for size in values.shape if f"n{size}" not in file.dimensions}:
                    file.createDimension(f"n{size}", size)
                variable = file.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])
                variable[:], variable.elem_type = values, types.get(name, "none")
    return path


def abaqus(path, mesh):
    """As Abaqus/CAE writes it: a part that is turned and shifted back by its instance, and surfaces of faces."""
    dim, cells, faces = parts(mesh)
    types = {"triangle": "CPE3", "quad": "CPS4R", "tetra": "FC3D4", "hexahedron": "FC3D8", "wedge": "C3D6"}
    labels = {"tetra": "2341", "hexahedron": "345612", "wedge": "34512", "pyramid": "23451"}
    stored = mesh.points[:, [1, 0, 2]] * [1, -1, 1] - [5, 0, 0]
    lines = ["*Heading", "** Job name: box", "*Part, name=Part-1", "*Node"]
    lines += [f"{10 * n:7}, " + ", ".join(map(str, point[:dim])) for n, point in enumerate(stored, start=1)]
    kinds = [None]
    for kind, rows in cells.items():
        lines.append(f"*Element, type={types.get(kind, 'C3D5')}")
        for row in rows:
            lines.append(f"{len(kinds)}, " + ", ".join(map(str, 10 * row + 10)))
            kinds.append(kind)
    lines += ["*Nset, nset=Fluid, generate", f"10, {10 * len(stored)}, 10", "*Elset, elset=Fluid, generate"]
    lines += [f"1, {len(kinds) - 1}, 1", "*End Part", "*Assembly, name=Assembly", "*Instance, name=I-1, part=Part-1"]
    lines += ["5., 0., 0.", "0., 0., 0., 0., 0., 1., 90.", "*End Instance"]
    for name, tag in TAGS.items():
        sets = {}
        for cell, side in (face[2][0] for face in faces if face[1] == tag):
            sets.setdefault(labels.get(kinds[cell], "1234")[side - 1], []).append(cell)
        for label, members in sets.items():
            lines += [f"*Elset, elset=_{name}_S{label}, internal, instance=I-1", ", ".join(map(str, members)) + ","]
        lines += [f"*Surface, type=ELEMENT, name={name}", *(f"_{name.upper()}_S{label}, S{label}" for label in sets)]
    path.write_text("\n".join(lines) + "\n*End Assembly\n")
    return path


def xdmf_pair(path, mesh, tag_file="facets.xdmf", **options):
    """As FEniCS users convert it: the cells in one file, and the facets in another."""
    dim = max(block.dim for block in mesh.cells)
    for file, own in (path, dim), (path.with_name(tag_file), dim - 1):
        kind = next(block.type for block in mesh.cells if block.dim == own)
        data = {"name_to_read": [mesh.get_cell_data("gmsh:physical", kind)]}
        with_meshio(
            file, meshio.Mesh(mesh.points[:, :dim], {kind: mesh.get_cells_type(kind)}, cell_data=data), **options
        )
    return path


def dolfinx(path, mesh, unmarked=None):
    """One file with a grid of facets. With a value for the `unmarked`, it lists every facet, as DOLFIN does."""
    dim, cells, faces = parts(mesh)
    ((kind, nodes),) = cells.items()
    faces = [face for face in faces if face[1] or unmarked is not None]
    arrays = {"x": mesh.points[:, :dim], "cells": nodes, "facets": np.array([face[0] for face in faces])}
    arrays["values"] = np.array([[int(face[1]) or unmarked] for face in faces], "u8")
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.update(arrays)
    x, topology, facets, values = (
        f'<DataItem Dimensions="{len(a)} {a.shape[1]}" Format="HDF">{path.stem}.h5:/{name}</DataItem>'
        for name, a in arrays.items()
    )
    names = {"triangle": "Triangle", "quad": "Quadrilateral", "tetra": "Tetrahedron", "hexahedron": "Hexahedron"}
    side = {2: "PolyLine", 3: "Triangle", 4: "Quadrilateral"}[len(faces[0][0])]
    path.write_text(f"""<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh"><Topology TopologyType="{names[kind]}" NumberOfElements="{len(nodes)}">{topology}</Topology>
<Geometry GeometryType="{"XYZ"[:dim]}">{x}</Geometry></Grid>
<Grid Name="marks"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)" />
<Topology TopologyType="{side}" NumberOfElements="{len(faces)}">{facets}</Topology>
<Attribute Name="marks" AttributeType="Scalar" Center="Cell">{values}</Attribute></Grid>
</Domain></Xdmf>
""")
    return path


def med(path, mesh):
    """As meshio writes it, with families."""
    copy = meshio.Mesh(mesh.points, mesh.cells_dict)
    copy.cell_data["cell_tags"] = [-mesh.get_cell_data("gmsh:physical", kind) for kind in mesh.cells_dict]
    copy.cell_tags = {-tag: [name] for name, tag in (TAGS | {"fluid": 1}).items()}
    return with_meshio(path, copy, "med")


#: Writers from meshio's mesh, each with its suffix and whether it keeps the names.
WRITERS = {
    "Fluent": (fluent, ".msh", True),
    "Exodus": (exodus, ".exo", True),
    "Exodus in HDF5": (lambda path, mesh: exodus(path, mesh, hdf5=True), ".e", True),
    "Abaqus": (abaqus, ".inp", True),
    "MED": (med, ".med", True),
    "VTU": (with_meshio, ".vtu", False),
    "VTU as text": (lambda path, mesh: with_meshio(path, mesh, binary=False), ".vtu", False),
    "XDMF": (with_meshio, ".xdmf", False),
    "XDMF as text": (lambda path, mesh: with_meshio(path, mesh, data_format="XML"), ".xdmf", False),
}
#: The formats that Gmsh writes itself, in the same way.
GMSH_WRITES = {"SU2 by Gmsh": (".su2", True), "MED by Gmsh": (".med", True), "Abaqus by Gmsh": (".inp", True)}
GMSH_WRITES["VTK by Gmsh"] = ".vtk", False


def written(folder, form, kind, **options):
    """The file, and whether it has names."""
    if form in GMSH_WRITES:
        suffix, is_named = GMSH_WRITES[form]
        return box(folder / f"box{suffix}", kind, **options), is_named
    write, suffix, is_named = WRITERS[form]
    return write(folder / f"box{suffix}", as_meshio(box(folder / "source.msh", kind, **options))), is_named
