"""What a rung learns in warm-up for its detours. It changes how fast a chain mixes, never what it samples."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.traced.flow import Int

MOST_UNBALANCED = 13  # districts
LONGEST_BRIDGE = 18  # nodes
_LOW_WORD = 20  # bits
_PRIOR_TURNS = 2e5  # that the running legal share is worth, beside those counted


class Lore(eqx.Module):
    door: Float32[Array, "*rung count"]  # the cost of so many districts out of bounds
    # The cost of a spare piece of so many nodes: beside one other piece in its unit, and beside more.
    bridge: Float32[Array, "*rung 2 size"]
    tilt: Float32[Array, "*rung 2 top_unit+1"]  # what each of those nodes costs more, by the vertex of its unit
    legal_share: Float32[Array, "*rung"]  # of a detour's turns
    lessons: Float32[Array, "*rung"]
    # The turns that ended on a legal plan and on an illegal one, each as a high and a low word.
    turns: Int32[Array, "*rung 2 2"]

    def with_turns(self, legal: Int, illegal: Int) -> "Lore":
        high, low = self.turns.T
        low += jnp.stack([legal, illegal])
        turns = jnp.stack([high + (low >> _LOW_WORD), low & (2**_LOW_WORD - 1)], axis=1)
        return dataclasses.replace(self, turns=turns)


def tilts(hierarchy: Hierarchy) -> int:
    return hierarchy.level_starts[1 + min(hierarchy.depth, 1)]


def first_lore(gamma: Float[np.ndarray, " rung"], hierarchy: Hierarchy) -> Lore:
    """Rough costs from real states, which serve if there is no warm-up."""
    size, rungs = np.arange(LONGEST_BRIDGE + 1), len(gamma)
    door = np.tile(3.0 * np.arange(MOST_UNBALANCED + 1), (rungs, 1))
    bridge = np.minimum(size, 1) + np.multiply.outer(gamma, [[0.8], [0.5]]) * size
    tilt = np.zeros((rungs, 2, tilts(hierarchy)))
    floats = (np.asarray(x, np.float32) for x in (door, bridge, tilt, 0.05 + 0 * gamma, 0 * gamma))
    return Lore(*floats, np.zeros((rungs, 2, 2), np.int32))  # type: ignore[call-arg,arg-type]


def learning_end(warmup: int) -> int:
    """Costs that have stopped changing give another legal share, so the rest of warm-up counts it."""
    return warmup - warmup // 8


def pooled(lore: Lore) -> Lore:
    """On the host: give every ladder what all have learned, and start the count of turns afresh."""
    mean = jax.tree.map(lambda x: x.mean(axis=0, dtype=float), lore)
    legal, illegal = len(lore.turns) * turn_counts(mean.turns).T
    legal_share = (legal + _PRIOR_TURNS * mean.legal_share) / (legal + illegal + _PRIOR_TURNS)
    mean = dataclasses.replace(mean, legal_share=legal_share, turns=0 * mean.turns)
    return jax.tree.map(lambda one, all_: np.broadcast_to(one, all_.shape).astype(all_.dtype), mean, lore)


def turn_counts(turns: Int32[np.ndarray, "*rung 2 2"]) -> Float[np.ndarray, "*rung 2"]:
    return turns @ np.array([2.0**_LOW_WORD, 1])
