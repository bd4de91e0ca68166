"""A sweep of flips over a patch. Nodes of one colour are sifted together, and the survivors are committed in order.

No node lies on the ring of another of its colour, so the outcome is that of taking them one at a time.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from msms_jax.maps.rings import MOST_PLACES
from msms_jax.measure.summary import Summary
from msms_jax.moves.detour.connection import Connection
from msms_jax.moves.detour.costs import Costs
from msms_jax.moves.detour.heat import Heat
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.detour.terrain import PATCH_NODES, Terrain
from msms_jax.moves.surrogate import ScoreSurrogate, Sums
from msms_jax.traced.flow import Buffer, Flag, Int, Var, each, in_range, item, repeat, scratch, spend, when
from msms_jax.traced.gpu import sift
from msms_jax.traced.names import District, Edge, Log, Node, Unit
from msms_jax.traced.random import Random

_LOGS = np.array([-np.inf, *np.log(np.arange(1, MOST_PLACES + 1))], np.float32)
_SIFT_WORK, _COMMIT_WORK = 1, 1


def log_way_back_of_flip(forth: Int, back: Int) -> Log:
    """From a table, since flips are many and their edges few."""
    logs = jnp.asarray(_LOGS)
    return item(logs, back) - item(logs, forth)


def _bits_if(flag: Flag, bits: Int) -> Int:
    """A compiler would make a branch of `where`, and a processor could not predict it."""
    return bits & -flag.astype(jnp.int32)


class Sweep:
    """It is reversible for the costs times the surrogate. What that gained is in `gain`."""

    def __init__(
        self,
        plan: LoosePlan,
        terrain: Terrain,
        costs: Costs,
        heat: Heat,
        connection: Connection,
        summary: Summary,
        random: Random,
    ) -> None:
        self._plan, self._terrain, self._costs, self._heat, self._random = plan, terrain, costs, heat, random
        self._connection = connection
        self._score = ScoreSurrogate(plan.model, terrain.surrogate, summary)
        self._sums = Var[Sums](Sums.of(summary))
        # The flips that are still in the running. Each has its places on the ring, and lengths, on either side.
        room = min(PATCH_NODES, plan.nodes) + 1
        self._count, self._node, self._taker = Var[Int](0), scratch(room), scratch(room)
        self._places = scratch(room), scratch(room)
        self._lengths = [Buffer(jnp.zeros(room if self._score.terms else 1, jnp.float32)) for _ in range(2)]
        self.gain, self.tried, self.made = Var[Log](0.0), Var[Int](0), Var[Int](0)

    def run(self, patch: Int, most_rounds: int, most_nodes: int) -> None:
        """Go through the colours in turn, from any one and in either direction, so that the reverse is as likely."""
        patches, random = self._terrain.patches, self._random
        first, stop = (item(patches.first_colour, own) for own in (patch, patch + 1))
        start, end = (item(patches.first_node, colour) for colour in (first, stop))
        colours, top_unit = stop - first, item(patches.top_unit, patch)

        @when((colours > 0) & jnp.logical_not(self._plan.census.is_sealed(top_unit)))
        def run_flips() -> None:
            # A small patch has soon forgotten how it began.
            rounds = jnp.minimum(lax.div(jnp.int32(most_nodes), end - start), 2 * (end - start)).clip(2, most_rounds)
            colour, is_backwards = Var[Int](first + random.below(colours)), (random.bits() & 1) == 1

            @each(0, 1 + random.below(rounds * colours))
            def take_colour(_: Int) -> None:
                self._pick(colour.value)
                self._sift()

                @each(0, self._count.value)
                def commit(turn: Int) -> None:
                    self._try_flip(jnp.where(is_backwards, self._count.value - 1 - turn, turn), top_unit)

                later = colour.value + jnp.where(is_backwards, colours - 1, 1)
                colour.value = jnp.where(later < stop, later, later - colours)

    @in_range()
    def _pick(self, colour: Int) -> None:
        """Each node picks one of its edges, and stays in the running if that is cut."""
        plan, patches, rings, count = self._plan, self._terrain.patches, self._terrain.rings, self._count
        first, stop = (item(patches.first_node, own) for own in (colour, colour + 1))
        nearly_below = self._random.by_index()

        def pick_edge(place: Int) -> tuple[Flag, Sequence[Int]]:
            node = item(patches.node, place)
            start, end = (item(rings.first, own) for own in (node, node + 1))
            taker = plan[item(rings.neighbour, start + nearly_below(place, end - start))]
            return taker != plan[node], (node, taker)

        count.value = sift(first, stop, pick_edge, self._node, self._taker)
        self.tried.value += count.value
        spend((stop - first) // 4 + _SIFT_WORK * count.value)

    @in_range()
    def _sift(self) -> None:
        """Keep a node if its neighbours on either side form one arc of its ring, on every level.

        That is more than connection needs, but it reads the same from both ends of a flip.
        """
        plan, rings = self._plan, self._terrain.rings
        kept_lengths = self._lengths if self._score.terms else []

        def look_around(flip: Int) -> tuple[Flag, Sequence[Array]]:
            node, taker = self._node[flip], self._taker[flip]
            sides, places = (plan[node], taker), (Var[Int](0), Var[Int](0))
            lengths, parted = (Var[Log](0.0), Var[Log](0.0)), Var[Int](0)

            @each(item(rings.first, node), item(rings.first, node + 1))
            def look_along(edge: Edge) -> None:
                beyond, bit = plan[item(rings.neighbour, edge)], item(rings.bit, edge)
                parted.value |= _bits_if(beyond != plan[item(rings.through, edge)], bit)
                for side, held, length in zip(sides, places, lengths, strict=True):
                    held.value |= _bits_if(beyond == side, bit)
                    if rings.length is not None and self._score.terms:
                        word = lax.bitcast_convert_type(item(rings.length, edge), jnp.int32)
                        length.value += lax.bitcast_convert_type(_bits_if(beyond == side, word), jnp.float32)

            further_arcs = []
            for joins, inside in zip(rings.joins, rings.inside, strict=True):
                for held in places:
                    starts = held.value & item(inside, node) & ~((held.value << 1) & item(joins, node) & ~parted.value)
                    further_arcs.append(starts & (starts - 1))
            survives = (functools.reduce(operator.or_, further_arcs) == 0) & (places[0].value != 0)
            return survives, (node, taker, *(own.value for own in (*places, *lengths[: len(kept_lengths)])))

        self._count.value = sift(
            0, self._count.value, look_around, self._node, self._taker, *self._places, *kept_lengths
        )
        spend(_COMMIT_WORK * self._count.value)

    def _try_flip(self, flip: Int, top_unit: Unit) -> None:
        plan, terrain, heat = self._plan, self._terrain, self._heat
        node, taker = self._node[flip], self._taker[flip]
        giver, nodes = plan[node], 1 + item(terrain.first_rider, node + 1) - item(terrain.first_rider, node)
        edges = [
            tuple(lax.population_count(places[flip] & item(inside, node)) for places in self._places)
            for inside in terrain.rings.inside
        ]
        back, forth = edges[0]
        may_enter = plan.would_join(node, taker, edges)

        @when(may_enter & ~plan.is_barred(top_unit, giver, taker, nodes) if plan.topology.depth else True)
        def weigh_flip() -> None:
            changes = self._score.changes(node, (back, self._lengths[0][flip]), (forth, self._lengths[1][flip]))
            gain = heat.tree_exponent * plan.trees.gain(node, giver, taker, moves=False)
            if self._score.terms:
                gain -= heat.beta * self._score.rise(self._sums.value, (giver, taker), changes, heat.softening)
            cost = self._costs.of_transfer(top_unit, giver, taker, nodes, changes[1].population)

            @when(self._random.passes(gain - cost + log_way_back_of_flip(forth, back)))
            def make_flip() -> None:
                @when(self._moved_for_good(node, nodes, top_unit, giver, taker))
                def keep_flip() -> None:
                    when(bool(self._score.terms))(
                        lambda: self._sums.set(self._sums.value.after((giver, taker), changes))
                    )
                    self.gain.value += gain
                    self.made.value += 1

    def _moved_for_good(self, node: Node, nodes: Int, top_unit: Unit, giver: District, taker: District) -> Flag | bool:
        """Move a node with its riders, and move them back if that breaks a rule on splits."""
        plan, terrain, census = self._plan, self._terrain, self._plan.census

        def move_all(side: District) -> None:
            @each(0, nodes)
            def move_one(turn: Int) -> None:
                rider = item(terrain.riders, jnp.maximum(item(terrain.first_rider, node) + turn - 1, 0))
                plan.move(jnp.where(turn == 0, node, rider), side)

        if not plan.topology.depth:
            move_all(taker)
            return True
        going, side = Var[Flag](True), Var[District](taker)

        @repeat(lambda: going.value)
        def flip_then_take_back() -> None:
            move_all(side.value)
            owner = census.spare.value[1]
            has_left, has_entered = census.size(top_unit, giver) == 0, census.size(top_unit, taker) == nodes
            reshaped = ((owner == giver) & has_left) | ((owner == taker) & has_entered)
            going.value, side.value = ~self._connection.may_stay(reshaped), giver

        return plan[node] == taker
