"""Running counts of the edges between districts, from which log L follows without a survey."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from msms_jax.maps.rings import Rings
from msms_jax.measure.chain import Chain
from msms_jax.measure.links import fixed_point_logs
from msms_jax.traced.flow import Flag, each, in_range, item, scratch, when
from msms_jax.traced.names import District, Edge, Node


class Borders:
    def __init__(self, chain: Chain, rings: Rings, are_needed: Flag | bool) -> None:
        self._chain, self._rings, self._are_needed = chain, rings, are_needed
        topology, self._districts = chain.topology, chain.model.districts
        # By the level of the finest unit that holds both ends. A pair has the sum of its two entries.
        self._edges = scratch((topology.depth + 1) * self._districts**2)

        @when(are_needed)
        def count_all() -> None:
            @each(0, chain.model.nodes)
            def count_node(node: Node) -> None:
                @each(item(rings.first, node), item(rings.first, node + 1))
                def count_once(edge: Edge) -> None:
                    own, beyond = self._district_of(node), self._district_of(item(rings.neighbour, edge))
                    when(own < beyond)(lambda: self._add(edge, own, beyond, 1))

    def _district_of(self, node: Node) -> District:
        return self._chain.labels[node + self._chain.topology.first_node]

    def _add(self, edge: Edge, own: District, beyond: District, by: int) -> None:
        self._edges[(item(self._rings.level, edge) * self._districts + own) * self._districts + beyond] += by

    @in_range()
    def move(self, node: Node, giver: District, taker: District) -> None:
        @when(self._are_needed)
        def recount_edges() -> None:
            @each(item(self._rings.first, node), item(self._rings.first, node + 1))
            def recount_edge(edge: Edge) -> None:
                beyond = self._district_of(item(self._rings.neighbour, edge))
                self._add(edge, giver, beyond, -1)
                self._add(edge, taker, beyond, 1)

    def log_links(
        self, district: District, shared: Int32[Array, "level district district"]
    ) -> Int32[Array, " district"]:
        """The parts in log L of one district's pairs, in fixed point. `shared` counts their units on each level."""

        def row(tables: Int32[Array, "level district district"]) -> Int32[Array, "level district"]:
            return item(tables.transpose(1, 0, 2), district) + item(tables.transpose(2, 0, 1), district)

        edges, shared = row(self._edges.array.reshape(-1, self._districts, self._districts)), row(shared)
        choices = edges[0] * (self._chain.model.links != "split")
        for level, units in enumerate(shared, 1):
            choices = jnp.where(units > 0, edges[level], choices)
        is_other = jnp.arange(self._districts, dtype=jnp.int32) != district
        return fixed_point_logs(choices, (shared <= 1).all(axis=0) & is_other)
