"""What a detour needs to know of a map, as fixed-size arrays.

A *patch* is a set of nodes, inside one finest unit, that is swept with flips. A *parcel* is a set that is carried
whole: a unit, or a node that flips alone cannot move, with what hangs from it.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float32, Int, Int32

from msms_jax.maps.hierarchy import Edges, Hierarchy, narrowed
from msms_jax.maps.rings import NO_JOIN, hanging_from, ring_of

PATCH_NODES = 256
MOST_PLACES = 30  # on a ring that fits in a word. A node with more edges has no bits, and only a carry moves it.


class Rings(eqx.Module):
    """Each node's edges, where `Edges.first` puts them, but with neighbours in the order in which they touch."""

    neighbour: Int32[Array, " edge"]
    level: Int32[Array, " edge"]  # of the finest unit that holds both ends
    through: Int32[Array, " edge"]  # the node by which the neighbour reaches the one before it
    length: Float32[Array, " edge"] | None
    # Place p on a ring has the bit p + 1. The last place also has bit 0, since it comes before the first.
    bit: Int32[Array, " edge"]
    bits_beyond: Int32[Array, " edge"]  # on the neighbour's ring. The first of several parallel edges has them all.
    # By level: the places whose edges lie inside the node's unit, and those that are joined there to the one before.
    inside: tuple[Int32[Array, " node"], ...]
    joins: tuple[Int32[Array, " node"], ...]


class Patches(eqx.Module):
    """The edges that start in each patch. Patches are sorted by their top-level unit."""

    tail: Int32[Array, " edge"]
    head: Int32[Array, " edge"]
    bit: Int32[Array, " edge"]  # on the tail's ring
    first_edge: Int32[Array, " patch+1"]
    first_of_unit: Int32[Array, " top_unit+2"]  # by vertex


class Parcels(eqx.Module):
    """The nodes of each parcel, and its exits: the edges that leave it."""

    nodes: Int32[Array, " member"]
    first_node: Int32[Array, " parcel+1"]
    level: Int32[Array, " parcel"]  # of the finest unit of which it is only a part
    tail: Int32[Array, " exit"]
    head: Int32[Array, " exit"]
    owner: Int32[Array, " exit"]
    exit_level: Int32[Array, " exit"]  # of the finest unit that holds both ends
    first_exit: Int32[Array, " parcel+1"]


class Terrain(eqx.Module):
    rings: Rings
    patches: Patches
    parcels: Parcels | None


def terrain_of(edges: Edges, hierarchy: Hierarchy) -> Terrain:
    tail, head, first = (np.asarray(array) for array in (edges.tail, edges.head, edges.first))
    rows = [np.arange(hierarchy.first_node, hierarchy.vertex_count)]
    for _ in range(hierarchy.depth + 1):
        rows.append(np.asarray(hierarchy.parent)[rows[-1]])
    units = np.array(rows[:0:-1])  # the vertices above each node, from the root down
    neighbours = [set(part.tolist()) for part in np.split(head, first[1:-1])]
    rings = _rings(edges, units, neighbours)
    arc_starts = np.asarray(rings.inside[-1] & ~rings.joins[-1])
    is_awkward = (arc_starts & (arc_starts - 1) != 0) | (np.diff(first) > MOST_PLACES)
    finest = units[-1].tolist()
    awkward = [[node, *hanging_from(node, neighbours, finest)] for node in np.flatnonzero(is_awkward).tolist()]
    return Terrain(rings, _patches(tail, rings, units, hierarchy), _parcels(tail, head, units, awkward, neighbours))


def _rings(edges: Edges, units: Int[np.ndarray, "level node"], neighbours: list[set[int]]) -> Rings:
    tail, head, first = (np.asarray(array) for array in (edges.tail, edges.head, edges.first))
    entries = np.array([(node, *entry) for node in range(len(neighbours)) for entry in ring_of(node, neighbours)])
    # Parallel edges stand together, and each is joined to the one before.
    codes, wanted = tail * np.int64(len(first)) + head, entries[:, 0] * np.int64(len(first)) + entries[:, 1]
    start, stop = np.searchsorted(codes, wanted), np.searchsorted(codes, wanted, side="right")
    entry = np.repeat(np.arange(len(entries)), stop - start)
    repeat = np.arange(len(entry)) - _firsts(stop - start)[entry]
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
    by_code = np.argsort(wanted)
    entry_back = by_code[np.searchsorted(wanted[by_code], neighbour * np.int64(len(first)) + tail)]

    def by_level(finest: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(_sums(tail, own_bit * (finest >= level), len(neighbours)) for level in range(len(units)))

    return narrowed(
        Rings,
        neighbour=neighbour,
        level=level(neighbour),
        through=np.maximum(through, 0),
        length=None if edges.length is None else np.asarray(edges.length)[edge],
        bit=bit,
        bits_beyond=np.where(repeat > 0, 0, _sums(entry, bit, len(entries))[entry_back]),
        inside=by_level(level(neighbour)),
        joins=by_level(join_level),
    )


def _patches(tail: np.ndarray, rings: Rings, units: Int[np.ndarray, "level node"], hierarchy: Hierarchy) -> Patches:
    finest, top = units[-1], units[min(1, hierarchy.depth)]
    place = np.zeros(hierarchy.vertex_count, int)
    place[np.asarray(hierarchy.children)] = np.arange(len(hierarchy.children))
    rank = place[hierarchy.first_node :] - np.asarray(hierarchy.first_child)[finest]
    size = np.asarray(hierarchy.child_count)[finest]
    share = rank * -(-size // PATCH_NODES) // size
    names, patch = np.unique(np.stack([top, finest, share], axis=1), axis=0, return_inverse=True)
    order = np.argsort(patch.ravel()[tail], kind="stable")
    return narrowed(
        Patches,
        tail=tail[order],
        head=np.asarray(rings.neighbour)[order],
        bit=np.asarray(rings.bit)[order],
        first_edge=_firsts(np.bincount(patch.ravel()[tail], minlength=len(names))),
        first_of_unit=np.searchsorted(names[:, 0], np.arange(top.max() + 2)),
    )


def _parcels(
    tail: np.ndarray,
    head: np.ndarray,
    units: Int[np.ndarray, "level node"],
    awkward: list[list[int]],
    neighbours: list[set[int]],
) -> Parcels | None:
    # A unit's parcel has the unit's number as a vertex. The root's is empty.
    members = [np.stack([level, np.arange(len(level))], axis=1) for level in units[1:]]
    exits = [np.stack([level[tail], tail, head], axis=1)[level[tail] != level[head]] for level in units[1:]]
    count = int(units.max()) + 1
    level = np.full(count + len(awkward), len(units) - 1)
    level[units] = np.arange(len(units))[:, None] - 1
    for parcel, nodes in enumerate(awkward, count):
        members.append(np.array([(parcel, node) for node in nodes]))
        leaving = [(parcel, node, other) for node in nodes for other in sorted(neighbours[node] - set(nodes))]
        exits.append(np.array(leaving, int).reshape(-1, 3))
    if not sum(map(len, exits)):
        return None
    member, exit_ = (rows[np.argsort(rows[:, 0], kind="stable")] for rows in map(np.concatenate, (members, exits)))
    return narrowed(
        Parcels,
        nodes=member[:, 1],
        first_node=_firsts(np.bincount(member[:, 0], minlength=len(level))),
        level=level,
        tail=exit_[:, 1],
        head=exit_[:, 2],
        owner=exit_[:, 0],
        exit_level=(units[:, exit_[:, 1]] == units[:, exit_[:, 2]]).sum(axis=0) - 1,
        first_exit=_firsts(np.bincount(exit_[:, 0], minlength=len(level))),
    )


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(groups, values, minlength=count).astype(np.int32)


def _firsts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])
