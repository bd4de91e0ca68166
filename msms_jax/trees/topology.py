"""Scalar access to a hierarchy's arrays, which are buffers when its units can move."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32

from msms_jax.maps.hierarchy import Edges, Hierarchy
from msms_jax.traced.flow import Buffer, Flag, Int, Table, each, item
from msms_jax.traced.names import Edge, Node, Unit, Vertex
from msms_jax.traced.random import Random
from msms_jax.trees.cuts import OfCut

ROOT = 0
NONE = -1

_MOVING_FIELDS = (
    "parent",
    "population",
    "tallies",
    "child_count",
    "children",
    "slot_count",
    "slot_edge",
    "own_log_trees",
    "log_trees",
)


def at_level(path: list[Vertex], level: Int | int) -> Int:
    """Pick from a list that has one entry for each level."""
    if isinstance(level, int):
        return path[level]
    return lax.select_n(jnp.clip(level, 0, len(path) - 1), *path)


class Topology:
    def __init__(self, edges: Edges, hierarchy: Hierarchy) -> None:
        self.edges, self.hierarchy = edges, hierarchy
        self.depth, self.first_node = hierarchy.depth, hierarchy.first_node
        self.vertex_count = hierarchy.vertex_count
        self.tail, self.head = Table(edges.tail), Table(edges.head)
        self.first_child, self.first_slot = Table(hierarchy.first_child), Table(hierarchy.first_slot)
        holder: Any = Buffer if hierarchy.moving_levels else Table
        self.parent = holder(hierarchy.parent)
        self.population = holder(hierarchy.population)
        self.tallies: Any = None if hierarchy.tallies is None else holder(hierarchy.tallies)
        self.child_count = holder(hierarchy.child_count)
        self.children = holder(hierarchy.children)
        self.slot_count = holder(hierarchy.slot_count)
        self.slot_edge = holder(hierarchy.slot_edge)
        self.own_log_trees = holder(hierarchy.own_log_trees)
        self.log_trees = holder(hierarchy.log_trees)

    def current(self) -> Hierarchy:
        holders = {name: getattr(self, name) for name in _MOVING_FIELDS}
        arrays = {name: holder.array for name, holder in holders.items() if holder is not None}
        return dataclasses.replace(self.hierarchy, **arrays)

    def is_unit(self, vertex: Vertex) -> Flag:
        return vertex < self.first_node

    def level(self, vertex: Vertex) -> Int:
        return sum(((vertex >= start).astype(jnp.int32) for start in self.hierarchy.level_starts[1:-1]), jnp.int32(0))

    def lineage(self, node: Node) -> list[Vertex]:
        """The vertices that contain a node, by level: the root first, the node itself last."""
        path = [node + self.first_node]
        for _ in range(self.depth):
            path.append(self.parent[path[-1]])
        return [jnp.int32(ROOT), *reversed(path)]

    def ancestor(self, node: Node, level: Int | int) -> Vertex:
        return at_level(self.lineage(node), level)

    def level_between(self, node: Node, other: Node) -> Int:
        """The level of the finest unit that holds two different nodes."""
        pairs = zip(self.lineage(node)[1:-1], self.lineage(other)[1:-1], strict=True)
        return sum(((a == b).astype(jnp.int32) for a, b in pairs), jnp.int32(0))

    def shared_level(self, edge: Edge) -> Int:
        return self.level_between(self.tail[edge], self.head[edge])

    def child_range(self, unit: Unit) -> tuple[Int, Int]:
        first = self.first_child[unit]
        return first, first + self.child_count[unit]

    def slot_range(self, vertex: Vertex) -> tuple[Int, Int]:
        first = self.first_slot[vertex]
        return first, first + self.slot_count[vertex]

    def each_child(self, unit: Unit) -> Callable[[Callable[[Int], None]], None]:
        return lambda body: each(*self.child_range(unit))(lambda place: body(self.children[place]))

    def each_edge(self, node: Node) -> Callable[[Callable[[Edge], None]], None]:
        return each(item(self.edges.first, node), item(self.edges.first, node + 1))

    def each_onward_bundle(self, vertex: Vertex) -> Callable[[Callable[[Int], None]], None]:
        """The first slot to each later sibling. Where units move, every slot."""
        if (bundles := self.hierarchy.bundles) is None:
            return each(*self.slot_range(vertex))
        first, stop = item(bundles.first_onward, vertex), item(bundles.first_onward, vertex + 1)
        return lambda body: each(first, stop)(functools.wraps(body)(lambda place: body(item(bundles.onward, place))))

    def target(self, slot: Int, level: Int | int) -> Vertex:
        """The sibling, at `level`, to which a slot leads."""
        if self.hierarchy.bundles is None:
            return self.ancestor(self.head[self.slot_edge[slot]], level)
        return item(self.hierarchy.bundles.target, slot)

    def bundle_size(self, slot: Int, both_whole: Flag) -> Int:
        """How many slots from this one on can be counted together."""
        if self.hierarchy.bundles is None:
            return jnp.int32(1)
        return jnp.where(both_whole, item(self.hierarchy.bundles.size, slot), 1)

    def bundle_total(self, name: Literal["length", "weight"], slot: Int, size: Int) -> Float32[Array, ""]:
        """Edges that have no weights count as one each."""
        values, bundles = getattr(self.edges, name), self.hierarchy.bundles
        if values is None:
            return size.astype(jnp.float32)
        single = item(values, self.slot_edge[slot])
        return single if bundles is None else jnp.where(size > 1, item(getattr(bundles, name), slot), single)

    def admits(self, random: Random, edge: Edge) -> Flag | bool:
        """Whether a walk takes the edge that it has picked. So it follows the weights, and draws weighted trees."""
        return True if self.edges.ease is None else random.uniform() <= item(self.edges.ease, edge)

    def resistances(self, edge_of: Callable[[Vertex], Edge]) -> OfCut:
        ease = self.edges.ease
        return None if ease is None else lambda vertex: 1 / item(ease, edge_of(vertex))
