"""Whole trees and forests, which the sampler itself never needs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int32, PRNGKeyArray

from msms_jax.errors import InputError
from msms_jax.kernel.derivatives import run
from msms_jax.kernel.plans import Opened, Plan, as_labels
from msms_jax.kernel.steps import Words, words_of
from msms_jax.measure.chain import Chain, Working, blank_state
from msms_jax.measure.model import Model
from msms_jax.traced.flow import Execution, Int, Scalar, Stack, Var, each, program, when
from msms_jax.traced.random import Random
from msms_jax.trees.region_tree import RegionTree
from msms_jax.trees.topology import NONE


class Forest(eqx.Module):
    """Edges are pairs of nodes. A pair of districts without a link has (-1, -1).

    Nodes that are kept together, or frozen in one unit, go by the first of them.
    """

    edges: Int32[Array, "node-district 2"]
    links: Int32[Array, "district district 2"]


def _resolved_trees(
    chain: Chain, random: Random, first: Int | int, stop: Int | int, size: int
) -> Int32[Array, " edge"]:
    tree, edges = RegionTree(chain.labels), Stack(size)

    @each(first, stop)
    def draw_district(district: Int) -> None:
        chain.labels.focus((district, district))
        tree.draw(random, (district, district), None)

        @each(0, tree.wilson.members.size.value)
        def list_edge(place: Int) -> None:
            edge = tree.wilson.edge[tree.wilson.members.items[place]]
            when(edge != NONE)(lambda: edges.push(edge))

    return jnp.where(jnp.arange(size, dtype=jnp.int32) < edges.size.value, edges.items.array[:size], NONE)


def _as_pairs(model: Model, edges: Int32[Array, "*shape"]) -> Int32[Array, "*shape 2"]:
    ends = jnp.stack([model.edges.tail[edges], model.edges.head[edges]], axis=-1)
    return jnp.where(
        edges[..., None] == NONE, NONE, ends if model.grouping is None else model.grouping.first_member[ends]
    )


def _wilson_tree(execution: Execution, model: Model, words: Words) -> Int32[Array, "node-1 2"]:
    with program(execution):
        chain = Chain(model, Working.of(model, blank_state(model, jnp.zeros(model.nodes, jnp.int32), None)))
        return _as_pairs(model, _resolved_trees(chain, Random(words), 0, 1, model.nodes - 1))


def wilson_tree(model: Model, key: PRNGKeyArray) -> Int32[Array, "node-1 2"]:
    """A uniform hierarchical spanning tree of the whole map."""
    if model.has_regions:
        raise InputError("--freeze and --within cut the map apart, so it has no tree. Use `draw_forest`.")
    return run(_wilson_tree, model, words_of(key))


def _draw_forest(execution: Execution, model: Model, words: Words, labels: Plan) -> Forest:
    with program(execution):
        opened, random, size = Opened.of_plan(model, labels), Random(words), model.nodes - model.districts
        chain, summary = opened.chain, opened.chain.summary.value
        edges: Scalar = Var(jnp.full(size, NONE, jnp.int32))
        links: Scalar = Var(jnp.full((model.districts,) * 2, NONE, jnp.int32))
        is_present = jnp.zeros(model.districts, jnp.int32).at[chain.labels.assignment()].set(1) == 1
        log_weight = summary.log_trees.sum() + chain.links.log_count(summary)

        # A walk on a disconnected piece would never end.
        @when(opened.is_on_the_map & is_present.all() & jnp.isfinite(log_weight))
        def draw_trees_and_links() -> None:
            edges.value = _resolved_trees(chain, random, 0, model.districts, size)
            links.value = chain.links.draw_all(random, summary)

        return Forest(_as_pairs(model, edges.value), _as_pairs(model, links.value))


def draw_forest(model: Model, key: PRNGKeyArray, assignment: Any) -> Forest:
    """A uniform hierarchical forest of a plan, with uniform links. If the plan has none, all entries are -1."""
    return run(_draw_forest, model, words_of(key), as_labels(model, assignment))
