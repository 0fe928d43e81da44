"""Abaqus input files. meshio would drop the surfaces, and knows few of the element types that meshers write."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...support.errors import Refusal
from ...support.io.text import decode, numbers, ragged_rows
from .model import Model, positions_of

_SOLIDS = {4: "Tetrahedron", 10: "Tetrahedron", 5: "Pyramid", 13: "Pyramid", 6: "Prism", 15: "Prism"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "Hexahedron")
#: Where Abaqus's faces S1, S2, … stand in `SIDES`, if not in order.
_FACES = {"Tetrahedron": [3, 0, 1, 2], "Hexahedron": [4, 5, 0, 1, 2, 3], "Prism": [3, 4, 0, 1, 2]}
_FACES["Pyramid"] = [4, 0, 1, 2, 3]


class _Deck:
    """What the keywords define. Abaqus ignores the case of names, so the first spelling stands for all."""

    def __init__(self) -> None:
        self.nodes: list[np.ndarray] = []
        self.elements: list[tuple[str, np.ndarray]] = []
        self.sets: dict[str, dict[str, list[np.ndarray]]] = {"NSET": {}, "ELSET": {}}
        self.surfaces: dict[str, list[tuple[np.ndarray, str]]] = {}
        self.placements: list[np.ndarray] = []
        self._spellings: dict[str, str] = {}

    def _name(self, text: str) -> str:
        return self._spellings.setdefault(text.upper(), text)

    def _members(self, kind: str, word: str) -> np.ndarray:
        # In an assembly, the instance's name comes first.
        for candidate in word, word.partition(".")[2]:
            if candidate.isdigit():
                return np.array([int(candidate)])
            if self._name(candidate) in self.sets[kind]:
                return np.concatenate(self.sets[kind][self._name(candidate)])
        raise Refusal(f"it is damaged or truncated: it refers to the set {word!r}, which it does not define.")

    def read(self, keyword: str, options: dict[str, str], body: str) -> None:
        spaced, members = body.replace(",", " "), None
        if keyword == "NODE":
            values, starts, lengths = ragged_rows(spaced, float)
            if options.get("SYSTEM", "R").upper() != "R" or lengths.min(initial=3) < 3:
                raise Refusal("it is truncated, or has nodes that are not given by Cartesian coordinates.")
            rows = np.where(
                np.arange(4) < lengths[:, None], values.take(starts[:, None] + np.arange(4), mode="clip"), 0
            )
            self.nodes.append(rows)
            members, keyword = rows[:, 0].astype(int), "NSET"
        elif keyword == "ELEMENT":
            family, size = _element_type(options.get("TYPE", ""))
            if len(values := numbers(spaced, int)) % (size + 1):
                raise Refusal(f"it is damaged or truncated: a {options['TYPE']} element does not have {size} nodes.")
            rows = values.reshape(-1, size + 1)
            # The middle node of a line is its second.
            self.elements += [(family, rows[:, [0, 1, -1]] if family == "Line" else rows)] * bool(len(rows))
            # Gmsh names each of its entities here, beside the physical groups.
            is_entity = re.fullmatch(r"(Line|Surface|Volume)\d+", options.get("ELSET", ""))
            members, keyword = None if is_entity else rows[:, 0], "ELSET"
        elif keyword in self.sets and "GENERATE" in options:
            ranges = [numbers(line, int).tolist() + [1] for line in spaced.strip().split("\n")]
            if any((last - first) // step > 1e9 for first, last, step, *_ in ranges):
                raise Refusal(f"it is damaged: the set {options[keyword]!r} is far larger than the mesh.")
            members = np.concatenate([np.arange(first, last + 1, step) for first, last, step, *_ in ranges])
        elif keyword in self.sets and re.search(r"[^\d\s]", spaced):
            members = np.concatenate([self._members(keyword, word) for word in _words(body)])
        elif keyword in self.sets:
            members = numbers(spaced, int)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            faces = [(*_words(line), "") for line in body.strip().split("\n") if line.strip()]
            found = self.surfaces.setdefault(self._name(options["NAME"]), [])
            found += [(self._members("ELSET", word), face.upper()) for word, face, *_ in faces]
        elif keyword == "INSTANCE":
            self.placements.append(numbers(spaced))
        elif keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") or (keyword == "SYSTEM" and body.strip()):
            raise Refusal(f"it uses *{keyword}. Export it with every node and element written out.")
        if members is not None and keyword in options:
            self.sets[keyword].setdefault(self._name(options[keyword]), []).append(members)

    def points(self) -> np.ndarray:
        """Where the one instance puts the nodes."""
        points, placement = np.concatenate(self.nodes)[:, 1:], np.concatenate([*self.placements, np.zeros(3)])
        points = points + placement[:3]
        if len(placement) == 13:
            start, axis = placement[3:6], placement[6:9] - placement[3:6]
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * placement[9], degrees=True)
            points = start + turn.apply(points - start)
        return points


def read_abaqus(path: Path) -> Model:
    deck = _Deck()
    for keyword, options, body in _keywords(_with_includes(path)):
        deck.read(keyword, options, body)
        if len(deck.placements) > 1:
            raise Refusal("it has several instances. Merge them in Abaqus, or export the fluid's part alone.")
    if not deck.nodes or not deck.elements:
        raise Refusal("it is truncated: it has no *NODE or no *ELEMENT.")
    model = _Groups(deck).model
    unused = len(model.points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in model.blocks])))
    # The format marks no end, and a few nodes may be points of reference.
    if keyword == "ELEMENT" and unused > 3:
        raise Refusal(f"it is truncated: it ends among its elements, and {unused} of its nodes belong to none.")
    return model


class _Groups:
    """Puts the elements into a `model`, with a group for each set of elements, surface and set of boundary nodes."""

    def __init__(self, deck: _Deck) -> None:
        model, node_numbers = Model(deck.points()), np.concatenate(deck.nodes)[:, 0].astype(int)
        for family, rows in deck.elements:
            model.add(family, positions_of(rows[:, 1:], node_numbers, "node"))
        self.model, self._blocks, self._dim = model, model.blocks, (dim := model.dim)
        self._numbers = np.concatenate([rows[:, 0] for _, rows in deck.elements])
        # Sets that Abaqus makes for its own use start with an underscore.
        node_sets, element_sets = (
            {name: np.unique(np.concatenate(parts)) for name, parts in deck.sets[kind].items() if name[:1] != "_"}
            for kind in ("NSET", "ELSET")
        )
        groups = {name: self._by_block(members) for name, members in element_sets.items()}
        regions, sides = (
            [name for name, parts in groups.items() if any(self._blocks[owner].dim == d for owner in parts)]
            for d in (dim, dim - 1)
        )
        sides += deck.surfaces
        node_sets = {name: nodes for name, nodes in node_sets.items() if name not in sides}
        node_sets = {
            name: nodes for name, nodes in node_sets.items() if self._is_boundary(nodes, groups.get(name), node_numbers)
        }
        tags = {dim: model.number_groups(dim, regions), dim - 1: model.number_groups(dim - 1, [*sides, *node_sets])}
        model.blocks, untagged = [], [np.ones(len(block.nodes), bool) for block in self._blocks]
        for name, parts in groups.items():
            for owner, chosen in parts.items():
                block, untagged[owner][chosen] = self._blocks[owner], False
                model.add(block.family, block.nodes[chosen], tags.get(block.dim, {}).get(name, -1))
        for block, chosen in zip(self._blocks, untagged, strict=True):
            model.add(block.family, block.nodes[chosen])
        for name, faces in deck.surfaces.items():
            self._add_surface(name, faces, tags[dim - 1][name])
        model.add_node_sets(
            {tags[dim - 1][name]: positions_of(n, node_numbers, "node") for name, n in node_sets.items()}
        )

    def _by_block(self, elements: np.ndarray) -> dict[int, np.ndarray]:
        """Their rows in each block."""
        starts = np.cumsum([0, *(len(block.nodes) for block in self._blocks)])
        places = positions_of(elements, self._numbers, "element")
        owners = np.searchsorted(starts, places, "right") - 1
        return {owner: places[owners == owner] - starts[owner] for owner in np.unique(owners).tolist()}

    def _is_boundary(self, nodes: np.ndarray, namesakes: dict[int, np.ndarray] | None, numbers: np.ndarray) -> bool:
        """Whether a set of nodes is neither the whole mesh nor all the nodes of the elements of its name."""
        own = [self._blocks[owner].nodes[chosen].ravel() for owner, chosen in (namesakes or {}).items()]
        return len(nodes) < len(np.unique(np.concatenate(own)) if own else numbers)

    def _add_surface(self, name: str, faces: list[tuple[np.ndarray, str]], tag: int) -> None:
        for face in dict.fromkeys(face for _, face in faces):
            elements = np.concatenate([members for members, label in faces if label == face])
            for owner, chosen in self._by_block(elements).items():
                family, nodes = self._blocks[owner].family, self._blocks[owner].nodes[chosen]
                if self._blocks[owner].dim < self._dim:
                    self.model.add(family, nodes, tag)
                elif re.fullmatch(r"[SE][1-6]", face):
                    self.model.add_side(family, nodes, [*_FACES.get(family, range(4)), -1, -1][int(face[1]) - 1], tag)
                else:
                    raise Refusal(f"its surface {name!r} does not say which face of each element it means, such as S1.")


def _element_type(name: str) -> tuple[str, int]:
    """The family and the number of nodes, from a name such as C3D10M, CPS4R or T3D2."""
    kind = name.upper()
    if (solid := re.fullmatch(r"[A-Z]*C3D(\d+)[A-Z]*", kind)) and int(solid[1]) in _SOLIDS:
        return _SOLIDS[int(solid[1])], int(solid[1])
    if line := re.fullmatch(r"(?:T[23]D|R2D|RB[23]D|DC1D)([23])[A-Z]*", kind):
        return "Line", int(line[1])
    if beam := re.fullmatch(r"B[23]([123])[A-Z]*", kind):
        return "Line", 3 if beam[1] == "2" else 2
    if plane := re.fullmatch(r"(?:[A-Z]*C2D|[A-Z]*3D|[A-Z]*AX|CP[A-Z]+|D?S|STRI)([34689])[A-Z]*5?", kind):
        return "Triangle" if plane[1] in "36" else "Quadrilateral", int(plane[1])
    raise Refusal(f"it has elements of the type {name!r}, which are not cells of a fluid.")


def _words(text: str) -> list[str]:
    return [word for cell in re.split(r"[,\n]", text) if (word := cell.strip().strip('"'))]


def _with_includes(path: Path, depth: int = 0) -> str:
    def included(found: re.Match[str]) -> str:
        other = path.parent / found[1].strip().strip('"').replace("\\", "/")
        if depth > 5 or not other.is_file():
            raise Refusal(f"it includes '{other}', which is missing or includes itself.")
        return _with_includes(other, depth + 1)

    text = re.sub(r"^[ \t]*\*\*.*", "", decode(path.read_bytes()), flags=re.M)
    return re.sub(r"^[ \t]*\*INCLUDE *, *INPUT *=(.*)", included, text, flags=re.M | re.I)


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword, with its options and the lines that follow it."""
    # A comma at the end continues the line, unless data follow.
    _, *parts = re.split(r"^[ \t]*\*((?:.*,[ \t]*\n(?=.*=)(?![ \t]*\*))*.*)", text, flags=re.M)
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, *options = _words(line) or [""]
        pairs = (option.partition("=") for option in options)
        yield keyword.upper(), {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}, body
