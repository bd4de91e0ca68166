"""Which move each step makes, and the loop that runs a chain from one step to another."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float32, Int32, UInt32

from msms_jax.measure.chain import Chain, Working
from msms_jax.measure.model import Model, Outcome, Parameters
from msms_jax.moves.base import Context, Move
from msms_jax.moves.own import OwnMove, Proposal
from msms_jax.moves.registry import REST, move_named
from msms_jax.traced import long_counts
from msms_jax.traced.flow import Buffer, Execution, Flag, Int, Var, each, meter, program, scratch, seldom, when
from msms_jax.traced.gpu import runs_long
from msms_jax.traced.random import GOLDEN_TURN, Key, Random, folded, words

LINK_REDRAW_PERIOD = 8
_STEP_WORK = 20  # of any step

# All by the move's name.
Tally = dict[str, Int32[Array, "*rung outcome"]]
Tuning = dict[str, Any]
Work = dict[str, Int32[Array, "*rung 3 2"]]  # long counts of the elementary moves tried and accepted, and of the work


def learning_end(warmup: int) -> int:
    """The step after which no move changes its tuning. The rest of warm-up settles on it."""
    return warmup - warmup // 8


class Schedule(eqx.Module):
    """The move depends on the step alone, so that chains in lockstep make the same one.

    A step's phase is its number times the golden ratio, modulo one, which spreads each move evenly.
    """

    bounds: UInt32[Array, " move"]  # a step makes the first move whose bound lies above its phase
    tables: dict[str, Any]
    learning: Bool[Array, ""]
    gamma_range: Float32[Array, "2"]
    moves: tuple[tuple[str, type[Move]], ...] = eqx.field(static=True)
    redraws_links: bool = eqx.field(static=True)
    counts_trees: bool = eqx.field(static=True)
    # Moves and pairs are then chosen at random, so that the chain on plans is its own reversal.
    is_reversible: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        model: Model,
        shares: Mapping[str, float],
        *,
        redraws_links: bool,
        gammas: Sequence[float],
        proposals: Mapping[str, Proposal] = {},
        is_reversible: bool = False,
        has_even_work: bool = False,
    ) -> "Schedule":
        """`proposals` are the user's own, which have shares like the rest."""
        names = sorted((name for name, share in shares.items() if share > 0), key=lambda name: name == REST)
        moves = tuple((name, OwnMove if name in proposals else move_named(name)) for name in names)
        moves = tuple((name, (has_even_work and move.evened()) or move) for name, move in moves)
        ends = np.minimum(np.round(np.cumsum([shares[name] for name in names]) * 2**32), 2**32 - 1)
        tables = {name: proposals.get(name) or move.tables(model) for name, move in moves}
        counts_trees = any(gammas) or any(move.counts_trees for _, move in moves)
        arrays: list[Any] = [
            ends.astype(np.uint32),
            tables,
            np.zeros((), bool),
            np.array([min(gammas), max(gammas)], "f4"),
        ]
        return Schedule(*arrays, moves, redraws_links, counts_trees, is_reversible)  # type: ignore[call-arg]

    def first_tuning(self, model: Model, gammas: Float[np.ndarray, " rung"]) -> Tuning:
        by_rung = [{name: move.first_tuning(model, gamma) for name, move in self.moves} for gamma in gammas]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *by_rung)

    def pooled(self, tuning: Tuning) -> Tuning:
        return {name: move.pooled(tuning[name]) for name, move in self.moves}

    def may_skip_survey(self, model: Model) -> bool:
        """At link_gamma 1, whether nothing in any move's ratio or in the rules needs more than populations."""
        has_rules = model.hierarchy.depth or model.terms or model.constraints or self.counts_trees
        return bool(model.edge_picks) and not has_rules and all(move.may_skip_survey for _, move in self.moves)

    def place(self, random: Random, step: Int) -> Int:
        """Of the step's move."""
        phase = random.bits() if self.is_reversible else step.astype(jnp.uint32) * GOLDEN_TURN
        return sum(((phase >= self.bounds[n]).astype(jnp.int32) for n in range(len(self.moves) - 1)), jnp.int32(0))


def advance(
    execution: Execution,
    model: Model,
    schedule: Schedule,
    working: Working,
    parameters: Parameters,
    tuning: Tuning,
    work: Work,
    key: Key,
    start: Int,
    stop: Int,
) -> tuple[Working, Tally, Tuning, Work]:
    """Run one chain from step `start` to `stop`. Its random numbers depend on `key` and the step alone."""
    with program(execution):
        chain, tally = (
            Chain(model.with_weights(parameters.weights), working),
            scratch(len(schedule.moves) * len(Outcome)),
        )
        is_ordered = any(move.keeps_order for _, move in schedule.moves) and not schedule.is_reversible
        needs_survey = not schedule.may_skip_survey(model) or parameters.link_gamma != 1
        context = Context(
            chain,
            parameters,
            schedule.counts_trees,
            is_learning=schedule.learning,
            has_fixed_order=is_ordered,
            needs_survey=needs_survey,
            gamma_range=schedule.gamma_range,
        )
        chain.labels.refile()
        moves = {name: move(context, schedule.tables[name], Var(tuning[name])) for name, move in schedule.moves}
        done = Buffer(jnp.concatenate([work[name] for name in moves]))

        when(parameters.weights is not None)(lambda: chain.score_by(chain.model))

        @each(start, stop)
        @runs_long
        def step(number: Int) -> None:
            random, outcome = Random(words(folded(key, number), 4)), Var[Int](0)
            place = schedule.place(random, number)
            context.elementary[0], context.elementary[1], meter().value = 0, 0, _STEP_WORK
            redraws: Flag | bool = schedule.redraws_links and number % LINK_REDRAW_PERIOD == 0

            def redraw_links() -> None:
                chain.redraw_links(random)
                context.trial.is_behind.value = True

            when(schedule.redraws_links and schedule.is_reversible)(redraw_links)

            @runs_long
            def make(move: Move) -> None:
                outcome.value = move.step(random, number)

            for own, move in enumerate(moves.values()):
                seldom(len(moves) == 1 or place == own)(functools.partial(make, move))
                if schedule.redraws_links and move.forgets_links:
                    redraws |= place == own

            when(redraws)(redraw_links)
            tally[place * len(Outcome) + outcome.value] += 1
            for row, count in enumerate((context.elementary[0], context.elementary[1], meter().value)):
                done[3 * place + row] = long_counts.added(done[3 * place + row], count)

        if needs_survey is not True:
            chain.survey_where(lambda district: chain.summary.value.awaits_survey(district))
        when(parameters.weights is not None)(lambda: chain.score_by(model))  # a state at rest has the model's
        counts = tally.array.reshape(len(moves), len(Outcome))
        tuning = {name: move.tuning.value for name, move in moves.items()}
        work = {name: done.array[3 * place : 3 * place + 3] for place, name in enumerate(moves)}
        return chain.working(), {name: counts[place] for place, name in enumerate(moves)}, tuning, work
