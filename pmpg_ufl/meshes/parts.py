"""Which cells are joined to which, across ranks, when walls inside the mesh keep some of them apart."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from ..elements.cells import cell_nodes, global_numbers
from ..elements.reference import facet_nodes
from ..elements.spaces import facet_space, on_nodes_of
from ..support.internals import add_up_halos
from ..support.parallel import gathered, total
from .geometry import facet_middles
from .markers import Markers, everywhere, nodes_on


def facets_on(mesh: fd.MeshGeometry, where: Markers) -> np.ndarray:
    """For each owned cell and each of its facets, whether that has one of these markers."""
    V = facet_space(mesh)
    return np.isin(facet_middles(V), nodes_on(V, where) if where else [])


def _joined(count: int, items: np.ndarray, keys: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of groups and each item's group, where `items[i]` has `keys[i]`, and a shared key joins items."""
    distinct, keys = np.unique(keys, return_inverse=True)
    graph = scipy.sparse.coo_array((np.ones(len(items)), (items, count + keys)), shape=(count + len(distinct),) * 2)
    groups, labels = csgraph.connected_components(graph, directed=False)
    return groups, labels[:count]


def joined_across_ranks(V: Any, count: int, items: np.ndarray, nodes: np.ndarray) -> tuple[int, np.ndarray]:
    """The same for each rank's own `count` items, with nodes of `V` for keys. All ranks number the groups alike."""
    comm, keys = V.comm, global_numbers(V)[nodes]
    count, labels = _joined(count, items, keys)
    labels += comm.exscan(count) or 0
    shared = np.isin(keys, gathered(comm, keys[nodes >= V.node_set.size]))
    count, merged = _joined(total(comm, count), *gathered(comm, np.column_stack([labels[items], keys])[shared]).T)
    return count, merged[labels]


class Parts:
    """`labels` gives each owned cell's part, of which all ranks together have `count`.

    Cells are joined through their facets, except for the `barriers` (cell, facet). Without those, a vertex joins them.
    """

    def __init__(self, mesh: fd.MeshGeometry, barriers: np.ndarray | None = None) -> None:
        V = fd.FunctionSpace(mesh, "CG", 1) if barriers is None else facet_space(mesh)
        nodes = cell_nodes(V) if barriers is None else facet_middles(V)
        cells, slots = np.nonzero(np.ones(nodes.shape) if barriers is None else ~barriers)
        self.count, self.labels = joined_across_ranks(V, len(nodes), cells, nodes[cells, slots])

    def indicators(self, V: Any, chosen: Any = None) -> np.ndarray:
        """For each of the `chosen` parts, 1 at the owned nodes of `V` in its cells and 0 at the others."""
        touched = fd.Function(V if V.value_shape == () else on_nodes_of(V))
        chosen = range(self.count) if chosen is None else chosen
        result = np.zeros((len(chosen), V.node_set.size))
        for row, part in zip(result, chosen, strict=True):
            flags = touched.dat.data_with_halos
            flags[:] = 0
            flags[cell_nodes(V)[self.labels == part]] = 1
            add_up_halos(touched)
            row[:] = touched.dat.data_ro > 0
        return result


class Means:
    """Takes its mean, by these `weights`, out of each part that one of the `indicators` marks."""

    def __init__(self, comm: Any, indicators: np.ndarray, weights: np.ndarray) -> None:
        self._comm, self._indicators = comm, indicators
        self._means = indicators * weights / total(comm, indicators @ weights)[:, None]

    def remove(self, values: np.ndarray) -> None:
        if len(self._means):
            values -= total(self._comm, self._means.dot(values)).dot(self._indicators)

    def remove_transposed(self, weights: np.ndarray) -> None:
        weights -= total(self._comm, self._indicators @ weights) @ self._means


def first_of_each(comm: Any, indicators: np.ndarray) -> np.ndarray:
    """1 at one node of each part that these `indicators` mark, and 0 at the other owned nodes."""
    result = np.zeros(indicators.shape[1])
    for part in indicators:
        if not comm.exscan(int(part.any())) and part.any():
            result[part.argmax()] = 1
    return result


def split_numbers(V: Any, cuts: np.ndarray) -> tuple[np.ndarray, int]:
    """Global numbers for each owned cell's nodes, where a node on the `cuts` (cell, facet) has one for each side.

    The first side keeps the node's own number. The second result counts the others, whose numbers follow all of those.
    """
    comm, Q = V.comm, facet_space(V.mesh())
    numbers, local = global_numbers(V)[cell_nodes(V)], facet_nodes(V)
    inner = cuts & ~facets_on(V.mesh(), everywhere(V.mesh()))
    touching = np.isin(numbers, gathered(comm, numbers[:, local][inner].ravel()))
    # Two cells are on the same side of a node if they share a facet that holds it and is no cut.
    items = np.cumsum(touching).reshape(touching.shape) - 1 + (first := comm.exscan(touching.sum()) or 0)
    facets = np.broadcast_to(global_numbers(Q)[facet_middles(Q)][:, :, None], (len(numbers), *local.shape))
    links = np.stack([items[:, local], facets, numbers[:, local]], axis=-1)[touching[:, local] & ~cuts[:, :, None]]
    links, nodes = gathered(comm, links), gathered(comm, numbers[touching])
    count, sides = _joined(len(nodes), links[:, 0], np.unique(links[:, 1:], axis=0, return_inverse=True)[1].ravel())
    renumbered = np.zeros(count, int)
    renumbered[sides] = nodes
    extra = np.setdiff1d(np.arange(count), np.unique(renumbered, return_index=True)[1])
    renumbered[extra] = V.dim() // V.block_size + np.arange(len(extra))
    numbers[touching] = renumbered[sides[first : first + touching.sum()]]
    return numbers, len(extra)
