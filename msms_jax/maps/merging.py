"""The graph that the sampler sees, once nodes are kept together, districts are frozen and regions are parted.

Nodes that must stay together become one, and keep all their edges to others, so edges may be parallel. A frozen
district loses its edges to the rest. It becomes a chain of nodes, one for each top-level unit that it reaches.
The regions of --within lose the edges between them.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from msms_jax.maps.checked import Map
from msms_jax.maps.units import Groups, components, group_of_parts, numbered, refined

FREE = -1  # in place of a frozen district


@dataclasses.dataclass(frozen=True)
class Merging:
    node: Int[np.ndarray, " map_node"]  # the merged node that each of the map's lies in
    edges: Int[np.ndarray, "edge 2"]
    lengths: Float[np.ndarray, " edge"] | None
    is_kept: Bool[np.ndarray, " map_edge"]  # those come first among `edges`, and then the frozen chains
    fixed_cut_edges: int  # those between regions, frozen districts among them
    fixed_perimeter: Float[np.ndarray, " map_node"]  # their length

    @functools.cached_property
    def _first(self) -> Int[np.ndarray, " node"]:
        return np.unique(self.node, return_index=True)[1]

    @property
    def nodes(self) -> int:
        return len(self._first)

    def on_map(self, values: Int[np.ndarray, "*plan node"]) -> Int[np.ndarray, "*plan map_node"]:
        return values if self.nodes == len(self.node) else values.take(self.node, axis=-1)

    def merged(self, values: Int[np.ndarray, "*plan map_node"]) -> Int[np.ndarray, "*plan node"]:
        """For values that are the same throughout each merged node."""
        return values.take(self._first, axis=-1)

    def summed(self, values: Float[np.ndarray, " map_node"]) -> Float[np.ndarray, " node"]:
        return np.bincount(self.node, values).astype(values.dtype)

    def connected_units(
        self, units: Int[np.ndarray, "level map_node"], frozen: Groups
    ) -> Int[np.ndarray, "level node"]:
        """Each connected part of a unit acts as a unit. A frozen node is one at every level."""
        apart = np.where(self.merged(frozen) == FREE, 0, 1 + np.arange(self.nodes))
        levels = [components(self.edges, refined(level, apart)) for level in self.merged(units)]
        return np.array(levels, int).reshape(-1, self.nodes)


def merging_of(
    map_: Map,
    units: Int[np.ndarray, "level node"],
    together: Groups | None,
    frozen: Groups,
    region: Groups | None = None,
) -> Merging:
    """A group is merged only as far as it is connected inside one finest unit, since a node lies in one unit."""
    node, is_frozen = np.arange(len(frozen)), frozen != FREE
    top, finest = units[[0, -1]] if len(units) else np.zeros((2, len(frozen)), int)
    if together is not None:
        node = components(map_.edges, refined(refined(together, finest), frozen - FREE))
    node = numbered(np.where(is_frozen, len(node) + refined(frozen - FREE, top), node))

    is_fixed = np.not_equal(*(frozen if region is None else region)[map_.edges.T])
    ends = node[map_.edges]
    kept = ~is_fixed & ~is_frozen[map_.edges].any(axis=1) & (ends[:, 0] != ends[:, 1])
    district = group_of_parts(node, frozen)
    order = np.argsort(district, kind="stable")[(district == FREE).sum() :]
    chains = np.stack([order[:-1], order[1:]], axis=1)[np.diff(district[order]) == 0]
    lengths, perimeter = None, np.zeros(len(node))
    if map_.lengths is not None:
        lengths = np.append(map_.lengths[kept], np.zeros(len(chains)))
        perimeter += np.bincount(map_.edges[is_fixed].ravel(), map_.lengths[is_fixed].repeat(2), len(node))
    return Merging(node, np.concatenate([ends[kept], chains]), lengths, kept, int(is_fixed.sum()), perimeter)
