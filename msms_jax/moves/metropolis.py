"""The part that every move on plans shares: survey the proposed plan, check it, accept or take it back."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32

from msms_jax.measure.chain import PENDING, Chain
from msms_jax.measure.model import Outcome, Parameters
from msms_jax.measure.summary import SEVERAL, Summary
from msms_jax.traced.flow import Flag, Int, Scalar, Var, each, when
from msms_jax.traced.matrices import entries_touching
from msms_jax.traced.names import Pair
from msms_jax.traced.random import Random

Log = Float32[Array, ""]


def log_of(count: Int) -> Log:
    return jnp.log(count.astype(jnp.float32))


class Trial:
    """A proposed change to two districts. The chain's labels hold it until it is judged.

    Between proposals its summary equals the chain's unless `is_behind`, so that few have to copy the whole.
    """

    def __init__(self, chain: Chain) -> None:
        self.pair: Var[Pair] = Var((0, 0))
        self.summary: Var[Summary] = Var(jax.tree.map(jnp.zeros_like, chain.summary.value))
        self.is_behind: Scalar = Var(True)
        self.outcome: Scalar = Var(PENDING)

    @property
    def pending(self) -> Flag:
        return self.outcome.value == PENDING

    def catch_up(self, chain: Chain) -> None:
        @when(self.is_behind.value)
        def copy_summary() -> None:
            self.summary.value, self.is_behind.value = chain.summary.value, False

    def end(self, outcome: Int | Outcome, if_: Flag | bool = True) -> None:
        self.outcome.value = jnp.where(self.pending & if_, jnp.int32(outcome), self.outcome.value)


class Move(Protocol):
    # Whether the proposal is itself weighted by tau, as one cut from a uniform tree is.
    draws_trees: bool

    def propose(self, random: Random, trial: Trial) -> None:
        """Edit the chain's labels and set the trial's pair, or end the trial."""

    def accepts(self, random: Random, trial: Trial, log_margin: Log) -> Flag:
        """Whether `log_margin` plus the log of reverse over forward proposal chance is at least zero.

        The chain's labels hold the old plan again.
        """


def log_target_change(
    chain: Chain, trial: Trial, parameters: Parameters, tree_exponent: Log, counted: Flag | bool
) -> Log:
    old, new = chain.summary.value, trial.summary.value
    # Stored links carry a factor of L with them, since the plan's weight is shared among its link sets.
    link_exponent = (0 if chain.model.keeps_links else 1) - parameters.link_gamma
    change: Scalar = Var(-parameters.beta * (new.score - old.score))

    @when(counted)
    def add_trees() -> None:
        change.value += tree_exponent * (new.log_trees - old.log_trees).sum(axis=0).sum()

    @when(link_exponent != 0)
    def add_links() -> None:
        change.value += link_exponent * chain.links.log_count_change(old, new, trial.pair.value)

    return change.value


def metropolis(
    chain: Chain,
    trial: Trial,
    moves: Sequence[tuple[Flag | bool, Move]],
    random: Random,
    parameters: Parameters,
    count_trees: Flag | bool,
) -> Int:
    """Make one proposal with the move whose flag is true, and return its Outcome."""
    labels, trial.outcome.value = chain.labels, PENDING

    def for_both_districts(update: Callable[[Summary, Int], Summary]) -> None:
        @each(0, 2)
        def update_district(which: Int) -> None:
            trial.summary.value = update(trial.summary.value, jnp.where(which == 0, *trial.pair.value))

    trial.catch_up(chain)
    labels.begin()
    for chosen, move in moves:
        when(chosen)(functools.partial(move.propose, random, trial))

    @when(trial.pending & labels.changed.value)
    def survey_and_check() -> None:
        for_both_districts(chain.surveyor.survey)
        new = trial.summary.value
        shares_several = jnp.any(entries_touching(new.shared_level, trial.pair.value) == SEVERAL)
        trial.end(chain.broken_rule(new, shares_several))
        if new.link_edge is not None:
            link_edge, allowed = chain.links.carry_over(new.link_edge, new, trial.pair.value)
            trial.summary.value = dataclasses.replace(new, link_edge=link_edge)
            trial.end(Outcome.LINKS, ~allowed)

        @when(False if count_trees is False else trial.pending & count_trees)
        def count_both() -> None:
            for_both_districts(chain.surveyor.with_log_trees)
            trial.end(Outcome.DISCONNECTED, jnp.any(jnp.isneginf(trial.summary.value.log_trees)))

    @when(trial.pending & labels.changed.value if chain.model.terms or chain.model.constraints else False)
    def score() -> None:
        trial.summary.value, allowed = chain.scored(trial.summary.value)
        trial.end(Outcome.CUSTOM_CONSTRAINT, ~allowed)

    labels.undo()

    @when(trial.pending)
    def judge_proposal() -> None:
        log_margin: Scalar = Var(-random.log_uniform())
        tree_exponent = -parameters.gamma
        for chosen, move in moves:
            tree_exponent += jnp.where(chosen, 0.0 if move.draws_trees else 1.0, 0.0)

        @when(labels.changed.value)
        def add_target_change() -> None:
            log_margin.value += log_target_change(chain, trial, parameters, tree_exponent, count_trees)

        def judge(move: Move) -> None:
            trial.end(Outcome.REJECTED, ~move.accepts(random, trial, log_margin.value))

        for chosen, move in moves:
            when(chosen)(functools.partial(judge, move))

    @when(~trial.pending & (labels.changed.value | chain.model.keeps_links))
    def restore_summary() -> None:
        trial.summary.value = trial.summary.value.caught_up(chain.summary.value, trial.pair.value)

    @when(trial.pending)
    def accept() -> None:
        labels.redo()
        chain.summary.value = chain.summary.value.caught_up(trial.summary.value, trial.pair.value)
        trial.end(jnp.where(labels.changed.value, Outcome.CHANGED.value, Outcome.SAME_PLAN.value))

    return trial.outcome.value
