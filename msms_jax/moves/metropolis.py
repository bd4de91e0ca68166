"""The Metropolis-Hastings step of a move that changes two districts: the paper's section 3.1."""

import abc
from collections.abc import Callable

import jax.numpy as jnp

from msms_jax.measure.model import Outcome
from msms_jax.measure.rules import PENDING
from msms_jax.moves.base import Move
from msms_jax.traced.flow import Flag, Int, Scalar, Var, each, when
from msms_jax.traced.names import Log
from msms_jax.traced.random import Random


def log_of(count: Int) -> Log:
    return jnp.log(count.astype(jnp.float32))


class Metropolis(Move):
    @abc.abstractmethod
    def propose(self, random: Random) -> None:
        """Choose the trial's pair and edit the labels, keeping both districts within bounds. Or end the trial."""

    @abc.abstractmethod
    def accepts(self, random: Random, log_uniform: Log) -> Flag:
        """Whether the log of the whole ratio is at least `log_uniform`. The labels hold the old plan again."""

    def keep_unsurveyed(self) -> None:
        """For a move that `may_skip_survey`: put the two districts' new populations in the chain's summary."""

    def step(self, random: Random, number: Int) -> Int:
        labels, trial, is_surveyed = self.labels, self.trial, self.context.needs_survey
        trial.outcome.value = PENDING
        when(is_surveyed)(trial.catch_up)
        labels.begin()
        self.propose(random)

        @when(trial.pending & labels.changed.value & is_surveyed)
        def examine() -> None:
            trial.examine(self.context.counts_trees, carries_links=True)

        labels.undo()
        when(trial.pending)(lambda: trial.end(Outcome.REJECTED, ~self.accepts(random, random.log_uniform())))
        when(~trial.pending & (labels.changed.value | self.model.keeps_links) & is_surveyed)(trial.take_back)

        @when(trial.pending)
        def accept() -> None:
            labels.redo()
            when(is_surveyed & (labels.changed.value | self.model.keeps_links))(trial.keep)
            when(is_surveyed is not True and labels.changed.value & ~is_surveyed)(self.keep_unsurveyed)
            trial.end(jnp.where(labels.changed.value, Outcome.CHANGED.value, Outcome.SAME_PLAN.value))

        self.context.count(1, trial.outcome.value <= Outcome.SAME_PLAN.value)
        return trial.outcome.value


def best_outcome(start: Int | int, stop: Int | int, propose: Callable[[Int, Callable[[Int], None]], None]) -> Int:
    """A step of several turns counts as the best of the outcomes that they report, or as having found no pair."""
    best: Scalar = Var(len(Outcome))
    each(start, stop)(lambda turn: propose(turn, lambda outcome: best.set(jnp.minimum(best.value, outcome))))
    return jnp.where(best.value == len(Outcome), Outcome.NO_PAIR.value, best.value)
