"""The target's weight, exp(-beta J) tau^(1 - gamma) L^(1 - link_gamma): the measure of the paper's section 2.1."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float32

from msms_jax.measure.chain import Chain
from msms_jax.measure.model import Parameters
from msms_jax.measure.summary import Summary
from msms_jax.traced.flow import Scalar, Var, when
from msms_jax.traced.names import Log


class Energies(eqx.Module):
    """The terms of the log density that the parameters multiply."""

    log_trees: Float32[Array, "*replica 2"]
    log_links: Float32[Array, "*replica"]
    score: Float32[Array, "*replica"]
    terms: Float32[Array, "*replica term"] | None = None  # of the score, before their weights

    def weighted(self, weights: Float32[Array, "*replica term"] | None) -> "Energies":
        if weights is None or self.terms is None:
            return self
        return dataclasses.replace(self, score=(weights * self.terms).sum(axis=-1))


def energies_of(chain: Chain, counts_trees: bool = True) -> Energies:
    summary = chain.summary.value
    # Trees that are not counted have the log NaN, which would refuse every swap in beta.
    log_trees = summary.log_trees.sum(axis=0) if counts_trees else jnp.zeros(2, jnp.float32)
    return Energies(log_trees, chain.links.log_count(summary), summary.score, chain.term_values())


def _log_weight(
    parameters: Parameters, score: Log, trees: Callable[[], Log], links: Callable[[], Log], powers: tuple[int, int]
) -> Log:
    """A count whose exponent is zero is not asked for."""
    tree_exponent, link_exponent = powers[0] - parameters.gamma, powers[1] - parameters.link_gamma
    total: Scalar = Var(-parameters.beta * score)
    when(tree_exponent != 0)(lambda: total.set(total.value + tree_exponent * trees()))
    when(link_exponent != 0)(lambda: total.set(total.value + link_exponent * links()))
    return total.value


def log_target(parameters: Parameters, energies: Energies) -> Log:
    """With no branch, so that it has the right derivative where an exponent is zero."""
    counts = (1 - parameters.gamma) * energies.log_trees.sum() + (1 - parameters.link_gamma) * energies.log_links
    return counts - parameters.beta * energies.weighted(parameters.weights).score


def log_target_ratio(
    parameters: Parameters,
    old: Summary,
    new: Summary,
    log_link_ratio: Callable[[], Log],
    *,
    of_one_forest: bool = False,
    of_one_link_set: bool = False,
) -> Log:
    """Of two plans. A plan's weight is shared among its forests and its link sets, so one of those has less."""

    def log_tree_ratio() -> Log:
        return (new.log_trees - old.log_trees).sum(axis=0).sum()

    powers = 1 - of_one_forest, 1 - of_one_link_set
    return _log_weight(parameters, new.score - old.score, log_tree_ratio, log_link_ratio, powers)


def log_plan_ratio(
    chain: Chain,
    parameters: Parameters,
    new: Summary,
    log_link_ratio: Callable[[], Log],
) -> Log:
    """Of a plan to the chain's, whatever links are stored. With a number of links, it counts their sets itself."""
    old = chain.summary.value
    if not chain.model.keeps_links:
        return log_target_ratio(parameters, old, new, log_link_ratio)
    links = chain.links.log_count(new) - chain.links.log_count(old)
    ratio = log_target_ratio(parameters, old, new, lambda: links)
    return jnp.where(jnp.isfinite(links), ratio, -jnp.inf)  # a number of links can rule a plan out at any exponent
