"""The cycle walk as a move: when it is taken."""

from msms_jax.measure.model import Model
from msms_jax.moves.base import REDRAWN_LINKS, SMALL_DISTRICT, Context, Move, Situation
from msms_jax.moves.cycle_walk.tables import Tables, tables_of
from msms_jax.moves.cycle_walk.walk import Walk
from msms_jax.traced.flow import Int, Var
from msms_jax.traced.random import Random

_MOST_SHARE = 0.1
_FEWEST_NODES = 150  # below which compiling it costs more than it saves
_RIVAL_GAIN = 16  # how much cheaper a merge-split is there


class CycleWalk(Move):
    needs = (REDRAWN_LINKS,)
    default = "One step in as many as there are districts, at gamma 0 where it is faster, and wherever it is needed"
    forgets_links = may_skip_survey = shares_units = reaches_every_kind = has_long_steps = True

    @staticmethod
    def default_share(run: Situation) -> float:
        """A walk's length grows with the districts, so this keeps its part of the time.

        See docs/explanation/moves.md.
        """
        model = run.model
        share = min(1 / model.districts, _MOST_SHARE)
        is_large = model.nodes >= _FEWEST_NODES and not model.hierarchy.moving_levels
        # Levels make merge-split cheap where districts are large.
        has_cheap_rival = model.hierarchy.depth and model.nodes > SMALL_DISTRICT * model.districts
        pays = is_large and not any(run.gammas) and not model.reads_assignment and not model.keeps_links
        if model.hierarchy.depth:  # where it did not win if each turn needs a survey
            pays = pays and run.link_gamma == 1 and not model.terms
        if pays and not run.has_chosen_merge_split and not has_cheap_rival:
            return share
        return share / (_RIVAL_GAIN if has_cheap_rival else 1) if run.outruns_merge_split else 0.0

    @staticmethod
    def tables(model: Model) -> Tables:
        return tables_of(model)

    def __init__(self, context: Context, tables: Tables, tuning: Var[None]) -> None:
        super().__init__(context, tables, tuning)
        self._tables = tables

    def step(self, random: Random, number: Int) -> Int:
        return Walk(self.context, self._tables, random).run()
