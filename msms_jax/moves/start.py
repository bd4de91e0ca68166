"""A random legal plan by recursive splitting: cut one district off a tree on the rest, and repeat."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.chain import PENDING, Chain, Working, blank_state
from msms_jax.measure.model import Model, Outcome
from msms_jax.measure.summary import SEVERAL
from msms_jax.moves.metropolis import Trial
from msms_jax.traced.flow import Execution, Flag, Int, Scalar, Var, each, program, repeat, scratch, when
from msms_jax.traced.random import Key, Random, words
from msms_jax.trees.region_tree import RegionTree, Window
from msms_jax.trees.topology import ROOT

# Tries at one district before earlier ones are given back. The first half are picky.
PATIENCE = 96
# On most maps a district that takes this many tries is a dead end. So the search starts with less patience.
EARLY_PATIENCE = 24


def _window(model: Model, rest: Int, districts_after: Int, picky: Flag) -> Window:
    """The populations that the next district may have, so that the rest can still be divided."""
    total = model.hierarchy.population[ROOT]
    # No district can use more than the whole, and clipping first keeps the product from overflowing.
    most_after = jnp.where(model.high > rest // districts_after, rest, districts_after * model.high)
    low = jnp.maximum(model.low, rest - most_after)
    high = jnp.minimum(model.high, rest - districts_after * model.low)
    # Deviations that pile up leave the last districts no slack.
    on_course = (
        rest
        - districts_after * (total // model.districts)
        - districts_after * (total % model.districts) // model.districts
    )
    slack = (model.high - model.low) // 2 + 1
    narrow = jnp.maximum(low, on_course - slack), jnp.minimum(high, on_course + slack)
    return jnp.where(picky, narrow[0], low), jnp.where(picky, narrow[1], high)


def random_plan(
    execution: Execution, model: Model, hierarchy: Hierarchy | None, key: Key, tries: Int
) -> tuple[Int32[Array, " node"], Flag, Int32[Array, " outcome"]]:
    """Returns the plan, whether it is complete, and how the tries ended."""
    last = jnp.int32(model.districts - 1)  # the label of the undivided rest
    undivided = jnp.full(len(model.edges.first) - 1, last)
    with program(execution):
        chain = Chain(model, Working.of(model, blank_state(model, undivided, hierarchy)))
        labels, tree, random, trial = chain.labels, RegionTree(chain.labels), Random(words(key, 4)), Trial(chain)
        tally = scratch(len(Outcome))
        done: Scalar = Var(0)
        tried: Scalar = Var(0)
        failures: Scalar = Var(0)  # in a row
        to_give_back: Scalar = Var(0)
        record: Scalar = Var(0)  # the most districts done
        retreat: Scalar = Var(1)  # how many the next dead end gives back

        def propose(district: Int, picky: Flag) -> None:
            earlier = jnp.arange(model.districts, dtype=jnp.int32) < district
            taken = jnp.where(earlier, chain.summary.value.population, 0).sum(dtype=jnp.int32)
            rest = model.hierarchy.population[ROOT] - taken
            low, high = _window(model, rest, last - district, picky)
            tree.draw(random, (last, district), [(low, high), (rest - high, rest - low)])
            trial.end(Outcome.NO_CUT, tree.cuts.size.value == 0)

            @when(trial.pending)
            def cut_district_off() -> None:
                vertex = tree.cuts.items[random.below(tree.cuts.size.value)]
                fits = (low <= tree.subtree[vertex]) & (tree.subtree[vertex] <= high)
                tree.cut(vertex, jnp.where(fits, district, last), jnp.where(fits, last, district))

        def check(district: Int, picky: Flag) -> None:
            summary = trial.summary.value
            settled = (jnp.arange(model.districts, dtype=jnp.int32) != last) | (district == last - 1)
            several = (summary.shared_level == SEVERAL) & settled[:, None] & settled[None, :]
            trial.end(chain.broken_rule(summary, jnp.any(several)))
            # Save some splits for the later districts.
            ration = jnp.minimum(model.max_split_units, model.districts) * (district + 1) // last + 1
            trial.end(Outcome.MAX_SPLIT_UNITS, picky & (summary.split_units > ration))

        def give_back(district: Int) -> None:
            chain.topology.each_child(jnp.int32(ROOT))(lambda child: labels.give(child, district, last))
            labels.settle(district, last)

        def attempt() -> None:
            retreating = to_give_back.value > 0
            patience = jnp.where(tried.value < EARLY_PATIENCE * model.districts, EARLY_PATIENCE, PATIENCE)
            district, picky = done.value - retreating.astype(jnp.int32), failures.value < patience // 2
            labels.begin()
            trial.outcome.value, trial.summary.value = PENDING, chain.summary.value
            when(retreating)(lambda: give_back(district))
            when(~retreating)(lambda: propose(district, picky))

            @each(0, jnp.where(trial.pending, 2, 0))
            def survey_both(which: Int) -> None:
                trial.summary.value = chain.surveyor.survey(trial.summary.value, jnp.where(which == 0, district, last))

            @when(~retreating)
            def count_try() -> None:
                check(district, picky)
                tried.value += 1
                tally[jnp.where(trial.pending, Outcome.CHANGED.value, trial.outcome.value)] += 1
                done.value += trial.pending.astype(jnp.int32)
                failures.value = jnp.where(trial.pending, 0, failures.value + 1)
                retreat.value = jnp.where(done.value > record.value, 1, retreat.value)
                record.value = jnp.maximum(record.value, done.value)

                # Each dead end short of the record gives back twice as many districts.
                @when(failures.value == patience)
                def plan_retreat() -> None:
                    to_give_back.value = jnp.minimum(retreat.value, done.value)
                    failures.value = jnp.where(done.value > 0, 0, patience - 1)
                    record.value = jnp.where(retreat.value >= done.value, 0, record.value)
                    retreat.value = jnp.minimum(2 * retreat.value, model.districts)

            @when(retreating)
            def count_retreat() -> None:
                done.value -= 1
                to_give_back.value -= 1

            when(~trial.pending)(labels.undo)
            when(trial.pending)(lambda: chain.summary.set(trial.summary.value))

        repeat(lambda: (done.value < last) & (tried.value < tries))(attempt)
        return labels.assignment(), done.value == last, tally.array
