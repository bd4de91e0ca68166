"""The detour as a move: when it is taken, and what it learns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msms_jax.measure.model import Model
from msms_jax.moves import balance
from msms_jax.moves.base import FIXED_UNITS, LOW_GAMMA, REDRAWN_LINKS, Context, Move, Situation
from msms_jax.moves.detour.terrain import Terrain, terrain_of
from msms_jax.moves.detour.tuning import LearnedCosts, Walker, first_costs, pooled
from msms_jax.moves.detour.walk import Walk
from msms_jax.traced import long_counts
from msms_jax.traced.flow import Int, Var
from msms_jax.traced.random import Random
from msms_jax.trees.topology import NONE, ROOT

_SHARE_ALONE = 0.02  # where the cycle walk is no default
_CHEAPNESS = 4  # detours that take as long as the cycle walks whose place they take
_LEAST_PART = 0.05  # of the work, under which they are not worth compiling


class Detour(Move):
    needs = (FIXED_UNITS, REDRAWN_LINKS)
    default = "[By the target](../explanation/moves.md#how-the-steps-are-shared), if any gamma is above 0.2"
    forgets_links = shares_units = has_long_steps = True

    @staticmethod
    def default_share(run: Situation) -> float:
        model, gamma = run.model, max(run.gammas)
        if gamma <= LOW_GAMMA:
            return 0.0
        if run.has_chosen_merge_split or not balance.suits_cycle_walk(model):
            return _SHARE_ALONE
        # Rules on splits can trap the other moves, so with levels there are always some.
        part = max(balance.part_of_flips(model, gamma), _LEAST_PART * bool(model.hierarchy.depth))
        return _CHEAPNESS * part * balance.share_of_walks(model) if part >= _LEAST_PART else 0.0

    @staticmethod
    def evened() -> type[Move]:
        return EvenDetour

    @staticmethod
    def tables(model: Model) -> Terrain:
        return terrain_of(model)

    @staticmethod
    def first_tuning(model: Model, gamma: Any) -> LearnedCosts:
        return first_costs(model.hierarchy, gamma)

    @staticmethod
    def pooled(tuning: LearnedCosts) -> LearnedCosts:
        return pooled(tuning)

    @staticmethod
    def counts(stored: Mapping[str, np.ndarray]) -> dict[str, int]:
        legal, illegal = long_counts.values(stored["turns"]).sum(axis=0)
        return {"turns": int(legal + illegal), "illegal": int(illegal)}

    def __init__(self, context: Context, terrain: Terrain, tuning: Var[LearnedCosts]) -> None:
        super().__init__(context, terrain, tuning)
        self._terrain = terrain

    def step(self, random: Random, number: Int) -> Int:
        return Walk(self.context, self._terrain, self.tuning, random).run()


class EvenDetour(Detour):
    """It takes the route `Relay`."""

    has_walker = True

    @staticmethod
    def first_tuning(model: Model, gamma: Any) -> Walker:
        nowhere: dict[str, Any] = {
            "plan": np.full(model.nodes, NONE, np.int32),
            "rules": np.array([ROOT, NONE, 0], np.int32),
        }
        return Walker(**vars(first_costs(model.hierarchy, gamma)), **nowhere)

    @staticmethod
    def pooled(tuning: Any) -> Any:
        return Walker(**vars(pooled(tuning)) | {"plan": tuning.plan, "rules": tuning.rules})
