"""What a detour needs to know of a map, as fixed-size arrays.

A *patch* is a set of nodes, inside one finest unit, that is swept with flips. A *rider* hangs from a cut vertex, with
too few people for a district, and so goes wherever that does. A *parcel* is a set that is carried whole: a unit, or a
node that flips may be unable to move, with what hangs from it inside its unit.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Int, Int32
from scipy.sparse.csgraph import dijkstra

from msms_jax.maps.hierarchy import Edges, narrowed
from msms_jax.maps.rings import MOST_PLACES, Rings, firsts, neighbours_of, rings_of
from msms_jax.measure.model import Model
from msms_jax.moves.surrogate import SurrogateTables, surrogate_tables

PATCH_NODES = 256
# Without levels. An exact count judges a whole patch, and the surrogate errs a little on each border in it.
_DISTRICTS_A_PATCH, _SMALLEST_PATCH = 1.5, 32
_MOST_HANGING = 12


class Patches(eqx.Module):
    """The nodes that can flip, by patch and then by colour. Patches are sorted by their top-level unit."""

    node: Int32[Array, " place"]
    first_node: Int32[Array, " colour+1"]
    first_colour: Int32[Array, " patch+1"]
    top_unit: Int32[Array, " patch"]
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
    # Both leave out the riders' edges, which are never cut.
    rings: Rings
    surrogate: SurrogateTables
    riders: Int32[Array, " rider+1"]
    first_rider: Int32[Array, " node+1"]
    top_place: Int32[Array, " node"]  # among the root's children, of the one that holds the node
    patches: Patches
    parcels: Parcels | None


def terrain_of(model: Model) -> Terrain:
    hierarchy, nodes = model.hierarchy, np.arange(model.nodes)
    tail, head = np.asarray(model.edges.tail), np.asarray(model.edges.head)
    rows = [nodes + hierarchy.first_node]
    for _ in range(hierarchy.depth + 1):
        rows.append(np.asarray(hierarchy.parent)[rows[-1]])
    units = np.array(rows[:0:-1])  # the vertices above each node, from the root down
    finest, neighbours = units[-1].tolist(), neighbours_of(model.edges)
    carrier = _carriers(model, neighbours, units)
    is_rider = carrier != nodes
    edges = _without(model.edges, is_rider[tail] | is_rider[head])
    rings = rings_of(edges, units, neighbours_of(edges))
    riders, first_rider = (
        nodes[is_rider][np.argsort(carrier[is_rider])],
        firsts(np.bincount(carrier, minlength=len(nodes)) - ~is_rider),
    )
    awkward = [
        sorted({node, *hanging_from(node, neighbours, finest), *riders[first_rider[node] : first_rider[node + 1]]})
        for node in np.flatnonzero(_has_gaps(rings)).tolist()
    ]
    place = np.zeros(hierarchy.vertex_count, int)
    place[np.asarray(hierarchy.children)] = np.arange(len(hierarchy.children))
    size = PATCH_NODES if hierarchy.depth else int(_DISTRICTS_A_PATCH * model.nodes / model.districts)
    return narrowed(
        Terrain,
        rings=rings,
        surrogate=surrogate_tables(model, edges, carrier),
        riders=np.append(riders, 0),
        first_rider=first_rider,
        top_place=place[rows[-2]],
        patches=_patches(rings, units, int(np.clip(size, _SMALLEST_PATCH, PATCH_NODES))),
        parcels=_parcels(tail, head, units, awkward, neighbours),
    )


def _has_gaps(rings: Rings) -> np.ndarray:
    """The nodes whose rings are not one arc, or do not fit in a word."""
    arc_starts = np.asarray(rings.inside[-1] & ~rings.joins[-1])
    return (arc_starts & (arc_starts - 1) != 0) | (np.diff(rings.first) > MOST_PLACES)


def _without(edges: Edges, is_dropped: np.ndarray) -> Edges:
    kept = jax.tree.map(lambda values: np.asarray(values)[~is_dropped], dataclasses.replace(edges, first=None))  # type: ignore[arg-type]
    return dataclasses.replace(kept, first=np.searchsorted(kept.tail, np.arange(len(edges.first))).astype(np.int32))


def _carriers(
    model: Model, neighbours: Sequence[set[int]], units: Int[np.ndarray, "level node"]
) -> Int[np.ndarray, " node"]:
    """The cut vertex on which each node rides, or itself."""
    carrier, is_taken, nowhere = np.arange(model.nodes), np.zeros(model.nodes, bool), [0] * model.nodes
    people = np.asarray(model.hierarchy.population)[model.hierarchy.first_node :]
    most = min(_MOST_HANGING, model.nodes // model.districts)
    loads = [
        [node, *hanging_from(node, neighbours, nowhere, most)]
        for node in range(model.nodes)
        if _may_cut(node, neighbours)
    ]
    for load in sorted(loads, key=len, reverse=True):
        if (
            load[1:]
            and people[load[1:]].sum() < model.low
            and np.ptp(units[-1, load]) == 0
            and not is_taken[load].any()
        ):
            carrier[load], is_taken[load] = load[0], True
    return carrier


def _may_cut(node: int, neighbours: Sequence[set[int]]) -> bool:
    """False if the node's neighbours hang together by themselves, as most do."""
    unseen = set(neighbours[node])
    waiting = [unseen.pop()] if unseen else []
    while waiting:
        waiting += (near := neighbours[waiting.pop()] & unseen)
        unseen -= near
    return bool(unseen)


def _colours(rings: Rings) -> Int[np.ndarray, " node"]:
    """No node has the colour of one that its flip reads."""
    clashes: list[set[int]] = [set() for _ in rings.inside[0]]
    tail = np.repeat(np.arange(len(clashes)), np.diff(rings.first)).tolist()
    for node, other in zip(2 * tail, [*rings.neighbour.tolist(), *rings.through.tolist()], strict=True):
        clashes[max(node, other)].add(min(node, other))
    colours: list[int] = []
    for earlier in clashes:
        used = {colours[other] for other in earlier}
        colours.append(next(colour for colour in itertools.count() if colour not in used))
    return np.array(colours)


def _parts(graph: scipy.sparse.csr_array, nodes: Int[np.ndarray, " node"], count: int) -> list[np.ndarray]:
    """So many equal parts. Each cut goes across the longest way, so that a part is compact and meets few districts."""
    if count == 1:
        return [nodes]
    own = graph[nodes][:, nodes]
    distances = [np.diff(own.indptr)]
    for _ in range(3):
        distances.append(np.nan_to_num(dijkstra(own, indices=distances[-1].argmax()), posinf=-1))
    order, half = nodes[np.argsort(distances[-1] - distances[-2], kind="stable")], count // 2
    middle = len(nodes) * half // count
    return _parts(graph, order[:middle], half) + _parts(graph, order[middle:], count - half)


def _patches(rings: Rings, units: Int[np.ndarray, "level node"], most_nodes: int) -> Patches:
    finest, top, degree = units[-1], units[min(1, len(units) - 1)], np.diff(rings.first)
    graph = scipy.sparse.csr_array(
        (np.ones(len(rings.neighbour)), rings.neighbour, rings.first), 2 * (len(degree),), copy=True
    )
    share, sizes = np.zeros(len(degree), int), np.bincount(finest)
    for unit in np.flatnonzero(sizes > most_nodes):
        for number, part in enumerate(_parts(graph, np.flatnonzero(finest == unit), -(-sizes[unit] // most_nodes))):
            share[part] = number
    names, patch = np.unique(np.stack([top, finest, share], axis=1), axis=0, return_inverse=True)
    flips = np.flatnonzero((degree > 0) & (degree <= MOST_PLACES))
    groups, group = np.unique(np.stack([patch.ravel(), _colours(rings)], axis=1)[flips], axis=0, return_inverse=True)
    return narrowed(
        Patches,
        # Equal degrees stand together, so that a processor can predict the loops over their rings.
        node=np.append(flips[np.lexsort((degree[flips], group.ravel()))], 0),
        first_node=firsts(np.bincount(group.ravel(), minlength=len(groups))),
        first_colour=np.searchsorted(groups[:, 0], np.arange(len(names) + 1)),
        top_unit=names[:, 0],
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
        first_node=firsts(np.bincount(member[:, 0], minlength=len(level))),
        level=level,
        tail=exit_[:, 1],
        head=exit_[:, 2],
        owner=exit_[:, 0],
        exit_level=(units[:, exit_[:, 1]] == units[:, exit_[:, 2]]).sum(axis=0) - 1,
        first_exit=firsts(np.bincount(exit_[:, 0], minlength=len(level))),
    )


def hanging_from(
    node: int, neighbours: Sequence[set[int]], unit: Sequence[int], most: int = _MOST_HANGING
) -> list[int]:
    """The nodes of its own unit that a node alone joins to the rest, where they are few."""
    hanging: set[int] = set()
    for start in sorted(neighbours[node]):
        side, waiting = {node, start}, [start] * (unit[start] == unit[node])
        while waiting and len(side) <= most:
            beyond = {other for other in neighbours[waiting.pop()] - side if unit[other] == unit[node]}
            side |= beyond
            waiting += beyond
        is_whole_rest = all(other in side for other in neighbours[node] if unit[other] == unit[node])
        if unit[start] == unit[node] and not waiting and not is_whole_rest:
            hanging |= side - {node}
    return sorted(hanging)
