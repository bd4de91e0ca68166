"""The thaw: merge-splits under a penalty on pieces that wanders up from zero and back. See docs/moves.md.

Where most neighbours share a unit, the rule that they share only one locks the layout. With fewer pieces it moves
freely. A thaw is simulated tempering in the penalty, and ends once it has stood at zero a set number of times.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax

from msms_jax.measure.chain import Chain
from msms_jax.measure.model import Outcome
from msms_jax.measure.summary import Summary
from msms_jax.moves.lore import THAW_LEVELS, Lore
from msms_jax.moves.metropolis import Log
from msms_jax.traced.flow import Flag, Int, Scalar, Var, item, scratch, seldom, when
from msms_jax.traced.random import Random

_RISE = 2.0 / (THAW_LEVELS - 1)  # in the penalty on a piece, from one level to the next
_VISITS, _MOST_TURNS = 30, 200_000
_MEMORY = 50_000.0  # turns, after which a mean starts to forget the start


def pieces_of(summary: Summary) -> Log:
    return summary.reaches.sum(dtype=jnp.int32).astype(jnp.float32)


class Thaw:
    """While it `is_open`, the caller makes merge-splits with `tilt`, each between two calls of `shift`."""

    def __init__(self, chain: Chain, lore: Var[Lore]) -> None:
        self._chain, self._lore = chain, lore
        self._home_cells, self._home = scratch(len(chain.labels.cells.array)), Var[Summary](chain.summary.value)
        self.is_open: Scalar = Var(False)
        self._level, self._turns, self._visits, self._changes = (Var[Int](0) for _ in range(4))

    def begin(self) -> None:
        self._home_cells.put_span(0, self._chain.labels.cells.array)
        self._home.value, self.is_open.value = self._chain.summary.value, True
        self._turns.value = self._visits.value = self._changes.value = 0

    def tilt(self, old: Summary, new: Summary) -> Log:
        change: Scalar = Var(0.0)

        @when(self._level.value > 0)
        def penalise_pieces() -> None:
            change.value = _RISE * self._level.value.astype(jnp.float32) * (pieces_of(old) - pieces_of(new))

        return change.value

    def shift(self, random: Random) -> None:
        """Try the next level up or down. Each is weighted so that a plan with the usual pieces is at home on both."""
        level, lore = self._level.value, self._lore.value
        by = 2 * random.below(2) - 1
        lower = jnp.minimum(level, level + by)
        below, above = item(lore.pieces, lower), item(lore.pieces, lower + 1)
        usual = jnp.where(item(lore.sightings, lower + 1) > 0, (below + above) / 2, below)
        log_ratio = _RISE * by.astype(jnp.float32) * (usual - pieces_of(self._chain.summary.value))
        shifts = (lower >= 0) & (lower < THAW_LEVELS - 1) & (random.log_uniform() < log_ratio)
        self._level.value = jnp.where(shifts, level + by, level)

    def end_turn(self, outcome: Int, learning: Flag) -> Int:
        """Count a turn, and close the thaw if it was the last. Returns the Outcome of the thaw so far."""
        when(learning)(self._learn)
        self._turns.value += 1
        self._visits.value += (self._level.value == 0).astype(jnp.int32)
        self._changes.value += (outcome == Outcome.CHANGED.value).astype(jnp.int32)
        has_arrived = self._visits.value == _VISITS
        is_lost = ~has_arrived & (self._turns.value == _MOST_TURNS)

        # Undoing a long thaw is fair, because its reverse is as long.
        @seldom(is_lost)
        def go_home() -> None:
            self._chain.labels.cells.put_span(0, self._home_cells.array)
            self._chain.summary.value, self._level.value = self._home.value, 0

        @when(has_arrived | is_lost)
        def close() -> None:
            self.is_open.value = False
            self._lore.value = self._lore.value.with_turns(self._visits.value, self._turns.value - self._visits.value)

        arrival = jnp.where(self._changes.value > 0, Outcome.CHANGED.value, Outcome.SAME_PLAN.value)
        return jnp.where(is_lost, Outcome.REJECTED.value, arrival)

    def _learn(self) -> None:
        lore, is_here = self._lore.value, lax.iota(jnp.int32, THAW_LEVELS) == self._level.value
        sightings = jnp.minimum(lore.sightings + is_here.astype(jnp.float32), _MEMORY)
        change = jnp.where(is_here, pieces_of(self._chain.summary.value) - lore.pieces, 0.0)
        pieces = lore.pieces + change / jnp.maximum(sightings, 1.0)
        self._lore.value = dataclasses.replace(lore, pieces=pieces, sightings=sightings)
