"""One detour: local moves in random order, which may leave the legal plans, for as long as its route says."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from msms_jax.measure.links import fixed_point_sum
from msms_jax.measure.model import Outcome
from msms_jax.measure.summary import Summary
from msms_jax.measure.target import log_plan_ratio
from msms_jax.moves import balance
from msms_jax.moves.base import Context
from msms_jax.moves.detour.carry import Carry
from msms_jax.moves.detour.connection import Connection
from msms_jax.moves.detour.costs import Costs
from msms_jax.moves.detour.heat import Heat
from msms_jax.moves.detour.plan import LoosePlan, Scratch
from msms_jax.moves.detour.routes import ARRIVING, DONE, JUMPING, WALKING, Relay, ThereAndBack
from msms_jax.moves.detour.spare import change_spare
from msms_jax.moves.detour.sweep import Sweep
from msms_jax.moves.detour.terrain import Terrain
from msms_jax.moves.detour.tuning import LearnedCosts, Walker
from msms_jax.traced.flow import Flag, Int, Scalar, Stack, Var, each, item, repeat, scratch, seldom, spend, when
from msms_jax.traced.gpu import runs_long
from msms_jax.traced.matrices import with_row_and_column
from msms_jax.traced.names import District, Log
from msms_jax.traced.random import Random
from msms_jax.trees.topology import ROOT

_MEAN_TURNS, _MEAN_ROUNDS = 30, 3.0  # of a walk of strength 1, which takes their sum
_STRENGTH_OF_A_RELAY = 2  # on every rung. In a shorter one, changing places takes a quarter of the time.
# The most times that a sweep goes over its patch, and the most nodes that it visits. Its flips share one exact count,
# which with no levels takes in whole districts.
_SWEEP_IN_UNIT, _SWEEP_IN_MAP = (24, 1200), (64, 16384)
_USUAL_PATCH, _MOST_BULK = 27, 10 / 3  # nodes, and times that
_TURN_WORK = 2
_LEAST_LEGAL_SHARE = 0.003
# A walk is given up after a few CPU-seconds: by its turns, or by those of them that need an exact count.
_MOST_EDGES_SWEPT, _MOST_ROUNDS = 1e9, (30, 4000)
_MOST_COUNTING = 5e9  # in entries of the fronts that the counts eliminate
_HEATED_PATIENCE = 4  # times both, since a walk that grows hot is slow to cool
_TURNS_A_COUNT = 4.0  # or more, since most moves fail a cheap test
_USUAL_NODES = 4000  # beyond which both limits shrink, as searches and counts grow dearer
_MOST_TURNS_AN_UPDATE = 8192


class Walk:
    def __init__(self, context: Context, terrain: Terrain, learned: Var[LearnedCosts], random: Random) -> None:
        chain, parameters, space = context.chain, context.parameters, context.workspace.lent_as(Scratch)
        self._chain, self._terrain, self._parameters, self._random = chain, terrain, parameters, random
        self._context, self._trial, self._learned, model = context, context.trial, learned, chain.model
        self._counts_links = not model.keeps_links and parameters.link_gamma != 1
        self._plan = plan = LoosePlan(chain, terrain, self._counts_links, parameters.gamma != 1, space)
        self._log_links: Scalar = Var(jnp.zeros((model.districts, model.districts), jnp.int32))
        self._costs = Costs(plan, learned, parameters.gamma)
        self._heat, self._connection = Heat(model, parameters, learned), Connection(plan, space.reached)
        # Of the present turn: what the surrogate gained, its elementary moves, and whether they may stay.
        self._gain, self._made, self._sound = Var[Log](0.0), Var[Int](0), Var[Flag](True)
        self._home = space.home
        self._home.put_span(0, plan.node_labels())
        self._touched, self._is_touched = Stack(model.districts), scratch(model.districts)
        # With the uniform target there is nothing to count, and the surrogate is exact.
        self._is_plain = not (model.terms or model.constraints or model.keeps_links)
        self._is_uniform = self._is_plain & (parameters.gamma == 1) & (parameters.link_gamma == 1)
        # Tickets for each kind of move. A round is as many turns as there are tickets.
        self._patches, has_levels = len(terrain.patches.first_colour) - 1, min(chain.topology.depth, 1)
        top_units = has_levels * (len(terrain.patches.first_of_unit) - 2)
        # A piece of a large unit takes many sweeps to grow or vanish, and is seldom light enough to be carried.
        bulk = np.clip(plan.nodes / self._patches / _USUAL_PATCH, 1, _MOST_BULK) if has_levels else 1
        self._bulk, limits = np.float32(bulk), _SWEEP_IN_UNIT if has_levels else _SWEEP_IN_MAP
        self._sweep_limits = int(limits[0] * np.sqrt(bulk)), int(limits[1] * bulk)
        for_spare = np.float32(top_units * np.sqrt(bulk)) * (0.1 + 0.25 * jnp.clip(parameters.gamma, 0, 1))
        self._sweeps = self._patches + jnp.ceil(for_spare).astype(jnp.int32)
        self._rule_changes = self._patches if self._heat.is_used else 4 * top_units  # of the heat, or of the spare
        exits = int(np.ceil(len(terrain.parcels.tail) / bulk)) if terrain.parcels else 0
        carries = jnp.where(self._is_uniform, exits * 3 // 2, -(-exits * 3 // 4))
        self._round = self._sweeps + self._rule_changes + carries

    def _strength(self) -> Log:
        model, gamma, highest = self._chain.model, self._parameters.gamma, self._context.gamma_range[1]
        if balance.suits_cycle_walk(model):
            return balance.effort(balance.part_of_flips(model, gamma), balance.part_of_flips(model, highest))
        # Merge-split does most of the work at a low gamma. Near 1 the layout is slowest, and holds a ladder back.
        own, top = (0.8 * jnp.minimum(2.5 * each, 1) + 1.6 * each**4 for each in (gamma, highest))
        # A ladder has few steps for its time, so its low rungs would be the last to mix, though they cost the least.
        return jnp.maximum(jnp.maximum(own, top / 4), 0.05)

    def _route(self) -> ThereAndBack | Relay:
        model, round_ = self._chain.model, self._round.astype(jnp.float32)
        patience = min(1, _USUAL_NODES / model.nodes) * (_HEATED_PATIENCE if self._heat.is_used else 1)
        cost_of_count = model.nodes / model.districts * model.hierarchy.front
        most_counts = int(min(1 + patience * _MOST_COUNTING / cost_of_count, 2**30))
        legal_share = jnp.maximum(self._learned.value.legal_share, _LEAST_LEGAL_SHARE)
        rounds = _MEAN_ROUNDS * self._bulk  # large units slow the merge-splits between two walks, so walks keep pace
        turns = jnp.minimum(_MEAN_TURNS + rounds * round_, _TURNS_A_COUNT * most_counts)
        if isinstance(self._learned.value, Walker):
            walker, length = cast(Var[Walker], self._learned), _STRENGTH_OF_A_RELAY * turns
            visits = (1 + legal_share * length).astype(jnp.int32)
            return Relay(self._plan, self._heat, walker, self._random, length.astype(jnp.int32), visits)
        edges_a_round = self._sweep_limits[0] * len(self._terrain.rings.neighbour)
        most_rounds = np.float32(np.clip(patience * _MOST_EDGES_SWEPT / edges_a_round, *_MOST_ROUNDS))
        most_turns = jnp.minimum(most_rounds * round_, 2.0**30).astype(jnp.int32)
        visits = (1 + self._strength() * legal_share * turns).astype(jnp.int32)
        return ThereAndBack(
            self._plan, self._home, visits, most_turns, jnp.where(self._is_uniform, most_turns, most_counts)
        )

    def run(self) -> Int:
        """Returns the Outcome."""
        context, plan, sound = self._context, self._plan, self._sound
        route = self._route()
        stage = Var[Int](route.first_stage)

        @repeat(lambda: stage.value != DONE)
        @runs_long
        def take_turn() -> None:
            is_walking, ticket = stage.value == WALKING, self._random.below(self._round)
            seldom(~is_walking)(lambda: route.prepare(stage.value))
            spare = plan.census.spare.value
            self._gain.value, self._made.value, sound.value = 0.0, 0, stage.value != JUMPING
            when(is_walking)(lambda: self._propose(ticket))
            has_moved = plan.moved.size.value > 0

            @seldom(~is_walking | has_moved)
            def settle_turn() -> None:
                @seldom(sound.value & ~(is_walking & self._is_uniform))
                @runs_long
                def count_exactly() -> None:
                    needs_trees = jnp.where(stage.value == ARRIVING, context.counts_trees, self._parameters.gamma != 1)
                    self._judge(is_walking, needs_trees)

                plan.finish(~sound.value, spare)
                context.count(accepted=jnp.where(sound.value, self._made.value, 0))

            is_legal = plan.is_legal & (self._heat.level.value == 0)
            learns = context.is_learning & is_walking & ((ticket & (_MOST_TURNS_AN_UPDATE - 1)) == 0)
            seldom(learns)(lambda: self._costs.learn(is_legal))
            stage.value = route.next_stage(stage.value, is_legal, has_moved)

        turns, visits, is_rejected = route.turns.value, route.visits.value, route.finish()
        self._learned.value = self._learned.value.with_turns(visits, turns - visits)
        spend(_TURN_WORK * turns)
        changed = jnp.any(plan.node_labels() != self._home.span(0, plan.nodes))
        return jnp.where(
            changed,
            Outcome.CHANGED.value,
            jnp.where(is_rejected, Outcome.REJECTED.value, Outcome.SAME_PLAN.value),
        )

    def _propose(self, ticket: Int) -> None:
        plan, random, spare = self._plan, self._random, self._plan.census.spare_unit

        # The tickets beyond one a patch go to the spare's unit, through which all changes of layout pass.
        @seldom((ticket < self._patches) | ((ticket < self._sweeps) & (spare != ROOT)))
        @runs_long
        def sweep_patch() -> None:
            first, stop = (item(self._terrain.patches.first_of_unit, unit) for unit in (spare, spare + 1))
            of_spare = first + self._random.below(jnp.maximum(stop - first, 1))
            summary = self._chain.summary.value
            sweep = Sweep(plan, self._terrain, self._costs, self._heat, self._connection, summary, random)
            sweep.run(jnp.where(ticket < self._patches, ticket, of_spare), *self._sweep_limits)
            self._gain.value, self._made.value = sweep.gain.value, sweep.made.value
            self._context.count(sweep.tried.value)

        others = ticket - self._sweeps

        @when((others >= 0) & (others < self._rule_changes) if self._rule_changes else False)
        def change_rules() -> None:
            if self._heat.is_used:
                self._heat.change(random, self._chain.summary.value, self._context.is_learning)
            else:
                change_spare(plan, self._costs, self._connection, random)

        @when(others >= self._rule_changes if self._terrain.parcels is not None else False)
        def carry() -> None:
            assert self._terrain.parcels is not None
            attempt = Carry(plan, self._terrain.parcels, self._connection, random).attempt
            self._gain.value, self._sound.value = attempt(self._costs, self._heat.tree_exponent)
            self._made.value = 1
            self._context.count(1)

    def _touch(self, district: District) -> None:
        @when(self._is_touched[district] == 0)
        def list_district() -> None:
            self._is_touched[district] = 1
            self._touched.push(district)

    def _judge(self, is_walking: Flag, needs_trees: Flag) -> None:
        """Accept the move by the exact weight over the surrogate's. Before and after the walk, survey all."""
        chain, plan, sound = self._chain, self._plan, self._sound
        each(0, jnp.where(is_walking, 0, chain.model.districts))(self._touch)

        @each(0, 2 * plan.moved.size.value)
        def touch_both_sides(turn: Int) -> None:
            node = plan.moved.items[turn >> 1]
            self._touch(jnp.where((turn & 1) == 0, plan.origin(node), plan[node]))

        self._trial.catch_up()
        new = self._trial.summary
        log_links: Scalar = Var(self._log_links.value)

        @self._touched.drain
        def survey(district: District) -> None:
            self._is_touched[district] = 0
            chain.labels.focus((district, district))
            # Nothing reads the rest of a plain model's summary before the walk is over.
            when(not self._is_plain or ~is_walking)(lambda: new.set(chain.surveyor.survey(new.value, district)))
            when(needs_trees)(lambda: new.set(chain.surveyor.with_log_trees(new.value, district)))

            @when(self._counts_links)
            def count_links() -> None:
                row = plan.borders.log_links(district, plan.census.shared)
                log_links.value = with_row_and_column(log_links.value, district, row)

        new.value, allowed = chain.scored(new.value)

        @when(is_walking)
        def weigh_move() -> None:
            log_ratio = self._log_target_change(new.value, log_links.value) - self._gain.value
            sound.value = allowed & (self._random.log_uniform() < log_ratio)

        @when(sound.value)
        def keep() -> None:
            chain.summary.value, self._log_links.value = new.value, log_links.value

        self._trial.is_behind.value = ~sound.value

    def _log_target_change(self, new: Summary, log_links: Int32[Array, "district district"]) -> Log:
        change = log_links - self._log_links.value
        target = log_plan_ratio(self._chain, self._parameters, new, lambda: fixed_point_sum(jnp.triu(change)))
        return target + self._heat.relief(self._chain.summary.value, new)
