"""The move of a detour that gives all that one district has in a parcel to a district across the parcel's border."""

import functools
from collections.abc import Callable

import jax.numpy as jnp

from msms_jax.moves.detour.connection import Connection
from msms_jax.moves.detour.costs import Costs
from msms_jax.moves.detour.plan import LoosePlan, Sides
from msms_jax.moves.detour.terrain import Parcels
from msms_jax.traced.flow import Flag, Int, Scalar, Var, each, item, when
from msms_jax.traced.names import District, Log, Node
from msms_jax.traced.random import Random
from msms_jax.trees.topology import at_level


def log_way_back(forth: Int, back: Int) -> Log:
    """A move is chosen in one of `forth` ways, and its reverse in one of `back`."""
    return jnp.log(back.astype(jnp.float32) / forth.astype(jnp.float32))


class Carry:
    """One attempt, through a random exit. What would move is the *load*, which is connected."""

    def __init__(self, plan: LoosePlan, parcels: Parcels, connection: Connection, random: Random) -> None:
        self._plan, self._parcels, self._connection, self._random = plan, parcels, connection, random
        exit_, fair = random.try_below(len(parcels.tail))
        self._node, self._parcel = item(parcels.tail, exit_), item(parcels.owner, exit_)
        self._giver, self._taker = plan[self._node], plan[item(parcels.head, exit_)]
        self._going: Scalar = Var(fair & (self._giver != self._taker))
        self._load: Var[tuple[Int, Int]] = Var((0, 0))  # nodes and people
        self._edges = Var[Sides]([(0, 0)] * (plan.topology.depth + 1))

    def attempt(self, costs: Costs, tree_exponent: Log) -> tuple[Log, Flag]:
        """The surrogate's gain, and whether the move may stay. The ratio's factors are tested one at a time."""
        plan, going, pair, gain = self._plan, self._going, (self._giver, self._taker), Var[Log](0.0)
        top_unit = plan.top_unit(self._node)

        @when(going.value)
        def weigh_load() -> None:
            self._measure_load()
            going.value &= self._random.passes(-costs.of_transfer(top_unit, *pair, *self._load.value))

        @when(going.value)
        def weigh_edges() -> None:
            going.value = ~plan.is_barred(top_unit, *pair, self._load.value[0])
            when(going.value)(self._count_edges)
            back, forth = self._edges.value[0]
            # A district's trees are roughly in proportion to the edges by which the load can hang from it.
            gain.value = tree_exponent * log_way_back(back, forth)
            going.value &= (back > 0) & plan.would_join(self._node, self._taker, self._edges.value)
            going.value &= self._random.passes(gain.value + log_way_back(forth, back))

        when(going.value)(self._search_and_move)
        return gain.value, going.value

    def _each_member(self, body: Callable[[Node], None]) -> None:
        first, stop = (item(self._parcels.first_node, parcel) for parcel in (self._parcel, self._parcel + 1))
        each(first, stop)(functools.wraps(body)(lambda place: body(item(self._parcels.nodes, place))))

    def _measure_load(self) -> None:
        """Stop if the taker is in the parcel, since the reverse would carry its nodes too."""
        plan, topology, load, going = self._plan, self._plan.topology, self._load, self._going

        @when(topology.is_unit(self._parcel))
        def read_piece() -> None:
            load.value = (plan.census.size(self._parcel, self._giver), plan.labels.piece(self._parcel, self._giver))
            going.value = plan.census.size(self._parcel, self._taker) == 0

        def add_member(member: Node) -> None:
            is_load, people = plan[member] == self._giver, topology.population[member + topology.first_node]
            load.value = (load.value[0] + is_load.astype(jnp.int32), load.value[1] + jnp.where(is_load, people, 0))
            going.value &= plan[member] != self._taker

        when(~topology.is_unit(self._parcel))(lambda: self._each_member(add_member))

    def _count_edges(self) -> None:
        plan, parcels = self._plan, self._parcels

        @each(item(parcels.first_exit, self._parcel), item(parcels.first_exit, self._parcel + 1))
        def count_exit(place: Int) -> None:
            beyond = jnp.where(plan[item(parcels.tail, place)] == self._giver, plan[item(parcels.head, place)], -1)

            def one_if(side: District, level: int) -> Int:
                return ((beyond == side) & (item(parcels.exit_level, place) >= level)).astype(jnp.int32)

            self._edges.value = [
                (back + one_if(self._giver, level), forth + one_if(self._taker, level))
                for level, (back, forth) in enumerate(self._edges.value)
            ]

    def _search_and_move(self) -> None:
        """The giver must stay connected on each level. The first search fails most, so it precedes the move."""
        connection, going, topology = self._connection, self._going, self._plan.topology
        path, finest = topology.lineage(self._node), item(self._parcels.level, self._parcel)

        @each(0, finest + 1)
        def check_piece(height: Int) -> None:
            is_unmoved, level = height == 0, finest - height

            # A load that hangs by one edge leaves the rest in one part.
            @when(going.value & (at_level([back for back, _ in self._edges.value], level) > 1))
            def search() -> None:
                connection.begin()
                when(is_unmoved)(self._leave_load_out)
                left_out = jnp.where(is_unmoved, self._load.value[0], 0)
                going.value = connection.holds_in(at_level(path, level), self._giver, left_out)

            when(going.value & is_unmoved)(self._move_load)

    def _leave_load_out(self) -> None:
        topology, leave_out = self._plan.topology, self._connection.leave_out
        is_unit = topology.is_unit(self._parcel)
        when(is_unit)(lambda: leave_out(self._parcel))
        when(~is_unit)(lambda: self._each_member(lambda member: leave_out(member + topology.first_node)))

    def _move_load(self) -> None:
        plan = self._plan

        @self._each_member
        def move_member(member: Node) -> None:
            when(plan[member] == self._giver)(lambda: plan.move(member, self._taker))

        owner = plan.census.spare.value[1]
        self._going.value = self._connection.may_stay((owner == self._giver) | (owner == self._taker))
