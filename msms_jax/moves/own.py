"""A user's proposal on whole plans, made exact by a Metropolis-Hastings test."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32, PRNGKeyArray

from msms_jax.measure.model import Outcome
from msms_jax.measure.rules import PENDING, judged
from msms_jax.measure.target import log_target_ratio
from msms_jax.moves.base import REDRAWN_LINKS, Context, Move
from msms_jax.traced.flow import Flag, Int, Var, each, item, scratch, spend, when
from msms_jax.traced.names import District, Log
from msms_jax.traced.random import Random
from msms_jax.trees.labels import cells_from_assignment

Plan = Int32[Array, " node"]


class Proposal(eqx.Module):
    """From a key and a plan to a new plan, and the log of the reverse over the forward chance."""

    function: Callable[[PRNGKeyArray, Plan], tuple[Plan, Log]] = eqx.field(static=True)


class OwnMove(Move):
    """Its tables are the `Proposal`."""

    needs = (REDRAWN_LINKS,)
    counts_trees = forgets_links = True

    def __init__(self, context: Context, proposal: Proposal, tuning: Var[None]) -> None:
        super().__init__(context, proposal, tuning)
        self._propose, self._numbers = proposal.function, scratch(self.model.districts)

    def _shuffled_numbers(self, random: Random) -> Int32[Array, " district"]:
        """The function sees districts of equal seats under random numbers, so it cannot favour a numbering."""
        model, districts = self.model, jnp.arange(self.model.districts, dtype=jnp.int32)
        self._numbers.put_span(0, districts)

        @each(1, model.districts)
        def exchange(district: District) -> None:
            other = random.below(district + 1)
            self._numbers[district], self._numbers[other] = self._numbers[other], self._numbers[district]

        if model.seats is None:
            return self._numbers.array
        in_order, shuffled = (
            lax.sort((model.seats, key, districts), num_keys=2)[2] for key in (districts, self._numbers.array)
        )
        return districts.at[in_order].set(shuffled)

    def step(self, random: Random, number: Int) -> Int:
        model, trial, old = self.model, self.trial, self.labels.assignment()
        shown = self._shuffled_numbers(random)
        key = jax.random.wrap_key_data(jnp.stack([random.bits(), random.bits()]), impl="threefry2x32")
        proposed, log_way_back = self._propose(key, model.on_map(shown[old]))
        new, is_on_the_map = model.from_map(proposed)
        new = jnp.zeros_like(shown).at[shown].set(jnp.arange(model.districts, dtype=jnp.int32))[new]
        # A plan is the same if each district is one of the old ones.
        successor = jnp.zeros(model.districts, jnp.int32).at[old].set(new)
        keeps_seats = True if model.seats is None else (model.seats[successor] == model.seats).all()
        is_same = (successor[old] == new).all() & (jnp.zeros_like(successor).at[successor].set(1) == 1).all()
        trial.outcome.value = jnp.where(is_same & keeps_seats & is_on_the_map, Outcome.SAME_PLAN.value, PENDING)
        when(trial.pending)(lambda: self._judge(random, old, new, is_on_the_map, log_way_back))
        self.context.count(1, trial.outcome.value <= Outcome.SAME_PLAN.value)
        spend(model.map_nodes)
        return trial.outcome.value

    def _judge(self, random: Random, old: Plan, new: Plan, is_on_the_map: Flag, log_way_back: Log) -> None:
        chain, model, trial, cells = self.chain, self.model, self.trial, self.labels.cells
        before = cells.span(0, len(cells.array))
        cells.put_span(0, cells_from_assignment(self.topology.current(), new, model.districts))
        moved = (old != new).astype(jnp.int32)
        is_changed = jnp.zeros(model.districts, jnp.int32).at[old].max(moved).at[new].max(moved)
        trial.catch_up()
        self.labels.roster.list_all()

        @each(0, model.districts)
        def survey_if_changed(district: District) -> None:
            @when(item(is_changed, district) == 1)
            def survey_and_count() -> None:
                surveyed = chain.surveyor.survey(trial.summary.value, district)
                trial.summary.value = chain.surveyor.with_log_trees(surveyed, district)

        present = chain.summary.value
        proposed, trial.outcome.value = judged(chain, trial.summary.value, is_on_the_map)

        @when(trial.pending)
        def test_ratio() -> None:
            links = chain.links.log_count
            target = log_target_ratio(
                self.context.parameters, present, proposed, lambda: links(proposed) - links(present)
            )
            trial.end(Outcome.REJECTED, ~(target + log_way_back >= random.log_uniform()))

        @when(trial.pending)
        def accept() -> None:
            chain.summary.value = proposed
            self.labels.refile()

        when(~trial.pending)(lambda: cells.put_span(0, before))
        trial.end(Outcome.CHANGED)
        trial.is_behind.value = True
