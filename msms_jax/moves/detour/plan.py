"""A chain's plan, spelt out node by node so that a flip costs little, and free to break the soft rules."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from msms_jax.measure.census import Spare
from msms_jax.measure.chain import Chain
from msms_jax.measure.spelt_plan import SpeltPlan
from msms_jax.moves.detour.borders import Borders
from msms_jax.moves.detour.terrain import Terrain
from msms_jax.moves.surrogate import TreeSurrogate
from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Stack, Var, item, spend, when
from msms_jax.traced.names import District, Node, Unit
from msms_jax.trees.topology import NONE, ROOT

Sides = Sequence[tuple[Int, ...]]  # by level: edges inside that level's unit, to the giver and to the taker
_MOVE_WORK = 4  # on each level


class Scratch(NamedTuple):
    """A detour's names for the workspace."""

    moved: Buffer  # the nodes that the present move has touched
    origin: Buffer  # and where they were
    degree: Buffer
    reached: Buffer  # by a search for connection
    home: Buffer  # the plan at the start, in case the walk is given up


class LoosePlan(SpeltPlan):
    """Pieces and districts stay connected."""

    def __init__(
        self, chain: Chain, terrain: Terrain, counts_borders: Flag | bool, weighs_trees: Flag, space: Scratch
    ) -> None:
        super().__init__(chain)
        self._people = Buffer(chain.summary.value.population)
        self.unbalanced: Scalar = Var(0)  # districts out of bounds
        self.moved, self._origin = Stack(space.moved), space.origin
        self._origin.fill(NONE)
        self.borders = Borders(chain, terrain.rings, counts_borders)
        self.trees, self._top_place = (
            TreeSurrogate(self, terrain.surrogate, space.degree, weighs_trees),
            terrain.top_place,
        )

    @property
    def is_legal(self) -> Flag:
        return (self.unbalanced.value == 0) & (self.census.spare_unit == ROOT)

    def top_unit(self, node: Node) -> Unit:
        return self.topology.lineage(node)[min(1, self.topology.depth)]

    def is_barred(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int) -> Flag:
        """A quick test, true only if the rules on splits forbid a transfer."""
        census, barred = self.census, Var[Flag](False)

        @when(census.size(top_unit, taker) == 0 if self.topology.depth else False)
        def check_entry() -> None:
            barred.value = census.bars(top_unit, giver, taker, census.size(top_unit, giver) == nodes)

        return barred.value

    def would_join(self, node: Node, taker: District, edges: Sides) -> Flag | bool:
        """Whether what moves with the node touches the taker in each of its units in which that has a piece."""
        units = zip(self.topology.lineage(node)[1:-1], edges[1:], strict=True)
        touches = [(to_taker > 0) | (self.census.size(unit, taker) == 0) for unit, (_, to_taker) in units]
        return functools.reduce(operator.and_, touches, True)

    def _excess(self, district: District, more: Int | int) -> Int:
        return self.model.people_outside(self._people[district] + more, district)

    def strain(self, giver: District, taker: District, people: Int) -> tuple[Int, Int]:
        """How a transfer would change the number of districts out of bounds, and how far out they are in all."""
        before = self._excess(giver, 0), self._excess(taker, 0)
        after = self._excess(giver, -people), self._excess(taker, people)
        outside = [jnp.minimum(first, 1) + jnp.minimum(second, 1) for first, second in (before, after)]
        return outside[1] - outside[0], jnp.add(*after) - jnp.add(*before)

    def move(self, node: Node, taker: District) -> None:
        # With no branch, which a processor could not predict. The list has room for one more than all nodes.
        origin = self._origin[node]
        self._origin[node] = jnp.where(origin == NONE, self[node], origin)
        self.moved.items[self.moved.size.value] = node
        self.moved.size.value += (origin == NONE).astype(jnp.int32)
        self._relabel(node, taker)

    def origin(self, node: Node) -> District:
        return self._origin[node]

    def send_back_to(self, node: Node, district: District) -> None:
        """Have the next `finish` that undoes a move put the node there."""
        self._origin[node] = district
        self.moved.push(node)

    def finish(self, undo: Flag, spare: Spare) -> None:
        """`spare` is as it was before the move."""

        @self.moved.drain
        def finish_node(node: Node) -> None:
            when(undo & (self.origin(node) != self[node]))(lambda: self._relabel(node, self.origin(node)))
            self._origin[node] = NONE

        # Nodes come back in another order than they left, so another piece may have become the spare.
        when(undo & (spare[1] != self.census.spare.value[1]) if self.topology.depth else False)(
            lambda: self.census.set_spare(spare)
        )

    def _relabel(self, node: Node, taker: District) -> None:
        giver, people = self[node], self.topology.population[node + self.topology.first_node]
        self.unbalanced.value += self.strain(giver, taker, people)[0]
        self.borders.move(node, giver, taker)
        self.trees.gain(node, giver, taker, moves=True)
        self.labels.roster.note(item(self._top_place, node), taker)
        spend(1 + _MOVE_WORK * self.topology.depth)
        self[node] = taker
        self._people[giver] -= people
        self._people[taker] += people
        self.account(node, giver, taker)
