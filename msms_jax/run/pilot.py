"""A short trial ladder that measures how many rungs lie between two end points."""

import numpy as np

from msms_jax import limits
from msms_jax.problem.posing import Problem
from msms_jax.run.engine import Engine, rung_parameters
from msms_jax.run.settings import Settings
from msms_jax.run.starts import first_ladders, initial_plans
from msms_jax.tempering.tuning import first_rungs, rungs_for

_RUNGS, _STEPS, _STRETCH, _THIN = 5, 4000, 200, 25


def with_rungs(settings: Settings, problem: Problem) -> Settings:
    """The energies' means settle long before a ladder has mixed, and their differences give the distances."""
    trial = settings.model_copy(update={"rungs": _RUNGS, "chains": 1, "starts": None, "initial": settings.initial[:1]})
    engine = Engine(problem.model, trial)
    ladders = first_ladders(problem, engine, initial_plans(trial, problem.map))
    rungs = rung_parameters(*first_rungs(trial.gamma, trial.beta, _RUNGS), trial.link_gamma)
    means = []
    for start in range(0, _STEPS, _STRETCH):
        stops = range(start + _THIN, start + _STRETCH + 1, _THIN)
        ladders, draws = engine.advance(ladders, rungs, start, stops, learning=True)
        energies = draws.energies
        means.append(np.mean([energies.log_trees.sum(axis=-1), energies.log_links, energies.score], axis=(1, 2)))
    rises = np.diff([rungs.gamma, rungs.link_gamma, rungs.beta]) * np.diff(np.mean(means[len(means) // 2 :], axis=0))
    count = min(rungs_for(np.sqrt(np.abs(rises.sum(axis=0))).sum()), limits.MAX_RUNGS)
    return settings.model_copy(update={"rungs": count}) if count > 2 else settings
