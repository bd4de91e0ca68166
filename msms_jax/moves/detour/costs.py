"""What illegal plans cost on a detour, and how that is learned."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32

from msms_jax.measure.census import Spare
from msms_jax.measure.model import Model
from msms_jax.moves.detour.plan import LoosePlan
from msms_jax.moves.detour.tuning import MOST_SIZES, MOST_UNBALANCED, LearnedCosts, Walker
from msms_jax.traced.flow import Flag, Int, Scalar, Var, item, when
from msms_jax.traced.names import District, Log, Unit
from msms_jax.trees.topology import NONE, ROOT

# The cost of being out of bounds by one seat's population. A gentler slope lets walks stray and not come back.
_SLOPE = 20.0
_FEWEST_SIZES = 8  # at gamma 0, where a small piece has little entropy to lose
_SINGLE_PLACES, _NODES_A_STRIDE = 10, 36
_STEEPEST_RISE = 5.0
# Turns with one more district out of bounds, for each turn without. Only with levels is the way back hard to find.
_FARTHER_ODDS = 1.4
_FARTHER_ODDS_OF_A_WALKER = 0.8  # with levels, since the chain's plan waits for as long as its walker is away
_SPARE_ODDS = 10.0  # turns with a spare piece, for each turn with none
_FIRST_GAIN, _HALVING_UPDATES = 0.3, 300.0
_UNIT_GAIN, _MOST_BY_UNIT = 3.0, 1.0  # a unit has few of the updates, so it learns more from each


def _rising(costs: Float32[Array, " count"]) -> Float32[Array, " count"]:
    """From zero, in bounded steps. Else a cost seldom in reach sinks into a trap, and a long stay builds a wall."""
    return lax.cumsum(jnp.clip(costs - jnp.concatenate([costs[:1], costs[:-1]]), 0, _STEEPEST_RISE))


def _wanted_shares(model: Model, is_walker: bool) -> Float32[np.ndarray, " count"]:
    """Of the turns, for each number of districts that are out of bounds."""
    count = np.arange(MOST_UNBALANCED + 1)
    with_levels = _FARTHER_ODDS_OF_A_WALKER if is_walker else 1.0
    odds = (with_levels if model.hierarchy.depth else _FARTHER_ODDS) ** count * (count <= model.districts)
    return (odds / odds.sum()).astype(np.float32)


def _row(others: Int) -> Int:
    """A piece gains far less entropy as it grows in a unit that is already split."""
    return (others > 1).astype(jnp.int32)


class Costs:
    def __init__(self, plan: LoosePlan, learned: Var[LearnedCosts], gamma: Log) -> None:
        self._plan, self._learned, model = plan, learned, plan.model
        seat = 0.5 * model.low.astype(jnp.float32) + 0.5 * model.high.astype(jnp.float32)
        node = plan.topology.population[ROOT].astype(jnp.float32) / plan.nodes
        self._slope = 1 / jnp.maximum(seat / _SLOPE, node)  # so that one node too many never costs much
        self._span = (_FEWEST_SIZES + jnp.clip(gamma, 0, 1) * (MOST_SIZES - _FEWEST_SIZES)).astype(jnp.int32)

    def of_spare(self, spare: Spare) -> Log:
        census = self._plan.census
        return jnp.where(spare[0] == ROOT, 0.0, self._of_size(spare[0], census.size_of(spare), census.beside(spare)))

    def _span_in(self, unit: Unit) -> Int:
        """The last class of sizes that a piece of this unit reaches."""
        return jnp.minimum(self._span, (self._plan.census.nodes[unit] + 1) >> 1)

    def _place(self, unit: Unit, size: Int) -> Int:
        """The class of a size. Each has its own at first, and in a large unit later classes hold several."""
        stride = jnp.maximum(lax.div(self._plan.census.nodes[unit], jnp.int32(_NODES_A_STRIDE)), 1)
        return jnp.minimum(
            jnp.minimum(size, _SINGLE_PLACES + lax.div(size - _SINGLE_PLACES, stride).clip(0)), self._span_in(unit)
        )

    def _of_size(self, unit: Unit, size: Int, others: Int) -> Log:
        learned, place, row = self._learned.value, self._place(unit, size), _row(others)
        return item(item(learned.by_size, row), place) + item(item(learned.by_unit, row), unit) * place.astype(
            jnp.float32
        )

    def of_transfer(self, top_unit: Unit, giver: District, taker: District, nodes: Int | int, people: Int) -> Log:
        plan, unbalanced = self._plan, self._learned.value.unbalanced
        outside, (more_outside, more_excess) = plan.unbalanced.value, plan.strain(giver, taker, people)
        cost: Scalar = Var(item(unbalanced, outside + more_outside) - item(unbalanced, outside))
        cost.value += self._slope * more_excess.astype(jnp.float32)

        @when(top_unit == plan.census.spare_unit if plan.topology.depth else False)
        def resize_spare() -> None:
            census, spare, owner = plan.census, plan.census.spare.value, plan.census.spare.value[1]
            enters, leaves = census.size(top_unit, taker) == 0, census.size(top_unit, giver) == nodes
            grows = (owner == taker) | ((owner == NONE) & enters)
            size = census.size_of(spare) + jnp.where(grows, nodes, jnp.where(owner == giver, -nodes, 0))
            more = (enters & ~grows).astype(jnp.int32) - (leaves & (owner != giver)).astype(jnp.int32)
            cost.value += self._of_size(top_unit, size, census.beside(spare) + more) - self.of_spare(spare)
            # A piece that left beside an empty spare would come back as the spare, and so not to this state.
            cost.value = jnp.where((owner == NONE) & ~enters & leaves, jnp.inf, cost.value)

        return jnp.where(outside + more_outside > MOST_UNBALANCED, jnp.inf, cost.value)

    def learn(self, is_legal: Flag) -> None:
        """Raise the cost of where the walk is, so that it comes to spend a set share of its turns everywhere."""
        learned = self._learned.value
        gain = _FIRST_GAIN / (1 + learned.updates / _HALVING_UPDATES)
        count = jnp.arange(len(learned.unbalanced), dtype=jnp.int32)
        is_present = count == self._plan.unbalanced.value
        wanted = _wanted_shares(self._plan.model, isinstance(learned, Walker))
        unbalanced = _rising(learned.unbalanced + gain * (is_present.astype(jnp.float32) - wanted))
        by_size, by_unit = self._taught_sizes(gain)
        legal_share = learned.legal_share + 0.1 * gain * (is_legal.astype(jnp.float32) - learned.legal_share)
        self._learned.value = dataclasses.replace(
            learned,
            unbalanced=unbalanced,
            by_size=by_size,
            by_unit=by_unit,
            legal_share=legal_share,
            updates=learned.updates + 1,
        )

    def _taught_sizes(self, gain: Log) -> tuple[Float32[Array, "2 size"], Float32[Array, "2 top_unit+1"]]:
        """In each unit, all sizes of the spare should be equally common. A unit that is out of reach learns nothing."""
        learned, census, unit = self._learned.value, self._plan.census, self._plan.census.spare_unit
        place, span = jnp.arange(MOST_SIZES + 1, dtype=jnp.int32)[None], self._span_in(unit)
        is_own_row = jnp.arange(2, dtype=jnp.int32)[:, None] == _row(census.beside(census.spare.value))
        here, width = self._place(unit, census.size_of(census.spare.value)), (span + 1).astype(jnp.float32)
        shape = jnp.where(is_own_row, (place == here).astype(jnp.float32) - (place <= span) / width, 0.0)
        level = jnp.where(unit == ROOT, -_SPARE_ODDS, 1.0) / (self._span + 1).astype(jnp.float32)
        by_size = lax.cummax(jnp.maximum(learned.by_size + gain * (shape + level), 0.0), axis=1)
        lean = jnp.where(here > 0, (2 * here - span - 1).astype(jnp.float32) / (width * width), 0.0)
        is_own = is_own_row & (jnp.arange(learned.by_unit.shape[1], dtype=jnp.int32) == unit)[None]
        by_unit = jnp.clip(
            learned.by_unit + jnp.where(is_own, _UNIT_GAIN * gain * lean, 0.0), -_MOST_BY_UNIT, _MOST_BY_UNIT
        )
        return jnp.stack([row[0] + _rising(row) for row in by_size]), by_unit
