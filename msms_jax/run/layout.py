"""A few bytes that say how a plan is laid out, so that the verdict can judge rungs whose plans are not stored."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import dijkstra

from msms_jax.maps.map import Map
from msms_jax.maps.units import read_levels
from msms_jax.store.durable import Arrays

_MOST_UNITS, _MOST_NODES, _MOST_EDGES, _MOST_PAIRS = 512, 64, 4096, 1024
_SUMS = 4
_BLOCK_CELLS = 2**20

Codes = Int[np.ndarray, "*plan unit"]  # twice the district of the unit's first node, plus one if the unit is split


def _some(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    # NumPy never changes the legacy generator's stream, so a stored run keeps its meaning.
    return np.sort(np.random.RandomState(0).permutation(count)[:most])


class Layout:
    """Watches the top-level units, or on a map with no levels some nodes. A very large set is sampled."""

    def __init__(self, map_: Map, levels: Sequence[str]) -> None:
        self._map, self._levels = map_, read_levels(map_, levels[:1])
        self.has_units = bool(levels)
        unit = self._levels.units[0] if levels else np.arange(len(map_.ids))
        watched = np.flatnonzero(np.isin(unit, _some(unit.max() + 1, _MOST_UNITS if levels else _MOST_NODES)))
        self._nodes = watched[np.argsort(unit[watched], kind="stable")]
        self._starts = np.flatnonzero(np.diff(unit[self._nodes], prepend=-1))
        self._tail, self._head = map_.edges[_some(len(map_.edges), _MOST_EDGES)].T.copy()
        self._signs = np.random.RandomState(1).choice(np.array([-1, 1], np.float32), (len(self._tail), _SUMS))

    def traces(self, plans: Int[np.ndarray, "*plan node"]) -> Arrays:
        """`_boundaries` are sums over the cut edges with random signs. They tell apart plans of one layout."""
        flat = plans.reshape(-1, plans.shape[-1])
        codes, sums = np.empty((len(flat), len(self._starts)), np.int16), np.empty((len(flat), _SUMS), np.float32)
        size = max(1, _BLOCK_CELLS // flat.shape[1])
        for first in range(0, len(flat), size):
            rows = slice(first, first + size)
            grouped = flat[rows].take(self._nodes, axis=1)
            differs = np.zeros(grouped.shape, bool)
            differs[:, 1:] = grouped[:, 1:] != grouped[:, :-1]
            differs[:, self._starts] = False
            is_split = np.logical_or.reduceat(differs, self._starts, axis=1)
            codes[rows] = 2 * grouped[:, self._starts].astype(np.int16) + is_split
            is_cut = flat[rows].take(self._tail, axis=1) != flat[rows].take(self._head, axis=1)
            sums[rows] = np.einsum("pe,es->ps", is_cut.astype(np.float32), self._signs, optimize=True)
        shape = (*plans.shape[:-1], -1)
        return {"_layout": codes.reshape(shape), "_boundaries": sums.reshape(shape)}

    @functools.cached_property
    def pairs(self) -> Int[np.ndarray, "pair 2"]:
        """Watched units that are neighbours, once every other node has joined the nearest of them."""
        size, (tail, head) = len(self._map.ids), self._map.edges.T.astype(np.int32)
        unit = np.zeros(size, int)
        unit[self._nodes] = np.searchsorted(self._starts, np.arange(len(self._nodes)), side="right") - 1
        if len(self._nodes) < size:
            graph = scipy.sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(size, size))
            unit = unit[dijkstra(graph, False, self._nodes, return_predecessors=True, min_only=True)[2]]
        ends = unit[self._map.edges[unit[tail] != unit[head]]]
        pairs = np.unique(np.sort(ends, axis=1), axis=0)
        return pairs[_some(len(pairs), _MOST_PAIRS)]

    @functools.cached_property
    def names(self) -> list[str]:
        names = self._levels.names[0] if self.has_units else self._map.ids
        return [names[node] for node in self._nodes[self._starts]]

    @staticmethod
    def are_split(codes: Codes, units: slice) -> Bool[np.ndarray, "*plan unit"]:
        return codes[..., units] % 2 == 1

    def are_together(self, codes: Codes, pairs: slice) -> Bool[np.ndarray, "*plan pair"]:
        first, second = self.pairs[pairs].T
        return codes[..., first] // 2 == codes[..., second] // 2
