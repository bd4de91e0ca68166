"""The order in which a tree count eliminates a unit's children, and the room that it then needs."""

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

MOST_BANDED = 64  # children, up to which a band fills in about as little


def elimination_ranks(
    siblings: scipy.sparse.csr_array, parent: Int[np.ndarray, " vertex"]
) -> Int[np.ndarray, " vertex"]:
    """Only the ranks of siblings can be compared. An order that fills in little does so on any part of the unit."""
    rank = np.argsort(reverse_cuthill_mckee(siblings, symmetric_mode=True))
    many = 1 + np.flatnonzero(np.bincount(parent[1:])[parent[1:]] > MOST_BANDED)
    if len(many):
        graph = siblings[many][:, many]
        order = _by_least_degree(graph)
        rank[many[order]] = _postorder(graph[order][:, order])
    return rank


def _by_least_degree(graph: scipy.sparse.csr_array) -> Int[np.ndarray, " vertex"]:
    """SciPy offers this order only with a factorisation, so one is made that drops everything."""
    matrix = (graph + scipy.sparse.diags_array(2 * graph.sum(axis=1) + 1)).tocsc()
    return np.argsort(spilu(matrix, 1, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c)


def _postorder(graph: scipy.sparse.csr_array) -> Int[np.ndarray, " vertex"]:
    """Ranks with the same fill-in, which finish one branch of the elimination tree at a time, the largest first."""
    count, earlier = graph.shape[0], scipy.sparse.tril(graph, -1, format="coo")
    parent, top, size = [count] * count, list(range(count)), [1] * (count + 1)
    for vertex, at in sorted(zip(earlier.row.tolist(), earlier.col.tolist(), strict=True)):
        while top[at] != at:
            top[at], at = vertex, top[at]
        if at != vertex:
            parent[at] = top[at] = vertex
            size[vertex] += size[at]
    rank, free = [0] * count, [0] * (count + 1)
    for vertex in np.argsort(-np.array(size[:-1]), kind="stable").tolist():
        free[vertex] = first = free[parent[vertex]]
        free[parent[vertex]] += size[vertex]
        rank[vertex] = first + size[vertex] - 1
    return np.array(rank)


def widest_front(one_end: Int[np.ndarray, " edge"], other_end: Int[np.ndarray, " edge"], places: int) -> int:
    """The most vertices that are in play at once. Each is, from its first neighbour's turn to its own.

    Edges are given by their ends' places in the order, in both directions.
    """
    enters = np.arange(places)
    np.minimum.at(enters, one_end, other_end)
    return int((np.cumsum(np.bincount(enters, minlength=places)) - np.arange(places)).max())
