"""A proposed change to two districts: survey it, check it, and keep it or take it back."""

import dataclasses

import jax
import jax.numpy as jnp

from msms_jax.measure.chain import Chain
from msms_jax.measure.model import Outcome, Parameters
from msms_jax.measure.rules import PENDING, broken_rule_on_units
from msms_jax.measure.summary import Summary, update_both
from msms_jax.measure.target import log_target_ratio
from msms_jax.traced.flow import Flag, Int, Scalar, Var, in_lockstep, when
from msms_jax.traced.matrices import entries_touching
from msms_jax.traced.names import Log, Pair


class Verdict:
    """How a proposal has ended so far. The first reason counts."""

    def __init__(self) -> None:
        self.outcome: Scalar = Var(PENDING)

    @property
    def pending(self) -> Flag:
        return self.outcome.value == PENDING

    def end(self, outcome: Int | Outcome, if_: Flag | bool = True) -> None:
        self.outcome.value = jnp.where(self.pending & if_, jnp.int32(outcome), self.outcome.value)


class Trial(Verdict):
    """Between proposals its summary equals the chain's unless `is_behind`, so that few have to copy the whole."""

    def __init__(self, chain: Chain, parameters: Parameters) -> None:
        super().__init__()
        self._chain, self._parameters = chain, parameters
        self.pair: Var[Pair] = Var((0, 0))
        self.summary: Var[Summary] = Var(jax.tree.map(jnp.zeros_like, chain.summary.value))
        self.is_behind: Scalar = Var(True)

    def choose(self, pair: Pair) -> None:
        """Before any label changes."""
        self.pair.value = pair
        self._chain.labels.focus(pair)

    def catch_up(self) -> None:
        @when(self.is_behind.value)
        def copy_summary() -> None:
            self.summary.value, self.is_behind.value = self._chain.summary.value, False

    def examine(self, counts_trees: Flag | bool, carries_links: bool) -> None:
        """Survey the plan that the labels hold, and end the trial if it breaks a rule other than the bounds."""
        chain, model, pair = self._chain, self._chain.model, self.pair.value
        update_both(self.summary, pair, chain.surveyor.survey)
        new = self.summary.value
        self.end(broken_rule_on_units(model, new, entries_touching(new.shared_level, pair)))
        if new.link_edge is not None and carries_links:
            link_edge, allowed = chain.links.carry_over(new.link_edge, new, pair)
            self.summary.value = dataclasses.replace(new, link_edge=link_edge)
            self.end(Outcome.LINKS, ~allowed)

        @when(False if counts_trees is False else self.pending & counts_trees)
        def count_both() -> None:
            update_both(self.summary, pair, chain.surveyor.with_log_trees)
            self.end(Outcome.DISCONNECTED, jnp.any(jnp.isneginf(self.summary.value.log_trees)))

        @when(self.pending if model.terms or model.constraints else False)
        def score() -> None:
            self.summary.value, allowed = chain.scored(self.summary.value)
            self.end(Outcome.CUSTOM_CONSTRAINT, ~allowed)

    def log_target_ratio(self, of_one_forest: bool = False) -> Log:
        """Of the proposed state to the present one, with their stored links if the model has any."""
        chain, ratio = self._chain, Var[Log](0.0)

        @when(chain.labels.changed.value)
        def weigh_both() -> None:
            old, new = chain.summary.value, self.summary.value
            ratio.value = log_target_ratio(
                self._parameters,
                old,
                new,
                lambda: chain.links.log_count_change(old, new, self.pair.value),
                of_one_forest=of_one_forest,
                of_one_link_set=chain.model.keeps_links,
            )

        return ratio.value

    def _copy_pair(self, source: Var[Summary], target: Var[Summary]) -> None:
        """The two differ in the pair's districts alone."""
        if in_lockstep():  # where the mask on writes goes over all rows anyway
            target.value = source.value
        else:
            update_both(target, self.pair.value, lambda old, district: old.with_district_of(source.value, district))

    def keep(self) -> None:
        self._copy_pair(self.summary, self._chain.summary)

    def take_back(self) -> None:
        self._copy_pair(self._chain.summary, self.summary)
