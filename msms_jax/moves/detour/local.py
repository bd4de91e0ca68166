"""The three moves of which a detour is made. Each is reversible for the costs, times a stand-in for the target."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from msms_jax.maps.terrain import MOST_PLACES, Terrain
from msms_jax.measure.model import Parameters
from msms_jax.measure.summary import Summary
from msms_jax.moves.detour.census import Spare
from msms_jax.moves.detour.connection import Connection
from msms_jax.moves.detour.costs import Costs
from msms_jax.moves.detour.kin import Sides
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.detour.stand_in import StandIn
from msms_jax.moves.metropolis import Log
from msms_jax.traced.flow import Flag, Int, Scalar, Var, each, item, repeat, when
from msms_jax.traced.names import District, Node, Pair, Unit
from msms_jax.traced.random import Random
from msms_jax.trees.topology import NONE, ROOT, at_level

_LOGS = np.array([-np.inf, *np.log(np.arange(1, MOST_PLACES + 1))], np.float32)


def _counted(sides: Sides, pair: Pair, beyond: District, finest: Int) -> Sides:
    """With one more edge, which leads to `beyond` and lies inside the units down to the level `finest`."""

    def more(total: Int, side: District, level: int) -> Int:
        return total + ((beyond == side) & (finest >= level)).astype(jnp.int32)

    return [(more(a, pair[0], level), more(b, pair[1], level)) for level, (a, b) in enumerate(sides)]


def way_back(forth: Int, back: Int) -> Float32[Array, ""]:
    """A move is chosen through one of `forth` edges, and its reverse through one of `back`."""
    return back.astype(jnp.float32) / forth.astype(jnp.float32)


def log_way_back_of_flip(forth: Int, back: Int) -> Log:
    logs = jnp.asarray(_LOGS)
    return item(logs, back) - item(logs, forth)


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

                @when(fair & self._plan.kin.could_flip(node, item(patches.bit, first + place)))
                def check_rules() -> None:
                    giver, taker = self._plan[node], self._plan[item(patches.head, first + place)]
                    is_barred = (giver == taker) | self._is_barred(top_unit, giver, taker, 1)
                    when(~is_barred)(functools.partial(self._try_flip, node, top_unit, giver, taker))

    def _joins_taker(self, node: Node, taker: District, edges: Sides) -> Flag | bool:
        """Whether what moves with the node touches the taker in each of its units in which that has a piece."""
        units = zip(self._topology.lineage(node)[1:-1], edges[1:], strict=True)
        touches = [(to_taker > 0) | (self._plan.census.size(unit, taker) == 0) for unit, (_, to_taker) in units]
        return functools.reduce(operator.and_, touches, True)

    def _try_flip(self, node: Node, top_unit: Unit, giver: District, taker: District) -> None:
        plan, path = self._plan, self._topology.lineage(node)
        edges, allowed = plan.kin.look_around(node, taker)
        back, forth = edges[0]
        going: Scalar = Var(allowed & (back > 0) & self._joins_taker(node, taker, edges))

        @when(going.value)
        def weigh_flip() -> None:
            gain, commit = self._stand_in.weigh(node, giver, taker, edges)
            cost = self._costs.of_transfer(top_unit, giver, taker, 1, self._topology.population[path[-1]])
            going.value = self._random.passes(gain - cost + log_way_back_of_flip(forth, back))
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
            going.value &= self._random.passes(-self._costs.of_transfer(top_unit, giver, taker, *load.value))

        ways = Var[Sides]([(0, 0)] * (topology.depth + 1))

        @when(going.value)
        def count_ways() -> None:
            going.value = ~self._is_barred(top_unit, giver, taker, load.value[0])

            @each(item(parcels.first_exit, parcel), jnp.where(going.value, item(parcels.first_exit, parcel + 1), 0))
            def count_exit(place: Int) -> None:
                beyond = jnp.where(plan[item(parcels.tail, place)] == giver, plan[item(parcels.head, place)], -1)
                ways.value = _counted(ways.value, (giver, taker), beyond, item(parcels.exit_level, place))

            back, forth = ways.value[0]
            # A district's trees are roughly in proportion to the edges by which the load can hang from it.
            self.gain.value = self._tree_exponent * jnp.log(forth.astype(jnp.float32) / back.astype(jnp.float32))
            going.value &= (back > 0) & self._joins_taker(node, taker, ways.value)
            going.value &= self._random.passes(self.gain.value + jnp.log(way_back(forth, back)))

        path, finest = topology.lineage(node), item(parcels.level, parcel)

        # The first search is the likeliest to fail, so it comes before the load is moved.
        @each(0, jnp.where(going.value, finest + 1, 0))
        def check_piece(height: Int) -> None:
            # A load that hung by one edge leaves the rest in one part.
            @when(self.sound.value & (at_level([back for back, _ in ways.value], finest - height) > 1))
            def search() -> None:
                connection, is_unit = self._connection, topology.is_unit(parcel)
                connection.begin()
                when((height == 0) & is_unit)(lambda: connection.leave_out(parcel))
                when((height == 0) & ~is_unit)(
                    lambda: each_member(
                        lambda place: connection.leave_out(item(parcels.nodes, place) + topology.first_node)
                    )
                )
                left_out = jnp.where(height == 0, load.value[0], 0)
                self.sound.value = connection.holds_in(at_level(path, finest - height), giver, left_out)

            @when(self.sound.value & (height == 0))
            def move_load() -> None:
                @each_member
                def move_member(place: Int) -> None:
                    member = item(parcels.nodes, place)
                    when(plan[member] == giver)(lambda: plan.move(member, taker))

                owner = plan.census.spare.value[1]
                self.sound.value = self._may_stay((owner == giver) | (owner == taker))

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
        going.value &= self._random.passes(self._costs.of_spare(old) - self._costs.of_spare(new) + jnp.log(choices))

        @repeat(lambda: going.value)
        def try_then_take_back() -> None:
            census.set_spare(choice.value)
            going.value, choice.value = ~self._may_stay(choice.value[1] != NONE), old
