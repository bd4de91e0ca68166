"""What illegal plans cost on a detour, and how that is learned."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32

from msms_jax.moves.detour.census import Spare
from msms_jax.moves.detour.lore import LONGEST_BRIDGE, MOST_UNBALANCED, Lore
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.metropolis import Log
from msms_jax.traced.flow import Int, Scalar, Var, item, when
from msms_jax.traced.names import District, Unit
from msms_jax.trees.topology import NONE, ROOT

# The cost of being out of bounds by one seat's population. A gentler slope lets walks stray and not come back.
_SLOPE = 20.0
_SHORTEST_BRIDGE = 8  # at gamma 0, where a small piece has little entropy to lose
_STEEPEST_RISE = 5.0
_SPARE_ODDS = 10.0  # turns with a spare piece, for each turn with none
_FIRST_GAIN, _HALVING_LESSONS = 0.3, 300.0


def _rising(costs: Float32[Array, " count"]) -> Float32[Array, " count"]:
    """From zero, in bounded steps. Else a cost seldom in reach sinks into a trap, and a long stay builds a wall."""
    return lax.cumsum(jnp.clip(costs - jnp.concatenate([costs[:1], costs[:-1]]), 0, _STEEPEST_RISE))


class Costs:
    def __init__(self, plan: LoosePlan, lore: Var[Lore], gamma: Log) -> None:
        self._plan, self._lore, model = plan, lore, plan.model
        seat = 0.5 * model.low.astype(jnp.float32) + 0.5 * model.high.astype(jnp.float32)
        node = plan.topology.population[ROOT].astype(jnp.float32) / plan.nodes
        self._slope = 1 / jnp.maximum(seat / _SLOPE, node)  # so that one node too many never costs much
        self._span = (_SHORTEST_BRIDGE + jnp.clip(gamma, 0, 1) * (LONGEST_BRIDGE - _SHORTEST_BRIDGE)).astype(jnp.int32)

    def of_spare(self, spare: Spare) -> Log:
        return jnp.where(spare[0] == ROOT, 0.0, self._bridge(self._plan.census.size_of(spare)))

    def _bridge(self, size: Int) -> Log:
        return item(self._lore.value.bridge, jnp.minimum(size, self._span))

    def of_transfer(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int, people: Int) -> Log:
        plan, door = self._plan, self._lore.value.door
        outside, (more_outside, more_excess) = plan.unbalanced.value, plan.strain(giver, taker, people)
        cost: Scalar = Var(item(door, outside + more_outside) - item(door, outside))
        cost.value += self._slope * more_excess.astype(jnp.float32)

        @when(top_unit == plan.census.spare_unit if plan.topology.depth else False)
        def resize_spare() -> None:
            census, owner = plan.census, plan.census.spare.value[1]
            size, enters = census.size_of(census.spare.value), census.size(top_unit, taker) == 0
            grows = (owner == taker) | ((owner == NONE) & enters)
            cost.value += self._bridge(size + jnp.where(grows, nodes, jnp.where(owner == giver, -nodes, 0)))
            # A piece that left beside an empty spare would come back as the spare, and so not to this state.
            has_no_way_back = (owner == NONE) & ~enters & (census.size(top_unit, giver) == nodes)
            cost.value = jnp.where(has_no_way_back, jnp.inf, cost.value - self._bridge(size))

        return jnp.where(outside + more_outside > MOST_UNBALANCED, jnp.inf, cost.value)

    def learn(self) -> None:
        """Raise the cost of where the walk is, so that it comes to spend a set share of its turns everywhere."""
        lore, census = self._lore.value, self._plan.census
        gain = _FIRST_GAIN / (1 + lore.lessons / _HALVING_LESSONS)
        count, size = (jnp.arange(len(costs), dtype=jnp.int32) for costs in (lore.door, lore.bridge))
        door = _rising(lore.door + jnp.where(count == self._plan.unbalanced.value, gain, 0.0))
        here = jnp.minimum(census.size_of(census.spare.value), self._span)
        relief = gain * _SPARE_ODDS / (self._span + 1).astype(jnp.float32)
        bridge = lore.bridge + jnp.where(census.spare_unit == ROOT, -relief, jnp.where(size == here, gain, 0.0))
        bridge = jnp.maximum(bridge[0], 0.0) + _rising(lax.cummax(jnp.maximum(bridge, 0.0)))
        legal_share = lore.legal_share + 0.1 * gain * (self._plan.is_legal.astype(jnp.float32) - lore.legal_share)
        self._lore.value = dataclasses.replace(
            lore, door=door, bridge=bridge, legal_share=legal_share, lessons=lore.lessons + 1
        )
