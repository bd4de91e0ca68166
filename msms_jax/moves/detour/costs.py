"""What illegal plans cost, and how that is learned. Costs change how fast a chain mixes, never what it samples."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32, Int32

from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.metropolis import Log
from msms_jax.traced.flow import Flag, Int, Var, item
from msms_jax.traced.names import District, Unit
from msms_jax.trees.topology import ROOT

MOST_UNBALANCED = 13
LONGEST_BRIDGE = 32  # nodes
_STEEPEST_DOOR = 5.0
_LOW_WORD = 20  # bits


class Lore(eqx.Module):
    """What one rung has learned in warm-up, and how its detours have spent their turns."""

    # The cost of having so many districts out of bounds, and of a spare unit whose smaller piece has so many nodes.
    door: Float32[Array, "*rung count"]
    bridge: Float32[Array, "*rung size"]
    lessons: Float32[Array, "*rung"]
    # Those that ended on a legal plan and on an illegal one, each as a high and a low word.
    turns: Int32[Array, "*rung 2 2"]


def first_lore(gamma: Float[np.ndarray, " rung"]) -> Lore:
    """Rough values from real states, which serve if there is no warm-up."""
    size, ones = np.arange(LONGEST_BRIDGE + 1), np.ones((len(gamma), 1))
    door = 3.0 * np.arange(MOST_UNBALANCED + 1) * ones
    bridge = np.minimum(size, 1) + gamma[:, None] * np.minimum(0.7 * size, 12)
    floats = (np.asarray(x, np.float32) for x in (door, bridge, 0 * gamma))
    return Lore(*floats, np.zeros((len(gamma), 2, 2), np.int32))  # type: ignore[call-arg,arg-type]


def pooled(lore: Lore) -> Lore:
    """On the host: give every ladder the mean of their costs, and start the count of turns afresh."""
    means = jax.tree.map(lambda x: np.broadcast_to(x.mean(axis=0, dtype=float).astype(x.dtype), x.shape).copy(), lore)
    return dataclasses.replace(means, turns=0 * lore.turns)


def turn_counts(turns: Int32[np.ndarray, "*rung 2 2"]) -> Float[np.ndarray, "*rung 2"]:
    return turns @ np.array([2.0**_LOW_WORD, 1])


class Costs:
    def __init__(self, plan: LoosePlan, lore: Lore, gamma: Log, knobs: Array) -> None:
        self._plan, self.lore, self.knobs = plan, Var[Lore](lore), knobs
        self._slope = knobs[0] * plan.model.districts / plan.topology.population[ROOT].astype(jnp.float32)
        self._span = (knobs[1] + knobs[2] * gamma).astype(jnp.int32)
        self._most = knobs[3].astype(jnp.int32)

    def of_spare(self, unit: Unit) -> Log:
        return jnp.where(unit == ROOT, 0.0, self._bridge(self._plan.census.smaller_piece(unit)))

    def _bridge(self, size: Int) -> Log:
        return item(self.lore.value.bridge, jnp.minimum(size, self._span))

    def of_transfer(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int, people: Int) -> Log:
        plan, door = self._plan, self.lore.value.door
        outside, (more_outside, more_excess) = plan.unbalanced.value, plan.strain(giver, taker, people)
        cost = item(door, outside + more_outside) - item(door, outside) + self._slope * more_excess.astype(jnp.float32)
        if plan.topology.depth:
            given, taken = plan.census.size(top_unit, giver), plan.census.size(top_unit, taker)
            rise = self._bridge(jnp.minimum(given - nodes, taken + nodes)) - self._bridge(jnp.minimum(given, taken))
            cost += jnp.where(top_unit == plan.census.spare.value, rise, 0.0)
        return jnp.where(outside + more_outside > self._most, jnp.inf, cost)

    def _gain(self) -> Log:
        return self.knobs[12] / (1 + self.lore.value.lessons / self.knobs[13])

    def learn(self) -> None:
        """Raise the cost of where the walk is, so that it comes to spend a set share of its turns everywhere.

        Costs are kept rising. Else one that is seldom in reach would sink into a trap.
        """
        lore, census, gain = self.lore.value, self._plan.census, self._gain()
        count, size = (jnp.arange(len(costs), dtype=jnp.int32) for costs in (lore.door, lore.bridge))
        outside = self._plan.unbalanced.value
        door = lore.door + jnp.where(count == outside, gain * jnp.where(outside == 0, self.knobs[10], 1.0), 0.0)
        rises = jnp.clip(door - jnp.concatenate([door[:1], door[:-1]]), 0, _STEEPEST_DOOR)
        here = jnp.minimum(census.smaller_piece(census.spare.value), self._span)
        relief = gain * self.knobs[4] / (self._span + 1).astype(jnp.float32)
        bridge = lore.bridge + jnp.where(census.spare.value == ROOT, -relief, jnp.where(size == here, gain, 0.0))
        bridge = lax.cummax(jnp.maximum(bridge, 0.0))
        self.lore.value = Lore(lax.cumsum(rises), bridge, lore.lessons + 1, lore.turns)

    def count_turns(self, legal: Int, illegal: Int) -> None:
        high, low = self.lore.value.turns.T
        low += jnp.stack([legal, illegal])
        turns = jnp.stack([high + (low >> _LOW_WORD), low & (2**_LOW_WORD - 1)], axis=1)
        self.lore.value = dataclasses.replace(self.lore.value, turns=turns)
