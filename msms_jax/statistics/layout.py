"""A few bytes that say how a plan is laid out, so that the verdict can judge rungs whose plans are not stored."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import dijkstra

from msms_jax.limits import MAX_DISTRICTS
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import numbered
from msms_jax.statistics.tallies import Pieces, Plans, Splits, sums_over_cut_edges
from msms_jax.store.durable import Arrays

_MOST_UNITS, _MOST_NODES, _MOST_EDGES, _MOST_PAIRS = 512, 64, 4096, 1024
SUMS = 4

Codes = Int[np.ndarray, "*plan unit"]  # twice the district of the unit's first node, plus one if the unit is split


def _some(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    # NumPy never changes the legacy generator's stream, so a stored run keeps its meaning.
    return np.sort(np.random.RandomState(0).permutation(count)[:most])


class _Watched:
    """The units of one column, or with None the nodes. A very large set is sampled, and a blank lies in no unit."""

    def __init__(self, map_: Map, column: str | None) -> None:
        self._map = map_
        names = map_.ids if column is None else columns.texts(map_, column)
        named = np.flatnonzero(np.array(names) != "")
        unit = numbered([names[node] for node in named])
        is_watched = np.isin(unit, _some(unit.max(initial=-1) + 1, _MOST_UNITS if column else _MOST_NODES))
        watched = np.full(len(names), -1)
        watched[named[is_watched]] = unit[is_watched]
        self.splits = Splits(watched)
        self.names = [f"{column or 'node'} {names[node]!r}" for node in self.splits.first_nodes]

    def pairs(self) -> Int[np.ndarray, "pair 2"]:
        """Watched units that are neighbours, once every other node has joined the nearest of them."""
        size, (tail, head) = len(self._map.ids), self._map.edges.T.astype(np.int32)
        unit, nodes = np.zeros(size, int), self.splits.nodes
        unit[nodes] = self.splits.units
        if 0 < len(nodes) < size:
            graph = scipy.sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(size, size))
            unit = unit[dijkstra(graph, False, nodes, return_predecessors=True, min_only=True)[2]]
        ends = unit[self._map.edges[unit[tail] != unit[head]]]
        pairs = np.unique(np.sort(ends, axis=1), axis=0)
        return pairs[_some(len(pairs), _MOST_PAIRS)]


class Layout:
    """Watches the units of the top level and of each crossing column, or on a map with neither some nodes."""

    def __init__(self, map_: Map, levels: Sequence[str], crossing: Sequence[str] = ()) -> None:
        watched: list[str | None] = [*dict.fromkeys([*levels[:1], *crossing])]
        self.has_units = bool(watched)
        self._watched = [_Watched(map_, column) for column in watched or [None]]
        self.names = [name for each in self._watched for name in each.names]
        self.splits = [each.splits for each in self._watched]
        self.edges = map_.edges[_some(len(map_.edges), _MOST_EDGES)]
        self.signs = np.random.RandomState(1).choice(np.array([-1, 1], np.float32), (len(self.edges), SUMS))

    def traces_from(self, plans: Plans, pieces: Sequence[Pieces], over_cuts: Float[np.ndarray, "*plan sum"]) -> Arrays:
        """`_boundaries` are sums over the cut edges with random signs. They tell apart plans of one layout."""
        firsts = plans.take(np.concatenate([each.first_nodes for each in self.splits]), axis=-1)
        return {
            "_layout": 2 * firsts.astype(np.int16) + (np.concatenate(pieces, axis=-1) > 1),
            "_boundaries": over_cuts,
        }

    def traces(self, plans: Plans) -> Arrays:
        pieces = [each.pieces(plans, MAX_DISTRICTS) for each in self.splits]
        return self.traces_from(plans, pieces, sums_over_cut_edges(plans, self.edges, self.signs))

    @functools.cached_property
    def pairs(self) -> Int[np.ndarray, "pair 2"]:
        """Neighbouring units of one column, by their places among `names`."""
        firsts = np.cumsum([0, *(len(each.names) for each in self._watched[:-1])])
        return np.vstack([first + each.pairs() for first, each in zip(firsts, self._watched, strict=True)])

    @staticmethod
    def are_split(codes: Codes, units: slice) -> Bool[np.ndarray, "*plan unit"]:
        return codes[..., units] % 2 == 1

    def are_together(self, codes: Codes, pairs: slice) -> Bool[np.ndarray, "*plan pair"]:
        first, second = self.pairs[pairs].T
        return codes[..., first] // 2 == codes[..., second] // 2
