"""The three moves of which a detour is made. Each is reversible for the costs, times a stand-in for the target."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float32

from msms_jax.maps.terrain import Terrain
from msms_jax.measure.model import Parameters
from msms_jax.measure.summary import Summary
from msms_jax.moves.detour.census import Spare
from msms_jax.moves.detour.connection import Connection
from msms_jax.moves.detour.costs import Costs
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.detour.stand_in import StandIn
from msms_jax.moves.metropolis import Log
from msms_jax.traced.flow import Flag, Int, Scalar, Var, each, item, repeat, when
from msms_jax.traced.names import District, Edge, Node, Unit
from msms_jax.traced.random import Random
from msms_jax.trees.topology import NONE, ROOT, at_level


def way_back(forth: Int, back: Int) -> Float32[Array, ""]:
    """A move is chosen through one of `forth` edges, and its reverse through one of `back`."""
    return back.astype(jnp.float32) / forth.astype(jnp.float32)


class LocalMoves:
    """A move leaves its nodes in `plan.moved`, what the stand-in gained in `gain`, and whether it is `sound`."""

    def __init__(
        self,
        plan: LoosePlan,
        terrain: Terrain,
        costs: Costs,
        stand_in: StandIn,
        connection: Connection,
        parameters: Parameters,
        random: Random,
    ) -> None:
        self._plan, self._terrain, self._costs, self._stand_in, self._random = plan, terrain, costs, stand_in, random
        self._connection, self._topology, self._tree_exponent = connection, plan.topology, 1 - parameters.gamma
        self.gain: Scalar = Var(0.0)
        self.sound: Scalar = Var(True)

    def _top_unit(self, node: Node) -> Unit:
        return self._topology.lineage(node)[min(1, self._topology.depth)]

    def _passes(self, log_ratio: Log) -> Flag:
        passes: Scalar = Var(log_ratio >= 0)
        when(~passes.value & (log_ratio > -25))(lambda: passes.set(self._random.log_uniform() < log_ratio))
        return passes.value

    def _may_stay(self, reshaped: Flag) -> Flag:
        """After a move, which may have `reshaped` the spare's district by changing the units that it is in."""
        stays: Scalar = Var(self._plan.census.obeys_rules)
        when(stays.value & reshaped if self._topology.depth else False)(
            lambda: stays.set(self._connection.holds_without_spare())
        )
        return stays.value

    def _is_barred(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int) -> Flag:
        census = self._plan.census
        barred: Scalar = Var(False)

        @when(census.size(top_unit, taker) == 0 if self._topology.depth else False)
        def check_entry() -> None:
            barred.value = census.bars(top_unit, giver, taker, census.size(top_unit, giver) == nodes)

        return barred.value

    def sweep(self, patch: Int, most_tries: Int, summary: Summary) -> None:
        """Flips along random edges of a patch."""
        patches, random = self._terrain.patches, self._random
        first = item(patches.first_edge, patch)
        edges, top_unit = item(patches.first_edge, patch + 1) - first, self._top_unit(item(patches.tail, first))

        @when((edges > 0) & jnp.logical_not(self._plan.census.is_sealed(top_unit)))
        def run_flips() -> None:
            self._stand_in.begin(summary)

            @each(0, 1 + random.below(jnp.minimum(3 * edges, most_tries)))
            def try_edge(_: Int) -> None:
                place, fair = random.try_below(edges)
                node = item(patches.tail, first + place)
                giver, taker = self._plan[node], self._plan[item(patches.head, first + place)]

                @when(fair & (giver != taker))
                def check_rules() -> None:
                    is_barred = self._is_barred(top_unit, giver, taker, 1)
                    when(~is_barred)(functools.partial(self._try_flip, node, top_unit, giver, taker))

    def _look_around(self, node: Node, giver: District, taker: District) -> tuple[list[tuple[Int, Int]], Flag]:
        """By level: the node's edges to either side inside its unit. And whether each side's ends are joined nearby.

        That is more than connection needs, but it reads the same from both ends of a flip.
        """
        plan, rings, levels = self._plan, self._terrain.rings, range(self._topology.depth + 1)
        first, stop = item(self._topology.edges.first, node), item(self._topology.edges.first, node + 1)
        previous: Scalar = Var(plan[item(rings.neighbour, stop - 1)])
        edges, joins = (Var[list[tuple[Int, Int]]]([(0, 0) for _ in levels]) for _ in range(2))

        def count(totals: Var[list[tuple[Int, Int]]], district: District, finest: Int) -> None:
            def more(total: Int, side: District, level: int) -> Int:
                return total + ((district == side) & (finest >= level)).astype(jnp.int32)

            totals.value = [(more(a, giver, level), more(b, taker, level)) for level, (a, b) in enumerate(totals.value)]

        @each(first, stop)
        def look_along(edge: Edge) -> None:
            beyond = plan[item(rings.neighbour, edge)]
            is_joined = (beyond == previous.value) & (beyond == plan[item(rings.through, edge)])
            count(edges, beyond, item(rings.level, edge))
            count(joins, beyond, jnp.where(is_joined, item(rings.join_level, edge), -1))
            previous.value = beyond

        arcs = [
            n - joined for pair in zip(edges.value, joins.value, strict=True) for n, joined in zip(*pair, strict=True)
        ]
        return edges.value, functools.reduce(jnp.maximum, arcs) <= 1

    def _try_flip(self, node: Node, top_unit: Unit, giver: District, taker: District) -> None:
        plan, path = self._plan, self._topology.lineage(node)
        edges, allowed = self._look_around(node, giver, taker)
        back, forth = edges[0]
        for unit, (_, to_taker) in zip(path[1:-1], edges[1:], strict=True):
            allowed &= (to_taker > 0) | (plan.census.size(unit, taker) == 0)
        going: Scalar = Var(allowed & (back > 0))

        @when(going.value)
        def weigh_flip() -> None:
            gain, commit = self._stand_in.weigh(node, giver, taker, edges)
            cost = self._costs.of_transfer(top_unit, giver, taker, 1, self._topology.population[path[-1]])
            going.value = self._random.uniform() < jnp.exp(gain - cost) * way_back(forth, back)
            side: Scalar = Var(taker)

            @repeat(lambda: going.value)
            def flip_then_take_back() -> None:
                plan.move(node, side.value)
                owner = plan.census.spare.value[1]
                has_left, has_entered = plan.census.size(top_unit, giver) == 0, plan.census.size(top_unit, taker) == 1
                reshaped = ((owner == giver) & has_left) | ((owner == taker) & has_entered)
                going.value, side.value = ~self._may_stay(reshaped), giver

            @when(plan[node] == taker)
            def keep_flip() -> None:
                commit()
                self.gain.value += gain

    def carry(self) -> None:
        """Give all that one district has in a parcel to a district across the parcel's border."""
        plan, parcels, topology = self._plan, self._terrain.parcels, self._topology
        assert parcels is not None
        exit_, fair = self._random.try_below(len(parcels.tail))
        node, parcel = item(parcels.tail, exit_), item(parcels.owner, exit_)
        giver, taker = plan[node], plan[item(parcels.head, exit_)]
        top_unit = self._top_unit(node)
        each_member = each(item(parcels.first_node, parcel), item(parcels.first_node, parcel + 1))
        going: Scalar = Var(fair & (giver != taker))
        load: Var[tuple[Int, Int]] = Var((0, 0))  # nodes and people

        @when(going.value)
        def weigh_load() -> None:
            @when(topology.is_unit(parcel))
            def read_piece() -> None:
                load.value = (plan.census.size(parcel, giver), plan.labels.piece(parcel, giver))
                going.value = plan.census.size(parcel, taker) == 0

            @when(~topology.is_unit(parcel))
            def add_up_nodes() -> None:
                @each_member
                def add_member(place: Int) -> None:
                    member = item(parcels.nodes, place)
                    is_load, people = plan[member] == giver, topology.population[member + topology.first_node]
                    load.value = (
                        load.value[0] + is_load.astype(jnp.int32),
                        load.value[1] + jnp.where(is_load, people, 0),
                    )
                    going.value &= plan[member] != taker

            # The ratio is tested one factor at a time, the cheapest first, which keeps the move reversible.
            going.value &= self._passes(-self._costs.of_transfer(top_unit, giver, taker, *load.value))

        @when(going.value)
        def count_ways() -> None:
            ways: Var[tuple[Int, Int]] = Var((0, 0))
            going.value = ~self._is_barred(top_unit, giver, taker, load.value[0])

            @each(item(parcels.first_exit, parcel), jnp.where(going.value, item(parcels.first_exit, parcel + 1), 0))
            def count_exit(place: Int) -> None:
                beyond = jnp.where(plan[item(parcels.tail, place)] == giver, plan[item(parcels.head, place)], -1)
                ways.value = tuple(
                    n + (beyond == side).astype(jnp.int32) for n, side in zip(ways.value, (taker, giver), strict=True)
                )

            forth, back = ways.value
            # A district's trees are roughly in proportion to the edges by which the load can hang from it.
            self.gain.value = self._tree_exponent * jnp.log(forth.astype(jnp.float32) / back.astype(jnp.float32))
            going.value &= (back > 0) & self._passes(self.gain.value + jnp.log(way_back(forth, back)))

        @when(going.value)
        def move_load() -> None:
            @each_member
            def move_member(place: Int) -> None:
                member = item(parcels.nodes, place)
                when(plan[member] == giver)(lambda: plan.move(member, taker))

            owner = plan.census.spare.value[1]
            self.sound.value = self._may_stay((owner == giver) | (owner == taker))
            path = topology.lineage(node)

            # The load touches the taker, so the whole of that district needs no test.
            @each(1, 2 * item(parcels.level, parcel) + 2)
            def check_piece(turn: Int) -> None:
                @when(self.sound.value)
                def search() -> None:
                    unit = at_level(path, item(parcels.level, parcel) - (turn - 1) // 2)
                    self.sound.value = self._connection.holds_in(unit, jnp.where(turn % 2 == 1, giver, taker))

    def change_spare(self) -> None:
        """Choose afresh which piece, if any, the rules on splits leave out."""
        census, old = self._plan.census, self._plan.census.spare.value
        ticket, fair = self._random.try_below(2 * self._plan.nodes)
        unit = jnp.where(ticket < self._plan.nodes, self._top_unit(ticket), ROOT)
        place = self._random.below(census.counts[unit] + 1)
        new = (unit, jnp.where(place < census.counts[unit], census.district(unit, place), NONE))
        choices = way_back(census.counts[old[0]] + 1, census.counts[unit] + 1)
        choice: Var[Spare] = Var(new)
        going: Scalar = Var(fair & ((new[0] != old[0]) | (new[1] != old[1])))
        going.value &= self._passes(self._costs.of_spare(old) - self._costs.of_spare(new) + jnp.log(choices))

        @repeat(lambda: going.value)
        def try_then_take_back() -> None:
            census.set_spare(choice.value)
            going.value, choice.value = ~self._may_stay(choice.value[1] != NONE), old
