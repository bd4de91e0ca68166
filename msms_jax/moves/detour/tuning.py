"""What a rung learns in warm-up for its detours. It changes how fast a chain mixes, never what it samples."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.traced import long_counts
from msms_jax.traced.flow import Int

MOST_UNBALANCED = 13  # districts
MOST_SIZES = 18  # classes of a spare piece's number of nodes
HEATS = 24
_PRIOR_TURNS = 2e5  # that the running legal share is worth, beside those counted


class LearnedCosts(eqx.Module):
    unbalanced: Float32[Array, "*rung count"]  # the cost of so many districts out of bounds
    # The cost of a spare piece of so many nodes: beside one other piece in its unit, and beside more.
    by_size: Float32[Array, "*rung 2 size"]
    by_unit: Float32[Array, "*rung 2 top_unit+1"]  # what each of those nodes costs more, by the vertex of its unit
    legal_share: Float32[Array, "*rung"]  # of a detour's turns
    updates: Float32[Array, "*rung"]
    heat_means: Float32[Array, "*rung heat 2"]  # of the compactness score and of log tau
    heat_visits: Float32[Array, "*rung heat"]
    # Long counts of the turns that ended on a legal plan, and on an illegal one.
    turns: Int32[Array, "*rung 2 2"]

    def with_turns(self, legal: Int, illegal: Int) -> "LearnedCosts":
        return dataclasses.replace(self, turns=long_counts.added(self.turns, jnp.stack([legal, illegal])))


class Walker(LearnedCosts):
    """With the rung's second plan, which need not be legal."""

    plan: Int32[Array, "*rung node"]  # all NONE until the first detour, when it copies the chain's
    rules: Int32[Array, "*rung 3"]  # its spare's unit and district, and its heat


def first_costs(hierarchy: Hierarchy, gamma: Any) -> LearnedCosts:
    """Rough costs from real states, which serve if there is no warm-up. `gamma` may be traced."""
    size = np.arange(MOST_SIZES + 1.0)[None]
    by_size = np.minimum(size, 1) + gamma * np.array([[0.8], [0.5]]) * size
    by_unit = np.zeros((2, hierarchy.level_starts[1 + min(hierarchy.depth, 1)]))
    floats: list[Any] = [3.0 * np.arange(MOST_UNBALANCED + 1), by_size, by_unit, np.array(0.05), np.array(0)]
    floats += [np.zeros((HEATS, 2)), np.zeros(HEATS)]
    return LearnedCosts(*(x.astype(np.float32) for x in floats), np.zeros((2, 2), np.int32))  # type: ignore[call-arg]


def pooled(learned: LearnedCosts) -> LearnedCosts:
    """On the host: give every ladder what all have learned, and start the count of turns afresh."""
    mean = jax.tree.map(lambda x: x.mean(axis=0, dtype=float), learned)
    legal, illegal = len(learned.turns) * long_counts.values(mean.turns).T
    legal_share = (legal + _PRIOR_TURNS * mean.legal_share) / (legal + illegal + _PRIOR_TURNS)
    heat_means = np.average(learned.heat_means, 0, 1e-9 + np.stack([learned.heat_visits] * 2, axis=-1))
    mean = dataclasses.replace(mean, legal_share=legal_share, heat_means=heat_means, turns=0 * mean.turns)
    return jax.tree.map(lambda one, all_: np.broadcast_to(one, all_.shape).astype(all_.dtype), mean, learned)
