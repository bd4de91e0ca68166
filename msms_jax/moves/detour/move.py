"""The detour as a move: when it is taken, and what it learns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msms_jax.measure.model import Model
from msms_jax.moves.base import FIXED_UNITS, LOW_GAMMA, REDRAWN_LINKS, Context, Move, Situation
from msms_jax.moves.detour.terrain import Terrain, terrain_of
from msms_jax.moves.detour.tuning import LearnedCosts, first_costs, pooled, turn_counts
from msms_jax.moves.detour.walk import Walk
from msms_jax.traced.flow import Int, Var
from msms_jax.traced.random import Random


class Detour(Move):
    needs = (FIXED_UNITS, REDRAWN_LINKS)
    default = "0.02, if any gamma is above 0.2"
    forgets_links = shares_units = has_long_steps = True

    @staticmethod
    def default_share(run: Situation) -> float:
        return 0.02 if max(run.gammas) > LOW_GAMMA else 0.0

    @staticmethod
    def tables(model: Model) -> Terrain:
        return terrain_of(model.edges, model.hierarchy)

    @staticmethod
    def first_tuning(model: Model, gamma: Any) -> LearnedCosts:
        return first_costs(model.hierarchy, gamma)

    @staticmethod
    def pooled(tuning: LearnedCosts) -> LearnedCosts:
        return pooled(tuning)

    @staticmethod
    def counts(stored: Mapping[str, np.ndarray]) -> dict[str, int]:
        legal, illegal = turn_counts(stored["turns"]).sum(axis=0)
        return {"turns": int(legal + illegal), "illegal": int(illegal)}

    def __init__(self, context: Context, terrain: Terrain, tuning: Var[LearnedCosts]) -> None:
        super().__init__(context, terrain, tuning)
        self._terrain = terrain

    def step(self, random: Random, number: Int) -> Int:
        context = self.context
        self.labels.roster.list_all()
        outcome = Walk(context, self._terrain, self.tuning, random).run(context.is_learning, context.counts_trees)
        self.labels.refile()
        return outcome
