"""A short trial ladder that measures how many rungs lie between two end points."""

import numpy as np

from msms_jax import limits
from msms_jax.engine.engine import Engine
from msms_jax.engine.starts import first_ladders, initial_plans
from msms_jax.problem.posing import Problem
from msms_jax.settings.sampling import Settings
from msms_jax.tempering.tuning import rungs_for

_RUNGS, _STEPS, _STRETCH, _THIN = 5, 4000, 200, 25


def with_rungs(settings: Settings, problem: Problem) -> Settings:
    """The energies' means settle long before a ladder has mixed, and their differences give the distances."""
    engine = Engine.of(problem.model, settings, count=1, rungs=_RUNGS)
    ladders, rungs = first_ladders(problem, engine, initial_plans(settings, problem.map, 1)), engine.chains.first_rungs
    means = []
    for start in range(0, _STEPS, _STRETCH):
        stops = range(start + _THIN, start + _STRETCH + 1, _THIN)
        ladders, draws = engine.advance(ladders, rungs, start, stops, learning=True)
        energies = draws.energies
        means.append(np.mean([energies.log_trees.sum(axis=-1), energies.log_links, energies.score], axis=(1, 2)))
    rises = np.diff([rungs.gamma, rungs.link_gamma, rungs.beta]) * np.diff(np.mean(means[len(means) // 2 :], axis=0))
    count = min(rungs_for(np.sqrt(np.abs(rises.sum(axis=0))).sum()), limits.MAX_RUNGS)
    return settings.model_copy(update={"rungs": count}) if count > 2 else settings
