"""Each node's neighbours in the order in which they touch one another, for a local test of connection.

No embedding is needed. Every join that is listed is a real path, so the test is safe on any graph.
"""

import itertools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float32, Int, Int32

from msms_jax.maps.hierarchy import Edges, narrowed

NO_JOIN = -1
_MOST_JOINED = 48  # neighbours. A node with more gets no joins, since finding them takes the square of this.
MOST_PLACES = 30  # on a ring that fits in a word. A node with more edges has no bits, and never flips.


class Rings(eqx.Module):
    """Each node's edges, with neighbours in the order in which they touch."""

    first: Int32[Array, " node+1"]
    neighbour: Int32[Array, " edge"]
    level: Int32[Array, " edge"]  # of the finest unit that holds both ends
    through: Int32[Array, " edge"]  # the node by which the neighbour reaches the one before it
    length: Float32[Array, " edge"] | None
    # Place p on a ring has the bit p + 1. The last place also has bit 0, since it comes before the first.
    bit: Int32[Array, " edge"]
    # By level: the places whose edges lie inside the node's unit, and those that are joined there to the one before.
    inside: tuple[Int32[Array, " node"], ...]
    joins: tuple[Int32[Array, " node"], ...]


def neighbours_of(edges: Edges) -> list[set[int]]:
    return [set(part.tolist()) for part in np.split(np.asarray(edges.head), np.asarray(edges.first)[1:-1])]


def rings_of(edges: Edges, units: Int[np.ndarray, "level node"], neighbours: list[set[int]]) -> Rings:
    """`units` holds the vertices above each node, from the root down."""
    tail, head, first = (np.asarray(array) for array in (edges.tail, edges.head, edges.first))
    entries = np.array([(node, *entry) for node in range(len(neighbours)) for entry in ring_of(node, neighbours)])
    # Parallel edges stand together, and each is joined to the one before.
    codes, wanted = tail * np.int64(len(first)) + head, entries[:, 0] * np.int64(len(first)) + entries[:, 1]
    start, stop = np.searchsorted(codes, wanted), np.searchsorted(codes, wanted, side="right")
    entry = np.repeat(np.arange(len(entries)), stop - start)
    repeat = np.arange(len(entry)) - firsts(stop - start)[entry]
    edge, neighbour = start[entry] + repeat, entries[entry, 1]
    through = np.where(repeat > 0, neighbour, entries[entry, 2])
    place = np.arange(len(tail))
    before = neighbour[np.where(place == first[tail], first[tail + 1], place) - 1]

    def level(others: np.ndarray) -> np.ndarray:
        return (units[:, tail] == units[:, others]).sum(axis=0) - 1

    join_level = np.where(through == NO_JOIN, NO_JOIN, np.min([level(neighbour), level(before), level(through)], 0))
    fits = np.diff(first)[tail] <= MOST_PLACES
    own_bit = fits * 2 << np.minimum(place - first[tail], MOST_PLACES)
    bit = own_bit | (fits & (place == first[tail + 1] - 1))

    def by_level(finest: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(_sums(tail, own_bit * (finest >= level), len(neighbours)) for level in range(len(units)))

    return narrowed(
        Rings,
        first=first,
        neighbour=neighbour,
        level=level(neighbour),
        through=np.where(through == NO_JOIN, neighbour, through),
        length=None if edges.length is None else np.asarray(edges.length)[edge],
        bit=bit,
        inside=by_level(level(neighbour)),
        joins=by_level(join_level),
    )


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(groups, values, minlength=count).astype(np.int32)


def firsts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


def ring_of(node: int, neighbours: Sequence[set[int]]) -> list[tuple[int, int]]:
    """Each neighbour, with the node through which it reaches the one before: itself if they touch, or NO_JOIN."""
    around = neighbours[node]
    through = _joins(node, neighbours) if len(around) <= _MOST_JOINED else {}
    partners: dict[int, list[int]] = {other: [] for other in sorted(around)}
    far_end, made = {other: other for other in around}, 0
    for a, b in through:
        closes_early = far_end[a] == b and made < len(around) - 1
        if len(partners[a]) < 2 and len(partners[b]) < 2 and not closes_early:
            partners[a].append(b)
            partners[b].append(a)
            first, last, made = far_end[a], far_end[b], made + 1
            far_end[first], far_end[last] = last, first
    order: dict[int, None] = {}
    for start in sorted(partners, key=lambda other: len(partners[other])):  # the ends of paths first
        at: int | None = start
        while at is not None and at not in order:
            order[at] = None
            at = next((other for other in partners[at] if other not in order), None)
    ring = list(order)
    return [
        (b, through[min(a, b), max(a, b)] if a in partners[b] else NO_JOIN)
        for a, b in zip([*ring[-1:], *ring], ring, strict=False)
    ]


def _joins(node: int, neighbours: Sequence[set[int]]) -> dict[tuple[int, int], int]:
    """The pairs of neighbours that touch, those with the fewest other choices first, and then those that nearly do."""
    around = neighbours[node]
    touching = {other: neighbours[other] & around for other in sorted(around)}
    pairs = [(a, b) for a in touching for b in sorted(touching[a]) if a < b]
    joins = {pair: pair[0] for pair in sorted(pairs, key=lambda pair: sum(len(touching[end]) for end in pair))}
    for a, b in itertools.combinations([other for other in touching if len(touching[other]) < 2], 2):
        if b not in touching[a] and (between := (neighbours[a] & neighbours[b]) - around - {node}):
            joins[a, b] = min(between)
    return joins
