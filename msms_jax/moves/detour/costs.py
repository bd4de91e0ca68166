"""What illegal plans cost on a detour, and how that is learned."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from msms_jax.moves.detour.lore import LONGEST_BRIDGE, MOST_UNBALANCED, Lore
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.metropolis import Log
from msms_jax.traced.flow import Int, Var, item
from msms_jax.traced.names import District, Unit
from msms_jax.trees.topology import ROOT

# The cost of being out of bounds by one seat's population. A gentler slope lets walks stray and not come back.
_SLOPE = 20.0
_SHORTEST_BRIDGE = 8  # at gamma 0, where a small piece has little entropy to lose
_STEEPEST_DOOR = 5.0
_SPARE_ODDS = 10.0  # turns with a spare unit, for each turn with none
_FIRST_GAIN, _HALVING_LESSONS = 0.3, 300.0


class Costs:
    def __init__(self, plan: LoosePlan, lore: Var[Lore], gamma: Log) -> None:
        self._plan, self._lore, model = plan, lore, plan.model
        seat = 0.5 * model.low.astype(jnp.float32) + 0.5 * model.high.astype(jnp.float32)
        node = plan.topology.population[ROOT].astype(jnp.float32) / plan.nodes
        self._slope = 1 / jnp.maximum(seat / _SLOPE, node)  # so that one node too many never costs much
        self._span = (_SHORTEST_BRIDGE + jnp.clip(gamma, 0, 1) * (LONGEST_BRIDGE - _SHORTEST_BRIDGE)).astype(jnp.int32)

    def of_spare(self, unit: Unit) -> Log:
        return jnp.where(unit == ROOT, 0.0, self._bridge(self._plan.census.smaller_piece(unit)))

    def _bridge(self, size: Int) -> Log:
        return item(self._lore.value.bridge, jnp.minimum(size, self._span))

    def of_transfer(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int, people: Int) -> Log:
        plan, door = self._plan, self._lore.value.door
        outside, (more_outside, more_excess) = plan.unbalanced.value, plan.strain(giver, taker, people)
        cost = item(door, outside + more_outside) - item(door, outside) + self._slope * more_excess.astype(jnp.float32)
        if plan.topology.depth:
            given, taken = plan.census.size(top_unit, giver), plan.census.size(top_unit, taker)
            rise = self._bridge(jnp.minimum(given - nodes, taken + nodes)) - self._bridge(jnp.minimum(given, taken))
            cost += jnp.where(top_unit == plan.census.spare.value, rise, 0.0)
        return jnp.where(outside + more_outside > MOST_UNBALANCED, jnp.inf, cost)

    def learn(self) -> None:
        """Raise the cost of where the walk is, so that it comes to spend a set share of its turns everywhere.

        Costs are kept rising. Else one that is seldom in reach would sink into a trap.
        """
        lore, census = self._lore.value, self._plan.census
        gain = _FIRST_GAIN / (1 + lore.lessons / _HALVING_LESSONS)
        count, size = (jnp.arange(len(costs), dtype=jnp.int32) for costs in (lore.door, lore.bridge))
        door = lore.door + jnp.where(count == self._plan.unbalanced.value, gain, 0.0)
        door = lax.cumsum(jnp.clip(door - jnp.concatenate([door[:1], door[:-1]]), 0, _STEEPEST_DOOR))
        here = jnp.minimum(census.smaller_piece(census.spare.value), self._span)
        relief = gain * _SPARE_ODDS / (self._span + 1).astype(jnp.float32)
        bridge = lore.bridge + jnp.where(census.spare.value == ROOT, -relief, jnp.where(size == here, gain, 0.0))
        bridge = lax.cummax(jnp.maximum(bridge, 0.0))
        legal_share = lore.legal_share + 0.1 * gain * (self._plan.is_legal.astype(jnp.float32) - lore.legal_share)
        self._lore.value = dataclasses.replace(
            lore, door=door, bridge=bridge, legal_share=legal_share, lessons=lore.lessons + 1
        )
