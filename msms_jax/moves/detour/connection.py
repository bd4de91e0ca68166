"""Searches among a unit's children, which say whether a district's part of it hangs together."""

import jax.numpy as jnp

from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Stack, Var, repeat, when
from msms_jax.traced.names import District, Edge, Unit, Vertex
from msms_jax.trees.topology import ROOT


class Connection:
    def __init__(self, plan: LoosePlan, space: Buffer) -> None:
        self._plan, self._reached, self._waiting = plan, space, Stack(plan.topology.hierarchy.most_children)
        self._reached.fill(0)
        self._search: Scalar = Var(0)

    def begin(self) -> None:
        self._search.value += 1

    def leave_out(self, child: Vertex) -> None:
        self._reached[child] = self._search.value

    def holds_in(self, unit: Unit, district: District, nodes_left_out: Int) -> Flag:
        """Whether a piece is connected or absent, given that the pieces of the unit's children are. `begin` first."""
        return self._reaches(self._plan.census.size(unit, district) - nodes_left_out, unit, district, any_edge=False)

    def may_stay(self, reshaped: Flag) -> Flag:
        """After a move, which may have `reshaped` the spare's district by changing the units that it is in."""
        stays: Scalar = Var(self._plan.census.obeys_rules)
        when(stays.value & reshaped if self._plan.topology.depth else False)(
            lambda: stays.set(self._holds_without_spare())
        )
        return stays.value

    def _holds_without_spare(self) -> Flag:
        """Whether the other units of the spare's district would be connected if they were whole.

        If not, the spare cannot shrink to nothing. Such plans are rich in entropy, and would trap the walk.
        """
        census, (unit, district) = self._plan.census, self._plan.census.spare.value
        self.begin()
        self.leave_out(unit)
        return self._reaches(census.size(ROOT, district) - census.size(unit, district), ROOT, district, any_edge=True)

    def _reaches(self, nodes: Int, unit: Unit | int, district: District, any_edge: bool) -> Flag:
        """Whether children that are not yet marked join up so many of the district's nodes."""
        plan, topology = self._plan, self._plan.topology
        missing: Scalar = Var(nodes)
        place: Scalar = Var(topology.first_child[unit])
        level = topology.level(jnp.asarray(unit, jnp.int32)) + 1
        self._waiting.clear()

        def is_new(child: Vertex) -> Flag:
            return (self._reached[child] != self._search.value) & plan.labels.holds(child, district)

        def reach(child: Vertex) -> None:
            self._reached[child] = self._search.value
            self._waiting.push(child)
            missing.value -= jnp.where(topology.is_unit(child), plan.census.size(child, district), 1)

        def is_inside(edge: Edge) -> Flag:
            return (plan[topology.tail[edge]] == district) & (plan[topology.head[edge]] == district)

        @repeat(lambda: (missing.value > 0) & (self._waiting.size.value == 0))
        def find_start() -> None:
            child = topology.children[place.value]
            place.value += 1
            when(is_new(child))(lambda: reach(child))

        @repeat(lambda: (missing.value > 0) & (self._waiting.size.value > 0))
        def search() -> None:
            first, stop = topology.slot_range(self._waiting.pop())
            slot: Scalar = Var(first)

            @repeat(lambda: slot.value < stop)
            def follow_bundle() -> None:
                start, target = slot.value, topology.target(slot.value, level)
                slot.value += topology.bundle_size(start, jnp.bool_(True))

                @when(is_new(target))
                def look_for_edge() -> None:
                    at: Scalar = Var(start)
                    if not any_edge:

                        @repeat(lambda: (at.value < slot.value) & ~is_inside(topology.slot_edge[at.value]))
                        def skip_edge() -> None:
                            at.value += 1

                    when(at.value < slot.value)(lambda: reach(target))

        return missing.value == 0
