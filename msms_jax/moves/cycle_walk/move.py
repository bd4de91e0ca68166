"""The cycle walk as a move: when it is taken."""

from msms_jax.measure.model import Model
from msms_jax.moves import balance
from msms_jax.moves.base import LOW_GAMMA, REDRAWN_LINKS, Context, Move, Situation
from msms_jax.moves.cycle_walk.tables import Tables, tables_of
from msms_jax.moves.cycle_walk.walk import Walk
from msms_jax.traced.flow import Int, Var
from msms_jax.traced.random import Random

_RIVAL_GAIN = 16  # how much cheaper a merge-split is with levels and large districts


class CycleWalk(Move):
    needs = (REDRAWN_LINKS,)
    default = "[By the target](../explanation/moves.md#how-the-steps-are-shared), at any gamma"
    forgets_links = may_skip_survey = shares_units = reaches_every_kind = has_long_steps = True

    @staticmethod
    def default_share(run: Situation) -> float:
        model, is_high = run.model, max(run.gammas) > LOW_GAMMA
        share, pays = balance.share_of_walks(model), balance.suits_cycle_walk(model) and not run.has_chosen_merge_split
        if model.hierarchy.depth and not is_high:  # where it did not win if each turn needs a survey
            pays = pays and run.link_gamma == 1 and not model.terms
        if pays:
            return share * (2 * (1 - balance.part_of_flips(model, min(run.gammas))) if is_high else 1)
        return share / (_RIVAL_GAIN if balance.has_cheap_merge_split(model) else 1) if run.outruns_merge_split else 0.0

    @staticmethod
    def tables(model: Model) -> Tables:
        return tables_of(model)

    def __init__(self, context: Context, tables: Tables, tuning: Var[None]) -> None:
        super().__init__(context, tables, tuning)
        self._tables = tables

    def step(self, random: Random, number: Int) -> Int:
        return Walk(self.context, self._tables, random).run()
