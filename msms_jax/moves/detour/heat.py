"""Simulated tempering inside a detour, which softens what holds districts compact. Legal plans lie at no heat.

Compact districts have layouts that flips do not leave until their borders have grown ragged.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from msms_jax.measure.model import Model, Parameters
from msms_jax.measure.scores import total_score
from msms_jax.measure.summary import Summary
from msms_jax.moves.detour.tuning import HEATS, LearnedCosts
from msms_jax.traced.flow import Flag, Int, Var, item, when
from msms_jax.traced.names import Log
from msms_jax.traced.random import Random

_SOFTENING = 0.975  # from each heat to the next
_COLD_ODDS = 8.0  # turns at no heat, for each turn at any one other
_FEWEST_VISITS = 8  # in warm-up, below which a heat stays closed after it


def is_heated(model: Model) -> bool:
    """With levels, the layout changes through the spare piece instead."""
    return not model.hierarchy.depth and any(term.is_compactness for term in model.terms)


def _softening_at(level: Int) -> Log:
    return item(jnp.asarray(_SOFTENING ** np.arange(HEATS), jnp.float32), level)


class Heat:
    def __init__(self, model: Model, parameters: Parameters, learned: Var[LearnedCosts]) -> None:
        self.is_used, self._parameters, self._learned = is_heated(model), parameters, learned
        self._terms = tuple(term for term in model.terms if term.is_compactness)
        self.level, self._softening, self.beta = Var[Int](0), Var[Log](1.0), parameters.beta

    @property
    def softening(self) -> Log | float:
        """The factor on the logs of the trees' weight and of compactness."""
        return self._softening.value if self.is_used else 1.0

    @property
    def tree_exponent(self) -> Log:
        return (1 - self._parameters.gamma) * self.softening

    def _parts(self, summary: Summary) -> Float32[Array, "2"]:
        """Of the energy that is softened. They are learned apart, since a rung's gamma moves in warm-up."""
        trees = jnp.where(self._parameters.gamma == 1, 0.0, summary.log_trees.sum(axis=0).sum())
        return jnp.stack([total_score(self._terms, summary, None), trees])

    def _energy(self, parts: Float32[Array, "2"]) -> Log:
        return self.beta * parts[0] - (1 - self._parameters.gamma) * parts[1]

    def relief(self, old: Summary, new: Summary) -> Log | float:
        """What the present heat adds to the target's log ratio of two plans."""
        return (1 - self.softening) * self._energy(self._parts(new) - self._parts(old)) if self.is_used else 0.0

    def _log_heat_ratio(self, softening: Log, unusual: Float32[Array, "2"]) -> Log:
        return (self._softening.value - softening) * self._energy(unusual)

    def change(self, random: Random, summary: Summary, learning: Flag | bool) -> None:
        """Try the next heat up or down. Their weights follow from the mean energies, so that all are equally common."""
        level, parts = self.level.value, self._parts(summary)
        when(learning)(lambda: self._learn(parts))
        other = jnp.clip(level + 2 * (random.bits() & 1).astype(jnp.int32) - 1, 0, HEATS - 1)
        learned, softening = self._learned.value, _softening_at(other)
        usual = (item(learned.heat_means, level) + item(learned.heat_means, other)) / 2
        log_ratio = self._log_heat_ratio(softening, parts - usual)
        log_ratio += np.float32(np.log(_COLD_ODDS)) * (jnp.float32(other == 0) - jnp.float32(level == 0))
        is_open = learning | (item(learned.heat_visits, jnp.maximum(level, other)) >= _FEWEST_VISITS)
        when(is_open & random.passes(log_ratio))(lambda: self.set_level(other))

    def set_level(self, level: Int) -> None:
        self.level.value, self._softening.value = level, _softening_at(level)

    def _learn(self, parts: Float32[Array, "2"]) -> None:
        """Later visits count for more. A heat that has had none follows the present one."""
        learned = self._learned.value
        is_own = jnp.arange(HEATS, dtype=jnp.int32) == self.level.value
        visits = learned.heat_visits + is_own.astype(jnp.float32)
        gain = jnp.where(is_own | (visits == 0), 2 / (jnp.maximum(visits, 1) + 1), 0.0)
        means = learned.heat_means + gain[:, None] * (parts[None] - learned.heat_means)
        self._learned.value = dataclasses.replace(learned, heat_means=means, heat_visits=visits)
