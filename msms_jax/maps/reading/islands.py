"""The shortest edges that would connect a map."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.csgraph import breadth_first_order

from msms_jax.errors import InputError, some
from msms_jax.files.polygons.geo import require_geopandas
from msms_jax.maps import columns
from msms_jax.maps.checked import Map
from msms_jax.maps.units import Groups, components, numbered

Nodes = Int[np.ndarray, " chosen"]
# For each of some nodes: how far away the nearest of some others is, and its place among them.
Nearest = Callable[[Nodes, Nodes], tuple[Float[np.ndarray, " chosen"], Nodes]]


def _nearest_shapes(map_: Map) -> Nearest:
    require_geopandas()
    import shapely

    from msms_jax.files.polygons.shapes import in_plane

    assert map_.polygons is not None
    shapes = in_plane(map_.polygons, map_.name)[0]

    def nearest(nodes: Nodes, others: Nodes) -> tuple[np.ndarray, Nodes]:
        distance, place = np.full(len(nodes), np.inf), np.full(len(nodes), len(others) - 1)
        (asked, found), gaps = shapely.STRtree(shapes[others]).query_nearest(shapes[nodes], return_distance=True)
        distance[asked] = gaps
        np.minimum.at(place, asked, found)  # the first of those that tie
        return distance, place

    return nearest


def _nearest_points(points: Float[np.ndarray, "node 2"], are_degrees: bool) -> Nearest:
    from scipy.spatial import KDTree

    if are_degrees:
        east, north = np.radians(points).T
        points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)
    return lambda nodes, others: KDTree(points[others]).query(points[nodes])


def _shortest_exits(part: Groups, nearest: Nearest) -> list[tuple[float, int, int]]:
    """For each part but the largest, the shortest edge that leaves it."""
    on_island = part != np.bincount(part).argmax()
    distance, partner = np.full(len(part), np.inf), np.zeros(len(part), int)
    # Any two parts differ in some bit of their numbers, so a few searches cover all pairs.
    for bit in range(int(part.max()).bit_length()):
        for side in (part >> bit & 1 == 0, part >> bit & 1 == 1):
            nodes, others = np.flatnonzero(side & on_island), np.flatnonzero(~side)
            if len(nodes):
                gap, place = nearest(nodes, others)
                closer = gap < distance[nodes]
                distance[nodes[closer]], partner[nodes[closer]] = gap[closer], others[place[closer]]
    by_distance = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    ends = by_distance[np.unique(part[by_distance], return_index=True)[1]]
    return sorted(zip(distance[ends].tolist(), ends.tolist(), partner[ends].tolist(), strict=True))


def bridges(map_: Map) -> Int[np.ndarray, "bridge 2"] | None:
    """A minimum spanning tree of the map's parts, by Boruvka's algorithm. None if distances are not known."""
    part = components(map_.edges, np.zeros(len(map_.ids), int))
    if not part.any():
        return np.zeros((0, 2), int)
    from scipy.cluster.hierarchy import DisjointSet

    degrees = columns.degrees(map_)
    points = columns.coordinates(map_) if degrees is None else degrees
    if map_.polygons is not None:
        nearest = _nearest_shapes(map_)
    elif points is not None:
        nearest = _nearest_points(points, degrees is not None)
    else:
        return None
    chosen, first_part = [], part
    while part.any():
        merged = DisjointSet(range(part.max() + 1))
        exits = _shortest_exits(part, nearest)
        if not exits:  # an island whose polygons have all collapsed
            return None
        chosen += [(node, other) for _, node, other in exits if merged.merge(part[node], part[other])]
        part = numbered(np.array([merged[number] for number in range(part.max() + 1)]))[part]
    return _landward(np.array(chosen), first_part)


def _landward(pairs: Int[np.ndarray, "bridge 2"], part: Groups) -> Int[np.ndarray, "bridge 2"]:
    """Each bridge from its island towards the mainland, in the order of the nodes."""
    tree = scipy.sparse.coo_array((np.ones(len(pairs)), part[pairs].T), shape=(len(pairs) + 1,) * 2)
    towards = breadth_first_order(tree, np.bincount(part).argmax(), directed=False)[1]
    pairs = np.where((towards[part[pairs[:, 0]]] == part[pairs[:, 1]])[:, None], pairs, pairs[:, ::-1])
    return pairs[pairs[:, 0].argsort()]


def require_connected(map_: Map) -> None:
    part = components(map_.edges, np.zeros(len(map_.ids), int))
    if not part.any():
        return
    cut_off = np.flatnonzero(part != np.bincount(part).argmax())
    fault = (
        f"{map_.name} is not connected: {part.max():,} island(s) are cut off, with the nodes "
        f"{some(map_.ids[node] for node in cut_off)}."
    )
    if part.max() > 10:
        raise InputError(f"{fault} Join them at their closest nodes with --join-islands, or use --add-edges.")
    closest = bridges(map_)
    if closest is None:
        firsts = cut_off[np.unique(part[cut_off], return_index=True)[1]]
        example = ",".join(f"{map_.ids[node]}:NEIGHBOUR" for node in firsts)
        raise InputError(f"{fault} Join each to a neighbour, with --add-edges {example}")
    listed = ",".join(f"{map_.ids[a]}:{map_.ids[b]}" for a, b in closest)
    raise InputError(f"{fault} Join them at their closest nodes with --join-islands, which is --add-edges {listed}")
