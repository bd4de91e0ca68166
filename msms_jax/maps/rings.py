"""Each node's neighbours in the order in which they touch one another, for a local test of connection.

No embedding is needed. Every join that is listed is a real path, so the test is safe on any graph.
"""

import itertools
from collections.abc import Sequence

NO_JOIN = -1
_MOST_JOINED = 48  # neighbours. A node with more gets no joins, since finding them takes the square of this.
_MOST_HANGING = 12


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


def hanging_from(node: int, neighbours: Sequence[set[int]], unit: Sequence[int]) -> list[int]:
    """The nodes of its own unit that a node alone joins to the rest, where they are few."""
    hanging: set[int] = set()
    for start in sorted(neighbours[node]):
        side, waiting = {node, start}, [start] * (unit[start] == unit[node])
        while waiting and len(side) <= _MOST_HANGING:
            beyond = {other for other in neighbours[waiting.pop()] - side if unit[other] == unit[node]}
            side |= beyond
            waiting += beyond
        is_whole_rest = all(other in side for other in neighbours[node] if unit[other] == unit[node])
        if unit[start] == unit[node] and not waiting and not is_whole_rest:
            hanging |= side - {node}
    return sorted(hanging)
