"""XDMF, with its boundary tags in the same file or in another. meshio reads one grid only, and DOLFINx writes more."""

import re
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import scipy.sparse

from ...support.errors import Refusal
from ...support.io.text import decode, numbers
from ..geometry import point_tree
from .arrays import choose_tags
from .hdf5 import loaded
from .model import CORNERS, Block, Model, distinct_rows, family_of

#: For each of XDMF's codes in a mixed topology, the elements' name and their number of nodes.
_MIXED = {4: ("tri", 3), 5: ("quad", 4), 6: ("tet", 4), 7: ("pyr", 5), 8: ("wedge", 6), 9: ("hex", 8)}
_MIXED |= {34: ("edge", 3), 35: ("quad", 9), 36: ("tri", 6), 37: ("quad", 8), 38: ("tet", 10), 39: ("pyr", 13)}
_MIXED |= {40: ("wedge", 15), 41: ("wedge", 18), 48: ("hex", 20), 50: ("hex", 27)}


def read_xdmf(path: Path, arrays: list[str], tag_files: list[Path]) -> Model:
    """Without `tag_files`, and with no boundary tags of its own, the mesh takes those of a file beside it that fits."""
    file = _File(path)
    grids = [file.model(grid, arrays) for grid in file.grids]
    model = max(grids, key=lambda grid: grid.dim)
    if (dim := model.dim) < 2:
        raise Refusal("it has lines only, as a file of boundary tags does. Give the file of the cells instead.")
    others = [_Fitted(model, grid) for grid in grids if grid is not model and _is_tagged(grid)]
    if not all(other.fits for other in others):
        raise Refusal("it holds several meshes. Save the one that you need in a file of its own.")
    names = set(file.array_names)
    for tag_file in tag_files:
        try:
            names |= set((file := _File(tag_file)).array_names)
            found = [_Fitted(model, file.model(grid, arrays)) for grid in file.grids]
        except (Refusal, OSError) as error:
            raise Refusal(f"its tags in '{tag_file}' cannot be read: {error}") from None
        if not all(other.fits for other in found) or not any(_is_tagged(other.grid) for other in found):
            raise Refusal(f"'{tag_file}' has no tags, or they belong to another mesh.")
        others += found
    if missing := set(arrays) - names:
        raise Refusal(f"there is no file or cell data {missing.pop()!r}. Its cell data: {', '.join(names) or 'none'}.")
    if not tag_files and not any(_is_tagged(grid, dim - 1) for grid in grids):
        others += _beside(path, model, arrays)
    for other in others:
        model.blocks += other.blocks
        model.names |= other.grid.names
    return model


def _is_tagged(grid: Model, dim: int | None = None) -> bool:
    return any((block.tags >= 0).any() for block in grid.blocks if dim in (None, block.dim))


class _Fitted:
    """The elements of a `grid` on the nodes of the `model`, and whether they are all its cells or parts of them."""

    def __init__(self, model: Model, grid: Model) -> None:
        self.grid, self.blocks, nearest = grid, [], np.arange(len(grid.points))
        if not np.array_equal(model.points, grid.points):
            ours, theirs = (
                np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) for points in (model.points, grid.points)
            )
            # One of the two may be in single precision.
            nearest = point_tree(ours).query(theirs, distance_upper_bound=1e-6 * abs(ours).max())[1]
        cells = model.of_dimension(model.dim)
        owners = scipy.sparse.vstack([_incidence(block.corners, len(model.points) + 1) for block in cells]).T.tocsr()
        self.fits = True
        for block in (block for block in grid.blocks if block.dim >= model.dim - 1):
            nodes = nearest[block.nodes]
            # A sample tells another mesh from this one. Every facet is checked when the mesh is built.
            sample = nodes[:: 1 + len(nodes) // 5000, : CORNERS[block.family]]
            shared = (_incidence(sample, len(model.points) + 1) @ owners).max(axis=1).toarray()
            self.fits &= bool((shared == sample.shape[1]).all() and nodes.max() < len(model.points))
            self.blocks.append(Block(block.family, nodes, block.tags))


def _incidence(corners: np.ndarray, count: int) -> scipy.sparse.csr_array:
    starts = corners.shape[1] * np.arange(len(corners) + 1)
    return scipy.sparse.csr_array((np.ones(corners.size, np.int8), corners.ravel(), starts), (len(corners), count))


def _beside(path: Path, model: Model, arrays: list[str]) -> list[_Fitted]:
    """The tagged facets in the one other XDMF file of this folder that has some which fit."""
    found: dict[Path, list[_Fitted]] = {}
    for other in sorted(path.parent.iterdir()):
        if other.suffix.lower() not in (".xdmf", ".xmf") or other.name == path.name or not other.is_file():
            continue
        try:
            file = _File(other)
            grids = [file.model(grid, arrays) for grid in file.grids if file.may_have(grid, model.dim - 1)]
        except (Refusal, OSError, ValueError, KeyError) as error:
            model.notes.append(f"'{other.name}' beside it may hold its boundary tags, but cannot be read: {error}")
            continue
        fitted = [_Fitted(model, grid) for grid in grids if grid.dim == model.dim - 1 and _is_tagged(grid)]
        if fitted := [grid for grid in fitted if grid.fits]:
            found[other] = fitted
    if found:
        model.notes.clear()
    if len({_signature(grids) for grids in found.values()}) > 1:
        names = [other.name for other in found]
        raise Refusal(f"its boundary tags may be in any of {names}. Name the file, as in tags={names[0]!r}.")
    return next(iter(found.values()), [])


def _signature(grids: list[_Fitted]) -> bytes:
    rows = [np.column_stack([np.sort(b.corners), b.tags]) for grid in grids for b in grid.blocks]
    return b"".join(part[distinct_rows(part)[0]].tobytes() for part in rows)


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        text = re.sub(r"^\s*<\?xml.*?\?>", "", decode(self.path.read_bytes())).lstrip()
        try:
            self._root = ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            raise Refusal(f"it is truncated, or its XML is damaged ({error}).") from None
        # A time series repeats its mesh, or refers to it.
        for series in self._root.iterfind(".//Grid[@CollectionType='Temporal']"):
            series[:] = [grid for grid in series.findall("Grid")[:1] if grid.find("Topology") is not None]
        self.grids = [grid for grid in self._root.iter("Grid") if grid.find("Topology") is not None]
        if not self.grids:
            raise Refusal("it has no grid with a topology.")
        self.array_names = [item.get("Name", "") for item in self._root.iterfind(".//Attribute[@Center='Cell']")]

    def _referred(self, item: ElementTree.Element) -> ElementTree.Element:
        if (reference := item.get("Reference")) is None:
            return item
        return self._at((item.text or "").strip() if reference == "XML" else reference, item.tag)

    def _at(self, xpath: str, tag: str) -> ElementTree.Element:
        found = self._root.find(re.sub(r"^/Xdmf|^(?=//)", ".", xpath))
        if found is None or found.tag != tag:
            raise Refusal(f"it is damaged: it refers to {xpath!r}, which is no {tag} of its own.")
        return found

    def _part(self, grid: ElementTree.Element, tag: str) -> ElementTree.Element:
        if (own := grid.find(tag)) is not None:
            return self._referred(own)
        for include in grid.findall("{*}include"):
            if pointer := re.fullmatch(rf"xpointer\((.*/{tag})\)", include.get("xpointer", "")):
                return self._at(pointer[1], tag)
        raise Refusal(f"its grid has no {tag}.")

    def _values(self, parent: ElementTree.Element) -> np.ndarray:
        if len(items := parent.findall("DataItem")) > 1:
            return np.column_stack([self._item(item).ravel() for item in items])
        return self._item(self._part(parent, "DataItem"))

    def _item(self, item: ElementTree.Element) -> np.ndarray:
        item = self._referred(item)
        text, shape = (item.text or "").strip(), [int(size) for size in item.get("Dimensions", "-1").split()]
        kind, storage = item.get("DataType", item.get("NumberType", "Float")), item.get("Format", "XML")
        name, _, key = text.rpartition(":") if storage == "HDF" else (text, "", "")
        if storage == "XML":
            values = numbers(text)
        else:
            # The pair may have been moved since it was written.
            name = name.replace("\\", "/")
            places = [
                place for place in (self.path.parent / name, self.path.parent / Path(name).name) if place.is_file()
            ]
            if not places:
                raise Refusal(f"its data are in '{name}', which is missing.")
            if storage == "HDF":
                try:
                    with h5py.File(places[0], "r") as file:
                        values = loaded(file[key])
                except (OSError, KeyError) as error:
                    raise Refusal(f"'{name}', which holds its data, is truncated or damaged: {error}") from None
            else:
                order, letter = ">" if item.get("Endian") == "Big" else "=", {"Float": "f", "UInt": "u"}.get(kind, "i")
                values = np.fromfile(
                    places[0], order + letter + item.get("Precision", "4"), offset=int(item.get("Seek", 0))
                )
        if -1 not in shape and values.size != np.prod(shape, dtype=object):
            raise Refusal(f"it is damaged: an array of {' by '.join(map(str, shape))} has {values.size} values.")
        return values.reshape(shape)

    def _kind(self, grid: ElementTree.Element) -> str:
        topology = self._part(grid, "Topology")
        return topology.get("TopologyType", topology.get("Type", ""))

    def may_have(self, grid: ElementTree.Element, dim: int) -> bool:
        """Whether it may be a grid of tagged elements of this dimension, as far as the XML alone tells."""
        pattern = "mixed|line|edge" if dim == 1 else "mixed|tri|quad"
        return bool(re.search(pattern, self._kind(grid), re.I)) and grid.find("Attribute[@Center='Cell']") is not None

    def model(self, grid: ElementTree.Element, arrays: list[str]) -> Model:
        geometry, kind = self._part(grid, "Geometry"), self._kind(grid)
        if "mesh" in kind.lower():
            raise Refusal(f"it is a structured grid ({kind}). Save it as an unstructured one.")
        axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).replace("_", "")
        model = Model(self._values(geometry).reshape(-1, len(axes)).astype(float), zero_is_default=True)
        if kind.lower() == "polyvertex":
            return model
        nodes = self._values(topology := self._part(grid, "Topology"))
        if (nodes % 1).any():
            raise Refusal("it is damaged: its cells' nodes are not whole numbers.")
        if kind.lower() == "mixed":
            count, blocks = _mixed(nodes.astype(np.int64).ravel())
        else:
            count = int(topology.get("NumberOfElements", topology.get("Dimensions", str(len(nodes)))).split()[0])
            blocks = [(family_of(kind), nodes.astype(np.int64).reshape(count, -1), np.arange(count))]
        data = {item.get("Name", ""): self._values(item) for item in grid.findall("Attribute[@Center='Cell']")}
        for family, members, _ in blocks:
            model.add(family, members - int(topology.get("BaseOffset", 0)))
        space = np.count_nonzero(np.ptp(model.points, axis=0))
        if (tags := choose_tags(data, arrays, any(block.dim < space for block in model.blocks))) is not None:
            if len(tags) != count:
                raise Refusal(f"it is damaged: it has {len(tags)} tags for {count} elements.")
            for block, (_, _, places) in zip(model.blocks, blocks, strict=True):
                block.tags = tags[places]
        # As meshio writes the names of Gmsh's groups.
        for information in grid.findall("Information"):
            for name, dim, tag in re.findall(r'key="([^"]*)" dim="(\d)">(\d+)<', information.text or ""):
                model.names[int(dim), int(tag)] = name
        return model


def _mixed(values: np.ndarray) -> tuple[int, list[tuple[str, np.ndarray, np.ndarray]]]:
    """The number of elements, and for each type its family, its nodes and its places among them."""
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    start = count = 0
    while start < len(values):
        if (code := values.item(start)) in (1, 2, 3):
            start, size = start + 1, values.item(start + 1)
            name = {1: "point", 2: "line" if size == 2 else "chain", 3: {3: "tri", 4: "quad"}.get(size, "polygon")}[
                code
            ]
        else:
            name, size = _MIXED.get(code, (str(code), len(values)))
        found.setdefault((name, size), []).append((start + 1, count))
        start, count = start + 1 + abs(size), count + 1
    blocks = {key: np.array(places).T for key, places in found.items() if key[0] != "point"}
    return count, [
        (family_of(name), values[starts[:, None] + np.arange(size)], places)
        for (name, size), (starts, places) in blocks.items()
    ]
