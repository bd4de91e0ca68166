"""One walk: draw a forest for the plan, make many turns on it, and keep only the plan."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from msms_jax.measure.links import LOG_UNIT
from msms_jax.measure.model import Outcome, Parameters
from msms_jax.measure.rules import PENDING
from msms_jax.measure.spelt_plan import SpeltPlan
from msms_jax.measure.target import log_plan_ratio
from msms_jax.moves import balance
from msms_jax.moves.base import Context
from msms_jax.moves.cycle_walk.borders import Borders
from msms_jax.moves.cycle_walk.cycle import Cut, Cycle, Scratch
from msms_jax.moves.cycle_walk.forest import Forest
from msms_jax.moves.cycle_walk.tables import Tables
from msms_jax.moves.surrogate import Changes, Contact, ScoreSurrogate, Sums, TreeSurrogate
from msms_jax.traced.flow import Buffer, Flag, Int, Scalar, Stack, Var, each, item, repeat, scratch, seldom, spend, when
from msms_jax.traced.gpu import runs_long
from msms_jax.traced.names import Edge, Log, Node, Pair
from msms_jax.traced.random import Random
from msms_jax.trees.cuts import Resistance
from msms_jax.trees.topology import NONE

_SURVEY_COST = 4  # A walk at gamma 0 is so many times shorter if each turn needs a survey.
_TURN_WORK, _EXCHANGE_WORK, _NODE_WORK = 10, 3, 1


def way_back(old: Int, new: Int, cut_lines: Int) -> Resistance:
    """The chance of picking the two dropped lines, over that of the two that were picked, by their border's length."""
    old, new, cut_lines = (count.astype(jnp.float32) for count in (old, new, cut_lines))
    return (old - 1) / (new - 1) * cut_lines / (cut_lines + new - old)


def log_tree_factor(parameters: Parameters, log_tree_ratio: Log) -> Log:
    """A plan's weight is shared among its forests."""
    return -parameters.gamma * log_tree_ratio


class Walk:
    def __init__(self, context: Context, tables: Tables, random: Random) -> None:
        self._context, self._tables, self._random = context, tables, random
        chain, parameters, model = context.chain, context.parameters, context.chain.model
        self._forest, self._plan = Forest(chain, context.workspace, tables, random), SpeltPlan(chain)
        self._borders, self._space = Borders(self._plan, tables), context.workspace.lent_as(Scratch)
        self._moved, self._people = Stack(self._space.moved), Buffer(chain.summary.value.population)
        # The forest's own weight is the target's at gamma 0. Without levels, the borders' lengths give L.
        self._counts_trees = context.counts_trees is not False and parameters.gamma != 0
        has_terms = bool(model.terms or model.constraints or model.keeps_links)
        self._surveys = has_terms or (model.hierarchy.depth > 0 and parameters.link_gamma != 1)
        self._skips_survey = not self._surveys if isinstance(self._surveys, bool) else ~self._surveys
        summary, weighs_trees = chain.summary.value, self._counts_trees is not False
        degrees = scratch(model.nodes * weighs_trees)
        self._trees = TreeSurrogate(self._plan, tables.surrogate, degrees, self._counts_trees)
        self._score, self._log_trees = ScoreSurrogate(model, tables.surrogate, summary), Buffer(summary.log_trees)

    def run(self) -> Int:
        """Returns the Outcome."""
        context, chain, tables = self._context, self._context.chain, self._tables
        self._space.home.put_span(0, self._plan.node_labels())
        turns = tables.turns // jnp.where(self._surveys & jnp.logical_not(self._counts_trees), _SURVEY_COST, 1)
        if self._counts_trees is not False:
            gammas = context.parameters.gamma, context.gamma_range[0]
            effort = balance.effort(*(1 - balance.part_of_flips(chain.model, gamma) for gamma in gammas))
            turns = (effort * turns.astype(jnp.float32)).astype(jnp.int32)

        # Exchanges come first and last, so that the walk reads the same backwards.
        @each(0, jnp.where(self._borders.cut_lines.value > 0, 2 + turns, 0))
        @runs_long
        def take_turn(turn: Int) -> None:
            when(turn > 0)(self._try_cycle)
            spend(_TURN_WORK + _EXCHANGE_WORK * tables.exchanges)

            @each(0, tables.exchanges)
            def try_exchange(_: Int) -> None:
                line, fair = self._random.try_below(self._borders.lines)
                when(fair & ~self._borders.is_cut(line))(lambda: self._forest.exchange(self._random, line))

        seldom(self._skips_survey)(chain.survey_all)
        counted = dataclasses.replace(chain.summary.value, log_trees=self._log_trees.array)
        when(self._counts_trees)(lambda: chain.summary.set(counted))
        when(context.counts_trees)(chain.count_stale_districts)
        context.trial.is_behind.value = True
        changed = jnp.any(self._plan.node_labels() != self._space.home.span(0, self._plan.nodes))
        return jnp.where(changed, Outcome.CHANGED.value, Outcome.SAME_PLAN.value)

    def _try_cycle(self) -> None:
        """Two lines of one border close a cycle. Take both into the forest, and drop two others."""
        random, borders, first_line = self._random, self._borders, self._borders.choose(self._random)
        first, second = (self._plan[end] for end in self._forest.ends(first_line))
        self._context.count(1)

        @when(borders.length(first, second) > 1)
        def close_cycle() -> None:
            lines = first_line, borders.choose_beside(random, first_line)
            cycle = Cycle(self._plan, self._forest, self._space, self._people, (first, second), lines)
            cuts = cycle.choose_cut(random)
            spend(cycle.last)
            odds = cuts.odds(cycle.resistance(cycle.middle, cycle.last))
            when(cuts.weight.value > 0)(lambda: self._try_cut(cycle, cycle.named(random, cuts.chosen.value), odds))

    def _try_cut(self, cycle: Cycle, cut: Cut, cut_choice: Resistance) -> None:
        """The ratio's factors are tested one at a time, the cheapest first."""
        random, borders, forest, space = self._random, self._borders, self._forest, self._space
        dropped = [space.node[place] for place in (cut.start, cut.stop)]
        lines_before = [forest.line[node] for node in dropped]
        for node in dropped:
            forest.line[node] = NONE
        length = borders.length(*cycle.pair)
        longer, gain = self._relabel(cycle, cut)
        odds = cut_choice * way_back(length, length + longer, borders.cut_lines.value)
        if self._counts_trees is not False:  # the same nodes move on the way back
            odds_of_count = jnp.minimum(self._moved.size.value.astype(jnp.float32) / self._tables.worthwhile, 1) ** 2
            odds = jnp.where(self._counts_trees & (random.uniform() > odds_of_count), 0.0, odds)
        is_guided = self._counts_trees is not False or self._score.terms
        going: Scalar = Var(random.uniform() <= (odds * jnp.exp(gain) if is_guided else odds))
        is_accounted = going.value if self._plan.topology.depth else False

        @when(is_accounted)
        def check_units() -> None:
            going.value = self._keeps_rules(cycle, cut)

        is_filed, log_links = going.value, borders.log_links.value

        @when(is_filed)
        def weigh_plan() -> None:
            self._each_moved(borders.refile)
            link_exponent = 1 - self._context.parameters.link_gamma

            @when(self._skips_survey is not False and self._skips_survey & (link_exponent != 0))
            def weigh_links() -> None:
                going.value = random.passes(
                    link_exponent * LOG_UNIT * (borders.log_links.value - log_links).astype(jnp.float32)
                )

            is_exact = self._surveys | self._counts_trees
            seldom(is_exact is not False and going.value & is_exact)(
                lambda: going.set(self._passes_exactly(cycle.pair, gain))
            )

        when(going.value)(lambda: cycle.make(cut))
        self._context.count(accepted=going.value)

        @when(~going.value)
        def take_back() -> None:
            forest.line[dropped[0]], forest.line[dropped[1]] = lines_before
            self._each_moved(lambda node: self._hand_over(node, cycle.pair))
            when(is_accounted)(lambda: self._account(cycle.pair))
            when(is_filed)(lambda: self._each_moved(borders.refile))

    def _each_moved(self, body: Callable[[Node], Any]) -> None:
        each(0, self._moved.size.value)(lambda place: body(self._moved.items[place]))

    def _hand_over(self, node: Node, pair: Pair) -> Log:
        """To the other of two districts. Returns the estimated gain in log tau."""
        giver = self._plan[node]
        self._plan[node] = taker = jnp.add(*pair) - giver
        return self._trees.gain(node, giver, taker, moves=True)

    def _relabel(self, cycle: Cycle, cut: Cut) -> tuple[Int, Log]:
        """Visit only the nodes that change hands. Returns how much the border grows, and the surrogate's gain."""
        plan, moved, topology = self._plan, self._moved, self._plan.topology
        moved.clear()

        def list_if(node: Node, is_listed: Flag) -> None:  # with no branch, which a processor could not predict
            moved.items[moved.size.value] = node
            moved.size.value += is_listed.astype(jnp.int32)

        # Without the old and the new cut lines, the forest has up to four trees here, each with its root on the cycle.
        is_new: tuple[Flag | bool, ...] = (
            True,
            True,
            (cycle.middle != cut.start) & (cycle.middle != cut.stop),
            cycle.last != cut.stop,
        )
        for place, counts in zip((cut.start, cut.stop, cycle.middle, cycle.last), is_new, strict=True):
            root = self._space.node[place]
            list_if(root, (plan[root] != cycle.owner(cut, place)) & counts)
        done, longer, trees = Var[Int](0), Var[Int](0), Var[Log](0.0)
        sums, lengths = Sums.of(self._context.chain.summary.value), topology.edges.length
        changes = Var[Changes]((jax.tree.map(lambda values: jnp.zeros_like(values[0]), sums),) * 2)

        @repeat(lambda: done.value < moved.size.value)
        def move_node() -> None:
            node = moved.items[done.value]
            sides = plan[node], jnp.add(*cycle.pair) - plan[node]
            trees.value += self._hand_over(node, cycle.pair)
            done.value += 1
            contacts = [Var[Contact]((0, 0.0)) for _ in sides]

            @topology.each_edge(node)
            def look_along(edge: Edge) -> None:
                other = topology.head[edge]
                for side, contact in zip(sides, contacts, strict=True):
                    (edges, length), counts = contact.value, plan[other] == side
                    if lengths is not None and self._score.terms:
                        length += counts.astype(jnp.float32) * item(lengths, edge)
                    contact.value = edges + counts.astype(jnp.int32), length
                list_if(other, self._forest.line[other] == item(self._tables.line, edge))

            longer.value += contacts[0].value[0] - contacts[1].value[0]
            if self._score.terms:
                own = self._score.changes(node, contacts[0].value, contacts[1].value)
                in_order = jax.tree.map(lambda *both: jnp.where(sides[0] == cycle.pair[0], *both), own, own[::-1])
                changes.value = jax.tree.map(jnp.add, changes.value, in_order)

        spend(_NODE_WORK * done.value)
        parameters, score = self._context.parameters, self._score.rise(sums, cycle.pair, changes.value)
        return longer.value, -parameters.gamma * trees.value - parameters.beta * score

    def _account(self, pair: Pair) -> None:
        self._each_moved(lambda node: self._plan.account(node, jnp.add(*pair) - self._plan[node], self._plan[node]))

    def _keeps_rules(self, cycle: Cycle, cut: Cut) -> Flag:
        """The forest is hierarchical if and only if it has no more parts inside units than the plan has pieces."""
        census, before = self._plan.census, self._plan.census.pieces.value
        self._account(cycle.pair)
        more_parts = (
            cycle.level(cut.start) + cycle.level(cut.stop) - cycle.level(cycle.middle) - cycle.level(cycle.last)
        )
        return (census.pieces.value - before == more_parts) & census.obeys_rules

    def _passes_exactly(self, pair: Pair, gain: Log) -> Flag:
        """The rest of the target's ratio, without what the surrogate has already been given."""
        chain, trial, parameters = self._context.chain, self._context.trial, self._context.parameters
        log_ratio, counted = Var[Log](-gain), Buffer(jnp.zeros((2, 2), jnp.float32))
        trial.outcome.value = PENDING
        trial.choose(pair)

        @seldom(self._surveys)
        def survey() -> None:
            trial.catch_up()
            trial.examine(False, carries_links=False)
            old, new = chain.summary.value, trial.summary.value
            without_trees = Parameters(1.0, parameters.link_gamma, parameters.beta)
            log_ratio.value += log_plan_ratio(
                chain, without_trees, new, lambda: chain.links.log_count_change(old, new, pair)
            )

        @when(self._counts_trees is not False and trial.pending & self._counts_trees)
        def count_both() -> None:
            @each(0, 2)
            def count_one(which: Int) -> None:
                district = jnp.where(which == 0, *pair)
                counted[which] = log_trees = chain.surveyor.log_trees(district)
                log_ratio.value += log_tree_factor(parameters, (log_trees - self._log_trees[district]).sum())

        trial.end(Outcome.REJECTED, ~self._random.passes(log_ratio.value))

        @when(self._counts_trees is not False and trial.pending)
        def keep_counts() -> None:
            self._log_trees[pair[0]], self._log_trees[pair[1]] = counted[0], counted[1]

        @when(self._surveys)
        def settle_survey() -> None:
            when(trial.pending)(trial.keep)
            when(~trial.pending)(trial.take_back)

        return trial.pending
