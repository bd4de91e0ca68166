"""The engine's program with its arguments, for tests that look inside."""

import numpy as np

from msms_jax.engine.engine import Engine, numbered
from msms_jax.engine.starts import blank_ladders, first_ladders
from msms_jax.problem.batches import taken
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve

EVERYTHING = {"gamma": [0, 0.5, 1], "flips": 0.3, "cycle_walks": 0.02, "detours": 0.02, "scores": ["cut_edges=0.1"]}


def prepared(stop=None, **settings):
    """Without a `stop` the ladders are blank, and fit only for compiling."""
    settings = resolve(None, settings | {"cores": 1})
    problem = pose(settings, read_target_map(settings))
    engine, numbers = Engine.of(problem.model, settings), np.arange(settings.chains, dtype=np.int32)
    ladders = taken(blank_ladders(engine), 0 * numbers) if stop is None else first_ladders(problem, engine, [None])
    rungs = engine.chains.first_rungs
    return engine, engine.shared(rungs, 0, [stop or 0]), numbered(ladders)
