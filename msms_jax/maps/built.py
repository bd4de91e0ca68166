"""Levels of connected units of bounded size, grown by merging the smallest unit into a neighbour."""

import heapq
import math

import numpy as np
from jaxtyping import Int

from msms_jax.maps.units import Groups, group_of_parts, numbered

# Units average this share of the largest size, which leaves a moving hierarchy room to change.
_FILL = 0.55


def default_depth(within: Groups, districts: int, unit_size: int, has_levels: bool) -> int:
    """Enough levels that no walk covers more than a few hundred siblings."""
    widest, most = np.bincount(within).max(), 256 if has_levels else max(256, 48 * districts)
    return max(1, math.ceil(math.log(widest / most) / math.log(max(unit_size * _FILL, 1.5))))


def build_levels(
    edges: Int[np.ndarray, "edge 2"],
    within: Groups,
    apart: Groups,
    depth: int,
    unit_size: int,
    rng: np.random.Generator,
    counts: list[list[int]] | None,
) -> Int[np.ndarray, "level node"]:
    """Levels from coarse to fine. No unit crosses a group of `apart`, which refines `within`.

    Merging stops at `counts[level][group]` units in a group of `within`. The default depends on
    the map alone, so that hierarchies from different seeds are comparable.
    """
    edges = edges[apart[edges[:, 0]] == apart[edges[:, 1]]]
    levels = [np.arange(len(within))]
    for level in reversed(range(depth)):
        child = levels[-1]
        group = group_of_parts(child, within)
        members = np.bincount(group)
        wanted = np.ceil(members / max(unit_size * _FILL, 1.5)).astype(int) if counts is None else counts[level]
        levels.append(_merged(child[edges], group, (members - wanted).tolist(), unit_size, rng)[child])
    return np.array(levels[:0:-1])


def _merged(
    edges: Int[np.ndarray, "edge 2"], group: Groups, merges_left: list[int], unit_size: int, rng: np.random.Generator
) -> Groups:
    count = len(group)
    shared: list[dict[int, int]] = [{} for _ in range(count)]
    for a, b in edges[edges[:, 0] != edges[:, 1]].tolist():
        shared[a][b] = shared[b][a] = shared[a].get(b, 0) + 1
    size, owner, tie, groups = [1] * count, np.arange(count), rng.random(count).tolist(), group.tolist()
    queue = [(1, tie[unit], unit) for unit in range(count)]
    heapq.heapify(queue)
    while queue:
        queued_size, _, unit = heapq.heappop(queue)
        if queued_size != size[unit] or not merges_left[groups[unit]]:
            continue
        fitting = [other for other in shared[unit] if size[other] + size[unit] <= unit_size]
        if not fitting:
            continue
        # A long border with a small neighbour makes a compact unit.
        host = max(fitting, key=lambda other: (shared[unit][other] / size[other], tie[other]))
        for other, border in shared[unit].items():
            del shared[other][unit]
            if other != host:
                shared[host][other] = shared[other][host] = shared[host].get(other, 0) + border
        size[host], size[unit], owner[unit] = size[host] + size[unit], 0, host
        merges_left[groups[unit]] -= 1
        heapq.heappush(queue, (size[host], tie[host], host))
    while (owner[owner] != owner).any():
        owner = owner[owner]
    return numbered(owner)
