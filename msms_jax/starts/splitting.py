"""A random legal plan by recursive splitting: cut one district off a tree on the rest, and repeat."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int32

from msms_jax.maps.hierarchy import Hierarchy
from msms_jax.measure.chain import Chain, Working, blank_state
from msms_jax.measure.model import Model, Outcome
from msms_jax.measure.rules import PENDING, broken_rule_on_units
from msms_jax.measure.summary import Summary, update_both
from msms_jax.moves.trial import Verdict
from msms_jax.traced.flow import Execution, Flag, Int, Scalar, Var, item, program, repeat, scratch, when
from msms_jax.traced.names import District
from msms_jax.traced.random import Key, Random, words
from msms_jax.trees.region_tree import RegionTree, Window

# Tries at one district before earlier ones are given back. The first half are picky.
PATIENCE = 96
# On most maps a district that takes this many tries is a dead end. So the search starts with less patience.
EARLY_PATIENCE = 24


class Carving(eqx.Module):
    """The order in which districts are cut off. Each connected region starts as one district, its rest."""

    undivided: Int32[Array, " node"]
    population: Int32[Array, " district"]  # of the undivided plan
    district: Int32[Array, " cut"]
    rest: Int32[Array, " cut"]
    seats_left: Int32[Array, " cut"]  # in the rest, after the cut
    ideal_left: Int32[Array, " cut"]  # their share of the region's people
    below_left: Int32[Array, " cut"]  # the sums of their districts' leeway
    above_left: Int32[Array, " cut"]
    earliest: Int32[Array, " cut"]  # the first cut that a dead end here may undo


def window_to_leave(
    model: Model, district: District, people: Int, seats: Int, leeway: Window | tuple[int, int] = (0, 0)
) -> Window:
    """The populations that a district may have, so that the rest of the `people` can still fill so many seats."""
    low, high = model.bounds(district)
    # No district can use more than the whole, and clipping first keeps the product from overflowing.
    most_left = jnp.where(model.high > people // seats, people, seats * model.high + leeway[1])
    return jnp.maximum(low, people - most_left), jnp.minimum(high, people - (seats * model.low - leeway[0]))


def _window(model: Model, carving: Carving, cut: Int, people: Int, picky: Flag) -> Window:
    leeway = item(carving.below_left, cut), item(carving.above_left, cut)
    low, high = window_to_leave(model, item(carving.district, cut), people, item(carving.seats_left, cut), leeway)
    # Deviations that pile up leave the last districts no slack.
    on_course, slack = people - item(carving.ideal_left, cut), (model.high - model.low) // 2 + 1
    narrow = jnp.maximum(low, on_course - slack), jnp.minimum(high, on_course + slack)
    return jnp.where(picky, narrow[0], low), jnp.where(picky, narrow[1], high)


def random_plan(
    execution: Execution, model: Model, hierarchy: Hierarchy | None, carving: Carving, key: Key, tries: Int
) -> tuple[Int32[Array, " node"], Flag, Int32[Array, " outcome"]]:
    """Returns the plan, whether it is complete, and how the tries ended."""
    cuts = len(carving.district)
    with program(execution):
        chain = Chain(model, Working.of(model, blank_state(model, carving.undivided, hierarchy)))
        chain.summary.value = dataclasses.replace(chain.summary.value, population=carving.population)
        if cuts < model.districts - 1:  # several regions, which may already split units between them
            chain.survey_all()
        first_splits = chain.summary.value.split_units
        labels, tree, random, trial = chain.labels, RegionTree(chain.labels), Random(words(key, 4)), Verdict()
        tally, proposed = scratch(len(Outcome)), Var[Summary](chain.summary.value)
        done: Scalar = Var(0)
        tried: Scalar = Var(0)
        failures: Scalar = Var(0)  # in a row
        to_give_back: Scalar = Var(0)
        record: Scalar = Var(0)  # the most districts done
        retreat: Scalar = Var(1)  # how many the next dead end gives back

        def propose(cut: Int, district: District, rest: District, picky: Flag) -> None:
            people = item(chain.summary.value.population, rest)
            low, high = _window(model, carving, cut, people, picky)
            tree.draw(random, (rest, district), [(low, high), (people - high, people - low)])
            trial.end(Outcome.NO_CUT, tree.cuts.size.value == 0)

            @when(trial.pending)
            def cut_district_off() -> None:
                vertex = tree.cuts.items[random.below(tree.cuts.size.value)]
                fits = (low <= tree.subtree[vertex]) & (tree.subtree[vertex] <= high)
                tree.cut(vertex, jnp.where(fits, district, rest), jnp.where(fits, rest, district))

        def check(cut: Int, rest: District, picky: Flag) -> None:
            summary = proposed.value
            is_regions_last = (cut == cuts - 1) | (item(carving.rest, jnp.minimum(cut + 1, cuts - 1)) != rest)
            settled = (jnp.arange(model.districts, dtype=jnp.int32) != rest) | is_regions_last
            among_settled = jnp.where(settled[:, None] & settled[None, :], summary.shared_level, 0)
            trial.end(broken_rule_on_units(model, summary, among_settled))
            # Save some splits for the later districts.
            ration = jnp.minimum(model.caps.split_units - first_splits, model.districts) * (cut + 1) // cuts + 1
            trial.end(Outcome.MAX_SPLIT_UNITS, picky & (summary.split_units > first_splits + ration))

        def attempt() -> None:
            retreating = to_give_back.value > 0
            patience = jnp.where(tried.value < EARLY_PATIENCE * model.districts, EARLY_PATIENCE, PATIENCE)
            cut, picky = done.value - retreating.astype(jnp.int32), failures.value < patience // 2
            district, rest = item(carving.district, cut), item(carving.rest, cut)
            labels.begin()
            labels.focus((district, rest))
            trial.outcome.value, proposed.value = PENDING, chain.summary.value
            when(retreating)(lambda: labels.merge(district, rest))
            when(~retreating)(lambda: propose(cut, district, rest, picky))
            when(trial.pending)(lambda: update_both(proposed, (district, rest), chain.surveyor.survey))

            @when(~retreating)
            def count_try() -> None:
                when(trial.pending)(lambda: check(cut, rest, picky))
                tried.value += 1
                tally[jnp.where(trial.pending, Outcome.CHANGED.value, trial.outcome.value)] += 1
                done.value += trial.pending.astype(jnp.int32)
                failures.value = jnp.where(trial.pending, 0, failures.value + 1)
                retreat.value = jnp.where(done.value > record.value, 1, retreat.value)
                record.value = jnp.maximum(record.value, done.value)

                # Each dead end short of the record gives back twice as many districts.
                @when(failures.value == patience)
                def plan_retreat() -> None:
                    earliest = item(carving.earliest, cut)
                    to_give_back.value = jnp.minimum(retreat.value, cut - earliest)
                    failures.value = jnp.where(cut > earliest, 0, patience - 1)
                    record.value = jnp.where(retreat.value >= cut - earliest, earliest, record.value)
                    retreat.value = jnp.minimum(2 * retreat.value, model.districts)

            @when(retreating)
            def count_retreat() -> None:
                done.value -= 1
                to_give_back.value -= 1

            when(~trial.pending)(labels.undo)
            when(trial.pending)(lambda: chain.summary.set(proposed.value))

        repeat(lambda: (done.value < cuts) & (tried.value < tries))(attempt)
        return labels.assignment(), done.value == cuts, tally.array
