"""A hierarchy, as in the paper's section 2, in fixed-size arrays.

Root, units and nodes are all *vertices* of one tree. The root is vertex 0 at level 0, then come
the units from coarse to fine, then the nodes in the map's order. Each vertex has a run of *slots*
that list the directed base edges from it to its siblings.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Float32, Int, Int32
from scipy.sparse.linalg import splu

from msms_jax.maps.elimination import elimination_ranks, widest_front

T = TypeVar("T")


class Edges(eqx.Module):
    """Both directions of every base edge, sorted by tail."""

    tail: Int32[Array, " edge"]
    head: Int32[Array, " edge"]
    first: Int32[Array, " node+1"]
    length: Float32[Array, " edge"] | None
    # For weighted trees: each edge's weight, and that over the heaviest's.
    weight: Float32[Array, " edge"] | None = None
    ease: Float32[Array, " edge"] | None = None


class Bundles(eqx.Module):
    """Shortcuts for a hierarchy that never changes. Slots to the same sibling are consecutive."""

    target: Int32[Array, " slot"]
    size: Int32[Array, " slot"]
    length: Float32[Array, " slot"] | None
    weight: Float32[Array, " slot"] | None
    # For each vertex, the first slot to each sibling that comes after it in `children`.
    onward: Int32[Array, " bundle"]
    first_onward: Int32[Array, " vertex+1"]


class Hierarchy(eqx.Module):
    parent: Int32[Array, " vertex"]
    population: Int32[Array, " vertex"]
    tallies: Float32[Array, "vertex column"] | None
    first_child: Int32[Array, " unit"]
    child_count: Int32[Array, " unit"]
    children: Int32[Array, " place"]
    first_slot: Int32[Array, " vertex"]
    slot_count: Int32[Array, " vertex"]
    slot_edge: Int32[Array, " slot"]
    bundles: Bundles | None
    # Logs of the spanning trees on a whole unit's children, and of its hierarchical trees. The
    # second is an integer part and a remainder, so that sums over a state stay accurate in float32.
    own_log_trees: Float32[Array, " unit"]
    log_trees: Float32[Array, "unit 2"]
    level_starts: tuple[int, ...] = eqx.field(static=True)
    # The most siblings in play at once, when they are eliminated in the order of `children`.
    front: int = eqx.field(static=True)
    most_children: int = eqx.field(static=True)
    # The finest `moving_levels` levels of units may change, up to `unit_size` children each.
    moving_levels: int = eqx.field(static=True)
    unit_size: int = eqx.field(static=True)
    most_regrouped_slots: int = eqx.field(static=True)

    @property
    def depth(self) -> int:
        """The number of levels of units."""
        return len(self.level_starts) - 3

    @property
    def first_node(self) -> int:
        return self.level_starts[-2]

    @property
    def vertex_count(self) -> int:
        return self.level_starts[-1]


def directed_edges(
    pairs: Int[np.ndarray, "pair 2"],
    nodes: int,
    length: Float[np.ndarray, " pair"] | None,
    weight: Float[np.ndarray, " pair"] | None,
) -> Edges:
    tail, head = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.lexsort((head, tail))
    return narrowed(
        Edges,
        tail=tail[order],
        head=head[order],
        first=np.searchsorted(tail[order], np.arange(nodes + 1)),
        length=None if length is None else np.tile(length, 2)[order],
        weight=None if weight is None else np.tile(weight, 2)[order],
        ease=None if weight is None else np.tile(weight, 2)[order] / weight.max(initial=0),
    )


def build_hierarchy(
    edges: Edges,
    units: Int[np.ndarray, "level node"],
    population: Int[np.ndarray, " node"],
    tallies: Float[np.ndarray, "node column"] | None,
    moving_levels: int,
    unit_size: int,
) -> Hierarchy:
    """`units` numbers each level's units from 0. They must be nested and connected."""
    nodes = len(population)
    numbers = np.vstack([np.zeros(nodes, int), *units, np.arange(nodes)])
    starts = np.concatenate([[0], np.cumsum(numbers.max(axis=1) + 1)])
    lineage = numbers + starts[:-1, None]
    vertices, unit_count = int(starts[-1]), int(starts[-2])
    parent = np.zeros(vertices, int)
    parent[lineage[1:]] = lineage[:-1]

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(lineage.ravel(), np.tile(values, len(lineage)), vertices)

    tail, head = np.asarray(edges.tail), np.asarray(edges.head)
    edge_level = (lineage[:, tail] == lineage[:, head]).sum(axis=0)
    source, target = lineage[edge_level, tail], lineage[edge_level, head]
    weight = np.ones(len(tail)) if edges.weight is None else np.asarray(edges.weight, float)
    siblings = scipy.sparse.csr_array((weight, (source, target)), shape=(vertices, vertices))

    rank = elimination_ranks(siblings, parent)
    by_parent = 1 + np.lexsort((rank[1:], parent[1:]))
    child_count = np.bincount(parent[1:], minlength=unit_count)
    slot_count = np.bincount(source, minlength=vertices)
    child_room, slot_room = child_count, slot_count
    if moving_levels:
        child_room, slot_room = _room_to_move(edges, starts, child_count, slot_count, moving_levels, unit_size)
    first_child, places = _packed(child_count, child_room)
    children = np.zeros(child_room.sum(), int)
    children[places] = by_parent
    place = np.zeros(vertices, int)
    place[by_parent] = places
    front = widest_front(place[source], place[target], len(children))
    if moving_levels:
        front = int(child_room.max())  # moving children keep no order

    by_source = np.lexsort((target, source))
    first_slot, slots = _packed(slot_count, slot_room)
    slot_edge = np.zeros(slot_room.sum(), int)
    slot_edge[slots] = by_source

    own = _whole_log_trees(siblings, parent, by_parent, unit_count)
    deep = own.copy()
    for level in range(len(units), 1, -1):
        members = slice(starts[level], starts[level + 1])
        np.add.at(deep, parent[members], deep[members])
    return narrowed(
        Hierarchy,
        parent=parent,
        population=totals(population).astype(int),
        tallies=None if tallies is None else np.stack([totals(column) for column in tallies.T], axis=1),
        first_child=first_child,
        child_count=child_count,
        children=children,
        first_slot=first_slot,
        slot_count=slot_count,
        slot_edge=slot_edge,
        bundles=None if moving_levels else _bundles(edges, by_source, source[by_source], target[by_source], place),
        own_log_trees=own,
        log_trees=np.stack([deep.round(), deep - deep.round()], axis=1),
        level_starts=tuple(int(start) for start in starts),
        front=front | 15,
        most_children=int(child_room.max()),
        moving_levels=moving_levels,
        unit_size=unit_size if moving_levels else 0,
        most_regrouped_slots=min(len(tail), 2 * int(slot_room[starts[-2 - moving_levels]])) if moving_levels else 0,
    )


def narrowed(module: Callable[..., T], **fields: object) -> T:
    def narrow(value: object) -> object:
        if not isinstance(value, np.ndarray):
            return value
        return value.astype(np.float32 if value.dtype.kind == "f" else np.int32)

    return module(**{name: narrow(value) for name, value in fields.items()})


def _packed(count: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each list starts, and where the items of all lists go, when list i has `room[i]` places."""
    first = np.cumsum(room) - room
    return first, np.arange(count.sum()) + np.repeat(first - (np.cumsum(count) - count), count)


def _room_to_move(
    edges: Edges, starts: np.ndarray, child_count: np.ndarray, slot_count: np.ndarray, moving: int, unit_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Capacities that no reachable hierarchy exceeds: a unit of n nodes has at most the n largest degrees."""
    degree = np.diff(edges.first)
    most_edges = np.cumsum(np.sort(degree)[::-1])
    child_room, slot_room = child_count.copy(), slot_count.copy()
    slot_room[starts[-2] :] = degree
    for height in range(1, moving + 1):
        level = slice(starts[-2 - height], starts[-1 - height])
        child_room[level] = unit_size
        slot_room[level] = most_edges[min(unit_size**height, len(degree)) - 1]
    return child_room, slot_room


def _bundles(edges: Edges, slot_edge: np.ndarray, source: np.ndarray, target: np.ndarray, place: np.ndarray) -> Bundles:
    bundle = np.cumsum((np.diff(source, prepend=-1) != 0) | (np.diff(target, prepend=-1) != 0)) - 1

    def totals(values: Array | None) -> np.ndarray | None:
        return None if values is None else np.bincount(bundle, np.asarray(values)[slot_edge])[bundle]

    onward = np.flatnonzero((np.diff(bundle, prepend=-1) != 0) & (place[target] > place[source]))
    return narrowed(
        Bundles,
        target=target,
        size=np.bincount(bundle)[bundle],
        length=totals(edges.length),
        weight=totals(edges.weight),
        onward=onward,
        first_onward=np.searchsorted(source[onward], np.arange(len(place) + 1)),
    )


def _whole_log_trees(
    siblings: scipy.sparse.csr_array, parent: np.ndarray, by_parent: np.ndarray, unit_count: int
) -> np.ndarray:
    """Kirchhoff's theorem for all units at once: their reduced Laplacians are blocks of one matrix."""
    is_later_child = np.diff(parent[by_parent], prepend=-1) == 0
    kept = by_parent[is_later_child & (parent[by_parent] > 0)]
    if not len(kept):
        return np.zeros(unit_count)
    laplacian = (scipy.sparse.diags_array(siblings.sum(axis=1)) - siblings).tocsr()[kept][:, kept]
    factors = splu(laplacian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.bincount(parent[kept], np.log(np.abs(factors.U.diagonal()))[factors.perm_c], unit_count)
