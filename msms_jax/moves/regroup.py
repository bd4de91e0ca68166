"""Merge two sibling units inside one district and split them anew, which keeps the plan: the paper's appendix A.

The pair is the two ends of a uniform edge of the district's tree on their siblings. That edge and
the trees inside the pair form a tree on its children, which is replaced as in merge-split.
"""

import dataclasses

import jax.numpy as jnp

from msms_jax.measure.model import Outcome
from msms_jax.measure.rules import PENDING
from msms_jax.moves.base import Context, Move, Need, Situation
from msms_jax.moves.metropolis import log_of
from msms_jax.traced.flow import Flag, Int, Scalar, Stack, Var, each, item, scratch, when
from msms_jax.traced.matrices import with_row
from msms_jax.traced.names import District, Edge, Log, Pair, Unit, Vertex
from msms_jax.traced.random import Random
from msms_jax.trees.counts import WHOLE, split_log
from msms_jax.trees.labels import SPLIT
from msms_jax.trees.topology import NONE, ROOT, at_level


class Regroup(Move):
    needs = (Need("--hierarchy dynamic", lambda run: run.model.hierarchy.moving_levels > 0),)
    default = "0.5, with a dynamic hierarchy"

    @staticmethod
    def default_share(run: Situation) -> float:
        return 0.5

    def __init__(self, context: Context, tables: None, tuning: Var[None]) -> None:
        super().__init__(context, tables, tuning)
        self.wilson, self.hierarchy = context.workspace.wilson, self.topology.hierarchy
        self._size = scratch(self.topology.vertex_count)  # of the subtree at a vertex
        self._new_parent = scratch(self.topology.vertex_count)
        self._cuts = Stack(2 * self.hierarchy.unit_size)
        self._children = Stack(2 * self.hierarchy.unit_size)
        self._edges = Stack(self.hierarchy.most_regrouped_slots)

    def step(self, random: Random, number: Int) -> Int:
        topology, labels, wilson = self.topology, self.labels, self.wilson
        gamma, count_trees = self.context.parameters.gamma, self.context.counts_trees is not False
        self.trial.is_behind.value = True
        starts = jnp.asarray(self.hierarchy.level_starts, jnp.int32)
        level = topology.depth - random.below(self.hierarchy.moving_levels)
        first = item(starts, level) + random.below(item(starts, level + 1) - item(starts, level))
        district = self._district_of_unit(first)
        outcome: Scalar = Var(Outcome.NOT_MOVABLE.value)
        bridge: Var[Pair] = Var((NONE, NONE))  # the other unit, and the tree edge to it

        @when(district != SPLIT)
        def choose_partner() -> None:
            self._draw_siblings(random, topology.parent[first], level, district)
            bridge.value = (wilson.parent(first), wilson.edge[first])

        second, edge = bridge.value

        @when((second != NONE) & (labels[second] == district))
        def draw_both_trees() -> None:
            pair = (first, second)
            old_cuts = self._draw_pair(random, pair, level, edge)
            new_cuts = self._draw_pair(random, pair, level, None)
            log_margin = log_of(new_cuts) - log_of(old_cuts) - random.log_uniform()
            outcome.value = jnp.where(new_cuts == 0, Outcome.NO_CUT.value, PENDING)

            @when(new_cuts > 0)
            def try_cut() -> None:
                self._choose_sides(self._cuts.items[random.below(new_cuts)], pair)
                accepted = self._try(pair, level, district, log_margin, gamma, count_trees)
                outcome.value = jnp.where(accepted, Outcome.SAME_PLAN.value, Outcome.REJECTED.value)

        self.context.count(1, outcome.value == Outcome.SAME_PLAN.value)
        return outcome.value

    def _district_of_unit(self, unit: Unit) -> Int:
        """The label of the coarsest whole unit at or above this one."""
        district, vertex = jnp.int32(SPLIT), unit
        for _ in range(self.topology.depth):
            label = self.labels[vertex]
            district, vertex = jnp.where(label == SPLIT, district, label), self.topology.parent[vertex]
        return district

    def _draw_siblings(self, random: Random, parent: Vertex, level: Int, district: District) -> None:
        """A uniform tree on the parent's piece. Wherever its root is, each edge has one end as its child."""
        topology, labels, wilson = self.topology, self.labels, self.wilson
        is_whole = self._district_of_unit(parent) != SPLIT
        wilson.members.clear()
        wilson.begin()

        @topology.each_child(parent)
        def add_sibling(child: Vertex) -> None:
            when(is_whole)(lambda: labels.cells.__setitem__(child, district))
            when(labels.holds(child, district))(lambda: wilson.add(child))

        def stride(vertex: Vertex) -> tuple[Int, Int, Flag]:
            offset, fair = random.try_below(topology.slot_count[vertex])
            bundle = labels.bundle(vertex, level, topology.first_slot[vertex] + offset)
            inside = (bundle.source == district) & (bundle.sink == district)
            edge = topology.slot_edge[bundle.slot]
            return bundle.target, edge, fair & inside & topology.admits(random, edge)

        wilson.plant(wilson.members.items[0])
        wilson.grow(jnp.int32(0), stride)

    def _draw_pair(self, random: Random, pair: Pair, level: Int, bridge: Int | None) -> Int:
        """Draw a tree on the pair's children, through `bridge` if given, and count its allowed cuts."""
        topology, wilson = self.topology, self.wilson
        wilson.members.clear()
        wilson.begin()
        self._cuts.clear()

        def add(child: Vertex) -> None:
            wilson.add(child)
            self._size[child] = 1

        each(0, 2)(lambda which: topology.each_child(jnp.where(which == 0, *pair))(add))

        def stride(vertex: Vertex) -> tuple[Int, Int, Flag]:
            # A child's edges to the other unit are among its parent's slots.
            unit, own = topology.parent[vertex], topology.slot_count[vertex]
            offset, fair = random.try_below(own + (topology.slot_count[unit] if bridge is None else 0))
            slot = jnp.where(offset < own, topology.first_slot[vertex], topology.first_slot[unit] - own) + offset
            edge = topology.slot_edge[slot]
            beyond = topology.lineage(topology.head[edge])
            in_pair = (at_level(beyond, level) == pair[0]) | (at_level(beyond, level) == pair[1])
            leaves_vertex = topology.ancestor(topology.tail[edge], level + 1) == vertex
            return at_level(beyond, level + 1), edge, fair & in_pair & leaves_vertex & topology.admits(random, edge)

        if bridge is None:
            wilson.plant(wilson.members.items[0])
        else:
            root = topology.ancestor(topology.head[bridge], level + 1)
            wilson.plant(root)
            wilson.attach(topology.ancestor(topology.tail[bridge], level + 1), root, bridge)
        wilson.grow(jnp.int32(0), stride)
        total, most = wilson.members.size.value, self.hierarchy.unit_size

        def visit(vertex: Vertex, parent: Vertex) -> None:
            @when(parent != NONE)
            def hang_subtree() -> None:
                size = self._size[vertex]
                self._size[parent] += size
                when((size <= most) & (total - size <= most))(lambda: self._cuts.push(vertex))

        wilson.climb(jnp.int32(0), visit)
        return self._cuts.size.value

    def _choose_sides(self, cut: Int, pair: Pair) -> None:
        wilson, count = self.wilson, self.wilson.members.size.value
        self._children.clear()

        @each(0, count)
        def choose_side(step: Int) -> None:
            child = wilson.members.items[count - 1 - step]
            parent = wilson.parent(child)
            inherited = jnp.where(parent == NONE, pair[1], self._new_parent[parent])
            self._new_parent[child] = jnp.where(child == cut, pair[0], inherited)
            self._children.push(child)

    def _try(self, pair: Pair, level: Int, district: District, log_margin: Log, gamma: Log, count_trees: bool) -> Flag:
        if not count_trees:
            when(log_margin >= 0)(lambda: self._exchange(pair, level))
            return log_margin >= 0
        parent = self.topology.parent[pair[0]]
        when(parent == ROOT)(lambda: self.labels.focus((district, district)))
        piece = jnp.where(self._district_of_unit(parent) == SPLIT, district, WHOLE)
        logs: Var[tuple[Log, Log]] = Var((0.0, 0.0))  # before and after
        accepted: Scalar = Var(False)

        # Count, exchange and count again. A rejection exchanges back and restores the stored counts.
        @each(0, 3)
        def take_turn(turn: Int) -> None:
            @when(~accepted.value)
            def exchange_and_count() -> None:
                when(turn > 0)(lambda: self._exchange(pair, level))
                log_trees = self._recount(pair, parent, piece)
                before = jnp.where(turn == 0, log_trees, logs.value[0])
                logs.value = (before, log_trees)
                accepted.value = (turn == 1) & (log_margin >= gamma * (log_trees - before))

        @when(accepted.value)
        def keep_counts() -> None:
            self._refresh_ancestors(pair)
            summary = self.chain.summary.value
            row = item(summary.log_trees, district) + split_log(logs.value[1] - logs.value[0])
            row = split_log(row[1]) + jnp.stack([row[0], jnp.float32(0)])
            self.chain.summary.value = dataclasses.replace(
                summary, log_trees=with_row(summary.log_trees, district, row)
            )

        return accepted.value

    def _recount(self, pair: Pair, parent: Vertex, piece: Int) -> Log:
        """Store the counts that an exchange alters, and return the log of the district's part of them."""
        total: Scalar = Var(0.0)

        # A split parent has both a piece and a count of the whole. The root has only pieces.
        @each(0, jnp.where((piece == WHOLE) | (parent == ROOT), 3, 4))
        def count_one(job: Int) -> None:
            unit = jnp.where(job < 2, jnp.where(job == 0, *pair), parent)
            district = jnp.where(job == 2, piece, WHOLE)
            value = self.chain.surveyor.counter.log_trees(unit, district)
            total.value += jnp.where(job < 3, value, 0.0)
            when(district == WHOLE)(lambda: self.topology.own_log_trees.__setitem__(unit, value))
            when(district != WHOLE)(lambda: self.labels.cache_log_trees(unit, district, value))

        return total.value

    def _refresh_ancestors(self, pair: Pair) -> None:
        topology = self.topology
        unit: Scalar = Var(pair[0])

        @each(0, topology.level(pair[0]) + 1)
        def refresh(turn: Int) -> None:
            total: Scalar = Var(split_log(topology.own_log_trees[unit.value]))

            @topology.each_child(unit.value)
            def add_child(child: Vertex) -> None:
                total.value += jnp.where(topology.is_unit(child), topology.log_trees[child], 0.0)

            topology.log_trees[unit.value] = total.value
            unit.value = jnp.where(turn == 0, pair[1], topology.parent[unit.value])

    def _exchange(self, pair: Pair, level: Int) -> None:
        """Swap each child's parent with its `_new_parent`, so that a second call undoes the first."""
        topology, children = self.topology, self._children

        def take_slots(vertex: Vertex) -> None:
            each(*topology.slot_range(vertex))(lambda slot: self._edges.push(topology.slot_edge[slot]))
            topology.slot_count[vertex] = 0

        @each(0, 2)
        def empty_unit(which: Int) -> None:
            unit = jnp.where(which == 0, *pair)
            take_slots(unit)
            topology.child_count[unit], topology.population[unit] = 0, 0
            if topology.tallies is not None:
                topology.tallies[unit] = jnp.zeros_like(topology.tallies[unit])

        @each(0, children.size.value)
        def move_child(place: Int) -> None:
            child = children.items[place]
            take_slots(child)
            unit, self._new_parent[child] = self._new_parent[child], topology.parent[child]
            topology.parent[child] = unit
            topology.children[topology.child_range(unit)[1]] = child
            topology.child_count[unit] += 1
            topology.population[unit] += topology.population[child]
            if topology.tallies is not None:
                topology.tallies[unit] += topology.tallies[child]

        @self._edges.drain
        def file_edge(edge: Edge) -> None:
            path = topology.lineage(topology.tail[edge])
            stays_inside = topology.ancestor(topology.head[edge], level) == at_level(path, level)
            owner = at_level(path, level + stays_inside.astype(jnp.int32))
            topology.slot_edge[topology.slot_range(owner)[1]] = edge
            topology.slot_count[owner] += 1
