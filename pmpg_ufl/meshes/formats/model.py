"""What every format is read into: nodes, blocks of elements, and named groups."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from ...support.errors import Refusal

#: The sides of each family of elements. Its corners are in the order that Gmsh and VTK share, and run round each side.
SIDES = {
    "Line": [[0], [1]],
    "Triangle": [[0, 1], [1, 2], [2, 0]],
    "Quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "Tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "Hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    "Prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "Pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
}
CORNERS = {family: 1 + max(map(max, sides)) for family, sides in SIDES.items()}
FACET_FAMILIES = {2: "Line", 3: "Triangle", 4: "Quadrilateral"}
_SPELLINGS = {
    "Line": "line|^edge|curve|bar|beam|truss",
    "Tetrahedron": "tet",
    "Hexahedron": "hex",
    "Prism": "prism|wedge",
    "Pyramid": "pyr",
    "Triangle": "tri",
    "Quadrilateral": "quad|shell",
}


def family_of(name: str) -> str:
    """The family of the elements that some format calls by this name."""
    for family, spellings in _SPELLINGS.items():
        if re.search(spellings, name, re.I) and "bezier" not in name.lower():
            return family
    raise Refusal(
        f"it has cells of the type {name!r}. Only triangles, quadrilaterals, tetrahedra, hexahedra, prisms and "
        "pyramids can be used."
    )


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and the inverse of `np.unique(rows, axis=0)`, for integers, in a tenth of its time."""
    keys, span = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 2
    for column in rows.T:
        if int(keys.max(initial=0)) + 1 > 2**62 // span:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= span
        keys += column + 1
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def representatives(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, the lowest one that a chain of `pairs` joins it to."""
    links = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    parts = csgraph.connected_components(links, directed=False)[1]
    return np.unique(parts, return_index=True)[1][parts]


def positions_of(wanted: np.ndarray, numbers: np.ndarray, what: str) -> np.ndarray:
    """Where each of the `wanted` numbers stands among the `numbers` that a file gives its nodes or elements."""
    order = np.argsort(numbers)
    ordered = numbers[order]
    if (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise Refusal(f"it is damaged: it defines {what} {twice[0]} twice.")
    if (missing := wanted[~np.isin(wanted, numbers)]).size:
        raise Refusal(f"it is damaged or truncated: it refers to {what} {missing[0]}, which it does not define.")
    return order[np.searchsorted(ordered, wanted)]


@dataclass
class Block:
    """Elements of one type, with their corners first among their `nodes`.

    Each has the tag of a group, or −1. One that is in several groups is listed for each. `gmsh_type` is given if the
    other nodes are in Gmsh's order.
    """

    family: str
    nodes: np.ndarray
    tags: np.ndarray
    gmsh_type: int | None = None

    @property
    def dim(self) -> int:
        return min(len(SIDES[self.family][0]), 3)

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : CORNERS[self.family]]


@dataclass
class Model:
    """`names` are keyed by dimension and tag. Each of the `links` lists the pairs of nodes of two periodic sides.

    `zero_is_default` says that the format writes tag 0 both for a group and for no group. `notes` become warnings.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    links: list[np.ndarray] = field(default_factory=list)
    zero_is_default: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_gmsh(cls, arrays: Mapping[str, np.ndarray]) -> "Model":
        """From the arrays of `gmsh_model.dump`, whose nodes are numbered from 0."""
        model = cls(arrays["points"])
        for kind, name in zip(arrays["types"].tolist(), arrays["type_names"].tolist(), strict=True):
            model.blocks.append(Block(family_of(name), arrays[f"nodes{kind}"], arrays[f"tags{kind}"], kind))
        model.names = dict(zip(map(tuple, arrays["groups"].tolist()), arrays["group_names"].tolist(), strict=True))
        return model

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    def add(self, family: str, nodes: np.ndarray, tags: np.ndarray | int = -1) -> None:
        if not len(nodes):
            return
        if nodes.dtype.kind not in "iu" or nodes.ndim != 2 or nodes.shape[1] < CORNERS[family]:
            raise Refusal(f"it is damaged: each {family.lower()} needs {CORNERS[family]} whole numbers for its nodes.")
        if nodes.min() < 0 or nodes.max() >= len(self.points):
            raise Refusal(f"it is damaged: a {family.lower()} has a node that is not among its {len(self.points)}.")
        self.blocks.append(Block(family, nodes.astype(np.int64), np.broadcast_to(tags, len(nodes)).astype(np.int64)))

    def add_side(self, family: str, nodes: np.ndarray, side: int, tag: int) -> None:
        """Put one of the `SIDES` of these elements into a group."""
        if not 0 <= side < len(SIDES[family]):
            raise Refusal(f"it is damaged: a group has a side that no {family.lower()} has.")
        corners = SIDES[family][side]
        self.add(FACET_FAMILIES[len(corners)], nodes[:, corners], tag)

    def add_node_sets(self, sets: Mapping[int, np.ndarray]) -> None:
        """For each tag, group the boundary facets whose corners all lie in its set of nodes."""
        blocks = self.of_dimension(self.dim) if sets and self.dim > 1 else []
        cells = [(block.family, block.corners[distinct_rows(block.corners)[0]]) for block in blocks]
        for size, family in FACET_FAMILIES.items():
            if found := [corners[:, side] for kind, corners in cells for side in SIDES[kind] if len(side) == size]:
                first, numbers = distinct_rows(np.sort(sides := np.concatenate(found)))
                outer = sides[first[np.bincount(numbers) == 1]]
                for tag, nodes in sets.items():
                    self.add(family, outer[np.isin(outer, nodes).all(axis=1)], tag)

    def number_groups(self, dim: int, names: Iterable[str]) -> dict[str, int]:
        """Tags for groups that have names alone. A name that is a number keeps it, and the others count from 1."""
        numerals = {name: re.fullmatch(r"(?:Physical[A-Za-z]+)?([0-9]{1,9})", name) for name in names}
        tags = {name: int(numeral[1]) for name, numeral in numerals.items() if numeral}
        free = (tag for tag in range(1, 2 * len(numerals) + 1) if tag not in tags.values())
        tags = tags | {name: next(free) for name in numerals if name not in tags}
        self.names |= {(dim, tag): name for name, tag in tags.items()}
        return tags

    def of_dimension(self, dim: int) -> list[Block]:
        """One block for each type of element."""
        alike: dict[tuple[str, int, int | None], list[Block]] = {}
        for block in self.blocks:
            if block.dim == dim:
                alike.setdefault((block.family, block.nodes.shape[1], block.gmsh_type), []).append(block)
        return [
            Block(family, np.concatenate([b.nodes for b in parts]), np.concatenate([b.tags for b in parts]), kind)
            for (family, _, kind), parts in alike.items()
        ]
