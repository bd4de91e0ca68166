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
_SINGLE_PLACES, _NODES_A_STRIDE = 10, 36
_STEEPEST_RISE = 5.0
_SPARE_ODDS = 10.0  # turns with a spare piece, for each turn with none
_FIRST_GAIN, _HALVING_LESSONS = 0.3, 300.0
_TILT_GAIN, _MOST_TILT = 3.0, 1.0  # a unit has few of the lessons, so it learns more from each


def _rising(costs: Float32[Array, " count"]) -> Float32[Array, " count"]:
    """From zero, in bounded steps. Else a cost seldom in reach sinks into a trap, and a long stay builds a wall."""
    return lax.cumsum(jnp.clip(costs - jnp.concatenate([costs[:1], costs[:-1]]), 0, _STEEPEST_RISE))


def _row(others: Int) -> Int:
    """A piece gains far less entropy as it grows in a unit that is already split."""
    return (others > 1).astype(jnp.int32)


class Costs:
    def __init__(self, plan: LoosePlan, lore: Var[Lore], gamma: Log) -> None:
        self._plan, self._lore, model = plan, lore, plan.model
        seat = 0.5 * model.low.astype(jnp.float32) + 0.5 * model.high.astype(jnp.float32)
        node = plan.topology.population[ROOT].astype(jnp.float32) / plan.nodes
        self._slope = 1 / jnp.maximum(seat / _SLOPE, node)  # so that one node too many never costs much
        self._span = (_SHORTEST_BRIDGE + jnp.clip(gamma, 0, 1) * (LONGEST_BRIDGE - _SHORTEST_BRIDGE)).astype(jnp.int32)

    def of_spare(self, spare: Spare) -> Log:
        census = self._plan.census
        return jnp.where(spare[0] == ROOT, 0.0, self._bridge(spare[0], census.size_of(spare), census.beside(spare)))

    def _span_in(self, unit: Unit) -> Int:
        """The last place on the bridge that a piece of this unit reaches."""
        return jnp.minimum(self._span, (self._plan.census.nodes[unit] + 1) >> 1)

    def _place(self, unit: Unit, size: Int) -> Int:
        """A place for each node at first. In a large unit, later places hold several."""
        stride = jnp.maximum(lax.div(self._plan.census.nodes[unit], jnp.int32(_NODES_A_STRIDE)), 1)
        return jnp.minimum(
            jnp.minimum(size, _SINGLE_PLACES + lax.div(size - _SINGLE_PLACES, stride).clip(0)), self._span_in(unit)
        )

    def _bridge(self, unit: Unit, size: Int, others: Int) -> Log:
        lore, place, row = self._lore.value, self._place(unit, size), _row(others)
        return item(item(lore.bridge, row), place) + item(item(lore.tilt, row), unit) * place.astype(jnp.float32)

    def of_transfer(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int, people: Int) -> Log:
        plan, door = self._plan, self._lore.value.door
        outside, (more_outside, more_excess) = plan.unbalanced.value, plan.strain(giver, taker, people)
        cost: Scalar = Var(item(door, outside + more_outside) - item(door, outside))
        cost.value += self._slope * more_excess.astype(jnp.float32)

        @when(top_unit == plan.census.spare_unit if plan.topology.depth else False)
        def resize_spare() -> None:
            census, spare, owner = plan.census, plan.census.spare.value, plan.census.spare.value[1]
            enters, leaves = census.size(top_unit, taker) == 0, census.size(top_unit, giver) == nodes
            grows = (owner == taker) | ((owner == NONE) & enters)
            size = census.size_of(spare) + jnp.where(grows, nodes, jnp.where(owner == giver, -nodes, 0))
            more = (enters & ~grows).astype(jnp.int32) - (leaves & (owner != giver)).astype(jnp.int32)
            cost.value += self._bridge(top_unit, size, census.beside(spare) + more) - self.of_spare(spare)
            # A piece that left beside an empty spare would come back as the spare, and so not to this state.
            cost.value = jnp.where((owner == NONE) & ~enters & leaves, jnp.inf, cost.value)

        return jnp.where(outside + more_outside > MOST_UNBALANCED, jnp.inf, cost.value)

    def learn(self) -> None:
        """Raise the cost of where the walk is, so that it comes to spend a set share of its turns everywhere."""
        lore = self._lore.value
        gain = _FIRST_GAIN / (1 + lore.lessons / _HALVING_LESSONS)
        count = jnp.arange(len(lore.door), dtype=jnp.int32)
        door = _rising(lore.door + jnp.where(count == self._plan.unbalanced.value, gain, 0.0))
        bridge, tilt = self._taught_bridge(gain)
        legal_share = lore.legal_share + 0.1 * gain * (self._plan.is_legal.astype(jnp.float32) - lore.legal_share)
        self._lore.value = dataclasses.replace(
            lore, door=door, bridge=bridge, tilt=tilt, legal_share=legal_share, lessons=lore.lessons + 1
        )

    def _taught_bridge(self, gain: Log) -> tuple[Float32[Array, "2 size"], Float32[Array, "2 top_unit+1"]]:
        """In each unit, all sizes of the spare should be equally common. A unit that is out of reach learns nothing."""
        lore, census, unit = self._lore.value, self._plan.census, self._plan.census.spare_unit
        place, span = jnp.arange(LONGEST_BRIDGE + 1, dtype=jnp.int32)[None], self._span_in(unit)
        is_own_row = jnp.arange(2, dtype=jnp.int32)[:, None] == _row(census.beside(census.spare.value))
        here, width = self._place(unit, census.size_of(census.spare.value)), (span + 1).astype(jnp.float32)
        shape = jnp.where(is_own_row, (place == here).astype(jnp.float32) - (place <= span) / width, 0.0)
        level = jnp.where(unit == ROOT, -_SPARE_ODDS, 1.0) / (self._span + 1).astype(jnp.float32)
        bridge = lax.cummax(jnp.maximum(lore.bridge + gain * (shape + level), 0.0), axis=1)
        lean = jnp.where(here > 0, (2 * here - span - 1).astype(jnp.float32) / (width * width), 0.0)
        is_own = is_own_row & (jnp.arange(lore.tilt.shape[1], dtype=jnp.int32) == unit)[None]
        tilt = jnp.clip(lore.tilt + jnp.where(is_own, _TILT_GAIN * gain * lean, 0.0), -_MOST_TILT, _MOST_TILT)
        return jnp.stack([row[0] + _rising(row) for row in bridge]), tilt
