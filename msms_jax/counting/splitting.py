"""Cutting off one district at a time, with the weight that makes the mean over such paths the target's total.

This is the sequential Monte Carlo of McCartan and Imai, at gamma 0. A partial plan weighs the product of the tree
counts of its districts and its rest, which cancels against the chance of the cut. A plan has many paths, so each is
given the chance of being retraced by a walk back, which merges the rest with a district through a random link.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from msms_jax.measure.chain import Chain, State, Working, blank_state
from msms_jax.measure.model import Model
from msms_jax.measure.rules import PENDING, broken_cap, judged
from msms_jax.measure.summary import Summary, update_both
from msms_jax.starts.splitting import window_to_leave
from msms_jax.traced.flow import Execution, Flag, Int, Var, each, item, program, when
from msms_jax.traced.names import District, Log
from msms_jax.traced.random import Key, Random, words
from msms_jax.trees.cuts import choose_cut, total_resistance
from msms_jax.trees.region_tree import RegionTree

Cut = Int32[Array, "4"]  # the district, its region's rest, how many districts the rest then holds, and all cuts to come


def _log_links(chain: Chain, summary: Summary, is_whole: Flag | bool) -> Log:
    """Partial plans have them too, so that resampling meets L a little at a time, unless their number is fixed."""
    return jnp.where(is_whole | (not chain.model.keeps_links), chain.links.log_count(summary), 0.0)


def split(execution: Execution, model: Model, link_gamma: Array, cut: Cut, key: Key, state: State) -> tuple[State, Log]:
    """The state with one more district, and the log of its weight's factor: minus infinity if the try failed."""
    district, rest, left, to_come = (item(cut, place) for place in range(4))
    with program(execution):
        chain, random, log_factor = Chain(model, Working.of(model, state)), Random(words(key, 4)), Var[Log](-jnp.inf)
        tree, people = RegionTree(chain.labels), item(state.summary.population, rest)
        low, high = window_to_leave(model, district, people, left)
        chain.labels.refile()
        chain.labels.begin()
        chain.labels.focus((district, rest))
        tree.draw(random, (rest, district), [(low, high), (people - high, people - low)])

        @when(tree.cuts.size.value > 0)
        def cut_off() -> None:
            cuts = total_resistance(tree.cuts, tree.resistance)
            vertex = choose_cut(random, tree.cuts, cuts, tree.resistance)
            below, above = (
                (low <= own) & (own <= high) for own in (tree.subtree[vertex], people - tree.subtree[vertex])
            )
            is_below = below & (~above | (random.below(2) == 0))
            tree.cut(vertex, jnp.where(is_below, district, rest), jnp.where(is_below, rest, district))
            update_both(chain.summary, (district, rest), chain.surveyor.survey)
            new = chain.summary.value
            broken = Var[Int](broken_cap(model.caps.excess_of(new.districts_per_unit)))
            when(to_come == 0)(lambda: broken.set(judged(chain, new, jnp.bool_(True))[1]))
            ways_back = item(new.link_choices, rest).sum(dtype=jnp.int32).astype(jnp.float32)
            links = _log_links(chain, new, to_come == 0) - _log_links(chain, state.summary, False)
            factor = jnp.log(cuts * jnp.where(below & above, 2.0, 1.0) / ways_back) + (1 - link_gamma) * links
            log_factor.value = jnp.where(broken.value == PENDING, factor, -jnp.inf)

        return chain.working().state(model), log_factor.value


def walks_back(
    execution: Execution, model: Model, key: Key, plan: Int32[Array, " node"], rests: Int32[Array, " cut"]
) -> Bool[Array, ""]:
    """Whether a walk back from a plan is never stuck. `rests` has the district that grows at each step.

    With levels it may be, since no one cut of a tree parts districts that share several units.
    """
    with program(execution):
        chain, random = Chain(model, Working.of(model, blank_state(model, plan, None))), Random(words(key, 4))
        chain.survey_all()
        is_going = Var[Flag](True)

        @each(0, len(rests))
        def merge(step: Int) -> None:
            rest, labels = item(rests, step), chain.labels
            choices = item(chain.summary.value.link_choices, rest)
            is_going.value &= choices.sum(dtype=jnp.int32) > 0

            @when(is_going.value)
            def take_neighbour() -> None:
                ticket, other = Var[Int](random.below(choices.sum(dtype=jnp.int32))), Var[District](0)

                @each(0, model.districts)
                def pass_district(own: District) -> None:
                    ticket.value -= item(choices, own)
                    other.value += (ticket.value >= 0).astype(jnp.int32)

                labels.begin()
                labels.focus((other.value, rest))
                labels.merge(other.value, rest)
                update_both(chain.summary, (other.value, rest), chain.surveyor.survey)

        return is_going.value
