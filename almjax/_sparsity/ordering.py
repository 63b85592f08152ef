"""Elimination orders for a symmetric pattern, seen as a graph."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from . import patterns
from .patterns import Pattern


def sweep(graph: Pattern) -> np.ndarray:
    """The Cuthill-McKee order: breadth first from a far end of each component.

    SciPy's own starts at a vertex of least degree, which in the middle of a chain doubles the band.
    """
    by_degree = np.argsort(patterns.lengths(graph), kind="stable")
    graph = graph[by_degree][:, by_degree].sorted_indices()
    _, component = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(component)
    order = np.argsort(component, kind="stable")
    starts = order[np.cumsum(sizes) - sizes]
    for _ in range(3):
        order = _breadth_first(graph, starts)
        order = order[np.argsort(component[order], kind="stable")]
        starts = order[np.cumsum(sizes) - 1]
    return by_degree[order]


def bandwidth(graph: Pattern, order: np.ndarray) -> int:
    rank, (i, j) = np.argsort(order), patterns.pairs(graph)
    return int(np.abs(rank[i] - rank[j]).max(initial=0))


def _breadth_first(graph: Pattern, starts: np.ndarray) -> np.ndarray:
    """Search from all of `starts` at once, through an extra vertex that leads to them."""
    n = graph.shape[0]
    indices = np.concatenate([graph.indices, starts]).astype(np.int32)
    offsets = np.r_[graph.indptr, indices.size].astype(np.int32)
    rooted = Pattern((np.ones(indices.size), indices, offsets), shape=(n + 1, n + 1))
    return csgraph.breadth_first_order(rooted, n, return_predecessors=False)[1:]


class Dissection(NamedTuple):
    """Each vertex's place in a full binary tree. An edge joins a node to itself or an ancestor."""

    level: np.ndarray
    """0 at the root."""
    node: np.ndarray
    """Within the level. The children of k are 2k and 2k + 1."""


def dissect(graph: Pattern, leaf_size: int) -> Dissection:
    """Nested dissection, halving all the parts of one level together."""
    n = graph.shape[0]
    i, j = patterns.pairs(graph)
    level, node = np.zeros(n, int), np.zeros(n, int)
    remaining, depth = np.ones(n, bool), 0
    while (sizes := np.bincount(node[remaining])).max(initial=0) > leaf_size:
        order = sweep(patterns.from_pairs(i, j, (n, n)))
        order = order[remaining[order]]
        order = order[np.argsort(node[order], kind="stable")]
        middles = np.cumsum(sizes) - sizes // 2
        second = np.zeros(n, bool)
        second[order] = np.arange(order.size) >= middles[node[order]]

        cut = ~second[i] & second[j]
        remaining &= ~_smallest_cover(i[cut], j[cut], n)
        depth += 1
        level[remaining], node[remaining] = depth, (2 * node + second)[remaining]
        inside = remaining[i] & remaining[j]
        i, j = i[inside], j[inside]
    return Dissection(level, node)


def _smallest_cover(left: np.ndarray, right: np.ndarray, n: int) -> np.ndarray:
    """The fewest vertices that touch every edge of a bipartite graph, by König's theorem."""
    edges = patterns.from_pairs(left, right, (n, n))
    partner = csgraph.maximum_bipartite_matching(edges, perm_type="column")
    (matched,) = np.nonzero(partner >= 0)
    alternating = edges + patterns.from_pairs(partner[matched], matched, (n, n))
    reached = np.zeros(n, bool)
    reached[_breadth_first(alternating, np.setdiff1d(left, matched))] = True
    cover = np.zeros(n, bool)
    cover[left], cover[right] = ~reached[left], reached[right]
    return cover
